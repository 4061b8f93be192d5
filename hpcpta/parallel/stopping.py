"""Reasons to stop early: signals and time limits."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Self, TypeVar

from hpcpta.errors import InputError, StoppedError
from hpcpta.parallel.slurm_variables import slurm_count
from hpcpta.parallel.watchdog import Watchdog, signal_pipe

T = TypeVar("T")
R = TypeVar("R")

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
SLURM_MARGIN_S = 20.0  # left for saving before SLURM's time limit
LEAST_WORK_S = 5.0  # under max_minutes, so that a run gets on even if loading takes all of its time
GRACE_S = 3.0  # after a signal, for the work at hand to reach a place where it can be saved
MOST_GRACE_S = 86_400  # the longest grace period that HPCPTA_GRACE_SECONDS may ask for


@dataclass
class _Process:
    """The state of signal handling, which the whole process shares: the last signal, and the watchdog."""

    signal: str | None = None
    watchdog: Watchdog | None = None
    grace_s: float = math.inf


_process = _Process()


class StopRequests:
    """Tells a job when to stop early, for a signal or a time limit.

    Within its `with` block a signal is only recorded, so that the job can stop where it is safe to.
    """

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._working_since = math.inf

    def __enter__(self) -> Self:
        listens = threading.current_thread() is threading.main_thread() and not _process.watchdog
        self._handlers = {number: signal.signal(number, _record_signal) for number in SIGNALS if listens}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self._handlers:
            _process.signal = None

    def record_progress(self) -> None:
        """Record that some work is done. Until then max_minutes stops nothing, so that every start makes progress."""
        self._working_since = min(self._working_since, time.monotonic())

    def reason(self, max_minutes: float | None = None, next_work_s: float = 0.0) -> str | None:
        """Return why this rank should stop before work that takes `next_work_s`: a signal or a time limit; or None."""
        if _process.signal:
            return _process.signal
        now = time.monotonic()
        limit_s = 60 * (max_minutes or math.inf)
        if now - self._started > limit_s and now - self._working_since > min(limit_s, LEAST_WORK_S):
            return "max_minutes"
        if time.time() + next_work_s + SLURM_MARGIN_S > (slurm_count("SLURM_JOB_END_TIME") or math.inf):
            return "SLURM's time limit"
        return None


def raise_if_signalled() -> None:
    """Raise StoppedError if a signal has come. Call it within `Ranks.agree`, in work that has nothing to save."""
    if _process.signal:
        raise StoppedError(_process.signal)


def heeding(work: Callable[[T], R]) -> Callable[[T], R]:
    """Wrap the `work` for `Ranks.share_out`, so that it raises StoppedError and begins no item after a signal."""

    def work_unless_signalled(item: T) -> R:
        raise_if_signalled()
        return work(item)

    return work_unless_signalled


@contextmanager
def exiting_soon_after_signal(exit_message: bytes) -> Iterator[None]:
    """Within the block, end the process with status 75 if it is still running a grace period after a signal.

    `exit_message` is then written to standard output. This takes over the process's signals for good, so it is for the
    command line, and not for the Python API.
    """
    pipe = signal_pipe()
    for number in SIGNALS:
        signal.signal(number, _record_signal)
    try:
        _process.grace_s = _grace_s()
        _process.watchdog = Watchdog(pipe, _process.grace_s, exit_message)
        yield
    finally:
        for number in SIGNALS:  # from here on, one would only spoil the exit status
            signal.signal(number, signal.SIG_IGN)
        if _process.watchdog:
            _process.watchdog.allow(MOST_GRACE_S)


@contextmanager
def extended_grace(seconds: float) -> Iterator[None]:
    """Within the block, let the process live for at least `seconds` after a signal, as for writing a checkpoint."""
    if watchdog := _process.watchdog:
        watchdog.allow(max(seconds, _process.grace_s))
    try:
        yield
    finally:
        if watchdog:
            watchdog.allow(_process.grace_s)


def may_outlast_grace(work_s: float) -> bool:
    """Return whether work that takes `work_s` might outlast the grace period after a signal, and so be lost."""
    return work_s > _process.grace_s / 2


def _grace_s() -> float:
    """Return how long work may go on after a signal: $HPCPTA_GRACE_SECONDS, or else the default."""
    text = os.environ.get("HPCPTA_GRACE_SECONDS")
    if text and not (text.isdecimal() and 0 < float(text) <= MOST_GRACE_S):
        raise InputError(f"HPCPTA_GRACE_SECONDS is '{text}'. Give a whole number from 1 to {MOST_GRACE_S:,}.")
    return float(text or GRACE_S)


def _record_signal(number: int, frame: FrameType | None) -> None:
    """Record a signal, for the job to act on when it can stop safely. A second Ctrl-C interrupts at once."""
    if number == signal.SIGINT and _process.signal == "SIGINT":
        raise KeyboardInterrupt
    _process.signal = signal.Signals(number).name
