"""What the report and the exports need to know of the data and the model, so that they work without either."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hpcpta.errors import InputError
from hpcpta.model.priors import Prior
from hpcpta.store.atomic import read_document, write_document


class ReportFiles:
    def __init__(self, folder: Path) -> None:
        self.page = folder / "report.html"
        self.parts = folder / "report"  # the figures, and the files below
        self.sketch = self.parts / "array.json"
        self.spectra = self.parts / "spectra.json"
        self.noise = self.parts / "noise.json"
        self.readings = self.parts / "readings.json"  # only for pulsars from par and tim files


@dataclass(frozen=True)
class PulsarSketch:
    """The residuals are weighted means over short stretches, less a quadratic."""

    name: str
    toas: int
    median_error_us: float
    rms_us: float  # weighted, of the single TOAs
    mjd: list[float]
    residuals_us: list[float]
    errors_us: list[float]
    parameters: list[str]  # its free ones


@dataclass(frozen=True)
class Sketch:
    years: float
    commons: dict[str, dict[str, Any]]  # each common process's table of the run file
    priors: dict[str, Prior]
    pulsars: list[PulsarSketch]


def write_sketch(path: Path, sketch: Sketch) -> None:
    priors = {
        name: {k: v for k, v in asdict(p).items() if v not in (-math.inf, math.inf)}
        for name, p in sketch.priors.items()
    }
    write_document(path, vars(sketch) | {"priors": priors, "pulsars": [vars(pulsar) for pulsar in sketch.pulsars]})


def read_sketch(path: Path) -> Sketch:
    cure = "Give the run's command again to write it anew."
    if not path.exists():
        raise InputError(f"{path}: this file is missing. {cure}")
    content = read_document(path)
    try:
        priors = {name: Prior(**each) for name, each in content["priors"].items()}
        return Sketch(content["years"], content["commons"], priors, [PulsarSketch(**p) for p in content["pulsars"]])
    except (KeyError, TypeError):
        raise InputError(f"{path}: this file is damaged. Remove it. {cure}") from None
