"""Shares out the effort of the pulsars' turns: by what each pulsar costs, and by how fast its parameters have mixed.

A *visit* is a few proposals for the parameters of one signal.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from hpcpta.likelihood.reduced.array_blocks import summed_cubes
from hpcpta.quantities import Indices, Matrix, Vector
from hpcpta.sampling.convergence import ranks
from hpcpta.sampling.schedule import Block
from hpcpta.sampling.targets import CollapsedPosterior

# The visits to a signal in one step:
MOST_VISITS = 16.0
COUPLED_VISITS = 3  # the fewest for one that trades off against another
LEAST_MEAN_COST = 2.5e7  # a pulsar's share of a step is worth this many operations, however small it is
MOST_COST_SHARE = 0.2  # of a step, for one pulsar's sweeps

# On a pulsar's blocks, where they cost little beside the exact test:
BLOCK_VISITS = 2.0  # for each that the whole pulsar would get
LEAST_BLOCK_VISITS = 3
LEAST_RED_BLOCK_VISITS = 1

# Rank correlations of a parameter between one step and the next:
GOAL_CORRELATION = 0.2  # at which the count of visits aims
HIGHEST_GOAL = 0.45  # to which that is raised if the common parameters are no faster
VERY_SLOW = 0.55  # above which a signal may get three times the usual most visits
# A chain that dwells in a minor mode shows that little from one step to the next, but keeps it up for many steps:
LAGS = 5
DWELLING_SUM = 0.8  # of the correlations over so many steps, above which a parameter is taken to dwell
MOST_DWELLING_VISITS = 5.0  # up to which its visits are then doubled

# Holding times, in steps. Rejections come in long runs where the blocks understate a mode, and the slowest pulsar sets
# the run's length.
SECOND_ROUND_FROM = (1.3, 2.5)  # beyond which a turn gets a second round: in the cheapest pulsar, and in a costly one
COSTLY_SHARE = 0.2  # of the operations that factorise all the pulsars, from which one pulsar counts as costly
GIVE_UP_FROM = 4.0  # beyond which a pulsar that has two rounds gives up its blocks


@dataclass
class Mixing:
    """How fast each free parameter has mixed."""

    correlations: Vector  # of its ranks, between one step and the next
    summed_correlations: Vector  # over the first LAGS steps
    holding_times: Vector  # the steps for which it keeps its value, averaged over the steps

    @classmethod
    def along(cls, path: Matrix) -> Self:
        """Measure the mixing of a (steps, parameters) path.

        With runs of equal values of the lengths L, the holding time is sum L^2 / sum L. That is a lower bound on the
        autocorrelation time.
        """
        ranked = ranks(path)
        variances = (ranked**2).mean(axis=0) + 1e-9
        by_lag = [
            1 - ((ranked[lag:] - ranked[:-lag]) ** 2).mean(axis=0) / (2 * variances) for lag in range(1, LAGS + 1)
        ]
        steps = np.arange(len(path))[:, None]
        has_moved = np.diff(path, axis=0, prepend=np.nan) != 0
        ages = steps - np.maximum.accumulate(np.where(has_moved, steps, 0), axis=0)
        return cls(by_lag[0], np.sum(by_lag, axis=0), 1 + 2 * ages.mean(axis=0))

    @classmethod
    def mean_of(cls, by_chain: Sequence[Self]) -> Self:
        """Return the mean of several chains' measures, since one short path says little."""
        return cls(*np.mean([astuple(mixing) for mixing in by_chain], axis=0))


class EffortRules:
    """The bounds on the visits to each free parameter, and how the visits adapt within them.

    Args:
        target: The collapsed posterior.
        blocks: The blocks of parameters of each pulsar that takes a turn.
        costs: The operations of one factorisation of each of those pulsars.

    Attributes:
        least_visits: By free parameter.
        coupled_visits: By free parameter: the fewest for a signal that trades off against another.
    """

    def __init__(
        self, target: CollapsedPosterior, blocks: Mapping[int, Sequence[Block]], costs: Mapping[int, float]
    ) -> None:
        is_red = target.red_noise.sampled
        self._is_common = np.array([parameter.pulsar is None for parameter in target.parameters.free])
        self._swept_positions = {}  # by pulsar: of the parameters that move in its turn alone
        layouts = {pulsar: target.whole_pulsars.unbatched(pulsar).layout for pulsar in blocks}
        cubes = {pulsar: summed_cubes(2 * layout.mode_count, layout.blocks) for pulsar, layout in layouts.items()}
        self._cost_shares = {pulsar: cube / max(1, sum(cubes.values())) for pulsar, cube in cubes.items()}
        mean_cost = max(LEAST_MEAN_COST, sum(costs.values()) / max(1, len(costs)))
        cheapness = np.ones(len(is_red))
        for pulsar, of_pulsar in blocks.items():
            positions = [position for block in of_pulsar for position in block]
            self._swept_positions[pulsar] = [position for position in positions if not is_red[position]]
            cheapness[positions] = mean_cost / costs[pulsar]

        # Short training can miss a slow signal, so cheap pulsars get spare visits. A signal can also be slow for
        # reasons that no visits cure, so costly pulsars get few. Red noise moves in the Gibbs cycles too, and needs no
        # visits unless it proves slow.
        spare_visits = (0.55 * np.sqrt(cheapness)).clip(1, MOST_VISITS / 2)
        self.least_visits = np.where(is_red, 0.3, spare_visits)
        self._most_visits = (MOST_COST_SHARE * max(len(costs), 20) * cheapness).clip(2, MOST_VISITS)
        self.coupled_visits = np.minimum(COUPLED_VISITS, self._most_visits / 1.5).round().astype(np.intp)
        self._least_block_visits = np.where(is_red, LEAST_RED_BLOCK_VISITS, LEAST_BLOCK_VISITS)

    def block_visits(self, visits: Vector) -> Indices:
        """Return the visits to each free parameter on its pulsar's blocks, given those on the whole pulsar."""
        return np.maximum(BLOCK_VISITS * visits, self._least_block_visits).round().astype(np.intp)

    def adapted_visits(self, visits: Vector, mixing: Mixing, with_blocks: Sequence[int]) -> Vector:
        """Return more visits for the signals that have mixed slowly, and fewer for those that have mixed fast."""
        correlations = mixing.correlations.copy()
        for pulsar in with_blocks:  # No visits cure the part that comes from the exact test's rejections.
            holding_time = self._holding_time(mixing, pulsar)
            rejected = (holding_time - 1) / (holding_time + 1)
            positions = self._swept_positions[pulsar]
            correlations[positions] = (correlations[positions] - rejected) / (1 - rejected)
        correlations = correlations.clip(0.02, 0.98)
        # Red noise that follows the common parameters gets no faster than they are.
        goal = min(HIGHEST_GOAL, correlations[self._is_common].max(initial=GOAL_CORRELATION))
        factors = (math.log(goal) / np.log(correlations)).clip(0.7, 3)
        most_visits = np.maximum(visits, self._most_visits * np.where(correlations > VERY_SLOW, 3, 1))
        adapted = (visits * factors).clip(self.least_visits, most_visits)
        dwells = mixing.summed_correlations > mixing.summed_correlations[self._is_common].max(initial=DWELLING_SUM)
        return np.maximum(adapted, dwells * np.minimum(2 * visits.clip(1), MOST_DWELLING_VISITS))

    def adapted_rounds(self, rounds: Indices, mixing: Mixing, with_blocks: Sequence[int]) -> Indices:
        """Return each pulsar's rounds on its blocks: a second if it has stood still too long, and after that none."""
        adapted = rounds.copy()
        for pulsar in with_blocks:
            holding_time = self._holding_time(mixing, pulsar)
            longest = np.interp(self._cost_shares[pulsar], (0, COSTLY_SHARE), SECOND_ROUND_FROM)
            if rounds[pulsar] == 1 and holding_time > longest:
                adapted[pulsar] = 2
            elif rounds[pulsar] == 2 and holding_time > GIVE_UP_FROM:
                adapted[pulsar] = 0
        return adapted

    def _holding_time(self, mixing: Mixing, pulsar: int) -> float:
        """Return a pulsar's median holding time. Most of its parameters stand still when the exact test rejects."""
        return float(np.median(mixing.holding_times[self._swept_positions[pulsar]]))
