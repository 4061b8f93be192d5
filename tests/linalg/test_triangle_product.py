"""The product with a symmetric matrix that is held as a triangle, against numpy's."""

import numba
import numpy as np
import pytest

from hpcpta.linalg.triangle_product import SIZE_MULTIPLE, multiply_by_triangle


@numba.njit
def product(lower, vector):
    out = np.full(len(vector), np.nan)
    multiply_by_triangle(lower, vector, out)
    return out


@pytest.mark.parametrize("size", [0, SIZE_MULTIPLE, 5 * SIZE_MULTIPLE])
def test_the_kernel_gives_numpys_product(size):
    rng = np.random.default_rng(1)
    lower = np.tril(rng.standard_normal((size, size), np.float32))
    vector = rng.standard_normal(size)
    np.testing.assert_allclose(product(lower, vector), (lower + lower.T) @ vector, atol=1e-12)
