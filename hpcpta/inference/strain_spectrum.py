"""A background's spectrum as characteristic strain, with its upper limits."""

import math

import numpy as np

from hpcpta.inference.prior_edges import REACHES, share_near
from hpcpta.inference.upper_limit import LEAST_EFFECTIVE_DRAWS, LEVEL, flat_prior_weights
from hpcpta.model.array import Model
from hpcpta.model.grids import Grid
from hpcpta.model.priors import Prior
from hpcpta.quantities import YEAR_S, Mask, Matrix, Vector

CONTINUOUS_HARMONICS = 30  # at which a continuous spectrum is shown


def spectrum_frequencies(model: Model) -> Vector:
    """Return the frequencies in Hz at which the background is modelled, or the first harmonics if it is continuous."""
    process = model.background.process
    if process.basis.continuous:
        return np.arange(1, CONTINUOUS_HARMONICS + 1) / process.basis.span_s
    return process.grid.frequencies / YEAR_S


def strains(model: Model, points: Matrix, hz: Vector) -> Matrix:
    """Return the background's h_c = sqrt(12 pi^2 f^3 S(f)) at each free vector, as (points, frequencies).

    A free spectrum has values only at `spectrum_frequencies`.
    """
    process = model.background.process
    grid = Grid(hz * YEAR_S, np.full(len(hz), process.basis.harmonic_per_yr), continuous=False)
    parameters = (model.parameters.expand(point)[process.indices] for point in points)
    variances = np.array([process.spectrum.variances(grid, values) for values in parameters])
    return np.sqrt(12 * math.pi**2 * hz**3 * variances * process.basis.span_s)


def strain_limits(model: Model, points: Matrix, strain: Matrix) -> tuple[Vector, Mask]:
    """Return the 95% upper limit on each frequency's strain, and whether its draws reach the prior's floor.

    `strain` is that of the posterior's `points`. The prior is made flat in the amplitude: that of each frequency of a
    free spectrum, or else that at 1/yr. A limit is NaN where the amplitude is fixed or is measured, or too few draws
    carry the weight.
    """
    process = model.background.process
    parameters = model.parameters
    limits = np.full(strain.shape[1], np.nan)
    reaches_floor = np.zeros(len(limits), dtype=bool)
    for column in range(len(limits)):
        parameter = parameters.all[process.indices[column if process.spectrum.per_frequency else 0]]
        prior = parameter.value
        if not isinstance(prior, Prior) or not parameter.key.startswith(("log10_A", "log10_rho", "A_2009")):
            continue
        draws = points[:, parameters.names.index(parameter.name)]
        reaches_floor[column] = share_near(draws, prior.low) > REACHES
        if prior.kind != "linear_exp" and not reaches_floor[column]:
            continue
        weights = flat_prior_weights(draws, prior, is_logarithm=parameter.key.startswith("log10_"))
        if weights.sum() ** 2 / (weights @ weights) >= LEAST_EFFECTIVE_DRAWS:
            order = np.argsort(strain[:, column])
            cumulative = np.cumsum(weights[order])
            limits[column] = strain[order[np.searchsorted(cumulative, LEVEL * cumulative[-1])], column]
    return limits, reaches_floor
