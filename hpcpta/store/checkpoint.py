"""A checkpoint: every chain's state, in HDF5.

The file's user block holds a SHA-256 of all that follows, so damage is found before HDF5 parses anything.
"""

import hashlib
import io
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcpta.quantities import Array
from hpcpta.sampling.chain import Chain
from hpcpta.store.atomic import check_version, replacing

FORMAT_VERSION = 1
USER_BLOCK = 512


class DamagedError(Exception):
    pass


@dataclass(frozen=True)
class Checkpoint:
    fingerprint: dict[str, Any]
    chains: list[Chain]
    draws: int  # in the journal, per chain
    draws_checksum: int
    rounding: str | None = None  # tells the kind of processor that made it


def write_checkpoint(checkpoint: Checkpoint, path: Path, keep_old_as: Path) -> None:
    chains, buffer = checkpoint.chains, io.BytesIO()
    states = [
        {
            "steps": chain.steps,
            "rng": chain.rng.bit_generator.state,
            "counts": {name: int(count) for name, count in chain.counts.items()},
            "memory": sorted(chain.memory),
        }
        for chain in chains
    ]
    with h5py.File(buffer, "w", userblock_size=USER_BLOCK) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs.update(draws=checkpoint.draws, draws_checksum=checkpoint.draws_checksum)
        if checkpoint.rounding:
            file.attrs["rounding"] = checkpoint.rounding
        file["fingerprint"], file["states"] = json.dumps(checkpoint.fingerprint), json.dumps(states)
        file["points"] = [chain.point for chain in chains]
        file["log_posteriors"] = [chain.log_posterior for chain in chains]
        for name in {name for chain in chains for name in chain.memory}:
            _write_arrays(file, name, [chain.memory[name] for chain in chains if name in chain.memory])
    body = buffer.getbuffer()[USER_BLOCK:]
    with replacing(path, keep_old_as) as out:
        out.write(_seal(body))
        out.write(body)


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DamagedError(f"{path.name} cannot be read ({error.strerror})") from None
    if content[:USER_BLOCK] != _seal(memoryview(content)[USER_BLOCK:]):
        raise DamagedError(f"{path.name} is damaged (its checksum does not match)")
    with h5py.File(io.BytesIO(content), "r") as file:
        check_version(path, int(file.attrs["format_version"]), FORMAT_VERSION)
        memories = {name: _read_arrays(stored) for name, stored in file.get("memory", {}).items()}
        states, points, values = json.loads(file["states"][()]), file["points"][()], file["log_posteriors"][()]
        chains = []
        for state, point, value in zip(states, points, values, strict=True):
            rng = np.random.Generator(np.random.PCG64())
            rng.bit_generator.state = state["rng"]
            memory = {name: np.array(next(memories[name])) for name in state["memory"]}
            chains.append(Chain(rng, point.copy(), float(value), state["steps"], memory, Counter(state["counts"])))
        fingerprint = json.loads(file["fingerprint"][()])
        draws, checksum = int(file.attrs["draws"]), int(file.attrs["draws_checksum"])
        return Checkpoint(fingerprint, chains, draws, checksum, file.attrs.get("rounding"))


def _write_arrays(file: h5py.File, name: str, arrays: list[Array]) -> None:
    """Store the chains' arrays of one name as one dataset, since a thousand small datasets are slow.

    Their lengths differ where the last team of chains is smaller than the others, and has pooled fewer points. Then
    each has a dataset of its own.
    """
    if len({np.shape(array) for array in arrays}) == 1:
        file[f"memory/{name}"] = np.stack(arrays)
        return
    for index, array in enumerate(arrays):
        file[f"memory/{name}/{index}"] = array


def _read_arrays(stored: h5py.Dataset | h5py.Group) -> Iterator[Array]:
    """Return the arrays that `_write_arrays` stored, in the order of their chains."""
    if isinstance(stored, h5py.Dataset):
        return iter(stored[()])
    return (stored[str(index)][()] for index in range(len(stored)))


def _seal(body: memoryview) -> bytes:
    return f"hpcpta checkpoint, sha256 {hashlib.sha256(body).hexdigest()}\n".encode().ljust(USER_BLOCK, b"\0")
