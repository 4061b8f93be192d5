"""What a sampler asks of a move."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from hpcpta.quantities import Matrix
from hpcpta.sampling.chain import Chain

Tuning = TypeVar("Tuning")


@dataclass(frozen=True)
class History:
    """The part of burn-in to which a move adapts. Both matrices are (steps, free parameters)."""

    draws: Matrix  # to fit proposals to
    path: Matrix | None = None  # consecutive steps, where there are enough to tell how fast the chain mixes


@dataclass
class NoTuning:
    """The adaptation state of a move that has none."""


class Move(Protocol[Tuning]):
    """An update of some parameters that leaves the posterior invariant.

    One move serves all the chains on a rank, so it keeps nothing of any. What it learns in burn-in is in its *tuning*:
    a dataclass of arrays and numbers, which each chain holds and a checkpoint stores by its fields.
    """

    name: str  # of its tuning in a chain and a checkpoint. Moves of one name share a tuning
    positions: Sequence[int]  # the free parameters that it updates
    tuning_type: type[Tuning]
    inner_moves: Sequence["Move[Any]"] = ()  # any moves that its `step` makes in turn

    def initial_tuning(self, chain: Chain) -> Tuning:
        """Return the adaptation state with which a chain at its starting point begins this move."""
        return self.tuning_type()

    def step(self, chain: Chain, tuning: Tuning) -> None:
        """Move the chain, or leave it. Only in burn-in may this change the tuning."""

    def adapt(self, chain: Chain, tuning: Tuning, history: History) -> None:
        """Fit the move's tuning to the chain's history. The sampler calls this after a few fixed steps."""
        return

    def shared_tuning(self, tuning: Tuning) -> Any:
        """Return the part of a chain's tuning that the chains with which it pools its draws need to see, if any."""
        return None

    def pool(self, chain: Chain, tuning: Tuning, draws: Matrix, shared_tunings: Sequence[Any]) -> None:
        """Fit the move's tuning to the pooled draws of several chains, given the `shared_tuning` of each."""
        self.adapt(chain, tuning, History(draws))


def make_moves(chain: Chain, moves: Iterable[Move[Any]]) -> None:
    """Make these moves in order, each with the chain's tuning for it."""
    for move in moves:
        move.step(chain, chain.tunings[move.name])
