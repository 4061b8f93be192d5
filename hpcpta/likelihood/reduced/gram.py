"""Columns in the space where the white noise is the identity and the timing model is gone, and their products."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from hpcpta.likelihood.protocol import LOG_TWO_PI
from hpcpta.model.timing import TimingBasis
from hpcpta.model.white import WhiteCovariance
from hpcpta.quantities import Matrix, Vector


@dataclass(frozen=True)
class Gram:
    """ln L = constant - [c, -1] matrix [c, -1]'/2, for coefficients c of the basis B: matrix = [B r]' N' [B r]."""

    matrix: Matrix
    constant: float
    degrees_of_freedom: int
    shifted: Vector | None = None  # the last row, where delays have changed it. The matrix's own is then out of date

    @property
    def last(self) -> Vector:
        return self.matrix[-1] if self.shifted is None else self.shifted

    def whole(self) -> Matrix:
        if self.shifted is None:
            return self.matrix
        matrix = self.matrix[: len(self.shifted), : len(self.shifted)].copy()
        matrix[-1] = matrix[:, -1] = self.shifted
        return matrix

    def less(self, products: Vector, square: float) -> "Gram":
        """With y taken off the residuals, given the products of y with each column, and y'y."""
        shifted = self.last - products
        shifted[-1] += square - products[-1]
        return replace(self, shifted=shifted)

    def scaled(self, factor: float) -> "Gram":
        """With all white noise `factor` times as large."""
        constant = self.constant - self.degrees_of_freedom * float(np.log(factor))
        return Gram(self.matrix / factor**2, constant, self.degrees_of_freedom)


class Whitened:
    """Whitens columns, and projects out the timing model: first its sparse bins, and then the rest."""

    def __init__(self, white: WhiteCovariance, timing: TimingBasis, columns: Matrix) -> None:
        self._bins = sparse.csr_array(white.whiten(timing.bins))
        log_determinant = white.log_determinant()
        if timing.bins.shape[1]:
            self._factor = linalg.cho_factor((self._bins.T @ self._bins).toarray())
            log_determinant += 2 * np.log(self._factor[0].diagonal()).sum()
        whitened = self._without_bins(white.whiten(np.hstack([timing.broad, columns])))
        broad, rest = np.hsplit(whitened, [timing.broad.shape[1]])
        directions, triangle = linalg.qr(broad, mode="economic")
        self.columns = rest - directions @ (directions.T @ rest)
        log_determinant += 2 * np.log(abs(triangle.diagonal())).sum()
        self.freedom = len(columns) - timing.rank
        self.constant = -0.5 * (float(log_determinant) + self.freedom * LOG_TWO_PI)

    def gram(self) -> Gram:
        return Gram(self.columns.T @ self.columns, self.constant, self.freedom)

    def _without_bins(self, whitened: Matrix) -> Matrix:
        if self._bins.shape[1]:
            whitened -= self._bins @ linalg.cho_solve(self._factor, self._bins.T @ whitened, check_finite=False)
        return whitened
