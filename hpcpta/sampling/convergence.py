"""Whether chains have converged: effective sample size, split R-hat, and a block bootstrap."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from hpcpta.quantities import Matrix

MAX_R_HAT = 1.01
FALSE_ALARM = 0.01  # that the bootstrap calls converged chains apart, in any parameter
RESAMPLES = 1000  # over all chains
MIN_DRAWS = 8


@dataclass(frozen=True)
class Diagnosis:
    """Of one parameter. All are NaN for too few draws, or for chains that never moved."""

    ess: float = math.nan  # rank-normalised, of the bulk
    r_hat: float = math.nan  # rank-normalised, split and folded
    mean_error: float = math.nan  # of the mean of all chains, from the bootstrap
    bootstrap_p: float = math.nan  # the chance that the chains' means scatter this much, given their errors

    def passes(self, target_ess: float, parameters: int) -> bool:
        return self.ess >= target_ess and self.r_hat <= MAX_R_HAT and self.bootstrap_p >= FALSE_ALARM / parameters

    def shortfall(self, target_ess: float) -> float:
        """Roughly how many times longer the chains must be. R-hat's excess over 1 falls as 1/length."""
        if math.isnan(self.ess + self.r_hat):
            return math.inf
        return max(target_ess / self.ess, (self.r_hat - 1) / (MAX_R_HAT - 1))


def diagnose(draws: Matrix) -> Diagnosis:
    """From (chains, draws). A lone chain's halves are compared with each other."""
    from arviz_stats.base import array_stats

    if len(draws) == 1:
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1)
    if draws.shape[1] < MIN_DRAWS or not np.ptp(draws, axis=1).all():
        return Diagnosis()
    # ArviZ takes values as small as 1e-15 for constants. A power of two rescales them without rounding.
    spread = 2.0 ** round(math.log2(draws.std()))
    draws = draws / spread
    with np.errstate(all="ignore"):
        ess, r_hat = float(array_stats.ess(draws)), float(array_stats.rhat(draws))
    error, p = block_bootstrap(draws, draws.size / ess)
    return Diagnosis(ess, r_hat, error * spread, p)


def block_bootstrap(draws: Matrix, autocorrelation_time: float) -> tuple[float, float]:
    """The error of the overall mean, and the p-value of the scatter between the chains' means.

    Each chain is resampled in circular blocks, several autocorrelation times long.
    """
    chains, length = draws.shape
    block = min(math.ceil(5 * autocorrelation_time), length // 4)
    blocks = length // block
    sums = np.cumsum(np.pad(np.hstack([draws, draws[:, : block - 1]]), ((0, 0), (1, 0))), axis=1)
    block_means = (sums[:, block:] - sums[:, :-block]) / block
    picks = np.random.default_rng(0).integers(length, size=(chains, max(20, RESAMPLES // chains), min(blocks, 100)))
    variances = [
        each[own].mean(axis=1).var(ddof=1) * own.shape[1] for each, own in zip(block_means, picks, strict=True)
    ]
    # The cuts between blocks lose a share of the correlation, which is put back.
    kept = max(0.5, 1 - (autocorrelation_time - 1 / autocorrelation_time) / (2 * block))
    variance = float(np.mean(variances)) / (length / block - 1) / kept
    scatter = draws.mean(axis=1).var(ddof=1)
    return math.sqrt(variance / chains), float(fdtrc(chains - 1, chains * (blocks - 1), scatter / variance))


def ranks(draws: Matrix) -> Matrix:
    """Within each column, about their mean. Equal draws have equal ranks."""
    ordered = np.sort(draws, axis=0)
    ends = [
        [np.searchsorted(*each, side) for each in zip(ordered.T, draws.T, strict=True)] for side in ("left", "right")
    ]
    return (np.sum(ends, axis=0).T - len(draws)) / 2


def rank_correlations(draws: Matrix) -> Matrix:
    """Between the columns. Zero for one that never changes."""
    standard = ranks(draws)
    standard /= np.sqrt((standard**2).sum(axis=0)) + 1e-9
    return standard.T @ standard


def next_check(draws: int) -> int:
    """The first count of draws, from this one on, at which the chains are compared. The counts never vary."""
    count = 50
    while count < draws:
        count += 10 * math.ceil(count / 80)
    return count
