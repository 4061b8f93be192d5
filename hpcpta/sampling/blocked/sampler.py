"""The blocked Metropolis sampler: exact for the reduced likelihood, with no large factorisation.

A cycle draws the Earth term, and then takes turns between moving every pulsar's own parameters at once, each accepted
separately, and moving the common parameters together with the Earth term. See docs/method.md.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcpta.likelihood.reduced.earth_term import Strengths
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.linalg import batched
from hpcpta.quantities import Indices, Mask, Matrix, Vector
from hpcpta.sampling.blocked.pair_moves import PairMoves
from hpcpta.sampling.blocked.rounds import ROUNDS, RoundPlan
from hpcpta.sampling.chain import Chain, dispersed_start

BURN_IN = 500
LEARN_AT = (0.04, 0.07, 0.1, 0.16, 0.25, 0.4, 0.65, 1.0)  # shares of burn-in
PULSARS_ALONE_UNTIL, COMMON_ALONE_UNTIL = 0.1, 0.12
COMMON_MOVES = 2  # in each round
EARLY_WALK_SHARE, OWN_WALK_SHARE = 0.7, 0.35
COMMON_WALK_SHARE = 0.5
ARCHIVE = 64  # points from burn-in, whose differences make the jumps


@dataclass
class _Given:
    """What a cycle knows at the chain's point, given the Earth term."""

    strengths: Strengths
    amplitudes: Matrix
    earth: Matrix  # (columns, lanes)
    integrals: Vector  # by lane: ln L less the summary's constant
    log_prior: float  # of the amplitudes, but for a constant

    @property
    def log_density(self) -> float:
        return self.log_prior + self.integrals.sum()


class Blocked:
    def __init__(self, likelihood: ReducedLikelihood, burn_in: int | None = None) -> None:
        self.burn_in = BURN_IN if burn_in is None else burn_in
        self._learn_steps = {round(share * self.burn_in) for share in LEARN_AT}
        self._own, self._earth, self._parameters = likelihood.own, likelihood.earth, likelihood.parameters
        self._prior = self._parameters.prior
        self._rounds = RoundPlan(self._parameters, self._own.is_alone)
        self._moves = PairMoves(self._rounds.pairs, self._parameters)
        self._lanes = self._own.lane_of[self._rounds.pulsars]
        self._takes_rounds = np.ones(len(self._lanes), dtype=bool)
        self._summary, self._candidate = self._own.empty_summary(), self._own.empty_summary()
        self._summarised = np.zeros(0)  # the point that `_summary` belongs to

    def start(self, rng: np.random.Generator) -> Chain:
        def log_likelihood(point: Vector) -> float:
            return self._draw_earth(rng, point).log_density + float(self._summary.constant.sum())

        with np.errstate(all="ignore"):
            chain = dispersed_start(rng, self._prior, log_likelihood)
        chain.memory = self._moves.initial_memory() | {
            "rounds": self._rounds.initial_rounds(),
            "archive": np.array([self._prior.bulk(rng.random(len(chain.point))) for _ in range(2)]),
            "history": np.zeros((self.burn_in, len(chain.point))),
            "data_shares": np.zeros(self._earth.shape),
        }
        return chain

    def step(self, chain: Chain) -> None:
        last = chain.memory.get("amplitudes")
        chain.memory["amplitudes"] = self.cycle(chain, adapt=chain.steps < self.burn_in, last=last)

    def cycle(
        self, chain: Chain, adapt: bool = False, backwards: bool = False, last: Matrix | None = None, learn: bool = True
    ) -> Matrix:
        """Returns the Earth term's amplitudes, for the next cycle to overrelax from as its `last`.

        Every move is reversible, so without `last` the cycle backwards is the cycle's adjoint.
        """
        rounds = chain.memory["rounds"].round() * self._takes_rounds
        plan = [(turn, own) for turn in range(max(ROUNDS, int(rounds.max(initial=0)))) for own in (True, False)]
        with np.errstate(all="ignore"):
            if adapt and chain.steps < COMMON_ALONE_UNTIL * self.burn_in:
                given, own_alone = self._warm_up(chain)
                plan = [(turn, own) for turn, own in plan if own == own_alone]
            else:
                given = self._refresh(chain, adapt, last)
            for turn, own in plan[:: -1 if backwards else 1]:
                if own and (taking_part := rounds > turn).any():
                    self._move_pulsars(chain, given, self._rounds.own_pairs(turn), taking_part, adapt)
                elif not own and turn < ROUNDS:
                    for pair in (self._rounds.common_pairs * COMMON_MOVES)[:: -1 if backwards else 1]:
                        given = self._move_common(chain, given, pair, adapt)
        self._summarised = chain.point
        chain.log_posterior = self._log_posterior(chain.point, given)
        if adapt and learn:
            self._learn(chain)
        return given.amplitudes

    def log_posterior_at(self, chain: Chain) -> float | None:
        if chain.steps <= self.burn_in or "amplitudes" not in chain.memory:
            return None
        with np.errstate(all="ignore"):
            given = self._given(self._summarise(chain.point), chain.memory["amplitudes"])
            return self._log_posterior(chain.point, given)

    def _log_posterior(self, point: Vector, given: _Given) -> float:
        """Jointly with the Earth term's amplitudes."""
        constant = self._summary.constant.sum() - given.amplitudes.size * math.log(2 * math.pi) / 2
        return float(given.log_density + constant + self._prior.log_densities(point).sum())

    def _warm_up(self, chain: Chain) -> tuple[_Given, bool]:
        """With no Earth term, first the pulsars settle alone, and then the common processes take what is left.

        A common process that starts out too strong would take up the pulsars' own noise, and be slow to give it back.
        """
        strengths = self._summarise(chain.point)
        if own_alone := chain.steps < PULSARS_ALONE_UNTIL * self.burn_in and len(self._lanes) > 0:
            strengths = replace(strengths, uncorrelated=0 * strengths.uncorrelated)
        return self._given(strengths, np.zeros(self._earth.shape)), own_alone

    def _refresh(self, chain: Chain, adapt: bool, last: Matrix | None) -> _Given:
        given = self._draw_earth(chain.rng, chain.point, last)
        if not math.isfinite(given.log_density):
            # No conditional can be formed here. The amplitudes' prior mean lets the chain walk away.
            chain.counts["failed"] += 1
            return self._given(given.strengths, np.zeros(self._earth.shape))
        if adapt:
            weight = 1 / (1 + (chain.steps - COMMON_ALONE_UNTIL * self.burn_in) / 4)
            shares = chain.memory["data_shares"]
            shares += weight * (self._earth.data_shares(given.strengths) - shares)
        return given

    def _summarise(self, point: Vector) -> Strengths:
        values = self._parameters.expand(point)
        if point is not self._summarised:
            self._own.summarise(values, self._summary)
            self._summarised = point
        return self._earth.strengths(values)

    def _draw_earth(self, rng: np.random.Generator, point: Vector, last: Matrix | None = None) -> _Given:
        strengths = self._summarise(point)
        return self._given(strengths, self._earth.draw(rng, self._summary, strengths, last))

    def _given(self, strengths: Strengths, amplitudes: Matrix) -> _Given:
        earth, summary = self._earth.term(strengths, amplitudes), self._summary
        integrals = batched.integrate(summary.gram, summary.linear, earth, summary.variances + strengths.uncorrelated)
        return _Given(strengths, amplitudes, earth, integrals, -np.vdot(amplitudes, amplitudes) / 2)

    def _move_pulsars(self, chain: Chain, given: _Given, pairs: Indices | None, taking_part: Mask, adapt: bool) -> None:
        if pairs is None:
            point, log_ratios = self._jump(chain)
        else:
            share = EARLY_WALK_SHARE if chain.steps < self.burn_in / 4 else OWN_WALK_SHARE
            point, log_ratios, walked = self._moves.propose(chain.rng, chain.memory, chain.point, pairs, share)
        lanes, new = np.zeros(self._own.lanes, dtype=bool), self._candidate
        lanes[self._lanes] = inside = taking_part & (log_ratios > -np.inf)
        self._own.summarise(self._parameters.expand(point), new, lanes)
        integrals = batched.integrate(new.gram, new.linear, given.earth, new.variances + given.strengths.uncorrelated)
        gains = (new.constant - self._summary.constant + integrals - given.integrals)[self._lanes] + log_ratios
        if not self._prior.is_flat:
            gains += self._prior_gains(chain.point, point)[:-1]
        lanes[self._lanes] = accepted = inside & (-chain.rng.standard_exponential(len(gains)) < gains)
        self._summary.take(new, lanes)
        np.copyto(given.integrals, integrals, where=lanes)
        chain.point = np.where(accepted.take(self._rounds.owners, mode="clip"), point, chain.point)
        chain.counts["failed"] += int(np.count_nonzero(np.isnan(gains) & inside))
        if not adapt:
            chain.counts["pulsar_tried"] += int(np.count_nonzero(taking_part))
            chain.counts["pulsar_accepted"] += int(np.count_nonzero(accepted))
        elif pairs is not None:
            self._moves.tune_walks(chain.memory, pairs, walked & taking_part, accepted)

    def _jump(self, chain: Chain) -> tuple[Vector, Vector]:
        """Differential evolution: each pulsar moves by a share of the difference between two archived points."""
        owners, archive, count = self._rounds.owners, chain.memory["archive"], len(self._lanes)
        ends = chain.rng.integers(len(archive), size=(2, count + 1))[:, owners]
        shares = np.append(np.minimum(1, 0.15 * 10 ** chain.rng.random(count)), 0)
        point = chain.point + shares[owners] * np.subtract(*np.take_along_axis(archive, ends, axis=0))
        outside = np.bincount(owners, (point <= self._prior.low) | (point >= self._prior.high), count + 1) > 0
        return np.where(outside[owners], chain.point, point), np.where(outside[:-1], -np.inf, 0.0)

    def _move_common(self, chain: Chain, given: _Given, pair: Indices, adapt: bool) -> _Given:
        """A mode that the data pin down keeps its size, and one that they do not see keeps its amplitude."""
        point, log_ratio, walked = self._moves.propose(chain.rng, chain.memory, chain.point, pair, COMMON_WALK_SHARE)
        new, gain = given, log_ratio[0]
        if gain > -math.inf:
            strengths = self._earth.strengths(self._parameters.expand(point))
            shares = chain.memory["data_shares"]
            amplitudes, log_jacobian = self._earth.carry(given.strengths, strengths, given.amplitudes, shares)
            new = self._given(strengths, amplitudes)
            gain += log_jacobian + new.log_density - given.log_density
            if not self._prior.is_flat:
                gain += self._prior_gains(chain.point, point)[-1]
        accepted = chain.accepts(gain, "burn_in" if adapt else "common")
        if adapt:
            self._moves.tune_walks(chain.memory, pair, walked, np.array([accepted]))
        if not accepted:
            return given
        chain.point = point
        return new

    def _prior_gains(self, old: Vector, new: Vector) -> Vector:
        """Of each pulsar, and last of the common parameters."""
        gains = self._prior.log_densities(new) - self._prior.log_densities(old)
        return np.bincount(self._rounds.owners, gains, len(self._lanes) + 1).astype(float)

    def _learn(self, chain: Chain) -> None:
        memory, done = chain.memory, chain.steps + 1
        memory["history"][chain.steps] = chain.point
        if done in self._learn_steps and done >= 20:
            history = memory["history"][max(done // 4, min(3 * done // 5, 100)) : done]
            self._moves.learn(memory, history)
            memory["archive"] = history[np.linspace(0, len(history) - 1, ARCHIVE).astype(int)]
            if done > self.burn_in / 3:
                memory["rounds"] = self._rounds.learn(memory["rounds"], history)
        if done == self.burn_in:
            del memory["history"]
