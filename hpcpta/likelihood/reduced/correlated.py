"""The Fourier coefficients of the common processes, as far as they are correlated between pulsars.

Each correlation matrix (ORF) is split as Gamma = l0 D + U U', with l0 its least eigenvalue. D is I, but for a zero
where a pulsar is left out. The part l0 D joins the pulsars' own noise. The rest gives the *correlated coefficients*
e = (scales z) U'. A column of U is a *sky mode*: a pattern over the pulsars. The *amplitudes* z have a row for each
shared column of the basis and a column for each sky mode, and are standard normal a priori. Given z, the pulsars are
independent.

With all else integrated out, pulsar a has ln L = k_a + x_a' e_a - e_a' Z_a e_a / 2. So z is Gaussian, with the
precision A = I + scales U' Z U scales and the mean A^-1 b, where b = scales x U.
"""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced.amplitude_precision import AmplitudePrecision, SmallPrecision
from hpcpta.likelihood.reduced.batch import PulsarGaussians
from hpcpta.likelihood.reduced.conjugate_gradients import conjugate_gradients
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.likelihood.reduced.recent import cached
from hpcpta.linalg import batched
from hpcpta.linalg.batched import FLOOR
from hpcpta.linalg.compiled import non_allocating
from hpcpta.linalg.factoriser import Factoriser
from hpcpta.linalg.lanes import LANES
from hpcpta.model.array import Model
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.model.signals.gaussian_process import CommonProcess
from hpcpta.quantities import Array, Indices, Matrix, Vector

MAX_DIRECT_UNKNOWNS = 100  # up to this many amplitudes a draw factorises A, and beyond it uses conjugate gradients
FEW_SKY_MODES = 6  # up to which the whole of A is quicker to make than its triangle
PULSARS_PER_SKY_MODE = 8  # the least for which the amplitudes of few sky modes are drawn by factorising A
OVERRELAXATION = 0.65  # minus the correlation of one draw of the amplitudes with the next, about their mean
NEARLY_SINGULAR = 0.02  # an ORF counts as singular if l0 is below this share of its largest entry
ZERO_EIGENVALUE = 1e-10  # an l0 below this is rounding, and is taken as zero
EMPTY_SKY_MODE = 1e-12  # a sky mode with less than this share of the ORF's largest eigenvalue is dropped
JITTER_FACTORS = (1.0, 1e2, 1e4, 1e6)  # tried in turn on the diagonal that makes each Z_a positive despite rounding


class CommonVariances(NamedTuple):
    """The prior variances of the common processes' Fourier coefficients, at one set of parameter values."""

    uncorrelated: Matrix  # (columns, lanes): the variance l0 phi that joins each pulsar's own, summed over processes
    log_scales: Matrix  # (columns, processes): ln of the standard deviation sqrt(phi) of each process
    correction: float = 0.0  # to ln L, for what the quadratures of continuous spectra leave out


class Conditional(NamedTuple):
    """The likelihood at one set of parameter values, conditional on the correlated coefficients."""

    common_variances: CommonVariances
    amplitudes: Matrix  # z, as (columns, sky modes)
    coefficients: Matrix  # e, as (columns, lanes)
    integrals: Vector  # by lane: ln L given e, less the constant of the pulsar's Gaussian
    log_density: float  # their sum, plus the correction, minus z'z / 2


class CorrelatedCoefficients:
    """Conditions on, draws, or integrates out the correlated coefficients of all the common processes.

    `marginal` and `posterior` hand the amplitudes' precision to the `factoriser`, which may share it with a group of
    ranks. The other methods always work on one rank.

    Attributes:
        shape: Of the amplitudes z: (shared columns, sky modes). An uncorrelated process has no sky mode.
        has_power: Of the same shape: whether the sky mode's process has that column. No other amplitude has an effect.
        rows: The count of amplitudes that have power, which is the size of their precision.
        sky_modes: U' of all the processes, one after another, as (sky modes, lanes).
        first_sky_modes: Where each process's sky modes begin, and last their total count.
        uncorrelated_shares: The diagonal of l0 D, as (processes, lanes).
        is_singular: By process, whether nearly all its power is in the sky modes, as a monopole's is.
    """

    def __init__(
        self, commons: Sequence[CommonProcess], lane_of: Indices, lanes: int, factoriser: Factoriser | None = None
    ) -> None:
        layout = Layout(commons)
        self.factoriser = factoriser or Factoriser()
        self._processes = [(common.process, layout.modes_of(common.process)) for common in commons]
        self._mode_count = layout.shared_mode_count
        self._lane_of = lane_of
        self._corrections = [common.correction for common in commons if common.correction]
        self._sampled_orfs: dict[int, SampledCorrelation] = {}
        self._orf_values = b""  # the values that the sampled ORFs' sky modes belong to
        self._spectrum_indices = np.concatenate([np.zeros(0, np.intp), *(common.process.indices for common in commons)])
        self._latest_variances: dict[Hashable, CommonVariances] = {}

        pulsar_count = len(lane_of)
        self.uncorrelated_shares = np.zeros((len(commons), lanes))
        self.is_singular = np.zeros(len(commons), dtype=bool)
        modes_by_process = []
        for index, common in enumerate(commons):
            orf = common.correlation
            if isinstance(orf, SampledCorrelation):
                self._sampled_orfs[index] = orf
                modes_by_process.append(np.zeros((pulsar_count - 1, pulsar_count)))
            elif linalg.bandwidth(orf) == (0, 0):  # uncorrelated, with any power in each pulsar
                self.uncorrelated_shares[index, lane_of] = orf.diagonal()
                modes_by_process.append(np.zeros((0, pulsar_count)))
            else:
                shares, modes = _split_orf(orf)
                self.uncorrelated_shares[index, lane_of] = shares
                self.is_singular[index] = shares.max() < NEARLY_SINGULAR * orf.max()
                modes_by_process.append(modes[(modes**2).sum(axis=1) > EMPTY_SKY_MODE * linalg.norm(orf, 2)])

        self.first_sky_modes = np.cumsum([0, *map(len, modes_by_process)])
        self._sky_mode_counts = np.diff(self.first_sky_modes)
        self.sky_modes = np.zeros((self.first_sky_modes[-1], lanes))
        self.sky_modes[:, lane_of] = np.vstack([np.zeros((0, pulsar_count)), *modes_by_process])
        columns = 2 * self._mode_count
        self.shape = (columns, len(self.sky_modes))
        self.has_power = np.zeros(self.shape, dtype=bool)
        self._blocks = []  # for each correlated process: its columns, and its sky modes
        for common, (first_mode, end_mode) in zip(commons, pairwise(self.first_sky_modes), strict=True):
            its_columns = layout.columns_of(common.process)
            self.has_power[its_columns, first_mode:end_mode] = True
            if end_mode > first_mode:
                self._blocks.append((slice(its_columns.min(), its_columns.max() + 1), slice(first_mode, end_mode)))
        self.rows = int(self.has_power.sum())
        has_few_sky_modes = 0 < len(self.sky_modes) <= FEW_SKY_MODES
        self._small_places = SmallPrecision.places_for(self.has_power) if has_few_sky_modes else None
        self._pulsar_precisions = batched.empty_stack(lanes, columns)  # Z
        self._linear = batched.aligned_zeros(columns, lanes)  # x

    def common_variances(self, values: Vector) -> CommonVariances:
        """Return the common processes' prior variances at these values.

        It also sets the sky modes of any sampled ORF to these values, until the next call.
        """
        if self._sampled_orfs:
            self._update_sampled_orfs(values)
        key = values[self._spectrum_indices].tobytes(), self._orf_values  # which a fixed background never changes
        variances = cached(self._latest_variances, key, lambda: self._variances_at(values), 1)
        if self._corrections:
            return variances._replace(correction=sum(correction(values) for correction in self._corrections))
        return variances

    def conditional(self, gaussians: PulsarGaussians, variances: CommonVariances, amplitudes: Matrix) -> Conditional:
        """Return each pulsar's likelihood given the amplitudes of the correlated coefficients, (columns, sky modes)."""
        if amplitudes.size:
            scaled = np.empty(self.shape)
            square = _scale_amplitudes(amplitudes, variances.log_scales, self.first_sky_modes, scaled)
            coefficients = np.dot(scaled, self.sky_modes)
        else:
            square = 0.0
            coefficients = np.zeros(self._linear.shape)
        integrals = batched.integrate(
            gaussians.precision, gaussians.linear, coefficients, gaussians.variances, variances.uncorrelated
        )
        log_density = sum(integrals.tolist()) - square / 2
        return Conditional(variances, amplitudes, coefficients, integrals, log_density + variances.correction)

    def marginal(self, gaussians: PulsarGaussians, variances: CommonVariances) -> float:
        """Return the array's ln L with the correlated coefficients integrated out, or NaN if that cannot be done.

        ln L = sum k_a + (b' A^-1 b - ln det A) / 2, by one factorisation of the amplitudes' precision A.
        """
        if not len(self.sky_modes):
            integrals = self.conditional(gaussians, variances, np.zeros(self.shape)).integrals
            return float((gaussians.constant + integrals).sum()) + variances.correction
        constant = self._integrate_uncorrelated(gaussians, variances) + variances.correction
        scales = self._scales(variances)
        side = (scales * (self._linear @ self.sky_modes.T))[self.has_power]
        gain = self.factoriser.run(partial(self._quickest_precision(scales).log_integral, side), self.rows)
        return math.nan if gain is None else constant + gain

    def draw(
        self,
        rng: np.random.Generator,
        gaussians: PulsarGaussians,
        variances: CommonVariances,
        last: Matrix | None = None,
    ) -> Matrix:
        """Draw the amplitudes, (columns, sky modes), from their Gaussian conditional. NaN if there is none.

        Given the `last` amplitudes, the draw is overrelaxed: it tends to the other side of the mean, which leaves the
        conditional invariant.
        """
        if not len(self.sky_modes):
            return np.zeros(self.shape)
        self._integrate_uncorrelated(gaussians, variances)
        scales = self._scales(variances)
        overrelaxation = 0.0 if last is None else OVERRELAXATION
        has_few_modes = len(self.sky_modes) <= FEW_SKY_MODES
        has_many_pulsars = len(self._lane_of) >= PULSARS_PER_SKY_MODE * len(self.sky_modes)
        draw = self._draw_by_factor if has_few_modes and has_many_pulsars else partial(self._draw_by_pulsar, gaussians)
        amplitudes = draw(rng, scales, 1 + overrelaxation, math.sqrt(1 - overrelaxation**2))
        return amplitudes if last is None else amplitudes - overrelaxation * last

    def moments(self, gaussians: PulsarGaussians, log_scales: Matrix) -> tuple[Matrix, Matrix]:
        """Return each amplitude's conditional mean, and its standard deviation given all the other amplitudes.

        Both are (columns, sky modes). `log_scales` has ln of each common process's prior standard deviations.
        """
        variances = CommonVariances(np.exp(2 * log_scales) @ self.uncorrelated_shares, log_scales)
        self._integrate_uncorrelated(gaussians, variances)
        scales = self._scales(variances)
        data_precisions = scales**2 * (batched.diagonals(self._pulsar_precisions).clip(0) @ self.sky_modes.T**2)
        means = self._solve(scales, scales * (self._linear @ self.sky_modes.T))
        return means, (1 + data_precisions) ** -0.5

    def posterior(
        self, gaussians: PulsarGaussians, variances: CommonVariances, choices: Matrix
    ) -> tuple[Matrix, Array]:
        """Return the posterior mean and covariance of each pulsar's correlated coefficients.

        Each row of `choices`, (k, sky modes), has ones at the sky modes that are to count. A pulsar's coefficients
        under the k choices stand end to end, so the results are (pulsars, k columns) and (pulsars, k columns,
        k columns). They are NaN if there is no posterior.
        """
        self._integrate_uncorrelated(gaussians, variances)
        scales = self._scales(variances)
        side = (scales * (self._linear @ self.sky_modes.T))[self.has_power]
        moments = self.factoriser.run(partial(self._precision(scales).pulsar_moments, side, choices), self.rows)
        shape = (len(self._lane_of), len(choices) * self.shape[0])
        return moments or (np.full(shape, np.nan), np.full((*shape, shape[1]), np.nan))

    def _variances_at(self, values: Vector) -> CommonVariances:
        """Work out the common processes' prior variances, without any correction."""
        variances = np.zeros((len(self._processes), self._mode_count))
        for row, (process, modes) in enumerate(self._processes):
            variances[row][modes] = process.sampled_variances(values)
        uncorrelated = np.zeros(self._linear.shape)
        log_scales = np.empty((len(uncorrelated), len(variances)))
        _spread_over_columns(variances, self.uncorrelated_shares, uncorrelated, log_scales)
        return CommonVariances(uncorrelated, log_scales)

    def _update_sampled_orfs(self, values: Vector) -> None:
        """Split each sampled ORF into its uncorrelated share and its sky modes anew, if its parameters have changed."""
        orf_values = b"".join(values[orf.indices].tobytes() for orf in self._sampled_orfs.values())
        if orf_values == self._orf_values:
            return
        self._orf_values = orf_values
        for index, orf in self._sampled_orfs.items():
            shares, modes = _split_orf(orf.at(values))
            self.uncorrelated_shares[index, self._lane_of] = shares
            self.sky_modes[self.first_sky_modes[index] : self.first_sky_modes[index + 1], self._lane_of] = modes

    def _draw_by_factor(self, rng: np.random.Generator, scales: Matrix, weight: float, spread: float) -> Matrix:
        """Return `weight` times the amplitudes' mean plus `spread` times a draw about it, by A's Cholesky factor."""
        factor, failed = linalg.lapack.dpotrf(self._quickest_precision(scales).upper_triangle().T, lower=True)
        side = (weight * scales * (self._linear @ self.sky_modes.T))[self.has_power]
        amplitudes = spread * rng.standard_normal(self.shape)
        half_solved = linalg.blas.dtrsv(factor, side, lower=True) + amplitudes[self.has_power]
        amplitudes[self.has_power] = linalg.blas.dtrsv(factor, half_solved, lower=True, trans=True)
        return np.full(self.shape, np.nan) if failed else amplitudes

    def _draw_by_pulsar(
        self, gaussians: PulsarGaussians, rng: np.random.Generator, scales: Matrix, weight: float, spread: float
    ) -> Matrix:
        """Return `weight` times the amplitudes' mean plus `spread` times a draw about it, without any factor of A.

        The right-hand side b gets noise of covariance A, from the prior and from each pulsar's data, so the solution of
        A z = b has the covariance A^-1.
        """
        normals = rng.standard_normal(self._linear.shape)
        # The data's precision may be singular, and rounding then makes it indefinite.
        jitter = 1e-14 * batched.diagonals(gaussians.precision) + 1e-10 / (scales**2).max(axis=1, keepdims=True)
        for factor in JITTER_FACTORS:
            data_noise = batched.correlate(self._pulsar_precisions, factor * jitter, normals)
            if np.isfinite(data_noise).all():
                break
        side = scales * ((weight * self._linear + spread * data_noise) @ self.sky_modes.T)
        return self._solve(scales, side + spread * rng.standard_normal(self.shape))

    def _solve(self, scales: Matrix, side: Matrix) -> Matrix:
        """Return z with A z = side for the amplitudes' precision A, as (columns, sky modes). NaN if A is not positive.

        A large system goes by conjugate gradients. A small one, or one on which those fail, is factorised.
        """
        if self.rows > MAX_DIRECT_UNKNOWNS and np.isfinite(side).all():
            solution = conjugate_gradients(
                self._pulsar_precisions, self.sky_modes, scales, side, *self._preconditioner(scales)
            )
            if np.isfinite(solution).all():
                return solution
        precision = self._quickest_precision(scales).upper_triangle()
        solution = side.copy()
        _, solution[self.has_power], failed = linalg.lapack.dposv(precision.T, side[self.has_power], lower=True)
        return np.full(self.shape, np.nan) if failed else solution

    def _preconditioner(self, scales: Matrix) -> tuple[Array, Array]:
        """Return the conjugate gradients' preconditioner: the amplitudes' precision if each pulsar were the average.

        For each correlated process that is its eigenvectors, (columns, columns), and the inverses of its eigenvalues,
        (columns, sky modes), with zeros at other processes' sky modes.
        """
        total_precision = batched.summed(self._pulsar_precisions)
        mean_squares = np.einsum("ml,ml->m", self.sky_modes, self.sky_modes) / len(self._lane_of)
        rotations = np.eye(len(scales))[None].repeat(len(self._blocks), axis=0)
        inverses = np.zeros((len(self._blocks), *self.shape))
        for process, (columns, modes) in enumerate(self._blocks):
            scale = scales[columns, modes.start]
            scaled = total_precision[columns, columns] * scale * scale[:, None]
            values, rotations[process, columns, columns], _ = linalg.lapack.dsyev(scaled, lower=True)
            inverses[process, :, modes] = 1
            inverses[process, columns, modes] /= 1 + values.clip(0)[:, None] * mean_squares[modes]
        return rotations, inverses

    def _scales(self, variances: CommonVariances) -> Matrix:
        """Return the prior standard deviation that multiplies each amplitude, as (columns, sky modes)."""
        return np.exp(variances.log_scales).repeat(self._sky_mode_counts, axis=1)

    def _integrate_uncorrelated(self, gaussians: PulsarGaussians, variances: CommonVariances) -> float:
        """Integrate out all uncorrelated noise, which leaves ln L = k + x'e - e'Ze/2 in each pulsar's correlated e.

        Stores x and Z for the other methods, and returns the sum of k over the pulsars.
        """
        uncorrelated = gaussians.variances + variances.uncorrelated
        constants = batched.convolve(
            gaussians.precision, gaussians.linear, uncorrelated, self._pulsar_precisions, self._linear
        )
        return float((gaussians.constant + constants).sum())

    def _precision(self, scales: Matrix) -> AmplitudePrecision:
        """Return the amplitudes' precision A = I + scales U' Z U scales, for the pulsars' Z that were last stored."""
        pulsar_precisions = batched.unstacked(self._pulsar_precisions, self._lane_of)
        return AmplitudePrecision(pulsar_precisions, self.sky_modes[:, self._lane_of], scales, self.has_power)

    def _quickest_precision(self, scales: Matrix) -> AmplitudePrecision | SmallPrecision:
        """Return the amplitudes' precision in the form that is quickest to factorise."""
        if self._small_places is None:
            return self._precision(scales)
        return SmallPrecision(self._pulsar_precisions, self.sky_modes, scales[self.has_power], self._small_places)


def amplitude_count(model: Model) -> int:
    """Return how many amplitudes the model's correlated coefficients have, which is the size of their precision."""
    pulsars = len(model.pulsars)
    return CorrelatedCoefficients(model.commons, np.arange(pulsars), batched.round_up(pulsars, LANES)).rows


def _split_orf(orf: Matrix) -> tuple[Vector, Matrix]:
    """Split a (pulsars, pulsars) correlation matrix as l0 D + U U', where l0 is its least eigenvalue.

    D is I, but for a zero at each pulsar that has no power. Returns the diagonal of l0 D, and U' as
    (pulsars - 1, pulsars).
    """
    has_power = orf.diagonal() > 0
    values, vectors = linalg.eigh(orf + np.diag(~has_power))
    least = values[0] if values[0] > ZERO_EIGENVALUE else 0.0
    modes = (vectors * np.sqrt((values - least).clip(0))).T[1:]
    return np.where(has_power, least, 0.0), np.where(has_power, modes, 0.0)


@non_allocating
def _spread_over_columns(variances: Matrix, shares: Matrix, uncorrelated: Matrix, log_scales: Matrix) -> None:
    """Spread the common processes' variances, (processes, Fourier modes), over the sines and cosines.

    Their uncorrelated `shares`, (processes, lanes), are added to `uncorrelated`, (columns, lanes). ln of each process's
    standard deviations is written to `log_scales`, (columns, processes).
    """
    for column in range(len(uncorrelated)):
        for process in range(len(shares)):
            variance = variances[process, column // 2] + FLOOR
            for lane in range(shares.shape[1]):
                uncorrelated[column, lane] += shares[process, lane] * variance
            log_scales[column, process] = np.log(variance) / 2


@non_allocating
def _scale_amplitudes(amplitudes: Matrix, log_scales: Matrix, first_sky_modes: Indices, out: Matrix) -> float:
    """Write to `out` each amplitude z, (columns, sky modes), times its process's standard deviation. Return z'z."""
    square = 0.0
    for row in range(len(out)):
        for process in range(len(first_sky_modes) - 1):
            scale = math.exp(log_scales[row, process])
            for mode in range(np.uintp(first_sky_modes[process]), np.uintp(first_sky_modes[process + 1])):
                out[row, mode] = scale * amplitudes[row, mode]
                square += amplitudes[row, mode] * amplitudes[row, mode]
    return square
