"""Runs one chain, and compares its draws with a distribution that is known by other means."""

import numpy as np
from arviz_stats.base import array_stats

from hpcpta.sampling.chain import chain_rng
from hpcpta.sampling.sampler import advance

LEVELS = (0.1, 0.5, 0.9)
SIGMAS = 4.5


def sample(sampler, draws, seed=1):
    """Run one chain, and return its draws after burn-in, of shape (parameters, draws), and the chain."""
    chain = sampler.start(chain_rng(seed, 0))
    return advance(sampler, chain, sampler.burn_in + draws)[:, :-1].T, chain


def share_below(draws, value):
    """With its Monte Carlo variance."""
    below = (draws < value).astype(float)
    ess = float(array_stats.ess(below[None], method="mean"))
    assert ess > 100, "too few effective samples for the test to mean much"
    return below.mean(), below.var() / ess


def assert_follows(draws, quantile):
    """Assert that the share of draws below `quantile(level)` is within `SIGMAS` errors of each of `LEVELS`."""
    for level in LEVELS:
        share, variance = share_below(draws, quantile(level))
        assert abs(share - level) < SIGMAS * variance**0.5, (level, share)


def assert_follows_grid(draws, likelihood, bounds, cells=40):
    """Assert that each parameter's draws follow its marginal of exp(`likelihood`), summed on a grid in `bounds`."""
    edges = [np.linspace(*bound, cells + 1) for bound in bounds]
    centres = np.stack(np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij"), axis=-1)
    log_density = np.apply_along_axis(likelihood, -1, centres)
    density = np.exp(log_density - log_density.max())
    for axis, edge in enumerate(edges):
        cumulative = np.cumsum([0, *np.moveaxis(density, axis, 0).reshape(cells, -1).sum(axis=1)]) / density.sum()
        assert_follows(draws[axis], lambda level: np.interp(level, cumulative, edge))  # noqa: B023
