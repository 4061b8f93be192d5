"""The files of a detection. They can share a folder with a run's."""

from pathlib import Path


class DetectionFiles:
    def __init__(self, folder: Path) -> None:
        self.result = folder / "detection.json"
        self.work = folder / "detection"
        self.ledger = self.work / "ledger.npz"
        self.lock = self.work / "lock"

    def chains(self, name: str) -> Path:
        """The folder of one model's chains, which is laid out as a run's."""
        return self.work / name
