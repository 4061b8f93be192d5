"""A chain's state, and what a sampler does with it."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol, runtime_checkable

import numpy as np

from hpcpta.errors import InputError
from hpcpta.model.priors import JointPrior
from hpcpta.quantities import Array, Matrix, Vector

START_ATTEMPTS = 100


class Density(StrEnum):
    """What a chain's `log_posterior` is the logarithm of. The values are its names in chains.h5."""

    POSTERIOR = "lp"  # the likelihood times the prior
    JOINT = "lp_joint"  # the joint density of the parameters and of that step's correlated Fourier coefficients
    REFIT = "lp_refit"  # the product of a free spectrum's densities, times the prior


@dataclass
class Chain:
    """Plain data. With the same sampler, it determines every later draw."""

    rng: np.random.Generator
    point: Vector
    log_posterior: float
    steps: int = 0
    memory: dict[str, Array] = field(default_factory=dict)  # what the sampler has learnt
    counts: Counter[str] = field(default_factory=Counter)  # moves tried, moves accepted, failures

    def accepts(self, gain: float, move: str) -> bool:
        """The Metropolis test. A gain of NaN is a failed likelihood: it is rejected, and counted."""
        accepted = bool(-self.rng.standard_exponential() < gain)
        self.counts[f"{move}_tried"] += 1
        self.counts[f"{move}_accepted"] += accepted
        self.counts["failed"] += math.isnan(gain)
        return accepted


class Sampler(Protocol):
    burn_in: int
    density: Density

    def start(self, rng: np.random.Generator) -> Chain: ...

    def step(self, chain: Chain) -> None:
        """Move the chain. The sampler adapts only while `chain.steps` is below `burn_in`."""

    def log_posterior_at(self, chain: Chain) -> float | None:
        """What the chain's `log_posterior` should be, worked out afresh. None in a burn-in that does not rely on it."""


@runtime_checkable
class Meets(Protocol):
    """A sampler whose chains pool what they make proposals from, after each of a few fixed steps."""

    meetings: Collection[int]

    def offer(self, chain: Chain) -> dict[str, Array]: ...

    def meet(self, chain: Chain, offers: Sequence[dict[str, Array]]) -> None: ...


def chain_rng(seed: int, index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))


def dispersed_start(rng: np.random.Generator, prior: JointPrior, log_likelihood: Callable[[Vector], float]) -> Chain:
    """A draw from across the prior. Where the likelihood fails, further draws close in on the prior's middle."""
    for attempt in range(START_ATTEMPTS):
        point = prior.bulk(0.5 + (rng.random(len(prior.priors)) - 0.5) * (1 - attempt / START_ATTEMPTS))
        point = prior.made_valid(rng, point)
        if math.isfinite(value := log_likelihood(point)):
            return Chain(rng, point, value + prior.log_density(point), counts=Counter(failed=attempt))
    problem = f"the covariance is not positive at any of {START_ATTEMPTS} draws from the prior"
    raise InputError(f"{problem}. Narrow the priors, or give the pulsars white noise.")


def advance(sampler: Sampler, chain: Chain, steps: int, thin: int = 1) -> Matrix:
    """Take the steps, and return the draws that are kept: a row holds the point, and then ln posterior."""
    draws = []
    for _ in range(steps):
        sampler.step(chain)
        chain.steps += 1
        if chain.steps > sampler.burn_in and (chain.steps - sampler.burn_in) % thin == 0:
            draws.append(np.append(chain.point, chain.log_posterior))
    return np.reshape(draws, (len(draws), len(chain.point) + 1))
