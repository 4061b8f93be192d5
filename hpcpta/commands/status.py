"""How the jobs in a folder are doing. It only reads, and only what is safe to read while they go on."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from hpcpta.runner.progress import Progress
from hpcpta.store.atomic import read_document
from hpcpta.store.job_folders import WorkFiles
from hpcpta.store.lock import is_held
from hpcpta.store.run_folder import JobFiles, RunFiles
from hpcpta.store.side_files import read_side_file, read_starts
from hpcpta.store.study_folder import StudyFiles
from hpcpta.store.study_tally import Tally, tally


@dataclass(frozen=True)
class Status:
    running: bool
    finished: bool
    progress: Progress | None  # at the last checkpoint
    saved_at: float | None
    starts: list[dict[str, Any]]
    result: Path | None  # the last that was written


def study_status(folder: Path) -> tuple[Tally, int] | None:
    """With the number of jobs at work on it. None for a folder that holds no study."""
    files = StudyFiles(folder)
    return (tally(files, files.read_grid(), files.read_records()), files.writers()) if files.grid.exists() else None


def statuses(folder: Path) -> dict[str, Status]:
    """Of the folder's run under "", and of its fit, noise analysis and detection under their names."""
    found, run = {}, RunFiles(folder)
    if any(path.exists() for path in (run.lock, run.checkpoint, run.previous, run.summary)):
        found[""] = _status(run, run.summary)
    for files in (WorkFiles(folder, name) for name in ("fit", "noise", "detection")):
        if files.folder.is_dir() or files.result.exists():
            found[files.folder.name] = _status(files, files.result)
    return found


def _status(files: JobFiles, result: Path) -> Status:
    saved = read_side_file(files.progress, ["steps"])
    running = is_held(files.lock)
    known = {each.name: saved[each.name] for each in fields(Progress) if each.name in saved}
    progress = Progress(**known) if saved else None
    # A job that was being extended when it died has an older, finished result.
    finished = result.exists() and not progress
    if result.exists() and isinstance(files, RunFiles):  # which keeps its progress.json
        summary = read_document(result)
        finished = summary["finished"] and (not progress or summary["draws"] == progress.draws)
    starts = read_starts(files.record)
    return Status(
        running, finished and not running, progress, saved.get("time"), starts, result if result.exists() else None
    )
