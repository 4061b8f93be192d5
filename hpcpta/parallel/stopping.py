"""Reasons to stop early: signals and time limits."""

import math
import os
import signal
import threading
import time
from types import FrameType
from typing import Self

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
SLURM_MARGIN_S = 20.0
LEAST_WORK_S = 5.0  # under max_minutes, so that a run gets on even if loading takes all of its time


class StopRequests:
    """While entered, a signal only leaves a note, so that the run can stop where it is safe to."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._working_since = math.inf
        self._signal: str | None = None

    def __enter__(self) -> Self:
        on_main_thread = threading.current_thread() is threading.main_thread()
        self._handlers = {number: signal.signal(number, self._note) for number in SIGNALS if on_main_thread}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def gained_ground(self) -> None:
        """Until some work is done, max_minutes does not count."""
        self._working_since = min(self._working_since, time.monotonic())

    def reason(self, max_minutes: float | None = None, next_work_s: float = 0.0) -> str | None:
        """Why this rank should stop, rather than begin work that takes `next_work_s`."""
        if self._signal:
            return self._signal
        now, limit_s = time.monotonic(), 60 * (max_minutes or math.inf)
        if now - self._started > limit_s and now - self._working_since > min(limit_s, LEAST_WORK_S):
            return "max_minutes"
        if time.time() + next_work_s + SLURM_MARGIN_S > float(os.environ.get("SLURM_JOB_END_TIME") or math.inf):
            return "SLURM's time limit"
        return None

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and self._signal == "SIGINT":
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self._signal = signal.Signals(number).name
