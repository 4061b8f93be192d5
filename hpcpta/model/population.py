"""A hierarchical prior: every pulsar's (log10_A, gamma) of one process is drawn from one cut Gaussian."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from hpcpta.model.priors import Prior, uniform
from hpcpta.quantities import Indices, Matrix, Vector

MEMBERS = ("log10_A", "gamma")
KEYS = ("log10_A_mean", "gamma_mean", "log10_A_sd", "gamma_sd", "correlation")
NARROWEST, WIDEST = 1 / 40, 1 / 2  # default standard deviations, as shares of the bounds' width
MOST_CORRELATION = 0.9
LEAST_MASS = 1e-9  # within the bounds. Rounding would spoil a smaller one
NODES = 4001


def default_priors(box: Matrix) -> dict[str, Prior]:
    """`box` is (member, end)."""
    widths = [uniform(NARROWEST * width, WIDEST * width) for width in np.ptp(box, axis=1).tolist()]
    priors = [*(uniform(*ends) for ends in box.tolist()), *widths, uniform(-MOST_CORRELATION, MOST_CORRELATION)]
    return dict(zip(KEYS, priors, strict=True))


@dataclass(frozen=True, eq=False)
class Population:
    name: str
    indices: Indices  # as in KEYS
    members: Indices  # (2, pulsars): the slots of the amplitudes and the slopes
    box: Matrix

    @property
    def slots(self) -> Indices:
        """Former name of `indices`."""
        return self.indices

    def log_densities(self, values: Vector) -> Vector:
        """Of each pulsar's pair, within the box."""
        own = values[self.indices]
        (x, y), rho = self._standard(own, values[self.members]), float(own[4])
        if not (mass := self._mass(own)) > LEAST_MASS:
            return np.full(len(x), -np.inf)
        scale = 2 * math.pi * own[2] * own[3] * math.sqrt(1 - rho**2) * mass
        return -(x**2 + (y - rho * x) ** 2 / (1 - rho**2)) / 2 - math.log(scale)

    def quantiles(self, values: Vector, levels: Matrix) -> Matrix:
        """The amplitudes at these levels of their distribution, and the slopes at these levels given them."""
        own = values[self.indices]
        (first, second), rho = self._standard(own, self.box), own[4]

        def slope_ends(x: Vector) -> Matrix:
            return ndtr((second[:, None] - rho * x) / math.sqrt(1 - rho**2))

        nodes = np.linspace(max(first[0], -9), min(first[1], 9), NODES)
        density = np.exp(-(nodes**2) / 2) * np.diff(slope_ends(nodes), axis=0)[0]
        below = np.append(0, np.cumsum(density[1:] + density[:-1]))
        low, high = slope_ends(x := np.interp(levels[0] * below[-1], below, nodes))
        y = rho * x + math.sqrt(1 - rho**2) * ndtri(low + levels[1] * (high - low))
        return (own[:2, None] + own[2:4, None] * [x, y]).clip(self.box[:, :1], self.box[:, 1:])

    def conditionals(self, values: Vector) -> Matrix:
        """For the amplitude, and the slope given it: a centre, a precision, and the share of the amplitude added."""
        mean_a, mean_gamma, sd_a, sd_gamma, rho = values[self.indices]
        lean = rho * sd_gamma / sd_a
        return np.array([[mean_a, sd_a**-2, 0], [mean_gamma - lean * mean_a, sd_gamma**-2 / (1 - rho**2), lean]])

    @staticmethod
    def _standard(own: Vector, pairs: Matrix) -> Matrix:
        return (pairs - own[:2, None]) / own[2:4, None]

    def _mass(self, own: Vector) -> float:
        """From Owen's form of the distribution function at the box's corners. Its terms in one variable cancel."""
        (first, second), rho = self._standard(own, self.box) + 1e-100, own[4]
        h, k, root = first[:, None], second, math.sqrt(1 - rho**2)
        corners = owens_t(h, (k / h - rho) / root) + owens_t(k, (h / k - rho) / root) + (h * k < 0) / 2
        return float(corners[0, 1] + corners[1, 0] - corners[0, 0] - corners[1, 1])
