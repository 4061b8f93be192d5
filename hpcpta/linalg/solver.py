"""Large symmetric matrices, held by one rank or spread over a group."""

from collections.abc import Callable
from typing import Protocol

from hpcpta.quantities import Indices, Matrix, Vector

# A matrix is given as a function from ascending rows and columns to their entries, so that nobody holds all of it.
Entries = Callable[[Indices, Indices], Matrix]


class Solver(Protocol):
    """Works on n x n matrices. On a group every call is collective, and all ranks get the same result."""

    def inverse_form(self, matrix: Entries, sides: Entries, count: int) -> tuple[float, Matrix] | None:
        """ln det C and R' C^-1 R for `count` right-hand sides, or None where C is not positive or not finite."""

    def root_times(self, matrix: Entries, vector: Vector) -> Vector:
        """T sqrt(Lambda) T' vector, from C's eigenvectors T. With T' it does not depend on their signs."""

    def close(self) -> None:
        """Free the matrix's memory."""
