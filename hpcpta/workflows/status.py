"""How a run is doing. It only reads, and only files that are replaced atomically."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from hpcpta.errors import InputError
from hpcpta.store.files import read_document
from hpcpta.store.lock import is_held
from hpcpta.store.output import RunFiles
from hpcpta.store.result import Result, load
from hpcpta.workflows.progress import Progress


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


def status(folder: Path) -> Status:
    files = RunFiles(folder)
    if not any(path.exists() for path in (files.lock, files.checkpoint, files.previous, files.summary)):
        raise InputError(f"{folder}: there is no run here. Give the folder that `hpcpta run` had after -o.")
    saved = read_document(files.progress) if files.progress.exists() else None
    return Status(
        running=is_held(files.lock),
        progress=Progress(**{field.name: saved[field.name] for field in fields(Progress)}) if saved else None,
        saved_at=saved["time"] if saved else None,
        starts=read_document(files.record)["starts"] if files.record.exists() else [],
        result=load(folder) if files.summary.exists() else None,
    )
