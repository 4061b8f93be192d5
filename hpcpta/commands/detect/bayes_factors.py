"""Bayes factors: samples the rungs of each ladder, and adds rungs where neighbours do not overlap."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from hpcpta.analysis.engines import Engines
from hpcpta.analysis.problem import Problem
from hpcpta.inference.bridge import Estimate, ladder, link_by_parts, reweighted
from hpcpta.inference.hypotheses import (
    FreeRung,
    PaddedRung,
    PinnedRung,
    Rung,
    correlated,
    of_background,
    of_correlation,
    pinned,
)
from hpcpta.inference.quick_correlated import QuickCorrelated
from hpcpta.likelihood.protocol import Likelihood
from hpcpta.likelihood.reduced.compression import Compressed
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.noise_filter import NoiseFilter
from hpcpta.likelihood.reduced.own_noise import OwnNoise
from hpcpta.model.array import Model
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.model.coupled_prior import CoupledPrior
from hpcpta.quantities import Array, Matrix, Vector
from hpcpta.runner.chains import open_chains
from hpcpta.runner.job import Job
from hpcpta.runner.resumable_tables import ResumableTables
from hpcpta.sampling.chain import chain_rng
from hpcpta.store.chain_file import read_chains
from hpcpta.store.job_folders import DetectionFiles
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import load

LEAST_OVERLAP = 0.3
MOST_ADDED = 24  # rungs of one ladder
FIRST_DRAWS = 64  # at which a rung's density is evaluated. They grow until the error is small enough
LEAST_QUICKENED = 600  # coefficients of the background, over all pulsars
KNOWN_DRAWS, QUICK_SHARE = 32, 0.7  # of each rung; and the share of the error that a quick likelihood may take
FIRST_DENSE_DRAWS, MOST_DENSE_DRAWS = 16, 64
DRAWS_PER_ESS = 1.75  # of the chains that are not run to convergence
POOLED_BURN_IN, LEAST_BURN_IN = 400, 100  # likewise: of all of them together, and of each
KEPT_DRAWS_PER_ESS = 10
# Against the other models, an error of four times the headline's will do, or of this share of ln B.
SIDE_FACTOR, SIDE_SHARE = 4, 0.01
SAMPLED_FACTOR = 2  # likewise, for a correlation with parameters
LITTLE_POWER = 0.3  # of the uncorrelated background's
FAR_FROM_NONE = 100  # in ln B
MAX_R_HAT = 1.1  # beyond which chains of a fixed length have not found the same posterior


@dataclass
class Evidence:
    """Every method is collective, and gives every rank the same."""

    job: Job
    problem: Problem
    engines: Engines
    pulsars: Sequence[Compressed]
    files: DetectionFiles
    tables: ResumableTables
    _rungs: dict[str, Any] = field(default_factory=dict)
    _unmixed: set[str] = field(default_factory=set)

    @property
    def goal(self) -> float:
        return self.job.settings.target_ess**-0.5

    @cached_property
    def noise_filter(self) -> NoiseFilter:
        return NoiseFilter(self.problem.model, OwnNoise(self.problem.model, self.pulsars))

    def has_mixed(self, rung: Rung) -> bool:
        return rung.name.partition(",")[0] not in self._unmixed

    def uncorrelated(self) -> FreeRung:
        return self.free("uncorrelated", np.eye(len(self.pulsars)), converge=True)

    def free(self, name: str, correlation: Matrix, converge: bool = False) -> FreeRung:
        if name not in self._rungs:
            model = correlated(self.problem.model, correlation)
            self._rungs[name] = FreeRung(name, model, *self._sample(name, model, converge))
        return self._rungs[name]

    def hellings_downs(self, correlation: Matrix, dense: Callable[[Model], Likelihood] | None) -> dict[str, Any]:
        """Over uncorrelated, by way of Gamma(t) = (1 - t) I + t Gamma. `dense` corrects a cut spectrum's evidence."""
        ends = self.uncorrelated(), self.free("hd", correlation, converge=True)
        quick, doubt = self._quickened(*ends)

        def rung(t: float) -> Rung:
            between = (1 - t) * np.eye(len(correlation)) + t * correlation
            return (ends[0], quick)[int(t)] if t in (0, 1) else self.free(f"between/hd-{t}", between)

        self.job.say("Bridging from uncorrelated to hd.")
        factor = self._climb([], rung, [], lambda value: math.sqrt(self.goal**2 - doubt**2))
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
            own = f"between/{name}-{t}" if fades else f"between/none-to-{name}-{t}"
            return self._pinned(own, pinned(self.problem.model, parts)) if t else self._faded(0.0 if fades else 1.0)

        self.job.say(f"Bridging from {'uncorrelated' if fades else 'none'} to {name}.")
        factor = self._climb([start] * fades, rung, [end], lambda value: self._side_goal(value + absent["value"]))
        total = {"value": factor["value"] + absent["value"], "error": math.hypot(factor["error"], absent["error"])}
        return factor | total | {"reliable": factor["reliable"] and absent["reliable"]}

    @cached_property
    def absent(self) -> dict[str, Any]:
        """No background, over uncorrelated."""
        self.job.say("Bridging from uncorrelated to none.")
        return self._climb([self.uncorrelated()], self._faded, [], lambda value: self._side_goal(value) / 2)

    def _faded(self, t: float) -> Rung:
        parts = [((1 - t) * np.eye(len(self.pulsars)), self.uncorrelated().centre)]
        return self._pinned(f"between/none-{t}" if t else "between/pinned", pinned(self.problem.model, parts))

    def _side_goal(self, value: float) -> float:
        return max(SIDE_FACTOR * self.goal, SIDE_SHARE * abs(value))

    def sampled(self, name: str, model: Model) -> dict[str, Any]:
        """Over uncorrelated, by way of the correlation at the middle of its posterior.

        Its prior is scaled to integrate to 1 over the matrices that are positive.
        """
        end, entries = FreeRung(name, model, *self._sample(name, model, True)), of_correlation(model)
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
        factor = self._climb([], rung, [end], lambda value: max(SAMPLED_FACTOR * self.goal, SIDE_SHARE * abs(value)))
        rng = chain_rng(self.seed("positive share"), 0)
        share, error = self.tables.rows("positive share", 1, lambda _: prior.valid_share(rng, correlation))[0].tolist()
        return factor | {
            "value": factor["value"] - share,
            "error": math.hypot(factor["error"], error),
            "ln_positive_share": share,
        }

    def spread(self, name: str, draws: Array, count: int, work: Callable[[Vector], Sequence[float]]) -> Array:
        """The work's results at about `count` of the draws, as (chain, draw, result).

        The draws are taken in the order of their index with its bits reversed: 0, n/2, n/4, 3n/4 and so on. So any
        count is spread evenly along the chains, and a larger count reuses a smaller one's rows.
        """
        chains, length = draws.shape[:2]
        order = np.argsort([int(f"{index:032b}"[::-1], 2) for index in range(length)])[: -(-count // chains)]
        rows = self.tables.rows(name, chains * len(order), lambda i: work(draws[i % chains, order[i // chains]]))
        return rows.reshape(len(order), chains, -1)[np.argsort(order)].transpose(1, 0, 2)

    def _quickened(self, uncorrelated: FreeRung, rung: FreeRung) -> tuple[FreeRung, float]:
        """The rung with a far cheaper likelihood, and its error. Or as it is, where that will not pay or not do."""
        model = rung.model
        if len(model.commons) > 1 or len(self.pulsars) * 2 * len(model.background.process.grid) < LEAST_QUICKENED:
            return rung, 0.0
        quick = QuickCorrelated(NoiseFilter(model, OwnNoise(model, self.pulsars)), model.background.fixed)

        def row(draw: Vector) -> list[float]:
            point = rung.point_of(draw)[0]
            return [rung.likelihood(point), *quick.terms(point)]

        tables = [self.spread(f"determinants at {at.name}", at.draws, KNOWN_DRAWS, row) for at in (uncorrelated, rung)]
        rows = np.concatenate([np.concatenate(table) for table in tables])
        if not (doubt := self.job.ranks.broadcast(quick.fit(rows[:, 0], rows[:, 1:]))) < QUICK_SHARE * self.goal:
            return rung, 0.0
        return FreeRung(f"{rung.name}, quickly", model, quick, rung.points), doubt

    def _climb(
        self, first: list[Rung], rung: Callable[[float], Rung], last: list[Rung], goal: Callable[[float], float]
    ) -> dict[str, Any]:
        places, count = [0.0, 1.0], FIRST_DRAWS
        while True:
            rungs = [*first, *map(rung, places), *last]
            estimate = self._estimate(rungs, count)
            if estimate.error <= goal(estimate.value):
                break
            inner = estimate.links[len(first) : len(first) + len(places) - 1]
            worst = min(range(len(inner)), key=lambda index: (inner[index].overlap, -inner[index].doubt))
            if inner[worst].overlap < LEAST_OVERLAP and len(places) < 2 + MOST_ADDED:
                places.insert(worst + 1, (places[worst] + places[worst + 1]) / 2)
            elif count < max(each.draws.shape[0] * each.draws.shape[1] for each in rungs):
                count = math.ceil(count * min(2, 1.1 * (estimate.error / goal(estimate.value)) ** 2))
            else:
                break
        bounded = estimate.bridged or estimate.error <= goal(estimate.value)
        return {
            "value": estimate.value,
            "error": estimate.error,
            "reliable": bounded and all(map(self.has_mixed, rungs)),
            "intermediate_chains": len(places) - 2,
            "least_overlap": min(each.overlap for each in estimate.links),
        }

    def _estimate(self, rungs: list[Rung], count: int) -> Estimate:
        def density(name: str, work: Callable[[Vector], list[float]], at: Rung) -> Array:
            values = self.spread(f"{name} at {at.name}", at.draws, count, work)
            return np.nan_to_num(values, nan=-1e300, neginf=-1e300)  # as in a chain, a failure has no weight

        def whole(rung: Rung, at: Rung) -> Array:
            return density(rung.name, lambda draw: [rung.log_density(draw)], at)

        def gains(lower: Rung, upper: Rung) -> list[Array]:
            if (
                isinstance(lower, PinnedRung)
                and isinstance(upper, PinnedRung)
                and lower.is_separable
                and upper.is_separable
            ):
                ends = [
                    [density(f"{end.name} by pulsar", end.by_pulsar, at) for end in (upper, lower)]
                    for at in (lower, upper)
                ]
                return [above - below for above, below in ends]
            return [whole(upper, at) - whole(lower, at) for at in (lower, upper)]

        every = [gains(*pair) for pair in pairwise(rungs)]
        return self.job.ranks.on_root(lambda: ladder([link_by_parts(*each) for each in every]))

    def _correction(self, rung: FreeRung, dense: Likelihood) -> tuple[float, float]:
        """ln of the dense evidence over the reduced one, and its error."""
        for count in (FIRST_DENSE_DRAWS, MOST_DENSE_DRAWS):
            gains = self.spread(f"dense at {rung.name}", rung.points, count, lambda p: [dense(p) - rung.likelihood(p)])
            value, error = self.job.ranks.broadcast(reweighted(np.nan_to_num(gains[..., 0], nan=-1e300)))
            if error < self.goal:
                break
        return value, error

    def _pinned(self, name: str, model: Model) -> PinnedRung:
        if name not in self._rungs:
            rng, entries = chain_rng(self.seed(f"normals {name}"), 0), of_background(self.problem.model)
            self._rungs[name] = PinnedRung(name, model, *self._sample(name, model, False), entries, rng)
        return self._rungs[name]

    def seed(self, name: str) -> int:
        return (self.job.settings.seed << 32) + zlib.crc32(name.encode())

    def _sample(self, name: str, model: Model, converge: bool) -> tuple[ReducedLikelihood, Array]:
        """The model's likelihood, and its posterior as (chain, draw, parameter)."""
        ranks, settings, files = self.job.ranks, self.job.settings, RunFiles(self.files.chains(name))
        likelihood = ReducedLikelihood(model, self.pulsars)
        draws = settings.draws or max(100, math.ceil(DRAWS_PER_ESS * settings.target_ess / settings.chains))
        if not model.parameters.names:
            return likelihood, np.zeros((settings.chains, draws, 0))
        own = settings.model_copy(update={"seed": self.seed(name), "draws": settings.draws if converge else draws})
        stored = ranks.on_root(files.stored_fingerprint)
        if not converge and settings.burn_in is None and self.engines.plan.method == "blocked":
            short = max(LEAST_BURN_IN, POOLED_BURN_IN // settings.chains)
            # Chains that an earlier release began keep their burn-in.
            own = own.model_copy(update={"burn_in": stored.get("sampler.burn_in") if stored else short})
        problem = replace(self.problem.with_sampler(own), model=model)
        engines = replace(self.engines, reduced=likelihood, pools=True)
        with open_chains(self.job.part(name), problem, engines, files.folder) as chains:
            if not chains.published:
                self.job.say(f"Sampling {files.folder}.")
                chains.publish()
        result = ranks.on_root(lambda: load(files.folder))
        if not all((each["r_hat"] or math.inf) < MAX_R_HAT for each in result.parameters.values()):
            self._unmixed.add(name)
        stride = max(1, int(settings.chains * result.summary["draws"] / max(4000, KEPT_DRAWS_PER_ESS / self.goal**2)))
        points = ranks.on_root(lambda: [each[:, ::stride] for each in read_chains(files.chains).values()])
        return likelihood, np.stack(points, axis=2)
