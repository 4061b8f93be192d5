"""The blocked Metropolis sampler: exact for the reduced likelihood, with no large factorisation.

A cycle draws the Earth term, and then takes turns between moving every pulsar's own parameters at once, each accepted
separately, and moving the common parameters together with the Earth term. See docs/method.md.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hpcpta.likelihood.earth import Strengths
from hpcpta.likelihood.reduced import ReducedLikelihood
from hpcpta.linalg import batched
from hpcpta.quantities import Indices, Matrix, Vector
from hpcpta.sampling.chain import Chain, dispersed_start
from hpcpta.sampling.pairs import PairMoves

BURN_IN = 500
LEARN_AT = (0.05, 0.1, 0.2, 0.35, 0.6, 1.0)  # shares of burn-in
OWN_ROUNDS = 4
COMMON_MOVES = 2
OWN_WALK_SHARE = 0.3
COMMON_WALK_SHARE = 0.5


@dataclass
class _Given:
    """What a cycle knows at the chain's point, given the Earth term."""

    strengths: Strengths
    amplitudes: Matrix
    earth: Matrix  # (columns, lanes)
    integrals: Vector  # by lane: ln L less the summary's constant


class Blocked:
    def __init__(self, likelihood: ReducedLikelihood, burn_in: int | None = None) -> None:
        self.burn_in = BURN_IN if burn_in is None else burn_in
        self._learn_steps = {round(share * self.burn_in) for share in LEARN_AT}
        self._own, self._earth, self._parameters = likelihood.own, likelihood.earth, likelihood.parameters
        self._prior = self._parameters.prior
        self._summary, self._candidate = self._own.empty_summary(), self._own.empty_summary()
        self._summarised = np.zeros(0)  # the point that `_summary` belongs to

        parts: dict[tuple[int | None, str], list[int]] = defaultdict(list)
        for index, parameter in enumerate(self._parameters.free):
            parts[parameter.pulsar, parameter.part].append(index)
        pairs: list[list[int]] = []
        pairs_of: dict[int | None, list[int]] = defaultdict(list)
        for (pulsar, _), members in parts.items():
            for first in range(0, len(members), 2):
                pairs_of[pulsar].append(len(pairs))
                pairs.append(members[first : first + 2])
        self._moves = PairMoves(pairs, self._prior)
        common = [np.array([pair]) for pair in pairs_of.pop(None, [])]
        self._lanes = self._own.lane_of[np.array(list(pairs_of), dtype=np.intp)]
        rounds = max(OWN_ROUNDS, *map(len, pairs_of.values()), 0)
        self._plan: list[tuple[bool, Indices]] = []
        for turn in range(rounds):
            if pairs_of:
                self._plan.append((True, np.array([own[turn % len(own)] for own in pairs_of.values()])))
            self._plan += [(False, pair) for pair in common * COMMON_MOVES]

    def start(self, rng: np.random.Generator) -> Chain:
        def log_likelihood(point: Vector) -> float:
            given = self._draw_earth(rng, point)[0]
            return float(self._summary.constant.sum() + given.integrals.sum())

        with np.errstate(all="ignore"):
            chain = dispersed_start(rng, self._prior, log_likelihood)
        chain.memory = self._moves.initial_memory()
        chain.memory["history"] = np.zeros((self.burn_in, len(chain.point)))
        chain.memory["data_shares"] = np.zeros(self._earth.shape)
        return chain

    def step(self, chain: Chain) -> None:
        self.cycle(chain, adapt=chain.steps < self.burn_in)

    def cycle(self, chain: Chain, adapt: bool = False, backwards: bool = False) -> None:
        """Every move is reversible, so the cycle backwards is the cycle's adjoint."""
        with np.errstate(all="ignore"):
            given, precisions = self._draw_earth(chain.rng, chain.point)
            if not math.isfinite(given.integrals.sum()):
                # No conditional can be formed here. The amplitudes' prior mean lets the chain walk away.
                chain.counts["failed"] += 1
                given = self._given(given.strengths, np.zeros(self._earth.shape))
            elif adapt:
                memory = 1 + chain.steps / 4
                chain.memory["data_shares"] += (1 - 1 / precisions - chain.memory["data_shares"]) / memory
            for is_own, pairs in self._plan[:: -1 if backwards else 1]:
                given = (self._move_pulsars if is_own else self._move_common)(chain, given, pairs, adapt)
        self._summarised = chain.point
        joint = self._summary.constant.sum() + given.integrals.sum() - _log_normal(given.amplitudes)
        chain.log_posterior = float(joint + self._prior.log_densities(chain.point).sum())
        if adapt:
            self._learn(chain)

    def _draw_earth(self, rng: np.random.Generator, point: Vector) -> tuple[_Given, Matrix]:
        values = self._parameters.expand(point)
        if point is not self._summarised:
            self._own.summarise(values, self._summary)
            self._summarised = point
        strengths = self._earth.strengths(values)
        amplitudes, precisions = self._earth.draw(rng, self._summary, strengths)
        return self._given(strengths, amplitudes), precisions

    def _given(self, strengths: Strengths, amplitudes: Matrix) -> _Given:
        earth = (self._earth.scales(strengths) * amplitudes) @ self._earth.modes
        summary = self._summary
        integrals = batched.integrate(summary.gram, summary.linear, earth, summary.variances + strengths.uncorrelated)
        return _Given(strengths, amplitudes, earth, integrals)

    def _move_pulsars(self, chain: Chain, given: _Given, pairs: Indices, adapt: bool) -> _Given:
        point, log_ratios, walked = self._moves.propose(chain.rng, chain.memory, chain.point, pairs, OWN_WALK_SHARE)
        lanes, new = np.zeros(self._own.lanes, dtype=bool), self._candidate
        lanes[self._lanes] = inside = log_ratios > -np.inf
        self._own.summarise(self._parameters.expand(point), new, lanes)
        integrals = batched.integrate(new.gram, new.linear, given.earth, new.variances + given.strengths.uncorrelated)
        gains = (new.constant - self._summary.constant + integrals - given.integrals)[self._lanes]
        gains += log_ratios + self._prior_gains(chain.point, point, pairs)
        lanes[self._lanes] = accepted = -chain.rng.standard_exponential(len(pairs)) < gains
        self._summary.take(new, lanes)
        np.copyto(given.integrals, integrals, where=lanes)
        rejected = self._moves.pairs[pairs[~accepted]]
        point[rejected] = chain.point[rejected]
        chain.point = point
        chain.counts["failed"] += int(np.count_nonzero(np.isnan(gains) & inside))
        if adapt:
            self._moves.tune_walks(chain.memory, pairs, walked, accepted)
        else:
            chain.counts["pulsar_tried"] += len(pairs)
            chain.counts["pulsar_accepted"] += int(np.count_nonzero(accepted))
        return given

    def _move_common(self, chain: Chain, given: _Given, pair: Indices, adapt: bool) -> _Given:
        """A mode that the data pin down keeps its size, and one that they do not see keeps its amplitude."""
        point, log_ratio, walked = self._moves.propose(chain.rng, chain.memory, chain.point, pair, COMMON_WALK_SHARE)
        new, gain = given, log_ratio[0]
        if gain > -math.inf:
            strengths = self._earth.strengths(self._parameters.expand(point))
            change = (given.strengths.log_scales - strengths.log_scales).take(self._earth.process_of_mode, axis=1)
            change *= chain.memory["data_shares"]
            new = self._given(strengths, given.amplitudes * np.exp(change))
            gain += change.sum() + _log_normal(given.amplitudes) - _log_normal(new.amplitudes)
            gain += (new.integrals - given.integrals).sum() + self._prior_gains(chain.point, point, pair).sum()
        accepted = chain.accepts(gain, "burn_in" if adapt else "common")
        if adapt:
            self._moves.tune_walks(chain.memory, pair, walked, np.array([accepted]))
        if not accepted:
            return given
        chain.point = point
        return new

    def _prior_gains(self, old: Vector, new: Vector, pairs: Indices) -> Vector:
        if self._prior.is_flat:
            return np.zeros(len(pairs))
        gains = self._prior.log_densities(new) - self._prior.log_densities(old)
        first, second = self._moves.pairs[pairs].T
        return gains[first] + gains[second] * (first != second)

    def _learn(self, chain: Chain) -> None:
        done = chain.steps + 1
        chain.memory["history"][chain.steps] = chain.point
        if done in self._learn_steps and done >= 20:
            self._moves.learn(chain.memory, chain.memory["history"][max(done // 4, min(done // 2, 100)) : done])
        if done == self.burn_in:
            del chain.memory["history"]


def _log_normal(amplitudes: Matrix) -> float:
    """Minus ln of the amplitudes' prior density."""
    return (float(np.vdot(amplitudes, amplitudes)) + amplitudes.size * math.log(2 * math.pi)) / 2
