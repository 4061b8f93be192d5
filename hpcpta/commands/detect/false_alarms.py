"""False-alarm probabilities of the optimal statistic: of its S/N at one point, and of its mean over the posterior."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcpta.commands.detect.bayes_factors import Evidence
from hpcpta.inference import nulls
from hpcpta.likelihood.reduced.noise_filter import Filtered
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.chain import chain_rng

TRIALS_AT_ONCE = 50  # in one batch, which has a random stream of its own and is saved as one row
CHEAP_FACTOR = 10  # times as many trials, of the kinds that cost so much less
MEAN_POINTS = 200  # of the posterior, at most, over which a trial's S/N is averaged
ANALYTIC_POINTS = 4  # of the posterior, at most, over which the closed form is averaged
MOST_COEFFICIENTS = 6000  # whose eigenvalues are found. Beyond them the weakest pulsars are left out.
LEVELS = np.linspace(-3, 9, 49)  # of the S/N, at which the figure shows the closed form
HISTOGRAM_BINS = 40  # of the trials' S/N, for the figure

Null = Callable[[np.random.Generator, int], Vector]  # gives the S/N of this many trials without correlations


def analytic(filtered: Filtered, curve: Matrix, levels: Sequence[float]) -> list[float]:
    """Return, in closed form, the chance that uncorrelated pulsars give more than each S/N for the ORF `curve`."""
    strongest = filtered.strongest(max(2, MOST_COEFFICIENTS // filtered.x.shape[1]))
    weights = nulls.null_eigenvalues(filtered.only(strongest), curve[np.ix_(strongest, strongest)])
    return [nulls.tail(weights, level) for level in levels]


@dataclass
class FalseAlarms:
    """Finds the optimal statistic's false-alarm probabilities, as detection.json stores them. Collective."""

    evidence: Evidence
    points: Matrix  # draws of the uncorrelated posterior, (draws, free parameters)
    curve: Matrix  # the Hellings-Downs ORF
    trials: int

    def at_point(self, filtered: Filtered, snr: float) -> dict[str, Any]:
        """Return the false-alarm probabilities of the S/N at one point, by sky scrambles and by phase shifts."""
        return {
            "sky_scrambles": self._by_trials(
                "sky_scrambles", lambda rng, count: nulls.sky_scrambles(rng, filtered, count), snr
            ),
            "phase_shifts": self._by_trials(
                "phase_shifts", lambda rng, count: nulls.phase_shifts(rng, filtered, self.curve, count), snr
            ),
        }

    def of_mean(self, snr: float) -> dict[str, Any]:
        """Return the false-alarm probabilities of the S/N's posterior mean: by three kinds of trial, and exactly."""
        noise_filter = self.evidence.noise_filter
        analytic_points = self._thinned(ANALYTIC_POINTS)

        def simulate(rng: np.random.Generator, count: int) -> Vector:
            """Return the S/N of `count` uncorrelated data sets, simulated at one random draw of the posterior."""
            return nulls.simulations(rng, noise_filter.at(rng.choice(self.points)), self.curve, count)

        def tails(index: int) -> list[float]:
            """Return the closed-form false-alarm probability of the measured S/N, and then of LEVELS, at one draw."""
            return analytic(noise_filter.at(analytic_points[index]), self.curve, [snr, *LEVELS])

        rows = self.evidence.tables.rows("analytic false alarms", len(analytic_points), tails)
        probability, *tail = rows.mean(axis=0).tolist()
        # The lambdas put off building `_mean_nulls`, which is not needed if the trials have been saved.
        return {
            "snr": snr,
            "sky_scrambles": self._by_trials(
                "mean sky scrambles", lambda rng, count: self._mean_nulls.sky_scrambles(rng, count), snr
            ),
            "phase_shifts": self._by_trials(
                "mean phase shifts", lambda rng, count: self._mean_nulls.phase_shifts(rng, count), snr, CHEAP_FACTOR
            ),
            "simulations": self._by_trials("simulations", simulate, snr, CHEAP_FACTOR),
            "analytic": {"probability": probability, "levels": LEVELS.tolist(), "tail": tail},
        }

    @cached_property
    def _mean_nulls(self) -> nulls.MeanNulls:
        """What makes sky scrambles and phase shifts of the S/N's mean over the posterior."""
        return nulls.MeanNulls(map(self.evidence.noise_filter.at, self._thinned(MEAN_POINTS)), self.curve)

    def _thinned(self, count: int) -> Matrix:
        """Return at most `count` of the posterior's draws, evenly spaced."""
        return self.points[:: math.ceil(len(self.points) / count)]

    def _by_trials(self, name: str, null: Null, snr: float, factor: int = 1) -> dict[str, Any]:
        """Return the false-alarm probability of an S/N from trials of `null`, with their counts and their histogram.

        There are `factor` times as many trials as were asked for. `name` is that of their seed and their saved table.
        """

        def batch(index: int) -> list[float]:
            """Return the S/N of one batch of null trials, from that batch's own random stream."""
            return null(chain_rng(self.evidence.seed(name), index), factor * TRIALS_AT_ONCE).tolist()

        trials = factor * self.trials
        snrs = self.evidence.tables.rows(name, math.ceil(self.trials / TRIALS_AT_ONCE), batch).ravel()[:trials]
        counts, edges = np.histogram(snrs, bins=HISTOGRAM_BINS)
        return {
            "probability": nulls.false_alarm(snr, snrs),
            "trials": trials,
            "exceeded": int(np.count_nonzero(snrs >= snr)),
            "histogram": {"edges": edges.tolist(), "counts": counts.tolist()},
        }
