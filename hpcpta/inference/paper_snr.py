"""The S/N of van Haasteren et al. (2009): mu/sigma of the Gaussian that matches the amplitude's likelihood at its peak.

All other parameters are fixed at the truth.
"""

import math

import numpy as np
from scipy import optimize

from hpcpta.likelihood.eigenmodes import Modes

STEPS_PER_DECADE = 4  # of the background's power, in the search for peaks
NEGLIGIBLE_RATIO = 1e-8  # the signal-to-noise eigenvalue of the best mode, below which a peak counts as A = 0


def expected_snr(modes: Modes) -> float:
    """Return the amplitude's S/N that the Fisher information at its true value predicts.

    It is sqrt(2 sum (l / (1 + l))^2), over the modes' signal-to-noise eigenvalues l.
    """
    return math.sqrt(2 * float(np.sum((modes.ratios / (1 + modes.ratios)) ** 2)))


def measured_snr(modes: Modes) -> float:
    """Return the amplitude's S/N in one data set: its likeliest value over the width of the likelihood's peak.

    With the relative power x = (A / A_true)^2, that is 2 x sqrt(-d^2 ln L / dx^2) at the highest peak, and 0 for a peak
    at A = 0.
    """

    def slope(power: float) -> float:
        """Return 2 d ln L / dx, where the background has x = `power` times its true power."""
        variances = 1 + power * modes.ratios
        return float(modes.ratios / variances @ (modes.squares / variances - 1))

    # The search reaches far above the truth, and above what noise alone can feign.
    largest_ratio = modes.ratios.max()
    low = NEGLIGIBLE_RATIO / largest_ratio
    high = 1e4 * max(1, 1 / largest_ratio)
    powers = np.geomspace(low, high, math.ceil(STEPS_PER_DECADE * math.log10(high / low)))
    is_rising = np.array([slope(power) > 0 for power in powers])
    if is_rising[-1]:
        raise ArithmeticError("the likelihood has no peak near the true amplitude")
    brackets = np.flatnonzero(is_rising[:-1] & ~is_rising[1:])
    peaks = [optimize.brentq(slope, powers[i], powers[i + 1], xtol=1e-13 * powers[i]) for i in brackets]
    best_power = max([0.0, *peaks], key=modes.log_likelihood)
    variances = 1 + best_power * modes.ratios
    return 2 * math.sqrt(float((best_power * modes.ratios / variances) ** 2 @ (modes.squares / variances - 0.5)))
