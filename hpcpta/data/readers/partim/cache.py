"""Keeps timed pulsars, by the content of all that went into them."""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from uuid import uuid4

import pyarrow as pa

from hpcpta import __version__
from hpcpta.data.pulsar import Pulsar
from hpcpta.data.readers.feather import read_feather, write_feather

CACHE_VERSION = 4
LARGE_BYTES = 1_000_000


def entry_for(*parts: object) -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "hpcpta")  # noqa: PTH111
    return folder / f"{hashlib.sha256(repr((CACHE_VERSION, __version__, parts)).encode()).hexdigest()}.feather"


def signatures(paths: Iterable[Path], by_content: bool = True) -> list[tuple[str, object]]:
    """What changes with each file. A large one is known by its size and date, to spare reading it."""
    found: list[tuple[str, object]] = []
    for path in paths:
        status = path.stat()
        stamp = status.st_size, status.st_mtime_ns
        found.append((path.name, _hash(path, stamp) if by_content and status.st_size < LARGE_BYTES else stamp))
    return found


def fetch(entry: Path, with_design: bool, with_details: bool) -> Pulsar | None:
    with suppress(OSError, ValueError, KeyError, TypeError, pa.ArrowException):  # absent or damaged: it is made again
        return read_feather(entry, with_design, with_details)[0]
    return None


def keep(pulsar: Pulsar, entry: Path) -> None:
    """Other jobs may write the same entry at the same time. Where nothing can be written, nothing is cached."""
    partial = entry.with_name(f".{uuid4().hex}.partial")
    with suppress(OSError):
        entry.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                write_feather(pulsar, file)
            partial.replace(entry)
        finally:
            partial.unlink(missing_ok=True)


@cache
def _hash(path: Path, stamp: tuple[int, int]) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
