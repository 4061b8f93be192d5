"""How a common process is correlated between pulsars: Gamma, from (pulsars, 3) unit vectors."""

from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from hpcpta.quantities import Matrix


def hellings_downs(positions: Matrix) -> Matrix:
    """3/2 x ln x - x/4 + 1/2 with x = (1 - cos theta)/2, and another 1/2 on the diagonal for the pulsar term."""
    x = np.clip((1 - positions @ positions.T) / 2, 0, 1)
    correlation = 1.5 * xlogy(x, x) - x / 4 + 0.5
    np.fill_diagonal(correlation, 1)
    return correlation


CORRELATIONS: dict[str, Callable[[Matrix], Matrix]] = {
    "hd": hellings_downs,
    "none": lambda positions: np.eye(len(positions)),
    "monopole": lambda positions: np.ones((len(positions), len(positions))),
    "dipole": lambda positions: positions @ positions.T,
}
