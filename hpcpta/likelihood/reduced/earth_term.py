"""The correlated part of the common processes: the Earth term.

Each correlation matrix is split as Gamma = l0 I + U U', with l0 its least eigenvalue. The part l0 I joins the pulsars'
own noise. The rest is e = (scales z) U', where the amplitudes z have one row per shared column and one column per
column of U (a *mode*), and are standard normal a priori. Given z, the pulsars are independent.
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
from hpcpta.model.process import CommonProcess
from hpcpta.quantities import Array, Indices, Matrix, Vector

MAX_DIRECT_UNKNOWNS = 100
FEW_MODES = 6  # up to which the whole of A is quicker to make than its triangle
OVERRELAXATION = 0.5


class Strengths(NamedTuple):
    uncorrelated: Matrix  # (columns, 1): the variance that joins each pulsar's own
    log_scales: Matrix  # (columns, processes): ln of the standard deviation of each process


class Given(NamedTuple):
    """What is known at a point, given the Earth term."""

    strengths: Strengths
    amplitudes: Matrix
    earth: Matrix  # e, as (columns, lanes)
    integrals: Vector  # by lane: ln L less the summary's constant
    log_density: float  # their sum, and ln of the amplitudes' prior but for a constant


class EarthTerm:
    def __init__(self, commons: Sequence[CommonProcess], lane_of: Indices, lanes: int) -> None:
        layout = Layout(commons)
        self._processes = [(common.process, layout.waves_of(common.process)) for common in commons]
        self._waves, self._lane_of = layout.shared_waves, lane_of
        least, modes, process_of_mode = [], [], []
        for index, common in enumerate(commons):
            values, vectors = linalg.eigh(common.correlation)
            least.append(values[0] if values[0] > 1e-10 else 0.0)
            for value, vector in zip(values - least[-1], vectors.T, strict=True):
                if value > 1e-12 * values[-1]:
                    modes.append(math.sqrt(value) * vector)
                    process_of_mode.append(index)
        self._least = np.array(least, dtype=float)
        self.first_modes = np.searchsorted(process_of_mode, np.arange(len(commons) + 1))
        self._distinct_first_modes = np.unique(self.first_modes)  # an uncorrelated process has no mode
        self.modes = np.zeros((len(modes), lanes))  # U'
        self.modes[:, lane_of] = np.reshape(modes, (len(modes), len(lane_of)))
        self._mean_squares = (self.modes**2).sum(axis=1) / len(lane_of)
        self._gram = batched.empty_stack(lanes, 2 * self._waves)
        self._linear = batched.aligned_zeros(2 * self._waves, lanes)
        self.shape = (2 * self._waves, len(modes))

    def strengths(self, values: Vector) -> Strengths:
        variances = np.zeros((len(self._processes), self._waves))
        for row, (process, waves) in zip(variances, self._processes, strict=True):
            row[waves] = process.sampled_variances(values)
        return Strengths(*_strengths(variances, self._least))

    def given(self, summary: Summary, strengths: Strengths, amplitudes: Matrix) -> Given:
        own = summary.gram, summary.linear, summary.variances, strengths.uncorrelated
        return Given(
            strengths, amplitudes, *_given(*own, strengths.log_scales, self.first_modes, self.modes, amplitudes)
        )

    def marginal(self, summary: Summary, strengths: Strengths) -> float:
        """ln L with the amplitudes integrated out, by one factorisation of columns x modes rows."""
        if not len(self.modes):
            return float((summary.constant + self.given(summary, strengths, np.zeros(self.shape)).integrals).sum())
        constant, scales = self._condition(summary, strengths), self._scales(strengths)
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
        strengths = Strengths((np.exp(2 * log_scales) @ self._least)[:, None], log_scales)
        self._condition(summary, strengths)
        scales = self._scales(strengths)
        seen = scales**2 * (batched.diagonals(self._gram).clip(0) @ self.modes.T**2)
        return self._solve(scales, scales * (self._linear @ self.modes.T)), (1 + seen) ** -0.5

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
        for rotation, first, end in zip(rotations, ends[:-1], ends[1:], strict=True):
            scale = scales[:, first]
            values, rotation[:], _ = linalg.lapack.dsyevd(total * scale * scale[:, None], lower=True)
            eigenvalues[:, first:end] = 1 + values.clip(0)[:, None] * self._mean_squares[first:end]
        return ends, rotations, eigenvalues

    def _scales(self, strengths: Strengths) -> Matrix:
        return np.exp(strengths.log_scales).repeat(np.diff(self.first_modes), axis=1)

    def _condition(self, summary: Summary, strengths: Strengths) -> float:
        """Integrate out all that is uncorrelated, which leaves each pulsar a Gaussian in its Earth term."""
        variances = summary.variances + strengths.uncorrelated
        each = batched.widen(summary.gram, summary.linear, variances, self._gram, self._linear)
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


@compiled
def _strengths(variances: Matrix, least: Vector) -> tuple[Matrix, Matrix]:
    """From (processes, waves)."""
    uncorrelated, log_scales = np.zeros((2 * variances.shape[1], 1)), np.empty((2 * variances.shape[1], len(least)))
    for column in range(len(log_scales)):
        for process in range(len(least)):
            variance = variances[process, column // 2] + 1e-100
            uncorrelated[column, 0] += least[process] * variance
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
