"""Writes files so that a reader, or a crash, sees either the old one or the new one."""

import errno
import itertools
import json
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from hpcpta.atomic_write import atomic_write
from hpcpta.errors import InputError, OutputError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Within the block, turn any OSError into an OutputError that says `path` could not be written."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise _unwritten(path, error) from None


@contextmanager
def disk_faults() -> Iterator[None]:
    """Within the block, turn an OSError from a full, read-only or forbidden disk into an OutputError."""
    try:
        yield
    except OSError as error:
        if error.errno not in (*NO_ROOM, errno.EROFS, errno.EACCES):
            raise
        raise _unwritten(error.filename or "the output", error) from None


def _unwritten(path: object, error: OSError) -> OutputError:
    """Return the OutputError that tells the user why `path` could not be written, and what to do."""
    hint = "What was saved before is intact. Make room or mend the cause, and give the same command again."
    return OutputError(f"{path}: cannot be written ({error.strerror or error}). {hint}")


@contextmanager
def replacing(path: Path, keep_old_as: Path | None = None) -> Iterator[BinaryIO]:
    """Yield a temporary file that replaces `path`, atomically and durably, if the block ends without an error.

    Any file that was at `path` is moved to `keep_old_as`, if that is given.
    """
    with writing(path):
        with atomic_write(path, sole_writer=True) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if keep_old_as and path.exists():
                path.replace(keep_old_as)
        _sync_folder(path.parent)


def write_document(path: Path, content: dict[str, Any], version: int = 1) -> None:
    """Write `content` atomically as a JSON file, with its format version as the first key."""
    with replacing(path) as file:
        file.write(json_bytes({"format_version": version} | content))


def write_keeping_old(path: Path, content: bytes) -> None:
    """Write a file, unless it already holds `content`. Keep its earlier content under a number, as in fit.1.json."""
    if path.exists() and path.read_bytes() == content:
        return
    numbered_paths = (path.with_suffix(f".{number}{path.suffix}") for number in itertools.count(1))
    unused_path = next(numbered for numbered in numbered_paths if not numbered.exists())
    with replacing(path, keep_old_as=unused_path) as file:
        file.write(content)


def json_bytes(content: dict[str, Any]) -> bytes:
    """Return `content` as indented JSON, with null for each number that is not finite."""
    return json.dumps(strict_json(content), indent=1).encode() + b"\n"


def read_document(path: Path, newest_version: int = 1) -> dict[str, Any]:
    """Return the content of a JSON file that hpcpta wrote. Raise InputError if it is damaged or its format too new."""
    hint = "Remove it, and give the command that wrote it again."
    try:
        stored = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if not stored:
        raise InputError(f"{path}: this file is empty. {hint}")
    try:
        content = json.loads(stored)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this file is damaged: not valid JSON ({error}). {hint}") from None
    check_version(path, content.get("format_version") if isinstance(content, dict) else None, newest_version)
    return content


def check_version(path: Path, version: object, newest: int) -> None:
    """Raise InputError if the format version that is stored in the file `path` is missing, or above `newest`."""
    if not isinstance(version, int):
        raise InputError(f"{path}: hpcpta did not write this file. Choose another output folder.")
    if version > newest:
        raise InputError(f"{path}: its format version is {version}, and this hpcpta reads up to {newest}. Upgrade it.")


def strict_json(content: Any) -> Any:
    """Return a copy of nested dicts and lists with None for each NaN or infinity, which standard JSON lacks."""
    if isinstance(content, dict):
        return {key: strict_json(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [strict_json(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def make_folder(folder: Path) -> None:
    """Create an output folder and its parents. Raise OutputError on a full disk, and InputError for a bad path."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise _unwritten(folder, error) from None
        raise InputError(f"{folder}: cannot be the output folder ({error.strerror}). Choose another.") from None


def refuse_to_overwrite(paths: Iterable[Path]) -> None:
    """Raise InputError if any of these output paths exists already."""
    for path in paths:
        if path.exists():
            raise InputError(f"{path}: this output exists, and is never overwritten. Choose another output folder.")


def _sync_folder(folder: Path) -> None:
    """Flush a folder's entries to disk, so that a file renamed into it survives a power cut."""
    with suppress(OSError):  # some network file systems do not allow it
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
