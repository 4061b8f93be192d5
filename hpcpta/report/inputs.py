"""The stored results that a folder's report is made from."""

import hashlib
import os
import re
from collections.abc import Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcpta.errors import InputError
from hpcpta.model.correlations import CORRELATIONS, FAMILIES
from hpcpta.model.signals.process_settings import SPECTRA
from hpcpta.store.atomic import read_document, refuse_to_overwrite
from hpcpta.store.job_folders import DetectionFiles
from hpcpta.store.report_folder import ArrayMetadata, ReportFiles, read_metadata
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load


@dataclass(frozen=True)
class Run:
    result: Result
    metadata: ArrayMetadata
    spectra: dict[str, dict[str, list[float]]]  # none until the run has finished
    readings: dict[str, Any]  # how par and tim files were read, and the warnings of that. Empty without any
    noise: dict[str, Any]  # what the noise model did in each pulsar. Empty until the run has finished


@dataclass(frozen=True)
class Sources:
    run: Run | None
    detection: dict[str, Any] | None
    mismatched: bool  # whether the two are of different data or priors
    related: dict[str, Run]  # runs of the same data, with a free spectrum or a sampled correlation, by their paths


def read_sources(folder: Path) -> Sources:
    """A folder that has no run of its own shows the Hellings-Downs chains of its detection."""
    files, chains, mismatched = DetectionFiles(folder), _chains_of(folder), False
    detection, run = read_document(files.result) if files.result.exists() else None, _read_run(chains)
    if not (run or detection):
        raise InputError(f"{folder}: there are no results here. Give the folder of a run with draws, or a detection.")
    if run and (other := ReportFiles(files.chains("hd")).metadata).exists() and other != ReportFiles(chains).metadata:
        detected = read_metadata(other)
        alike = detected.priors.items() <= run.metadata.priors.items() and detected.pulsars == run.metadata.pulsars
        mismatched = not (alike and _has_parameters(run.metadata, detected.priors.keys()))
    elif run and detection and "point" in detection:  # at one point, it keeps only the names of its parameters
        mismatched = not _has_parameters(run.metadata, detection["point"].keys())
    related = {os.path.relpath(path, folder): each for path in _related(folder) if (each := _read_related(path, run))}
    return Sources(run, detection, mismatched, related)


def _has_parameters(run: ArrayMetadata, detected: Set[str]) -> bool:
    """Those of a detection, and besides only those of a sampled correlation, which its Hellings-Downs model lacks."""
    table = run.commons.get("gw", {})
    correlation, spectrum = table.get("correlation", "hd"), SPECTRA.get(table.get("spectrum", ""))
    keys = set(FAMILIES[correlation].keys if correlation in FAMILIES else ())
    if correlation not in FAMILIES | CORRELATIONS:  # a user's function, whose arguments stand beside the spectrum's
        keys = table.keys() - (spectrum.defaults(common=True) if spectrum else {})
    return detected <= run.priors.keys() <= {*detected, *(f"gw_{key}" for key in keys)}


def _read_run(folder: Path) -> Run | None:
    if not (RunFiles(folder).summary.exists() and (result := load(folder)).parameters):
        return None
    parts = ReportFiles(folder)
    stored = read_document(parts.spectra) if parts.spectra.exists() else {}
    spectra = stored["spectra"] if stored.get("draws") == result.summary["draws"] else {}
    readings = read_document(parts.readings) if parts.readings.exists() else {}
    noise = read_document(parts.noise)["pulsars"] if parts.noise.exists() else {}
    return Run(result, read_metadata(parts.metadata), spectra, readings, noise)


def _related(folder: Path) -> list[Path]:
    """The finished runs in its own folders and in its detection's, and the one that it is a refit of."""
    summary = read_document(RunFiles(folder).summary) if RunFiles(folder).summary.exists() else {}
    paths = [*sorted(folder.glob("*/")), *sorted(DetectionFiles(folder).folder.glob("*/"))]
    paths += [folder / summary["refit_of"]] if "refit_of" in summary else []
    return [path for path in paths if ReportFiles(path).spectra.exists() and path != _chains_of(folder)]


def _read_related(folder: Path, own: Run | None) -> Run | None:
    try:
        other = _read_run(folder)
    except InputError:
        return None
    if not (
        own
        and other
        and [each.residuals_us for each in own.metadata.pulsars]
        == [each.residuals_us for each in other.metadata.pulsars]
    ):
        return None
    has_free = any(table["spectrum"] == "free" for table in other.metadata.commons.values())
    return other if has_free or any("angles_deg" in bands for bands in other.spectra.values()) else None


def stamp(folder: Path) -> str:
    """Changes with the results. The page carries it."""
    chains = _chains_of(folder)
    paths = (
        RunFiles(chains).summary,
        ReportFiles(chains).spectra,
        ReportFiles(chains).noise,
        DetectionFiles(folder).result,
        *(ReportFiles(path).spectra for path in _related(folder)),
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
