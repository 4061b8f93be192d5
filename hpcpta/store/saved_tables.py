"""The numbers that a detection has worked out so far, so that it resumes where it stopped."""

import io
import json
import zipfile
from collections.abc import Collection
from pathlib import Path

import numpy as np

from hpcpta.errors import InputError, some_of
from hpcpta.quantities import Matrix
from hpcpta.store.atomic import check_version, replacing
from hpcpta.store.fingerprint import Fingerprint, differences

FORMAT_VERSION = 1


def write_saved_tables(path: Path, fingerprint: Fingerprint, tables: dict[str, Matrix]) -> None:
    header = json.dumps({"format_version": FORMAT_VERSION, "fingerprint": fingerprint, "tables": list(tables)})
    with replacing(path) as file:
        np.savez(file, np.array(header), *tables.values())


def read_saved_tables(
    path: Path, fingerprint: Fingerprint, rereads: Collection[str]
) -> tuple[Fingerprint, dict[str, Matrix]]:
    """Its own fingerprint, and its tables. Refuses one that is damaged, or was made from other inputs."""
    try:
        with np.load(io.BytesIO(path.read_bytes())) as file:
            header = json.loads(file["arr_0"].item())
            check_version(path, header.get("format_version"), FORMAT_VERSION)
            tables = {name: file[f"arr_{number}"] for number, name in enumerate(header["tables"], 1)}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
        raise InputError(f"{path}: this file is damaged. Remove it, and give the same command again.") from None
    if changes := differences(header["fingerprint"], fingerprint, rereads):
        cure = "Undo the change to resume it, or choose another output folder."
        raise InputError(f"{path.parent}: it holds a different detection: {some_of(changes, 4)}. {cure}")
    return header["fingerprint"], tables
