"""The blocked Metropolis sampler: exact for the reduced likelihood, with no large factorisation.

A cycle draws the Earth term, and then takes turns between moving every pulsar's own parameters at once, each accepted
separately, and moving the common parameters together with the Earth term. See docs/method.md.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from hpcpta.likelihood.reduced.correlated import CommonVariances, Conditional, CorrelatedCoefficients
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.red_noise_alone import RedNoiseAlone
from hpcpta.linalg import batched
from hpcpta.linalg.compiled import compiled
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector
from hpcpta.sampling.blocked.correlation_moves import CorrelationMoves, correlation_moves
from hpcpta.sampling.blocked.population_moves import PopulationMoves
from hpcpta.sampling.blocked.rounds import ROUNDS, RoundPlan
from hpcpta.sampling.chain import Chain, Density, dispersed_start
from hpcpta.sampling.proposals.pairs import PairProposals, PairTuning
from hpcpta.sampling.proposals.transport import TransportTable, tabulate, transport

BURN_IN = 500
LEARN_AT = (0.04, 0.07, 0.1, 0.16, 0.25, 0.4, 0.65, 1.0)  # shares of burn-in
MEET_FROM, OFFERED = 0.4, 256  # a share of burn-in, and the most points that a chain gives the others
LEAST_TO_LEARN = 20  # steps
PULSARS_ALONE_UNTIL, COMMON_ALONE_UNTIL = 0.1, 0.12
COMMON_MOVES = 3  # in each round, unless there are more pairs than that
EARLY_WALK_SHARE, OWN_WALK_SHARE = 0.7, 0.25
COMMON_WALK_SHARE = 0.5
CARRY_POINTS = 8
CYCLES_PER_CORRELATION = 4  # between moves of a sampled correlation, which cost far more
ARCHIVE = 64  # points from burn-in, whose differences make the jumps
CommonMove = Callable[[Chain, Conditional, bool], Conditional]


class Blocked:
    def __init__(
        self,
        likelihood: ReducedLikelihood,
        burn_in: int | None = None,
        red: RedNoiseAlone | None = None,
        pools: bool = False,
    ) -> None:
        """With `red`, it moves the common parameters and the red noise alone. Only if it `pools` do chains meet."""
        self._correlations = correlation_moves(likelihood)
        self._cycles = CYCLES_PER_CORRELATION if self._correlations else 1
        self.burn_in = BURN_IN // self._cycles if burn_in is None else burn_in
        self._learn_steps = {step for share in LEARN_AT if (step := round(share * self.burn_in)) >= LEAST_TO_LEARN}
        self.meetings = {step for step in self._learn_steps if pools and step >= MEET_FROM * self.burn_in}
        self._own, self._parameters = red or likelihood.own_noise, likelihood.parameters
        self._earth = (
            CorrelatedCoefficients(likelihood.model.commons, red.lane_of, red.lanes) if red else likelihood.correlated
        )
        self.density = Density.JOINT if math.prod(self._earth.shape) else Density.POSTERIOR
        self._prior = self._parameters.prior
        self._rounds = RoundPlan(self._parameters, self._own.is_unbatched, red.sampled if red else None)
        self._moves = PairProposals(self._rounds.pairs, self._parameters)
        self._populations, pairs = PopulationMoves(self._parameters), self._rounds.common_pairs
        self._common_moves: list[CommonMove] = [partial(self._move_common, pair) for pair in pairs]
        self._common_moves *= math.ceil(COMMON_MOVES / max(1, len(pairs)))
        self._common_moves += [self._move_populations] if self._populations.entries else []
        self._carries = bool(self._rounds.common_pairs and self._earth.shape[1])
        self._lanes = self._own.lane_of[self._rounds.pulsars]
        self._summary, self._candidate = self._own.empty_gaussians(), self._own.empty_gaussians()
        self._summarised = np.zeros(0)  # the point that `_summary` belongs to

    def start(self, rng: np.random.Generator) -> Chain:
        chain = dispersed_start(rng, self._prior, partial(self.log_likelihood_near, rng))
        chain.memory = self.initial_memory(rng) | {"history": np.zeros((self.burn_in, len(chain.point)))}
        return chain

    def log_likelihood_near(self, rng: np.random.Generator, point: Vector) -> float:
        """Jointly with a draw of the Earth term, so it is finite just where the likelihood is."""
        with np.errstate(all="ignore"):
            return self._draw_earth(rng, point).log_density + float(self._summary.constant.sum())

    def log_likelihoods(self, given: Conditional) -> Vector:
        """Of each pulsar, at the end of the latest cycle."""
        return (self._summary.constant + given.integrals)[self._own.lane_of]

    def initial_memory(self, rng: np.random.Generator) -> dict[str, Array]:
        return vars(self._moves.initial_tuning()) | {
            "rounds": self._rounds.initial_rounds(),
            "archive": self._prior.bulks(rng, 2),
        }

    def step(self, chain: Chain) -> None:
        self.advance(chain, self._cycles)
        if chain.steps < self.burn_in:
            self._learn(chain)

    def offer(self, chain: Chain) -> dict[str, Array]:
        points = _settled(chain.memory["history"], chain.steps)
        return {"points": points[:: math.ceil(len(points) / OFFERED)]}

    def meet(self, chain: Chain, offers: Sequence[dict[str, Array]]) -> None:
        """An arm of a pulsar's posterior that one chain has found, the others can then reach and leave."""
        if len(offers) > 1:
            self._fit_moves(chain, np.concatenate([each["points"] for each in offers]))

    def advance(self, chain: Chain, cycles: int) -> Conditional:
        self._move_correlations(chain, self._correlations)
        for _ in range(cycles):
            given = self.cycle(chain, chain.steps < self.burn_in, last=chain.memory.get("amplitudes"))
            chain.memory["amplitudes"] = given.amplitudes
        return given

    def advance_reversibly(self, chain: Chain, cycles: int) -> None:
        """Forwards or backwards, at random. It leaves `log_posterior` out of date."""
        backwards = chain.rng.random() < 0.5
        self._move_correlations(chain, [] if backwards else self._correlations)
        for _ in range(cycles):
            self.cycle(chain, backwards=backwards)
        self._move_correlations(chain, self._correlations[::-1] if backwards else [])

    def _move_correlations(self, chain: Chain, moves: Sequence[CorrelationMoves]) -> None:
        """With the Earth term integrated out. What was known of it belongs to the old modes."""
        for key in ("amplitudes", "carry_means") if self._correlations else ():
            chain.memory.pop(key, None)
        for each in moves if chain.steps >= COMMON_ALONE_UNTIL * self.burn_in else ():
            each.make(chain, adapt=chain.steps < self.burn_in)

    def cycle(
        self, chain: Chain, adapt: bool = False, backwards: bool = False, last: Matrix | None = None
    ) -> Conditional:
        """The next cycle may overrelax from the amplitudes that this one ends with, as its `last`.

        Every move is reversible, so without `last` the cycle backwards is the cycle's adjoint.
        """
        if chain.steps >= self.burn_in:
            chain.memory.pop("history", None)
        rounds = chain.memory["rounds"].round()
        plan = [(turn, own) for turn in range(max(ROUNDS, int(rounds.max(initial=0)))) for own in (True, False)]
        with np.errstate(all="ignore"):
            if adapt and chain.steps < COMMON_ALONE_UNTIL * self.burn_in:
                given, own_alone = self._warm_up(chain)
                plan = [(turn, own) for turn, own in plan if own == own_alone]
            else:
                given = self._refresh(chain, last)
            for turn, own in plan[:: -1 if backwards else 1]:
                if own and (taking_part := rounds > turn).any():
                    given = self._move_pulsars(chain, given, self._rounds.own_pairs(turn), taking_part, adapt)
                elif not own and turn < ROUNDS:
                    for move in self._common_moves[:: -1 if backwards else 1]:
                        given = move(chain, given, adapt)
        self._summarised = chain.point
        chain.log_posterior = self._log_posterior(chain.point, given)
        return given

    def log_posterior_at(self, chain: Chain) -> float | None:
        if chain.steps <= self.burn_in or "amplitudes" not in chain.memory:
            return None
        with np.errstate(all="ignore"):
            given = self._given(self._summarise(chain.point), chain.memory["amplitudes"])
            return self._log_posterior(chain.point, given)

    def _log_posterior(self, point: Vector, given: Conditional) -> float:
        """Jointly with the Earth term's amplitudes."""
        constant = self._summary.constant.sum() - given.amplitudes.size * math.log(2 * math.pi) / 2
        return float(given.log_density + constant + self._prior.log_densities(point).sum())

    def _warm_up(self, chain: Chain) -> tuple[Conditional, bool]:
        """With no Earth term, first the pulsars settle alone, and then the common processes take what is left.

        A common process that starts out too strong would take up the pulsars' own noise, and be slow to give it back.
        """
        strengths = self._summarise(chain.point)
        if own_alone := chain.steps < PULSARS_ALONE_UNTIL * self.burn_in and len(self._lanes) > 0:
            strengths = strengths._replace(uncorrelated=0 * strengths.uncorrelated)
        return self._given(strengths, np.zeros(self._earth.shape)), own_alone

    def _refresh(self, chain: Chain, last: Matrix | None) -> Conditional:
        if self._carries and "carry_means" not in chain.memory:  # early in burn-in, or in a chain from 0.1.0
            self._tabulate(chain, chain.point[None] if chain.steps < self.burn_in else chain.memory["archive"])
        given = self._draw_earth(chain.rng, chain.point, last)
        if not math.isfinite(given.log_density):
            # No conditional can be formed here. The amplitudes' prior mean lets the chain walk away.
            chain.counts["failed"] += 1
            return self._given(given.common_variances, np.zeros(self._earth.shape))
        return given

    def _summarise(self, point: Vector) -> CommonVariances:
        values = self._parameters.expand(point)
        if point is not self._summarised:
            self._own.marginalise(values, self._summary)
            self._summarised = point
        return self._earth.common_variances(values)

    def _draw_earth(self, rng: np.random.Generator, point: Vector, last: Matrix | None = None) -> Conditional:
        strengths = self._summarise(point)
        return self._given(strengths, self._earth.draw(rng, self._summary, strengths, last))

    def _given(self, strengths: CommonVariances, amplitudes: Matrix) -> Conditional:
        return self._earth.conditional(self._summary, strengths, amplitudes)

    def _move_pulsars(
        self, chain: Chain, given: Conditional, pairs: Indices | None, taking_part: Mask, adapt: bool
    ) -> Conditional:
        if pairs is None:
            point, log_ratios = self._jump(chain)
        else:
            share = EARLY_WALK_SHARE if chain.steps < self.burn_in / 4 else OWN_WALK_SHARE
            point, log_ratios, walked = self._moves.propose(chain.rng, pair_tuning(chain), chain.point, pairs, share)
        lanes, new, old = np.zeros(self._own.lanes, dtype=bool), self._candidate, self._summary
        lanes[self._lanes] = taking_part & (log_ratios > -np.inf)
        self._own.marginalise(self._parameters.expand(point), new, lanes)
        integrals = batched.integrate(
            new.precision, new.linear, given.coefficients, new.variances, given.common_variances.uncorrelated
        )
        slack = log_ratios + chain.rng.standard_exponential(len(log_ratios))
        if not self._prior.is_flat:
            slack += self._prior_gains(chain.point, point)[:-1]
        failed, gain = _test(new.constant, old.constant, integrals, given.integrals, self._lanes, slack, lanes)
        chain.counts["failed"] += failed
        old.take(new, lanes)
        accepted = lanes[self._lanes]
        chain.point = np.where(accepted.take(self._rounds.owners, mode="clip"), point, chain.point)
        if not adapt:
            chain.counts["pulsar_tried"] += int(np.count_nonzero(taking_part))
            chain.counts["pulsar_accepted"] += int(np.count_nonzero(accepted))
        elif pairs is not None:
            self._moves.adapt_walks(pair_tuning(chain), pairs, walked & taking_part, accepted)
        return given._replace(log_density=given.log_density + gain)

    def _jump(self, chain: Chain) -> tuple[Vector, Vector]:
        """Differential evolution: each pulsar moves by a share of the difference between two archived points."""
        owners, archive, count = self._rounds.owners, chain.memory["archive"], len(self._lanes)
        ends = chain.rng.integers(len(archive), size=(2, count + 1))[:, owners]
        shares = np.append(np.minimum(1, 0.15 * 10 ** chain.rng.random(count)), 0)
        point = chain.point + shares[owners] * np.subtract(*np.take_along_axis(archive, ends, axis=0))
        outside = np.bincount(owners, (point <= self._prior.low) | (point >= self._prior.high), count + 1) > 0
        return np.where(outside[owners], chain.point, point), np.where(outside[:-1], -np.inf, 0.0)

    def _move_populations(self, chain: Chain, given: Conditional, adapt: bool) -> Conditional:
        self._populations.make(chain, adapt)
        return given

    def _move_common(self, pair: Indices, chain: Chain, given: Conditional, adapt: bool) -> Conditional:
        point, log_ratio, walked = self._moves.propose(
            chain.rng, pair_tuning(chain), chain.point, pair, COMMON_WALK_SHARE
        )
        new, gain = given, log_ratio[0]
        if gain > -math.inf:
            strengths = self._earth.common_variances(self._parameters.expand(point))
            amplitudes, log_jacobian, scales = (
                given.amplitudes,
                0.0,
                (given.common_variances.log_scales, strengths.log_scales),
            )
            if "carry_means" in chain.memory:
                amplitudes, log_jacobian = transport(self._earth, transport_table(chain), *scales, amplitudes)
            new = self._given(strengths, amplitudes)
            gain += log_jacobian + new.log_density - given.log_density
            if not self._prior.is_flat:
                gain += self._prior_gains(chain.point, point)[-1]
        accepted = chain.accepts(gain, "burn_in" if adapt else "common")
        if adapt:
            self._moves.adapt_walks(pair_tuning(chain), pair, walked, np.array([accepted]))
        if not accepted:
            return given
        chain.point = point
        return new

    def _prior_gains(self, old: Vector, new: Vector) -> Vector:
        """Of each pulsar, and last of the common parameters."""
        gains = self._prior.log_densities(new) - self._prior.log_densities(old)
        return np.bincount(self._rounds.owners, gains, len(self._lanes) + 1).astype(float)

    def fit(self, chain: Chain, points: Matrix) -> None:
        """The proposals, to these points of the chain."""
        self._fit_moves(chain, points)
        if "carry_means" in chain.memory:
            self._tabulate(chain, points)

    def _fit_moves(self, chain: Chain, points: Matrix) -> None:
        self._moves.fit(pair_tuning(chain), points)
        chain.memory["archive"] = points[np.linspace(0, len(points) - 1, ARCHIVE).astype(int)]

    def _learn(self, chain: Chain) -> None:
        memory, done = chain.memory, chain.steps + 1
        memory["history"][chain.steps] = chain.point
        if done in self._learn_steps:
            self.fit(chain, history := _settled(memory["history"], done))
            if done > self.burn_in / 3:
                memory["rounds"] = self._rounds.learn(memory["rounds"], history)

    def _tabulate(self, chain: Chain, points: Matrix) -> None:
        """The pulsars are taken at more of the points as burn-in goes on."""
        most = 1 if self._correlations else CARRY_POINTS  # then it is done at every step
        count = min(len(points), math.ceil(most * min(1, (chain.steps + 1) / max(self.burn_in, 1)) ** 2))
        points = np.where(self._parameters.coupling, chain.point, points)
        every = [self._parameters.expand(point) for point in points[:: -max(1, len(points) // ARCHIVE)]]
        summaries = [self._own.empty_gaussians() for _ in range(count)]
        with np.errstate(all="ignore"):
            for values, summary in zip(every[:: max(1, len(every) // count)], summaries, strict=False):
                self._own.marginalise(values, summary)
            log_scales = np.array([self._earth.common_variances(values).log_scales for values in every])
            table = tabulate(self._earth, log_scales, summaries)
        chain.memory |= {"carry_origins": table.origins, "carry_means": table.means, "carry_spreads": table.deviations}


def pair_tuning(chain: Chain) -> PairTuning:
    """Return the chain's tuning of the proposals for pairs of parameters."""
    return PairTuning(*(chain.memory[key] for key in ("walk_roots", "walk_sizes", "slabs", "cells")))


def transport_table(chain: Chain) -> TransportTable:
    """Return the chain's table that transports the correlated coefficients."""
    return TransportTable(*(chain.memory[key] for key in ("carry_origins", "carry_means", "carry_spreads")))


def _settled(history: Matrix, steps: int) -> Matrix:
    return history[max(steps // 4, min(3 * steps // 5, 100)) : steps]


@compiled
def _test(
    constants: Vector, old_constants: Vector, integrals: Vector, old: Vector, lanes: Indices, slack: Vector, moved: Mask
) -> tuple[int, float]:
    """Metropolis tests of the lanes that moved. Leaves those that pass, with their integrals.

    Returns the count of failures, and the gain in the integrals.
    """
    failed, total = 0, 0.0
    for pulsar, lane in enumerate(lanes):
        gain = constants[lane] - old_constants[lane] + integrals[lane] - old[lane]
        failed += moved[lane] and math.isnan(gain)
        moved[lane] = moved[lane] and gain + slack[pulsar] > 0
        if moved[lane]:
            old[lane], total = integrals[lane], total + integrals[lane] - old[lane]
    return failed, total
