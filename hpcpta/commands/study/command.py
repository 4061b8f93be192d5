"""A parameter study: one measure, on mock arrays over a grid of settings."""

import logging
import os
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.analysis.run_file import Source
from hpcpta.analysis.study_cells import Cells, plan_cells
from hpcpta.commands.status import Tally, tally
from hpcpta.commands.study.measures import AbandonedError, measure
from hpcpta.errors import InputError
from hpcpta.parallel.dealing import deal
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.shards import Shard, shard_of
from hpcpta.parallel.stopping import StopRequests
from hpcpta.runner.job import working
from hpcpta.store.study_folder import CellLog, Key, Record, StudyFiles, StudyGrid
from hpcpta.store.study_table import read_results, write_results

log = logging.getLogger(__name__)


def study(
    study_file: Source, out: str | os.PathLike[str], *, shard: str | tuple[int, int] | None = None, comm: Any = None
) -> Tally:
    """Do the cells that the folder `out` lacks, or shard "I/N" of them. Once all are done, write results.csv."""
    with StopRequests() as stop:
        return study_until(study_file, Path(out), shard, comm, stop)


def count_cells(study_file: Source) -> int:
    """Checks every cell on this process alone, and does no work."""
    roster = plan_cells(study_file, Ranks()).roster
    return len(roster.points) * roster.realisations


def study_until(
    study_file: Source, out: Path, shard: str | tuple[int, int] | None, comm: Any, stop: StopRequests
) -> Tally:
    files = StudyFiles(out)
    with working(comm) as ranks, ExitStack() as stack:
        share = ranks.on_root(lambda: shard_of(shard))
        cells = plan_cells(study_file, ranks)
        ranks.on_root(lambda: files.adopt(cells.roster, cells.rereads))
        journal = CellLog(files, *share)
        ranks.agree(lambda: stack.enter_context(journal) if ranks.is_root else None)
        todo = ranks.on_root(lambda: _to_do(cells, files.read_records(), share))
        size = min(cells.group_size, ranks.size)
        ranks.on_root(lambda: _announce(cells.roster, todo, share, -(-ranks.size // size), size))
        recorder, reason = _CellRecorder(journal, len(todo)), None
        max_minutes, tried = next(iter(cells.points.values())).run_file.settings.sampler.max_minutes, False

        def work(index: int) -> Record | None:
            nonlocal tried
            tried = True
            return _try(cells, todo[index], group, stop)

        def stopping() -> bool:
            """max_minutes never cuts a cell short, nor keeps a call from trying one, so every call gains ground."""
            nonlocal reason
            reason = reason or stop.reason(max_minutes if tried or recorder.count else None)
            return reason is not None

        with ranks.split(ranks.rank // size) as group:
            deal(len(todo), work, recorder.keep, stopping, ranks, group)
        reason = next(filter(None, ranks.allgather(reason)), None)
        if ranks.is_root and tried and not recorder.count:
            log.warning("No cell was finished, and a cell always starts afresh. Give a job time for at least one.")
        return ranks.on_root(lambda: recorder.sign(_conclude(files, cells.roster), reason))


def _to_do(cells: Cells, records: Mapping[Key, Record], share: Shard) -> list[Key]:
    """Shards take turns down the whole list by cost, so a share does not depend on what is done.

    Cells that have failed go last: one that brings the job down then holds up no other.
    """
    mine = sorted(cells.roster.cells(), key=lambda key: -cells.costs[key[0]])[share.number :: share.shards]
    return [key for key in mine if key not in records] + [key for key in mine if key in records and records[key].error]


def _announce(roster: StudyGrid, todo: list[Key], share: Shard, groups: int, size: int) -> None:
    whose = f" in shard {share.number}/{share.shards}" if share.shards > 1 else ""
    where = f", on {groups} group(s) of {size} rank(s)" if todo else ""
    cells = len(roster.points) * roster.realisations
    log.info(f"{cells:,} cells of {roster.measure}, with {len(todo):,} left to do{whose}{where}.")


def _try(cells: Cells, key: Key, group: Ranks, stop: StopRequests) -> Record | None:
    began = time.perf_counter()
    try:
        with np.errstate(all="ignore"):
            problem, seed = cells.mock_problem(*key, group)
            values = measure(cells.roster.measure, problem, group, lambda: stop.reason() is not None)
    except AbandonedError:
        return None
    except Exception as error:
        if group.size > 1 and not getattr(error, "on_every_rank", False):
            raise  # the rest of the group cannot be told
        text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        text = text.removeprefix(f"{cells.points[key[0]].run_file.origin}: ")
        return Record(*key, round(time.perf_counter() - began, 4), error=text)
    return Record(*key, round(time.perf_counter() - began, 4), values | {"mock_seed": seed})


class _CellRecorder:
    """Logs each record on the root, and shows progress every few seconds at first, and later every ten minutes."""

    def __init__(self, journal: CellLog, total: int) -> None:
        self._journal, self._total = journal, total
        self._began = self._shown = time.monotonic()
        self.count = self._failures = 0

    def keep(self, record: Record) -> None:
        self._journal.append(record)
        self.count += 1
        self._failures += record.error is not None
        if (now := time.monotonic()) - self._shown >= min(max((now - self._began) / 5, 5), 600):
            self._shown = now
            log.info(f"[{now - self._began:,.0f} s] {self.count:,} of {self._total:,} cells")

    def sign(self, state: Tally, reason: str | None) -> Tally:
        """The study's tally, with how this call ended."""
        return replace(state, stopped_by=reason if self.count < self._total else None, _own_failures=self._failures)


def _conclude(files: StudyFiles, roster: StudyGrid) -> Tally:
    records = files.read_records()
    state = tally(files, roster, records)
    if state.done + len(state.failures) < state.cells or not state.done:
        return state
    with files.alone():
        if files.read_grid() != roster:
            return state  # a later call has changed the grid, and the results are its to write
        if state.failures:
            write_results(files.partial, roster, records)
            return state
        files.partial.unlink(missing_ok=True)
        write_results(files.results, roster, records)
        if not files.figure.exists() or files.figure.stat().st_mtime < files.results.stat().st_mtime:
            from hpcpta.report.study_figures import save_study

            save_study(read_results(files.results), roster.measure, roster.axes, files.figure)
    return state
