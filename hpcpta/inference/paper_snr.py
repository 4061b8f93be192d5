"""The paper's S/N: mu/sigma of the Gaussian that matches L(A) at its peak, with all else fixed at the truth."""

import math

import numpy as np
from scipy import optimize

from hpcpta.likelihood.eigenmodes import Modes

STEPS_PER_DECADE = 4  # of the power, in the search for peaks
FAINTEST = 1e-8  # the signal-to-noise eigenvalue of the best mode, below which a peak counts as A = 0


def expected_snr(modes: Modes) -> float:
    """sqrt(2 sum (l / (1 + l))^2), from the Fisher information at the true amplitude."""
    return math.sqrt(2 * float(np.sum((modes.ratios / (1 + modes.ratios)) ** 2)))


def measured_snr(modes: Modes) -> float:
    """With x = (A / A_true)^2, it is 2 x sqrt(-d^2 ln L / dx^2) at the highest peak, and 0 for a peak at A = 0."""

    def slope(x: float) -> float:
        variances = 1 + x * modes.ratios
        return float(modes.ratios / variances @ (modes.squares / variances - 1))

    # The search reaches far above the truth, and above what noise alone can feign.
    best = modes.ratios.max()
    low, high = FAINTEST / best, 1e4 * max(1, 1 / best)
    grid = np.geomspace(low, high, math.ceil(STEPS_PER_DECADE * math.log10(high / low)))
    rising = np.array([slope(x) > 0 for x in grid])
    if rising[-1]:
        raise ArithmeticError("the likelihood has no peak near the true amplitude")
    brackets = np.flatnonzero(rising[:-1] & ~rising[1:])
    peaks = [optimize.brentq(slope, grid[i], grid[i + 1], xtol=1e-13 * grid[i]) for i in brackets]
    x = max([0.0, *peaks], key=modes.log_likelihood)
    variances = 1 + x * modes.ratios
    return 2 * math.sqrt(float((x * modes.ratios / variances) ** 2 @ (modes.squares / variances - 0.5)))
