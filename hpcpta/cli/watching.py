"""Shows a job's progress: as a bar on a terminal, and as plain lines in a batch log."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from hpcpta.cli.text import duration, progress_line
from hpcpta.parallel.launch import launched_as_root
from hpcpta.runner.progress import Progress, attended

log = logging.getLogger(__name__)


@contextmanager
def watching() -> Iterator[None]:
    """Within the block, show the job's progress: as a bar on a terminal, and as occasional lines in a batch log."""
    if not (launched_as_root() and _on_terminal()):
        with attended(_LogLines()):
            yield
        return
    from rich import progress as rich

    columns = rich.BarColumn(bar_width=20), rich.TextColumn("{task.description}", markup=False)
    with rich.Progress(*columns, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("loading", total=None)

        def show(progress: Progress) -> None:
            """Redraw the progress bar. Until the job's length is known, it is taken as three times the burn-in."""
            total = progress.expected_steps or 3 * (progress.burn_in or progress.steps)
            bar.update(task, description=progress_line(progress), completed=progress.steps, total=total + 1)

        with attended(show):
            yield


class _LogLines:
    """Logs a job's progress: every few seconds at first, and every ten minutes in a long run."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._printed = self._began

    def __call__(self, progress: Progress) -> None:
        """Log a line of progress, unless the last one is recent compared with the time that the job has run."""
        now = time.monotonic()
        interval_s = min(max((now - self._began) / 5, 3), 600)
        if now - self._printed >= interval_s:
            self._printed = now
            log.info(f"[{duration(now - self._began)}] {progress_line(progress)}")


def _on_terminal() -> bool:
    """Return whether standard output reaches a user's terminal, and not a log file."""
    if not sys.stdout.isatty():
        return False
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return True
    if "SLURM_JOB_ID" in os.environ:
        return False
    # Open MPI gives each rank a terminal of its own, so ask where the launcher's output goes.
    return os.path.realpath(f"/proc/{os.getppid()}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
