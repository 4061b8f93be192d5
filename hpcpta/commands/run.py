"""Samples a posterior, and resumes or extends an earlier run."""

import logging
import os
from pathlib import Path
from typing import Any

from hpcpta.analysis.engines import Engines, engines_for
from hpcpta.analysis.plan import plan_run
from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import Source, read_run_file
from hpcpta.parallel.launch import GET_MPI, mpi_is_installed
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import YEAR_S, extent_text
from hpcpta.runner.chains import open_chains
from hpcpta.runner.continuous_spectrum import follow_spectrum
from hpcpta.runner.job import long_job
from hpcpta.runner.noise_recorder import record_noise
from hpcpta.runner.report_recorder import ReportRecorder, illustrate
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load

log = logging.getLogger(__name__)


def run(run_file: Source, out: str | os.PathLike[str], *, comm: Any = None) -> Result:
    """Sample the posterior. Called again, it resumes, extends, or finds the run done.

    Args:
        run_file: The path of a run file, or its tables as a dictionary.
        out: The output folder.
        comm: An mpi4py communicator, whose ranks all make the call.
    Returns:
        The result. After a signal or `max_minutes`, its `finished` is false.
    Raises:
        InputError: The input is bad, or the folder holds another run.
        OutputError: The folder cannot be written. What was saved before is intact.
    """
    folder = Path(out)
    with long_job(comm) as job:
        ranks = job.ranks
        validated_file = ranks.on_root(lambda: read_run_file(run_file))
        ranks.on_root(RunFiles(folder).refuse_foreign)
        problem = load_problem(validated_file, ranks, validated_file.settings.sampler.ranks_per_chain)
        plan = ranks.agree(lambda: plan_run(problem))
        spectrum = follow_spectrum(job, problem, plan, folder)
        problem = spectrum.problem
        recorder = ReportRecorder(problem)
        with (
            engines_for(recorder.problem, plan, ranks, validated_file.settings.sampler.chains) as engines,
            open_chains(job, problem, engines, folder, recorded=True) as chains,
        ):
            recorder.store(folder, ranks, anew=not chains.resumes)
            if chains.published and ranks.on_root(lambda: spectrum.has_judged(RunFiles(folder))):
                job.say(f"{out} is already done. Raise draws or target_ess to extend it.")
            else:
                ranks.on_root(lambda: _announce_plan(problem, engines, ranks))
                chains.publish(spectrum.judges)
        record_noise(problem, folder, ranks)
        ranks.on_root(lambda: illustrate(problem.model, folder, folder))
    return job.ranks.on_root(lambda: _unfinished_result(folder) if job.stopped_by else load(folder))


def _unfinished_result(folder: Path) -> Result:
    """Return the result of a run that was stopped early, with `finished` false.

    A job can stop before its first summary, or before it has replaced that of a shorter run.
    """
    summary = load(folder).summary if RunFiles(folder).summary.exists() else {"converged": False, "parameters": {}}
    return Result(folder, summary | {"finished": False})


def _announce_plan(problem: Problem, engines: Engines, ranks: Ranks) -> None:
    """Log a run's data, engine, sampler and use of ranks, with a warning if any ranks are idle."""
    model = problem.model
    settings = problem.run_file.settings.sampler
    group_size = engines.group.size
    data = extent_text(len(model.pulsars), model.toa_count, model.span_s / YEAR_S)
    log.info(f"{data}, {len(model.parameters.names)} parameters.")
    log.info(f"Using the {engines.plan}.")
    log.info(f"{settings.chains} chains on {engines.groups} group(s) of {group_size} rank(s).")
    if group_size != settings.ranks_per_chain:
        why = "more would not speed up this model" if engines.plan.group_size == 1 else "no more were started"
        log.warning(f"ranks_per_chain is {settings.ranks_per_chain}, but each chain has {group_size}: {why}.")
    if idle := ranks.size - engines.groups * group_size:
        log.warning(f"{idle} of {ranks.size} ranks are idle. Make chains x ranks_per_chain a multiple of the ranks.")
    if ranks.comm is None and not mpi_is_installed():
        log.info(f"No MPI library was found, so the chains run in one process. To use more, {GET_MPI}.")
