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


def write_chains(path: Path, names: Sequence[str], draw_log: DrawLog, density: Density | None) -> None:
    """Write the draws in a draw log to chains.h5.

    The log's last column is stored under the name of its `density`, or left out if that is None.
    """
    with replacing(path) as out, h5py.File(out, "w", track_order=True) as file:
        file.attrs.update({"format_version": FORMAT_VERSION, "inference_library": f"hpcpta {__version__}"})
        datasets = _group(file, "posterior", names, draw_log)
        datasets += _group(file, "sample_stats", [density.value] if density else [], draw_log)
        if density:
            datasets[-1].attrs["long_name"] = DENSITY_LABELS[density]
        first = 0
        for chunk in draw_log.chunks():
            for dataset, values in zip(datasets, chunk.T[: len(datasets)], strict=True):
                dataset[:, first : first + len(chunk)] = values
            first += len(chunk)


def labelled_density(path: Path) -> Density | None:
    """Return the kind of log density that the file says it holds, if it says so."""
    with path.open("rb") as plain, h5py.File(plain, "r") as file:
        labelled = [name for name, dataset in file["sample_stats"].items() if "long_name" in dataset.attrs]
    return next((density for density in Density if density in labelled), None)


def read_chains(path: Path, names: Sequence[str] | None = None, group: str = "posterior") -> dict[str, Matrix]:
    """Return the (chain, draw) arrays in a group of chains.h5, by name: those in `names`, or else all."""
    try:
        # Through a plain file, HDF5 takes no lock, and does not mind that ArviZ has it open too.
        with path.open("rb") as plain, h5py.File(plain, "r") as file:
            check_version(path, int(file.attrs["format_version"]), FORMAT_VERSION)
            stored = file[group]
            if names is not None:
                return {name: stored[name][()] for name in names}
            return {name: dataset[()] for name, dataset in stored.items() if dataset.ndim == 2}
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Give the run's command again to write it anew.") from None


def published_chunks(path: Path, draws: int) -> Iterator[Array]:
    """Yield up to `draws` of the first draws in chains.h5, in chunks of shape (draw, chain, column), as a DrawLog does.

    The chunks end early, with no error, where the file is missing or damaged.
    """
    try:
        with path.open("rb") as plain, h5py.File(plain, "r") as file:
            datasets = [*file["posterior"].values(), *file["sample_stats"].values()]
            columns = [dataset for dataset in datasets if dataset.ndim == 2]
            chains, stored_draws = columns[-1].shape
            draws = min(draws, stored_draws)
            draws_per_chunk = max(1, CHUNK_BYTES // (8 * chains * len(columns)))
            for first in range(0, draws, draws_per_chunk):
                end = min(draws, first + draws_per_chunk)
                yield np.array([column[:, first:end] for column in columns], "<f8").T.copy()
    except (OSError, KeyError, RuntimeError):
        return


def _group(file: h5py.File, title: str, names: Sequence[str], draw_log: DrawLog) -> list[h5py.Dataset]:
    """Create an HDF5 group with the dimensions that ArviZ expects. Return an empty (chain, draw) dataset per name."""
    group = file.create_group(title, track_order=True)
    scales = []
    for name, size in (("chain", draw_log.chains), ("draw", draw_log.draws)):
        scales.append(group.create_dataset(name, data=np.arange(size)))
        scales[-1].make_scale(name)
    datasets = [group.create_dataset(name, (draw_log.chains, draw_log.draws), "f8") for name in names]
    for dataset in datasets:
        for axis, scale in zip(dataset.dims, scales, strict=True):
            axis.attach_scale(scale)
    return datasets
