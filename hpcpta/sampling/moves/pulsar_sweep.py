"""The move in which each pulsar takes a turn at all its own parameters, with its Fourier coefficients integrated out.

`hpcpta.sampling.pulsar_sweep` has the updates of one pulsar. This file shares the pulsars out, and adapts the effort.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcpta.likelihood.reduced.own_noise import PulsarRequest
from hpcpta.quantities import Mask, Matrix, Vector
from hpcpta.sampling.adaptation import COLLAPSED_DRAWS, LEAST_STEPS, LEFT_OUT_STEPS
from hpcpta.sampling.chain import Chain
from hpcpta.sampling.convergence import ranks
from hpcpta.sampling.moves.move import History, Move
from hpcpta.sampling.proposals.choices import HELD_ON_UNTIL, prior_table
from hpcpta.sampling.pulsar_sweep.block_tuning import BlockTuning
from hpcpta.sampling.pulsar_sweep.requests import TakeTurn, TurnResult
from hpcpta.sampling.pulsar_sweep.turn import TurnSettings
from hpcpta.sampling.schedule import Block
from hpcpta.sampling.targets import CollapsedPosterior

# The stages of the training, in shares of it:
BLOCKS_FROM = 0.125  # large pulsars are swept on their block approximations
EARLY_UNTIL = 0.2  # every signal is visited, with EARLY_WALKS random-walk steps
APPROXIMATE_UNTIL = 0.75  # the negligible columns are left out of everything
EXPLORE_AT = (0.31, 0.5)  # modes are sought in which processes trade places
EARLY_WALKS = 3
SEARCHING_ACCEPTANCE = 0.3  # the most that is assumed until APPROXIMATE_UNTIL, which sets the least count of candidates

# The visits to a signal in one step:
MOST_VISITS = 16.0
COUPLED_VISITS = 3  # the fewest for one that trades off against another
LEAST_MEAN_COST = 2.5e7  # a pulsar's share of a step is worth this many operations, however small it is
MOST_COST_SHARE = 0.2  # of a step, for one pulsar's sweeps

# Rank correlations of a parameter between one step and the next:
GOAL_CORRELATION = 0.3  # at which the count of visits aims
HIGHEST_GOAL = 0.45  # to which that is raised if the common parameters are no faster
STUCK = 0.65  # above which white noise is also moved with all else integrated out
VERY_SLOW = 0.55  # above which a signal may get three times the usual most visits

# The holding time, in steps, beyond which a pulsar gives up its block approximation. Rejections come in long runs where
# the blocks understate a mode, and the slowest pulsar sets the length of the whole run.
LONGEST_HOLDING_TIME = 4.0

# The level below which columns are negligible, in multiples of the variance that the data barely see:
FIRST_NEGLIGIBLE_LEVEL = 0.7  # about where it ends for PPTA's large pulsars, whose few whole sweeps hardly adapt it
HIGHEST_NEGLIGIBLE_LEVEL = 1.5
GOAL_ERROR = 0.08  # in ln L from leaving them out, to which the level adapts

SECONDS_PER_OPERATION = 1e-10  # a first guess, for sharing the pulsars out among ranks


@dataclass
class PulsarSweepTuning:
    """The proposals and the effort of the pulsars' turns, as in TurnSettings."""

    draws: Matrix
    visits: Vector  # by free parameter, before rounding
    acceptance: Vector
    is_stuck: Mask
    negligible_levels: Vector
    holding_times: Vector | None = None  # by free parameter. Infinite once it has been too long
    blocks: BlockTuning | None = None  # from the step at which the block approximations are settled


class PulsarSweepMove(Move[PulsarSweepTuning]):
    """Updates all the parameters of some pulsars, given the coefficients that the Gibbs cycle before it left.

    Args:
        target: The collapsed posterior, whose matrices of the pulsars it renews.
        blocks: The blocks of parameters of each pulsar that takes a turn.
        training: The count of steps in which it need not be exact.
        settled_at: The count of steps after which the block approximations stay as they are, and their errors are fitted.
    """

    name = "pulsar_sweep"
    tuning_type = PulsarSweepTuning

    def __init__(
        self, target: CollapsedPosterior, blocks: Mapping[int, Sequence[Block]], training: int, settled_at: int
    ) -> None:
        self.positions = [
            position for pulsar_blocks in blocks.values() for block in pulsar_blocks for position in block
        ]
        self._target = target
        self._pulsars = sorted(blocks)
        self._training = training
        self._settled_at = settled_at
        self._exploring_steps = {round(share * training) for share in EXPLORE_AT if training >= LEAST_STEPS}
        self._is_common = np.array([parameter.pulsar is None for parameter in target.parameters.free])

        costs: dict[int | None, float] = {
            pulsar: target.whole_pulsars.unbatched(pulsar).cost for pulsar in self._pulsars
        }
        # Measured as the turns go, to share them out. No draw depends on which rank takes which.
        self._seconds = SECONDS_PER_OPERATION * np.array(list(costs.values()))
        # Short training can miss a slow signal, so cheap pulsars get spare visits. A signal can also be slow for
        # reasons that no visits cure, so costly pulsars get few. Red noise moves in the Gibbs cycles too, and needs no
        # visits unless it proves slow.
        mean_cost = max(LEAST_MEAN_COST, sum(costs.values()) / max(1, len(costs)))
        cheapness = np.array(
            [mean_cost / costs.get(parameter.pulsar, mean_cost) for parameter in target.parameters.free]
        )
        spare_visits = (0.55 * np.sqrt(cheapness)).clip(1, MOST_VISITS / 2)
        self._least_visits = np.where(target.red_noise.sampled, 0.3, spare_visits)
        self._most_visits = (MOST_COST_SHARE * max(len(costs), 20) * cheapness).clip(2, MOST_VISITS)
        self._coupled_visits = np.minimum(COUPLED_VISITS, self._most_visits / 1.5).round().astype(np.intp)

    def initial_tuning(self, chain: Chain) -> PulsarSweepTuning:
        """Return proposals for the pulsars' turns that follow the prior, and a little more than the least effort."""
        return PulsarSweepTuning(
            draws=self._target.prior.bulks(chain.rng, COLLAPSED_DRAWS // 2),
            visits=1.3 * self._least_visits,
            acceptance=np.full(len(chain.point), 0.25),
            is_stuck=np.zeros(len(chain.point), dtype=bool),
            negligible_levels=np.full(len(self._target.red_noise.lane_of), FIRST_NEGLIGIBLE_LEVEL),
        )

    def step(self, chain: Chain, tuning: PulsarSweepTuning) -> None:
        """Have each pulsar take its turn, on whichever rank of the chain's group, and gather the results."""
        target = self._target
        if tuning.blocks is None and chain.steps >= self._settled_at and self._training >= LEAST_STEPS:
            tuning.blocks = BlockTuning.about(tuning.draws)
        settings = self.settings(chain, tuning)
        log_likelihoods = target.pulsar_log_likelihoods()
        work = TakeTurn(
            values=target.parameters.expand(chain.point),
            coefficients=target.conditional.coefficients.T.copy(),
            uncorrelated=target.conditional.common_variances.uncorrelated.T.copy(),
            log_likelihoods=log_likelihoods,
            settings=settings,
            seeds=chain.rng.integers(1 << 63, size=(len(log_likelihoods), 3)).tolist(),
        )
        timed_results = target.whole_pulsars.share(PulsarRequest(work, self._pulsars, self._seconds.tolist()))
        self._seconds += 0.1 * ([seconds for _, seconds in timed_results] - self._seconds)

        point = chain.point.copy()
        by_pulsar = dict(zip(self._pulsars, timed_results, strict=True))
        for pulsar, (result, _) in by_pulsar.items():
            if result is None:
                chain.counts["failed"] += 1
                continue
            point[result.positions] = result.values
            target.set_matrix(pulsar, result.matrix)
            chain.log_posterior += result.log_likelihood - log_likelihoods[pulsar]
            if settings.is_adapting:
                chain.counts["failed"] += result.counts["failed"]
                _adapt_to_turn(tuning, pulsar, result)
            else:
                chain.counts.update(result.counts)
        chain.log_posterior += float(
            (target.prior.log_densities(point) - target.prior.log_densities(chain.point)).sum()
        )
        chain.point = point
        if tuning.blocks and chain.history is None:  # Nothing adapts again.
            tuning.blocks.forget_measurements()
        elif tuning.blocks:
            errors = {pulsar: result.block_errors for pulsar, (result, _) in by_pulsar.items() if result}
            tuning.blocks.record(chain.steps, errors)

    def settings(self, chain: Chain, tuning: PulsarSweepTuning) -> TurnSettings:
        """Return how the pulsars are to be updated in the chain's next step, at its stage of the training."""
        trained = (chain.steps + 1) / max(self._training, 0.5)
        is_early = trained <= EARLY_UNTIL
        allows_blocks = trained > BLOCKS_FROM and self._training >= LEAST_STEPS
        return TurnSettings(
            draws=tuning.draws,
            block_draws=tuning.blocks.draws if tuning.blocks else tuning.draws if allows_blocks else None,
            error_fits=tuning.blocks.fits_by_pulsar() if tuning.blocks else {},
            visits=tuning.visits.round().astype(np.intp).clip(1 if is_early else 0),
            coupled_visits=self._coupled_visits,
            # Candidates that switch a process on are rarely accepted, and it takes many to find such a mode.
            acceptance=tuning.acceptance.clip(max=SEARCHING_ACCEPTANCE if trained <= APPROXIMATE_UNTIL else 1),
            is_stuck=tuning.is_stuck,
            is_held=_holding_times_of(tuning) > LONGEST_HOLDING_TIME,
            negligible_levels=tuning.negligible_levels,
            walks=EARLY_WALKS if is_early else 1,
            is_adapting=trained <= 1,
            is_approximate=trained < APPROXIMATE_UNTIL,
            explores=chain.steps in self._exploring_steps,
            prior_table=prior_table(self._target.prior, chain.point, holds_on=trained <= HELD_ON_UNTIL),
        )

    def adapt(self, chain: Chain, tuning: PulsarSweepTuning, history: History) -> None:
        """Keep draws for the pulsars' proposals, and give more visits to the signals that have mixed slowly."""
        tuning.draws = _thinned(history.draws)
        if tuning.blocks:
            tuning.blocks.fit([tuning.blocks.measurements], self._fitted_steps(chain.steps + 1))
        if history.path is None:
            return
        correlations = _next_step_correlations(history.path).clip(0.02, 0.98)
        # Red noise that follows the common parameters gets no faster than they are.
        goal = min(HIGHEST_GOAL, correlations[self._is_common].max(initial=GOAL_CORRELATION))
        factors = (math.log(goal) / np.log(correlations)).clip(0.7, 3)
        most_visits = np.maximum(tuning.visits, self._most_visits * np.where(correlations > VERY_SLOW, 3, 1))
        tuning.visits = (tuning.visits * factors).clip(self._least_visits, most_visits)
        tuning.is_stuck = tuning.is_stuck | (correlations > STUCK)
        if chain.steps > self._training:  # Until then the blocks' errors are not well fitted, and rejections are many.
            was_held = _holding_times_of(tuning) > LONGEST_HOLDING_TIME
            tuning.holding_times = np.where(was_held, math.inf, holding_times(history.path))

    def shared_tuning(self, tuning: PulsarSweepTuning) -> tuple[Matrix, Matrix | None]:
        """Return, for other chains, what a chain has found of each parameter, and of its blocks' errors.

        The first is whether each parameter is stuck, its holding time and its visits.
        """
        by_parameter = np.array([tuning.is_stuck, _holding_times_of(tuning), tuning.visits])
        return by_parameter, tuning.blocks.measurements if tuning.blocks else None

    def pool(self, chain: Chain, tuning: PulsarSweepTuning, draws: Matrix, shared_tunings: Sequence[Any]) -> None:
        """Fit the proposals to the chains' pooled draws, and take a parameter for stuck if half of the chains do.

        All get the chains' mean effort, since one chain's short path says little of how fast a parameter mixes.
        """
        tuning.draws = _thinned(draws)
        by_parameter, measurements = zip(*shared_tunings, strict=True)
        stuck_shares, tuning.holding_times, tuning.visits = np.mean(by_parameter, axis=0)
        tuning.is_stuck = stuck_shares >= 0.5
        if tuning.blocks:
            tuning.blocks.fit(measurements, self._fitted_steps(chain.steps))

    def _fitted_steps(self, steps: int) -> int:
        """Return how many of these steps a fit may see. After the training, it leaves out the latest."""
        return steps - (LEFT_OUT_STEPS if steps > self._training else 0)


def _thinned(draws: Matrix) -> Matrix:
    """Return as many of the draws as proposals are fitted to, at even strides."""
    return draws[np.linspace(0, len(draws) - 1, min(COLLAPSED_DRAWS, len(draws))).astype(int)]


def holding_times(path: Matrix) -> Vector:
    """Return for how many steps each parameter of a (steps, parameters) path keeps its value, averaged over the steps.

    With runs of equal values of the lengths L, that is sum L^2 / sum L: a lower bound on the autocorrelation time.
    """
    steps = np.arange(len(path))[:, None]
    has_moved = np.diff(path, axis=0, prepend=np.nan) != 0
    ages = steps - np.maximum.accumulate(np.where(has_moved, steps, 0), axis=0)
    return 1 + 2 * ages.mean(axis=0)


def _holding_times_of(tuning: PulsarSweepTuning) -> Vector:
    """Return each parameter's holding time, which is 1 until it has been measured."""
    return np.ones(len(tuning.is_stuck)) if tuning.holding_times is None else tuning.holding_times


def _adapt_to_turn(tuning: PulsarSweepTuning, pulsar: int, result: TurnResult) -> None:
    """Update the running acceptance of a pulsar's signals after a turn, and steer its approximation to GOAL_ERROR."""
    for position, acceptance in result.acceptance.items():
        tuning.acceptance[position] += 0.08 * (acceptance - tuning.acceptance[position])
    if math.isfinite(result.error):
        factor = math.exp(0.1 - 0.1 * min(4.0, abs(result.error) / GOAL_ERROR))
        tuning.negligible_levels[pulsar] = min(HIGHEST_NEGLIGIBLE_LEVEL, factor * tuning.negligible_levels[pulsar])


def _next_step_correlations(path: Matrix) -> Vector:
    """Return each parameter's rank correlation between one step of a (steps, parameters) path and the next."""
    ranked = ranks(path)
    return 1 - (np.diff(ranked, axis=0) ** 2).mean(axis=0) / (2 * (ranked**2).mean(axis=0) + 1e-9)
