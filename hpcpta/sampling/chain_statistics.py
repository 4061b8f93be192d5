"""The effective sample size and R-hat of split chains, as Vehtari et al. (2021) define them and ArviZ computes them.

ArviZ takes a second to import and several times as long for each parameter, and a detection asks for thousands.
Draws are (chains, draws) throughout.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.special import ndtri

from hpcpta.quantities import Matrix, Vector


def halves(draws: Matrix) -> Matrix:
    """Return the first and the last half of each chain, as twice as many chains."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def normal_scores(draws: Matrix) -> Matrix:
    """Return the draws with each replaced by the normal quantile of its rank among all. Ties share their mean rank."""
    order = np.argsort(draws, axis=None)
    ordered = draws.ravel()[order]
    bounds = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))  # of the runs of ties
    scores = np.empty(draws.size)
    scores[order] = _scores_of_ranks(draws.size)[bounds[:-1] + bounds[1:] - 1].repeat(np.diff(bounds))
    return scores.reshape(draws.shape)


@lru_cache(maxsize=2)
def _scores_of_ranks(count: int) -> Vector:
    """Return Blom's normal scores of the ranks 1, 1.5, 2 and so on, up to `count`."""
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def r_hat(draws: Matrix) -> float:
    """Return the root of the variance of all chains over that within one, without splitting them or taking ranks."""
    chains, length = draws.shape
    means = draws.sum(axis=1) / length  # numpy's `var` would take several times as long as this arithmetic
    deviations = (draws - means[:, None]).ravel()
    offsets = means - means.sum() / chains
    with np.errstate(all="ignore"):
        between = offsets @ offsets / (chains - 1)
        within = deviations @ deviations / (chains * (length - 1))
        return float(np.sqrt(between / within + 1 - 1 / length))


def folded_r_hat(split: Matrix, scores: Matrix) -> float:
    """Return the greater R-hat of the `halves` of chains: of their `normal_scores`, or of their distances' scores.

    The distances are from the median, so they show chains that differ in width.
    """
    ordered = np.sort(split, axis=None)
    median = (ordered[(split.size - 1) // 2] + ordered[split.size // 2]) / 2
    return max(r_hat(scores), r_hat(normal_scores(abs(split - median))))


def effective_size(draws: Matrix) -> float:
    """Return the effective sample size of the mean of two chains or more, without splitting them or taking ranks.

    The autocorrelations are summed in pairs of lags, which may not rise, up to the first pair that is not positive
    (Geyer 1992). Draws that are all the same count in full.
    """
    if not np.ptp(draws):
        return float(draws.size)
    length = draws.shape[1]
    means = draws.mean(axis=1)
    padded_length = fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(draws - means[:, None], padded_length)
    covariances = fft.irfft((spectra.real**2 + spectra.imag**2).mean(axis=0), padded_length)[:length] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + means.var(ddof=1))
    correlations[0] = 1
    most_pairs = (length - 3) // 2
    pairs = correlations[: 2 * most_pairs + 2].reshape(-1, 2).sum(axis=1)
    count = int(np.argmin(np.append(pairs[:most_pairs] > 0, False)))
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1
    if correlations[2 * count] > 0 or pairs[count] >= 0:  # This lag lessens the error where chains alternate.
        time += correlations[2 * count]
    return float(draws.size / max(time, 1 / math.log10(draws.size)))
