"""The products with a tall matrix, against numpy's."""

import numpy as np
import pytest

from hpcpta.linalg import tall_products


@pytest.mark.parametrize(("rows", "columns", "vectors"), [(64, 32, 1), (37, 19, 5), (7, 3, 2), (40, 16, 0)])
def test_the_kernel_gives_numpys_products_whatever_is_left_over_from_its_tiles(monkeypatch, rows, columns, vectors):
    monkeypatch.setattr(tall_products, "LEAST_ENTRIES", 0)
    rng = np.random.default_rng(1)
    tall = rng.standard_normal((rows, columns))
    others = rng.standard_normal((rows, vectors))
    np.testing.assert_allclose(tall_products.products_with_columns(others, tall), others.T @ tall, atol=1e-12)
