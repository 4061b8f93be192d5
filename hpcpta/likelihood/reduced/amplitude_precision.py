"""The one large matrix of the reduced engine: the precision of the amplitudes of the correlated coefficients."""

import numpy as np

from hpcpta.linalg.solver import Factor, Solver
from hpcpta.quantities import Array, Indices, Matrix

FEW_SKY_MODES = 6  # up to which the whole matrix is quicker to make than its triangle


class AmplitudePrecision:
    """A = I + scales U' Z U scales, in which the amplitude of column k and sky mode m has row k x sky modes + m.

    Args:
        pulsar_precisions: Z, each pulsar's precision of its correlated coefficients: (pulsars, columns, columns).
        sky_modes: U', as (sky modes, pulsars).
        scales: The prior standard deviation that multiplies each amplitude: (columns, sky modes).
    """

    def __init__(self, pulsar_precisions: Array, sky_modes: Matrix, scales: Matrix) -> None:
        self._pulsar_precisions = pulsar_precisions
        self._sky_modes = sky_modes
        self._scales = scales

    def factor(self, solver: Solver) -> Factor | None:
        """Return the solver's Cholesky factorisation of the amplitudes' precision, or None if it is not positive."""
        return solver.factor(self.entries, self._scales.size, self.upper_triangle)

    def entries(self, rows: Indices, columns: Indices) -> Matrix:
        """Return one block of the amplitudes' precision, for a solver that spreads the matrix over several ranks."""
        row_coefficients, row_modes = np.divmod(rows, len(self._sky_modes))
        column_coefficients, column_modes = np.divmod(columns, len(self._sky_modes))
        left = self._sky_modes[row_modes] * self._scales.ravel()[rows, None]  # (rows, pulsars)
        right = self._sky_modes[column_modes].T * self._scales.ravel()[columns]  # (pulsars, columns)
        block = np.equal.outer(rows, columns).astype(float)
        for coefficient in np.unique(row_coefficients):
            chosen = row_coefficients == coefficient
            block[chosen] += left[chosen] @ (self._pulsar_precisions[:, coefficient, column_coefficients] * right)
        return block

    def upper_triangle(self) -> Matrix:
        """Return the amplitudes' whole precision matrix. Only its upper triangle is sure to be filled."""
        modes = self._sky_modes
        scales = self._scales
        columns, count = scales.shape
        if count <= FEW_SKY_MODES:
            mode_pairs = modes.T[:, :, None] * modes.T[:, None, :]
            unscaled = np.tensordot(self._pulsar_precisions, mode_pairs, (0, 0)).transpose(0, 2, 1, 3)
            return unscaled.reshape(scales.size, -1) * np.outer(scales, scales) + np.eye(scales.size)
        precision = np.zeros((scales.size, scales.size))
        scaled = modes.T[:, None, :] * scales  # (pulsars, columns, sky modes)
        for k in range(columns):
            right = (self._pulsar_precisions[:, k, k:, None] * scaled[:, k:]).reshape(len(scaled), -1)
            np.matmul(scaled[:, k].T, right, out=precision[k * count : (k + 1) * count, k * count :])
        precision.flat[:: len(precision) + 1] += 1
        return precision
