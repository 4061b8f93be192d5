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
def watching_stop_file() -> Iterator[None]:
    """Within the block, send this process the signal whose name appears in the file $HPCPTA_STOP_FILE.

    Enter it only while `StopRequests` handles signals, or the signal would kill the process.
    """
    if not os.environ.get(VARIABLE) or threading.current_thread() is not threading.main_thread():
        yield
        return
    finished = threading.Event()
    watcher = threading.Thread(target=_watch, args=(Path(os.environ[VARIABLE]), finished), daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()


def _watch(path: Path, finished: threading.Event) -> None:
    """Poll a file until `finished` is set. If it comes to hold SIGUSR1 or SIGTERM, send this process that signal."""
    # The file is there from the start, and empty: NFS may go on saying for a minute that a new file is missing.
    while not finished.is_set():
        with suppress(OSError):
            if (name := path.read_text().strip()) in ("SIGUSR1", "SIGTERM"):
                os.kill(os.getpid(), signal.Signals[name])
                return
        finished.wait(POLL_S)
