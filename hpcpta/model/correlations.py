"""How a common process is correlated between pulsars: Gamma, from (pulsars, 3) unit vectors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import lapack
from scipy.special import xlogy

from hpcpta.quantities import Array, Indices, Matrix, Vector


def hellings_downs(positions: Matrix) -> Matrix:
    """3/2 x ln x - x/4 + 1/2 with x = (1 - cos theta)/2, and another 1/2 on the diagonal for the pulsar term."""
    x = np.clip((1 - positions @ positions.T) / 2, 0, 1)
    correlation = 1.5 * xlogy(x, x) - x / 4 + 0.5
    np.fill_diagonal(correlation, 1)
    return correlation


CORRELATIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "hd": hellings_downs,
    "none": lambda positions: np.eye(len(positions)),
    "monopole": lambda positions: np.ones((len(positions), len(positions))),
    "dipole": lambda positions: positions @ positions.T,
}

SPLINE_KNOTS_DEG = (0.001, 25, 49.3, 82.5, 121.8, 150, 180)
BIN_EDGES_DEG = (30, 50, 80, 100, 120, 150)
LEGENDRE_TERMS = 6
LEAST_EIGENVALUE = -1e-10  # below which a matrix is no correlation


def _spline(cosines: Array) -> Array:
    from scipy.interpolate import CubicSpline

    knots = (1 - np.cos(np.radians(SPLINE_KNOTS_DEG))) / 2
    return CubicSpline(knots, np.eye(len(knots)))((1 - cosines) / 2)


def _bins(cosines: Array) -> Array:
    return np.eye(len(BIN_EDGES_DEG) + 1)[np.digitize(np.degrees(np.arccos(cosines)), BIN_EDGES_DEG)]


def legendre(cosines: Array) -> Array:
    return np.polynomial.legendre.legvander(cosines, LEGENDRE_TERMS - 1).astype(float)


@dataclass(frozen=True)
class Family:
    """Correlations that are linear in their parameters, with 1 on the diagonal."""

    key: str
    count: int
    bound: float  # of the default prior, on either side of zero
    terms: Callable[[Array], Array]  # from the cosines of the angles, along a new last axis

    @property
    def keys(self) -> list[str]:
        return [f"{self.key}_{index}" for index in range(self.count)]


FAMILIES = {
    "spline": Family("orf_spline", len(SPLINE_KNOTS_DEG), 0.9, _spline),
    "bins": Family("orf_bin", len(BIN_EDGES_DEG) + 1, 1.0, _bins),
    "legendre": Family("orf_legendre", LEGENDRE_TERMS, 1.0, legendre),
}


@dataclass(frozen=True, eq=False)
class SampledCorrelation:
    form: Family | Callable[..., float]  # a user's function takes two unit vectors, and the parameters by their keys
    keys: tuple[str, ...]
    indices: Indices
    positions: Matrix

    @property
    def slots(self) -> Indices:
        """Former name of `indices`."""
        return self.indices

    def at(self, values: Vector) -> Matrix:
        count, own = len(self.positions), values[self.indices]
        if isinstance(self.form, Family):
            matrix = (own @ self._terms).reshape(count, count)
            np.fill_diagonal(matrix, 1)
            return matrix
        matrix, given = np.empty((count, count)), dict(zip(self.keys, own.tolist(), strict=True))
        for a, b in combinations_with_replacement(range(count), 2):
            matrix[a, b] = matrix[b, a] = self.form(self.positions[a], self.positions[b], **given)
        return matrix

    @cached_property
    def _terms(self) -> Matrix:
        assert isinstance(self.form, Family)
        return self.form.terms((self.positions @ self.positions.T).clip(-1, 1).ravel()).T.copy()


def is_positive(matrix: Matrix) -> bool:
    """Or semi-definite."""
    shifted = matrix - LEAST_EIGENVALUE * np.eye(len(matrix))
    return bool(np.isfinite(matrix).all() and not lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1])
