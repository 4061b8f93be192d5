"""The optimal statistic as a least-squares fit to the pairs: of several correlations at once, or at one frequency."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hpcpta.inference.optimal import pair_covariance
from hpcpta.likelihood.reduced.noise_filter import Filtered
from hpcpta.quantities import Array, Matrix, Vector

LEAST_EIGENVALUE = 1e-10  # of the templates' own correlation matrix, below which the pairs cannot tell them apart


@dataclass(frozen=True)
class Fit:
    """In units of the background's power at the point. NaN where the pairs cannot tell the templates apart."""

    values: Vector
    covariance: Matrix

    @property
    def errors(self) -> Vector:
        return np.sqrt(self.covariance.diagonal())


class Pairs:
    """Products of pairs of pulsars. The mean of each is its `response` times the pair's correlation."""

    def __init__(self, products: Matrix, responses: Matrix, variances: Matrix, covariance: Matrix | None) -> None:
        """Without a `covariance` they are independent, as they are where there are no correlations."""
        self._upper = np.triu_indices(len(products), 1)
        roots = np.sqrt(variances[self._upper])  # as units, since the errors span many orders of magnitude
        self._products, self._responses = products[self._upper] / roots, responses[self._upper] / roots
        self._root = None if covariance is None else _root(covariance / np.outer(roots, roots))

    def fit(self, templates: Array) -> Fit:
        """To a sum of these correlation matrices."""
        columns = np.column_stack([*(each[self._upper] * self._responses for each in templates), self._products])
        if self._root is not None:
            columns = linalg.solve_triangular(self._root, columns, lower=True, check_finite=False)
        form = columns.T @ columns
        scales = np.outer(*[np.sqrt(form.diagonal()[:-1])] * 2)
        if not (
            np.isfinite(form).all()
            and scales.all()
            and np.linalg.eigvalsh(form[:-1, :-1] / scales)[0] > LEAST_EIGENVALUE
        ):
            return Fit(np.full(len(scales), np.nan), np.full(scales.shape, np.nan))
        covariance = np.linalg.inv(form[:-1, :-1] / scales) / scales
        return Fit(covariance @ form[:-1, -1], covariance)


def broadband(filtered: Filtered, background: Matrix | None = None) -> Pairs:
    """With a `background`, the pairs covary as that correlation makes them at the point's power."""
    products, variances = filtered.pairs()
    return Pairs(
        products, variances, variances, None if background is None else pair_covariance(filtered.z, background)
    )


def at_frequency(filtered: Filtered, index: int, background: Matrix | None = None) -> Pairs:
    """Power leaks in from other frequencies. The response allows for that, if the spectrum has the point's shape."""
    own = slice(2 * index, 2 * index + 2)
    products, variances = Filtered(filtered.x[:, own], filtered.z[:, own, own], 1).pairs()
    rows = filtered.z[:, own].reshape(len(filtered.z), -1)
    covariance = None if background is None else pair_covariance(filtered.z, background, own)
    return Pairs(products, rows @ rows.T, variances, covariance)


def _root(covariance: Matrix) -> Matrix:
    root, failed = linalg.lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    return np.full_like(root, np.nan) if failed else root
