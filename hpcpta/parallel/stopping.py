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
SLURM_MARGIN_S = 20.0
LEAST_WORK_S = 5.0  # under max_minutes, so that a run gets on even if loading takes all of its time
GRACE_S, MOST_GRACE_S = 3.0, 86_400  # after a signal, for the work at hand to reach a place where it can be saved


@dataclass
class _Process:
    """Signals belong to the whole process."""

    signal: str | None = None
    watchdog: Watchdog | None = None
    grace_s: float = math.inf


_process = _Process()


class StopRequests:
    """While entered, a signal only leaves a note, so that the run can stop where it is safe to."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._working_since = math.inf

    def __enter__(self) -> Self:
        listens = threading.current_thread() is threading.main_thread() and not _process.watchdog
        self._handlers = {number: signal.signal(number, _note) for number in SIGNALS if listens}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self._handlers:
            _process.signal = None

    def gained_ground(self) -> None:
        """Until some work is done, max_minutes does not count."""
        self._working_since = min(self._working_since, time.monotonic())

    def reason(self, max_minutes: float | None = None, next_work_s: float = 0.0) -> str | None:
        """Why this rank should stop, rather than begin work that takes `next_work_s`."""
        if _process.signal:
            return _process.signal
        now, limit_s = time.monotonic(), 60 * (max_minutes or math.inf)
        if now - self._started > limit_s and now - self._working_since > min(limit_s, LEAST_WORK_S):
            return "max_minutes"
        if time.time() + next_work_s + SLURM_MARGIN_S > (slurm_count("SLURM_JOB_END_TIME") or math.inf):
            return "SLURM's time limit"
        return None


def heed_signals() -> None:
    """Stop this rank if a signal has come. For work that has nothing to save, within `Ranks.agree`."""
    if _process.signal:
        raise StoppedError(_process.signal)


def heeding(work: Callable[[T], R]) -> Callable[[T], R]:
    """For `Ranks.share_out`: after a signal, no further item is begun."""

    def heeded(item: T) -> R:
        heed_signals()
        return work(item)

    return heeded


@contextmanager
def ending_promptly(last_words: bytes) -> Iterator[None]:
    """For a process that is ours alone. Work that has not stopped within the grace after a signal is given up."""
    signals = signal_pipe()
    for number in SIGNALS:
        signal.signal(number, _note)
    try:
        _process.grace_s = _grace_s()
        _process.watchdog = Watchdog(signals, _process.grace_s, last_words)
        yield
    finally:
        for number in SIGNALS:  # from here on, one would only spoil the exit status
            signal.signal(number, signal.SIG_IGN)
        if _process.watchdog:
            _process.watchdog.allow(MOST_GRACE_S)


@contextmanager
def allowing(seconds: float) -> Iterator[None]:
    """Work that is worth waiting for this long after a signal."""
    if watchdog := _process.watchdog:
        watchdog.allow(max(seconds, _process.grace_s))
    try:
        yield
    finally:
        if watchdog:
            watchdog.allow(_process.grace_s)


def may_be_given_up(work_s: float) -> bool:
    return work_s > _process.grace_s / 2


def _grace_s() -> float:
    given = os.environ.get("HPCPTA_GRACE_SECONDS")
    if given and not (given.isdecimal() and 0 < float(given) <= MOST_GRACE_S):
        raise InputError(f"HPCPTA_GRACE_SECONDS is '{given}'. Give a whole number from 1 to {MOST_GRACE_S:,}.")
    return float(given or GRACE_S)


def _note(number: int, frame: FrameType | None) -> None:
    if number == signal.SIGINT and _process.signal == "SIGINT":
        raise KeyboardInterrupt  # a second Ctrl-C does not wait
    _process.signal = signal.Signals(number).name
