"""Surrogate transitions: exact for a costly likelihood, with a cheap one doing the exploring."""

import math

import numpy as np

from hpcpta.likelihood.protocol import Likelihood
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.quantities import Vector
from hpcpta.sampling.blocked.sampler import Blocked
from hpcpta.sampling.chain import Chain, Density

CYCLES = 8  # of the blocked sampler for each costly likelihood
SETTLING_STEPS = 4  # the last steps of burn-in, which use the costly likelihood


class Surrogate:
    """Runs the blocked sampler on the reduced posterior, and accepts the end point with probability min(1, w'/w).

    Here w = L_exact / L_reduced. That needs a reversible kernel: the cycles run forwards or backwards at random.
    """

    density = Density.POSTERIOR

    def __init__(self, exact: Likelihood, reduced: ReducedLikelihood, burn_in: int | None = None) -> None:
        self._exact, self._reduced = exact, reduced
        self._blocked = Blocked(reduced, burn_in)
        self.burn_in = self._blocked.burn_in + SETTLING_STEPS

    def start(self, rng: np.random.Generator) -> Chain:
        return self._blocked.start(rng)

    def step(self, chain: Chain) -> None:
        if chain.steps < self._blocked.burn_in:
            self._blocked.step(chain)
            return
        before = chain.point, chain.log_posterior
        self._blocked.advance_reversibly(chain, CYCLES)
        log_weight, chain.log_posterior = self._weigh(chain.point)
        chain.counts["likelihoods"] += 1
        # Until a first point has been weighed, any finite weight is accepted.
        if chain.accepts(log_weight - float(chain.memory.get("log_weight", -math.inf)), "exact"):
            chain.memory["log_weight"] = np.array(log_weight)
        else:
            chain.point, chain.log_posterior = before

    def log_posterior_at(self, chain: Chain) -> float | None:
        return self._weigh(chain.point)[1] if "log_weight" in chain.memory else None

    def _weigh(self, point: Vector) -> tuple[float, float]:
        exact = self._exact(point)
        return exact - self._reduced(point), exact + self._reduced.parameters.prior.log_density(point)
