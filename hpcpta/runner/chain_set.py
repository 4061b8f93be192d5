"""The chains of a run, dealt out to the rank groups."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hpcpta.analysis.engines import Engines
from hpcpta.quantities import Array
from hpcpta.sampling.chain import Chain, Meets, Sampler, advance, chain_rng
from hpcpta.sampling.surrogate import SETTLING_STEPS

T = TypeVar("T")

TEAM = 8  # chains that pool what they have learnt


class ChainSet:
    """All chains keep to the same count of steps. Every method is collective."""

    def __init__(self, sampler: Sampler, engines: Engines, chains: int, thin: int) -> None:
        self._sampler, self._engines, self._ranks, self._thin = sampler, engines, engines.ranks, thin
        leads = engines.group_index is not None and engines.group.is_root
        self._indices = range(engines.group_index or 0, chains if leads else 0, engines.groups)
        self._chains: dict[int, Chain] = {}
        self.burn_in, self.steps = sampler.burn_in, 0
        self.density = sampler.density

    @property
    def draws(self) -> int:
        return max(0, self.steps - self.burn_in) // self._thin

    def steps_for(self, draws: int) -> int:
        return self.burn_in + draws * self._thin

    def start(self, seed: int) -> None:
        mine = ((index, self._sampler.start(chain_rng(seed, index))) for index in self._indices)
        self._chains = self._ranks.agree(lambda: self._engines.lead(lambda: dict(mine)) or {})

    def resume(self, chains: list[Chain]) -> None:
        """From the root's chains, if it has any."""
        wanted = self._ranks.gather(self._indices if self._ranks.broadcast(bool(chains)) else range(0))
        self._chains = self._ranks.scatter([{index: chains[index] for index in each} for each in wanted] or None)
        self.steps = self._ranks.broadcast(chains[0].steps if chains else 0)

    def advance(self, most_steps: int) -> Array:
        """Returns the new draws as (draw, chain, column) on the root."""
        # A step can cost far more at the end of burn-in than before, so those are timed one by one.
        to_settling = self.burn_in - SETTLING_STEPS - self.steps
        steps = min(most_steps, to_settling if to_settling > 0 else 1 if self.steps < self.burn_in else most_steps)
        meetings = self._sampler.meetings if isinstance(self._sampler, Meets) else ()
        steps = min([steps, *(step - self.steps for step in meetings if step > self.steps)])
        draws = self._gather(lambda chain: advance(self._sampler, chain, steps, self._thin))
        self.steps += steps
        if isinstance(self._sampler, Meets) and self.steps in meetings:
            self._meet(self._sampler)
        return np.stack(draws, axis=1) if draws else np.zeros((0, 0, 0))

    def chains(self) -> list[Chain]:
        """All of them on the root, and none elsewhere."""
        return self._gather(lambda chain: chain)

    def log_posteriors(self) -> list[float | None]:
        """Worked out afresh at the chains' points, on the root."""
        return self._gather(self._sampler.log_posterior_at)

    def _meet(self, sampler: Meets) -> None:
        every, wanted = self._gather(sampler.offer), self._ranks.gather({index // TEAM for index in self._chains})
        offers = self._ranks.scatter([{team: every[team * TEAM :][:TEAM] for team in each} for each in wanted] or None)

        def meet() -> None:
            for index, chain in self._chains.items():
                sampler.meet(chain, offers[index // TEAM])

        self._engines.lead(meet)

    def _gather(self, work: Callable[[Chain], T]) -> list[T]:
        mine = self._engines.lead(lambda: {index: work(chain) for index, chain in self._chains.items()})
        merged = {index: result for part in self._ranks.gather(mine or {}) for index, result in part.items()}
        return [merged[index] for index in sorted(merged)]
