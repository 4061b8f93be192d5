"""Writes a file so that a reader, or a crash, sees either the old content or the whole of the new."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4


@contextmanager
def atomic_write(path: Path, permissions: int = 0o666, sole_writer: bool = False) -> Iterator[BinaryIO]:
    """Yield a temporary file beside `path`, and rename it to `path` if the block ends without an error.

    Args:
        path: The file to write or replace.
        permissions: Of the new file, from its creation on, less the umask.
        sole_writer: Whether a lock keeps other writers out. The temporary file then has a fixed name, so that the next
            write clears away what a killed one left.
    """
    partial = path.with_name(f".{path.name if sole_writer else uuid4().hex}.partial")
    try:
        with open(partial, "w+b", opener=lambda name, flags: os.open(name, flags, permissions)) as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
