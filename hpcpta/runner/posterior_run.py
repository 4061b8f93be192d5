"""Takes a run file to a finished run in a folder, for `run` and for each variant of a study."""

import logging
from pathlib import Path

from hpcpta.analysis.engines import Engines, engines_for
from hpcpta.analysis.group_size import with_group_size
from hpcpta.analysis.plan import plan_run
from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import RunFile
from hpcpta.parallel.launch import GET_MPI, mpi_is_installed
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import YEAR_S, extent_text
from hpcpta.runner.chains import open_chains
from hpcpta.runner.continuous_spectrum import follow_spectrum
from hpcpta.runner.job import Job
from hpcpta.runner.noise_recorder import record_noise
from hpcpta.runner.report_recorder import ReportRecorder, illustrate
from hpcpta.runner.source_survey import SourceSurvey, has_free_binary
from hpcpta.store.run_folder import RunFiles

log = logging.getLogger(__name__)


def sample_posterior(job: Job, run_file: RunFile, folder: Path) -> None:
    """Sample a run file's posterior into a folder and write its report, or resume or extend what is there. Collective.

    Raises:
        InputError: The input is bad, or the folder holds another run.
        StoppedError: The job has saved its work, and stops early.
    """
    ranks = job.ranks
    ranks.on_root(RunFiles(folder).refuse_foreign)
    problem = load_problem(run_file, ranks, run_file.settings.sampler.asked_group_size)
    plan = ranks.agree(lambda: plan_run(problem))
    spectrum = follow_spectrum(job, problem, plan, folder)
    problem = spectrum.problem
    recorder = ReportRecorder(problem)
    settings = run_file.settings.sampler
    plan = with_group_size(plan, problem.model, settings.ranks_per_chain, settings.chains, ranks)
    with (
        # Groups without a chain help with the search for modes, the evidence and a source's survey.
        engines_for(recorder.problem, plan, ranks, most_groups=ranks.size) as engines,
        open_chains(job, problem, engines, folder, recorded=True) as chains,
    ):
        recorder.store(folder, ranks, anew=not chains.resumes)
        if chains.published and ranks.on_root(lambda: spectrum.has_judged(RunFiles(folder))):
            if not chains.add_evidence():
                job.say(f"{folder} is already done. Raise draws or target_ess to extend it.")
        else:
            ranks.on_root(lambda: _announce_plan(problem, engines, ranks))
            survey_work = RunFiles(folder).survey_work
            surveys = (
                [SourceSurvey(chains.job, problem, engines, survey_work)] if has_free_binary(problem.model) else []
            )
            chains.publish([*spectrum.judges, *surveys])
            ranks.on_root(lambda: survey_work.unlink(missing_ok=True))
    record_noise(problem, folder, ranks, recorder.timing_bases, engines.compressed)
    illustrate(problem.model, folder, folder, ranks)


def _announce_plan(problem: Problem, engines: Engines, ranks: Ranks) -> None:
    """Log a run's data, engine, sampler and use of ranks, with a warning if any ranks are idle."""
    model = problem.model
    settings = problem.run_file.settings.sampler
    group_size = engines.group.size
    data = extent_text(len(model.pulsars), model.toa_count, model.span_s / YEAR_S)
    log.info(f"{data}, {len(model.parameters.names)} parameters.")
    log.info(f"Using the {engines.plan}.")
    groups = min(engines.groups, settings.chains)
    log.info(f"{settings.chains} chains on {groups} group(s) of {group_size} rank(s).")
    if settings.ranks_per_chain not in (None, group_size):
        why = "more would not speed up this model" if engines.plan.group_size == 1 else "no more were started"
        log.warning(f"ranks_per_chain is {settings.ranks_per_chain}, but each chain has {group_size}: {why}.")
    if idle := ranks.size - groups * group_size:
        hint = "`hpcpta check` says how many pay."
        log.warning(f"{idle} of {ranks.size} ranks are idle while the chains step, and share the other work. {hint}")
    if ranks.comm is None and not mpi_is_installed():
        log.info(f"No MPI library was found, so the chains run in one process. To use more, {GET_MPI}.")
