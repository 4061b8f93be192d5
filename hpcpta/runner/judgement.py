"""Judges a run's draws before they are published."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hpcpta.findings import Finding
from hpcpta.quantities import Matrix


@dataclass(frozen=True)
class Judgement:
    """What a check of the finished chains found, and the figures behind it, as entries of summary.json."""

    findings: list[Finding] = field(default_factory=list)
    entries: dict[str, Any] = field(default_factory=dict)


# A check that all ranks call with the same draws, as (draw, parameter). They are spread evenly over the chains.
Judge = Callable[[Matrix], Judgement]
