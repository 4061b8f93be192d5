"""What the engines have in common."""

import math
from typing import Protocol

import numpy as np

from hpcpta.linalg.lapack import inverse_form
from hpcpta.quantities import Matrix, Vector

LOG_TWO_PI = math.log(2 * math.pi)


class Likelihood(Protocol):
    def __call__(self, point: Vector) -> float:
        """ln of the density of the residuals, once an orthonormal basis of the timing model is projected out.

        NaN where the covariance is not positive or not finite.
        """


def eliminate(form: Matrix, count: int, diagonal: Vector | float = 0.0) -> tuple[float, Matrix] | None:
    """ln det of a symmetric matrix's leading block plus a diagonal, and the Schur complement of that sum."""
    block = np.array(form[:count, :count], order="C")
    block.reshape(-1)[:: count + 1] += diagonal
    solved = inverse_form(block, form[:count, count:])
    return None if solved is None else (solved[0], form[count:, count:] - solved[1])
