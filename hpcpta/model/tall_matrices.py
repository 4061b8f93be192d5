"""Arithmetic on a matrix with a row for each TOA, which may take a hundred megabytes."""

from scipy import sparse

from hpcpta.quantities import Matrix

ENTRIES_AT_ONCE = 1 << 17  # a megabyte, which stays in the processor's cache


def subtract_product(tall: Matrix, left: Matrix | sparse.csr_array, right: Matrix) -> None:
    """Take left @ right off a matrix in place. A large one goes by parts, so that no second is made."""
    if tall.size <= 2 * ENTRIES_AT_ONCE:
        tall -= left @ right
        return
    count = max(1, ENTRIES_AT_ONCE * len(tall) // tall.size)
    for first in range(0, len(tall), count):
        tall[first : first + count] -= left[first : first + count] @ right
