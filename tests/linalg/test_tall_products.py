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


def test_vectors_that_die_away_lose_no_digit_and_one_that_is_not_a_number_is_not_skipped(monkeypatch):
    monkeypatch.setattr(tall_products, "LEAST_ENTRIES", 0)
    tall = np.random.default_rng(2).standard_normal((200, 16))
    rows = np.arange(200.0)
    dips = [scale * np.exp(-abs(rows - start) / 2) * (rows >= start) for start, scale in [(3, 1), (90, 1e-30), (0, 0)]]
    others = np.column_stack([*dips, np.where(rows == 150, np.nan, 0)])
    np.testing.assert_allclose(tall_products.products_with_columns(others, tall), others.T @ tall, rtol=1e-12)
