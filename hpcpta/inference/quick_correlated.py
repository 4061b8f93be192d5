"""A correlated likelihood from the uncorrelated one, without the large factorisation.

With the filtered data X and Z, and G = Gamma - I, correlations add X'(I + GZ)^-1 G X / 2 - ln det(I + GZ) / 2.
The first term is solved for. The second does not depend on the residuals, and follows a few sums so closely that it
can be fitted to them, at some points where it is known.
"""

import numpy as np

from hpcpta.inference.optimal import Filtered, NoiseFilter
from hpcpta.likelihood.protocol import Likelihood
from hpcpta.quantities import Matrix, Vector

TOLERANCE, MOST_ITERATIONS = 1e-8, 200


class QuickCorrelated:
    def __init__(self, uncorrelated: Likelihood, noise_filter: NoiseFilter, correlation: Matrix) -> None:
        self._uncorrelated, self._filter = uncorrelated, noise_filter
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
            return [self._uncorrelated(point) + self._form(filtered) / 2, 1.0, *map(float, sums)]

    def fit(self, exact: Vector, terms: Matrix) -> float:
        """To ln L and the `terms` at some points. Returns the rms error at points that were left out in turn."""
        if not (np.isfinite(terms).all() and np.isfinite(exact).all()):
            return np.inf
        wanted, inverse = exact - terms[:, 0], np.linalg.pinv(sums := terms[:, 1:], rcond=1e-10)
        self._coefficients, leverages = inverse @ wanted, np.einsum("ij,ji->i", sums, inverse)
        return float(np.sqrt(np.mean(((wanted - sums @ self._coefficients) / (1 - leverages + 1e-9)) ** 2)))

    def _form(self, filtered: Filtered) -> float:
        """X'y for (I + GZ) y = GX, by conjugate gradients: that matrix is symmetric in the product u'Zv.

        Since y = G(X - Zy), the form is taken as X'G(X - Zy), in which whatever Z does not see of y has no part.
        """

        def seen(vectors: Matrix) -> Matrix:
            return (filtered.z @ vectors[:, :, None])[:, :, 0]

        residual = side = self._excess @ filtered.x
        pulled = seen(residual)
        form, size = float(np.vdot(filtered.x, side)), np.vdot(residual, pulled)
        direction, image = residual, pulled
        for _ in range(MOST_ITERATIONS):
            if size < TOLERANCE:
                return form
            product = direction + self._excess @ image
            step = size / np.vdot(image, product)
            form, residual = form - step * np.vdot(side, image), residual - step * product
            size, before = np.vdot(residual, pulled := seen(residual)), size
            direction, image = residual + size / before * direction, pulled + size / before * image
        return np.nan
