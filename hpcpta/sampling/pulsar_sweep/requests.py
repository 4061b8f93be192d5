"""Work on single pulsars that the collapsed Gibbs sampler asks for. Any rank of a chain's group may be sent it."""

import time
from collections import Counter
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from hpcpta.likelihood.reduced.collapsed_pulsar import SharedPrior
from hpcpta.likelihood.reduced.unbatched import UnbatchedPulsar
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.pulsar_sweep.pulsar import PulsarUpdates
from hpcpta.sampling.pulsar_sweep.turn import BlockError, Turn, TurnSettings

_UPDATES: WeakKeyDictionary[UnbatchedPulsar, PulsarUpdates] = WeakKeyDictionary()


@dataclass(frozen=True)
class CollapsedMatrix:
    """A request for a pulsar's matrix at these values, with all but its red noise integrated out."""

    values: Vector

    def __call__(self, pulsar: UnbatchedPulsar) -> Matrix | None:
        """Return the pulsar's collapsed matrix, or None if its noise is not positive."""
        nothing = np.zeros(2 * pulsar.layout.shared_mode_count)
        evaluated = _updates_of(pulsar).evaluate(self.values, SharedPrior(nothing, nothing))
        return evaluated[0] if evaluated else None


@dataclass(frozen=True)
class TurnResult:
    """Where one pulsar's turn ended, and how its proposals fared."""

    positions: list[int]  # of the pulsar's free parameters
    values: Vector  # of those
    matrix: Matrix  # the collapsed one
    log_likelihood: float
    counts: Counter[str]
    acceptance: dict[int, float]
    error: float  # of the sweeps' approximate gain in ln L
    block_errors: list[BlockError]


@dataclass(frozen=True)
class TakeTurn:
    """A request to update a pulsar's parameters. Each pulsar has its own seed, so no draw depends on who does it."""

    values: Vector
    coefficients: Matrix  # (pulsars, shared columns): the correlated part of the common processes
    uncorrelated: Matrix  # likewise: the variances of the rest of them
    log_likelihoods: Vector  # by pulsar, at `values`
    settings: TurnSettings
    seeds: list[list[int]]

    def __call__(self, pulsar: UnbatchedPulsar) -> tuple[TurnResult | None, float]:
        """Take the pulsar's turn. Returns its result, or None if a factorisation failed; and the seconds it took."""
        began = time.perf_counter()
        updates = _updates_of(pulsar)
        _reseed(updates.rng, *self.seeds[pulsar.index])
        common = SharedPrior(self.coefficients[pulsar.index], self.uncorrelated[pulsar.index])
        turn = Turn(updates.rng, self.values.copy(), common, self.settings)
        evaluated = updates.update(turn, self.log_likelihoods[pulsar.index])
        result = None
        if evaluated:
            values = turn.values[updates.indices]
            result = TurnResult(
                updates.positions, values, *evaluated, turn.counts, turn.acceptance, turn.error, turn.block_errors
            )
        return result, time.perf_counter() - began


def _updates_of(pulsar: UnbatchedPulsar) -> PulsarUpdates:
    """Return the updates of a pulsar's parameters, which each rank builds when it first works on that pulsar."""
    if pulsar not in _UPDATES:
        _UPDATES[pulsar] = PulsarUpdates(pulsar)
    return _UPDATES[pulsar]


def _reseed(rng: np.random.Generator, high: int, low: int, stream: int) -> None:
    """Set a PCG64 generator's state from three random integers.

    A new generator would take as long to make, and to hand to compiled code, as a small pulsar's sweep.
    """
    state = {"state": high << 64 | low, "inc": 2 * stream + 1}
    rng.bit_generator.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}
