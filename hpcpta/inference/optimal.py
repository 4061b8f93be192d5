"""The optimal statistic, the covariance between its pairs, and their correlations by angle.

X and Z are each pulsar's noise-weighted residuals and basis, as `Filtered` holds them, and Gamma is the ORF.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced.noise_filter import Filtered
from hpcpta.model.correlations import hellings_downs
from hpcpta.quantities import Indices, Matrix, Vector

MOST_BINS = 15  # of the angle between pulsars
MOST_COVARYING_PULSARS = 100  # The size of the pairs' covariance grows as the fourth power of their count.


@dataclass(frozen=True)
class Statistic:
    """The optimal statistic: an estimate of the background's squared amplitude from the cross-correlations."""

    a2: float
    sigma: float  # the standard deviation of a2 if pulsars are not correlated
    snr: float  # a2 / sigma


def statistic(filtered: Filtered, correlation: Matrix) -> Statistic:
    """Return the optimal statistic for the ORF Gamma = `correlation`, or NaNs if no pair is sensitive to it.

    With sums over the pairs a < b, and the amplitude A0 that X and Z were scaled by,
    A^2 = A0^2 sum Gamma_ab X_a'X_b / sum Gamma_ab^2 tr(Z_a Z_b), and sigma = A0^2 / sqrt(sum Gamma_ab^2 tr(Z_a Z_b)).
    Where a fit of the ephemeris takes a share of the signal, both are scaled up for that.
    """
    products, variances = filtered.pairs()
    signal = np.vdot(correlation, products) / 2
    weight = np.vdot(correlation**2, variances) / 2
    if not weight > 0:
        return Statistic(math.nan, math.nan, math.nan)
    kept = 1.0 if filtered.absorbed is None else np.vdot(correlation, filtered.mean_products(correlation)) / 2 / weight
    return Statistic(
        a2=float(filtered.a2 * signal / weight / kept),
        sigma=float(filtered.a2 / math.sqrt(weight) / kept),
        snr=float(signal / math.sqrt(weight)),
    )


@dataclass(frozen=True)
class Binned:
    """Estimates of the ORF, in bins of angle that hold equally many pairs of pulsars."""

    pulsars: int
    pairs: Indices  # how many each bin holds
    angles_deg: Vector
    correlations: Vector
    expected: Vector  # Hellings-Downs, under the same weights
    covariance: Matrix  # of the correlations


def binned(filtered: Filtered, positions: Matrix) -> Binned:
    """Return the pairs' measured correlations, averaged in bins of angle. `positions` are unit vectors, (pulsars, 3).

    Each bin has the weights of least variance, given the covariance between pairs that a background causes.
    """
    upper = np.triu_indices(len(positions), 1)
    curve = hellings_downs(positions)
    products, variances = (matrix[upper] for matrix in filtered.pairs())
    angles_deg = np.degrees(np.arccos(np.clip(positions @ positions.T, -1, 1)))[upper]
    # Each pair is in units of its own error, since the errors span many orders of magnitude.
    errors = np.sqrt(variances)
    covariance = pair_covariance(filtered, curve) / np.outer(errors, errors)
    bins = np.array_split(np.argsort(angles_deg), min(MOST_BINS, math.ceil(math.sqrt(len(angles_deg)))))
    weights = np.zeros((len(bins), len(angles_deg)))
    for bin_weights, members in zip(weights, bins, strict=True):
        bin_weights[members] = linalg.lstsq(covariance[np.ix_(members, members)], errors[members])[0]
        bin_weights /= bin_weights @ errors
    return Binned(
        pulsars=len(positions),
        pairs=np.array([len(members) for members in bins]),
        angles_deg=np.array([np.average(angles_deg[members], weights=variances[members]) for members in bins]),
        correlations=weights @ (products / errors),
        expected=weights @ (filtered.mean_products(curve)[upper] / errors),
        covariance=weights @ covariance @ weights.T,
    )


def pair_covariance(filtered: Filtered, correlation: Matrix, columns: slice = slice(None)) -> Matrix:
    """Return the covariance, (pairs, pairs), of the cross-correlations X_a'X_b under a background with this ORF.

    For the pairs a < b and c < d it is <K_ac, K_bd> + <K_ad, K_bc>, where K_ac is the covariance of X_a and X_c.
    The cross-correlations are summed over these basis `columns`.
    """
    pulsars = len(filtered.z)
    upper = np.triu_indices(pulsars, 1)
    blocks = filtered.covariances(correlation, columns).reshape(pulsars, pulsars, -1)
    above = upper[0] * pulsars + upper[1]  # the pairs' places in a flattened (pulsars, pulsars) matrix
    below = upper[1] * pulsars + upper[0]
    covariance = np.empty((len(above), len(above)))
    for row, a, b in zip(covariance, *upper, strict=True):
        inner_products = blocks[a] @ blocks[b].T
        np.add(inner_products.take(above), inner_products.take(below), out=row)
    return covariance
