"""Arithmetic in place on a matrix that is too large to be taken at once."""

import numpy as np
import pytest
from scipy import sparse

from hpcpta.model.tall_matrices import subtract_product


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("order", "CF")
def test_a_product_is_subtracted_from_every_row(form, order):
    rng = np.random.default_rng(1)
    tall = np.array(rng.standard_normal((3001, 101)), order=order)
    left = rng.standard_normal((3001, 3))
    right = rng.standard_normal((3, 101))
    expected = tall - left @ right
    subtract_product(tall, form(left), right)
    np.testing.assert_allclose(tall, expected, atol=1e-12)
