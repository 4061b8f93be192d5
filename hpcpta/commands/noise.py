"""Each pulsar's own noise analysis, and the dictionary that they make."""

import logging
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.analysis.engines import engines_for
from hpcpta.analysis.joined_noise import dictionaries_by_array, pulsar_alone
from hpcpta.analysis.most_probable import Choices, most_probable_run_file
from hpcpta.analysis.plan import choose, method_for_noise
from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import RunFile, Source, read_data_file
from hpcpta.data.dictionary import WHITE_TERMS, count_keys, is_layout_key, key_of
from hpcpta.data.pulsar import ARRAY_MARK, Pulsar
from hpcpta.errors import InputError
from hpcpta.findings import announce, enforce, refusal
from hpcpta.inference.ln_evidence import evidence_text, total
from hpcpta.inference.noise_models import NoiseModels, in_most_probable
from hpcpta.model.array import Model
from hpcpta.model.builder import ModelBuilder, metadata_of
from hpcpta.model.parameters import Role
from hpcpta.model.priors import Prior, uniform
from hpcpta.model.settings import PulsarSettings
from hpcpta.model.signals.ephemeris import EphemerisSettings
from hpcpta.model.signals.process_settings import CommonSettings, ProcessSettings
from hpcpta.model.white import has_epochs
from hpcpta.runner.chains import open_chains
from hpcpta.runner.continuous_spectrum import follow_spectrum
from hpcpta.runner.job import Job, long_job
from hpcpta.runner.noise_recorder import record_noise
from hpcpta.runner.report_recorder import ReportRecorder, illustrate
from hpcpta.store.atomic import json_bytes, refuse_to_overwrite, write_keeping_old
from hpcpta.store.job_folders import NoiseFiles
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load

log = logging.getLogger(__name__)

# For the white-noise terms that the run file neither fixes nor samples.
PRIORS = {"efac": uniform(0.1, 10.0), "log10_t2equad": uniform(-9.0, -4.0), "log10_ecorr": uniform(-9.0, -4.0)}
RED_FREQUENCIES = 30  # of the red noise that stands in for a common process
# Up to their first dot, the names of what any command keeps in an output folder. The empty one stands for "." and "..".
TAKEN_NAMES = {"", "noise", "fit", "detection", "report", "summary", "chains", "checkpoint", "study", "evidence"}
TAKEN_NAMES |= {"noise_models", "most_probable"}
Entries = dict[str, float | None]


def noise(run_file: Source, out: str | os.PathLike[str], *, comm: Any = None) -> Entries | None:
    """Sample each pulsar alone, and write the medians to noise.json and a report. Called again, it goes on.

    With optional processes or sampled counts, noise_models.json gets their probabilities, and
    most_probable.toml is a run file of each pulsar's most probable model.

    With `[arrays]`, noise.NAME.json has each array's white noise as that array's own run file takes it.

    With `evidence = true`, evidence.json gets each pulsar's ln Z, and their sum.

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
    folder = Path(out)
    files = NoiseFiles(folder)
    with long_job(comm) as job:
        ranks = job.ranks
        validated_file = ranks.on_root(lambda: _read_and_check_folder(run_file, folder))
        problem = load_problem(validated_file, ranks)
        pulsars = [pulsar.metadata for pulsar in problem.model.pulsars]
        done: dict[str, Entries] = {}  # by pulsar, on the root
        job.say(f"Analysing {len(pulsars)} pulsar(s), each alone, on {ranks.size} rank(s).")
        if ranks.is_root and ranks.size > len(pulsars):
            log.warning(f"{ranks.size - len(pulsars)} of {ranks.size} ranks are idle, since a pulsar takes only one.")

        def keep(result: tuple[str, Entries]) -> None:
            """Keep a finished pulsar's entries of the noise dictionary, and tell the user."""
            name, entries = result
            done[name] = entries
            log.info(f"{name} is done.")

        def conclude() -> Entries:
            """Write noise.json from all the pulsars' entries and return them, unless unconverged chains are refused."""
            problem_text = "the chains have not converged, so their medians are no noise dictionary"
            unconverged = refusal("unconverged", f"{problem_text}. Raise draws, or remove it, and run it again.")
            unsettled = [name for name in sorted(done) if not load(folder / folder_name(name)).converged]
            announce(enforce(map(unconverged.about, unsettled), validated_file.accept, validated_file.origin))
            entries = {key: value for metadata in pulsars for key, value in done[metadata.name].items()}
            if validated_file.settings.sampler.evidence:
                _write_evidence(folder, [metadata.name for metadata in pulsars])
            for array, dictionary in dictionaries_by_array(problem.joined, entries).items() if problem.joined else ():
                write_keeping_old(folder / f"noise.{array}.json", json_bytes(dictionary))
            files.conclude(dict(entries), versioned=False)  # the community's format has no place for a version
            if problem.model.parameters.prior.has_discrete:
                _write_choices(folder, problem, entries)
            illustrate(None, folder, folder)
            return entries

        with job.holding(files, validated_file) as held_job:
            largest_first = sorted(range(len(pulsars)), key=lambda index: -pulsars[index].toa_count)
            held_job.deal("pulsars", largest_first, partial(_analyse_pulsar, problem, folder), keep)
            return ranks.on_root(conclude)
    return None


def _read_and_check_folder(source: Source, folder: Path) -> RunFile:
    """Return the run file of a noise analysis with its default priors, and refuse a folder of other results."""
    run_file = _with_white_noise_priors(read_data_file(source, "noise"))
    _refuse_foreign(folder)
    return run_file


def _analyse_pulsar(problem: Problem, out: Path, index: int, job: Job) -> tuple[str, Entries]:
    """Sample one pulsar's noise in its own folder below `out`. Return its name and its entries of the dictionary."""
    pulsar = problem.load(index)
    alone = _single_pulsar_problem(problem, pulsar)
    folder = out / folder_name(pulsar.name)
    plan = choose(alone, "reduced", "metropolis", 1, 0)
    if alone.model.parameters.names:
        plan = replace(plan, method=method_for_noise(alone.model))
    spectrum = follow_spectrum(job.part(pulsar.name), alone, plan, folder, has_dense_engine=False)
    alone = spectrum.problem
    recorder = ReportRecorder(alone)
    with (
        engines_for(recorder.problem, plan, job.ranks, 1) as engines,
        open_chains(job.part(pulsar.name), alone, engines, folder, recorded=True) as chains,
    ):
        recorder.store(folder, job.ranks, anew=not chains.resumes)
        if chains.published and spectrum.has_judged(RunFiles(folder)):
            chains.add_evidence()
        else:
            chains.publish(spectrum.judges)
    record_noise(alone, folder, job.ranks, recorder.timing_bases, engines.compressed)
    illustrate(alone.model, folder, folder)
    return pulsar.name, _dictionary_entries(alone, pulsar, load(folder))


def _write_evidence(out: Path, pulsars: list[str]) -> None:
    """Write the finished pulsars' evidences and their total to evidence.json, and tell the user the total."""
    by_pulsar = {name: load(out / folder_name(name)).summary["ln_evidence"] for name in pulsars}
    evidence = total(by_pulsar)
    path = NoiseFiles(out).evidence
    write_keeping_old(path, json_bytes({"format_version": 1, "ln_evidence": evidence, "pulsars": by_pulsar}))
    log.info(f"{evidence_text(evidence)} Each pulsar's is in {path}.")


def _write_choices(out: Path, problem: Problem, entries: Entries) -> None:
    """Write the finished pulsars' noise models, and the run file of the most probable ones."""
    files = NoiseFiles(out)
    names = [pulsar.metadata.name for pulsar in problem.model.pulsars]
    models: NoiseModels = {}
    for name in names:
        models |= load(out / folder_name(name)).summary.get("noise_models", {})
    write_keeping_old(files.models, json_bytes({"format_version": 1, "noise_models": models}))
    choices: Choices = {name: models[name]["most_probable"]["processes"] if name in models else {} for name in names}
    # A run file with nothing to sample would not run.
    fixes_white = _samples_more_than_white_noise(problem.model, entries)
    parts: dict[str, dict[str, str]] = {}
    for pulsar in problem.model.pulsars:
        for array, part in pulsar.metadata.parts.items():
            parts.setdefault(array, {})[pulsar.metadata.name] = part.name
    write_keeping_old(files.most_probable, most_probable_run_file(problem.run_file, choices, parts, fixes_white))


def _samples_more_than_white_noise(model: Model, entries: Entries) -> bool:
    """Return whether a model has a free parameter left once its white noise and its choices are as in a dictionary."""
    parameters = model.parameters
    idle = parameters.idle_values(entries)
    return any(
        not (is_discrete or parameter.name in idle or parameter.role in (Role.WHITE_NOISE, Role.POPULATION))
        for parameter, is_discrete in zip(parameters.free, parameters.prior.is_discrete, strict=True)
    )


def _with_white_noise_priors(run_file: RunFile) -> RunFile:
    """Return the run file with the default priors of a noise analysis on its white noise, where it has none.

    Raises:
        InputError: The model has a delay that all pulsars share, which no pulsar alone can measure.
    """
    model = run_file.settings.model
    for table in model.tables("array"):
        # A pulsar's red noise stands in for a common process, and each pulsar marginalises the ephemeris for itself.
        if not isinstance(table.settings, CommonSettings | EphemerisSettings):
            problem = "noise analyses each pulsar alone, and all pulsars share this signal"
            raise InputError(f"{run_file.origin}: model.{table.place}: {problem}. Remove its table for this command.")

    def changes(tables: PulsarSettings) -> dict[str, Any]:
        """Return the default priors. Joined arrays keep their own [model.white], unless the joining file has one."""
        is_by_array = run_file.settings.arrays and "white" not in tables.model_fields_set
        return {key: table for key, table in _default_priors(tables).items() if not (is_by_array and key == "white")}

    pulsars = {name: table.model_copy(update=changes(table)) for name, table in model.pulsars.items()}
    changed = run_file.changed(model=model.model_copy(update={**changes(model), "pulsars": pulsars}))
    return changed.with_arrays({name: _with_white_noise_priors(array) for name, array in run_file.arrays.items()})


def _default_priors(settings: PulsarSettings) -> dict[str, Any]:
    """Return the changes that put a default prior on each unfixed white-noise term, or {} if any term has a prior."""
    stated = {term: value for term in WHITE_TERMS if (value := getattr(settings.white, term)) is not None}
    named_ecorrs = [table.log10_ecorr for table in settings.ecorr.values()]
    if any(isinstance(value, Prior) for value in (*stated.values(), *named_ecorrs)):
        return {}
    priors = dict(PRIORS)
    if "log10_tnequad" in stated:
        del priors["log10_t2equad"]
    # The named ECORRs stand in for the backends'.
    ecorr_prior = {"log10_ecorr": priors.pop("log10_ecorr")} if settings.ecorr else {}
    ecorr_tables = {
        name: table if table.log10_ecorr else table.model_copy(update=ecorr_prior)
        for name, table in settings.ecorr.items()
    }
    return {"white": settings.white.model_copy(update=priors | stated), "ecorr": ecorr_tables}


def _single_pulsar_problem(problem: Problem, pulsar: Pulsar) -> Problem:
    """Return the problem of one pulsar's noise analysis, without common processes or ECORRs that have no epochs.

    One pulsar cannot tell the background from its own red noise, which therefore stands for both.
    """
    stand_in = ProcessSettings.model_validate({"frequencies": RED_FREQUENCIES})
    if problem.joined:
        run_file, built = pulsar_alone(problem.joined, pulsar, stand_in)
    else:
        run_file, built = _alone(problem.run_file, pulsar, stand_in)
    if not (built.parameters.names or run_file.settings.sampler.evidence):
        raise InputError(f"{run_file.origin}: model: all of {pulsar.name}'s parameters are fixed. Give one a prior.")
    findings = tuple(finding for finding in problem.findings if pulsar.name in finding.pulsars or not finding.pulsars)
    return Problem(run_file, built, lambda index: pulsar, findings=findings)


def _alone(run_file: RunFile, pulsar: Pulsar, stand_in: ProcessSettings) -> tuple[RunFile, Model]:
    """Return the run file and the model of one pulsar of a plain array. `stand_in` is for any common process."""
    settings = run_file.settings
    assert settings.data
    of_pulsar = settings.model.of_pulsar(pulsar.name)
    tables = {name: getattr(of_pulsar, name) for name in PulsarSettings.model_fields}
    if settings.model.commons() and not (of_pulsar.red_noise or of_pulsar.lorentzian):
        tables["red_noise"] = stand_in
    tables["ecorr"] = {name: table for name, table in of_pulsar.ecorr.items() if has_epochs(pulsar, table.select)}
    if not has_epochs(pulsar, None if of_pulsar.white.by == "pulsar" else "backends"):
        tables["white"] = of_pulsar.white.model_copy(update={"log10_ecorr": None})
    model = settings.model.model_copy(update=tables | {"gw": None, "common": {}, "pulsars": {}})
    run_file = run_file.changed(model=model, data=settings.data.model_copy(update={"pulsars": [pulsar.name]}))
    metadata = [metadata_of(pulsar, model)]
    builder = ModelBuilder(model, metadata, run_file.origin, None, settings.data.equad, samples_shared_ecorrs=True)
    return run_file, builder.build()


def _dictionary_entries(problem: Problem, pulsar: Pulsar, result: Result) -> Entries:
    """Return one pulsar's entries of noise.json: each parameter's posterior median, or its value if it is fixed."""
    pulsar_model = problem.model.pulsars[0]
    parameters = problem.model.parameters.all

    def value(index: int) -> float:
        """Return the posterior median of the parameter of this index, or its value if it is fixed."""
        setting = parameters[index].value
        return result.parameters[parameters[index].name]["median"] if isinstance(setting, Prior) else setting

    entries: dict[str, Any] = {
        key_of(pulsar.name, _backend_in_keys(backend, pulsar), term): value(terms[term])
        for backend, terms in pulsar_model.white.items()
        for term in WHITE_TERMS
        if term in terms
    }
    entries |= {
        parameters[index].name: value(index) for signal in pulsar_model.other_signals for index in signal.parameters()
    }
    entries |= {name: summary["median"] for name, summary in result.parameters.items() if name not in entries}
    entries.update((key, entry) for key, entry in pulsar.noise.items() if is_layout_key(key) and not pulsar.array_toas)
    if "noise_models" in result.summary:
        entries = _for_most_probable(entries, problem.model, result)
    for group in result.summary.get("modes", []):  # A median over several modes may lie in none of them.
        in_heaviest = group["modes"][0]["parameters"]
        entries |= {name: values["median"] for name, values in in_heaviest.items() if values and name in entries}
    return entries


def _backend_in_keys(backend: str, pulsar: Pulsar) -> str:
    """Return a backend of the model as a dictionary's keys have it: <array>_<backend>, where arrays are joined."""
    return backend.replace(ARRAY_MARK, "_", 1).removesuffix("_") if pulsar.array_toas else backend


def _for_most_probable(entries: Entries, model: Model, result: Result) -> Entries:
    """Return one pulsar's entries of noise.json as they are in its most probable model.

    A process that is off there keeps only its switch, since its other medians would be those of its prior. The counts
    are also written as `frequencies = "from-noise"` reads them.
    """
    [pulsar] = model.pulsars
    chosen = result.summary["noise_models"][pulsar.metadata.name]
    kept = chosen["most_probable"]["processes"]
    is_alike = in_most_probable(chosen, result.draws)
    entries = dict(entries)
    for process in pulsar.processes:
        names = [model.parameters.all[index].name for index in process.parameters()]
        entries |= {
            name: float(np.median(result.draws(name).ravel()[is_alike])) for name in names if name in result.parameters
        }
        if not (choice := chosen["processes"].get(process.name)):
            continue
        keys = count_keys(pulsar.metadata.name, process.name)
        if process.name not in kept:
            entries = {key: value for key, value in entries.items() if key not in (*names, *keys)}
            entries |= {choice["switch"]: 0, keys[0]: None}
            continue
        if choice["switch"]:
            entries[choice["switch"]] = 1
        if choice["count"]:
            entries[choice["count"]] = kept[process.name]
        if not (process.basis.continuous or process.basis.function):
            entries.pop(keys[1], None)
            entries[keys[0]] = kept[process.name] or len(process.grid)
    return entries


def folder_name(pulsar: str) -> str:
    """Return the name of a pulsar's folder: its own, unless that means something else in an output folder."""
    stem = pulsar.lower().partition(".")[0]
    return f"pulsar-{pulsar}" if stem in TAKEN_NAMES else pulsar


def _refuse_foreign(folder: Path) -> None:
    """Raise InputError if the output folder has a noise.json or pulsars' results that hpcpta cannot resume."""
    runs = [
        RunFiles(subfolder) for subfolder in folder.glob("*/") if subfolder.name not in ("noise", "fit", "detection")
    ]
    if not any(run.checkpoint.exists() for run in runs):
        files = NoiseFiles(folder)
        refuse_to_overwrite([files.result, files.models, files.most_probable])
    for run in runs:
        run.refuse_foreign()
