"""The correlated part of the common processes: the Earth term.

Each correlation matrix is split as Gamma = l0 D + U U', with l0 its least eigenvalue. D is I, but for a zero where a
pulsar is left out. The part l0 D joins the pulsars' own noise. The rest is e = (scales z) U', where the amplitudes z
have one row per shared column and one column per column of U (a *mode*), and are standard normal a priori. Given z,
the pulsars are independent.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced.batch import Summary
from hpcpta.likelihood.reduced.conjugate_gradients import conjugate_gradients
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.linalg import batched
from hpcpta.linalg.compiled import compiled
from hpcpta.linalg.lapack import inverse_form
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.model.process import CommonProcess
from hpcpta.quantities import Array, Indices, Matrix, Vector

MAX_DIRECT_UNKNOWNS = 100
FEW_MODES = 6  # up to which the whole of A is quicker to make than its triangle
OVERRELAXATION = 0.65
NEARLY_SINGULAR = 0.02  # l0, as a share of the diagonal


class Strengths(NamedTuple):
    uncorrelated: Matrix  # (columns, lanes): the variance that joins each pulsar's own
    log_scales: Matrix  # (columns, processes): ln of the standard deviation of each process
    correction: float = 0.0  # to ln L, for what the quadratures of continuous spectra leave out


class Given(NamedTuple):
    """What is known at a point, given the Earth term."""

    strengths: Strengths
    amplitudes: Matrix
    earth: Matrix  # e, as (columns, lanes)
    integrals: Vector  # by lane: ln L less the summary's constant
    log_density: float  # their sum, the correction, and ln of the amplitudes' prior but for a constant


class EarthTerm:
    def __init__(self, commons: Sequence[CommonProcess], lane_of: Indices, lanes: int) -> None:
        layout = Layout(commons)
        self._processes = [(common.process, layout.waves_of(common.process)) for common in commons]
        self._waves, self._lane_of = layout.shared_waves, lane_of
        self._corrections = [common.correction for common in commons if common.correction]
        self._sampled: dict[int, SampledCorrelation] = {}
        self.least, modes, self._followed = np.zeros((len(commons), lanes)), [], b""
        self.is_singular = np.zeros(len(commons), dtype=bool)  # as a monopole is: all of it is in the Earth term
        for index, common in enumerate(commons):
            if isinstance(common.correlation, SampledCorrelation):
                self._sampled[index] = common.correlation
                modes.append(np.zeros((len(lane_of) - 1, len(lane_of))))
            elif linalg.bandwidth(common.correlation) == (0, 0):  # uncorrelated, with any power in each pulsar
                self.least[index, lane_of] = common.correlation.diagonal()
                modes.append(np.zeros((0, len(lane_of))))
            else:
                self.least[index, lane_of], every = _split(common.correlation)
                modes.append(every[(every**2).sum(axis=1) > 1e-12 * linalg.norm(common.correlation, 2)])
                self.is_singular[index] = self.least[index].max() < NEARLY_SINGULAR * common.correlation.max()
        self.first_modes = np.cumsum([0, *map(len, modes)])
        self._distinct_first_modes = np.unique(self.first_modes)  # an uncorrelated process has no mode
        self.modes = np.zeros((self.first_modes[-1], lanes))  # U'
        self.modes[:, lane_of] = np.vstack([np.zeros((0, len(lane_of))), *modes])
        self._gram = batched.empty_stack(lanes, 2 * self._waves)
        self._linear = batched.aligned_zeros(2 * self._waves, lanes)
        self.shape = (2 * self._waves, len(self.modes))

    def strengths(self, values: Vector) -> Strengths:
        """The modes of a sampled correlation are those of the latest call."""
        if self._sampled:
            self._follow(values)
        variances = np.zeros((len(self._processes), self._waves))
        for row, (process, waves) in zip(variances, self._processes, strict=True):
            row[waves] = process.sampled_variances(values)
        correction = sum(correction(values) for correction in self._corrections)
        return Strengths(*_strengths(variances, self.least), correction)

    def given(self, summary: Summary, strengths: Strengths, amplitudes: Matrix) -> Given:
        own = summary.gram, summary.linear, summary.variances, strengths.uncorrelated
        earth, integrals, log_density = _given(*own, strengths.log_scales, self.first_modes, self.modes, amplitudes)
        return Given(strengths, amplitudes, earth, integrals, log_density + strengths.correction)

    def marginal(self, summary: Summary, strengths: Strengths) -> float:
        """ln L with the amplitudes integrated out, by one factorisation of columns x modes rows."""
        if not len(self.modes):
            integrals = self.given(summary, strengths, np.zeros(self.shape)).integrals
            return float((summary.constant + integrals).sum()) + strengths.correction
        constant = self._condition(summary, strengths) + strengths.correction
        scales = self._scales(strengths)
        solved = inverse_form(self._precision(scales), (scales * (self._linear @ self.modes.T)).reshape(-1, 1))
        return math.nan if solved is None else constant + (float(solved[1][0, 0]) - solved[0]) / 2

    def draw(
        self, rng: np.random.Generator, summary: Summary, strengths: Strengths, last: Matrix | None = None
    ) -> Matrix:
        """Amplitudes from their Gaussian conditional, whose precision is A. NaN if there is none.

        The right-hand side gets noise of covariance A, from the prior and from the data, so the solution has A^-1.
        The draw leans to the other side of the mean from a `last` one, which leaves the conditional as it is.
        """
        if not len(self.modes):
            return np.zeros(self.shape)
        self._condition(summary, strengths)
        scales, normals = self._scales(strengths), rng.standard_normal(self._linear.shape)
        # The data's precision may be singular, and rounding then makes it indefinite.
        rounding = 1e-14 * batched.diagonals(summary.gram) + 1e-10 / (scales**2).max(axis=1, keepdims=True)
        for factor in (1.0, 1e2, 1e4, 1e6):
            if np.isfinite(noise := batched.correlate(self._gram, factor * rounding, normals)).all():
                break
        lean = 0.0 if last is None else OVERRELAXATION
        spread = math.sqrt(1 - lean**2)
        side = scales * (((1 + lean) * self._linear + spread * noise) @ self.modes.T)
        side += spread * rng.standard_normal(self.shape)
        amplitudes = self._solve(scales, side)
        return amplitudes if last is None else amplitudes - lean * last

    def moments(self, summary: Summary, log_scales: Matrix) -> tuple[Matrix, Matrix]:
        """At these strengths, each amplitude's conditional mean, and its standard deviation given the others."""
        strengths = Strengths(np.exp(2 * log_scales) @ self.least, log_scales)
        self._condition(summary, strengths)
        scales = self._scales(strengths)
        seen = scales**2 * (batched.diagonals(self._gram).clip(0) @ self.modes.T**2)
        return self._solve(scales, scales * (self._linear @ self.modes.T)), (1 + seen) ** -0.5

    def posterior(self, summary: Summary, strengths: Strengths, choices: Matrix) -> tuple[Matrix, Array]:
        """By pulsar, the mean and the covariance of its Earth term from each choice of modes, end to end."""
        self._condition(summary, strengths)
        scales, (columns, count), pulsars = self._scales(strengths), self.shape, len(self._lane_of)
        factor, failed = linalg.lapack.dpotrf(self._precision(scales).T, lower=True, overwrite_a=True)
        inverse = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T * (
            np.nan if failed else scales.ravel()
        )
        inverse *= scales.reshape(-1, 1)
        inverse += np.triu(inverse, 1).T
        modes = choices[:, :, None] * self.modes[:, self._lane_of]
        means = (inverse @ (self._linear @ self.modes.T).ravel()).reshape(self.shape) @ modes
        covariances = np.zeros((pulsars, len(modes), columns, len(modes), columns))
        for right in np.flatnonzero(choices.any(axis=1)):
            half = (inverse.reshape(-1, count) @ modes[right]).reshape(columns, count, columns, pulsars)
            for left in np.flatnonzero(choices.any(axis=1)):
                covariances[:, left, :, right] = np.einsum("ma,kmla->akl", modes[left], half)
        return means.reshape(-1, pulsars).T, covariances.reshape(pulsars, len(modes) * columns, -1)

    def _follow(self, values: Vector) -> None:
        if (key := b"".join(values[each.slots].tobytes() for each in self._sampled.values())) != self._followed:
            for index, correlation in self._sampled.items():
                own, self._followed = slice(*self.first_modes[index : index + 2]), key
                self.least[index, self._lane_of], self.modes[own, self._lane_of] = _split(correlation.at(values))

    def _solve(self, scales: Matrix, side: Matrix) -> Matrix:
        if side.size > MAX_DIRECT_UNKNOWNS and np.isfinite(side).all():
            solution = conjugate_gradients(self._gram, self.modes, scales, side, *self._preconditioner(scales))
            if np.isfinite(solution).all():
                return solution
        _, solution, failed = linalg.lapack.dposv(self._precision(scales).T, side.ravel(), lower=True)
        return np.full(self.shape, np.nan) if failed else solution.reshape(self.shape)

    def _preconditioner(self, scales: Matrix) -> tuple[Indices, Array, Matrix]:
        """The eigenvectors and eigenvalues that A would have, process by process, if every pulsar were the average."""
        total, ends = batched.summed(self._gram), self._distinct_first_modes
        rotations, eigenvalues = np.empty((len(ends) - 1, *total.shape)), np.empty(self.shape)
        squares = np.einsum("ml,ml->m", self.modes, self.modes)
        for rotation, first, end in zip(rotations, ends[:-1], ends[1:], strict=True):
            scale = scales[:, first]
            values, rotation[:], _ = linalg.lapack.dsyevd(total * scale * scale[:, None], lower=True)
            eigenvalues[:, first:end] = 1 + values.clip(0)[:, None] * squares[first:end] / len(self._lane_of)
        return ends, rotations, eigenvalues

    def _scales(self, strengths: Strengths) -> Matrix:
        return np.exp(strengths.log_scales).repeat(np.diff(self.first_modes), axis=1)

    def _condition(self, summary: Summary, strengths: Strengths) -> float:
        """Integrate out all that is uncorrelated, which leaves each pulsar a Gaussian in its Earth term."""
        variances = summary.variances + strengths.uncorrelated
        each = batched.convolve(summary.gram, summary.linear, variances, self._gram, self._linear)
        return float((summary.constant + each).sum())

    def _precision(self, scales: Matrix) -> Matrix:
        """The upper triangle of A = I + scales U' Z U scales."""
        grams, modes = batched.unstacked(self._gram, self._lane_of), self.modes[:, self._lane_of]
        columns, count = self.shape
        if count <= FEW_MODES:
            pairs = np.tensordot(grams, modes.T[:, :, None] * modes.T[:, None, :], (0, 0)).transpose(0, 2, 1, 3)
            return pairs.reshape(scales.size, -1) * np.outer(scales, scales) + np.eye(scales.size)
        precision = np.zeros((columns * count, columns * count))
        scaled = modes.T[:, None, :] * scales
        for k in range(columns):
            right = (grams[:, k, k:, None] * scaled[:, k:]).reshape(len(grams), -1)
            np.matmul(scaled[:, k].T, right, out=precision[k * count : (k + 1) * count, k * count :])
        precision.flat[:: len(precision) + 1] += 1
        return precision


def _split(correlation: Matrix) -> tuple[Vector, Matrix]:
    """The diagonal of l0 D, and U' with a row for each pulsar but one."""
    present = correlation.diagonal() > 0
    values, vectors = linalg.eigh(correlation + np.diag(~present))
    least = values[0] if values[0] > 1e-10 else 0.0
    return np.where(present, least, 0.0), (vectors * np.sqrt((values - least).clip(0))).T[1:] * present


@compiled
def _strengths(variances: Matrix, least: Matrix) -> tuple[Matrix, Matrix]:
    """From (processes, waves)."""
    columns = 2 * variances.shape[1]
    uncorrelated, log_scales = np.zeros((columns, least.shape[1])), np.empty((columns, len(least)))
    for column in range(len(log_scales)):
        for process in range(len(least)):
            variance = variances[process, column // 2] + 1e-100
            for lane in range(least.shape[1]):
                uncorrelated[column, lane] += least[process, lane] * variance
            log_scales[column, process] = np.log(variance) / 2
    return uncorrelated, log_scales


@compiled
def _given(
    gram: Array,
    linear: Matrix,
    variances: Matrix,
    uncorrelated: Matrix,
    log_scales: Matrix,
    first_modes: Indices,
    modes: Matrix,
    amplitudes: Matrix,
) -> tuple[Matrix, Vector, float]:
    scaled, log_density = np.empty_like(amplitudes), 0.0
    for row in range(len(scaled)):
        for process in range(len(first_modes) - 1):
            scale = math.exp(log_scales[row, process])
            for mode in range(np.uintp(first_modes[process]), np.uintp(first_modes[process + 1])):
                scaled[row, mode] = scale * amplitudes[row, mode]
                log_density -= amplitudes[row, mode] ** 2 / 2
    earth = scaled @ modes
    integrals = batched.integrate(gram, linear, earth, variances, uncorrelated)
    for integral in integrals:
        log_density += integral
    return earth, integrals, log_density
