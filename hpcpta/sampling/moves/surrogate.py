"""Surrogate transitions: exact for a costly likelihood, with a cheap one doing the exploring."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hpcpta.likelihood.protocol import Likelihood
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.sampling.chain import Chain
from hpcpta.sampling.moves.gibbs_cycle import GibbsCycle
from hpcpta.sampling.moves.move import Move, make_moves

CYCLES = 8  # of Gibbs, for each costly likelihood
SETTLING_STEPS = 4  # the last steps of burn-in, which use the costly likelihood


@dataclass
class SurrogateState:
    """What the move knows of the chain's point."""

    log_weight: float = -math.inf  # ln(L_exact / L_reduced). Until a point has been weighed, any finite one is accepted


class SurrogateMove(Move[SurrogateState]):
    """Runs Metropolis-within-Gibbs on the reduced posterior, and accepts the end with probability min(1, w'/w).

    Here w = L_exact / L_reduced. That needs a reversible kernel, so the moves run forwards or backwards at random.

    Args:
        exact: The costly likelihood.
        reduced: The cheap one.
        gibbs_step: One step of Metropolis-within-Gibbs on that: reversible moves, and then one Gibbs cycle, repeated.
        adapting_steps: The count of first steps that are just `gibbs_step`, in which its moves adapt.
    """

    name = "surrogate"
    positions = ()
    tuning_type = SurrogateState

    def __init__(
        self, exact: Likelihood, reduced: ReducedLikelihood, gibbs_step: Sequence[Move[Any]], adapting_steps: int
    ) -> None:
        self.inner_moves = gibbs_step
        self._exact = exact
        self._reduced = reduced
        self._adapting_steps = adapting_steps
        self._cycle = next(move for move in gibbs_step if isinstance(move, GibbsCycle))
        self._other_moves = [move for move in gibbs_step if move is not self._cycle]

    def step(self, chain: Chain, tuning: SurrogateState) -> None:
        """Move the chain on the reduced posterior, and then accept or undo all of that by the exact likelihood."""
        if chain.steps < self._adapting_steps:
            make_moves(chain, self.inner_moves)
            return
        old_point = chain.point
        old_log_posterior = chain.log_posterior
        self._move_reversibly(chain)
        exact = self._exact(chain.point)
        log_weight = exact - self._reduced(chain.point)
        chain.counts["likelihoods"] += 1
        if chain.accepts(log_weight - tuning.log_weight, "exact"):
            tuning.log_weight = log_weight
            chain.log_posterior = exact + self._reduced.parameters.prior.log_density(chain.point)
        else:
            chain.point = old_point
            chain.log_posterior = old_log_posterior

    def _move_reversibly(self, chain: Chain) -> None:
        """Make the moves outside the Gibbs cycle and then CYCLES cycles, or with equal chance all that backwards."""
        if self._reduced.parameters.sampled_orfs:
            chain.auxiliary.forget_eigenbasis()  # it may be that of a correlation which the last step rejected
        backwards = chain.rng.random() < 0.5
        if not backwards:
            make_moves(chain, self._other_moves)
        for _ in range(CYCLES):
            self._cycle.step_reversibly(chain, chain.tunings[self._cycle.name], backwards)
        if backwards:
            make_moves(chain, reversed(self._other_moves))
