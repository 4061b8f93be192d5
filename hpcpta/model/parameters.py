"""The model's named numbers, fixed or free."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.model.correlations import SampledCorrelation
from hpcpta.model.coupled_prior import CoupledPrior
from hpcpta.model.population import Population
from hpcpta.model.priors import JointPrior, Prior
from hpcpta.quantities import Indices, Vector


@dataclass(frozen=True)
class Parameter:
    name: str
    value: Prior | float
    pulsar: int | None  # None for a parameter of the whole array
    signal: str  # the process or white-noise term that it belongs to
    key: str  # what it is within that part, such as gamma or efac
    backend: str | None = None  # for white noise alone, where "" stands for all of the pulsar's

    @property
    def part(self) -> str:
        """Former name of `signal`."""
        return self.signal


class Parameters:
    """Parts of the model refer to parameters by slot.

    A *point* holds the free parameters alone. `expand` turns it into *values*, which has one entry per slot.
    """

    def __init__(
        self, every: list[Parameter], populations: Sequence[Population] = (), sampled: Sequence[SampledCorrelation] = ()
    ) -> None:
        self.all, self.populations, self.sampled_orfs = every, populations, sampled
        self.free_indices = np.array(
            [slot for slot, p in enumerate(every) if isinstance(p.value, Prior)], dtype=np.intp
        )
        self.free = [every[slot] for slot in self.free_indices]
        self.names = [parameter.name for parameter in self.free]
        self.prior = JointPrior([p.value for p in every if isinstance(p.value, Prior)])
        if populations or sampled:
            self.prior = CoupledPrior([p.value for p in every], populations, sampled)
        # These have moves of their own.
        slots = [each.indices for each in populations] + [each.indices for each in sampled]
        self.coupling = np.isin(self.free_indices, [slot for own in slots for slot in own])
        self._fixed = np.array([np.nan if isinstance(p.value, Prior) else p.value for p in every], dtype=float)
        self.every, self.free_slots, self.sampled = self.all, self.free_indices, sampled  # former names
        self.entries_of = self.free_positions

    def expand(self, point: Vector) -> Vector:
        values = self._fixed.copy()
        values[self.free_indices] = point
        return values

    def is_free(self, slot: int) -> bool:
        return isinstance(self.all[slot].value, Prior)

    def free_positions(self, slots: Indices) -> Indices:
        """The places in a point of those that are free."""
        return np.flatnonzero(np.isin(self.free_indices, slots))
