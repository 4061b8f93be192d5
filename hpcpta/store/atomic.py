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

from hpcpta.data.decoding import read_json
from hpcpta.errors import InputError, OutputError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure to write as a message."""
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise _unwritten(path, error) from None


@contextmanager
def disk_faults() -> Iterator[None]:
    """Report a disk that is full or read-only as a message, whatever met it."""
    try:
        yield
    except OSError as error:
        if error.errno not in (*NO_ROOM, errno.EROFS, errno.EACCES):
            raise
        raise _unwritten(error.filename or "the output", error) from None


def _unwritten(path: object, error: OSError) -> OutputError:
    cure = "What was saved before is intact. Make room or mend the cause, and give the same command again."
    return OutputError(f"{path}: cannot be written ({error.strerror or error}). {cure}")


@contextmanager
def replacing(path: Path, keep_old_as: Path | None = None) -> Iterator[BinaryIO]:
    """A file that takes the place of `path`, atomically and durably, once it is whole."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            with partial.open("w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if keep_old_as and path.exists():
                path.replace(keep_old_as)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        _sync_folder(path.parent)


def write_document(path: Path, content: dict[str, Any], version: int = 1) -> None:
    with replacing(path) as file:
        file.write(json_bytes({"format_version": version} | content))


def write_keeping_old(path: Path, content: bytes) -> None:
    """Other content that is there stays beside it, under a number."""
    if not (path.exists() and path.read_bytes() == content):
        earlier = next(old for n in itertools.count(1) if not (old := path.with_suffix(f".{n}{path.suffix}")).exists())
        with replacing(path, keep_old_as=earlier) as file:
            file.write(content)


def json_bytes(content: dict[str, Any]) -> bytes:
    """A number that is not finite becomes null."""
    return json.dumps(strict_json(content), indent=1).encode() + b"\n"


def read_document(path: Path, newest_version: int = 1) -> dict[str, Any]:
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path}: this file is empty. Remove it, and give the command that wrote it again.")
    content = read_json(path)
    check_version(path, content.get("format_version"), newest_version)
    return content


def check_version(path: Path, version: object, newest: int) -> None:
    if not isinstance(version, int):
        raise InputError(f"{path}: hpcpta did not write this file. Choose another output folder.")
    if version > newest:
        raise InputError(f"{path}: its format version is {version}, and this hpcpta reads up to {newest}. Upgrade it.")


def strict_json(content: Any) -> Any:
    if isinstance(content, dict):
        return {key: strict_json(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [strict_json(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise _unwritten(folder, error) from None
        raise InputError(f"{folder}: cannot be the output folder ({error.strerror}). Choose another.") from None


def refuse_to_overwrite(paths: Iterable[Path]) -> None:
    if existing := next((path for path in paths if path.exists()), None):
        raise InputError(f"{existing}: this output exists, and is never overwritten. Choose another output folder.")


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # some network file systems do not allow it
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
