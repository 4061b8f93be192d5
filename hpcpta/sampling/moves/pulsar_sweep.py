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
from hpcpta.sampling.moves.move import History, Move
from hpcpta.sampling.proposals.choices import HELD_ON_UNTIL, prior_table
from hpcpta.sampling.pulsar_sweep.block_tuning import BlockTuning
from hpcpta.sampling.pulsar_sweep.effort import EffortRules, Mixing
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

MOST_DRAWS = 256  # to which the proposals are fitted
STUCK = 0.65  # a rank correlation between steps, above which white noise is also moved with all else integrated out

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
    mixing: Mixing | None = None  # that was measured in the last step, and is yet to be adapted to
    blocks: BlockTuning | None = None  # from the step at which the block approximations are settled

    def __post_init__(self) -> None:
        # Not a field, so no checkpoint stores it. For as long as it is one object, the pulsars keep their plans.
        self.lasting_settings: TurnSettings | None = None


class PulsarSweepMove(Move[PulsarSweepTuning]):
    """Updates all the parameters of some pulsars, given the coefficients that the Gibbs cycle before it left.

    Args:
        target: The collapsed posterior, whose matrices of the pulsars it renews.
        blocks: The blocks of parameters of each pulsar that takes a turn.
        training: The count of steps in which it need not be exact.
        settled_at: The count of steps after which the block approximations stay fixed, and their errors are fitted.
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
        costs = {pulsar: target.whole_pulsars.unbatched(pulsar).cost for pulsar in self._pulsars}
        self._effort = EffortRules(target, blocks, costs)
        # Measured as the turns go, to share them out. No draw depends on which rank takes which.
        self._seconds = SECONDS_PER_OPERATION * np.array(list(costs.values()))

    def initial_tuning(self, chain: Chain) -> PulsarSweepTuning:
        """Return proposals for the pulsars' turns that follow the prior, and a little more than the least effort."""
        return PulsarSweepTuning(
            draws=self._target.prior.bulks(chain.rng, COLLAPSED_DRAWS // 2),
            visits=1.3 * self._effort.least_visits,
            acceptance=np.full(len(chain.point), 0.25),
            is_stuck=np.zeros(len(chain.point), dtype=bool),
            negligible_levels=np.full(len(self._target.red_noise.lane_of), FIRST_NEGLIGIBLE_LEVEL),
        )

    def step(self, chain: Chain, tuning: PulsarSweepTuning) -> None:
        """Have each pulsar take its turn, on whichever rank of the chain's group, and gather the results."""
        target = self._target
        settings = tuning.lasting_settings or self._renewed_settings(chain, tuning)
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

    def _renewed_settings(self, chain: Chain, tuning: PulsarSweepTuning) -> TurnSettings:
        """Adapt to whatever has been measured, and return how the pulsars are to be updated in the next step."""
        if tuning.blocks:
            tuning.blocks.fit_if_due()
        if tuning.mixing:
            self._adapt_effort(tuning, tuning.mixing, chain.steps)
            tuning.mixing = None
        if tuning.blocks is None and chain.steps >= self._settled_at and self._training >= LEAST_STEPS:
            tuning.blocks = BlockTuning.about(tuning.draws, len(tuning.negligible_levels))
        settings = self._settings(chain, tuning)
        if not settings.is_adapting and settings.prior_table is None:  # A population's prior changes at every step.
            tuning.lasting_settings = settings
        return settings

    def _settings(self, chain: Chain, tuning: PulsarSweepTuning) -> TurnSettings:
        """Return how the pulsars are to be updated in the chain's next step, at its stage of the training."""
        trained = (chain.steps + 1) / max(self._training, 0.5)
        is_early = trained <= EARLY_UNTIL
        is_approximate = trained < APPROXIMATE_UNTIL
        visits = tuning.visits.round().astype(np.intp).clip(1 if is_early else 0)
        blocks = tuning.blocks  # Until they are settled, the blocks follow the draws, with no fits and in one round.
        allows_blocks = trained > BLOCKS_FROM and self._training >= LEAST_STEPS
        return TurnSettings(
            draws=tuning.draws,
            block_draws=blocks.draws if blocks else tuning.draws,
            error_fits=blocks.fits_by_pulsar() if blocks else {},
            visits=visits,
            block_visits=self._effort.block_visits(tuning.visits),
            coupled_visits=self._effort.coupled_visits,
            # Candidates that switch a process on are rarely accepted, and it takes many to find such a mode.
            acceptance=tuning.acceptance.clip(max=SEARCHING_ACCEPTANCE if trained <= APPROXIMATE_UNTIL else 1),
            is_stuck=tuning.is_stuck,
            rounds_on_blocks=blocks.rounds if blocks else np.full(len(tuning.negligible_levels), int(allows_blocks)),
            negligible_levels=tuning.negligible_levels,
            walks=EARLY_WALKS if is_early else 1,
            is_adapting=trained <= 1,
            is_approximate=is_approximate,
            explores=chain.steps in self._exploring_steps,
            prior_table=prior_table(self._target.prior, chain.point, holds_on=trained <= HELD_ON_UNTIL),
        )

    def adapt(self, chain: Chain, tuning: PulsarSweepTuning, history: History) -> None:
        """Keep draws for the pulsars' proposals, and the blocks' errors and the mixing for the next step to fit."""
        tuning.lasting_settings = None
        tuning.draws = _thinned(history.draws)
        if tuning.blocks:
            tuning.blocks.fit_later([tuning.blocks.measurements], self._fitted_steps(chain.steps + 1))
        if history.path is not None:
            tuning.mixing = Mixing.along(history.path)

    def shared_tuning(self, tuning: PulsarSweepTuning) -> tuple[Mixing | None, Any]:
        """Return, for other chains, what a chain has measured: its mixing, and its blocks' errors."""
        return tuning.mixing, tuning.blocks.measurements if tuning.blocks else None

    def pool(self, chain: Chain, tuning: PulsarSweepTuning, draws: Matrix, shared_tunings: Sequence[Any]) -> None:
        """Fit the proposals to the chains' pooled draws, and the blocks' errors to all that the chains measured."""
        tuning.draws = _thinned(draws)
        mixings, measurements = zip(*shared_tunings, strict=True)
        if tuning.mixing:
            tuning.mixing = Mixing.mean_of(mixings)
        if tuning.blocks:
            tuning.blocks.fit_later(measurements, self._fitted_steps(chain.steps))

    def _adapt_effort(self, tuning: PulsarSweepTuning, mixing: Mixing, steps: int) -> None:
        """Give more visits to the signals that have mixed slowly, and more rounds to pulsars that have stood still."""
        with_blocks = tuning.blocks.pulsars.tolist() if tuning.blocks else []
        tuning.is_stuck = tuning.is_stuck | (mixing.correlations > STUCK)
        tuning.visits = self._effort.adapted_visits(tuning.visits, mixing, with_blocks)
        if tuning.blocks and steps > self._training:  # Until then the errors are poorly fitted, so rejections are many.
            tuning.blocks.rounds = self._effort.adapted_rounds(tuning.blocks.rounds, mixing, with_blocks)

    def _fitted_steps(self, steps: int) -> int:
        """Return how many of these steps a fit may see. After the training, it leaves out the latest."""
        return steps - (LEFT_OUT_STEPS if steps > self._training else 0)


def _thinned(draws: Matrix) -> Matrix:
    """Return as many of the draws as proposals are fitted to, at even strides."""
    return draws[np.linspace(0, len(draws) - 1, min(MOST_DRAWS, len(draws))).astype(int)]


def _adapt_to_turn(tuning: PulsarSweepTuning, pulsar: int, result: TurnResult) -> None:
    """Update the running acceptance of a pulsar's signals after a turn, and steer its approximation to GOAL_ERROR."""
    for position, acceptance in result.acceptance.items():
        tuning.acceptance[position] += 0.08 * (acceptance - tuning.acceptance[position])
    if math.isfinite(result.error):
        factor = math.exp(0.1 - 0.1 * min(4.0, abs(result.error) / GOAL_ERROR))
        tuning.negligible_levels[pulsar] = min(HIGHEST_NEGLIGIBLE_LEVEL, factor * tuning.negligible_levels[pulsar])
