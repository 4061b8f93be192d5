"""Cholesky factors and eigenvectors of symmetric matrices that one process holds whole, by LAPACK."""

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from hpcpta.linalg.solver import Entries
from hpcpta.quantities import Matrix, Vector

# Entries are computed this many at a time, so that their temporaries stay in the cache.
PANEL_ENTRIES = 1 << 16
MOST_DIVIDED_ROWS = 32_766  # divide and conquer needs 1 + 6n + 2n^2 words, which LAPACK counts in 32 bits


def inverse_form(matrix: Matrix, sides: Matrix) -> tuple[float, Matrix] | None:
    """Return ln det C and R' C^-1 R, or None if C is not positive definite or not finite.

    C is `matrix`, (n, n) and C-ordered. Its upper triangle is read and overwritten. R is `sides`, (n, k).
    """
    if not len(matrix):
        return 0.0, np.zeros((sides.shape[1],) * 2)
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
    if failed or not np.isfinite(diagonal := factor.diagonal()).all():
        return None
    solved = blas.dtrsm(1.0, factor, sides.T, side=1, lower=True, trans_a=True)
    return 2 * float(np.log(diagonal).sum()), solved @ solved.T


def eigenpairs(matrix: Matrix, metric: Matrix | None = None) -> tuple[Vector, Matrix]:
    """Return the ascending eigenvalues x and the eigenvectors v of A v = x B v, for symmetric matrices of any size.

    A is `matrix`, and B is `metric` or else the identity. Their lower triangles are read, and may be overwritten.
    """
    if len(matrix) <= MOST_DIVIDED_ROWS:
        return linalg.eigh(
            matrix, metric, overwrite_a=True, overwrite_b=True, driver="evd" if metric is None else "gvd"
        )
    if metric is None:
        return linalg.eigh(matrix, overwrite_a=True, driver="evr")
    factor = linalg.cholesky(metric, lower=True, overwrite_a=True)
    values, vectors = eigenpairs(lapack.dsygst(matrix, factor, lower=True, overwrite_a=True)[0])
    return values, linalg.solve_triangular(factor, vectors, trans="T", lower=True, overwrite_b=True)


class LapackSolver:
    """The solver for one process, which holds the whole matrix."""

    def __init__(self, size: int) -> None:
        self._indices = np.arange(size)
        self._matrix = np.zeros((size, size))  # pages of the unused triangle are never touched

    def inverse_form(self, matrix: Entries, sides: Entries, count: int) -> tuple[float, Matrix] | None:
        """Return ln det C and R' C^-1 R for `count` columns R, or None if C is not positive definite or not finite."""
        return inverse_form(self._filled(matrix), sides(self._indices, np.arange(count)))

    def root_times(self, matrix: Entries, vector: Vector) -> Vector:
        """Return the symmetric square root of a positive semi-definite matrix, times the vector."""
        values, vectors = eigenpairs(self._filled(matrix).T)
        return vectors @ (np.sqrt(values.clip(0)) * (vector @ vectors))

    def close(self) -> None:
        """Free the matrix's memory."""
        self._matrix = np.zeros((0, 0))

    def _filled(self, matrix: Entries) -> Matrix:
        """Compute the upper triangle of the matrix, some rows at a time, into this solver's memory, and return that."""
        size = len(self._indices)
        height = max(16, PANEL_ENTRIES // size)
        for start in range(0, size, height):
            rows = slice(start, start + height)
            self._matrix[rows, start:] = matrix(self._indices[rows], self._indices[start:])
        return self._matrix
