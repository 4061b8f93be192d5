"""The stored results that a folder's report is made from."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcpta.errors import InputError
from hpcpta.store.atomic import read_document, refuse_to_overwrite
from hpcpta.store.job_folders import DetectionFiles
from hpcpta.store.report_folder import ReportFiles, Sketch, read_sketch
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load


@dataclass(frozen=True)
class Run:
    result: Result
    sketch: Sketch
    spectra: dict[str, dict[str, list[float]]]  # none until the run has finished
    readings: dict[str, Any]  # how par and tim files were read, and the warnings of that. Empty without any
    noise: dict[str, Any]  # what the noise model did in each pulsar. Empty until the run has finished


@dataclass(frozen=True)
class Sources:
    run: Run | None
    detection: dict[str, Any] | None
    mismatched: bool  # whether the two are of different data or priors


def read_sources(folder: Path) -> Sources:
    """A folder that has no run of its own shows the Hellings-Downs chains of its detection."""
    files, run, mismatched = DetectionFiles(folder), None, False
    detection = read_document(files.result) if files.result.exists() else None
    chains = _chains_of(folder)
    if RunFiles(chains).summary.exists() and (result := load(chains)).parameters:
        parts, other = ReportFiles(chains), ReportFiles(files.chains("hd")).sketch
        stored = read_document(parts.spectra) if parts.spectra.exists() else {}
        spectra = stored["spectra"] if stored.get("draws") == result.summary["draws"] else {}
        readings = read_document(parts.readings) if parts.readings.exists() else {}
        noise = read_document(parts.noise)["pulsars"] if parts.noise.exists() else {}
        run = Run(result, read_sketch(parts.sketch), spectra, readings, noise)
        if other.exists() and other != parts.sketch:
            own, detected = run.sketch, read_sketch(other)
            mismatched = (own.priors, own.pulsars) != (detected.priors, detected.pulsars)
    if not (run or detection):
        raise InputError(f"{folder}: there are no results here. Give the folder of a run with draws, or a detection.")
    return Sources(run, detection, mismatched)


def stamp(folder: Path) -> str:
    """Changes with the results. The page carries it."""
    chains = _chains_of(folder)
    paths = (
        RunFiles(chains).summary,
        ReportFiles(chains).spectra,
        ReportFiles(chains).noise,
        DetectionFiles(folder).result,
    )
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths if path.exists())).hexdigest()[:32]


def page_stamp(folder: Path) -> str | None:
    """That of the folder's page, if it has one. Refuses a page that hpcpta did not write."""
    page = ReportFiles(folder).page
    if page.is_file() and (found := re.search(rb'<meta name="hpcpta-results" content="(\w+)">', page.read_bytes())):
        return found[1].decode()
    refuse_to_overwrite([page])
    return None


def _chains_of(folder: Path) -> Path:
    files = DetectionFiles(folder)
    return files.chains("hd") if files.result.exists() and not RunFiles(folder).summary.exists() else folder
