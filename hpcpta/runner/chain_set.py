"""The chains of a run, dealt out to the rank groups."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hpcpta.analysis.engines import Engines
from hpcpta.quantities import Array
from hpcpta.sampling.chain import Chain, SavedChain, chain_rng
from hpcpta.sampling.modes.mixture import BlockModes
from hpcpta.sampling.moves.surrogate import SETTLING_STEPS
from hpcpta.sampling.sampler import Sampler, advance, modes_of

T = TypeVar("T")

TEAM = 8  # chains that pool their draws of burn-in with each other


class ChainSet:
    """A run's chains, each on the leader of a rank group. All keep to the same count of steps.

    Every method that moves or gathers chains is collective.
    """

    def __init__(self, sampler: Sampler, engines: Engines, chains: int, thin: int) -> None:
        self.burn_in = sampler.burn_in
        self.density = sampler.density
        self.modes: list[BlockModes] | None = None  # between which the chains jump, once they have been sought
        self.steps = 0
        self.earlier_draws = 0  # per chain, from before the present burn-in, as an earlier release's run has
        self._sampler = sampler
        self._engines = engines
        self._ranks = engines.ranks
        self._thin = thin
        is_leader = engines.group_index is not None and engines.group.is_root
        self._indices = range(engines.group_index or 0, chains if is_leader else 0, engines.groups)
        self._chains: dict[int, Chain] = {}

    @property
    def search_step(self) -> int:
        """The count of steps after which the chains' modes are to be sought."""
        return self._sampler.search_step

    def search_within_burn_in(self) -> None:
        """Bring the search for modes forward to the end of burn-in, if it would come later.

        The chains then keep their points on the way there. Without those, every second peak would seem to need jumps.
        """
        self._sampler.search_step = min(self.search_step, self.burn_in)

    @property
    def draws(self) -> int:
        """The count of draws that each chain has kept."""
        return self.earlier_draws + max(0, self.steps - self.burn_in) // self._thin

    def steps_for(self, draws: int) -> int:
        """Return the count of steps after which each chain has kept this many draws."""
        if self.earlier_draws and draws <= self.earlier_draws:
            return 0
        return self.burn_in + (draws - self.earlier_draws) * self._thin

    def start(self, seed: int) -> None:
        """Start every chain at a draw from the prior."""
        self._build(lambda index: self._sampler.start(chain_rng(seed, index)))

    def resume(self, saved: list[SavedChain], same_processor: bool) -> None:
        """Take up the root's saved chains where they stood."""
        mine = self._dealt(saved)
        self._chains = {index: self._sampler.resume(chain, same_processor) for index, chain in mine.items()}
        self.steps = self._ranks.broadcast(saved[0].steps if saved else 0)
        self.modes = self._ranks.broadcast(modes_of(saved[0]) if saved else None)

    def restart(self, saved: list[SavedChain]) -> None:
        """Have the root's saved chains begin burn-in afresh, from their last points."""
        mine = self._dealt(saved)
        self._build(lambda index: self._sampler.restart(mine[index]))
        self.steps = 0
        if self.modes is not None:
            self.take_modes(self.modes)

    def recent_draws(self) -> Array:
        """Return the first team's points of late, as (chain, draw, parameter) on every rank, to seek modes from."""
        chains = {index: chain for index, chain in self._chains.items() if index < TEAM}
        mine = {index: chain.point[None] if chain.recent is None else chain.recent for index, chain in chains.items()}
        by_index = {index: draws for of_rank in self._ranks.allgather(mine) for index, draws in of_rank.items()}
        return np.array([by_index[index] for index in sorted(by_index)])

    def take_modes(self, modes: list[BlockModes]) -> None:
        """Have every chain jump between these modes from now on."""
        self.modes = modes
        for chain in self._chains.values():
            chain.take_modes(modes)

    def advance(self, most_steps: int) -> Array:
        """Take up to this many steps of every chain, and return the new draws as (draw, chain, column) on the root."""
        steps = most_steps
        if self.steps < self.burn_in:
            # The last steps of burn-in can cost far more than those before, so they are timed one by one.
            steps = min(steps, max(1, self.burn_in - SETTLING_STEPS - self.steps))
        pooling_steps = self._sampler.adaptation.pooling_steps
        stops = [*pooling_steps, self.search_step]
        steps = min([steps, *(step - self.steps for step in stops if step > self.steps)])
        draws = self._gather(lambda chain: advance(self._sampler, chain, steps, self._thin))
        self.steps += steps
        if self.steps in pooling_steps:
            self._pool()
        return np.stack(draws, axis=1) if draws else np.zeros((0, 0, 0))

    def saved_chains(self) -> list[SavedChain]:
        """Return all the chains as a checkpoint holds them on the root, and none elsewhere."""
        return self._gather(self._sampler.save)

    def _build(self, build_chain: Callable[[int], Chain]) -> None:
        """Have each group's leader build its chains from their indices, with the group's help in any likelihood."""
        chains = self._ranks.agree(lambda: self._engines.lead(lambda: {i: build_chain(i) for i in self._indices}))
        self._chains = chains or {}

    def _dealt(self, saved: list[SavedChain]) -> dict[int, SavedChain]:
        """Return those of the root's saved chains that this rank is to run, by their indices."""
        indices_by_rank = self._ranks.gather(self._indices)
        return self._ranks.scatter([{index: saved[index] for index in indices} for indices in indices_by_rank] or None)

    def _pool(self) -> None:
        """Adapt every chain's moves to the draws of its whole team of chains."""
        contributions = self._gather(self._sampler.contribution)
        teams_by_rank = self._ranks.gather({index // TEAM for index in self._chains})
        dealt = [{team: contributions[team * TEAM : (team + 1) * TEAM] for team in teams} for teams in teams_by_rank]
        by_team = self._ranks.scatter(dealt or None)

        def pool() -> None:
            for index, chain in self._chains.items():
                self._sampler.pool(chain, by_team[index // TEAM])

        self._engines.lead(pool)

    def _gather(self, work: Callable[[Chain], T]) -> list[T]:
        """Do the work on every chain, and return the results in the chains' order on the root, and none elsewhere."""
        mine = self._engines.lead(lambda: {index: work(chain) for index, chain in self._chains.items()})
        by_index = {index: result for results in self._ranks.gather(mine or {}) for index, result in results.items()}
        return [by_index[index] for index in sorted(by_index)]
