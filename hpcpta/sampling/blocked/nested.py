"""The blocked sampler for pulsars with many processes, which it moves one at a time by nested elimination.

A step sweeps each lone pulsar once, given the Earth term, and then makes several cycles of the blocked sampler for the
common parameters and the batched pulsars. See docs/method.md.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.lone_pulsar import LonePulsar
from hpcpta.likelihood.reduced.one_process import Leaf, LeafLikelihoods
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.blocked.burn_in_proposals import KernelMoves
from hpcpta.sampling.blocked.sampler import PULSARS_ALONE_UNTIL, Blocked
from hpcpta.sampling.chain import Chain

BURN_IN = 150
CYCLES = 4  # of the blocked sampler, in each step
POINTS = 96  # from burn-in, that the proposals are made from
LEAF_MOVES, DELAY_MOVES, WHOLE_MOVES = 8, 4, 1  # the last two for each parameter
EARLY_EFFORT = 2  # times those, in the first half of burn-in, where an event is still to be found
MOST_TOGETHER = 5  # parameters. A longer part, such as a free spectrum, moves one parameter at a time


class Nested(Blocked):
    def __init__(self, likelihood: ReducedLikelihood, burn_in: int | None = None) -> None:
        super().__init__(likelihood, BURN_IN if burn_in is None else burn_in)
        self._takes_rounds = ~self._own.is_alone[self._rounds.pulsars]
        self._cycles = CYCLES if self._rounds.common_pairs or self._takes_rounds.any() else 1

    def start(self, rng: np.random.Generator) -> Chain:
        chain = super().start(rng)
        chain.memory["points"] = np.array([self._prior.bulk(rng.random(len(chain.point))) for _ in range(POINTS)])
        return chain

    def step(self, chain: Chain) -> None:
        memory, adapt = chain.memory, chain.steps < self.burn_in
        self._sweep(chain, adapt)
        if adapt:
            memory["history"][chain.steps], done = chain.point, chain.steps + 1
            if done >= 6:
                memory["points"] = memory["history"][np.linspace(done // 2, done - 1, POINTS).astype(int)]
        for cycle in range(self._cycles, 0, -1):
            memory["amplitudes"] = self.cycle(chain, adapt, last=memory.get("amplitudes"), learn=cycle == 1)

    def _sweep(self, chain: Chain, adapt: bool) -> None:
        values = self._parameters.expand(chain.point)
        with np.errstate(all="ignore"):
            strengths = self._earth.strengths(values)
            earth = self._earth.term(strengths, chain.memory.get("amplitudes", np.zeros(self._earth.shape)))
        uncorrelated = strengths.uncorrelated[:, 0] * (chain.steps >= PULSARS_ALONE_UNTIL * self.burn_in)
        effort = EARLY_EFFORT if chain.steps < self.burn_in / 2 else 1
        seed = int(chain.rng.integers(1 << 63))
        sweep = _Sweep(values, earth.T[self._own.lane_of], uncorrelated, chain.memory["points"], seed, effort)
        point = chain.point.copy()
        for entries, found, counts in self._own.for_lone_pulsars(sweep):
            point[entries] = found
            chain.counts.update({"failed": counts["failed"]} if adapt else counts)
        chain.point = point


class _Moves:
    """A pulsar's moves: those that change only a leaf's variances, and those that need the whole pulsar."""

    def __init__(self, pulsar: LonePulsar) -> None:
        parameters, self.likelihoods = pulsar.parameters, LeafLikelihoods(pulsar)
        leaf_of = {slot: leaf for leaf in self.likelihoods.leaves for each in leaf.processes for slot in each.slots}
        parts: dict[str, list[int]] = defaultdict(list)
        for entry, parameter in enumerate(parameters.free):
            if parameter.pulsar == pulsar.index:
                parts[parameter.part].append(entry)
        self.entries = [entry for entries in parts.values() for entry in entries]
        self.by_leaf: dict[Leaf, list[KernelMoves]] = defaultdict(list)
        self.whole: list[tuple[KernelMoves, int]] = []
        for entries in parts.values():
            own = [entry for entry in entries if parameters.free_slots[entry] in leaf_of]
            for some in [own] if 0 < len(own) <= MOST_TOGETHER else ([entry] for entry in own):
                self.by_leaf[leaf_of[parameters.free_slots[some[0]]]].append(KernelMoves(parameters, some))
            if rest := [entry for entry in entries if entry not in own]:
                # A sampled index trades off against its process's amplitude, so they move together.
                moves = KernelMoves(parameters, entries if len(entries) <= MOST_TOGETHER else rest)
                is_delay = parameters.free_slots[rest[0]] in pulsar.delay_slots
                self.whole.append((moves, len(moves.entries) * (DELAY_MOVES if is_delay else WHOLE_MOVES)))


_MOVES: WeakKeyDictionary[LonePulsar, _Moves] = WeakKeyDictionary()


@dataclass(frozen=True)
class _Sweep:
    """Any rank of the group may be sent one. Each pulsar has its own random numbers, so it does not matter which."""

    values: Vector
    earth: Matrix  # (pulsars, shared columns)
    uncorrelated: Vector
    points: Matrix
    seed: int
    effort: int

    def __call__(self, pulsar: LonePulsar) -> tuple[list[int], Vector, Counter[str]]:
        moves = _MOVES.get(pulsar) or _MOVES.setdefault(pulsar, _Moves(pulsar))
        rng, values, counts = np.random.default_rng([self.seed, pulsar.index]), self.values.copy(), Counter[str]()
        earth = self.earth[pulsar.index]
        for leaf, likelihood in moves.likelihoods.visit(values, earth, self.uncorrelated) if moves.by_leaf else ():
            now = likelihood(values)
            for each in moves.by_leaf.get(leaf, ()):
                now = each.move(rng, values, self.points, likelihood, LEAF_MOVES, now, counts)
        whole = partial(pulsar.given_earth, earth=earth, uncorrelated=self.uncorrelated)
        now = whole(values) if moves.whole else 0.0
        for each, count in moves.whole:
            now = each.move(rng, values, self.points, whole, self.effort * count, now, counts)
        return moves.entries, values[pulsar.parameters.free_slots[moves.entries]], counts
