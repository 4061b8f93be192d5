"""Measures how far the reduced engine's ln L is from the true one, and keeps every costly number for a resume."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hpcpta.analysis.approximation import (
    GOOD_SCATTER,
    MOST_ROWS,
    MOST_TOAS_FOR_DENSE,
    OutOfReachError,
    SpectrumError,
    correlated_rows,
    cut_processes,
    dense_fits,
)
from hpcpta.analysis.doubling import LOOK_AHEAD, reduced_likelihood, require_reach
from hpcpta.analysis.engines import engines_for
from hpcpta.analysis.plan import Plan
from hpcpta.analysis.problem import Problem
from hpcpta.inference.uncorrelated_peak import rough_peak, uncorrelated_likelihood, without_own_noise
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.linalg import batched
from hpcpta.model.array import Model
from hpcpta.model.continuous import harmonics_of, with_harmonics, without_correlations
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import heeding
from hpcpta.quantities import Indices, Matrix, Vector
from hpcpta.runner.observation_gauge import ObservationGauge
from hpcpta.runner.resumable_tables import ResumableTables, mark_of
from hpcpta.sampling.method import Method

# What lies beyond the uncorrelated likelihood's last harmonic is at most this share of what it adds: an octave of a
# power law with an index above 1 gives at most 0.7 of the scatter of the octave below.
BEYOND_SHARE = 0.5


@dataclass(frozen=True)
class Variant:
    """One way for the reduced engine to take a model's continuous spectra."""

    model: Model  # without a fitted correction
    name: str  # under which its numbers are kept


def cut_at(model: Model, harmonics: int) -> Variant:
    """Return the variant that leaves out all power above this harmonic."""
    return Variant(with_harmonics(model, harmonics), f"{harmonics} harmonics")


class SpectrumGauge:
    """Compares variants of a problem's model with the true ln L.

    That is the dense engine's. For larger arrays it comes from the pulsars' observations, or else from more harmonics.
    Every method is collective. No number depends on the count of ranks, unless a group shares the dense matrix.
    """

    def __init__(self, problem: Problem, tables: ResumableTables, ranks: Ranks, group_size: int) -> None:
        """Set up the gauge. Its numbers are saved in `tables`, and `group_size` ranks share each dense matrix."""
        self._problem = problem
        self._tables = tables
        self._ranks = ranks
        self._group_size = min(group_size, ranks.size)
        self._latest: tuple[str, ReducedLikelihood] | None = None
        self.uses_dense = group_size > 1 or problem.model.toa_count <= MOST_TOAS_FOR_DENSE

    @cached_property
    def observations(self) -> ObservationGauge | None:
        """What gives the true ln L of an array beyond the dense engine, if it applies and costs no more than that."""
        model = self._problem.model
        if self.uses_dense or correlated_rows(model, harmonics_of(model)) > MOST_TOAS_FOR_DENSE:
            return None
        gauge = ObservationGauge(self._problem, self._tables, self._ranks)
        return gauge if gauge.applies() else None

    def error(self, variant: Variant, points: Matrix) -> SpectrumError:
        """Return the variant's error at these draws of a posterior.

        Raises:
            OutOfReachError: Neither the dense engine nor enough harmonics can be afforded.
        """
        if not self.uses_dense:
            try:
                if self.observations:
                    return self._against_observations(self.observations, variant, points)
                return self._against_more_harmonics(variant, points)
            except OutOfReachError:
                if self._problem.model.toa_count > MOST_ROWS:
                    raise
                self.uses_dense = True
        rows = correlated_rows(variant.model, harmonics_of(variant.model))
        gaps = self._dense(points) - self._reduced(variant, points, rows)
        return SpectrumError(gaps, "the dense engine")

    def change(self, variant: Variant, other: Variant, points: Matrix) -> Vector:
        """Return the other variant's ln L less this one's, at these points."""
        rows = correlated_rows(variant.model, harmonics_of(variant.model))
        before = self._reduced(variant, points, rows)
        return self._reduced(other, points, rows) - before

    def peak(self, start: Vector, entries: Indices) -> Vector:
        """Return a point that fits each pulsar's whole spectrum well. Only these entries of `start` are searched."""
        if self.observations:
            return self.observations.peak(start, entries)
        model = self._problem.model
        name = f"uncorrelated peak {mark_of(start)}"
        pulsars = [] if self._tables.holds(name, 1) else self._problem.each_pulsar(lambda _, data: data, self._ranks)

        def search(_: int) -> Vector:
            """Return the rough peak of the likelihood without correlations, as the one row of a saved table."""
            likelihood = heeding(uncorrelated_likelihood(model, pulsars))
            return rough_peak(likelihood, model, without_own_noise(model, start), entries)

        return self._tables.rows(name, 1, search)[0]

    def precisions(self, variant: Variant, point: Vector) -> Vector:
        """Return how well each pulsar measures a coefficient at the common processes' last harmonic, in 1/s^2."""
        model = variant.model
        processes = [common.process for common in model.commons if common.process.basis.continuous]

        def row(engine: ReducedLikelihood, _: int) -> Vector:
            """Return each pulsar's precision on the Fourier coefficients of the last common harmonic, in 1/s^2."""
            summary = engine.own_noise.empty_gaussians()
            engine.own_noise.marginalise(model.parameters.expand(point), summary)
            columns = Layout(model.commons).columns_of(processes[0])[-2:]
            return batched.diagonals(summary.precision)[columns].mean(axis=0)[engine.own_noise.lane_of]

        return self.rows(f"precisions {mark_of(point)}", variant, 1, row)[0]

    def rows(
        self, name: str, variant: Variant, count: int, row: Callable[[ReducedLikelihood, int], Vector | list[float]]
    ) -> Matrix:
        """Return a table whose rows are worked out with the variant's engine, which is built only if one is missing."""
        name = f"{name}, {variant.name}"
        if not self._tables.holds(name, count) and not (self._latest and self._latest[0] == variant.name):
            self._latest = None  # Two engines may not fit in memory.
            self._latest = variant.name, reduced_likelihood(self._problem, variant.model, self._ranks)

        def row_of_latest(index: int) -> Vector | list[float]:
            """Return the table's row of this index, computed with the reduced engine that was built last."""
            assert self._latest
            return row(self._latest[1], index)

        return self._tables.rows(name, count, row_of_latest)

    def _reduced(self, variant: Variant, points: Matrix, rows: int = 0) -> Vector:
        """Return the reduced engine's ln L at these points, for one variant of the continuous spectrum.

        Raises OutOfReachError if a rank cannot afford the variant's harmonics, or a matrix of `rows` rows.
        """
        name = f"ln L {mark_of(points)}"
        require_reach(variant.model, harmonics_of(variant.model), rows, self._ranks)
        return self.rows(name, variant, len(points), lambda engine, index: [engine(points[index])])[:, 0]

    def _dense(self, points: Matrix) -> Vector:
        """Return the dense engine's exact ln L at these points. Raise OutOfReachError if it does not fit in memory."""
        name = f"dense ln L {mark_of(points)}"
        if self._tables.holds(name, len(points)):
            return self._tables.rows(name, len(points), lambda _: [])[:, 0]
        if not dense_fits(self._problem.model, self._ranks, self._group_size):
            raise OutOfReachError("a rank has too little memory to compare it with the dense engine")
        plan = Plan("dense", Method.METROPOLIS, "", self._group_size)
        with engines_for(self._problem, plan, self._ranks, most_groups=len(points)) as engines:
            return self._tables.rows(name, len(points), lambda i: [engines.likelihood(points[i])], engines.share)[:, 0]

    def _against_observations(self, gauge: ObservationGauge, variant: Variant, points: Matrix) -> SpectrumError:
        """Return a variant's error in ln L at these points. Correlations are left out where they cannot matter."""
        if variant.model is self._problem.model:
            gains = gauge.uncorrelated_gains(points)
            if max(BEYOND_SHARE, self._correlated_share(variant, points[0])) * gains.std(ddof=1) <= GOOD_SCATTER:
                return SpectrumError(gains, "each pulsar's whole spectrum")
        rows = correlated_rows(variant.model, harmonics_of(variant.model))
        true_values, own_scatter = gauge.log_likelihoods(points)
        return SpectrumError(true_values - self._reduced(variant, points, rows), "the whole spectrum", own_scatter)

    def _against_more_harmonics(self, variant: Variant, points: Matrix) -> SpectrumError:
        """Return a variant's error in ln L at these points, taking one with many more harmonics as the truth.

        Correlations count up to a harmonic that is doubled until those above it cannot matter.
        """
        model = self._problem.model
        harmonics = first = harmonics_of(variant.model)
        left_out_share = max(BEYOND_SHARE, self._correlated_share(variant, points[0]))

        def uncorrelated(cut: Variant) -> Vector:
            """Return a variant's ln L at the points, with the correlations between pulsars left out."""
            return self._reduced(Variant(without_correlations(cut.model), f"{cut.name}, uncorrelated"), points)

        below = variant
        evidence = ""
        while True:
            rows = correlated_rows(model, harmonics) if harmonics > first else 0
            try:
                require_reach(model, LOOK_AHEAD * harmonics, rows, self._ranks, min(MOST_ROWS, model.toa_count))
            except OutOfReachError as error:
                raise OutOfReachError(f"{evidence}{error}") from None
            gaps = uncorrelated(cut_at(model, LOOK_AHEAD * harmonics)) - uncorrelated(below)
            if left_out_share * gaps.std(ddof=1) <= GOOD_SCATTER:
                break
            evidence = f"the power above harmonic {harmonics} gives ln L a scatter of {gaps.std(ddof=1):.2g}, and "
            harmonics *= 2
            below = cut_at(model, harmonics)
        if harmonics > first:
            gaps += self._reduced(below, points, rows) - self._reduced(variant, points)
        return SpectrumError(gaps, f"{LOOK_AHEAD * harmonics} harmonics")

    def _correlated_share(self, variant: Variant, point: Vector) -> float:
        """Return the rms of what weak correlations add to ln L, over that of what the pulsars' own power adds."""
        values = variant.model.parameters.expand(point)
        commons = [common for common in variant.model.commons if common.process.basis.continuous]
        if not commons:
            return 0.0
        precisions = self.precisions(variant, point)
        auto_term = precisions @ precisions
        cross_terms = [precisions @ (np.triu(common.orf(values), 1) ** 2) @ precisions for common in commons]
        return float(np.sqrt(2 * max(cross_terms) / auto_term))


def telling_draws(model: Model, draws: Matrix, count: int) -> Matrix:
    """Return `count` of the draws, at even quantiles of the power that is left out: the error grows with that."""
    processes = cut_processes(model)

    def left_out(draw: Vector) -> float:
        """Return the variance that the continuous spectra have above their last harmonic, at this posterior draw."""
        values = model.parameters.expand(draw)
        return sum(
            process.spectrum.variance_above(process.grid.end_per_yr, values[process.indices]) for process in processes
        )

    order = np.argsort([left_out(draw) for draw in draws], kind="stable")
    return draws[order[((np.arange(count) + 0.5) * len(draws) / count).astype(int)]]


def with_correction(model: Model, correction: Callable[[Vector], float] | None) -> Model:
    """Return the model with this term added to the reduced engine's ln L. Its first common process carries it."""
    if correction is None:
        return model
    if earlier := model.commons[0].correction:
        correction = partial(_summed, earlier, correction)
    return replace(model, commons=(replace(model.commons[0], correction=correction), *model.commons[1:]))


def _summed(first: Callable[[Vector], float], second: Callable[[Vector], float], values: Vector) -> float:
    """Return the sum of two terms of ln L, at these values of all parameters."""
    return first(values) + second(values)
