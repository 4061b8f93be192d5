"""A move of each signal's parameters along the difference between two earlier points of the chain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.quantities import Matrix
from hpcpta.sampling.chain import Chain
from hpcpta.sampling.moves.move import Move
from hpcpta.sampling.schedule import Block
from hpcpta.sampling.targets import MarginalPosterior

PASSES = 2  # over the signals, in each step


@dataclass
class DifferentialEvolutionTuning:
    """The points whose differences are proposed."""

    points: Matrix  # one for each step of burn-in


class DifferentialEvolutionMove(Move[DifferentialEvolutionTuning]):
    """Differential evolution of blocks of parameters, by the whole likelihood.

    An amplitude and its spectral index lie along a ridge, and so do the differences between points of burn-in.
    """

    name = "differential_evolution"
    tuning_type = DifferentialEvolutionTuning

    def __init__(self, target: MarginalPosterior, blocks: Sequence[Block], burn_in: int) -> None:
        self.positions = [position for block in blocks for position in block]
        self._target = target
        self._blocks = [np.array(block) for block in blocks]
        self._burn_in = burn_in

    def initial_tuning(self, chain: Chain) -> DifferentialEvolutionTuning:
        """Return room for the points of burn-in, filled with the chain's first."""
        return DifferentialEvolutionTuning(np.tile(chain.point, (max(self._burn_in, 1), 1)))

    def step(self, chain: Chain, tuning: DifferentialEvolutionTuning) -> None:
        """Move each block by a random multiple of the difference of two points from the later two thirds of burn-in."""
        rng = chain.rng
        known = min(chain.steps + 1, len(tuning.points))
        is_adapting = chain.steps < self._burn_in
        with np.errstate(all="ignore"):
            for block in self._blocks * PASSES:
                first, second = tuning.points[rng.integers(known // 3, known, size=2)]
                candidate = chain.point.copy()
                candidate[block] += rng.uniform(0.3, 1.2) * (first - second)[block]
                self._target.try_candidate(chain, candidate, 0.0, "burn_in" if is_adapting else "sweep")
        if is_adapting:
            tuning.points[chain.steps] = chain.point
