"""A correlated likelihood from the uncorrelated one, without the large factorisation.

With the filtered data X and Z, and G = Gamma - I, correlations add X'(I + GZ)^-1 G X / 2 - ln det(I + GZ) / 2.
The first term is solved for. The second does not depend on the residuals, and follows a few sums so closely that it
can be fitted to them, at some points where it is known.
"""

import numpy as np

from hpcpta.likelihood.reduced.noise_filter import NoiseFilter
from hpcpta.quantities import Matrix, Vector


class QuickCorrelated:
    def __init__(self, noise_filter: NoiseFilter, correlation: Matrix) -> None:
        self._filter = noise_filter
        self._excess, self._coefficients = correlation - np.eye(len(correlation)), np.zeros(0)

    def __call__(self, point: Vector) -> float:
        known, *sums = self.terms(point)
        return known + float(self._coefficients @ sums)

    def terms(self, point: Vector) -> list[float]:
        """ln L but for the determinant; and then the sums."""
        filtered = self._filter.at(point)
        with np.errstate(all="ignore"):
            by_column = self._excess * np.einsum("aii->ia", filtered.z)[:, None, :]
            square, squares = np.vdot(self._excess**2, filtered.pairs()[1]), np.einsum("kab,kba", by_column, by_column)
            sums = [square, squares, np.linalg.slogdet(np.eye(len(self._excess)) + by_column)[1].sum()]
            sums += [np.sqrt(square), np.sqrt(squares)]
            return [self._filter.log_likelihood + filtered.form(self._excess) / 2, 1.0, *map(float, sums)]

    def fit(self, exact: Vector, terms: Matrix) -> float:
        """To ln L and the `terms` at some points. Returns the rms error at points that were left out in turn."""
        if not (np.isfinite(terms).all() and np.isfinite(exact).all()):
            return np.inf
        wanted, inverse = exact - terms[:, 0], np.linalg.pinv(sums := terms[:, 1:], rcond=1e-10)
        self._coefficients, leverages = inverse @ wanted, np.einsum("ij,ji->i", sums, inverse)
        return float(np.sqrt(np.mean(((wanted - sums @ self._coefficients) / (1 - leverages + 1e-9)) ** 2)))
