"""Which parameters the blocked sampler moves in each round of a cycle."""

from collections import defaultdict

import numpy as np

from hpcpta.model.parameters import Parameters
from hpcpta.quantities import Indices, Mask, Matrix, Vector

ROUNDS = 4  # that have common moves, and that batched pulsars take
MOST_ROUNDS = 24
JUMP_EVERY = 3  # rounds, where a pulsar has several pairs of parameters
GOAL_CYCLES = 7.0  # for one effective sample of a pulsar's parameters
COMMON_SHARE = 0.5  # no pulsar need mix in less than this share of the common parameters' time


class RoundPlan:
    """Cuts the parameters into pairs, and has each pulsar go round its own.

    A pulsar that is evaluated alone costs time in every round that it takes, so it takes as many as it needs.
    """

    def __init__(self, parameters: Parameters, is_alone: Mask, sampled: Mask | None = None) -> None:
        """Of the pulsars' parameters, only those that are `sampled` move."""
        parts: dict[tuple[int | None, str], list[int]] = defaultdict(list)
        for index, parameter in enumerate(parameters.free):
            if (sampled is None or sampled[index] or parameter.pulsar is None) and not parameters.coupling[index]:
                parts[parameter.pulsar, parameter.part].append(index)
        self.pairs: list[list[int]] = []
        pairs_of: dict[int | None, list[int]] = defaultdict(list)
        for (pulsar, _), members in parts.items():
            for first in range(0, len(members), 2):
                pairs_of[pulsar].append(len(self.pairs))
                self.pairs.append(members[first : first + 2])
        self.common_pairs = [np.array([pair]) for pair in pairs_of.pop(None, [])]
        self.pulsars = np.array(list(pairs_of), dtype=np.intp)  # those that have free parameters
        # Each parameter's place in `pulsars`. The common ones get the place after the last.
        place = {pulsar: index for index, pulsar in enumerate(pairs_of)}
        self.owners = np.array([place.get(parameter.pulsar, len(place)) for parameter in parameters.free])
        counts = np.array([len(own) for own in pairs_of.values()], dtype=np.intp)
        self._jumps, self._alone = bool((counts > 1).any()), is_alone[self.pulsars]
        self._first_pairs, self._counts = np.array([own[0] for own in pairs_of.values()], dtype=np.intp), counts
        covering = counts + (counts // (JUMP_EVERY - 1) if self._jumps else 0)
        self._least = np.where(self._alone, np.maximum(covering, 2), max(ROUNDS, covering[~self._alone].max(initial=0)))

    def initial_rounds(self) -> Vector:
        return np.maximum(self._least, float(ROUNDS))

    def own_pairs(self, turn: int) -> Indices | None:
        """One pair of each pulsar, or None for a round in which each moves all its parameters at once.

        Of the rounds before this one, turn - turn // JUMP_EVERY were no jumps. Each took a pulsar one pair further.
        """
        if self._jumps and turn % JUMP_EVERY == JUMP_EVERY - 1:
            return None
        return self._first_pairs + (turn - turn // JUMP_EVERY * self._jumps) % self._counts

    def learn(self, rounds: Vector, history: Matrix) -> Vector:
        """Scale each lone pulsar's rounds by its autocorrelation time: b var(means of b draws) / var(draws)."""
        size = len(history) // 8
        means = history[-8 * size :].reshape(8, size, -1).mean(axis=1)
        times = size * means.var(axis=0, ddof=1) / (history.var(axis=0) + 1e-300)
        slowest = np.zeros(len(self.pulsars) + 1)
        np.maximum.at(slowest, self.owners, times)
        # The root tempers a noisy measure, which the next, longer history will partly repeat.
        factors = np.sqrt(slowest[:-1] / max(GOAL_CYCLES, slowest[-1] * COMMON_SHARE)).clip(0.7, 1.6)
        return np.where(self._alone, (rounds * factors).clip(self._least, np.maximum(MOST_ROUNDS, self._least)), rounds)
