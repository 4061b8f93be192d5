"""A pulsar's normal equations (enterprise's TNT and TNr), with its timing model integrated out."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from hpcpta.likelihood.protocol import LOG_TWO_PI
from hpcpta.model.tall_matrices import subtract_product
from hpcpta.model.timing import TimingBasis
from hpcpta.model.white import WhiteCovariance
from hpcpta.quantities import Indices, Matrix, Vector


@dataclass(frozen=True)
class NormalEquations:
    """All that a pulsar's likelihood needs of its TOAs: ln L = constant - [c, -1] matrix [c, -1]' / 2.

    Here c are the coefficients of the basis B, and matrix = [B r]' P [B r] for the residuals r. P is the inverse of the
    white-noise covariance, with the timing model projected out.
    """

    matrix: Matrix
    constant: float
    degrees_of_freedom: int  # the TOAs, less the timing model's columns
    # Replaces the matrix's last row and column once a delay is taken off r, which spares a copy of the matrix.
    delayed_row: Vector | None = None

    @property
    def residual_row(self) -> Vector:
        """The products r' P [B r] of the residuals, less any delay, with each column."""
        return self.matrix[-1] if self.delayed_row is None else self.delayed_row

    def whole(self) -> Matrix:
        """Return [B r]' P [B r] as one matrix, in which r has any delay taken off."""
        if self.delayed_row is None:
            return self.matrix
        size = len(self.delayed_row)
        matrix = self.matrix[:size, :size].copy()
        matrix[-1] = matrix[:, -1] = self.delayed_row
        return matrix

    def less_delay(self, products: Vector, square: float) -> "NormalEquations":
        """Return the equations for the residuals r - y, given the delay y's `products` y' P [B r] and `square` y'Py."""
        row = self.residual_row - products
        row[-1] += square - products[-1]
        return replace(self, delayed_row=row)

    def plus(self, other: "NormalEquations", columns: Indices) -> "NormalEquations":
        """Return the equations with those of further, independent TOAs added, which have only these of the columns."""
        matrix = self.matrix.copy()
        matrix[np.ix_(columns, columns)] += other.matrix
        degrees_of_freedom = self.degrees_of_freedom + other.degrees_of_freedom
        return NormalEquations(matrix, self.constant + other.constant, degrees_of_freedom)

    def scaled(self, efac: float) -> "NormalEquations":
        """Return the equations for white noise whose standard deviations are all `efac` times as large."""
        constant = self.constant - self.degrees_of_freedom * float(np.log(efac))
        return NormalEquations(self.matrix / efac**2, constant, self.degrees_of_freedom)


def normal_equations(white: WhiteCovariance, timing: TimingBasis, columns: Matrix) -> NormalEquations:
    """Return the normal equations of `columns` = [B r], of shape (TOAs, k), for fixed white noise.

    The columns are whitened, and the timing model is projected out of them: first its sparse bins, such as DMX's, and
    then its dense columns by a QR factorisation.
    """
    bins = sparse.csr_array(white.whiten(timing.bins))
    dense_timing = white.whiten(timing.broad)
    projected = white.whiten(columns)
    log_determinant = white.log_determinant()
    if timing.bins.shape[1]:
        factor = linalg.cho_factor((bins.T @ bins).toarray())
        log_determinant += 2 * np.log(factor[0].diagonal()).sum()
        for whitened in (dense_timing, projected):
            subtract_product(whitened, bins, linalg.cho_solve(factor, bins.T @ whitened, check_finite=False))

    directions, triangle = linalg.qr(dense_timing, mode="economic")
    subtract_product(projected, directions, directions.T @ projected)
    log_determinant += 2 * np.log(abs(triangle.diagonal())).sum()

    degrees_of_freedom = len(columns) - timing.rank
    constant = -0.5 * (float(log_determinant) + degrees_of_freedom * LOG_TWO_PI)
    return NormalEquations(projected.T @ projected, constant, degrees_of_freedom)
