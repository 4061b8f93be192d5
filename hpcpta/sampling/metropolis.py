"""The paper's sampler: all parameters at once, with a Gaussian proposal."""

import math

import numpy as np

from hpcpta.likelihood.protocol import Likelihood
from hpcpta.model.priors import JointPrior
from hpcpta.sampling.chain import Chain, Density, dispersed_start

TARGET_ACCEPTANCE = 0.234
# The proposal's shape is learnt afresh at these shares of burn-in. The rest of burn-in settles its size.
RESHAPE_AT = (0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.45, 0.75)


class Metropolis:
    density = Density.POSTERIOR

    def __init__(self, likelihood: Likelihood, prior: JointPrior, burn_in: int | None = None) -> None:
        self._likelihood, self._prior = likelihood, prior
        self.burn_in = self.default_burn_in(len(prior.priors)) if burn_in is None else burn_in
        self._reshape_steps = {round(share * self.burn_in) for share in RESHAPE_AT}

    @staticmethod
    def default_burn_in(parameters: int) -> int:
        return 1000 + 500 * parameters

    def start(self, rng: np.random.Generator) -> Chain:
        chain = dispersed_start(rng, self._prior, self._likelihood)
        chain.memory["root"] = np.diag(self._prior.spread()) / math.sqrt(len(chain.point))
        self._begin_window(chain)
        return chain

    def step(self, chain: Chain) -> None:
        candidate = chain.point + chain.memory["root"] @ chain.rng.standard_normal(len(chain.point))
        value = self._prior.log_density(candidate)
        if value > -math.inf:
            value += self._likelihood(candidate)
            chain.counts["likelihoods"] += 1
        gain = value - chain.log_posterior
        if chain.accepts(gain, "metropolis" if chain.steps >= self.burn_in else "burn_in"):
            chain.point, chain.log_posterior = candidate, value
        if chain.steps < self.burn_in:
            self._adapt(chain, 0.0 if math.isnan(gain) else math.exp(min(gain, 0)))

    def log_posterior_at(self, chain: Chain) -> float:
        with np.errstate(all="ignore"):
            return self._prior.log_density(chain.point) + self._likelihood(chain.point)

    def _adapt(self, chain: Chain, acceptance: float) -> None:
        memory = chain.memory
        offset = np.append(chain.point - memory["origin"], 1)
        memory["moments"] += np.outer(offset, offset)
        count = memory["moments"][-1, -1]
        memory["root"] *= math.exp((acceptance - TARGET_ACCEPTANCE) * min(1, 3 / count**0.8))
        if chain.steps + 1 in self._reshape_steps:
            size = len(chain.point)
            mean = memory["moments"][-1, :-1] / count
            covariance = (memory["moments"][:-1, :-1] / count - np.outer(mean, mean)) * 2.38**2 / size
            # A window holds about one independent draw per 3 x size steps. Few of them say little of correlations.
            trust = count / (count + 3 * size**2)
            diagonal = (1 - trust) * covariance.diagonal().clip(0) + 0.01 * (memory["root"] ** 2).sum(axis=1)
            memory["root"] = np.linalg.cholesky(trust * covariance + np.diag(diagonal))
            self._begin_window(chain)

    @staticmethod
    def _begin_window(chain: Chain) -> None:
        chain.memory |= {"origin": chain.point.copy(), "moments": np.zeros((len(chain.point) + 1,) * 2)}
