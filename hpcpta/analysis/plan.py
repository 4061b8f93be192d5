"""Chooses the engine and the sampler."""

import math
from collections import Counter
from dataclasses import dataclass, replace

from hpcpta.analysis.problem import Problem
from hpcpta.errors import InputError
from hpcpta.likelihood.reduced.compression import free_delays, in_time_domain, keeps_toas
from hpcpta.likelihood.reduced.engine import obstacle
from hpcpta.likelihood.reduced.own_noise import unbatched_pulsars
from hpcpta.model.array import Model

MAX_AUTO_DENSE_TOAS = 6000  # on one rank: about two seconds a factorisation


@dataclass(frozen=True)
class Plan:
    engine: str
    method: str
    reason: str  # for the engine
    group_size: int

    @property
    def needs_reduced(self) -> bool:
        return self.engine == "reduced" or self.method in ("blocked", "nested")

    def __str__(self) -> str:
        blocked = "blocked Metropolis" if self.engine == "reduced" else "surrogate transitions from the reduced model"
        methods = {"blocked": blocked, "metropolis": "plain Metropolis", "sweep": "one parameter at a time"}
        methods["nested"] = "nested elimination"
        return f"{self.engine} engine ({self.reason}), {methods[self.method]}"


def choose(problem: Problem, engine: str, method: str, group_size: int, max_dense: float) -> Plan:
    """Under "auto", a continuous spectrum gets the dense engine up to `max_dense` TOAs."""
    model, hindrance, reason = problem.model, obstacle(problem.model), "as asked"
    if hindrance and (engine == "reduced" or method in ("blocked", "nested")):
        cure = 'Use engine = "dense" with method = "metropolis".'
        raise InputError(f"{problem.run_file.origin}: the reduced engine cannot take this model: {hindrance}. {cure}")
    if method == "nested" and engine == "dense":
        raise InputError(f'{problem.run_file.origin}: sampler: "nested" is for the reduced engine. Remove one of them.')
    if engine == "auto":
        if method == "nested":
            engine, reason = "reduced", "as the method needs"
        elif hindrance:
            engine, reason = "dense", hindrance
        elif not any(process.basis.continuous for process in model.processes()):
            engine, reason = "reduced", "exact for harmonic spectra"
        elif model.toa_count <= max_dense:
            engine, reason = "dense", "exact for a continuous spectrum"
        else:
            engine, reason = "reduced", "too many TOAs for the dense one"
    if method == "auto":
        method = "metropolis" if hindrance else "blocked" if engine == "dense" else method_for(model)
    return Plan(engine, method, reason, group_size if engine == "dense" else 1)


def method_for(model: Model) -> str:
    """On the reduced engine. Nesting pays where a pulsar that is in no batch has more to sample than one process."""
    if len(model.pulsars) == 1 and keeps_toas(model, 0):
        return method_for_noise(model)
    parts = Counter(pulsar for pulsar, _ in {(each.pulsar, each.signal) for each in model.parameters.free})
    lone = [index for index in unbatched_pulsars(model) if not in_time_domain(model.pulsars[index])]
    nests = any(keeps_toas(model, index) or free_delays(model, index) or parts[index] > 1 for index in lone)
    return "nested" if nests else "blocked"


def method_for_noise(model: Model) -> str:
    return "sweep" if in_time_domain(model.pulsars[0]) else "nested"


def plan_sampling(problem: Problem) -> Plan:
    settings = problem.run_file.settings.sampler
    if not problem.model.parameters.names:
        raise InputError(f"{problem.run_file.origin}: model: every parameter is fixed. Give at least one a prior.")
    max_dense = MAX_AUTO_DENSE_TOAS if settings.ranks_per_chain == 1 else math.inf
    return choose(problem, settings.engine, settings.method, settings.ranks_per_chain, max_dense)


def plan_run(problem: Problem) -> Plan:
    """A run's groups also share out lone pulsars. Fits and studies have enough other work for every rank."""
    plan, size = plan_sampling(problem), problem.run_file.settings.sampler.ranks_per_chain
    shared = len(problem.model.pulsars if plan.method == "nested" else unbatched_pulsars(problem.model))
    return replace(plan, group_size=size) if size > 1 and shared > 1 else plan
