"""The move of every pulsar's own parameters at once, given the correlated Fourier coefficients.

A Gibbs cycle has several *rounds*. In each, every pulsar proposes the next pair of its parameters, and is accepted or
rejected by itself. Where pulsars have several pairs, every third round is a differential-evolution jump of all of them.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpcpta.quantities import Indices, Matrix, Vector
from hpcpta.sampling.chain import Chain
from hpcpta.sampling.convergence import rank_correlations
from hpcpta.sampling.moves.move import History, Move
from hpcpta.sampling.moves.pulsar_round import PulsarRound
from hpcpta.sampling.proposals.pairs import PairProposals, PairTuning
from hpcpta.sampling.schedule import Block, in_pairs, power_laws, without_discrete
from hpcpta.sampling.targets import CollapsedPosterior, JointPosterior

ROUNDS = 4  # that every batched pulsar usually takes, and that are each followed by moves of the common spectra
MOST_ROUNDS = 24  # for an unbatched pulsar that mixes slowly
JUMP_EVERY = 3  # rounds
JUMP_DRAWS = 64  # from burn-in, whose differences make the jumps
WALK_SHARE = 0.25  # of the proposals. The rest are independent draws and pivots
EARLY_WALK_SHARE = 0.7  # in the first quarter of burn-in, when the histograms are poor

# An unbatched pulsar costs time in every round that it takes, so it takes only as many as it needs:
GOAL_CYCLES = 7.0  # for one effective sample of its slowest parameter
COMMON_SHARE = 0.5  # of the common parameters' autocorrelation time, below which no pulsar need get

# A collapsed pulsar takes one round, unless it is small, has nothing but red noise, or follows the common parameters:
SMALL_COLUMNS = 128
LEAST_COUPLING = 0.25  # a rank correlation with a common parameter


@dataclass
class PulsarPairsTuning:
    """The proposals for the pulsars' pairs, and the effort that each pulsar gets."""

    pairs: PairTuning
    rounds: Vector  # that each pulsar takes in a cycle, once rounded
    draws: Matrix  # whose differences make the jumps


class PulsarPairsMove(PulsarRound, Move[PulsarPairsTuning]):
    """One round of Metropolis-Hastings updates of all pulsars' continuous parameters, each pulsar tested separately.

    As built it is a cycle's first round, and `rounds` gives them all. A batched pulsar takes `usual_rounds` of them, or
    as many as reach all its pairs.
    """

    name = "pulsar_pairs"
    tuning_type = PulsarPairsTuning

    def __init__(
        self, target: JointPosterior, blocks: Mapping[int, Sequence[Block]], burn_in: int, usual_rounds: int
    ) -> None:
        pairs_of = {pulsar: in_pairs(without_discrete(target.prior, blocks[pulsar])) for pulsar in blocks}
        super().__init__(target, [pulsar for pulsar, pairs in pairs_of.items() if pairs])
        self._burn_in = burn_in
        self._usual_rounds = usual_rounds
        pairs_by_pulsar = [pairs for pairs in pairs_of.values() if pairs]
        all_pairs = [pair for pairs in pairs_by_pulsar for pair in pairs]
        self.positions = [position for pair in all_pairs for position in pair]
        self._proposals = PairProposals(all_pairs, target.prior, power_laws(target.model))
        self._is_unbatched = target.noise.is_unbatched[self._pulsars]

        self._pair_counts = np.array([len(pairs) for pairs in pairs_by_pulsar], dtype=np.intp)
        self._has_jumps = bool((self._pair_counts > 1).any())
        to_cover = self._pair_counts + (self._pair_counts // (JUMP_EVERY - 1) if self._has_jumps else 0)
        batched_rounds = max(usual_rounds, to_cover[~self._is_unbatched].max(initial=0))
        self._least_rounds = np.where(self._is_unbatched, np.maximum(to_cover, 2), batched_rounds)
        most_rounds = ROUNDS if isinstance(target, CollapsedPosterior) else MOST_ROUNDS
        self._most_rounds = np.where(self._is_unbatched, np.maximum(most_rounds, self._least_rounds), batched_rounds)
        self._round = 0
        self._chosen = self._pairs_in_round(0)

    def rounds(self) -> list[Self]:
        """Return a move for each round that a pulsar may take in a cycle, and the usual ones. All share one tuning."""
        moves = [copy.copy(self) for _ in range(self._most_rounds.max(initial=self._usual_rounds))]
        for number, move in enumerate(moves):
            move._round = number
            move._chosen = self._pairs_in_round(number)
        return moves

    def initial_tuning(self, chain: Chain) -> PulsarPairsTuning:
        """Return proposals that follow the pulsars' priors, and just enough rounds to reach all their pairs."""
        rounds = np.maximum(self._least_rounds, float(self._usual_rounds))
        return PulsarPairsTuning(self._proposals.initial_tuning(), rounds, self._target.prior.bulks(chain.rng, 2))

    def step(self, chain: Chain, tuning: PulsarPairsTuning) -> None:
        """Propose new values for every pulsar that takes part in this round, and accept or reject each separately."""
        takes_part = np.rint(tuning.rounds) > self._round
        proposals = np.count_nonzero(takes_part)
        if not proposals:
            return
        if self._chosen is None:
            candidate, log_ratios = self._jump(chain, tuning.draws)
        else:
            share = EARLY_WALK_SHARE if chain.steps < self._burn_in / 4 else WALK_SHARE
            candidate, log_ratios, walked = self._proposals.propose(
                chain.rng, tuning.pairs, chain.point, self._chosen, share
            )
        accepted = self._test(chain, candidate, log_ratios, takes_part)
        if chain.steps >= self._burn_in:
            chain.counts["pulsar_tried"] += int(proposals)
            chain.counts["pulsar_accepted"] += int(np.count_nonzero(accepted))
        elif self._chosen is not None:
            self._proposals.adapt_walks(tuning.pairs, self._chosen, walked & takes_part, accepted)

    def adapt(self, chain: Chain, tuning: PulsarPairsTuning, history: History) -> None:
        """Fit the pulsars' proposals to the draws of burn-in, and choose how many rounds each unbatched one takes."""
        self._proposals.fit(tuning.pairs, history.draws)
        tuning.draws = history.draws[np.linspace(0, len(history.draws) - 1, JUMP_DRAWS).astype(int)]
        if isinstance(self._target, CollapsedPosterior):
            tuning.rounds = self._rounds_by_coupling(history.draws, self._target.red_noise.sizes[self._pulsars])
        elif history.path is not None:
            tuning.rounds = self._rounds_by_mixing(tuning.rounds, history.path)

    def _pairs_in_round(self, number: int) -> Indices | None:
        """Return the pair of parameters that each pulsar proposes in this round of a cycle, or None for a jump."""
        if self._has_jumps and number % JUMP_EVERY == JUMP_EVERY - 1:
            return None
        earlier_jumps = number // JUMP_EVERY if self._has_jumps else 0
        first_pairs = np.cumsum(self._pair_counts) - self._pair_counts
        return first_pairs + (number - earlier_jumps) % self._pair_counts

    def _jump(self, chain: Chain, draws: Matrix) -> tuple[Vector, Vector]:
        """Move each pulsar's continuous parameters by a random share of the difference between two of the draws.

        Returns the candidate, and each pulsar's ln proposal ratio: zero, or minus infinity if it would leave the prior.
        """
        prior = self._target.prior
        owners = self._owners
        pulsars = len(self._pulsars)
        picks = chain.rng.integers(len(draws), size=(2, pulsars + 1))[:, owners]
        shares = np.append(np.minimum(1, 0.15 * 10 ** chain.rng.random(pulsars)), 0)
        candidate = chain.point + shares[owners] * np.subtract(*np.take_along_axis(draws, picks, axis=0))
        candidate = np.where(prior.is_discrete, chain.point, candidate)
        is_outside = np.bincount(owners, (candidate <= prior.low) | (candidate >= prior.high), pulsars + 1) > 0
        return np.where(is_outside[owners], chain.point, candidate), np.where(is_outside[:-1], -np.inf, 0.0)

    def _rounds_by_mixing(self, rounds: Vector, path: Matrix) -> Vector:
        """Return each unbatched pulsar's rounds, scaled by the autocorrelation time of its slowest parameter.

        That time is b var(means of b steps) / var(steps), over eight batches of the (steps, free parameters) path.
        """
        batch = len(path) // 8
        means = path[-8 * batch :].reshape(8, batch, -1).mean(axis=1)
        times = batch * means.var(axis=0, ddof=1) / (path.var(axis=0) + 1e-300)
        slowest = np.zeros(len(self._pulsars) + 1)
        np.maximum.at(slowest, self._owners, times)
        # The root tempers a noisy measure, which the next, longer path will partly repeat.
        factors = np.sqrt(slowest[:-1] / max(GOAL_CYCLES, slowest[-1] * COMMON_SHARE)).clip(0.7, 1.6)
        return np.where(self._is_unbatched, (rounds * factors).clip(self._least_rounds, self._most_rounds), rounds)

    def _rounds_by_coupling(self, draws: Matrix, columns: Indices) -> Vector:
        """Return each collapsed pulsar's rounds: ROUNDS, or just one if its own turn can move its red noise enough."""
        is_common = np.array([parameter.pulsar is None for parameter in self._target.parameters.free])
        couplings = abs(rank_correlations(draws))[:, is_common].max(axis=1, initial=0)
        strongest = np.zeros(len(self._pulsars))
        np.maximum.at(strongest, self._owners[self.positions], couplings[self.positions])
        has_other_parameters = np.isin(np.arange(len(self._pulsars)), np.delete(self._owners, self.positions))
        needs_all = (strongest > LEAST_COUPLING) | (columns <= SMALL_COLUMNS) | ~has_other_parameters
        return np.where(needs_all, float(ROUNDS), 1.0)
