"""The optimal statistic, the covariance between its pairs, and their correlations by angle."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced.noise_filter import Filtered
from hpcpta.model.correlations import hellings_downs
from hpcpta.quantities import Array, Indices, Matrix, Vector

MOST_BINS = 15
MOST_COVARYING_PULSARS = 100  # the pairs' covariance grows as the fourth power of their count


@dataclass(frozen=True)
class Statistic:
    a2: float
    sigma: float  # where there are no correlations
    snr: float


def statistic(filtered: Filtered, correlation: Matrix) -> Statistic:
    """A^2 = sum Gamma_ab X_a' phi X_b / sum Gamma_ab^2 tr(Z_a phi Z_b phi), for the spectrum phi at A = 1."""
    (products, variances), a2 = filtered.pairs(), filtered.a2
    signal, weight = np.vdot(correlation, products) / 2, np.vdot(correlation**2, variances) / 2
    if not weight > 0:
        return Statistic(math.nan, math.nan, math.nan)
    return Statistic(float(a2 * signal / weight), a2 / math.sqrt(weight), float(signal / math.sqrt(weight)))


@dataclass(frozen=True)
class Binned:
    """Estimates of Gamma, in bins of angle that hold equally many pairs."""

    pulsars: int
    pairs: Indices
    angles_deg: Vector
    correlations: Vector
    expected: Vector  # Hellings-Downs, under the same weights
    covariance: Matrix


def binned(filtered: Filtered, positions: Matrix) -> Binned:
    """Each bin has the weights of least variance, given the covariance between pairs that a background causes."""
    upper, curve = np.triu_indices(len(positions), 1), hellings_downs(positions)
    products, variances = (each[upper] for each in filtered.pairs())
    angles = np.degrees(np.arccos(np.clip(positions @ positions.T, -1, 1)))[upper]
    # Each pair in units of its own error, since the errors span many orders of magnitude.
    roots = np.sqrt(variances)
    covariance = pair_covariance(filtered.z, curve) / np.outer(roots, roots)
    bins = np.array_split(np.argsort(angles), min(MOST_BINS, math.ceil(math.sqrt(len(angles)))))
    weights = np.zeros((len(bins), len(angles)))
    for row, members in zip(weights, bins, strict=True):
        row[members] = linalg.lstsq(covariance[np.ix_(members, members)], roots[members])[0]
        row /= row @ roots
    return Binned(
        len(positions),
        np.array([len(members) for members in bins]),
        np.array([np.average(angles[members], weights=variances[members]) for members in bins]),
        weights @ (products / roots),
        weights @ (curve[upper] * roots),
        weights @ covariance @ weights.T,
    )


def pair_covariance(z: Array, correlation: Matrix, columns: slice = slice(None)) -> Matrix:
    """Of X_a'X_b and X_c'X_d, for a < b and c < d: <K_ac, K_bd> + <K_ad, K_bc>, where K_ac is that of X_a and X_c.

    K_aa = Z_a, and otherwise K_ac = Gamma_ac Z_a Z_c. The products may be over only some `columns`.
    """
    count, upper = len(z), np.triu_indices(len(z), 1)
    blocks = z[:, None, columns] @ z[:, :, columns]
    blocks *= correlation[:, :, None, None]
    blocks[np.diag_indices(count)] = z[:, columns, columns]
    blocks = blocks.reshape(count, count, -1)
    products = (blocks[a] @ blocks[b].T for a, b in zip(*upper, strict=True))
    return np.array([(each + each.T)[upper] for each in products])
