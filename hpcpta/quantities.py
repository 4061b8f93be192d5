"""Units of time, names for the kinds of array, and how a posterior and a data set are summed up."""

import numpy as np
from numpy.typing import NDArray

DAY_S = 86400.0
YEAR_S = 365.25 * DAY_S
QUANTILES = {"q05": 0.05, "q16": 0.16, "median": 0.5, "q84": 0.84, "q95": 0.95}

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def extent_text(pulsars: int, toas: int, years: float) -> str:
    """Return a data set's size in words, such as "67 pulsars, 676,465 TOAs over 16.0 years"."""
    noun = "pulsar" if pulsars == 1 else "pulsars"
    return f"{pulsars} {noun}, {toas:,} TOAs over {years:.1f} years"
