"""The likelihoods by which modes are sought: each varies one block of parameters, and holds the others at one point."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced.batch import PulsarGaussians
from hpcpta.likelihood.reduced.compression import LinearDelay
from hpcpta.likelihood.reduced.correlated import CommonVariances
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.likelihood.reduced.unbatched import factor_of
from hpcpta.linalg.batched import FLOOR
from hpcpta.model.signals.deterministic import Delay
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.modes.event_scan import EventScan, Overlaps
from hpcpta.sampling.modes.held_pulsar import HeldPulsar

SHAPES_AT_ONCE = 64  # of an event's scan, which bounds the memory and the products of shapes with each other
PROBING_AMPLITUDE_S = 1e-6  # Any would do. This one is typical, so it loses few digits.


def without_correlations(likelihood: ReducedLikelihood, point: Vector) -> ReducedLikelihood:
    """Return the likelihood with each common process uncorrelated between pulsars, which needs no large matrix."""
    if not likelihood.correlated.shape[1]:
        return likelihood
    values = likelihood.parameters.expand(point)
    commons = (
        replace(common, correlation=np.diag(common.orf(values).diagonal())) for common in likelihood.model.commons
    )
    return likelihood.with_commons(tuple(commons))


def gaussians_at(likelihood: ReducedLikelihood, point: Vector) -> PulsarGaussians:
    """Return each pulsar's likelihood of the shared Fourier coefficients, at a free vector."""
    gaussians = likelihood.own_noise.empty_gaussians()
    likelihood.own_noise.marginalise(likelihood.parameters.expand(point), gaussians)
    return gaussians


class HeldArray:
    """The array at one point, from which either the common spectra or the pulsars' own parameters are varied.

    Args:
        likelihood: The reduced engine.
        point: The free vector.
        rng: Draws the correlated Fourier coefficients, given which the pulsars are independent.
        gaussians: What `gaussians_at` gives for the point, on this rank or another.
    """

    def __init__(
        self, likelihood: ReducedLikelihood, point: Vector, rng: np.random.Generator, gaussians: PulsarGaussians
    ) -> None:
        self._likelihood = likelihood
        self._parameters = likelihood.parameters
        self._values = likelihood.parameters.expand(point)
        self._rng = rng
        self._gaussians = likelihood.own_noise.empty_gaussians()  # which are aligned, unlike any from a message
        self._gaussians.take(gaussians, np.ones(likelihood.own_noise.lanes, dtype=bool))

    @cached_property
    def _commons(self) -> tuple[CommonVariances, Matrix]:
        """The common processes' variances at the held point, and a draw of their whitened correlated coefficients."""
        correlated = self._likelihood.correlated
        variances = correlated.common_variances(self._values)
        return variances, np.nan_to_num(correlated.draw(self._rng, self._gaussians, variances))

    def of_common_spectra(self, likelihood: ReducedLikelihood) -> Callable[[Vector], float]:
        """Return ln L by this engine, for free vectors that differ from the held one only in common spectra."""
        correlated = likelihood.correlated
        return lambda point: correlated.marginal(
            self._gaussians, correlated.common_variances(self._parameters.expand(point))
        )

    def of_pulsars(self, points: Matrix, pulsars: Sequence[int]) -> Matrix:
        """Return these pulsars' ln L given the common processes, as (points, pulsars), for free vectors as rows."""
        noise = self._likelihood.own_noise
        lanes = noise.lane_of[list(pulsars)]
        is_wanted = np.zeros(noise.lanes, dtype=bool)
        is_wanted[lanes] = True
        gaussians = self._workspace
        log_likelihoods = np.empty((len(points), len(pulsars)))
        for row, point in enumerate(points):
            noise.marginalise(self._parameters.expand(point), gaussians, is_wanted)
            integrals = self._likelihood.correlated.conditional(gaussians, *self._commons).integrals
            log_likelihoods[row] = (gaussians.constant + integrals)[lanes]
        return log_likelihoods

    def of_block(self, index: int, positions: Sequence[int]) -> Callable[[Matrix], Vector]:
        """Return what `of_pulsars` gives for one pulsar, but more cheaply, where only these free parameters vary."""
        noise = self._likelihood.own_noise
        pulsar = noise.unbatched(index)
        if HeldPulsar.can_vary(pulsar, positions):
            lane = noise.lane_of[index]
            uncorrelated = self._commons[0].uncorrelated[:, lane]
            with suppress(linalg.LinAlgError):  # Other values of the block may make the noise positive.
                return HeldPulsar(pulsar, self._values, positions, self._coefficients[:, lane], uncorrelated)
        return lambda points: self.of_pulsars(points, [index])[:, 0]

    @cached_property
    def _coefficients(self) -> Matrix:
        """The correlated part of each pulsar's shared Fourier coefficients, as (columns, lanes)."""
        return self._likelihood.correlated.conditional(self._gaussians, *self._commons).coefficients

    @cached_property
    def _workspace(self) -> PulsarGaussians:
        return self._likelihood.own_noise.empty_gaussians()

    def event_overlaps(self, index: int, event: Delay) -> Overlaps | None:
        """Return the overlaps and norms of an event's shapes in pulsar `index`, from one factorisation for them all.

        With the pulsar's basis B, its prior variances phi and S = B'PB + 1/phi, the product of two vectors of TOAs is
        (a|b) = a'Pb - (B'Pa)' S^-1 (B'Pb). It is None for a pulsar that the engine holds in another form.
        """
        pulsar = self._likelihood.own_noise.unbatched(index)
        form = pulsar.compressed
        last_weights = [1.0]  # of the columns after the basis: any linear delay's, and the residuals
        if isinstance(form, LinearDelay):
            last_weights.insert(0, -self._values[form.parameter_index])
            form = form.wider
        stage = form.stage(self._values) if isinstance(form, KeptToas) else None
        if stage is None or not isinstance(form, KeptToas):
            return None
        common_variances = self._commons[0]
        lane = self._likelihood.own_noise.lane_of[index]
        size = 2 * pulsar.layout.mode_count
        shared = slice(2 * pulsar.layout.own_mode_count, size)
        variances = np.full(size, FLOOR)
        for process in pulsar.processes:
            variances[pulsar.layout.columns_of(process)] += process.variances(self._values)
        variances[shared] += common_variances.uncorrelated[:, lane]
        matrix = stage.equations.matrix
        factor = factor_of(matrix[:size, :size], variances) if size else np.zeros((0, 0))
        if factor is None:
            return None
        weights = np.append(np.zeros(size), last_weights)  # of all the columns, in what the event is to fit
        weights[shared] = -self._coefficients[:, lane]
        number = [delay.name for delay in form.delays.signals].index(event.name)  # Another rank may have made `form`.
        other_delays_s = form.delays.at(self._values) - form.delays.one(number, self._values)

        def of_some(points: Matrix) -> Matrix:
            """Return the overlaps and the squared norms of a few shapes, as two rows."""
            all_values = np.array([self._parameters.expand(point) for point in points])
            all_values[:, event.log10_amplitude_index] = 0
            shapes = [form.delays.one(number, values) for values in all_values]
            products, square = form.delay_products(stage, np.array([other_delays_s, *shapes]).T)
            overlaps = weights @ products[:, 1:] - square[0, 1:]
            norms = square.diagonal()[1:]
            if not size:
                return np.array([overlaps, norms])
            products[:size, 0] = matrix[:size] @ weights - products[:size, 0]
            solved = linalg.solve_triangular(factor, products[:size], lower=True, check_finite=False)
            return np.array([overlaps - solved[:, 0] @ solved[:, 1:], norms - (solved[:, 1:] ** 2).sum(axis=0)])

        def of_all(points: Matrix) -> tuple[Vector, Vector]:
            """Return the overlaps and the squared norms of the event's shapes at these free vectors."""
            firsts = range(0, len(points), SHAPES_AT_ONCE)
            overlaps, norms = np.hstack([of_some(points[first : first + SHAPES_AT_ONCE]) for first in firsts])
            return overlaps, norms

        return of_all


def overlaps_by_likelihood(log_likelihoods: Callable[[Matrix], Vector], scan: EventScan) -> Overlaps:
    """Return an event's overlaps and squared norms from any likelihood, which is quadratic in the event's amplitude.

    Each shape is evaluated at two amplitudes. If the amplitude is fixed, a shape's gain in ln L is taken from the
    median shape of the first call, and all of it counts as overlap.
    """
    baselines: list[float] = []

    def at_amplitude(points: Matrix, amplitude_s: float) -> Vector:
        """Return ln L at these free vectors, with the event's amplitude replaced."""
        return log_likelihoods(np.where(np.arange(points.shape[1]) == scan.amplitude, np.log10(amplitude_s), points))

    def overlaps(points: Matrix) -> tuple[Vector, Vector]:
        """Return the overlaps and the squared norms of the event's shapes at these free vectors."""
        single = at_amplitude(points, PROBING_AMPLITUDE_S)
        if scan.amplitude is None:
            baselines.append(np.nanmedian(single))
            return (single - baselines[0]) / scan.fixed_amplitude_s, np.zeros(len(points))
        [baseline] = at_amplitude(points[:1], 1e-30)
        single -= baseline
        double = at_amplitude(points, 2 * PROBING_AMPLITUDE_S) - baseline
        return (2 * single - double / 2) / PROBING_AMPLITUDE_S, (2 * single - double) / PROBING_AMPLITUDE_S**2

    return overlaps
