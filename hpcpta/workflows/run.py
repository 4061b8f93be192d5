"""Samples a posterior, and resumes or extends an earlier run."""

import logging
import math
import os
import socket
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from hpcpta.errors import InputError
from hpcpta.parallel.launch import GET_MPI, mpi_is_installed
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import StopRequests
from hpcpta.quantities import YEAR_S
from hpcpta.sampling.convergence import next_check
from hpcpta.store.output import RunFiles, RunWriter
from hpcpta.store.result import Result, load
from hpcpta.workflows.context import working
from hpcpta.workflows.engines import Engines, Plan, choose, engines_for
from hpcpta.workflows.keeper import Keeper
from hpcpta.workflows.problem import Problem, pose
from hpcpta.workflows.progress import Watcher
from hpcpta.workflows.provenance import fingerprint, record_start
from hpcpta.workflows.runfile import SamplerSettings, Source, read_run_file
from hpcpta.workflows.team import Team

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
        problem = pose(given, ranks, given.settings.sampler.ranks_per_chain)
        result = sample(problem, out, ranks, stop, watcher)
        ranks.on_root(lambda: _illustrate(result))
        return result


def plan_sampling(problem: Problem) -> Plan:
    settings = problem.run_file.settings.sampler
    if not problem.model.parameters.names:
        raise InputError(f"{problem.run_file.origin}: model: every parameter is fixed. Give at least one a prior.")
    max_dense = MAX_AUTO_DENSE_TOAS if settings.ranks_per_chain == 1 else math.inf
    return choose(problem, settings.engine, settings.method, settings.ranks_per_chain, max_dense)


def sample(problem: Problem, out: Path, ranks: Ranks, stop: StopRequests, watcher: Watcher) -> Result:
    settings, files = problem.run_file.settings.sampler, RunFiles(out)
    plan = ranks.agree(lambda: plan_sampling(problem))
    with engines_for(problem, plan, ranks, settings.chains) as engines, ExitStack() as stack:
        sampler = engines.sampler(problem, settings.burn_in)
        team = Team(sampler, engines, ranks, settings.chains, settings.thin)
        writer = RunWriter(files, fingerprint(problem, engines), settings.chains, len(problem.model.parameters.names))
        restored = ranks.agree(lambda: stack.enter_context(writer).restore() if ranks.is_root else None)
        keeper = Keeper(writer, problem, plan, team)
        if ranks.on_root(lambda: bool(restored) and keeper.is_done()):
            ranks.on_root(lambda: log.info(f"{out} is already done. Raise draws or target_ess to extend it."))
            return ranks.on_root(lambda: load(out))
        ranks.on_root(lambda: _announce(problem, engines, ranks))
        ranks.on_root(engines.compile)
        if ranks.broadcast(bool(restored)):
            team.resume(restored or [])
            ranks.on_root(lambda: log.info(f"Resuming at step {team.steps:,}, with {team.draws:,} draws per chain."))
        else:
            team.start(settings.seed)
            _save(team, keeper, ranks)
        hosts = ranks.gather(socket.gethostname())
        ranks.on_root(lambda: record_start(files, problem, engines, hosts, team.steps))
        reason = _advance_until_done(team, keeper, settings, ranks, stop, watcher)
        _save(team, keeper, ranks, publish=True, finished=reason is None)
        if reason and ranks.is_root:
            log.info(f"Stopped by {reason} at step {team.steps:,}, and saved. The same command resumes the run.")
        return ranks.on_root(lambda: load(out))


def _advance_until_done(
    team: Team, keeper: Keeper, settings: SamplerSettings, ranks: Ranks, stop: StopRequests, watcher: Watcher
) -> str | None:
    """Returns the reason for an early stop. The clock decides how the steps are sliced, and never which are taken."""
    goal = next_check(team.draws)
    while True:
        last_step = team.steps_for(min(goal, settings.draws or goal))
        while team.steps < last_step:
            if reasons := [each for each in ranks.allgather(stop.reason(settings.max_minutes, team.slice_s)) if each]:
                return reasons[0]
            save, publish = ranks.on_root(partial(keeper.keep, team.advance_a_slice(last_step), watcher))
            if save:
                _save(team, keeper, ranks, publish)
        if settings.draws and team.draws >= settings.draws:
            return None
        if ranks.on_root(keeper.judge.converged) and not settings.draws:
            return None
        goal = next_check(goal + 1)


def _save(team: Team, keeper: Keeper, ranks: Ranks, publish: bool = False, finished: bool = False) -> None:
    chains = team.chains()
    ranks.on_root(lambda: keeper.save(chains))
    if publish:
        ranks.on_root(lambda: keeper.publish(chains, finished))


def _announce(problem: Problem, engines: Engines, ranks: Ranks) -> None:
    model, settings, size = problem.model, problem.run_file.settings.sampler, engines.group.size
    data = f"{len(model.pulsars)} pulsars, {model.toa_count:,} TOAs over {model.span_s / YEAR_S:.1f} years"
    log.info(f"{data}, {len(model.parameters.names)} parameters.")
    log.info(f"Using the {engines.plan}.")
    log.info(f"{settings.chains} chains on {engines.groups} group(s) of {size} rank(s).")
    if size != settings.ranks_per_chain:
        why = "the reduced engine needs only one" if engines.plan.engine == "reduced" else "no more were started"
        log.warning(f"ranks_per_chain is {settings.ranks_per_chain}, but each chain has {size}: {why}.")
    if idle := ranks.size - engines.groups * size:
        log.warning(f"{idle} of {ranks.size} ranks are idle. Make chains x ranks_per_chain a multiple of the ranks.")
    if ranks.comm is None and not mpi_is_installed():
        log.info(f"No MPI library was found, so the chains run in one process. To use more, {GET_MPI}.")


def _illustrate(result: Result) -> None:
    path, names = RunFiles(result.folder).contours, result.summary["common_parameters"][:2]
    outdated = not path.exists() or path.stat().st_mtime < RunFiles(result.folder).summary.stat().st_mtime
    if result.finished and outdated and len(names) == 2 and result.summary["draws"] >= 20:
        from hpcpta.report.contours import save_contours

        save_contours(result, names, path)
