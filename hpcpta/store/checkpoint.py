"""A checkpoint: every chain's state, in HDF5.

The file's user block holds a SHA-256 of all that follows, so damage is found before HDF5 parses anything. The group
"memory" holds the chains' named arrays. In format 2 those are the fields of each move's tuning, as "move.field".
Format 1 has the same layout with other names, and `migrate` says what becomes of it.
"""

import hashlib
import io
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from hpcpta.quantities import Array
from hpcpta.sampling.chain import SavedChain
from hpcpta.store.atomic import check_version, replacing
from hpcpta.store.fingerprint import Fingerprint

FORMAT_VERSION = 2
USER_BLOCK = 512  # bytes


class DamagedError(Exception):
    """A checkpoint, or the draws that it covers, cannot be read or trusted."""


@dataclass(frozen=True)
class Checkpoint:
    """All that a run needs to go on, apart from its draws, which are in draws.bin."""

    fingerprint: Fingerprint
    chains: list[SavedChain]
    draws: int  # per chain, that count in draws.bin
    draws_checksum: int
    rounding: str | None = None  # tells the kind of processor that made it
    earlier_draws: int = 0  # those of the draws that were made before the chains began their present burn-in
    format_version: int = FORMAT_VERSION


def write_checkpoint(checkpoint: Checkpoint, path: Path, keep_old_as: Path) -> None:
    """Write a checkpoint in one atomic step. The file that was at `path` becomes `keep_old_as`."""
    chains = checkpoint.chains
    states = [
        {
            "steps": chain.steps,
            "rng": chain.rng.bit_generator.state,
            "counts": {name: int(count) for name, count in chain.counts.items()},
            "memory": sorted(chain.arrays),
        }
        for chain in chains
    ]
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=USER_BLOCK) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["draws"] = checkpoint.draws
        file.attrs["draws_checksum"] = checkpoint.draws_checksum
        file.attrs["earlier_draws"] = checkpoint.earlier_draws
        if checkpoint.rounding:
            file.attrs["rounding"] = checkpoint.rounding
        file["fingerprint"] = json.dumps(checkpoint.fingerprint)
        file["states"] = json.dumps(states)
        file["points"] = [chain.point for chain in chains]
        file["log_posteriors"] = [chain.log_posterior for chain in chains]
        for name in {name for chain in chains for name in chain.arrays}:
            _write_arrays(file, name, [chain.arrays[name] for chain in chains if name in chain.arrays])
    body = buffer.getbuffer()[USER_BLOCK:]
    with replacing(path, keep_old_as) as out:
        out.write(_seal(body))
        out.write(body)


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint of this or an earlier format.

    Raises:
        DamagedError: The file cannot be read, or its checksum does not match.
        InputError: A later release wrote it.
    """
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DamagedError(f"{path.name} cannot be read ({error.strerror})") from None
    if content[:USER_BLOCK] != _seal(memoryview(content)[USER_BLOCK:]):
        raise DamagedError(f"{path.name} is damaged (its checksum does not match)")
    with h5py.File(io.BytesIO(content), "r") as file:
        format_version = int(file.attrs["format_version"])
        check_version(path, format_version, FORMAT_VERSION)
        return Checkpoint(
            fingerprint=json.loads(file["fingerprint"][()]),
            chains=_read_chains(file),
            draws=int(file.attrs["draws"]),
            draws_checksum=int(file.attrs["draws_checksum"]),
            rounding=file.attrs.get("rounding"),
            earlier_draws=int(file.attrs.get("earlier_draws", 0)),
            format_version=format_version,
        )


def _read_chains(file: h5py.File) -> list[SavedChain]:
    """Return the chains that an open checkpoint holds."""
    arrays_by_name = {name: _read_arrays(stored) for name, stored in file.get("memory", {}).items()}
    states = json.loads(file["states"][()])
    chains = []
    for state, point, log_posterior in zip(states, file["points"][()], file["log_posteriors"][()], strict=True):
        rng = np.random.Generator(np.random.PCG64())
        rng.bit_generator.state = state["rng"]
        arrays = {name: np.array(next(arrays_by_name[name])) for name in state["memory"]}
        counts = Counter[str](state["counts"])
        chains.append(SavedChain(rng, point.copy(), float(log_posterior), state["steps"], counts, arrays))
    return chains


def _write_arrays(file: h5py.File, name: str, arrays: list[Array]) -> None:
    """Store the chains' arrays of one name as one dataset, since a thousand small datasets are slow.

    Their lengths differ where the last team of chains is smaller than the others, and has pooled fewer draws. Then
    each has a dataset of its own.
    """
    if len({np.shape(array) for array in arrays}) == 1:
        file[f"memory/{name}"] = np.stack(arrays)
        return
    for index, array in enumerate(arrays):
        file[f"memory/{name}/{index}"] = array


def _read_arrays(stored: h5py.Dataset | h5py.Group) -> Iterator[Array]:
    """Return the arrays of one name that a checkpoint holds, in the order of their chains."""
    if isinstance(stored, h5py.Dataset):
        return iter(stored[()])
    return (stored[str(index)][()] for index in range(len(stored)))


def _seal(body: memoryview) -> bytes:
    """Return the user block that goes before a checkpoint's HDF5 content, and holds its SHA-256."""
    return f"hpcpta checkpoint, sha256 {hashlib.sha256(body).hexdigest()}\n".encode().ljust(USER_BLOCK, b"\0")
