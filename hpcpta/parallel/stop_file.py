"""Takes a signal to the ranks through a file, since a launcher may die of it instead of passing it on."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

VARIABLE = "HPCPTA_STOP_FILE"
POLL_S = 2.0


@contextmanager
def heeding_stop_file() -> Iterator[None]:
    """Meanwhile, once the file names a signal, this process gets it. Enter it while signals are being noted."""
    if not os.environ.get(VARIABLE) or threading.current_thread() is not threading.main_thread():
        yield
        return
    left = threading.Event()
    watch = threading.Thread(target=_watch, args=(Path(os.environ[VARIABLE]), left), daemon=True)
    watch.start()
    try:
        yield
    finally:
        left.set()
        watch.join()


def _watch(path: Path, left: threading.Event) -> None:
    # The file is there from the start, and empty: NFS may go on saying for a minute that a new file is missing.
    while not left.is_set():
        with suppress(OSError):
            if (name := path.read_text().strip()) in ("SIGUSR1", "SIGTERM"):
                os.kill(os.getpid(), signal.Signals[name])
                return
        left.wait(POLL_S)
