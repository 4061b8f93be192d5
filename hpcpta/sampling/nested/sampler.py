"""The nested sampler. See docs/method.md.

A step makes several cycles of the blocked sampler, on the common processes and the red noise alone, with all other
noise integrated out. Then each pulsar takes a turn at all its own parameters, given the Earth term.
"""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from hpcpta.likelihood.reduced.correlated import Conditional
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.unbatched import UnbatchedPulsar
from hpcpta.likelihood.reduced.collapsed_pulsar import SharedPrior
from hpcpta.likelihood.reduced.own_noise import PulsarRequest
from hpcpta.likelihood.reduced.red_noise_alone import RedNoiseAlone
from hpcpta.model.array import Model
from hpcpta.quantities import Array, Matrix, Vector
from hpcpta.sampling.blocked.sampler import Blocked
from hpcpta.sampling.chain import Chain, dispersed_start
from hpcpta.sampling.nested.tuner import ARCHIVE, Tuner
from hpcpta.sampling.pulsar_sweep.pulsar import PulsarUpdates
from hpcpta.sampling.pulsar_sweep.turn import Turn, TurnSettings

TRAINING = 80  # steps
MANY_PROCESSES = 4  # in one pulsar. They trade places, and burn-in then goes on until the first refit has told
CYCLES = 6  # of the blocked sampler, in each step. Half as many with many processes, which then mix the slowest
SECONDS_PER_OPERATION = 1e-10  # a first guess


class Nested:
    def __init__(self, likelihood: ReducedLikelihood, burn_in: int | None = None) -> None:
        self._own, self._parameters = likelihood.own_noise, likelihood.parameters
        stretch = 2 if _most_processes(likelihood.model) >= MANY_PROCESSES else 1
        self.burn_in = stretch * TRAINING if burn_in is None else burn_in
        self._training = self.burn_in // stretch
        self._red, self._cycles = RedNoiseAlone(likelihood.model), CYCLES // stretch if likelihood.model.commons else 1
        self._blocked = Blocked(likelihood, self._training, self._red)
        self.density = self._blocked.density
        others = {each.pulsar for each, red in zip(self._parameters.free, self._red.sampled, strict=True) if not red}
        costs = {index: self._own.unbatched(index).cost for index in sorted(i for i in others if i is not None)}
        self._tuner, self._turns = Tuner(self._parameters, costs, self._red.sampled, self._training), list(costs)
        self.meetings = self._tuner.refits
        # Measured as they go, to share them out. No draw depends on who takes which.
        self._seconds = SECONDS_PER_OPERATION * np.array([*costs.values()])

    def start(self, rng: np.random.Generator) -> Chain:
        pulsars = list(range(len(self._red.lane_of)))

        def log_likelihood(point: Vector) -> float:
            found = self._own.share(PulsarRequest(_Summaries(self._parameters.expand(point)), pulsars))
            if any(each is None for each in found):
                return math.nan
            self._red.matrices = np.concatenate([matrix.ravel() for matrix, _ in found])
            return self._blocked.log_likelihood_near(rng, point)

        chain = dispersed_start(rng, self._parameters.prior, log_likelihood)
        chain.memory = self._blocked.initial_memory(rng) | self._tuner.initial_memory(rng, len(pulsars))
        chain.memory["summaries"] = self._red.matrices
        return chain

    def step(self, chain: Chain) -> None:
        memory = chain.memory
        # The blocked sampler knows a point by its identity, and must not take it for one with other matrices.
        self._red.matrices, chain.point = memory["summaries"], chain.point.copy()
        self._take_turns(chain, self._blocked.advance(chain, self._cycles))
        if self._tuner.learn(chain):
            self._fit(chain, memory["points"])

    def offer(self, chain: Chain) -> dict[str, Array]:
        return {key: chain.memory[key] for key in ("points", "stuck")}

    def meet(self, chain: Chain, offers: Sequence[dict[str, Array]]) -> None:
        """A mode that one chain has found, the others can then reach and leave."""
        if len(offers) > 1:
            points = np.concatenate([each["points"] for each in offers])
            chain.memory["stuck"] = (np.mean([each["stuck"] for each in offers], axis=0) >= 0.5).astype(float)
            chain.memory["points"] = points[np.linspace(0, len(points) - 1, min(ARCHIVE, len(points))).astype(int)]
            self._red.matrices = chain.memory["summaries"]
            self._fit(chain, points)

    def _fit(self, chain: Chain, points: Matrix) -> None:
        self._blocked.fit(chain, points)
        chain.memory["rounds"] = self._tuner.rounds(points, self._red.sizes)

    def log_posterior_at(self, chain: Chain) -> None:
        return None

    def _take_turns(self, chain: Chain, given: Conditional) -> None:
        prior, point, tuning = self._parameters.prior, chain.point.copy(), self._tuner.tuning(chain)
        before = self._blocked.log_likelihoods(given)
        seeds = chain.rng.integers(1 << 63, size=(len(before), 3)).tolist()
        around = given.coefficients.T.copy(), given.common_variances.uncorrelated.T.copy()
        turns = _Turns(self._parameters.expand(point), *around, before, tuning, seeds)
        results = self._own.share(PulsarRequest(turns, self._turns, self._seconds.tolist()))
        self._seconds += 0.1 * ([each.seconds for each in results] - self._seconds)
        for index, result in zip(self._turns, results, strict=True):
            if result.summary is None:
                chain.counts["failed"] += 1
                continue
            point[result.entries] = result.values
            self._red.matrices[slice(*self._red.ends[index : index + 2])] = result.summary[0].ravel()
            chain.log_posterior += result.summary[1] - before[index]
            chain.counts.update({"failed": result.counts["failed"]} if tuning.is_adapting else result.counts)
            if tuning.is_adapting:
                self._tuner.note(chain, index, result.acceptance, result.error)
        chain.log_posterior += float((prior.log_densities(point) - prior.log_densities(chain.point)).sum())
        chain.point = point


def _most_processes(model: Model) -> int:
    is_free = model.parameters.is_free
    return max(sum(any(map(is_free, each.slots)) for each in pulsar.processes) for pulsar in model.pulsars)


_MOVES: WeakKeyDictionary[UnbatchedPulsar, PulsarUpdates] = WeakKeyDictionary()


def _moves_of(pulsar: UnbatchedPulsar) -> PulsarUpdates:
    return _MOVES.get(pulsar) or _MOVES.setdefault(pulsar, PulsarUpdates(pulsar))


@dataclass(frozen=True)
class _Summaries:
    values: Vector

    def __call__(self, pulsar: UnbatchedPulsar) -> tuple[Matrix, float] | None:
        nothing = np.zeros(2 * pulsar.layout.shared_mode_count)
        return _moves_of(pulsar).evaluate(self.values, SharedPrior(nothing, nothing))


@dataclass(frozen=True)
class _Result:
    entries: list[int]
    values: Vector
    summary: tuple[Matrix, float] | None
    counts: Counter[str]
    acceptance: dict[int, float]
    error: float
    seconds: float


@dataclass(frozen=True)
class _Turns:
    """Any rank of the group may be sent these. Each pulsar has its own random numbers, so it does not matter which."""

    values: Vector
    earth: Matrix  # (pulsars, shared columns)
    uncorrelated: Matrix
    log_likelihoods: Vector
    tuning: TurnSettings
    seeds: list[list[int]]

    def __call__(self, pulsar: UnbatchedPulsar) -> _Result:
        began, moves, index = time.perf_counter(), _moves_of(pulsar), pulsar.index
        around = SharedPrior(self.earth[index], self.uncorrelated[index])
        turn = Turn(_reseeded(moves.rng, *self.seeds[index]), self.values.copy(), around, self.tuning)
        summary = moves.update(turn, self.log_likelihoods[index])
        found, seconds = turn.values[moves.slots], time.perf_counter() - began
        return _Result(moves.indices, found, summary, turn.counts, turn.acceptance, turn.error, seconds)


def _reseeded(rng: np.random.Generator, high: int, low: int, stream: int) -> np.random.Generator:
    """A new generator would take as long to make, and to hand to compiled code, as a small pulsar's sweep."""
    state = {"state": high << 64 | low, "inc": 2 * stream + 1}
    rng.bit_generator.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}
    return rng
