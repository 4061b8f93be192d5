"""A sampler for one pulsar's noise, which moves one parameter at a time.

Most EQUADs and ECORRs have only an upper limit, so their posteriors are plateaus that end in bent ridges. Draws from
the prior cross a plateau in one step. To follow a ridge, a move also changes a partner so that their sum of variances
stays: an EQUAD's partner is its EFAC, and an ECORR's is that of another band, with which DMX bins confuse it.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.protocol import Likelihood
from hpcpta.model.array import Model
from hpcpta.quantities import Vector
from hpcpta.sampling.chain import Chain, Density, dispersed_start

BURN_IN = 200
PRIOR_SHARE = 0.4  # of the moves of a logarithm
WALK_ACCEPTANCE = 0.35

# Changes the candidate's partner to make up for the move from the point, and returns ln of the Jacobian.
Offset = Callable[[np.random.Generator, Vector, Vector], float]


class Sweep:
    density = Density.POSTERIOR

    def __init__(self, likelihood: Likelihood, model: Model, pulsar: Pulsar, burn_in: int | None = None) -> None:
        self._likelihood, self._prior = likelihood, model.parameters.prior
        self.burn_in = BURN_IN if burn_in is None else burn_in
        self._moves = _moves(model, pulsar)
        self._is_wide = [parameter.key != "efac" for parameter in model.parameters.free]
        parts = defaultdict(list)
        for index, parameter in enumerate(model.parameters.free):
            if parameter.backend is None:
                parts[parameter.part].append(index)
        self._processes = [np.array(members) for members in parts.values()]

    def start(self, rng: np.random.Generator) -> Chain:
        with np.errstate(all="ignore"):
            chain = dispersed_start(rng, self._prior, self._likelihood)
        chain.memory["sizes"] = self._prior.spread()[[index for index, _ in self._moves]] / 3
        chain.memory["history"] = np.tile(chain.point, (max(self.burn_in, 1), 1))
        return chain

    def step(self, chain: Chain) -> None:
        rng, history = chain.rng, chain.memory["history"]
        with np.errstate(all="ignore"):
            for number in range(len(self._moves)):
                self._move(chain, number)
            # An amplitude and its slope lie along a ridge, and so do the differences between points of the burn-in.
            known = min(chain.steps + 1, len(history))
            for members in self._processes * 2:
                first, second = history[rng.integers(known // 3, known, size=2)]
                candidate = chain.point.copy()
                candidate[members] += rng.uniform(0.3, 1.2) * (first - second)[members]
                self._try(chain, candidate, 0.0)
        if chain.steps < self.burn_in:
            history[chain.steps] = chain.point

    def log_posterior_at(self, chain: Chain) -> float:
        with np.errstate(all="ignore"):
            return self._prior.log_density(chain.point) + self._likelihood(chain.point)

    def _move(self, chain: Chain, number: int) -> None:
        rng, candidate, (index, offset) = chain.rng, chain.point.copy(), self._moves[number]
        if walks := rng.random() >= PRIOR_SHARE * self._is_wide[index]:
            candidate[index] += chain.memory["sizes"][number] * 10 ** rng.uniform(-0.3, 0.3) * rng.standard_normal()
            log_ratio = 0.0
        else:
            candidate[index] = self._prior.priors[index].quantile(rng.random())
            log_ratio = self._prior.log_densities(chain.point)[index] - self._prior.log_densities(candidate)[index]
        accepted = self._try(chain, candidate, log_ratio + (offset(rng, chain.point, candidate) if offset else 0))
        if walks and chain.steps < self.burn_in:
            chain.memory["sizes"][number] *= math.exp((accepted - WALK_ACCEPTANCE) * (1.1 - chain.steps / self.burn_in))

    def _try(self, chain: Chain, candidate: Vector, log_ratio: float) -> bool:
        if (value := self._prior.log_density(candidate)) == -math.inf or log_ratio == -math.inf:
            return False
        value += self._likelihood(candidate)
        chain.counts["likelihoods"] += 1
        move = "sweep" if chain.steps >= self.burn_in else "burn_in"
        if accepted := chain.accepts(value - chain.log_posterior + log_ratio, move):
            chain.point, chain.log_posterior = candidate, value
        return accepted


def _moves(model: Model, pulsar: Pulsar) -> list[tuple[int, Offset | None]]:
    index_of = {int(slot): index for index, slot in enumerate(model.parameters.free_slots)}
    offsets: dict[int, Offset] = {}
    bands: dict[int, tuple[float, float, float]] = {}
    for backend, slots in model.pulsars[0].white.items():
        free, own = {t: index_of[slot] for t, slot in slots.items() if slot in index_of}, pulsar.backends == backend
        if {"efac", "log10_t2equad"} <= free.keys():
            squares = np.quantile(pulsar.errors_s[own], np.linspace(0.005, 0.995, 100)) ** 2
            offsets[free["log10_t2equad"]] = partial(_by_efac, free["log10_t2equad"], free["efac"], squares)
        if "log10_ecorr" in free and pulsar.radio_mhz is not None and (mhz := np.median(pulsar.radio_mhz[own])) > 0:
            bands[free["log10_ecorr"]] = (pulsar.toas_s[own].min(), pulsar.toas_s[own].max(), mhz)
    moves: list[tuple[int, Offset | None]] = [(index, offsets.get(index)) for index in index_of.values()]
    for index, (first, last, mhz) in bands.items():
        others = [(i, (mhz / f) ** 4) for i, (a, b, f) in bands.items() if a < last and first < b and f != mhz]
        if others := [(other, ratio) for other, ratio in others if not 0.5 < ratio < 2]:
            moves.append((index, partial(_by_ecorr, index, others)))
    return moves


def _by_efac(
    equad: int, efac: int, squares: Vector, rng: np.random.Generator, point: Vector, candidate: Vector
) -> float:
    """Keeps the mean logarithm of the backend's variances."""
    change = float(np.log((squares + 100 ** point[equad]) / (squares + 100 ** candidate[equad])).mean()) / 2
    candidate[efac] *= np.exp(change)
    return change


def _by_ecorr(
    ecorr: int, others: list[tuple[int, float]], rng: np.random.Generator, point: Vector, candidate: Vector
) -> float:
    """Keeps the sum of the two variances, once both are put down to dispersion."""
    other, ratio = others[rng.integers(len(others))]
    old = 100 ** point[other]
    new = old + ratio * 10 ** rng.uniform(-0.3, 0.3) * (100 ** point[ecorr] - 100 ** candidate[ecorr])
    if not new > 0:
        return -math.inf
    candidate[other] = np.log10(new) / 2
    return float(np.log(old / new))
