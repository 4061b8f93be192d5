"""The files of a fit, a noise analysis and a detection. Each has a result, and a folder for its work beside it."""

from pathlib import Path

from hpcpta.store.atomic import json_bytes, write_keeping_old
from hpcpta.store.run_folder import JobFiles


class WorkFiles(JobFiles):
    def __init__(self, out: Path, name: str) -> None:
        super().__init__(out / name)
        self.result = out / f"{name}.json"

    def conclude(self, content: dict[str, object], versioned: bool = True) -> None:
        """Write the result. Without progress.json, no work is under way."""
        write_keeping_old(self.result, json_bytes({"format_version": 1} | content if versioned else content))
        self.progress.unlink(missing_ok=True)


class DetectionFiles(WorkFiles):
    def __init__(self, out: Path) -> None:
        super().__init__(out, "detection")
        self.tables = self.folder / "ledger.npz"

    def chains(self, name: str) -> Path:
        """The folder of one model's chains, which is laid out as a run's."""
        return self.folder / name
