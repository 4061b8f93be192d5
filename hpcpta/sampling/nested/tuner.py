"""What the nested sampler learns: its proposals, its effort on each part, and which columns are faint.

Training short enough to be cheap can miss an arm of one of hundreds of posteriors, and that one would then set the
length of the run. So the archive and the visits are fitted again a few times after it, and then never more. Those fits
leave out the latest steps, so that they say nothing of where the chain is, which could bias its next draws.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from hpcpta.model.parameters import Parameters
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector
from hpcpta.sampling.blocked.rounds import ROUNDS
from hpcpta.sampling.chain import Chain
from hpcpta.sampling.convergence import rank_correlations, ranks
from hpcpta.sampling.pulsar_sweep.turn import TurnSettings

ARCHIVE = 128
EARLY_UNTIL, ROUGH_UNTIL = 0.2, 0.75  # in lengths of the training
LEARN_AT = (0.06, 0.12, 0.2, 0.3, 0.45, 0.7, 1, 1.6, 2.5, 4, 6.5, 10)  # likewise
EXPLORE_AT = (0.31, 0.5)  # likewise
LEFT_OUT, LEAST_TO_MEET = 10, 20  # steps
EARLY_WALKS = 3
SEARCHING_ACCEPTANCE = 0.3
MOST_VISITS, COUPLED_VISITS = 16.0, 3
LEAST_MEAN_COST = 2.5e7  # a pulsar's share of a step is worth this many operations, however small it is
MOST_SHARE = 0.2  # of a step's cost, for one pulsar's sweeps
GOAL, HIGHEST_GOAL, VERY_SLOW = 0.3, 0.45, 0.7  # for the correlation between one step and the next
STUCK = 0.65  # likewise
SMALL, LEAST_LINK = 128, 0.25  # columns; and a rank correlation with a common parameter
FIRST_FAINTNESS, MOST_FAINTNESS = 0.3, 1.5
GOAL_ERROR = 0.08  # in ln L, from leaving out the faint columns


class Tuner:
    def __init__(self, parameters: Parameters, costs: Mapping[int, float], red: Mask, training: int) -> None:
        """`costs` are counts of operations, by pulsar. Short training can miss a slow part, so cheap pulsars get spare
        visits. And a part can be slow for reasons that no visits cure, so costly pulsars get few.

        The `red` parameters move in the blocked cycles too, so they need no visits unless they prove slow."""
        self._prior, self._training = parameters.prior, training
        self._learn_steps = {round(share * training) for share in LEARN_AT}
        self._exploring_steps = {round(share * training) for share in EXPLORE_AT if training >= LEAST_TO_MEET}
        self.refits = [step for step in sorted(self._learn_steps) if step >= max(training, LEAST_TO_MEET)]
        self._common = np.array([each.pulsar is None for each in parameters.free])
        self._red_entries: dict[int, list[int]] = defaultdict(list)
        for entry in np.flatnonzero(red).tolist():
            self._red_entries[parameters.free[entry].pulsar or 0].append(entry)
        mean = max(LEAST_MEAN_COST, sum(costs.values()) / max(1, len(costs)))
        cheapness = np.array([mean / costs.get(-1 if p.pulsar is None else p.pulsar, mean) for p in parameters.free])
        self._least = np.where(red, 0.3, (0.55 * np.sqrt(cheapness)).clip(1, MOST_VISITS / 2))
        self._most = (MOST_SHARE * max(len(costs), 20) * cheapness).clip(2, MOST_VISITS)
        self._coupled = np.minimum(COUPLED_VISITS, self._most / 1.5).round().astype(np.intp)

    def initial_memory(self, rng: np.random.Generator, pulsars: int) -> dict[str, Array]:
        return {
            "points": self._prior.bulks(rng, ARCHIVE // 2),
            "path": np.zeros((max(self._learn_steps), len(self._least))),
            "visits": 1.3 * self._least,
            "acceptance": np.full(len(self._least), 0.25),
            "stuck": np.zeros(len(self._least)),
            "faintness": np.full(pulsars, FIRST_FAINTNESS),
        }

    def tuning(self, chain: Chain) -> TurnSettings:
        memory, done = chain.memory, (chain.steps + 1) / max(self._training, 0.5)
        visits = memory["visits"].round().astype(np.intp).clip(int(done <= EARLY_UNTIL))
        walks = EARLY_WALKS if done <= EARLY_UNTIL else 1
        # Candidates that switch a process on are rarely accepted, and it takes many to find such a mode.
        acceptance = memory["acceptance"].clip(max=SEARCHING_ACCEPTANCE if done <= ROUGH_UNTIL else 1)
        given = memory["points"], visits, self._coupled, acceptance, memory["stuck"] > 0, memory["faintness"], walks
        return TurnSettings(
            *given,
            is_adapting=done <= 1,
            is_approximate=done < ROUGH_UNTIL,
            explores=chain.steps in self._exploring_steps,
            prior_table=self._prior.table_at(chain.point),
        )

    def note(self, chain: Chain, pulsar: int, acceptance: Mapping[int, float], error: float) -> None:
        for entry, share in acceptance.items():
            chain.memory["acceptance"][entry] += 0.08 * (share - chain.memory["acceptance"][entry])
        if math.isfinite(error):
            factor = math.exp(0.1 - 0.1 * min(4.0, abs(error) / GOAL_ERROR))
            chain.memory["faintness"][pulsar] = min(MOST_FAINTNESS, factor * chain.memory["faintness"][pulsar])

    def learn(self, chain: Chain) -> bool:
        """At the end of each step. Returns whether the archive is new."""
        memory, done = chain.memory, chain.steps + 1
        if done > max(self._learn_steps):
            memory.pop("path", None)
            return False
        memory["path"][chain.steps] = chain.point
        first, end = min(done // 2, round(0.3 * self._training)), done - LEFT_OUT * (done > self._training)
        if done not in self._learn_steps or end - first < 3:
            return False
        memory["points"] = memory["path"][np.linspace(first, end - 1, min(ARCHIVE, end - first)).astype(int)]
        latest = max([first, *(step for step in self._learn_steps if self._training <= step < done)])
        if done >= self._training and end - latest >= 30:
            correlations = _next_step_correlations(memory["path"][latest:end]).clip(0.02, 0.98)
            # Red noise that follows the common parameters gets no faster than they are.
            goal = min(HIGHEST_GOAL, correlations[self._common].max(initial=GOAL))
            factors = (math.log(goal) / np.log(correlations)).clip(0.7, 3)
            memory["stuck"] = np.maximum(memory["stuck"], correlations > STUCK)
            most = np.maximum(memory["visits"], self._most * np.where(correlations > VERY_SLOW, 3, 1))
            memory["visits"] = (memory["visits"] * factors).clip(self._least, most)
        return True

    def rounds(self, points: Matrix, sizes: Indices) -> Vector:
        """For each pulsar's red noise, in a blocked cycle: one, if it is large and does not follow the common ones."""
        links = abs(rank_correlations(points))[:, self._common].max(axis=1, initial=0)
        follows = {pulsar: links[entries].max() > LEAST_LINK for pulsar, entries in self._red_entries.items()}
        return np.array([ROUNDS if follows[pulsar] or sizes[pulsar] <= SMALL else 1.0 for pulsar in follows])


def _next_step_correlations(history: Matrix) -> Vector:
    ranked = ranks(history)
    return 1 - (np.diff(ranked, axis=0) ** 2).mean(axis=0) / (2 * (ranked**2).mean(axis=0) + 1e-9)
