"""Each pulsar's own noise analysis, and the dictionary that they make."""

import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcpta.analysis.engines import engines_for
from hpcpta.analysis.plan import choose, method_for_noise
from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import RunFile, Source, read_data_file
from hpcpta.data.dictionary import WHITE_TERMS, is_layout_key, key_of
from hpcpta.data.pulsar import Pulsar
from hpcpta.errors import InputError
from hpcpta.findings import announce, enforce, refusal
from hpcpta.model.builder import ModelBuilder
from hpcpta.model.part_coverage import metadata_of
from hpcpta.model.priors import Prior, uniform
from hpcpta.model.settings import PulsarSettings
from hpcpta.model.signals.process_settings import CommonSettings, ProcessSettings
from hpcpta.model.white import has_epochs
from hpcpta.runner.chains import open_chains
from hpcpta.runner.continuous_spectrum import follow_spectrum
from hpcpta.runner.job import Job, long_job
from hpcpta.runner.noise_recorder import record_noise
from hpcpta.runner.report_recorder import ReportRecorder, illustrate
from hpcpta.store.atomic import refuse_to_overwrite
from hpcpta.store.job_folders import WorkFiles
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load

log = logging.getLogger(__name__)

PRIORS = {"efac": uniform(0.1, 10.0), "log10_t2equad": uniform(-9.0, -4.0), "log10_ecorr": uniform(-9.0, -4.0)}
RED_FREQUENCIES = 30
# Up to their first dot, the names of what any command keeps in an output folder. The empty one stands for "." and "..".
TAKEN_NAMES = {"", "noise", "fit", "detection", "report", "summary", "chains", "checkpoint", "study"}
Entries = dict[str, float | None]


def noise(run_file: Source, out: str | os.PathLike[str], *, comm: Any = None) -> Entries | None:
    """Sample each pulsar alone, and write the medians to noise.json. Called again, it resumes or extends.

    Args:
        run_file: The path of a run file, or its tables as a dictionary.
        out: The output folder.
        comm: An mpi4py communicator, whose ranks all make the call.
    Returns:
        The noise dictionary, or None after a signal or `max_minutes`.
    Raises:
        InputError: The input is bad, the folder holds another analysis, or the chains end without converging.
        OutputError: The folder cannot be written.
    """
    folder, files = Path(out), WorkFiles(Path(out), "noise")
    with long_job(comm) as job:
        ranks = job.ranks
        given = ranks.on_root(lambda: _for_noise(read_data_file(run_file, "noise")))
        ranks.on_root(lambda: _refuse_foreign(folder))
        problem = load_problem(given, ranks)
        outlines, done = [pulsar.metadata for pulsar in problem.model.pulsars], {}
        job.say(f"Analysing {len(outlines)} pulsar(s), each alone, on {ranks.size} rank(s).")
        if ranks.is_root and ranks.size > len(outlines):
            log.warning(f"{ranks.size - len(outlines)} of {ranks.size} ranks are idle, since a pulsar takes only one.")

        def analyse(index: int, part: Job) -> tuple[str, Entries]:
            alone = _alone(problem, pulsar := problem.load(index))
            plan, own = choose(alone, "reduced", "metropolis", 1, 0), folder / folder_name(pulsar.name)
            plan = replace(plan, method=method_for_noise(alone.model))
            spectrum = follow_spectrum(part.part(pulsar.name), alone, plan, own, has_dense_engine=False)
            alone = spectrum.problem
            with (
                engines_for((recorder := ReportRecorder(alone)).problem, plan, part.ranks, 1) as engines,
                open_chains(part.part(pulsar.name), alone, engines, own, recorded=True) as chains,
            ):
                recorder.store(own, part.ranks, anew=not chains.resumes)
                if not (chains.published and spectrum.has_judged(RunFiles(own))):
                    chains.publish(spectrum.judges)
            record_noise(alone, own, part.ranks)
            illustrate(alone.model, own, own)
            return pulsar.name, _entries(alone, pulsar, load(own))

        def keep(result: tuple[str, Entries]) -> None:
            done[result[0]] = result[1]
            log.info(f"{result[0]} is done.")

        def conclude() -> Entries:
            problem_text = "the chains have not converged, so their medians are no noise dictionary"
            unconverged = refusal("unconverged", f"{problem_text}. Raise draws, or remove it, and run it again.")
            unsettled = [name for name in sorted(done) if not load(folder / folder_name(name)).converged]
            announce(enforce(map(unconverged.about, unsettled), given.accept, given.origin))
            entries = {key: value for outline in outlines for key, value in done[outline.name].items()}
            files.conclude(dict(entries), versioned=False)  # the community's format has no place for a version
            return entries

        with job.holding(files, given) as held:
            held.deal("pulsars", sorted(range(len(outlines)), key=lambda i: -outlines[i].toa_count), analyse, keep)
            return ranks.on_root(conclude)
    return None


def _for_noise(run_file: RunFile) -> RunFile:
    """Where [model.white] has no prior, every term that it does not fix gets one."""

    def sampled(own: PulsarSettings) -> dict[str, Any]:
        given = {term: value for term in WHITE_TERMS if (value := getattr(own.white, term)) is not None}
        if any(isinstance(value, Prior) for value in (*given.values(), *(e.log10_ecorr for e in own.ecorr.values()))):
            return {}
        priors = {term: prior for term, prior in PRIORS.items() if not ("equad" in term and "log10_tnequad" in given)}
        ecorr = (
            {"log10_ecorr": priors.pop("log10_ecorr")} if own.ecorr else {}
        )  # the named ones stand for the backends'
        named = {name: each if each.log10_ecorr else each.model_copy(update=ecorr) for name, each in own.ecorr.items()}
        return {"white": own.white.model_copy(update=priors | given), "ecorr": named}

    model = run_file.settings.model
    for table in model.tables("array"):
        if not isinstance(table.settings, CommonSettings):  # A pulsar's red noise stands in for a common process.
            problem = "noise analyses each pulsar alone, and all pulsars share this signal"
            raise InputError(f"{run_file.origin}: model.{table.place}: {problem}. Remove its table for this command.")
    pulsars = {name: own.model_copy(update=sampled(own)) for name, own in model.pulsars.items()}
    return run_file.changed(model=model.model_copy(update={**sampled(model), "pulsars": pulsars}))


def _alone(problem: Problem, pulsar: Pulsar) -> Problem:
    """One pulsar cannot tell the background from its own red noise, which therefore stands for both."""
    settings = problem.run_file.settings
    assert settings.data
    own = settings.model.of_pulsar(pulsar.name)
    parts = {name: getattr(own, name) for name in PulsarSettings.model_fields}
    if settings.model.commons() and not (own.red_noise or own.lorentzian):
        parts["red_noise"] = ProcessSettings.model_validate({"frequencies": RED_FREQUENCIES})
    parts["ecorr"] = {name: each for name, each in own.ecorr.items() if has_epochs(pulsar, each.select)}
    if not has_epochs(pulsar, None if own.white.by == "pulsar" else "backends"):
        parts["white"] = own.white.model_copy(update={"log10_ecorr": None})
    model = settings.model.model_copy(update=parts | {"gw": None, "common": {}, "pulsars": {}})
    run_file = problem.run_file.changed(model=model, data=settings.data.model_copy(update={"pulsars": [pulsar.name]}))
    outlines = [metadata_of(pulsar, model)]
    built = ModelBuilder(
        model, outlines, run_file.origin, None, settings.data.equad, samples_shared_ecorrs=True
    ).build()
    if not built.parameters.names:
        raise InputError(f"{run_file.origin}: model: all of {pulsar.name}'s parameters are fixed. Give one a prior.")
    findings = tuple(each for each in problem.findings if pulsar.name in each.pulsars or not each.pulsars)
    return Problem(run_file, built, lambda index: pulsar, findings=findings)


def _entries(problem: Problem, pulsar: Pulsar, result: Result) -> Entries:
    own, every = problem.model.pulsars[0], problem.model.parameters.all

    def value(slot: int) -> float:
        given = every[slot].value
        return result.parameters[every[slot].name]["median"] if isinstance(given, Prior) else given

    entries: dict[str, Any] = {
        key_of(pulsar.name, backend, term): value(terms[term])
        for backend, terms in own.white.items()
        for term in WHITE_TERMS
        if term in terms
    }
    entries |= {every[slot].name: value(slot) for signal in own.other_signals for slot in signal.parameters()}
    entries |= {name: each["median"] for name, each in result.parameters.items() if name not in entries}
    entries.update((key, entry) for key, entry in pulsar.noise.items() if is_layout_key(key))
    return entries


def folder_name(pulsar: str) -> str:
    """Return the name of a pulsar's folder: its own, unless that means something else in an output folder."""
    stem = pulsar.lower().partition(".")[0]
    return f"pulsar-{pulsar}" if stem in TAKEN_NAMES else pulsar


def _refuse_foreign(folder: Path) -> None:
    runs = [RunFiles(part) for part in folder.glob("*/") if part.name not in ("noise", "fit", "detection")]
    if not any(run.checkpoint.exists() for run in runs):
        refuse_to_overwrite([folder / "noise.json"])
    for run in runs:
        run.refuse_foreign()
