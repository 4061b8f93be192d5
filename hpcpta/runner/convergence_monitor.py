"""The root's view of the draws: whether they suffice, and their summary."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict

import numpy as np

from hpcpta.quantities import QUANTILES, Matrix
from hpcpta.sampling.convergence import Diagnosis, diagnose
from hpcpta.store.draw_log import DrawLog

WATCHED = 6
COLUMNS_AT_ONCE = 64


class ConvergenceMonitor:
    def __init__(self, journal: DrawLog, names: Sequence[str], target_ess: float) -> None:
        self._journal, self._names, self._target = journal, names, target_ess
        # Longer chains are thinned to this, which bounds the memory and can only understate the effective size.
        self._most_draws = max(500, math.ceil(max(40_000, 20 * target_ess) / journal.chains))
        self._latest: dict[int, tuple[int, Diagnosis]] = {}  # by column: the count of draws, and what it showed

    def converged(self) -> bool:
        """The parameters that were worst last time go first, since one that fails settles the matter."""
        order = sorted(range(len(self._names)), key=lambda column: -self._needed_by(column))
        return self._all_pass(order[:WATCHED]) and self._all_pass(order[WATCHED:])

    def slowest(self) -> tuple[str, Diagnosis, float] | None:
        """The parameter that needs the most draws, as far as is known; its diagnosis; and about how many."""
        if not (fresh := [column for column, (draws, _) in self._latest.items() if draws == self._newest]):
            return None
        column = max(fresh, key=self._needed_by)
        return self._names[column], self._latest[column][1], self._needed_by(column)

    def least_ess(self) -> float:
        return float(np.min([self._diagnosis(*each).ess for each in self._draws(range(len(self._names)))]))

    def parameters(self) -> dict[str, dict[str, float]]:
        summaries = {}
        for column, draws in self._draws(range(len(self._names)) if self._journal.draws else []):
            summary = dict(zip(QUANTILES, np.quantile(draws, list(QUANTILES.values())).tolist(), strict=True))
            summary |= {"mean": float(draws.mean()), "sd": float(draws.std())}
            summaries[self._names[column]] = summary | asdict(self._diagnosis(column, draws))
        return summaries

    @property
    def _newest(self) -> int:
        return max(draws for draws, _ in self._latest.values())

    def _needed_by(self, column: int) -> float:
        if column not in self._latest:
            return math.inf
        draws, diagnosis = self._latest[column]
        return draws * diagnosis.shortfall(self._target)

    def _all_pass(self, columns: Sequence[int]) -> bool:
        diagnoses = [self._diagnosis(column, draws) for column, draws in self._draws(columns)]
        return all(diagnosis.passes(self._target, len(self._names)) for diagnosis in diagnoses)

    def _diagnosis(self, column: int, draws: Matrix) -> Diagnosis:
        if column not in self._latest or self._latest[column][0] != self._journal.draws:
            self._latest[column] = self._journal.draws, diagnose(draws)
        return self._latest[column][1]

    def _draws(self, columns: Sequence[int]) -> Iterator[tuple[int, Matrix]]:
        for first in range(0, len(columns), COLUMNS_AT_ONCE):
            some = np.array(columns[first : first + COLUMNS_AT_ONCE])
            for column, draws in zip(some.tolist(), self._journal.sample(some, self._most_draws), strict=True):
                yield column, np.ascontiguousarray(draws)
