"""The draws so far, in a file that only grows. A checkpoint says how much of it counts."""

import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from hpcpta.errors import OutputError
from hpcpta.quantities import Array, Indices
from hpcpta.store.atomic import replacing, writing

HEADER = b"hpcpta draws, format version 1\n\0"
READ_BYTES = 50_000_000  # that `reader` holds at once
CHUNK_BYTES = 1 << 24  # that `chunks` reads at once


@dataclass
class DrawLog:
    """The file draws.bin, with the count and the checksum of the draws in it that are valid.

    After the header come little-endian doubles, as (draw, chain, column). The last column is a log density.
    """

    path: Path
    chains: int
    columns: int
    draws: int = 0
    checksum: int = 0  # CRC-32 of the draws that count

    def append(self, draws: Array) -> None:
        """Write draws of shape (draw, chain, column) after the valid ones, over whatever a killed job left there."""
        if not len(draws):
            return
        data = draws.astype("<f8").tobytes()
        if self.draws and not (self.path.exists() and self.path.stat().st_size >= self._end):
            hint = "Give the same command again, to see what can be saved."  # writing on would leave a gap of zeros
            raise OutputError(f"{self.path}: it was removed or cut short while the job was running. {hint}")
        with writing(self.path), os.fdopen(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
            if not self.draws:
                file.write(HEADER)
            file.seek(self._end)
            file.write(data)
        self.draws += len(draws)
        self.checksum = zlib.crc32(data, self.checksum)

    def rewrite(self, chunks: Iterable[Array]) -> None:
        """Replace the file of draws atomically with these chunks, each of shape (draw, chain, column)."""
        with replacing(self.path) as file:
            file.write(HEADER)
            file.writelines(chunk.astype("<f8").tobytes() for chunk in chunks)

    def sync(self) -> None:
        """Flush the file of draws to disk, so that a checkpoint may rely on them."""
        if self.draws:
            with writing(self.path), self.path.open("r+b") as file:
                os.fsync(file.fileno())

    def is_intact(self) -> bool:
        """Return whether the draws on disk still have the checksum that was recorded for them."""
        return self.matches(self.chunks())

    def matches(self, chunks: Iterable[Array]) -> bool:
        """Return whether these chunks of draws can be read, and have the checksum that was recorded for the log."""
        checksum = 0
        try:
            for chunk in chunks:
                checksum = zlib.crc32(chunk.data, checksum)
        except (OSError, ValueError):
            return False
        return checksum == self.checksum

    def chunks(self, multiple_of: int = 1) -> Iterator[Array]:
        """Yield the valid draws in arrays of shape (draw, chain, column).

        The count of draws in each array but the last is a multiple of `multiple_of`.
        """
        rows = max(1, CHUNK_BYTES // self._row_bytes // multiple_of) * multiple_of
        for first in range(0, self.draws, rows):
            shape = (min(rows, self.draws - first), self.chains, self.columns)
            offset = len(HEADER) + first * self._row_bytes
            yield np.fromfile(self.path, "<f8", int(np.prod(shape)), offset=offset).reshape(shape)

    def sample(self, columns: Indices, most_draws: int) -> Array:
        """Return these columns as (column, chain, draw), thinned evenly to at most `most_draws` to bound the memory."""
        stride = max(1, -(-self.draws // most_draws))
        thinned = [chunk[::stride, :, columns] for chunk in self.chunks(stride)]
        return np.concatenate([np.zeros((0, self.chains, len(columns))), *thinned]).T

    def reader(self, names: Sequence[str]) -> Callable[[str], Array]:
        """Return a function from a column's name to its draws as (chain, draw), which reads many columns at a time."""
        columns = {name: column for column, name in enumerate(names)}
        width = max(1, READ_BYTES // (8 * self.chains * max(1, self.draws)))

        @lru_cache(maxsize=1)
        def block(number: int) -> Array:
            """Read all draws of the `number`-th block of `width` neighbouring columns, as (column, chain, draw)."""
            return self.sample(np.arange(number * width, min(len(names), (number + 1) * width)), max(1, self.draws))

        return lambda name: block(columns[name] // width)[columns[name] % width]

    @property
    def _end(self) -> int:
        """The offset in the file at which the valid draws end, in bytes."""
        return len(HEADER) + self.draws * self._row_bytes

    @property
    def _row_bytes(self) -> int:
        """The size in the file of one draw of all chains."""
        return 8 * self.chains * self.columns
