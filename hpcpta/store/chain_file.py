"""chains.h5: the draws, laid out as ArviZ opens them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np

from hpcpta import __version__
from hpcpta.errors import InputError
from hpcpta.quantities import Array, Matrix
from hpcpta.sampling.chain import Density
from hpcpta.store.atomic import check_version, replacing
from hpcpta.store.draw_log import CHUNK_BYTES, DrawLog

FORMAT_VERSION = 1
# The `long_name` of each kind of log density. 0.1.0 and 0.2.0 wrote none, and called every kind `lp`.
DENSITY_LABELS = {
    Density.POSTERIOR: "ln L + ln prior",
    Density.JOINT: "ln of the joint density with the correlated Fourier coefficients, which is not ln L + ln prior",
    Density.REFIT: "ln of the product of the free spectrum's densities, + ln prior",
}


def write_chains(path: Path, names: Sequence[str], journal: DrawLog, density: Density | None) -> None:
    """Write the journal's draws. Its last column is stored under the name of its `density`, or left out without one."""
    with replacing(path) as out, h5py.File(out, "w", track_order=True) as file:
        file.attrs.update({"format_version": FORMAT_VERSION, "inference_library": f"hpcpta {__version__}"})
        datasets = _group(file, "posterior", names, journal)
        datasets += _group(file, "sample_stats", [density.value] if density else [], journal)
        if density:
            datasets[-1].attrs["long_name"] = DENSITY_LABELS[density]
        first = 0
        for chunk in journal.chunks():
            for dataset, values in zip(datasets, chunk.T[: len(datasets)], strict=True):
                dataset[:, first : first + len(chunk)] = values
            first += len(chunk)


def labelled_density(path: Path) -> Density | None:
    """Return the kind of log density that the file says it holds, if it says so."""
    with path.open("rb") as plain, h5py.File(plain, "r") as file:
        labelled = [name for name, dataset in file["sample_stats"].items() if "long_name" in dataset.attrs]
    return next((density for density in Density if density in labelled), None)


def read_chains(path: Path, names: Sequence[str] | None = None, group: str = "posterior") -> dict[str, Matrix]:
    """(chain, draw) arrays by name: all of them, unless some are named."""
    try:
        # Through a plain file, HDF5 takes no lock, and does not mind that ArviZ has it open too.
        with path.open("rb") as plain, h5py.File(plain, "r") as file:
            check_version(path, int(file.attrs["format_version"]), FORMAT_VERSION)
            stored = [name for name, dataset in file[group].items() if dataset.ndim == 2]
            return {name: file[group][name][()] for name in (stored if names is None else names)}
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Give the run's command again to write it anew.") from None


def published_chunks(path: Path, draws: int) -> Iterator[Array]:
    """Up to this many of the first draws, laid out as in the journal."""
    try:
        with path.open("rb") as plain, h5py.File(plain, "r") as file:
            columns = [each for name in ("posterior", "sample_stats") for each in file[name].values() if each.ndim == 2]
            chains, draws = columns[-1].shape[0], min(draws, columns[-1].shape[1])
            rows = max(1, CHUNK_BYTES // (8 * chains * len(columns)))
            for first in range(0, draws, rows):
                yield np.array([each[:, first : min(draws, first + rows)] for each in columns], "<f8").T.copy()
    except (OSError, KeyError, RuntimeError):
        return


def _group(file: h5py.File, title: str, names: Sequence[str], journal: DrawLog) -> list[h5py.Dataset]:
    group = file.create_group(title, track_order=True)
    scales = []
    for name, size in (("chain", journal.chains), ("draw", journal.draws)):
        scales.append(group.create_dataset(name, data=np.arange(size)))
        scales[-1].make_scale(name)
    datasets = [group.create_dataset(name, (journal.chains, journal.draws), "f8") for name in names]
    for dataset in datasets:
        for axis, scale in zip(dataset.dims, scales, strict=True):
            axis.attach_scale(scale)
    return datasets
