"""The Bayes factors of a detection: for each, the path of models that leads from the one to the other."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hpcpta.commands.detect.ladders import climb
from hpcpta.commands.detect.posteriors import Posteriors
from hpcpta.inference.bridge import reweighted
from hpcpta.inference.hypotheses import (
    FreeRung,
    PaddedRung,
    Rung,
    of_correlation,
    pinned,
)
from hpcpta.inference.quick_correlated import QuickCorrelated
from hpcpta.likelihood.protocol import Likelihood
from hpcpta.likelihood.reduced.noise_filter import NoiseFilter
from hpcpta.likelihood.reduced.own_noise import OwnNoise
from hpcpta.model.array import Model
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.model.coupled_prior import CoupledPrior
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.chain import chain_rng

LEAST_QUICKENED = 600  # coefficients of the background, over all pulsars
KNOWN_DRAWS, QUICK_SHARE = 32, 0.7  # of each rung; and the share of the error that a quick likelihood may take
FIRST_DENSE_DRAWS, MOST_DENSE_DRAWS = 16, 64
# Against the other models, an error of four times the headline's will do, or of this share of ln B.
SIDE_FACTOR, SIDE_SHARE = 4, 0.01
SAMPLED_FACTOR = 2  # likewise, for a correlation with parameters
LITTLE_POWER = 0.3  # of the uncorrelated background's
FAR_FROM_NONE = 100  # in ln B


@dataclass
class Evidence(Posteriors):
    """Finds the Bayes factors of a detection. Every method is collective, and gives every rank the same."""

    _quick_rungs: dict[str, tuple[FreeRung, float]] = field(default_factory=dict)

    @cached_property
    def noise_filter(self) -> NoiseFilter:
        return NoiseFilter(self.problem.model, OwnNoise(self.problem.model, self.pulsars))

    def hellings_downs(self, correlation: Matrix, dense: Callable[[Model], Likelihood] | None) -> dict[str, Any]:
        """Over uncorrelated, by way of Gamma(t) = (1 - t) I + t Gamma. `dense` corrects a cut spectrum's evidence."""
        ends = self.uncorrelated(), self.free("hd", correlation, converge=True)
        quick, doubt = self.quickened(ends[1], ends[0])

        def rung(t: float) -> Rung:
            between = (1 - t) * np.eye(len(correlation)) + t * correlation
            return (ends[0], quick)[int(t)] if t in (0, 1) else self.free(f"between/hd-{t}", between)

        self.job.say("Bridging from uncorrelated to hd.")
        factor = climb(self, [], rung, [], lambda value: math.sqrt(self.goal**2 - doubt**2))
        factor["error"] = math.hypot(factor["error"], doubt)
        if dense:
            self.job.say("Correcting for the whole spectrum, with the dense engine.")
            (below, below_error), (above, above_error) = (self._correction(end, dense(end.model)) for end in ends)
            error = math.hypot(factor["error"], below_error, above_error)
            factor |= {"value": factor["value"] + above - below, "error": error, "dense_correction": above - below}
        return factor

    def rival(self, name: str, correlation: Matrix) -> dict[str, Any]:
        """Over uncorrelated: a background with this correlation.

        Such a Gamma may be singular, and on the way to it the amplitude would run off and then collapse. So the rungs
        between have the background pinned, and fade from the one model's to the other's. One that takes little of
        the power is nearer to no background, and is reached from there, unless that is a long way round.
        """
        start, end = self.uncorrelated(), self.free(name, correlation)
        fades = end.power > LITTLE_POWER * start.power or abs(self.absent["value"]) > FAR_FROM_NONE
        absent = self.absent if not fades else {"value": 0.0, "error": 0.0, "reliable": True}

        def rung(t: float) -> Rung:
            parts = [((1 - t) * fades * np.eye(len(self.pulsars)), start.centre), (t * correlation, end.centre)]
            # The pins depend on the length of the end's chains, which differs in a folder of an earlier release.
            folder = f"between/{'' if fades else 'none-to-'}{name}-{end.points.shape[1]}-{t}"
            return self.pinned(folder, pinned(self.problem.model, parts)) if t else self._faded(0.0 if fades else 1.0)

        self.job.say(f"Bridging from {'uncorrelated' if fades else 'none'} to {name}.")
        # These chains are dear, and a rival's factor is read only roughly, so its error is left as the draws give it.
        first = [start] if fades else []
        factor = climb(
            self, first, rung, [end], lambda value: self._side_goal(value + absent["value"]), lengthens=False
        )
        total = {"value": factor["value"] + absent["value"], "error": math.hypot(factor["error"], absent["error"])}
        return factor | total | {"reliable": factor["reliable"] and absent["reliable"]}

    @cached_property
    def absent(self) -> dict[str, Any]:
        """No background, over uncorrelated."""
        self.job.say("Bridging from uncorrelated to none.")
        return climb(self, [self.uncorrelated()], self._faded, [], lambda value: self._side_goal(value) / 2)

    def _faded(self, t: float) -> Rung:
        parts = [((1 - t) * np.eye(len(self.pulsars)), self.uncorrelated().centre)]
        return self.pinned(f"between/none-{t}" if t else "between/pinned", pinned(self.problem.model, parts))

    def _side_goal(self, value: float) -> float:
        return self.relaxed(SIDE_FACTOR * self.goal, value)

    @staticmethod
    def relaxed(goal: float, value: float) -> float:
        """Return the error to aim at in a ln B of this value: `goal`, or a small share of a large value."""
        return max(goal, SIDE_SHARE * abs(value))

    def sampled(self, name: str, model: Model) -> dict[str, Any]:
        """Over uncorrelated, by way of the correlation at the middle of its posterior.

        Its prior is scaled to integrate to 1 over the matrices that are positive.
        """
        end, entries = FreeRung(name, model, *self.sample(name, model, True)), of_correlation(model)
        correlation, prior, draws = model.background.correlation, model.parameters.prior, np.concatenate(end.points)
        assert isinstance(correlation, SampledCorrelation) and isinstance(prior, CoupledPrior)
        middle = np.mean(
            [correlation.at(model.parameters.expand(draw)) for draw in draws[:: 1 + len(draws) // 200]], axis=0
        )

        def rung(t: float) -> Rung:
            between = (1 - t) * np.eye(len(middle)) + t * middle
            inner = self.free(f"between/{name}-{t}", between) if t else self.uncorrelated()
            return PaddedRung(inner, entries, chain_rng(self.seed(f"normals {inner.name}"), 0))

        self.job.say(f"Bridging from uncorrelated to {name}.")
        factor = climb(self, [], rung, [end], lambda value: self.relaxed(SAMPLED_FACTOR * self.goal, value))
        rng = chain_rng(self.seed("positive share"), 0)
        share, error = self.tables.rows("positive share", 1, lambda _: prior.valid_share(rng, correlation))[0].tolist()
        return factor | {
            "value": factor["value"] - share,
            "error": math.hypot(factor["error"], error),
            "ln_positive_share": share,
        }

    def quickened(self, rung: FreeRung, neighbour: FreeRung) -> tuple[FreeRung, float]:
        """Return the posterior with a far cheaper likelihood and that one's error, or as it is and an error of zero.

        The cheap likelihood is fitted at draws of `rung` and of `neighbour`. It is not used on a small array, or where
        its error would be too large.
        """
        model = rung.model
        if len(model.commons) > 1 or len(self.pulsars) * 2 * len(model.background.process.grid) < LEAST_QUICKENED:
            return rung, 0.0
        if self.label(rung) not in self._quick_rungs:
            self._quick_rungs[self.label(rung)] = self._fit_quick_likelihood(rung, neighbour)
        return self._quick_rungs[self.label(rung)]

    def _fit_quick_likelihood(self, rung: FreeRung, neighbour: FreeRung) -> tuple[FreeRung, float]:
        model = rung.model
        quick = QuickCorrelated(NoiseFilter(model, OwnNoise(model, self.pulsars)), model.background.fixed)

        def row(draw: Vector) -> list[float]:
            point = rung.point_of(draw)[0]
            return [rung.likelihood(point), *quick.terms(point)]

        tables = [
            self.spread(f"determinants of {self.label(rung)} at {self.label(at)}", at.draws, KNOWN_DRAWS, row)
            for at in (neighbour, rung)
        ]
        rows = np.concatenate([np.concatenate(table) for table in tables])
        if not (error := self.job.ranks.broadcast(quick.fit(rows[:, 0], rows[:, 1:]))) < QUICK_SHARE * self.goal:
            return rung, 0.0
        return FreeRung(f"{rung.name}, quickly", model, quick, rung.points), error

    def _correction(self, rung: FreeRung, dense: Likelihood) -> tuple[float, float]:
        """ln of the dense evidence over the reduced one, and its error."""
        for count in (FIRST_DENSE_DRAWS, MOST_DENSE_DRAWS):
            gains = self.spread(f"dense at {rung.name}", rung.points, count, lambda p: [dense(p) - rung.likelihood(p)])
            value, error = self.job.ranks.broadcast(reweighted(np.nan_to_num(gains[..., 0], nan=-1e300)))
            if error < self.goal:
                break
        return value, error
