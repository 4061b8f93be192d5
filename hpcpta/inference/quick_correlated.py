"""An approximate correlated likelihood from the uncorrelated one, without the large factorisation.

With the optimal statistic's X and Z, and G = Gamma - I, correlations add X'(I + GZ)^-1 G X / 2 - ln det(I + GZ) / 2.
The first term is solved for. The second does not depend on the residuals, and follows a few cheap sums so closely that
a linear regression on them gives it, once that is fitted at some points where the exact likelihood is known.
"""

import numpy as np

from hpcpta.likelihood.reduced.noise_filter import NoiseFilter
from hpcpta.linalg import batched
from hpcpta.linalg.lanes import LANES
from hpcpta.quantities import Matrix, Vector


class QuickCorrelated:
    """An approximate ln L for a background with a fixed ORF, whose determinant is a regression. Call `fit` first."""

    def __init__(self, noise_filter: NoiseFilter, correlation: Matrix) -> None:
        """Set up the approximate likelihood for the ORF `correlation`, with its regression not yet fitted."""
        self._filter = noise_filter
        self._excess = correlation - np.eye(len(correlation))
        self._coefficients = np.zeros(0)
        size = batched.round_up(len(correlation), batched.TILE)
        lanes = batched.round_up(noise_filter.column_count, LANES)
        self._excess_stack = batched.empty_stack(lanes, size)  # G in every lane
        self._excess_stack[:, : len(correlation), : len(correlation)] = self._excess[:, :, None]
        self._zeros = np.zeros((size, lanes))

    def __call__(self, point: Vector) -> float:
        """Return the approximate correlated ln L at a vector of the free parameters."""
        exact_part, *regressors = self.terms(point)
        return exact_part + float(self._coefficients @ regressors)

    def terms(self, point: Vector) -> list[float]:
        """Return the correlated ln L without its term -ln det(I + GZ) / 2, and then the regressors for that term.

        They are 1; tr (GZ)^2; the same and ln det(I + GZ) with only the diagonal of each Z; and the two traces' roots.
        """
        filtered = self._filter.at(point)
        with np.errstate(all="ignore"):
            diagonals = np.einsum("aii->ia", filtered.z)
            trace = np.vdot(self._excess**2, filtered.pairs()[1])
            diagonal_trace = np.vdot(diagonals, diagonals @ self._excess**2)
            diagonal_log_det = self._diagonal_log_det(diagonals)
            regressors = [trace, diagonal_trace, diagonal_log_det, np.sqrt(trace), np.sqrt(diagonal_trace)]
            return [self._filter.log_likelihood + filtered.form(self._excess) / 2, 1.0, *map(float, regressors)]

    def fit(self, exact: Vector, terms: Matrix) -> float:
        """Fit the determinant's regression, and return the approximate ln L's rms error by leave-one-out validation.

        `exact` is the exact ln L at some points, and each row of `terms` is what the method `terms` gives there.
        """
        if not (np.isfinite(terms).all() and np.isfinite(exact).all()):
            return np.inf
        determinant_terms = exact - terms[:, 0]
        regressors = terms[:, 1:]
        inverse = np.linalg.pinv(regressors, rcond=1e-10)
        self._coefficients = inverse @ determinant_terms
        leverages = np.einsum("ij,ji->i", regressors, inverse)
        left_out_errors = (determinant_terms - regressors @ self._coefficients) / (1 - leverages + 1e-9)
        return float(np.sqrt(np.mean(left_out_errors**2)))

    def _diagonal_log_det(self, diagonals: Matrix) -> float:
        """Return ln det(I + GZ) for Z with only these `diagonals`, (columns, pulsars).

        Each column has its own determinant, which is one lane of a batched factorisation.
        """
        zeros = self._zeros
        variances = zeros.copy()
        variances[: diagonals.shape[1], : len(diagonals)] = diagonals.T.clip(0)
        return -2 * float(batched.integrate(self._excess_stack, zeros, zeros, variances, zeros).sum())
