"""Detection statistics: Bayes factors, the optimal statistic, and its false-alarm probability."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.analysis.assembly import PreparedArray, prepare_array
from hpcpta.analysis.capacity import require_bytes
from hpcpta.analysis.engines import Engines
from hpcpta.analysis.given_point import Point, read_point
from hpcpta.analysis.plan import MAX_AUTO_DENSE_TOAS, plan_gibbs
from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import Source, read_run_file
from hpcpta.commands.detect.bayes_factors import Evidence
from hpcpta.commands.detect.continuous_spectrum import judge_spectrum, with_enough_harmonics
from hpcpta.commands.detect.dropout_factors import dropout_factors
from hpcpta.commands.detect.earlier_work import digests, extend, has_parts, is_done, with_earlier_parts
from hpcpta.commands.detect.judgement import chain_findings, judged
from hpcpta.commands.detect.pair_table import pair_table
from hpcpta.commands.detect.source_alone import detect_source_alone
from hpcpta.commands.detect.statistic import ALTERNATIVE_ORFS, Detection, frequentist, in_full
from hpcpta.data.pulsar import Pulsar
from hpcpta.data.size_limits import require_within
from hpcpta.errors import InputError
from hpcpta.inference.hypotheses import without_sampled_correlation
from hpcpta.inference.source_statistics import f_statistics
from hpcpta.likelihood.reduced.engine import ReducedLikelihood, obstacle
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
from hpcpta.store.atomic import make_folder, read_document, write_keeping_old
from hpcpta.store.job_folders import DetectionFiles
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import stored_findings

TRIALS = 10_000  # of each kind, by default
TRIAL_BYTES = 900  # the memory that one trial takes, for its 23 values of the S/N in lists


def detect(
    run_file: Source,
    out: str | os.PathLike[str],
    *,
    at: Point | None = None,
    trials: int = TRIALS,
    dropout: bool = False,
    only_hd: bool = False,
    comm: Any = None,
) -> Detection | None:
    """Test for the Hellings-Downs correlation, and write detection.json. Called again, it resumes or extends.

    With [model.cw] it adds the Fp and Fe statistics, and without [model.gw] it then gives those alone.

    Args:
        run_file: The path of a run file, or its tables as a dictionary.
        out: The output folder.
        at: A {name: value}, or a JSON file of one. Then only the optimal statistic is found, at that point.
        trials: How many sky scrambles, and how many phase shifts.
        dropout: Whether to find every pulsar's dropout factors too.
        only_hd: Whether to leave out the Bayes factors of a monopole, a dipole and no background, which take most of
            the time. A later call without it adds them.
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
        ranks = job.ranks
        files = DetectionFiles(Path(out))
        requested = load_problem(ranks.on_root(lambda: read_run_file(run_file)), ranks)
        if requested.model.source and requested.run_file.settings.model.gw is None:
            return detect_source_alone(job, requested, at, dropout, Path(out))
        ranks.agree(lambda: _refuse_unfit(requested))
        tested = without_sampled_correlation(requested.model)
        point = ranks.on_root(lambda: None if at is None else read_point(at, requested.model, tested))
        requested, spectrum = with_enough_harmonics(job, requested, point, files)
        # The run file's own ORF gets a Bayes factor. All else is of a model that has no sampled ORF.
        problem = replace(requested, model=without_sampled_correlation(requested.model))
        model = problem.model
        recorder = ReportRecorder(problem)
        engines, pulsars = _compress(recorder.problem, ranks)

        inputs = ranks.on_root(lambda: fingerprint(requested, engines))
        # The same for either Gibbs sampler, since each set of chains guards its own.
        inputs["sampler.method"] = Method.METROPOLIS_WITHIN_GIBBS.value
        inputs |= problem.run_file.settings.sampler.model_dump(include={"draws", "target_ess"})
        inputs |= {"trials": trials, "dense": _needs_dense(problem)} if point is None else {"at": point.tolist()}

        detection: Detection = digests(inputs) | {"pulsars": len(pulsars)}
        noise_filter = NoiseFilter(model, OwnNoise(model, pulsars))
        if ranks.on_root(lambda: is_done(files, inputs, model, noise_filter) and has_parts(files, dropout, only_hd)):
            job.say(f"{out} is already done.")
            problem.with_findings(ranks.on_root(lambda: stored_findings(read_document(files.result))), ranks)
        elif point is not None:
            detection |= ranks.on_root(lambda: in_full(model, noise_filter, point, at))
            detection = judged(detection, problem, ranks)
            ranks.on_root(lambda: make_folder(Path(out)))
            ranks.on_root(lambda: _publish(detection, model, pulsars, noise_filter, files))
        else:
            with job.holding(files, problem.run_file) as held:
                dropout, only_hd = ranks.on_root(lambda: with_earlier_parts(files, dropout, only_hd))
                ranks.on_root(lambda: extend(files, inputs, model))
                with ResumableTables(held, files.tables, inputs, migrate.par_tim_toas(model)) as tables:
                    held.save(tables)
                    evidence = Evidence(held, problem, engines, pulsars, files, tables)
                    detection |= frequentist(evidence, trials) | _standard_bayes_factors(evidence, only_hd)
                    detection["other_ln_bayes_factors"] |= _requested_bayes_factor(evidence, requested.model)
                    problem = problem.with_findings(ranks.on_root(lambda: chain_findings(files)), ranks)
                    if dropout:
                        detection["dropout"] = dropout_factors(evidence, CORRELATIONS["hd"](model.positions))
                problem, approximation = judge_spectrum(spectrum, problem, files, ranks)
                detection |= approximation
                detection = judged(detection, problem, ranks)
                ranks.on_root(lambda: _publish(detection, model, pulsars, noise_filter, files))
        if point is None:
            _record_for_report(recorder, problem, requested.model, pulsars, Path(out), ranks)
        return ranks.on_root(lambda: read_document(files.result))
    return None


def _publish(
    detection: Detection,
    model: Model,
    pulsars: Sequence[PulsarLikelihood],
    noise_filter: NoiseFilter,
    files: DetectionFiles,
) -> None:
    """Write every pair's correlation at the detection's point, and then detection.json, which marks the end.

    A model with a single source also gets the F statistics at that point.
    """
    point = np.array(list(detection["point"].values()))
    write_keeping_old(files.pairs, pair_table(model, noise_filter.at(point)))
    if model.source:
        detection = detection | {"f_statistics": f_statistics(ReducedLikelihood(model, pulsars), point)}
    files.conclude(detection)


def _record_for_report(
    recorder: ReportRecorder,
    problem: Problem,
    requested: Model,
    pulsars: Sequence[PulsarLikelihood],
    out: Path,
    ranks: Ranks,
) -> None:
    """Store what the report shows of a finished detection's chains, and write the report. Collective.

    `requested` is the run file's own model. If it has a sampled ORF, that ORF's chains are recorded too.
    """
    files = DetectionFiles(out)
    recorder.store(files.chains("hd"), ranks)
    if not RunFiles(out).summary.exists():  # Otherwise the report shows that run.
        record_noise(problem, files.chains("hd"), ranks, recorder.timing_bases, pulsars)
    orf_chains = files.chains(_orf_name(problem))
    if requested is not problem.model and RunFiles(orf_chains).summary.exists():
        recorder.store(orf_chains, ranks, model=requested)
        ranks.on_root(lambda: record_spectra(requested, orf_chains))
    illustrate(problem.model, files.chains("hd"), out, ranks)


def _refuse_unfit(problem: Problem) -> None:
    """Raise InputError unless the model has a background, has two pulsars or more, and suits the reduced engine."""
    origin = problem.run_file.origin
    if problem.run_file.settings.model.gw is None:
        raise InputError(f"{origin}: model: there is no background to detect. Add a [model.gw] table.")
    if len(problem.model.pulsars) < 2:
        raise InputError(f"{origin}: there is one pulsar, and a correlation needs a pair. Give more pulsars.")
    if hindrance := obstacle(problem.model):
        hint = "Give every pulsar white noise, and leave cutoff_per_yr out."
        raise InputError(f"{origin}: model: detect needs the reduced engine, but {hindrance}. {hint}")


def _compress(problem: Problem, ranks: Ranks) -> tuple[Engines, Sequence[PulsarLikelihood]]:
    """Compress the pulsars for the reduced engine. Collective.

    This is done once for all models, since the ORF has no part in it. The engines have no likelihood or group yet.
    """
    plan = plan_gibbs(problem.model, problem.run_file.settings.sampler.method, "detect")
    array = prepare_array(problem, plan, ranks)
    return Engines(plan, ranks, list(array.digests)), array.compressed


def _standard_bayes_factors(evidence: Evidence, only_hd: bool) -> Detection:
    """Return the Bayes factor of Hellings-Downs and, unless `only_hd`, of each alternative ORF and any background."""
    problem = evidence.problem
    ranks = evidence.job.ranks
    positions = problem.model.positions
    pulsars: list[Pulsar] = problem.each_pulsar(lambda _, pulsar: pulsar, ranks) if _needs_dense(problem) else []
    dense = PreparedArray(pulsars=pulsars).dense if pulsars else None
    hellings_downs = evidence.hellings_downs(CORRELATIONS["hd"](positions), dense)
    if only_hd:
        return {"ln_bayes_factor": hellings_downs, "other_ln_bayes_factors": {}}
    others = {
        f"{name}_over_uncorrelated": evidence.alternative_orf(name, CORRELATIONS[name](positions))
        for name in ALTERNATIVE_ORFS
    }
    absent = evidence.absent
    others["uncorrelated_over_none"] = absent | {"value": -absent["value"]}
    return {"ln_bayes_factor": hellings_downs, "other_ln_bayes_factors": others}


def _orf_name(problem: Problem) -> str:
    """Return the name of the ORF that the run file gives the background: "custom" for a user's function."""
    correlation = problem.run_file.settings.model.commons()["gw"].correlation
    return "custom" if callable(correlation) else str(correlation)


def _requested_bayes_factor(evidence: Evidence, model: Model) -> Detection:
    """Return the Bayes factor of the run file's own ORF over no correlation, unless every detection finds it."""
    name = _orf_name(evidence.problem)
    if name in ("none", "hd", *ALTERNATIVE_ORFS):
        return {}
    orf = model.background.correlation
    if isinstance(orf, SampledCorrelation):
        factor = evidence.sampled_orf(name, model)
    else:
        factor = evidence.alternative_orf(name, orf)
    return {f"{name}_over_uncorrelated": factor}


def _needs_dense(problem: Problem) -> bool:
    """Return whether the reduced engine cuts a spectrum short, and each rank can afford to correct that densely."""
    model = problem.model
    is_continuous = any(process.basis.continuous for process in model.processes())
    is_allowed = problem.run_file.settings.sampler.engine != "reduced"
    return is_continuous and is_allowed and model.toa_count <= MAX_AUTO_DENSE_TOAS
