"""False-alarm probabilities: of the S/N at one point, and of its mean over the posterior."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from hpcpta.commands.detect.bayes_factors import Evidence
from hpcpta.inference import nulls
from hpcpta.likelihood.reduced.noise_filter import Filtered, NoiseFilter
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.chain import chain_rng

TRIALS_AT_ONCE = 50
CHEAP_FACTOR = 10  # more trials, of the kinds that cost so much less
MEAN_POINTS, ANALYTIC_POINTS = 200, 4
MOST_COEFFICIENTS = 6000  # whose eigenvalues are found. Beyond them the weakest pulsars are left out
LEVELS = np.linspace(-3, 9, 49)  # of the S/N, for the figure
Null = Callable[[np.random.Generator, int], Vector]


def analytic(filtered: Filtered, curve: Matrix, levels: Sequence[float]) -> list[float]:
    best = filtered.strongest(max(2, MOST_COEFFICIENTS // filtered.x.shape[1]))
    weights = nulls.null_eigenvalues(filtered.only(best), curve[np.ix_(best, best)])
    return [nulls.tail(weights, level) for level in levels]


class FalseAlarms:
    """The points are draws of the uncorrelated posterior."""

    def __init__(
        self, evidence: Evidence, noise_filter: NoiseFilter, points: Matrix, curve: Matrix, trials: int
    ) -> None:
        self._evidence, self._filter, self._points, self._curve, self._trials = (
            evidence,
            noise_filter,
            points,
            curve,
            trials,
        )

    def at_point(self, filtered: Filtered, snr: float) -> dict[str, Any]:
        return {
            "sky_scrambles": self._counted("sky_scrambles", lambda rng, n: nulls.sky_scrambles(rng, filtered, n), snr),
            "phase_shifts": self._counted(
                "phase_shifts", lambda rng, n: nulls.phase_shifts(rng, filtered, self._curve, n), snr
            ),
        }

    def of_mean(self, snr: float) -> dict[str, Any]:
        def simulate(rng: np.random.Generator, count: int) -> Vector:
            return nulls.simulations(rng, self._filter.at(rng.choice(self._points)), self._curve, count)

        def tails(index: int) -> list[float]:
            return analytic(self._filter.at(some[index]), self._curve, [snr, *LEVELS])

        some = self._some(ANALYTIC_POINTS)
        chance, *curve = self._evidence.tables.rows("analytic false alarms", len(some), tails).mean(axis=0).tolist()
        cheap = partial(self._counted, snr=snr, factor=CHEAP_FACTOR)
        return {
            "snr": snr,
            "sky_scrambles": self._counted("mean sky scrambles", lambda *given: self._mean.sky_scrambles(*given), snr),
            "phase_shifts": cheap("mean phase shifts", lambda *given: self._mean.phase_shifts(*given)),
            "simulations": cheap("simulations", simulate),
            "analytic": {"probability": chance, "levels": LEVELS.tolist(), "tail": curve},
        }

    @cached_property
    def _mean(self) -> nulls.MeanNulls:
        return nulls.MeanNulls(map(self._filter.at, self._some(MEAN_POINTS)), self._curve)

    def _some(self, count: int) -> Matrix:
        return self._points[:: math.ceil(len(self._points) / count)]

    def _counted(self, name: str, null: Null, snr: float, factor: int = 1) -> dict[str, Any]:
        def batch(index: int) -> list[float]:
            return null(chain_rng(self._evidence.seed(name), index), factor * TRIALS_AT_ONCE).tolist()

        trials = factor * self._trials
        values = self._evidence.tables.rows(name, math.ceil(self._trials / TRIALS_AT_ONCE), batch).ravel()[:trials]
        counts, edges = np.histogram(values, bins=40)
        return {
            "probability": nulls.false_alarm(snr, values),
            "trials": trials,
            "exceeded": int(np.count_nonzero(values >= snr)),
            "histogram": {"edges": edges.tolist(), "counts": counts.tolist()},
        }
