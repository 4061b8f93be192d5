"""`hpcpta status`: how the jobs in a folder are doing. It reads only what is safe to read while they run."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from hpcpta.runner.progress import Progress
from hpcpta.store.atomic import read_document
from hpcpta.store.compared_run import read_compared_runs, stamp_of
from hpcpta.store.comparison_folder import ComparisonFiles
from hpcpta.store.job_folders import WorkFiles
from hpcpta.store.lock import is_held
from hpcpta.store.run_folder import JobFiles, RunFiles
from hpcpta.store.side_files import read_side_file, read_starts
from hpcpta.store.study_folder import VARIANTS, StudyFiles
from hpcpta.store.study_tally import Tally, tally


@dataclass(frozen=True)
class Status:
    """The state of one job in an output folder: a run, a fit, a noise analysis or a detection."""

    running: bool
    finished: bool
    progress: Progress | None  # at the last checkpoint
    saved_at: float | None  # the Unix time of that checkpoint
    starts: list[dict[str, Any]]  # the record of each time that the job was started
    result: Path | None  # the last that was written


def study_status(folder: Path) -> tuple[Tally, int] | None:
    """Return the tally of a study's cells and the number of jobs at work on it, or None if the folder has no study."""
    files = StudyFiles(folder)
    if not files.grid.exists():
        return None
    return tally(files, files.read_grid(), files.read_records()), files.writers()


def variant_statuses(folder: Path) -> dict[str, Status | None]:
    """Return the status of each variant's run in a study's folder, or None for one that has not begun."""
    grid = StudyFiles(folder).read_grid()
    names = [name for [name] in grid.points.values()] if grid.measure == VARIANTS else []
    return {name: statuses(folder / name).get("") for name in names}


def stored_comparison(folder: Path) -> dict[str, Any] | None:
    """Return a folder's comparison.json, or None if there is none or a study's variants have outdated it."""
    path = ComparisonFiles(folder).result
    if not path.exists():
        return None
    comparison = read_document(path)
    if StudyFiles(folder).grid.exists():
        runs = read_compared_runs([folder / name for name in variant_statuses(folder)])
        return comparison if comparison["stamp"] == stamp_of(runs) else None
    return comparison


def statuses(folder: Path) -> dict[str, Status]:
    """Return the status of each job in a folder: its run under "", and any other by its name."""
    by_name = {}
    run = RunFiles(folder)
    if any(path.exists() for path in (run.lock, run.checkpoint, run.previous, run.summary)):
        by_name[""] = _status(run, run.summary)
    for files in (WorkFiles(folder, name) for name in ("fit", "noise", "detection", "sensitivity")):
        if files.folder.is_dir() or files.result.exists():
            by_name[files.folder.name] = _status(files, files.result)
    return by_name


def _status(files: JobFiles, result: Path) -> Status:
    """Return one job's status from its lock, its progress file and the file of its result."""
    saved = read_side_file(files.progress, ["steps"])
    running = is_held(files.lock)
    known = {field.name: saved[field.name] for field in fields(Progress) if field.name in saved}
    progress = Progress(**known) if saved else None
    # A job that was being extended when it died has an older, finished result.
    finished = result.exists() and not progress
    if result.exists() and isinstance(files, RunFiles):  # which keeps its progress.json
        summary = read_document(result)
        finished = summary["finished"] and (not progress or summary["draws"] == progress.draws)
    starts = read_starts(files.record)
    return Status(
        running=running,
        finished=finished and not running,
        progress=progress,
        saved_at=saved.get("time"),
        starts=starts,
        result=result if result.exists() else None,
    )
