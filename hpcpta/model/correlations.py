"""Overlap reduction functions (ORFs): the correlation Gamma of a common process between pulsars.

Positions are unit vectors, as (pulsars, 3). Gamma is (pulsars, pulsars).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import lapack
from scipy.special import xlogy

from hpcpta.quantities import Array, Indices, Matrix, Vector

# The knots, bins and orders of enterprise_extensions.
SPLINE_KNOTS_DEG = (0.001, 25, 49.3, 82.5, 121.8, 150, 180)
BIN_EDGES_DEG = (30, 50, 80, 100, 120, 150)
LEGENDRE_TERMS = 6
LEAST_EIGENVALUE = -1e-10  # A matrix counts as positive down to this, so that rounding cannot rule out a singular one.


def hellings_downs(positions: Matrix) -> Matrix:
    """Return the Hellings-Downs ORF: 3/2 x ln x - x/4 + 1/2 with x = (1 - cos theta)/2, and 1 on the diagonal."""
    correlation = hellings_downs_at(positions @ positions.T)
    np.fill_diagonal(correlation, 1)
    return correlation


def hellings_downs_at(cosines: Array) -> Array:
    """Return the Hellings-Downs correlation of two different pulsars, at each cosine of the angle between them."""
    x = np.clip((1 - cosines) / 2, 0, 1)
    return 1.5 * xlogy(x, x) - x / 4 + 0.5


def scalar_transverse(positions: Matrix) -> Matrix:
    """Return the ORF of scalar-transverse waves: (3 + cos theta)/8, and 1 on the diagonal."""
    correlation = (3 + positions @ positions.T) / 8
    np.fill_diagonal(correlation, 1)
    return correlation


# The ORFs without parameters, each a function of the positions.
CORRELATIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "hd": hellings_downs,
    "none": lambda positions: np.eye(len(positions)),
    "monopole": lambda positions: np.ones((len(positions), len(positions))),
    "dipole": lambda positions: positions @ positions.T,
    "st": scalar_transverse,
}


def _spline_terms(cosines: Array) -> Array:
    """Return, along a new last axis, the weight that a cubic spline in (1 - cos theta)/2 gives to each knot."""
    from scipy.interpolate import CubicSpline

    knots = (1 - np.cos(np.radians(SPLINE_KNOTS_DEG))) / 2
    return CubicSpline(knots, np.eye(len(knots)))((1 - cosines) / 2)


def _bin_terms(cosines: Array) -> Array:
    """Return, along a new last axis, 1 for the bin in which each angle between pulsars lies, and 0 for the others."""
    return np.eye(len(BIN_EDGES_DEG) + 1)[np.digitize(np.degrees(np.arccos(cosines)), BIN_EDGES_DEG)]


def legendre(cosines: Array) -> Array:
    """Return the Legendre polynomials P_0 to P_5 of these cosines, along a new last axis."""
    return np.polynomial.legendre.legvander(cosines, LEGENDRE_TERMS - 1).astype(float)


@dataclass(frozen=True)
class Family:
    """An ORF that is linear in its parameters c: the sum of c_k term_k(cos theta), with 1 on the diagonal."""

    key: str  # the stem of its parameters' keys
    count: int
    bound: float  # of the default prior, on either side of zero
    terms: Callable[[Array], Array]  # from the cosines of the angles, along a new last axis

    @property
    def keys(self) -> list[str]:
        """The run-file key of each of the ORF's parameters, such as "orf_spline_0"."""
        return [f"{self.key}_{index}" for index in range(self.count)]


FAMILIES = {
    "spline": Family("orf_spline", len(SPLINE_KNOTS_DEG), 0.9, _spline_terms),
    "bins": Family("orf_bin", len(BIN_EDGES_DEG) + 1, 1.0, _bin_terms),
    "legendre": Family("orf_legendre", LEGENDRE_TERMS, 1.0, legendre),
}


@dataclass(frozen=True, eq=False)
class SampledCorrelation:
    """An ORF that has free parameters, for one array of pulsars."""

    # A function takes two unit vectors, and the parameters by their keys. A subclass with its own `at` has None.
    form: Family | Callable[..., float] | None
    keys: tuple[str, ...]
    indices: Indices  # the parameter index of each key
    positions: Matrix

    def at(self, values: Vector) -> Matrix:
        """Return the correlation matrix, (pulsars, pulsars), at this full vector of parameters."""
        count = len(self.positions)
        coefficients = values[self.indices]
        if isinstance(self.form, Family):
            matrix = (coefficients @ self._terms_of_pairs).reshape(count, count)
            np.fill_diagonal(matrix, 1)
            return matrix
        assert self.form is not None
        matrix = np.empty((count, count))
        arguments = dict(zip(self.keys, coefficients.tolist(), strict=True))
        for a, b in combinations_with_replacement(range(count), 2):
            matrix[a, b] = matrix[b, a] = self.form(self.positions[a], self.positions[b], **arguments)
        return matrix

    def allows(self, values: Vector) -> bool:
        """Return whether the ORF is defined at this full vector of parameters: whether its matrix is positive."""
        return is_positive(self.at(values))

    @cached_property
    def _terms_of_pairs(self) -> Matrix:
        """Each term of a linear ORF at each pair of pulsars, as (terms, pulsars^2)."""
        assert isinstance(self.form, Family)
        return self.form.terms((self.positions @ self.positions.T).clip(-1, 1).ravel()).T.copy()


def is_positive(matrix: Matrix) -> bool:
    """Return whether a symmetric matrix is finite and, to within rounding, positive semi-definite."""
    shifted = matrix - LEAST_EIGENVALUE * np.eye(len(matrix))
    return bool(np.isfinite(matrix).all() and not lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1])
