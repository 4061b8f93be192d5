"""Writes a mock array as feather files."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import RunFile, Source, read_run_file
from hpcpta.data.for_enterprise import for_enterprise
from hpcpta.data.geometry import with_geometry
from hpcpta.data.pulsar import Pulsar
from hpcpta.data.readers.feather import write_feather
from hpcpta.errors import InputError
from hpcpta.runner.job import working
from hpcpta.store.atomic import make_folder, refuse_to_overwrite, replacing, write_document


def simulate(run_file: Source, out: str | os.PathLike[str], *, comm: Any = None) -> list[Path]:
    """Draw the array of [mock], and write a feather file for each pulsar, with truth.json.

    Args:
        run_file: The path of a run file, or its tables as a dictionary.
        out: The output folder.
        comm: An mpi4py communicator, whose ranks all make the call.
    Returns:
        The feather files' paths.
    Raises:
        InputError: The input is bad, or the folder already holds feather files.
        OutputError: The folder cannot be written.
    """
    folder = Path(out)
    with working(comm) as ranks:
        validated_file = ranks.on_root(lambda: _require_mock(read_run_file(run_file)))
        # Any feather file there would later be taken for part of this array.
        ranks.on_root(lambda: refuse_to_overwrite([folder / "truth.json", *folder.glob("*.feather")]))
        problem = load_problem(validated_file, ranks, mock_ranks=ranks.size)
        ranks.on_root(lambda: make_folder(folder))
        paths = problem.each_pulsar(lambda index, pulsar: _write_pulsar(problem, index, pulsar, folder), ranks)
        ranks.on_root(lambda: write_document(folder / "truth.json", {"truth": problem.truth}))
        return paths


def _require_mock(run_file: RunFile) -> RunFile:
    """Return the run file if it has a [mock] table, and else raise InputError."""
    if run_file.settings.mock is None:
        raise InputError(f"{run_file.origin}: there is no [mock] table to simulate. Put one in place of [data].")
    return run_file


def _write_pulsar(problem: Problem, index: int, pulsar: Pulsar, folder: Path) -> Path:
    """Write a mock pulsar to <folder>/<name>.feather, with its true white noise as its dictionary. Return the path."""
    model = problem.model.pulsars[index]
    parameters = problem.model.parameters.all
    white = {
        backend: {term: problem.truth[parameters[parameter_index].name] for term, parameter_index in terms.items()}
        for backend, terms in model.white.items()
        if model.has_white_noise
    }
    ecorrs = model.ecorrs if model.has_white_noise else ()
    ecorr_keys = [parameters[ecorr.indices[0]].name for ecorr in ecorrs]
    marked = replace(pulsar, ecorr_toas={ecorr.name: ecorr.toas(pulsar) for ecorr in ecorrs})
    complete = for_enterprise(marked, white, {key: problem.truth[key] for key in ecorr_keys})
    path = folder / f"{pulsar.name}.feather"
    with replacing(path) as file:
        write_feather(with_geometry(complete), file)
    return path
