"""Long lists of independent sums, shared out over the ranks, and kept in a ledger for a resumed job."""

import time
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np

from hpcpta.analysis.run_file import SamplerSettings
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import StopRequests
from hpcpta.quantities import Matrix, Vector
from hpcpta.runner.chain_set import SLICE_S
from hpcpta.store.fingerprint import Fingerprint
from hpcpta.store.lock import Lock
from hpcpta.store.saved_tables import read_saved_tables, write_saved_tables

SAVE_INTERVAL_S = 15.0
Row = Callable[[int], Sequence[float] | Vector]


class StoppedError(Exception):
    """Every rank raises it at once. Its argument is the reason."""


class ResumableTables:
    """A row depends on its number alone, so neither the count of ranks nor a restart changes a table."""

    def __init__(
        self,
        path: Path,
        fingerprint: Fingerprint,
        rereads: Collection[str],
        lock: Lock,
        settings: SamplerSettings,
        ranks: Ranks,
        stop: StopRequests,
    ) -> None:
        self._path, self._lock = path, lock
        self._settings, self._ranks, self._stop = settings, ranks, stop
        # A ledger from 0.1.0 keeps its fingerprint, since it is the chains that show whether the model is the same.
        self._fingerprint, self._tables = ranks.on_root(
            lambda: read_saved_tables(path, fingerprint, rereads) if path.exists() else (fingerprint, {})
        )
        self.save()

    def rows(self, name: str, count: int, row: Row) -> Matrix:
        """The first `count` rows of a table."""
        ranks, stride = self._ranks, 1
        while (done := len(self._tables.get(name, ()))) < count:
            began = time.monotonic()
            new = np.array(ranks.share_out(row, range(done, min(count, done + stride * ranks.size))))
            self._tables[name] = np.vstack([self._tables[name], new]) if done else new
            slice_s, unsaved_s = ranks.broadcast((time.monotonic() - began, time.monotonic() - self._saved))
            stride = max(1, min(4 * stride, int(stride * SLICE_S / slice_s)))
            if reasons := [r for r in ranks.allgather(self._stop.reason(self._settings.max_minutes, slice_s)) if r]:
                raise StoppedError(reasons[0])
            if unsaved_s > (self._settings.checkpoint_seconds or SAVE_INTERVAL_S):
                self.save()
        return self._tables[name][:count]

    def save(self) -> None:
        def write() -> None:
            self._lock.confirm()
            write_saved_tables(self._path, self._fingerprint, self._tables)

        self._ranks.on_root(write)
        self._saved = time.monotonic()
