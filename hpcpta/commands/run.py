"""Samples a posterior, and resumes or extends an earlier run."""

import logging
import math
import os
import socket
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcpta.analysis.engines import Engines, Plan, choose, engines_for
from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import Source, read_run_file
from hpcpta.errors import InputError
from hpcpta.likelihood.reduced.own_noise import lone_pulsars
from hpcpta.parallel.launch import GET_MPI, mpi_is_installed
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import StopRequests
from hpcpta.quantities import YEAR_S
from hpcpta.runner.chains import sampling
from hpcpta.runner.job import working
from hpcpta.runner.progress import Watcher
from hpcpta.runner.provenance import record_start
from hpcpta.runner.report_recorder import ReportRecorder, illustrate
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load

log = logging.getLogger(__name__)

MAX_AUTO_DENSE_TOAS = 6000  # on one rank: about two seconds a factorisation


def run(run_file: Source, out: str | os.PathLike[str], *, comm: Any = None) -> Result:
    """Sample the run file's posterior into the folder `out`. Called again, it resumes, extends, or finds it done."""
    with StopRequests() as stop:
        return run_watched(run_file, Path(out), comm, stop, lambda progress: None)


def run_watched(run_file: Source, out: Path, comm: Any, stop: StopRequests, watcher: Watcher) -> Result:
    with working(comm) as ranks:
        given = ranks.on_root(lambda: read_run_file(run_file))
        ranks.on_root(RunFiles(out).refuse_foreign)
        problem = load_problem(given, ranks, given.settings.sampler.ranks_per_chain)
        result = sample(problem, out, ranks, stop, watcher)
        if result.finished:
            ranks.on_root(lambda: illustrate(problem.model, out, out))
        return result


def plan_sampling(problem: Problem) -> Plan:
    settings = problem.run_file.settings.sampler
    if not problem.model.parameters.names:
        raise InputError(f"{problem.run_file.origin}: model: every parameter is fixed. Give at least one a prior.")
    max_dense = MAX_AUTO_DENSE_TOAS if settings.ranks_per_chain == 1 else math.inf
    return choose(problem, settings.engine, settings.method, settings.ranks_per_chain, max_dense)


def plan_run(problem: Problem) -> Plan:
    """A run's groups also share out lone pulsars. Fits and studies have enough other work for every rank."""
    plan, size = plan_sampling(problem), problem.run_file.settings.sampler.ranks_per_chain
    return replace(plan, group_size=size) if size > 1 and len(lone_pulsars(problem.model)) > 1 else plan


def sample(problem: Problem, out: Path, ranks: Ranks, stop: StopRequests, watcher: Watcher) -> Result:
    files, sketcher = RunFiles(out), ReportRecorder(problem)
    plan = ranks.agree(lambda: plan_run(problem))
    with (
        engines_for(sketcher.problem, plan, ranks, problem.run_file.settings.sampler.chains) as engines,
        sampling(problem, engines, files, ranks) as chains,
    ):
        chain_set = chains.chain_set
        sketcher.store(out, ranks, anew=not chains.resumes)
        if chains.done:
            ranks.on_root(lambda: log.info(f"{out} is already done. Raise draws or target_ess to extend it."))
            return ranks.on_root(lambda: load(out))
        ranks.on_root(lambda: _announce(problem, engines, ranks))
        chains.begin()
        if chains.resumes and ranks.is_root:
            log.info(f"Resuming at step {chain_set.steps:,}, with {chain_set.draws:,} draws per chain.")
        hosts = ranks.gather(socket.gethostname())
        ranks.on_root(lambda: record_start(files, problem, engines, hosts, chain_set.steps))
        if (reason := chains.advance(stop, watcher)) and ranks.is_root:
            log.info(f"Stopped by {reason} at step {chain_set.steps:,}, and saved. The same command resumes the run.")
        return ranks.on_root(lambda: load(out))


def _announce(problem: Problem, engines: Engines, ranks: Ranks) -> None:
    model, settings, size = problem.model, problem.run_file.settings.sampler, engines.group.size
    data = f"{len(model.pulsars)} pulsars, {model.toa_count:,} TOAs over {model.span_s / YEAR_S:.1f} years"
    log.info(f"{data}, {len(model.parameters.names)} parameters.")
    log.info(f"Using the {engines.plan}.")
    log.info(f"{settings.chains} chains on {engines.groups} group(s) of {size} rank(s).")
    if size != settings.ranks_per_chain:
        why = "more would not speed up this model" if engines.plan.group_size == 1 else "no more were started"
        log.warning(f"ranks_per_chain is {settings.ranks_per_chain}, but each chain has {size}: {why}.")
    if idle := ranks.size - engines.groups * size:
        log.warning(f"{idle} of {ranks.size} ranks are idle. Make chains x ranks_per_chain a multiple of the ranks.")
    if ranks.comm is None and not mpi_is_installed():
        log.info(f"No MPI library was found, so the chains run in one process. To use more, {GET_MPI}.")
