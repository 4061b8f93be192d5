"""The files of a fit, a noise analysis and a detection. Each has a result, and a folder for its work beside it."""

from pathlib import Path

from hpcpta.store.atomic import json_bytes, write_keeping_old
from hpcpta.store.run_folder import JobFiles


class WorkFiles(JobFiles):
    """The paths of a job whose result is <out>/<name>.json, and whose work is kept in the folder <out>/<name>."""

    def __init__(self, out: Path, name: str) -> None:
        super().__init__(out / name)
        self.result = out / f"{name}.json"

    def conclude(self, content: dict[str, object], versioned: bool = True) -> None:
        """Write the job's result as JSON, and remove progress.json to show that no work is under way."""
        write_keeping_old(self.result, json_bytes({"format_version": 1} | content if versioned else content))
        self.progress.unlink(missing_ok=True)


class NoiseFiles(WorkFiles):
    """The paths of what `hpcpta noise` keeps in its output folder, beside a folder for each pulsar."""

    def __init__(self, out: Path) -> None:
        super().__init__(out, "noise")
        self.evidence = out / "evidence.json"  # only with `evidence = true`
        # These two are only for a model with optional processes or sampled counts.
        self.models = out / "noise_models.json"
        self.most_probable = out / "most_probable.toml"


class DetectionFiles(WorkFiles):
    """The paths of what `hpcpta detect` keeps in its output folder."""

    def __init__(self, out: Path) -> None:
        super().__init__(out, "detection")
        self.tables = self.folder / "ledger.npz"
        self.pairs = out / "pair_correlations.csv"

    def chains(self, name: str) -> Path:
        """Return the folder of one model's chains, such as "hd", which is laid out as a run's."""
        return self.folder / name


class SensitivityFiles(WorkFiles):
    """The paths of what `hpcpta sensitivity` writes. Its only lasting work is the run beside them."""

    def __init__(self, out: Path) -> None:
        super().__init__(out, "sensitivity")
        self.curves = out / "sensitivity.csv"
        self.spectrum = out / "background_spectrum.csv"
