"""A free spectrum's draws as a likelihood: the product of a density for each frequency (Lamb et al. 2023)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.model.priors import JointPrior, Prior
from hpcpta.quantities import Array, Matrix, Vector

CELLS = 1000
LEAST_LOG = -36.0  # of a density, where there are no draws
SHORTEST_SHARE = 0.25  # the narrowest range that holds this share of the draws sets the kernels' width


@dataclass(frozen=True)
class BinDensities:
    edges: Vector  # in log10 rho, evenly spaced
    logs: Matrix  # (frequencies, cells): ln of the posterior density that a flat prior would give

    @property
    def centres(self) -> Vector:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def log_likelihood(self, log10_rho: Array) -> Array:
        """The last axis has the first frequencies. Below the priors the data see nothing, and above them it is zero."""
        cells = np.searchsorted(self.edges[1:], log10_rho)
        found = self.logs[np.arange(cells.shape[-1]), np.minimum(cells, CELLS - 1)]
        return np.where(cells < CELLS, found, -np.inf).sum(axis=-1)


def bin_densities(draws: Sequence[Array], priors: Sequence[Prior]) -> BinDensities:
    ends = [
        (p.low, p.high) if math.isfinite(p.low) else (d.min() - 0.5, d.max() + 0.5)
        for d, p in zip(draws, priors, strict=True)
    ]
    edges = np.linspace(min(low for low, _ in ends), max(high for _, high in ends), CELLS + 1)
    return BinDensities(
        edges, np.array([_log_density(d.ravel(), p, edges) for d, p in zip(draws, priors, strict=True)])
    )


def _log_density(draws: Vector, prior: Prior, edges: Vector) -> Vector:
    """By Gaussian kernels, mirrored at the bounds, that are wider where the draws are sparse (Abramson 1982)."""
    step, centres = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2
    counts, ordered, run = np.histogram(draws, edges)[0], np.sort(draws), max(1, int(SHORTEST_SHARE * len(draws)))
    sources, weights = centres[counts > 0], counts[counts > 0] / len(draws)
    mirrors = [sources, *(2 * bound - sources for bound in (prior.low, prior.high) if math.isfinite(bound))]

    def smoothed(widths: Vector | float) -> Vector:
        kernels = sum(np.exp(-(((centres[:, None] - each) / widths) ** 2).clip(max=400) / 2) for each in mirrors)
        return np.asarray(kernels / widths) @ weights

    # For a Gaussian, that range is 0.64 standard deviations.
    width = max(step, (ordered[run:] - ordered[:-run]).min() / 0.64 * len(draws) ** -0.2)
    pilot = smoothed(width)[counts > 0]
    density = smoothed(width * np.sqrt(pilot.max() / pilot).clip(max=8))
    inside = centres.clip(prior.low + step / 2, prior.high - step / 2)
    logs = np.log(np.interp(inside, centres, density)) - JointPrior([prior]).log_densities(inside)
    logs = np.where(centres > prior.high, -np.inf, logs - logs.max())
    return (logs - np.log(np.exp(logs).sum() * step)).clip(LEAST_LOG)
