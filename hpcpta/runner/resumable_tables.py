"""Numbers that are kept as they are worked out, so that a resumed job need not work them out again."""

import zlib
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcpta.errors import StoppedError
from hpcpta.likelihood.protocol import Likelihood
from hpcpta.quantities import Matrix, Vector
from hpcpta.runner.job import Job
from hpcpta.runner.progress import Progress
from hpcpta.store import migrate
from hpcpta.store.fingerprint import Fingerprint, refuse_changes
from hpcpta.store.resumable_table_file import read_saved_tables, write_saved_tables

Row = Callable[[int], Sequence[float] | Vector]


class ResumableTables:
    """Named tables of numbers, which are computed row by row as a job's task and saved in one file for a resume.

    A row depends on its number alone, so neither the count of ranks nor a restart changes a table.
    """

    def __init__(self, job: Job, path: Path, fingerprint: Fingerprint, par_tim_keys: Collection[str] = ()) -> None:
        """Load any tables saved at `path`, and raise InputError if they have another fingerprint. Collective."""
        self._job = job
        self._path = path
        self._unsaved = False
        # Tables from 0.1.0 keep their fingerprint, since it is the chains that show whether the model is the same.
        stored = job.ranks.on_root(lambda: read_saved_tables(path) if path.exists() else None)
        self._fingerprint, tables = stored or (fingerprint, {})
        upgraded = migrate.upgraded_fingerprint(self._fingerprint, fingerprint, par_tim_keys)
        job.ranks.agree(lambda: refuse_changes(path.parent, path.parent.name, upgraded, fingerprint))
        self._tables: dict[str, list[Any]] = {name: table.tolist() for name, table in tables.items()}
        self._name = ""
        self._count = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *exception: object) -> None:
        """Save any new rows, unless the block ends in an error other than a request to stop."""
        if self._unsaved and kind in (None, StoppedError):
            self._job.save(self)

    def rows(self, name: str, count: int, row: Row, share: Callable[[Row, range], list[Any]] | None = None) -> Matrix:
        """Return the first `count` rows of the named table, calling `row(index)` for those not yet saved. Collective.

        `share` deals the missing rows to the ranks. By default each rank takes some.
        """
        self._name = name
        self._count = count
        self._row = row
        self._share = share or self._job.ranks.share_out
        self._job.work(self)
        return np.array(self._table[:count], dtype=float)

    def clear(self) -> None:
        """Forget every table, since what they were worked out from has changed."""
        self._tables = {}
        self._unsaved = True

    def holds(self, name: str, count: int) -> bool:
        """Return whether the first `count` rows of a table are already known."""
        return len(self._tables.get(name, ())) >= count

    def replayed(self, name: str, likelihood: Likelihood) -> Likelihood:
        """Return the likelihood, wrapped so that its values are saved in the named table and replayed after a restart.

        This is for a search on one rank, which cannot save itself. Begun again, it gets its old values back at no cost.
        """
        known = self._tables.get(name, [])  # rows of (checksum of the point, ln L)
        self._tables[name] = []
        self._name = name
        self._count = 0

        def value_at(point: Vector) -> float:
            """Return ln L at a point: the next saved value if that is for the same point, and else a new one."""
            table = self._table
            checksum = zlib.crc32(point.tobytes())
            if len(table) < len(known) and known[len(table)][0] == checksum:
                table.append(known[len(table)])
                return table[-1][1]
            known.clear()  # on another processor, the search may take another path
            table.append((checksum, likelihood(point)))
            self._unsaved = True
            self._job.stop.record_progress()
            self._job.pause(self)
            return table[-1][1]

        return value_at

    def done(self) -> bool:
        """Return whether the table in hand has all the rows that were asked for."""
        return len(self._table) >= self._count

    def advance(self, most_steps: int) -> int:
        """Compute up to `most_steps` more rows of the table in hand, or one for each rank, and return how many."""
        first = len(self._table)
        new = self._share(self._row, range(first, min(self._count, first + max(most_steps, self._job.ranks.size))))
        self._table.extend(np.array(new, dtype=float))  # A list of arrays is far quicker to save than one of lists.
        self._unsaved = True
        return len(new)

    def save(self) -> None:
        """Write all the tables to their file, from the root."""
        self._job.ranks.on_root(lambda: write_saved_tables(self._path, self._fingerprint, self._tables))
        self._unsaved = False

    def progress(self) -> Progress:
        """Return how many rows the table in hand has, of how many."""
        return Progress(len(self._tables.get(self._name, ())), self._count or None, stage=self._name)

    @property
    def _table(self) -> list[Any]:
        """The rows so far of the table that is being computed."""
        return self._tables.setdefault(self._name, [])


def mark_of(points: Matrix) -> str:
    """Return words that tell these points from others, for the name of a table."""
    return f"at {zlib.crc32(np.ascontiguousarray(points).tobytes()):08x}"
