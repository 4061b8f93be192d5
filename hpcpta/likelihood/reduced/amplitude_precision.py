"""The one large matrix of the reduced engine: the precision of the amplitudes of the correlated coefficients."""

from functools import partial

import numpy as np

from hpcpta.linalg import batched
from hpcpta.linalg.solver import Factor, Solver
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector

# The posterior is solved for this many of the pulsars' coefficients at a time, or for a share of the rows if that is
# more. Their products with each other are wasted, and small panels waste time in a group's messages.
LEAST_PANEL = 128
PANEL_SHARE = 0.02


class AmplitudePrecision:
    """A = I + scales U' Z U scales, with a row for each amplitude that has power: by column, and then by sky mode.

    Args:
        pulsar_precisions: Z, each pulsar's precision of its correlated coefficients: (pulsars, columns, columns).
        sky_modes: U', as (sky modes, pulsars).
        scales: The prior standard deviation that multiplies each amplitude: (columns, sky modes).
        has_power: In the same shape, whether the sky mode's process has that column.
    """

    def __init__(self, pulsar_precisions: Array, sky_modes: Matrix, scales: Matrix, has_power: Mask) -> None:
        self._pulsar_precisions = pulsar_precisions
        self._sky_modes = sky_modes
        self._column_of_row, self._mode_of_row = np.nonzero(has_power)
        self._scales = scales[has_power]

    def factor(self, solver: Solver) -> Factor | None:
        """Return the solver's Cholesky factorisation of the amplitudes' precision, or None if it is not positive."""
        return solver.factor(self.entries, len(self._scales), self.upper_triangle)

    def log_integral(self, side: Vector, solver: Solver) -> float | None:
        """Return (b' A^-1 b - ln det A) / 2 for b = `side`, or None if A is not positive."""
        return _log_integral(self.factor(solver), side)

    def pulsar_moments(self, side: Vector, choices: Matrix, solver: Solver) -> tuple[Matrix, Array] | None:
        """Return each pulsar's mean and covariance of e = R'z, for z ~ N(A^-1 b, A^-1). None if A is not positive.

        b is `side`, and the `choices` and the results are those of `CorrelatedCoefficients.posterior`. The covariance
        R' A^-1 R is found for a few pulsars at a time, so that no rank needs the inverse.
        """
        factor = self.factor(solver)
        if factor is None:
            return None
        pulsar_count, column_count, _ = self._pulsar_precisions.shape
        width = len(choices) * column_count
        weights = choices[:, self._mode_of_row].T * self._scales[:, None]  # (rows, choices)
        has_effect = np.array([np.bincount(self._column_of_row, weight != 0, column_count) for weight in weights.T])
        kept = np.flatnonzero(has_effect)  # of one pulsar's coefficients, end to end. The others are zero
        kept_choices, kept_columns = np.divmod(kept, column_count)
        pattern = weights[:, kept_choices] * np.equal.outer(self._column_of_row, kept_columns)  # (rows, kept)
        modes = self._sky_modes[self._mode_of_row]  # (rows, pulsars)

        def projections(first_pulsar: int, rows: Indices, columns: Indices) -> Matrix:
            """Return a block of R, whose columns are the kept coefficients of each pulsar from this one on."""
            pulsars, places = np.divmod(columns, len(kept))
            return pattern[np.ix_(rows, places)] * modes[np.ix_(rows, first_pulsar + pulsars)]

        means = np.zeros((pulsar_count, width))
        means[:, kept] = modes.T @ (pattern * factor.solve(side[:, None]))
        covariances = np.zeros((pulsar_count, width, width))
        at_once = max(1, int(max(LEAST_PANEL, PANEL_SHARE * len(side))) // max(1, len(kept)))
        for first in range(0, pulsar_count if len(kept) else 0, at_once):
            count = min(at_once, pulsar_count - first)
            form = factor.inverse_form(partial(projections, first), count * len(kept))
            by_pulsar = np.einsum("aiaj->aij", form.reshape(count, len(kept), count, len(kept)))
            covariances[first : first + count, kept[:, None], kept] = by_pulsar
        return means, covariances

    def entries(self, rows: Indices, columns: Indices) -> Matrix:
        """Return one block of the amplitudes' precision, for a solver that spreads the matrix over several ranks."""
        left = self._sky_modes[self._mode_of_row[rows]] * self._scales[rows, None]  # (rows, pulsars)
        row_coefficients = self._column_of_row[rows]
        block = np.empty((len(rows), len(columns)))
        coefficients, firsts, counts = np.unique(self._column_of_row[columns], return_index=True, return_counts=True)
        for coefficient, first, count in zip(coefficients, firsts, counts, strict=True):
            run = slice(first, first + count)
            weighted = left * self._pulsar_precisions[:, row_coefficients, coefficient].T
            block[:, run] = weighted @ self._sky_modes[self._mode_of_row[columns[run]]].T
        block *= self._scales[columns]
        block += np.equal.outer(rows, columns)
        return block

    def upper_triangle(self) -> Matrix:
        """Return the amplitudes' whole precision matrix. Only its upper triangle is sure to be filled."""
        modes = self._sky_modes
        scales = self._scales
        column_count = self._pulsar_precisions.shape[1]
        precision = np.zeros((len(scales), len(scales)))
        scaled = modes[self._mode_of_row] * scales[:, None]  # (rows, pulsars)
        by_column = self._pulsar_precisions.transpose(1, 2, 0)
        counts = np.bincount(self._column_of_row, minlength=column_count)
        ends = np.cumsum(counts)
        for k in np.flatnonzero(counts):
            first = ends[k] - counts[k]
            right = by_column[k, k:].repeat(counts[k:], axis=0)
            right *= scaled[first:]
            np.matmul(scaled[first : ends[k]], right.T, out=precision[first : ends[k], first:])
        precision.flat[:: len(precision) + 1] += 1
        return precision


class SmallPrecision:
    """The same matrix for a few sky modes, as a monopole or a dipole has. It is made whole, straight from the stack.

    Args:
        stack: Z of each lane, as in `linalg.batched`.
        sky_modes: U', as (sky modes, lanes).
        scales: The prior standard deviation of each amplitude that has power.
        places: What `places_for` gives for those amplitudes.
    """

    def __init__(self, stack: Array, sky_modes: Matrix, scales: Vector, places: Indices) -> None:
        mode_pairs = (sky_modes[:, None] * sky_modes).reshape(-1, sky_modes.shape[1])
        self._matrix = batched.weighted_sums(stack, mode_pairs).take(places)
        self._matrix *= scales[:, None] * scales
        self._matrix.reshape(-1)[:: len(scales) + 1] += 1

    @staticmethod
    def places_for(has_power: Mask) -> Indices:
        """Return where each entry of U' Z U lies in an array of shape (columns, columns, sky modes, sky modes).

        Only the lower triangle in the columns is used.
        """
        columns, modes = np.nonzero(has_power)
        indices = np.maximum.outer(columns, columns), np.minimum.outer(columns, columns), modes[:, None], modes
        return np.asarray(np.ravel_multi_index(indices, np.repeat(has_power.shape, 2).tolist()))

    def log_integral(self, side: Vector, solver: Solver) -> float | None:
        """Return (b' A^-1 b - ln det A) / 2 for b = `side`, or None if A is not positive."""
        factor = solver.factor(lambda rows, columns: self._matrix[rows][:, columns], len(side), self.upper_triangle)
        return _log_integral(factor, side)

    def upper_triangle(self) -> Matrix:
        """Return a copy of the amplitudes' whole precision matrix."""
        return self._matrix.copy()


def _log_integral(factor: Factor | None, side: Vector) -> float | None:
    """Return (b' A^-1 b - ln det A) / 2 for b = `side` and the `factor` of A, or None if A has none."""
    if factor is None:
        return None
    explained = factor.inverse_form(lambda rows, columns: side[rows, None][:, columns], 1)
    return (float(explained[0, 0]) - factor.log_determinant) / 2
