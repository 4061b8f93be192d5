"""How far a job has come, and who is told. It imports little, so that signals are heeded before numpy has loaded."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from hpcpta.parallel.stopping import StopRequests


@dataclass(frozen=True)
class Progress:
    """How far a job has come, as the terminal shows it and progress.json stores it."""

    steps: int  # of each chain, or else the items that are done
    expected_steps: int | None = None  # None until it can be told
    seconds_left: float | None = None  # to the expected end, or else to the end of burn-in
    stage: str = ""
    burn_in: int | None = None  # this and the rest are for chains
    draws: int = 0
    target_ess: float = 0.0
    slowest: str | None = None  # the parameter that is furthest from converging, at the last check
    ess: float | None = None
    r_hat: float | None = None


Watcher = Callable[[Progress], None]
_attendance: ContextVar[tuple[StopRequests, Watcher | None]] = ContextVar("attendance")


@contextmanager
def attended(watcher: Watcher | None = None) -> Iterator[tuple[StopRequests, Watcher | None]]:
    """Catch stop signals within the block, and send any job's progress to the watcher. Yield the requests and watcher.

    Within another such block, it yields those of the outer one.
    """
    if outer := _attendance.get(None):
        yield outer
        return
    with StopRequests() as stop:
        token = _attendance.set((stop, watcher))
        try:
            yield stop, watcher
        finally:
            _attendance.reset(token)
