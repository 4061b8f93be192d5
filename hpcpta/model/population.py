"""A hierarchical prior: every pulsar's (log10_A, gamma) of one process is drawn from one truncated Gaussian."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from hpcpta.model.priors import Prior, uniform
from hpcpta.quantities import Indices, Matrix, Vector

MEMBERS = ("log10_A", "gamma")  # each pulsar's parameters
KEYS = ("log10_A_mean", "gamma_mean", "log10_A_sd", "gamma_sd", "correlation")  # the hyperparameters
# The default prior of a standard deviation lies between these shares of the width of the members' bounds.
NARROWEST = 1 / 40
WIDEST = 1 / 2
MOST_CORRELATION = 0.9  # the bound of the correlation's default prior
LEAST_MASS = 1e-9  # of the Gaussian within the bounds. Rounding would spoil a smaller one
NODES = 4001  # of the table from which an amplitude's quantile is read


def default_priors(bounds: Matrix) -> dict[str, Prior]:
    """Return the hyperparameters' default priors, given the bounds of log10_A and gamma as two rows (low, high)."""
    means = [uniform(low, high) for low, high in bounds.tolist()]
    deviations = [uniform(NARROWEST * width, WIDEST * width) for width in np.ptp(bounds, axis=1).tolist()]
    return dict(zip(KEYS, [*means, *deviations, uniform(-MOST_CORRELATION, MOST_CORRELATION)], strict=True))


@dataclass(frozen=True, eq=False)
class Population:
    """A bivariate Gaussian prior on each pulsar's (log10_A, gamma), cut to a box. Its own five numbers are sampled."""

    name: str  # that of the process
    indices: Indices  # the hyperparameters' parameter indices, in the order of KEYS
    members: Indices  # (2, pulsars): the parameter indices of the amplitudes, and of the slopes
    box: Matrix  # (2, 2): the low and high bound of the amplitudes, and of the slopes

    def log_densities(self, values: Vector) -> Vector:
        """Return ln of the population's density at each pulsar's (log10_A, gamma), which must lie within the box."""
        hyper = values[self.indices]
        x, y = _standardised(hyper, values[self.members])
        rho = float(hyper[4])
        mass = self._mass_in_box(hyper)
        if not mass > LEAST_MASS:
            return np.full(len(x), -np.inf)
        scale = 2 * math.pi * hyper[2] * hyper[3] * math.sqrt(1 - rho**2) * mass
        return -(x**2 + (y - rho * x) ** 2 / (1 - rho**2)) / 2 - math.log(scale)

    def quantiles(self, values: Vector, levels: Matrix) -> Matrix:
        """Map uniform levels, (2, pulsars), to draws from the population: amplitudes, and then slopes given those."""
        hyper = values[self.indices]
        x_bounds, y_bounds = _standardised(hyper, self.box)
        rho = hyper[4]

        def levels_of_slope_bounds(x: Vector) -> Matrix:
            """Return the Gaussian distribution function of the slope at its two bounds, given each amplitude x."""
            return ndtr((y_bounds[:, None] - rho * x) / math.sqrt(1 - rho**2))

        nodes = np.linspace(max(x_bounds[0], -9), min(x_bounds[1], 9), NODES)
        density = np.exp(-(nodes**2) / 2) * np.diff(levels_of_slope_bounds(nodes), axis=0)[0]
        cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
        x = np.interp(levels[0] * cumulative[-1], cumulative, nodes)
        low, high = levels_of_slope_bounds(x)
        y = rho * x + math.sqrt(1 - rho**2) * ndtri(low + levels[1] * (high - low))
        return (hyper[:2, None] + hyper[2:4, None] * [x, y]).clip(self.box[:, :1], self.box[:, 1:])

    def conditionals(self, values: Vector) -> Matrix:
        """Return the population's Gaussian as p(log10_A) p(gamma | log10_A), with a row for each of the two.

        A row is (centre, precision, regression), and the mean is centre + regression x log10_A.
        """
        mean_a, mean_gamma, sd_a, sd_gamma, rho = values[self.indices]
        regression = rho * sd_gamma / sd_a
        of_amplitude = [mean_a, sd_a**-2, 0]
        of_slope = [mean_gamma - regression * mean_a, sd_gamma**-2 / (1 - rho**2), regression]
        return np.array([of_amplitude, of_slope])

    def _mass_in_box(self, hyper: Vector) -> float:
        """Return the probability that the uncut bivariate Gaussian gives to the box.

        It comes from the distribution function at the corners, in Owen's form, whose terms in one variable cancel.
        """
        x_bounds, k = _standardised(hyper, self.box) + 1e-100  # never exactly zero, since they divide
        h = x_bounds[:, None]
        rho = hyper[4]
        root = math.sqrt(1 - rho**2)
        corners = owens_t(h, (k / h - rho) / root) + owens_t(k, (h / k - rho) / root) + np.where(h * k < 0, 0.5, 0.0)
        return float(corners[0, 1] + corners[1, 0] - corners[0, 0] - corners[1, 1])


def _standardised(hyper: Vector, pairs: Matrix) -> Matrix:
    """Return a row of amplitudes and a row of slopes, less the population's means and over its standard deviations."""
    return (pairs - hyper[:2, None]) / hyper[2:4, None]
