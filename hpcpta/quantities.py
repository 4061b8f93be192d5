"""Units of time, and names for the kinds of array."""

import numpy as np
from numpy.typing import NDArray

DAY_S = 86400.0
YEAR_S = 365.25 * DAY_S

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
