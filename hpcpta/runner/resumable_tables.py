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
    """A row depends on its number alone, so neither the count of ranks nor a restart changes a table."""

    def __init__(self, job: Job, path: Path, fingerprint: Fingerprint, par_tim_keys: Collection[str] = ()) -> None:
        self._job, self._path, self._unsaved = job, path, False
        # Tables from 0.1.0 keep their fingerprint, since it is the chains that show whether the model is the same.
        stored = job.ranks.on_root(lambda: read_saved_tables(path) if path.exists() else None)
        self._fingerprint, tables = stored or (fingerprint, {})
        upgraded = migrate.upgraded_fingerprint(self._fingerprint, fingerprint, par_tim_keys)
        job.ranks.agree(lambda: refuse_changes(path.parent, path.parent.name, upgraded, fingerprint))
        self._tables: dict[str, list[Any]] = {name: table.tolist() for name, table in tables.items()}
        self._name, self._count = "", 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, *exception: object) -> None:
        if self._unsaved and kind in (None, StoppedError):
            self._job.save(self)

    def rows(self, name: str, count: int, row: Row, share: Callable[[Row, range], list[Any]] | None = None) -> Matrix:
        """The first `count` rows of a table. By default they are shared out rank by rank."""
        self._name, self._count, self._row, self._share = name, count, row, share or self._job.ranks.share_out
        self._job.work(self)
        return np.array(self._table[:count], dtype=float)

    def holds(self, name: str, count: int) -> bool:
        """Return whether the first `count` rows of a table are already known."""
        return len(self._tables.get(name, ())) >= count

    def replayed(self, name: str, likelihood: Likelihood) -> Likelihood:
        """For a search on one rank, which cannot save itself. Begun again, it gets its old values back at no cost."""
        known, self._tables[name], self._name, self._count = self._tables.get(name, []), [], name, 0

        def value_at(point: Vector) -> float:
            table, mark = self._table, zlib.crc32(point.tobytes())
            if len(table) < len(known) and known[len(table)][0] == mark:
                table.append(known[len(table)])
                return table[-1][1]
            known.clear()  # on another processor, the search may take another path
            table.append((mark, likelihood(point)))
            self._unsaved = True
            self._job.stop.record_progress()
            self._job.pause(self)
            return table[-1][1]

        return value_at

    def done(self) -> bool:
        return len(self._table) >= self._count

    def advance(self, most_steps: int) -> int:
        first = len(self._table)
        new = self._share(self._row, range(first, min(self._count, first + max(most_steps, self._job.ranks.size))))
        self._table.extend(new)
        self._unsaved = True
        return len(new)

    def save(self) -> None:
        self._job.ranks.on_root(lambda: write_saved_tables(self._path, self._fingerprint, self._tables))
        self._unsaved = False

    def progress(self) -> Progress:
        return Progress(len(self._tables.get(self._name, ())), self._count or None, stage=self._name)

    @property
    def _table(self) -> list[Any]:
        return self._tables.setdefault(self._name, [])
