"""The optimal statistic as a least-squares fit to the pairs: of several ORFs at once, or at one frequency."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from hpcpta.inference.optimal import pair_covariance
from hpcpta.likelihood.reduced.noise_filter import Filtered
from hpcpta.quantities import Array, Indices, Matrix, Vector

LEAST_EIGENVALUE = 1e-10  # of the templates' own correlation matrix, below which the pairs cannot tell them apart


@dataclass(frozen=True)
class Fit:
    """The fitted power of each ORF template, in units of the background's power at the point.

    It is NaN where the pairs cannot tell the templates apart.
    """

    values: Vector
    covariance: Matrix

    @property
    def errors(self) -> Vector:
        """The standard error of each template's fitted power."""
        return np.sqrt(self.covariance.diagonal())


class Pairs:
    """The cross-correlations of all pairs of pulsars, ready to be fitted with ORFs."""

    def __init__(self, filtered: Filtered, columns: slice, background: Matrix | None) -> None:
        """Scale each pair's cross-correlation by its error, and factorise the covariance between pairs.

        Args:
            filtered: Each pulsar's X and Z.
            columns: Those of the basis over which the cross-correlations are summed.
            background: The ORF of a background, of the point's power, that makes the pairs covary. With None they are
                independent, as without correlations.
        """
        is_whole = columns == slice(None)
        summed = filtered if is_whole else Filtered(filtered.x[:, columns], filtered.z[:, columns, columns], 1)
        products, variances = summed.pairs()
        covariance = None if background is None else pair_covariance(filtered, background, columns)
        self._filtered = filtered
        self._columns = columns
        self._upper = _pairs_of(len(products))
        errors = np.sqrt(variances[self._upper])  # They are the units, since they span many orders of magnitude.
        self._errors = errors
        self._products = products[self._upper] / errors
        self._cholesky = None if covariance is None else _cholesky_or_nan(covariance / np.outer(errors, errors))

    def fit(self, templates: Array) -> Fit:
        """Fit the cross-correlations with a sum of ORFs, (templates, pulsars, pulsars), by least squares."""
        means = [self._filtered.mean_products(orf, self._columns)[self._upper] / self._errors for orf in templates]
        columns = np.column_stack([*means, self._products])
        if self._cholesky is not None:
            columns = linalg.solve_triangular(self._cholesky, columns, lower=True, check_finite=False)
        normal_equations = columns.T @ columns
        precision = normal_equations[:-1, :-1]
        norms = np.sqrt(precision.diagonal())
        scales = np.outer(norms, norms)
        is_finite = np.isfinite(normal_equations).all() and scales.all()
        if not (is_finite and np.linalg.eigvalsh(precision / scales)[0] > LEAST_EIGENVALUE):
            return Fit(np.full(len(scales), np.nan), np.full(scales.shape, np.nan))
        covariance = np.linalg.inv(precision / scales) / scales
        return Fit(covariance @ normal_equations[:-1, -1], covariance)


def broadband(filtered: Filtered, background: Matrix | None = None) -> Pairs:
    """Return the cross-correlations of all pairs of pulsars, summed over all frequencies.

    If `background` is an ORF, the pairs covary as a background with that ORF and the point's power makes them.
    """
    return Pairs(filtered, slice(None), background)


def at_frequency(filtered: Filtered, index: int, background: Matrix | None = None) -> Pairs:
    """Return the cross-correlations of all pairs of pulsars at one frequency, which is counted from 0.

    Power leaks in from other frequencies. The fit allows for that, if the spectrum has the point's shape. If
    `background` is an ORF, the pairs covary as a background with that ORF and the point's power makes them.
    """
    return Pairs(filtered, slice(2 * index, 2 * index + 2), background)


@lru_cache(maxsize=2)
def _pairs_of(pulsar_count: int) -> tuple[Indices, ...]:
    """Return the first and the second pulsar of each pair. Finding them takes as long as a fit."""
    return np.triu_indices(pulsar_count, 1)


def _cholesky_or_nan(covariance: Matrix) -> Matrix:
    """Return the lower Cholesky factor of a covariance, which is overwritten, or NaNs if it is not positive."""
    factor, failed = linalg.lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    return np.full_like(factor, np.nan) if failed else factor
