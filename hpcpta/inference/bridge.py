"""Bridge sampling along a ladder of densities (Meng & Wong 1996), with its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit, logsumexp

from hpcpta.quantities import Array, Matrix
from hpcpta.sampling.convergence import MIN_DRAWS

LARGEST_GAIN = 1e12  # stands for infinity, where a density vanishes
LEAST_SHARED_DRAWS = 5  # with fewer, the error of a link cannot be told from its draws


@dataclass(frozen=True)
class Link:
    """Between two densities, a lower and an upper one."""

    value: float  # ln of the ratio of their integrals, the upper over the lower
    overlap: float  # 1 for densities of one shape, and 0 for those that share no draw
    doubt: float  # 0, or where they share too few draws, how far the truth can lie from the value
    pulls: tuple[Matrix, Matrix]  # of each draw on the value, from below and from above


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float
    links: Sequence[Link]
    variances: Sequence[float]  # that each density's draws add to the value, with the doubts of its links

    @property
    def bridged(self) -> bool:
        return not any(link.doubt for link in self.links)


def link(below: Matrix, above: Matrix) -> Link:
    """From the gain ln(upper density / lower density) at the lower one's draws and at the upper's, as (chains, draws).

    The value r solves mean expit(below - r) = mean expit(r - above), and either side is then half the overlap.
    """
    below, above = (gains.clip(-LARGEST_GAIN, LARGEST_GAIN) for gains in (below, above))

    def log_mean(gains: Matrix) -> float:
        logs = log_expit(gains)  # scipy's logsumexp would take ten times as long as its arithmetic
        return float(logs.max() + np.log(np.exp(logs - logs.max()).mean()))

    low, high = min(below.min(), above.min()) - 1, max(below.max(), above.max()) + 1
    value = brentq(lambda r: log_mean(below - r) - log_mean(r - above), low, high, xtol=1e-10, maxiter=500)
    log_half = log_mean(below - value)
    pulls = np.exp(log_expit(below - value) - log_half), -np.exp(log_expit(value - above) - log_half)
    overlap = min(1.0, 2 * math.exp(log_half))
    # By Jensen's inequality the truth lies between the two mean gains.
    apart = overlap * min(below.size, above.size) < LEAST_SHARED_DRAWS
    doubt = max(abs(value - below.mean()), abs(above.mean() - value)) if apart else 0.0
    return Link(value, overlap, float(doubt), pulls)


def link_by_parts(below: Array, above: Array) -> Link:
    """For densities that are products of independent parts, which the last axis has. Each overlaps better than all."""
    links = [link(below[..., part], above[..., part]) for part in range(below.shape[2])]
    down, up = (np.sum([each.pulls[side] for each in links], axis=0) for side in (0, 1))
    value, doubt = (sum(getattr(each, key) for each in links) for key in ("value", "doubt"))
    return Link(value, min(each.overlap for each in links), doubt, (down, up))


def ladder(links: Sequence[Link]) -> Estimate:
    """Neighbouring links use the same draws of the density between them, so their pulls are added first."""
    upwards, downwards = ([each.pulls[side] for each in links] for side in (0, 1))
    pulls = [upwards[0], *map(np.add, upwards[1:], downwards), downwards[-1]]
    variances = np.array([variance_of_mean(values) for values in pulls])
    doubts = np.array([each.doubt for each in links])
    error = math.sqrt(variances.sum()) + float(doubts.sum())
    variances += np.convolve(doubts**2, [0.5, 0.5])
    return Estimate(sum(each.value for each in links), error, links, variances.tolist())


def reweighted(log_weights: Matrix) -> tuple[float, float]:
    """ln of the mean weight, and its error."""
    value = float(logsumexp(log_weights)) - math.log(log_weights.size)
    return value, math.sqrt(variance_of_mean(np.exp(log_weights - value)))


def variance_of_mean(values: Matrix) -> float:
    """Return the variance of the mean of weights that are of order one, given as (chains, draws).

    It allows for autocorrelation and for chains that disagree. It also allows for a tail that the chains have not
    seen: that can hold one effective draw's worth of the posterior, however alike the weights that were seen are.
    """
    from arviz_stats.base import array_stats

    if not (spread := float(values.std())) > 1e-9:
        return 0.0
    effective = float(values.size)
    if values.shape[1] >= MIN_DRAWS:
        with np.errstate(all="ignore"):
            effective = float(np.fmin(effective, array_stats.ess((values - values.mean()) / spread, method="mean")))
    return spread**2 / max(1.0, effective - 1) + 1 / max(1.0, effective) ** 2
