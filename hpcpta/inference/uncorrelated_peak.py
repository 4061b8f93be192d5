"""Finds roughly where the common spectra fit best, by each pulsar's exact likelihood with no correlations."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.dense.engine import DenseLikelihood
from hpcpta.likelihood.protocol import Likelihood
from hpcpta.linalg.lapack import LapackSolver
from hpcpta.model.array import Model
from hpcpta.model.priors import Prior
from hpcpta.model.signals.gaussian_process import CommonProcess
from hpcpta.quantities import Indices, Vector

LOW_QUANTILE = 0.05  # of the prior of a pulsar's own amplitude, where its noise is taken as absent
FIRST_STEP = 0.2  # of the search, as a share of each prior's spread
TOLERANCE = 0.3  # in ln L: the peak is wanted to within about a standard deviation
MOST_LIKELIHOODS = 40  # for each parameter of the search


def uncorrelated_likelihood(model: Model, pulsars: Sequence[Pulsar]) -> Likelihood:
    """Return the sum of the pulsars' dense ln L. Its cost is that of one pulsar's matrix for each pulsar."""
    alone = tuple(CommonProcess(common.process, np.eye(1)) for common in model.commons)
    likelihoods = [
        DenseLikelihood(replace(model, pulsars=(pulsar_model,), commons=alone), [pulsar], LapackSolver())
        for pulsar_model, pulsar in zip(model.pulsars, pulsars, strict=True)
    ]
    return lambda point: sum(likelihood(point) for likelihood in likelihoods)


def without_own_noise(model: Model, point: Vector) -> Vector:
    """Return the point with the pulsars' free amplitudes negligible, and their EFACs as near 1 as priors allow."""
    point = point.copy()
    for index, parameter in enumerate(model.parameters.free):
        assert isinstance(parameter.value, Prior)
        if parameter.key == "efac":
            least = parameter.value.quantile(LOW_QUANTILE)
            point[index] = np.clip(1.0, least, parameter.value.quantile(1 - LOW_QUANTILE))
        elif parameter.pulsar is not None and parameter.key in ("log10_A", "log10_rms", "N_2009"):
            point[index] = parameter.value.quantile(LOW_QUANTILE)
    return point


def rough_peak(likelihood: Callable[[Vector], float], model: Model, start: Vector, indices: Indices) -> Vector:
    """Return `start` with the parameters at these indices moved near the likelihood's maximum, by Nelder-Mead."""
    from scipy import optimize  # It is slow to import, and most runs never need it.

    prior = model.parameters.prior
    spread = prior.spread()[indices]
    low = prior.low[indices] + 1e-3 * spread
    high = prior.high[indices] - 1e-3 * spread

    def point_at(values: Vector) -> Vector:
        """Return the starting point with these values of the searched parameters, clipped to their bounds."""
        point = start.copy()
        point[indices] = values.clip(low, high)
        return point

    def loss(values: Vector) -> float:
        """Return -ln L at these values of the searched parameters, with a penalty outside their bounds."""
        outside = np.sum(((values - values.clip(low, high)) / (FIRST_STEP * spread)) ** 2)
        return float(np.nan_to_num(outside - likelihood(point_at(values)), nan=1e300))

    inwards = np.where(high - start[indices] > start[indices] - low, 1, -1)
    simplex = start[indices] + np.vstack([np.zeros(len(indices)), np.diag(FIRST_STEP * spread * inwards)])
    most = MOST_LIKELIHOODS * len(indices)
    options = {"initial_simplex": simplex, "fatol": TOLERANCE, "xatol": np.inf, "maxfev": most}
    return point_at(optimize.minimize(loss, start[indices], method="Nelder-Mead", options=options).x)
