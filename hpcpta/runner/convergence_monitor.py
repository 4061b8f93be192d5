"""The root's view of the draws: whether they suffice, and their summary."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict

import numpy as np

from hpcpta.quantities import QUANTILES, Matrix
from hpcpta.sampling.convergence import Diagnosis, diagnose
from hpcpta.store.draw_log import DrawLog

WATCHED = 6  # This many of the worst parameters are tested first, which usually spares testing the rest.
COLUMNS_AT_ONCE = 64  # parameters read from the log together, which bounds the memory


class ConvergenceMonitor:
    """Diagnoses the draws in a run's log by their effective sample size and R-hat. Only the root has one."""

    def __init__(self, draw_log: DrawLog, names: Sequence[str], target_ess: float) -> None:
        self._draw_log = draw_log
        self._names = names
        self._target_ess = target_ess
        # Longer chains are thinned to this, which bounds the memory and can only understate the effective size.
        self._most_draws = max(500, math.ceil(max(40_000, 20 * target_ess) / draw_log.chains))
        self._latest: dict[int, tuple[int, Diagnosis]] = {}  # by column: the count of draws, and what it showed

    def converged(self) -> bool:
        """Return whether every parameter has reached the target effective sample size, and the chains agree.

        The parameters that were worst last time go first, since one that fails settles the matter.
        """
        order = sorted(range(len(self._names)), key=lambda column: -self._draws_needed(column))
        return self._all_pass(order[:WATCHED]) and self._all_pass(order[WATCHED:])

    def slowest(self) -> tuple[str, Diagnosis, float] | None:
        """Return the name, diagnosis and estimated draws needed of the parameter that is furthest from converging.

        Only those of the last check count. Before any check the result is None.
        """
        if not self._latest:
            return None
        newest = max(draws for draws, _ in self._latest.values())
        last_checked = [column for column, (draws, _) in self._latest.items() if draws == newest]
        column = max(last_checked, key=self._draws_needed)
        return self._names[column], self._latest[column][1], self._draws_needed(column)

    def least_ess(self) -> float:
        """Return the smallest effective sample size of any parameter."""
        columns = self._read_columns(range(len(self._names)))
        return float(np.min([self._diagnosis(column, draws).ess for column, draws in columns]))

    def parameters(self) -> dict[str, dict[str, float]]:
        """Return each parameter's posterior quantiles, mean, standard deviation and diagnosis, by its name."""
        summaries = {}
        for column, draws in self._read_columns(range(len(self._names)) if self._draw_log.draws else []):
            summary = dict(zip(QUANTILES, np.quantile(draws, list(QUANTILES.values())).tolist(), strict=True))
            summary |= {"mean": float(draws.mean()), "sd": float(draws.std())}
            summaries[self._names[column]] = summary | asdict(self._diagnosis(column, draws))
        return summaries

    def _draws_needed(self, column: int) -> float:
        """Return about how many draws per chain a parameter needs to converge, or infinity before its first check."""
        if column not in self._latest:
            return math.inf
        draws, diagnosis = self._latest[column]
        return draws * diagnosis.shortfall(self._target_ess)

    def _all_pass(self, columns: Sequence[int]) -> bool:
        """Return whether all the parameters in these columns pass the test of convergence."""
        diagnoses = [self._diagnosis(column, draws) for column, draws in self._read_columns(columns)]
        return all(diagnosis.passes(self._target_ess, len(self._names)) for diagnosis in diagnoses)

    def _diagnosis(self, column: int, draws: Matrix) -> Diagnosis:
        """Return a parameter's effective sample size and R-hat, which are cached until the chains grow."""
        if column not in self._latest or self._latest[column][0] != self._draw_log.draws:
            self._latest[column] = self._draw_log.draws, diagnose(draws)
        return self._latest[column][1]

    def _read_columns(self, columns: Sequence[int]) -> Iterator[tuple[int, Matrix]]:
        """Yield each of these parameters' column and its draws as (chain, draw), thinned if the chains are long."""
        for first in range(0, len(columns), COLUMNS_AT_ONCE):
            batch = np.array(columns[first : first + COLUMNS_AT_ONCE])
            for column, draws in zip(batch.tolist(), self._draw_log.sample(batch, self._most_draws), strict=True):
                yield column, np.ascontiguousarray(draws)
