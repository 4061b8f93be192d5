"""Detection statistics: Bayes factors, the optimal statistic, and its false-alarm probability."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcpta.analysis.assembly import PreparedArray, prepare_array
from hpcpta.analysis.capacity import require_bytes
from hpcpta.analysis.engines import Engines
from hpcpta.analysis.plan import MAX_AUTO_DENSE_TOAS, plan_gibbs
from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import Source, read_run_file
from hpcpta.commands.detect.bayes_factors import Evidence
from hpcpta.commands.detect.continuous_spectrum import judge_spectrum, with_enough_harmonics
from hpcpta.commands.detect.dropout_factors import dropout_factors
from hpcpta.commands.detect.earlier_work import digests, extend, has_dropout, is_done, is_outdated
from hpcpta.commands.detect.given_point import Point, read_point
from hpcpta.commands.detect.judgement import chain_findings, judged
from hpcpta.commands.detect.statistic import RIVALS, Detection, frequentist, in_full
from hpcpta.data.pulsar import Pulsar
from hpcpta.data.size_limits import require_within
from hpcpta.errors import InputError
from hpcpta.inference.hypotheses import without_sampled_correlation
from hpcpta.likelihood.reduced.engine import obstacle
from hpcpta.likelihood.reduced.noise_filter import NoiseFilter
from hpcpta.likelihood.reduced.own_noise import OwnNoise
from hpcpta.likelihood.reduced.pulsar_likelihood import PulsarLikelihood
from hpcpta.model.array import Model
from hpcpta.model.correlations import CORRELATIONS, SampledCorrelation
from hpcpta.parallel.ranks import Ranks
from hpcpta.runner.job import long_job
from hpcpta.runner.noise_recorder import record_noise
from hpcpta.runner.provenance import fingerprint
from hpcpta.runner.report_recorder import ReportRecorder, illustrate, record_spectra
from hpcpta.runner.resumable_tables import ResumableTables
from hpcpta.sampling.method import Method
from hpcpta.store import migrate
from hpcpta.store.atomic import make_folder, read_document
from hpcpta.store.job_folders import DetectionFiles
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import stored_findings

TRIALS = 10_000
TRIAL_BYTES = 900  # for its 23 values of the S/N, in lists


def detect(
    run_file: Source,
    out: str | os.PathLike[str],
    *,
    at: Point | None = None,
    trials: int = TRIALS,
    dropout: bool = False,
    comm: Any = None,
) -> Detection | None:
    """Test for the Hellings-Downs correlation, and write detection.json. Called again, it resumes or extends.

    Args:
        run_file: The path of a run file, or its tables as a dictionary.
        out: The output folder.
        at: A {name: value}, or a JSON file of one. Then only the optimal statistic is found, at that point.
        trials: How many sky scrambles, and how many phase shifts.
        dropout: Whether to find every pulsar's dropout factors too.
        comm: An mpi4py communicator, whose ranks all make the call.
    Returns:
        The content of detection.json, or None after a signal or `max_minutes`.
    Raises:
        InputError: The input is bad, the model has no background, or the folder holds another detection.
        OutputError: The folder cannot be written.
    """
    if trials < 1:
        raise InputError(f"trials is {trials}. Ask for at least one.")
    require_within("trials", trials, "--trials", "Ask for fewer.")
    require_bytes(trials * TRIAL_BYTES, "--trials", f"{trials:,} trials", "Ask for fewer")
    if dropout and at is not None:
        raise InputError("dropout factors need the posterior, and not one point. Leave out at, or dropout.")
    with long_job(comm) as job:
        ranks, files = job.ranks, DetectionFiles(Path(out))
        given = load_problem(ranks.on_root(lambda: read_run_file(run_file)), ranks)
        ranks.agree(lambda: _refuse_unfit(given))
        tested = without_sampled_correlation(given.model)
        point = ranks.on_root(lambda: None if at is None else read_point(at, given.model, tested))
        given, spectrum = with_enough_harmonics(job, given, point, files)
        problem = replace(given, model=without_sampled_correlation(given.model))
        model, recorder = problem.model, ReportRecorder(problem)
        engines, pulsars = _compress(recorder.problem, ranks)
        inputs = ranks.on_root(lambda: fingerprint(given, engines))
        inputs["sampler.method"] = (
            Method.METROPOLIS_WITHIN_GIBBS.value
        )  # whichever it is: each set of chains guards its own
        inputs |= problem.run_file.settings.sampler.model_dump(include={"draws", "target_ess"})
        inputs |= {"trials": trials, "dense": _needs_dense(problem)} if point is None else {"at": point.tolist()}
        found: Detection = digests(inputs) | {"pulsars": len(pulsars)}
        noise_filter = NoiseFilter(model, OwnNoise(model, pulsars))
        if ranks.on_root(lambda: is_done(files, inputs, model, noise_filter) and (not dropout or has_dropout(files))):
            job.say(f"{out} is already done.")
            problem.with_findings(ranks.on_root(lambda: stored_findings(read_document(files.result))), ranks)
        elif point is not None:
            found |= ranks.on_root(lambda: in_full(model, noise_filter, point, at))
            found = judged(found, problem, ranks)
            ranks.on_root(lambda: make_folder(Path(out)))
            ranks.on_root(lambda: files.conclude(found))
        else:
            with job.holding(files, problem.run_file) as held:
                # An earlier release's result that is made anew keeps all of its parts.
                dropout = dropout or ranks.on_root(lambda: has_dropout(files) and is_outdated(files))
                ranks.on_root(lambda: extend(files, inputs, model))
                with ResumableTables(held, files.tables, inputs, migrate.par_tim_toas(model)) as tables:
                    held.save(tables)
                    evidence = Evidence(held, problem, engines, pulsars, files, tables)
                    found |= frequentist(evidence, trials) | _bayesian(evidence)
                    found["other_ln_bayes_factors"] |= _named(evidence, given.model)
                    problem = problem.with_findings(ranks.on_root(lambda: chain_findings(files)), ranks)
                    if dropout:
                        found["dropout"] = dropout_factors(evidence, CORRELATIONS["hd"](model.positions))
                problem, approximation = judge_spectrum(spectrum, problem, files, ranks)
                found |= approximation
                found = judged(found, problem, ranks)
                ranks.on_root(lambda: files.conclude(found))
        if point is None:
            recorder.store(files.chains("hd"), ranks)
            if not RunFiles(Path(out)).summary.exists():  # else the report shows that run
                record_noise(problem, files.chains("hd"), ranks)
            if given.model is not model and RunFiles(named := files.chains(_name_of(given))).summary.exists():
                recorder.store(named, ranks, model=given.model)
                ranks.on_root(lambda: record_spectra(given.model, named))
            ranks.on_root(lambda: illustrate(model, files.chains("hd"), Path(out)))
        return ranks.on_root(lambda: read_document(files.result))
    return None


def _refuse_unfit(problem: Problem) -> None:
    origin = problem.run_file.origin
    if problem.run_file.settings.model.gw is None:
        raise InputError(f"{origin}: model: there is no background to detect. Add a [model.gw] table.")
    if len(problem.model.pulsars) < 2:
        raise InputError(f"{origin}: there is one pulsar, and a correlation needs a pair. Give more pulsars.")
    if hindrance := obstacle(problem.model):
        cure = "Give every pulsar white noise, and leave cutoff_per_yr out."
        raise InputError(f"{origin}: model: detect needs the reduced engine, but {hindrance}. {cure}")


def _compress(problem: Problem, ranks: Ranks) -> tuple[Engines, Sequence[PulsarLikelihood]]:
    """Once for all the chains, since the correlation has no part in it. The engines have no likelihood yet."""
    model, settings = problem.model, problem.run_file.settings.sampler
    plan = plan_gibbs(model, settings.method, "detect")
    array = prepare_array(problem, plan, ranks)
    groups = min(ranks.size, settings.chains)
    index = ranks.rank if ranks.rank < groups else None
    return Engines(plan, ranks, Ranks(), index, groups, None, None, list(array.digests)), array.compressed


def _bayesian(evidence: Evidence) -> Detection:
    problem, ranks, positions = evidence.problem, evidence.job.ranks, evidence.problem.model.positions
    pulsars: list[Pulsar] = problem.each_pulsar(lambda _, pulsar: pulsar, ranks) if _needs_dense(problem) else []

    dense = PreparedArray(pulsars=pulsars).dense if pulsars else None
    headline = evidence.hellings_downs(CORRELATIONS["hd"](positions), dense)
    others = {f"{name}_over_uncorrelated": evidence.rival(name, CORRELATIONS[name](positions)) for name in RIVALS}
    absent = evidence.absent
    others["uncorrelated_over_none"] = absent | {"value": -absent["value"]}
    return {"ln_bayes_factor": headline, "other_ln_bayes_factors": others}


def _name_of(problem: Problem) -> str:
    correlation = problem.run_file.settings.model.commons()["gw"].correlation
    return "custom" if callable(correlation) else str(correlation)


def _named(evidence: Evidence, model: Model) -> Detection:
    """The Bayes factor of the run file's own correlation, unless it is among those that are always found."""
    name, correlation = _name_of(evidence.problem), model.background.correlation
    if name in CORRELATIONS:
        return {}
    factor = (
        evidence.sampled(name, model)
        if isinstance(correlation, SampledCorrelation)
        else evidence.rival(name, correlation)
    )
    return {f"{name}_over_uncorrelated": factor}


def _needs_dense(problem: Problem) -> bool:
    """Whether the reduced engine cuts a spectrum short, and each rank can afford the dense one."""
    model, engine = problem.model, problem.run_file.settings.sampler.engine
    continuous = any(process.basis.continuous for process in model.processes())
    return continuous and engine != "reduced" and model.toa_count <= MAX_AUTO_DENSE_TOAS
