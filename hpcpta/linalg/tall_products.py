"""The products of a few vectors with all the columns of a tall matrix, in one pass over that matrix.

BLAS first copies the matrix, which takes three times as long as reading it. It also reads the rows at which the vectors
are all but zero. For a dip, which delays few of a pulsar's TOAs, those are most of the rows.
"""

import numpy as np
from numpy.typing import NDArray

from hpcpta.linalg.compiled import non_allocating
from hpcpta.linalg.lanes import LANES, load, plus_product, splat, store
from hpcpta.quantities import Matrix, Vector

ROWS = 8  # of the tall matrix, that are held in registers together. The kernel is unrolled for this count
LEAST_ENTRIES = 200_000  # in a matrix for which the kernel is worth compiling
MOST_VECTORS = 32  # beyond which the arithmetic outweighs the copy
NEGLIGIBLE = 1e-17  # of a vector's largest entry, below which an entry adds no more to a product than rounding does


def products_with_columns(vectors: Matrix, tall: Matrix) -> Matrix:
    """Return vectors' tall, for `vectors` of the shape (rows, few) and a C-ordered `tall` of (rows, columns)."""
    if tall.size < LEAST_ENTRIES or vectors.shape[1] > MOST_VECTORS:
        return vectors.T @ tall
    rows = len(tall) // ROWS * ROWS
    columns = tall.shape[1] // LANES * LANES
    products = vectors[rows:].T @ tall[rows:]
    products[:, columns:] += vectors[:rows].T @ tall[:rows, columns:]
    by_vector = np.ascontiguousarray(vectors.T)
    floors = NEGLIGIBLE * abs(by_vector).max(axis=1)
    _add_products(by_vector, floors, np.empty(len(by_vector), np.uintp), tall, products)
    return products


@non_allocating
def _add_products(vectors: Matrix, floors: Vector, needed: NDArray[np.uintp], tall: Matrix, out: Matrix) -> None:
    """Add to `out` the product of (few, rows) `vectors` with the part of `tall` that fills whole tiles.

    A vector skips the tiles in which it stays below its floor. `needed` is room for the numbers of those that do not.
    """
    for i in range(0, len(tall) - ROWS + 1, ROWS):
        count = 0
        for k in range(len(vectors)):
            is_negligible = True
            for row in range(i, i + ROWS):
                is_negligible &= abs(vectors[k, row]) < floors[k]
            needed[count] = k
            count += not is_negligible
        if not count:
            continue
        for j in range(tall.shape[1] // LANES):
            r0, r1, r2, r3 = load(tall[i], j), load(tall[i + 1], j), load(tall[i + 2], j), load(tall[i + 3], j)
            r4, r5, r6, r7 = load(tall[i + 4], j), load(tall[i + 5], j), load(tall[i + 6], j), load(tall[i + 7], j)
            for place in range(count):
                factors = vectors[needed[place], i:]
                products = out[needed[place]]
                total = load(products, j)
                total = plus_product(total, splat(factors[0]), r0)
                total = plus_product(total, splat(factors[1]), r1)
                total = plus_product(total, splat(factors[2]), r2)
                total = plus_product(total, splat(factors[3]), r3)
                total = plus_product(total, splat(factors[4]), r4)
                total = plus_product(total, splat(factors[5]), r5)
                total = plus_product(total, splat(factors[6]), r6)
                total = plus_product(total, splat(factors[7]), r7)
                store(products, j, total)
