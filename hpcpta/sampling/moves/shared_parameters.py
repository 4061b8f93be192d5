"""The general move of parameters that several pulsars share, such as the amplitude of a burst with memory.

It assumes nothing about what they do. Given the correlated Fourier coefficients, each proposal evaluates again every
pulsar that they touch.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.model.priors import JointPrior
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.chain import Chain
from hpcpta.sampling.moves.move import History, Move
from hpcpta.sampling.proposals.kernel_density import KernelProposals, draw_independent, log_weight
from hpcpta.sampling.schedule import SharedBlock
from hpcpta.sampling.targets import JointPosterior

PROPOSALS_PER_PARAMETER = 2  # in a block, with as many again for the block as a whole
FITTED_DRAWS = 64  # of burn-in, which shape the independent candidates and the jumps
WALK_ACCEPTANCE = 0.35  # to which the size of each parameter's random walk adapts
WALK, JUMP, INDEPENDENT, FROM_PRIOR = range(4)  # the kinds of proposal, which are equally likely


@dataclass
class SharedParametersTuning:
    """What shapes the proposals for the shared parameters."""

    draws: Matrix  # (draws, free parameters)
    walk_sizes: Vector  # by free parameter


class SharedParametersMove(Move[SharedParametersTuning]):
    """Metropolis-Hastings updates of blocks of parameters that change the likelihoods of several pulsars.

    A proposal is a random walk of one parameter, a differential-evolution jump, a draw from a kernel density estimate
    of burn-in, or a draw from the prior. The last crosses the plateau that an amplitude has below what the data can
    see. Blocks and proposals come in random order, so the move is reversible.

    It is made within a Gibbs cycle, or just after one.
    """

    name = "shared_parameters"
    tuning_type = SharedParametersTuning

    def __init__(self, target: JointPosterior, blocks: Sequence[SharedBlock], burn_in: int) -> None:
        self.positions = [position for block in blocks for position in block.positions]
        self._target = target
        self._blocks = blocks
        self._burn_in = burn_in
        self._kernel_proposals = [KernelProposals(target.parameters, block.positions) for block in blocks]
        self._priors = [JointPrior([target.prior.priors[position] for position in block.positions]) for block in blocks]

    def initial_tuning(self, chain: Chain) -> SharedParametersTuning:
        """Return proposals for the shared parameters that follow their priors."""
        prior = self._target.prior
        return SharedParametersTuning(prior.bulks(chain.rng, FITTED_DRAWS), prior.spread() / 3)

    def step(self, chain: Chain, tuning: SharedParametersTuning) -> None:
        """Make several Metropolis-Hastings updates of each block of shared parameters."""
        with np.errstate(all="ignore"):
            for number in chain.rng.permutation(len(self._blocks)).tolist():
                for _ in range(PROPOSALS_PER_PARAMETER * (len(self._blocks[number].positions) + 1)):
                    self._update(chain, tuning, number)

    def adapt(self, chain: Chain, tuning: SharedParametersTuning, history: History) -> None:
        """Keep some of the draws of burn-in, to shape the independent candidates and the jumps."""
        count = min(FITTED_DRAWS, len(history.draws))
        tuning.draws = history.draws[np.linspace(0, len(history.draws) - 1, count).astype(int)]

    def _update(self, chain: Chain, tuning: SharedParametersTuning, number: int) -> None:
        """Make one Metropolis-Hastings update of a block of shared parameters, by a proposal of a random kind."""
        rng = chain.rng
        positions = self._blocks[number].positions
        old = chain.point[positions]
        new = old.copy()
        place = rng.integers(len(positions))  # of the parameter that a proposal for just one moves
        log_ratio = 0.0
        kind = rng.integers(4)
        if kind == WALK:
            new[place] += tuning.walk_sizes[positions[place]] * 10 ** rng.uniform(-0.5, 0.5) * rng.standard_normal()
        elif kind == JUMP:
            first, second = tuning.draws[rng.choice(len(tuning.draws), size=2, replace=False)]
            new += min(1.0, 0.15 * 10 ** rng.random()) * (first - second)[positions]
        elif kind == INDEPENDENT:
            new, log_ratio = self._draw_independent(rng, tuning.draws, number, old)
        else:
            prior = self._priors[number]
            drawn = prior.quantile(rng.random(len(positions)))
            redrawn = slice(None) if rng.random() < 0.5 else place
            new[redrawn] = drawn[redrawn]
            log_ratio = prior.log_density(old) - prior.log_density(new)
        accepted = self._test(chain, self._blocks[number], new, log_ratio)
        if kind == WALK and chain.steps < self._burn_in:
            rate = 1.1 - chain.steps / self._burn_in
            tuning.walk_sizes[positions[place]] *= math.exp(rate * (accepted - WALK_ACCEPTANCE))

    def _draw_independent(
        self, rng: np.random.Generator, draws: Matrix, number: int, old: Vector
    ) -> tuple[Vector, float]:
        """Return new values of a block from the draws' kernel density estimate q, and ln q(old) - ln q(new)."""
        kernels = self._kernel_proposals[number].kernels(draws, None)
        candidates = draw_independent(rng, kernels, 1)
        if not len(candidates):
            return old, -math.inf

        def log_density(values: Vector) -> float:
            return log_weight(kernels, values, False) - log_weight(kernels, values, True)

        return candidates[0], log_density(old) - log_density(candidates[0])

    def _test(self, chain: Chain, block: SharedBlock, new: Vector, log_ratio: float) -> bool:
        """Give a block of shared parameters new values if they pass the Metropolis-Hastings test. Return whether so."""
        target = self._target
        candidate = chain.point.copy()
        candidate[block.positions] = new
        gain = log_ratio + target.prior.log_density(candidate) - target.prior.log_density(chain.point)
        if not gain > -math.inf:
            return False
        trial = target.evaluate(candidate, block.pulsars)
        accepted = chain.accepts(gain + trial.gain, "burn_in" if chain.steps < self._burn_in else "shared")
        if accepted:
            target.accept(chain, trial)
        return accepted
