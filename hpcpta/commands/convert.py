"""Writes a run's data as feather files, which enterprise and discovery open."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import Source, read_data_file
from hpcpta.data.dictionary import is_layout_key, key_of
from hpcpta.data.geometry import with_geometry
from hpcpta.data.pulsar import Pulsar
from hpcpta.data.readers.feather import write_feather
from hpcpta.model.functions import REFERENCE_MHZ
from hpcpta.model.timing import design_matrix
from hpcpta.runner.job import working
from hpcpta.store.atomic import make_folder, refuse_to_overwrite, replacing


def convert(run_file: Source, out: str | os.PathLike[str], *, comm: Any = None) -> list[Path]:
    """Write each pulsar of [data] as a feather file, as the run would see it.

    Args:
        run_file: The path of a run file, or its tables as a dictionary.
        out: The output folder.
        comm: An mpi4py communicator, whose ranks all make the call.
    Returns:
        The files' paths.
    Raises:
        InputError: The input is bad, or the folder already holds feather files.
        OutputError: The folder cannot be written.
    """
    folder = Path(out)
    with working(comm) as ranks:
        given = ranks.on_root(lambda: read_data_file(run_file, "convert"))
        # Any feather file there would later be taken for part of this array.
        ranks.on_root(lambda: refuse_to_overwrite(sorted(folder.glob("*.feather"))))
        problem = load_problem(given, ranks, with_details=True)
        ranks.on_root(lambda: make_folder(folder))
        # Half an array would stand in the way of the next try, so all is checked before anything is written.
        problem.each_pulsar(lambda index, pulsar: _complete(problem, index, pulsar).name, ranks)
        return problem.each_pulsar(lambda index, pulsar: _write(_complete(problem, index, pulsar), folder), ranks)


def _complete(problem: Problem, index: int, pulsar: Pulsar) -> Pulsar:
    """In order of time, with the run's timing model and fixed white noise, under keys that leave no doubt."""
    own, every = problem.model.pulsars[index], problem.model.parameters.every
    noise = {key: value for key, value in pulsar.noise.items() if is_layout_key(key)}
    for backend, terms in own.white.items() if own.has_white_noise else ():
        for term, slot in terms.items():
            key, value = key_of(pulsar.name, backend, term), every[slot].value
            noise[key] = value if isinstance(value, float) else pulsar.noise.get(key, 1.0 if term == "efac" else None)
    for each in (every[ecorr.slots[0]] for ecorr in own.ecorrs):
        noise[each.name] = each.value if isinstance(each.value, float) else pulsar.noise.get(each.name)
    noise = {key: value for key, value in noise.items() if value is not None or is_layout_key(key)}
    radio_mhz = np.full(len(pulsar.toas_s), REFERENCE_MHZ) if pulsar.radio_mhz is None else pulsar.radio_mhz
    whole = replace(pulsar, design=design_matrix(pulsar, own.timing), radio_mhz=radio_mhz, noise=noise)
    return whole.select(np.argsort(pulsar.toas_s, kind="stable"))


def _write(pulsar: Pulsar, folder: Path) -> Path:
    path = folder / f"{pulsar.name}.feather"
    numbers = {name: column for name, column in pulsar.columns.items() if np.isfinite(column).all()}
    with replacing(path) as file:
        write_feather(replace(with_geometry(pulsar), columns=numbers), file)
    return path
