"""Measures how fast each parameter mixes along a chain's path, from which the pulsars' turns take their effort."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.convergence import ranks


@dataclass
class Mixing:
    """How fast each free parameter has mixed."""

    correlations: Vector  # of its ranks, between one step and the next
    holding_times: Vector  # the steps for which it keeps its value, averaged over the steps

    @classmethod
    def along(cls, path: Matrix) -> Self:
        """Measure the mixing of a (steps, parameters) path.

        With runs of equal values of the lengths L, the holding time is sum L^2 / sum L. That is a lower bound on the
        autocorrelation time.
        """
        ranked = ranks(path)
        correlations = 1 - (np.diff(ranked, axis=0) ** 2).mean(axis=0) / (2 * (ranked**2).mean(axis=0) + 1e-9)
        steps = np.arange(len(path))[:, None]
        has_moved = np.diff(path, axis=0, prepend=np.nan) != 0
        ages = steps - np.maximum.accumulate(np.where(has_moved, steps, 0), axis=0)
        return cls(correlations, 1 + 2 * ages.mean(axis=0))

    @classmethod
    def mean_of(cls, by_chain: Sequence[Self]) -> Self:
        """Return the mean of several chains' measures, since one short path says little."""
        correlations = np.mean([mixing.correlations for mixing in by_chain], axis=0)
        return cls(correlations, np.mean([mixing.holding_times for mixing in by_chain], axis=0))
