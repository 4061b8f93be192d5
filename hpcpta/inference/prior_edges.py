"""Whether a posterior presses on a bound of its prior."""

import re

import numpy as np

from hpcpta.model.priors import Prior
from hpcpta.quantities import Vector

AMPLITUDE = re.compile(r"_(log10_(A|Amp|rho_\d+|rms|t2equad|tnequad|ecorr)|[AN]_2009)$")
# The share of draws within half a standard deviation of a bound is 0.14 for a flat posterior, 0.24 for a normal one
# that is cut at its peak, and 0.04 for one that is cut two standard deviations out.
REACHES, PILES_UP = 0.04, 0.24
ABOVE_FLAT = 2.5  # times the density of a flat prior


def pressed_sides(name: str, values: Vector, prior: Prior) -> list[str]:
    """Of "lower" and "upper". Noise that the data do not see fills its prior, and presses on nothing."""
    if name.endswith("_phase") and np.isclose(prior.high - prior.low, 2 * np.pi):
        return []  # its ends meet
    sides = []
    for side, bound in (("lower", prior.low), ("upper", prior.high)):
        share = share_near(values, bound)
        if side == "lower" and AMPLITUDE.search(name):
            pushed = share > PILES_UP and prior.kind != "linear_exp"
        else:
            pushed = share > 2 * REACHES and share * (prior.high - prior.low) > ABOVE_FLAT * values.std() / 2
        sides += [side] * bool(pushed)
    return sides


def pressure_text(side: str, names: str) -> str:
    return f"The posterior presses on the prior's {side} bound in {names}. Widen it, unless that bound is physical."


def share_near(values: Vector, bound: float) -> float:
    """Zero where the draws end well short of the bound."""
    distances, spread = abs(values - bound), values.std()
    return float(np.mean(distances < spread / 2)) if distances.min() < spread / 8 else 0.0
