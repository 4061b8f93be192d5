"""How a run or a study is doing. It only reads, and only what is safe to read while they go on."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from hpcpta.errors import InputError
from hpcpta.inference.calibration import p_values
from hpcpta.runner.progress import Progress
from hpcpta.store.atomic import read_document
from hpcpta.store.lock import is_held
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load
from hpcpta.store.study_folder import Key, Record, StudyFiles, StudyGrid, label
from hpcpta.store.study_table import read_results


@dataclass(frozen=True)
class Status:
    running: bool
    progress: Progress | None  # at the last checkpoint
    saved_at: float | None
    starts: list[dict[str, Any]]
    result: Result | None  # the last that was published

    @property
    def finished(self) -> bool:
        """A run that was being extended when it died has an older, finished result."""
        if self.running or not (self.result and self.progress):
            return False
        return self.result.finished and self.result.summary["draws"] == self.progress.draws


@dataclass(frozen=True)
class Tally:
    """Of a whole study, whichever shard asks."""

    folder: Path
    measure: str
    cells: int
    done: int
    failures: dict[str, str]  # each cell's error
    stopped_by: str | None = None  # why this call ended before it had tried all its cells
    _left: dict[str, int] = field(default_factory=dict, repr=False)  # realisations, by grid point
    _seconds: float = field(default=0.0, repr=False)  # that the finished cells took
    _own_failures: int = field(default=0, repr=False)  # in this call

    @property
    def finished(self) -> bool:
        return self.done == self.cells


def tally(files: StudyFiles, roster: StudyGrid, records: Mapping[Key, Record]) -> Tally:
    tried = {key: records[key] for key in roster.cells() if key in records}
    failures = {roster.label(key): record.error for key, record in tried.items() if record.error}
    done = Counter(record.point for record in tried.values() if not record.error)
    left = {
        label(roster.axes, coordinates): roster.realisations - done[point]
        for point, coordinates in roster.points.items()
        if done[point] < roster.realisations
    }
    cells, seconds = len(roster.points) * roster.realisations, sum(r.seconds for r in tried.values() if not r.error)
    return Tally(files.folder, roster.measure, cells, done.total(), failures, None, left, seconds)


def study_status(folder: Path) -> tuple[Tally, int] | None:
    """With the number of jobs at work on it. None for a folder that holds no study."""
    files = StudyFiles(folder)
    return (tally(files, files.read_grid(), files.read_records()), files.writers()) if files.roster.exists() else None


def rank_tests(state: Tally) -> dict[str, float]:
    """For a finished calibration study, the p-value that each quantity's ranks are uniform."""
    path = StudyFiles(state.folder).results
    return p_values(read_results(path)) if state.measure == "calibration" and state.finished and path.exists() else {}


def status(folder: Path) -> Status:
    files = RunFiles(folder)
    if not any(path.exists() for path in (files.lock, files.checkpoint, files.previous, files.summary)):
        raise InputError(f"{folder}: there is no run here, and no study. Give the folder that either had after -o.")
    saved = read_document(files.progress) if files.progress.exists() else None
    return Status(
        running=is_held(files.lock),
        progress=Progress(**{field.name: saved[field.name] for field in fields(Progress)}) if saved else None,
        saved_at=saved["time"] if saved else None,
        starts=read_document(files.record)["starts"] if files.record.exists() else [],
        result=load(folder) if files.summary.exists() else None,
    )
