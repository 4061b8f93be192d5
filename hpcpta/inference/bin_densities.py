"""A free spectrum's draws as a likelihood: the product of a density for each frequency (Lamb et al. 2023)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.model.priors import JointPrior, Prior
from hpcpta.quantities import Array, Matrix, Vector

CELLS = 1000  # of the grid in log10 rho on which the densities are tabulated
LEAST_LOG = -36.0  # the floor of a ln density, which holds where there are no draws
SHORTEST_SHARE = 0.25  # The narrowest range that holds this share of the draws sets the kernels' width.
SHORTEST_RANGE_SIGMAS = 0.64  # the length of that range for a Gaussian, in standard deviations
MOST_WIDENING = 8  # of a kernel where the draws are sparse, over one at the peak


@dataclass(frozen=True)
class BinDensities:
    """The likelihood of log10 rho at each frequency of a free spectrum, tabulated on one grid."""

    edges: Vector  # of the grid's cells, evenly spaced in log10 rho
    logs: Matrix  # (frequencies, cells): ln of the posterior density that a flat prior would give

    @property
    def centres(self) -> Vector:
        """The value of log10 rho at the middle of each cell of the grid."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    def log_likelihood(self, log10_rho: Array) -> Array:
        """Return ln L of spectra: the sum of each frequency's tabulated ln density at its log10 rho.

        The last axis of `log10_rho` runs over the first frequencies, and is summed over. Below the grid the data see
        nothing, so the density keeps its lowest cell's value. Above the grid it is zero.
        """
        cells = np.searchsorted(self.edges[1:], log10_rho)
        log_densities = self.logs[np.arange(cells.shape[-1]), np.minimum(cells, CELLS - 1)]
        return np.where(cells < CELLS, log_densities, -np.inf).sum(axis=-1)


def bin_densities(draws: Sequence[Array], priors: Sequence[Prior]) -> BinDensities:
    """Estimate the likelihood of log10 rho at each frequency, from that frequency's posterior draws and its prior."""
    lows = []
    highs = []
    for values, prior in zip(draws, priors, strict=True):
        is_bounded = math.isfinite(prior.low)
        lows.append(prior.low if is_bounded else values.min() - 0.5)
        highs.append(prior.high if is_bounded else values.max() + 0.5)
    edges = np.linspace(min(lows), max(highs), CELLS + 1)
    logs = [_log_density(values.ravel(), prior, edges) for values, prior in zip(draws, priors, strict=True)]
    return BinDensities(edges, np.array(logs))


def _log_density(draws: Vector, prior: Prior, edges: Vector) -> Vector:
    """Return ln of the draws' density over their prior's, normalised, in each cell between these evenly spaced edges.

    The estimate uses Gaussian kernels that are mirrored at the prior's bounds, and are wider where the draws are sparse
    (Abramson 1982).
    """
    cell_width = edges[1] - edges[0]
    centres = (edges[1:] + edges[:-1]) / 2
    counts = np.histogram(draws, edges)[0]
    is_occupied = counts > 0
    sources = centres[is_occupied]
    weights = counts[is_occupied] / len(draws)
    images = [sources, *(2 * bound - sources for bound in (prior.low, prior.high) if math.isfinite(bound))]

    def smoothed(widths: Vector | float) -> Vector:
        """Return the unnormalised density in every cell, for kernels of these widths at the occupied cells."""
        kernels = sum(np.exp(-(((centres[:, None] - image) / widths) ** 2).clip(max=400) / 2) for image in images)
        return np.asarray(kernels / widths) @ weights

    ordered = np.sort(draws)
    in_range = max(1, int(SHORTEST_SHARE * len(draws)))
    shortest_range = (ordered[in_range:] - ordered[:-in_range]).min()
    width = max(cell_width, shortest_range / SHORTEST_RANGE_SIGMAS * len(draws) ** -0.2)
    pilot = smoothed(width)[is_occupied]
    density = smoothed(width * np.sqrt(pilot.max() / pilot).clip(max=MOST_WIDENING))

    inside = centres.clip(prior.low + cell_width / 2, prior.high - cell_width / 2)
    logs = np.log(np.interp(inside, centres, density)) - JointPrior([prior]).log_densities(inside)
    logs = np.where(centres > prior.high, -np.inf, logs - logs.max())
    return (logs - np.log(np.exp(logs).sum() * cell_width)).clip(LEAST_LOG)
