"""Builds the engines and the sampler of a plan, for groups of ranks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from hpcpta.analysis.assembly import prepare_array
from hpcpta.analysis.capacity import require_room_for_amplitudes
from hpcpta.analysis.group_work import MatrixOrder, PulsarOrder, SharedMatrices, SharedPulsars
from hpcpta.analysis.plan import Plan
from hpcpta.analysis.problem import Problem
from hpcpta.errors import EXPECTED
from hpcpta.likelihood.dense.engine import DenseLikelihood
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.pulsar_likelihood import PulsarLikelihood
from hpcpta.linalg.factoriser import Factoriser
from hpcpta.linalg.kernel_cache import compile_once
from hpcpta.linalg.scalapack import solver_for
from hpcpta.parallel.balance import by_falling_cost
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
    digests: list[str]  # of each pulsar's data
    reduced: ReducedLikelihood | None = None
    dense: DenseLikelihood | None = None
    factoriser: Factoriser = field(default_factory=Factoriser)  # that of every reduced likelihood that a group serves
    pools: bool = False  # whether Gibbs chains pool their burn-in, which makes each depend on the count of them
    # `in_groups` sets the rest.
    group: Ranks = field(default_factory=Ranks)
    group_index: int | None = None  # None on a rank that is left over
    groups: int = 1
    shared: tuple[SharedPulsars, SharedMatrices] | None = None  # None unless the rank has a group of several

    @property
    def compressed(self) -> Sequence[PulsarLikelihood]:
        """The reduced engine's pulsars, or none if there is no such engine."""
        return self.reduced.pulsars if self.reduced else ()

    @contextmanager
    def in_groups(self, size: int, most_groups: int, rows: int, for_speed: bool) -> Iterator["Engines"]:
        """Split the ranks anew into groups of this size, and yield the engines on those, without any dense one.

        A group shares the correlated coefficients' matrix, of up to `rows`, if one rank cannot hold it. If `for_speed`
        it does so wherever that pays, which changes the rounding. Collective.
        """
        ranks = self.ranks
        size = min(size, ranks.size)
        groups = min(ranks.size // size, most_groups)
        index = ranks.rank // size if ranks.rank < groups * size else None
        with ranks.split(ranks.rank // size) as group:
            has_company = index is not None and size > 1
            shared = ranks.agree(
                lambda: (SharedPulsars(group), SharedMatrices(group, rows, for_speed)) if has_company else None
            )
            yield replace(self, dense=None, group=group, group_index=index, groups=groups, shared=shared)

    def lead(self, work: Callable[[], T]) -> T | None:
        """Call `work` on the group's leader and return its result, while the other ranks serve it and return None.

        They join in each dense likelihood, in the work on single pulsars, and in factorising a large matrix of
        correlated coefficients. Collective within the group.
        """
        if self.group_index is None:
            return None
        if not self.group.is_root:
            self._follow()
            return None
        with ExitStack() as stack:
            if self.shared:
                pulsars, matrices = self.shared
                stack.enter_context(self.factoriser.delegating_to(matrices.share))
                if self.reduced:
                    own_noise = self.reduced.own_noise
                    stack.enter_context(own_noise.delegating_to(partial(pulsars.share, own_noise)))
            try:
                result = work()
            except EXPECTED:
                self.group.broadcast(None)
                raise
            self.group.broadcast(None)
            return result

    def share(self, work: Callable[[T], R], items: Sequence[T], costs: Sequence[float] | None = None) -> list[R]:
        """Call `work` on each item on one group's leader, balancing the `costs`. Every rank gets all the results."""
        owners = by_falling_cost(costs or [1.0] * len(items), [0.0] * self.groups)
        indices = [index for index, owner in enumerate(owners) if owner == self.group_index]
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
        """Compile the sampler's kernels by taking a step. One rank does so first, and the others find them on disk.

        A model of the same kinds of parameter and pulsar needs much the same kernels, so after one that is spared.
        """
        reduced = self.reduced
        if not (self.plan.sampler.is_gibbs and reduced):
            return

        def rehearse() -> None:
            inputs = SamplerInputs(reduced.model, reduced, reduced, burn_in=0)
            rehearsal = SAMPLERS["reduced", self.plan.method].build(inputs)
            # The large matrix needs no kernel, and one rank may not hold it.
            with self.factoriser.delegating_to(lambda work, rows: None):
                rehearsal.step(rehearsal.start(chain_rng(0, 0)))

        roles = {parameter.role.name for parameter in reduced.parameters.free}
        forms = {type(pulsar).__name__ for pulsar in reduced.pulsars}
        compile_once(rehearse, SamplerInputs.__module__, (self.plan.method, sorted(roles), sorted(forms)))

    def sampler(self, problem: Problem, burn_in: int | None) -> Sampler:
        """Return the plan's sampler on these engines. With a `burn_in` of None, it chooses its own."""
        inputs = SamplerInputs(problem.model, self.likelihood, self.reduced, problem.load, burn_in, self.pools)
        return self.plan.sampler.build(inputs)

    def _follow(self) -> None:
        """Serve the group's leader, by joining in each order or dense likelihood that it sends, until None."""
        assert self.shared
        pulsars, matrices = self.shared
        while (order := self.group.broadcast(None)) is not None:
            if isinstance(order, MatrixOrder):
                matrices.join(order)
            elif isinstance(order, PulsarOrder):
                assert self.reduced
                pulsars.join(self.reduced.own_noise, order)
            else:
                assert self.dense
                self.dense(order)


@contextmanager
def engines_for(
    problem: Problem, plan: Plan, ranks: Ranks, most_groups: int, draws_nothing: bool = False
) -> Iterator[Engines]:
    """Split the ranks into at most `most_groups` groups, and yield this rank's engines for the plan. Collective.

    If the caller `draws_nothing`, the last bits of a likelihood may depend on the size of the groups.
    """
    model = problem.model
    group_size = min(plan.group_size, ranks.size)
    array = prepare_array(problem, plan, ranks, group_size)
    factoriser = Factoriser()
    reduced = array.reduced(model, factoriser) if plan.needs_reduced else None
    rows = reduced.correlated.rows if reduced else 0
    if plan.sampler.needs_marginal or model.parameters.sampled_orfs:
        require_room_for_amplitudes(rows, group_size, ranks, problem.run_file.origin)
    # A Gibbs sampler uses that matrix only to accept or reject, so rounding does not carry over into its draws.
    for_speed = draws_nothing or plan.sampler.is_gibbs
    ungrouped = Engines(plan, ranks, list(array.digests), reduced, factoriser=factoriser)
    with ungrouped.in_groups(group_size, most_groups, rows, for_speed) as engines, ExitStack() as stack:

        def build_dense() -> DenseLikelihood | None:
            """Return this rank's part of its group's dense engine, or None if it is idle or the plan has none."""
            if plan.engine != "dense" or engines.group_index is None:
                return None
            return array.dense(model, stack.enter_context(closing(solver_for(engines.group))))

        yield replace(engines, dense=ranks.agree(build_dense))
