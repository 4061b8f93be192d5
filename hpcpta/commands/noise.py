"""Each pulsar's own noise analysis, and the dictionary that they make."""

import itertools
import json
import logging
import os
import socket
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcpta.analysis.engines import choose, engines_for
from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import RunFile, Source
from hpcpta.commands.convert import read_data_file
from hpcpta.data.dictionary import WHITE_TERMS, is_layout_key, key_of
from hpcpta.data.pulsar import Pulsar
from hpcpta.errors import InputError, some_of
from hpcpta.model.array import ModelBuilder
from hpcpta.model.priors import Prior, uniform
from hpcpta.model.settings import ProcessSettings, PulsarSettings, WhiteSettings
from hpcpta.model.white import has_epochs
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import StopRequests
from hpcpta.runner.chains import sampling
from hpcpta.runner.job import working
from hpcpta.runner.provenance import record_start
from hpcpta.store.atomic import make_folder, refuse_to_overwrite, replacing
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load

log = logging.getLogger(__name__)

PRIORS = {"efac": uniform(0.1, 10.0), "log10_t2equad": uniform(-9.0, -4.0), "log10_ecorr": uniform(-9.0, -4.0)}
RED_FREQUENCIES = 30
Entries = dict[str, float | None]


def noise(run_file: Source, out: str | os.PathLike[str], *, comm: Any = None) -> Entries | None:
    """Sample each pulsar alone into `out`, and write the medians to noise.json there.

    Returns that dictionary, or None if the work stopped early. Called again, it resumes.
    """
    folder = Path(out)
    with StopRequests() as stop, working(comm) as ranks:
        given = ranks.on_root(lambda: _for_noise(read_data_file(run_file, "noise")))
        ranks.on_root(lambda: _refuse_foreign(folder))
        problem = load_problem(given, ranks)
        ranks.on_root(lambda: make_folder(folder))
        names = [pulsar.outline.name for pulsar in problem.model.pulsars]
        ranks.on_root(lambda: log.info(f"Analysing {len(names)} pulsar(s), each alone, on {ranks.size} rank(s)."))
        if ranks.is_root and ranks.size > len(names):
            log.warning(f"{ranks.size - len(names)} of {ranks.size} ranks are idle, since a pulsar takes only one.")

        def analyse(index: int, pulsar: Pulsar) -> tuple[Entries, bool] | None:
            if stop.reason(given.settings.sampler.max_minutes):
                return None
            alone = _alone(problem, pulsar)
            if not _sample(alone, RunFiles(folder / pulsar.name), stop):
                return None
            if ranks.is_root:
                log.info(f"{pulsar.name} is done.")
            result = load(folder / pulsar.name)
            return _entries(alone, pulsar, result), result.converged

        results = [each for each in problem.each_pulsar(analyse, ranks) if each]
        if len(results) < len(names):
            ranks.on_root(lambda: log.info(f"Stopped with {len(results)} pulsar(s) done. The same command resumes."))
            return None
        if ranks.is_root and (unsettled := [name for name, each in zip(names, results, strict=True) if not each[1]]):
            log.warning(f"The chains of {some_of(unsettled)} have not converged. Raise draws, or remove it.")
        entries = {key: value for each, _ in results for key, value in each.items()}
        ranks.on_root(lambda: _write(folder, entries))
        return entries


def _for_noise(run_file: RunFile) -> RunFile:
    """Where [model.white] has no prior, every term that it does not fix gets one."""

    def sampled(own: PulsarSettings) -> dict[str, WhiteSettings]:
        given = {term: value for term in WHITE_TERMS if (value := getattr(own.white, term)) is not None}
        if any(isinstance(value, Prior) for value in given.values()):
            return {}
        priors = {term: prior for term, prior in PRIORS.items() if not ("equad" in term and "log10_tnequad" in given)}
        return {"white": own.white.model_copy(update=priors | given)}

    model = run_file.settings.model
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
    if not has_epochs(pulsar):
        parts["white"] = own.white.model_copy(update={"log10_ecorr": None})
    model = settings.model.model_copy(update=parts | {"gw": None, "common": {}, "pulsars": {}})
    run_file = problem.run_file.changed(model=model, data=settings.data.model_copy(update={"pulsars": [pulsar.name]}))
    built = ModelBuilder(model, [pulsar.outline()], run_file.origin, None, settings.data.equad).build()
    if not built.parameters.names:
        raise InputError(f"{run_file.origin}: model: all of {pulsar.name}'s parameters are fixed. Give one a prior.")
    return Problem(run_file, built, lambda index: pulsar)


def _sample(problem: Problem, files: RunFiles, stop: StopRequests) -> bool:
    """An ordinary run on this rank alone. Returns whether it has finished."""
    alone, plan = Ranks(), replace(choose(problem, "reduced", "metropolis", 1, 0), method="sweep")
    with engines_for(problem, plan, alone, 1) as engines, sampling(problem, engines, files, alone) as chains:
        if chains.done:
            return True
        chains.begin()
        record_start(files, problem, engines, [socket.gethostname()], chains.chain_set.steps)
        return chains.advance(stop, lambda progress: None) is None


def _entries(problem: Problem, pulsar: Pulsar, result: Result) -> Entries:
    own, every = problem.model.pulsars[0], problem.model.parameters.every

    def value(slot: int) -> float:
        given = every[slot].value
        return result.parameters[every[slot].name]["median"] if isinstance(given, Prior) else given

    entries: dict[str, Any] = {
        key_of(pulsar.name, backend, term): value(terms[term])
        for backend, terms in own.white.items()
        for term in WHITE_TERMS
        if term in terms
    }
    entries |= {every[slot].name: value(slot) for process in own.processes for slot in process.slots}
    entries.update((key, entry) for key, entry in pulsar.noise.items() if is_layout_key(key))
    return entries


def _refuse_foreign(folder: Path) -> None:
    runs = [RunFiles(part) for part in folder.glob("*/")]
    if not any(run.checkpoint.exists() for run in runs):
        refuse_to_overwrite([folder / "noise.json"])
    for run in runs:
        run.refuse_foreign()


def _write(folder: Path, entries: Entries) -> None:
    """The community's format, which has no place for a version. Longer chains give new medians, and the old stay."""
    path, text = folder / "noise.json", json.dumps(entries, indent=1).encode() + b"\n"
    if not (path.exists() and path.read_bytes() == text):
        earlier = next(old for number in itertools.count(1) if not (old := folder / f"noise.{number}.json").exists())
        with replacing(path, keep_old_as=earlier) as file:
            file.write(text)
