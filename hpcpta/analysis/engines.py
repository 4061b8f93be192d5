"""Builds the engines and the sampler of a plan, for groups of ranks."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from hpcpta.analysis.assembly import prepare_array
from hpcpta.analysis.capacity import matrix_bytes, require_bytes
from hpcpta.analysis.plan import Plan
from hpcpta.analysis.problem import Problem
from hpcpta.errors import EXPECTED
from hpcpta.likelihood.dense.engine import DenseLikelihood
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.own_noise import PulsarRequest
from hpcpta.linalg.scalapack import solver_for
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import Vector
from hpcpta.sampling.chain import chain_rng
from hpcpta.sampling.sampler import Sampler
from hpcpta.sampling.samplers import SAMPLERS, SamplerInputs

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Engines:
    """One rank's likelihood engines, and its place among the groups of ranks. Each group's root is its leader."""

    plan: Plan
    ranks: Ranks
    group: Ranks
    group_index: int | None  # None on a rank that is left over
    groups: int
    reduced: ReducedLikelihood | None
    dense: DenseLikelihood | None
    digests: list[str]  # of each pulsar's data
    pools: bool = False  # whether Gibbs chains pool their burn-in, which makes each depend on the count of them

    def lead(self, work: Callable[[], T]) -> T | None:
        """Call `work` on the group's leader and return its result, while the other ranks serve it and return None.

        They join in each dense likelihood, and in the work on unbatched pulsars. Collective within the group.
        """
        if self.group_index is None:
            return None
        with ExitStack() as stack:
            if self.reduced and self.group.size > 1:
                stack.enter_context(self.reduced.own_noise.delegating_to(self._share_pulsars))
            if not self.group.is_root:
                self._follow()
                return None
            try:
                result = work()
            except EXPECTED:
                self.group.broadcast(None)
                raise
            self.group.broadcast(None)
            return result

    def share(self, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Call `work` on each item, with the groups' leaders taking turns, and return all the results on every rank."""
        indices = range(self.group_index or 0, len(items), self.groups)
        done = self.ranks.agree(lambda: self.lead(lambda: {index: work(items[index]) for index in indices}))
        merged = {index: result for results in self.ranks.allgather(done or {}) for index, result in results.items()}
        return [merged[index] for index in range(len(items))]

    def likelihood(self, point: Vector) -> float:
        """Return ln L at a vector of free parameters, by the plan's engine. Only a leader calls it, within `lead`."""
        if self.dense:
            return self.dense(self.group.broadcast(point))
        assert self.reduced
        return self.reduced(point)

    def compile(self) -> None:
        """Compile the sampler's kernels by taking a step. One rank does so first, and the others find them on disk."""
        if self.plan.sampler.is_gibbs and self.reduced:
            inputs = SamplerInputs(self.reduced.model, self.reduced, self.reduced, burn_in=0)
            rehearsal = SAMPLERS["reduced", self.plan.method].build(inputs)
            rehearsal.step(rehearsal.start(chain_rng(0, 0)))

    def sampler(self, problem: Problem, burn_in: int | None) -> Sampler:
        """Return the plan's sampler on these engines. With a `burn_in` of None, it chooses its own."""
        inputs = SamplerInputs(problem.model, self.likelihood, self.reduced, problem.load, burn_in, self.pools)
        return self.plan.sampler.build(inputs)

    def _share_pulsars(self, request: PulsarRequest) -> list[Any]:
        """Have the leader's whole group of ranks do some work on single pulsars, and return each pulsar's result."""
        return self._work_on_pulsars(self.group.broadcast(request))

    def _work_on_pulsars(self, request: PulsarRequest) -> list[Any]:
        """Do this rank's share of a request that its whole group has. The leader gets every pulsar's result."""
        assert self.reduced
        pulsars = [self.reduced.own_noise.unbatched(index) for index in request.pulsars]
        with np.errstate(all="ignore"):
            return self.group.collect(request.work, pulsars, request.costs or [pulsar.cost for pulsar in pulsars])

    def _follow(self) -> None:
        """Serve the group's leader, by joining in each dense likelihood or pulsar's work that it sends, until None."""
        while (request := self.group.broadcast(None)) is not None:
            if isinstance(request, PulsarRequest):
                self._work_on_pulsars(request)
            else:
                assert self.dense
                self.dense(request)


@contextmanager
def engines_for(problem: Problem, plan: Plan, ranks: Ranks, most_groups: int) -> Iterator[Engines]:
    """Split the ranks into at most `most_groups` groups, and yield this rank's engines for the plan. Collective."""
    model = problem.model
    group_size = min(plan.group_size, ranks.size)
    groups = min(ranks.size // group_size, most_groups)
    group_index = ranks.rank // group_size if ranks.rank < groups * group_size else None
    array = prepare_array(problem, plan, ranks, group_size)
    reduced = array.reduced(model) if plan.needs_reduced else None
    if reduced and plan.sampler.needs_marginal:
        rows = math.prod(reduced.correlated.shape)
        what = f"the {rows:,} correlated coefficients"
        origin = problem.run_file.origin
        ranks.agree(lambda: require_bytes(matrix_bytes(rows), origin, what, "Ask for fewer frequencies"))
    with ranks.split(ranks.rank // group_size) as group, ExitStack() as stack:

        def build_dense() -> DenseLikelihood | None:
            """Return this rank's part of its group's dense engine, or None if it is idle or the plan has none."""
            if plan.engine != "dense" or group_index is None:
                return None
            return array.dense(model, stack.enter_context(closing(solver_for(group))))

        yield Engines(plan, ranks, group, group_index, groups, reduced, ranks.agree(build_dense), list(array.digests))
