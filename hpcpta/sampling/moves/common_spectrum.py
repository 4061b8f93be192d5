"""The move of a common spectrum's parameters, which transports the correlated Fourier coefficients with them."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from hpcpta.sampling.chain import Chain
from hpcpta.sampling.moves.move import History, Move
from hpcpta.sampling.proposals.pairs import PairProposals, PairTuning
from hpcpta.sampling.proposals.transport import transport
from hpcpta.sampling.schedule import Block
from hpcpta.sampling.targets import JointPosterior

WALK_SHARE = 0.5  # of the proposals. The rest are independent draws


class CommonSpectrumMove(Move[PairTuning]):
    """A Metropolis-Hastings update of one pair of the common spectra's parameters, within a Gibbs cycle.

    No pulsar is factorised again. As built it moves the first of the `pairs`, and `of_pair` gives the others' moves.
    """

    name = "common_spectrum"
    tuning_type = PairTuning

    def __init__(self, target: JointPosterior, pairs: Sequence[Block], burn_in: int) -> None:
        self.positions = pairs[0]
        self._target = target
        self._burn_in = burn_in
        self._pairs = pairs
        self._proposals = PairProposals(pairs, target.prior)
        self._chosen = np.array([0])

    def of_pair(self, number: int) -> Self:
        """Return the move of another pair of the common spectra's parameters, which shares this move's tuning."""
        move = copy.copy(self)
        move.positions = self._pairs[number]
        move._chosen = np.array([number])
        return move

    def initial_tuning(self, chain: Chain) -> PairTuning:
        """Return proposals for the common spectra that follow their priors."""
        return self._proposals.initial_tuning()

    def step(self, chain: Chain, tuning: PairTuning) -> None:
        """Propose a pair of a common spectrum's parameters together with transported coefficients, and test both."""
        target = self._target
        old = new = target.conditional
        candidate, log_ratios, walked = self._proposals.propose(
            chain.rng, tuning, chain.point, self._chosen, WALK_SHARE
        )
        gain = log_ratios[0]
        if gain > -math.inf:
            common_variances = target.correlated.common_variances(target.parameters.expand(candidate))
            coefficients = old.amplitudes
            log_jacobian = 0.0
            if table := chain.auxiliary.transport:
                coefficients, log_jacobian = transport(
                    target.correlated, table, old.common_variances.log_scales, common_variances.log_scales, coefficients
                )
            new = target.condition(common_variances, coefficients)
            gain += log_jacobian + new.log_density - old.log_density
            if not target.prior.is_flat:
                gain += (target.prior.log_densities(candidate) - target.prior.log_densities(chain.point)).sum()
        is_adapting = chain.steps < self._burn_in
        accepted = chain.accepts(gain, "burn_in" if is_adapting else "common")
        if is_adapting:
            self._proposals.adapt_walks(tuning, self._chosen, walked, np.array([accepted]))
        if accepted:
            chain.point = candidate
            target.conditional = new

    def adapt(self, chain: Chain, tuning: PairTuning, history: History) -> None:
        """Fit the proposals for all pairs of the common spectra's parameters to the draws of burn-in."""
        self._proposals.fit(tuning, history.draws)
