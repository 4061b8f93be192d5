"""What the engines have in common."""

import math
from typing import Protocol

import numpy as np

from hpcpta.linalg.lapack import inverse_form
from hpcpta.quantities import Matrix, Vector

LOG_TWO_PI = math.log(2 * math.pi)


class Likelihood(Protocol):
    """The log-likelihood of an array, as a function of its free parameters."""

    def __call__(self, point: Vector) -> float:
        """Return ln of the residuals' density, once an orthonormal basis of the timing model is projected out.

        It is NaN where the covariance is not positive or not finite.
        """


def eliminate(matrix: Matrix, count: int, diagonal: Vector | float = 0.0) -> tuple[float, Matrix] | None:
    """Integrate the first `count` variables out of the Gaussian whose precision is the symmetric `matrix`, M.

    With S = M_11 + diag(diagonal), it returns ln det S and the Schur complement M_22 - M_21 S^-1 M_12, or None if S is
    not positive definite.
    """
    block = np.array(matrix[:count, :count], order="C")
    block.reshape(-1)[:: count + 1] += diagonal
    solved = inverse_form(block, matrix[:count, count:])
    if solved is None:
        return None
    log_determinant, explained = solved
    return log_determinant, matrix[count:, count:] - explained
