"""How far a run has come."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    steps: int  # of each chain
    burn_in: int
    draws: int
    expected_steps: int | None  # None until it can be told
    seconds_left: float | None  # to the expected end, or else to the end of burn-in
    target_ess: float
    slowest: str | None = None  # the parameter that is furthest from converging, at the last check
    ess: float | None = None
    r_hat: float | None = None


Watcher = Callable[[Progress], None]
