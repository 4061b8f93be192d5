"""The product of a vector with a symmetric matrix whose lower triangle is held in single precision.

Reading the matrix takes most of the time, and this reads a quarter of the bytes of a whole one in double precision.
"""

import numpy as np
from numpy.typing import NDArray

from hpcpta.linalg.compiled import helper
from hpcpta.linalg.lanes import LANES, load, plus_product, splat, store, sum_of_lanes
from hpcpta.quantities import Vector

SIZE_MULTIPLE = max(4, LANES)  # The kernel is unrolled for four rows.


@helper
def multiply_by_triangle(lower: NDArray[np.float32], vector: Vector, out: Vector) -> None:
    """Write (lower + lower') vector to `out`. `lower` is zero above its diagonal. SIZE_MULTIPLE divides its size."""
    for i in range(len(out)):
        out[i] = 0.0
    for i in range(0, len(lower), 4):
        x0, x1, x2, x3 = splat(vector[i]), splat(vector[i + 1]), splat(vector[i + 2]), splat(vector[i + 3])
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range((i + 3) // LANES + 1):
            r0, r1, r2, r3 = load(lower[i], j), load(lower[i + 1], j), load(lower[i + 2], j), load(lower[i + 3], j)
            x = load(vector, j)
            s0, s1 = plus_product(s0, r0, x), plus_product(s1, r1, x)
            s2, s3 = plus_product(s2, r2, x), plus_product(s3, r3, x)
            total = plus_product(plus_product(load(out, j), r0, x0), r1, x1)
            store(out, j, plus_product(plus_product(total, r2, x2), r3, x3))
        out[i] += sum_of_lanes(s0)
        out[i + 1] += sum_of_lanes(s1)
        out[i + 2] += sum_of_lanes(s2)
        out[i + 3] += sum_of_lanes(s3)
