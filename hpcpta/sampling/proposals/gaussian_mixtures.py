"""Fits mixtures of Gaussians to the draws of signals that trade off, as the components of their joint proposals.

In four or six dimensions, kernels about a few hundred draws leave gaps, and a chain that enters one is slow to leave.
A few Gaussians cover each mode more evenly. One fit depends on its start, so several are averaged.
"""

import numpy as np

from hpcpta.quantities import Array, Matrix, Vector

FITS = 8
GAUSSIANS = 6  # in each fit
ITERATIONS = 12  # of expectation-maximisation, which is smoother for being cut short
PRIOR_VARIANCE = 0.1  # of one more draw that each Gaussian is given, as a share of the variance of all draws
WIDENING = 1.1  # of each Gaussian's standard deviations, for the draws that the fit has not seen
WEIGHT_POWER = 0.8  # which gives a light mode more than its share of the proposals


def mixture_components(draws: Matrix, least_variances: Vector) -> tuple[Matrix, Array]:
    """Return the centres and Cholesky factors of as many equal components as there are (draws, parameters).

    Each Gaussian of the fits is repeated about as often as its weight asks.
    """
    count, size = draws.shape
    prior_covariance = np.diag(draws.var(axis=0) + least_variances)
    rng = np.random.default_rng(0)
    centres = draws[np.array([rng.choice(count, GAUSSIANS, replace=False) for _ in range(FITS)])]
    roots = np.broadcast_to(np.sqrt(prior_covariance / 2), (FITS, GAUSSIANS, size, size))
    weights = np.ones((FITS, GAUSSIANS))
    for _ in range(ITERATIONS):
        whitened = (draws - centres[:, :, None]) @ np.linalg.inv(roots).swapaxes(2, 3)
        log_heights = np.log(weights) - np.log(roots.diagonal(axis1=2, axis2=3)).sum(axis=2)
        log_densities = log_heights[:, :, None] - (whitened**2).sum(axis=3) / 2
        shares = np.exp(log_densities - log_densities.max(axis=1, keepdims=True)) + 1e-12
        shares /= shares.sum(axis=1, keepdims=True)  # (fits, Gaussians, draws)
        weights = shares.sum(axis=2)
        centres = shares @ draws / weights[:, :, None]
        offsets = draws - centres[:, :, None]
        scatters = (shares[..., None] * offsets).swapaxes(2, 3) @ offsets
        roots = np.linalg.cholesky((scatters + PRIOR_VARIANCE * prior_covariance) / (weights[..., None, None] + 1))

    cumulative = np.cumsum(weights**WEIGHT_POWER)
    chosen = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
    return centres.reshape(-1, size)[chosen], WIDENING * roots.reshape(-1, size, size)[chosen]
