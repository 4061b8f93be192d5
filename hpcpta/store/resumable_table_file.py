"""The numbers that a job has worked out so far, so that it resumes where it stopped."""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.errors import InputError
from hpcpta.quantities import Matrix
from hpcpta.store.atomic import check_version, replacing
from hpcpta.store.fingerprint import Fingerprint

FORMAT_VERSION = 1


def write_saved_tables(path: Path, fingerprint: Fingerprint, tables: Mapping[str, Any]) -> None:
    """Write a job's named arrays atomically as one .npz file, with the fingerprint of the job's inputs."""
    header = json.dumps({"format_version": FORMAT_VERSION, "fingerprint": fingerprint, "tables": list(tables)})
    with replacing(path) as file:
        np.savez(file, np.array(header), *tables.values())


def read_saved_tables(path: Path) -> tuple[Fingerprint, dict[str, Matrix]]:
    """Return the fingerprint and the named arrays in a job's .npz file. Raise InputError if it is damaged."""
    try:
        with np.load(io.BytesIO(path.read_bytes())) as file:
            header = json.loads(file["arr_0"].item())
            check_version(path, header.get("format_version"), FORMAT_VERSION)
            tables = {name: file[f"arr_{number}"] for number, name in enumerate(header["tables"], 1)}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
        raise InputError(f"{path}: this file is damaged. Remove it, and give the same command again.") from None
    return header["fingerprint"], tables
