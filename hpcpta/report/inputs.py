"""The stored results that a folder's report is made from."""

import hashlib
import os
import re
from collections.abc import Set
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hpcpta.errors import InputError
from hpcpta.model.correlations import CORRELATIONS, FAMILIES
from hpcpta.model.signals.anisotropy import coefficient_keys
from hpcpta.model.signals.process_settings import SPECTRA
from hpcpta.quantities import Matrix
from hpcpta.report.noise_run import joint_metadata, joint_model, joint_result
from hpcpta.store.atomic import read_document, refuse_to_overwrite
from hpcpta.store.chain_file import read_chains
from hpcpta.store.compared_run import noise_results
from hpcpta.store.job_folders import DetectionFiles, NoiseFiles, SensitivityFiles
from hpcpta.store.model_record import ModelRecord, read_model_record
from hpcpta.store.report_folder import ArrayMetadata, ReportFiles, read_metadata
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load


@dataclass(frozen=True)
class Run:
    """All that a run has stored for its report."""

    result: Result
    metadata: ArrayMetadata
    spectra: dict[str, dict[str, list[float]]]  # the quantiles of each common process. Empty until the run has finished
    readings: dict[str, Any]  # how par and tim files were read, and the warnings of that. Empty without any
    noise: dict[str, Any]  # what the noise model did in each pulsar. Empty until the run has finished
    model: ModelRecord | None  # which a refit lacks, and a run of release 0.2.0


@dataclass(frozen=True)
class Sources:
    """The results that one report shows: a run, a detection or both, and other runs of the same data."""

    run: Run | None
    detection: dict[str, Any] | None  # the content of detection.json
    mismatched: bool  # whether the two are of different data or priors
    related: dict[str, Run]  # runs of the same data, with a free spectrum or a sampled correlation, by their paths
    noise_models: dict[str, Any]  # the noise that the data chose, in the run or else in `hpcpta noise`. Often empty
    pulsar_folders: dict[str, Path] = field(default_factory=dict)  # of `hpcpta noise`, whose runs `run` then joins
    sensitivity: dict[str, Any] | None = None  # the content of sensitivity.json

    def read_draws(self) -> dict[str, Matrix]:
        """Read the chains of every free parameter of the run, by name."""
        folders = self.pulsar_folders.values() or ([self.run.result.folder] if self.run else [])
        return {name: draws for folder in folders for name, draws in read_chains(RunFiles(folder).chains).items()}


def read_sources(folder: Path) -> Sources:
    """Read the results that a folder's report shows. A detection with no run beside it shows its Hellings-Downs chains.

    Raises:
        InputError: The folder has no run with draws, no detection, no sensitivity and no finished noise analysis.
    """
    files = DetectionFiles(folder)
    chains = _shown_chains(folder)
    detection = read_document(files.result) if files.result.exists() else None
    run = _read_run(chains)
    curves = SensitivityFiles(folder).result
    sensitivity = read_document(curves) if curves.exists() else None
    if not (run or detection) and (by_pulsar := noise_results(folder)):
        return replace(_noise_sources(folder, by_pulsar), sensitivity=sensitivity)
    chosen = NoiseFiles(folder).models
    holder = run.result.summary if run else read_document(chosen) if chosen.exists() else {}
    noise_models = holder.get("noise_models", {})
    if not (run or detection or noise_models or sensitivity):
        raise InputError(f"{folder}: there are no results here. Give the output folder of a command that has some.")

    mismatched = False
    detection_metadata = ReportFiles(files.chains("hd")).metadata
    if run and detection_metadata.exists() and detection_metadata != ReportFiles(chains).metadata:
        detected = read_metadata(detection_metadata)
        are_alike = detected.priors.items() <= run.metadata.priors.items() and detected.pulsars == run.metadata.pulsars
        mismatched = not (are_alike and _has_parameters(run.metadata, detected.priors.keys()))
    elif run and detection and "point" in detection:  # At one point, it keeps only the names of its parameters.
        mismatched = not _has_parameters(run.metadata, detection["point"].keys())

    related = {}
    for path in _related_folders(folder):
        if related_run := _read_related(path, run):
            related[os.path.relpath(path, folder)] = related_run
    return Sources(run, detection, mismatched, related, noise_models, sensitivity=sensitivity)


def _noise_sources(folder: Path, by_pulsar: dict[str, Result]) -> Sources:
    """Return the results of a noise analysis, with its pulsars' runs as one."""
    runs = [run for result in by_pulsar.values() if (run := _read_run(result.folder))]
    model = joint_model([run.model for run in runs])
    readings = {name: reading for run in runs for name, reading in run.readings.get("pulsars", {}).items()}
    joint = Run(
        joint_result(folder, by_pulsar),
        joint_metadata([run.metadata for run in runs], model),
        {},
        {"pulsars": readings} if readings else {},
        {name: entry for run in runs for name, entry in run.noise.items()},
        model,
    )
    folders = {name: result.folder for name, result in by_pulsar.items()}
    return Sources(joint, None, False, {}, joint.result.summary.get("noise_models", {}), folders)


def _has_parameters(run: ArrayMetadata, detected: Set[str]) -> bool:
    """Return whether a run's free parameters are those of a detection, whose names are `detected`.

    The run may also have those of a sampled ORF, which the detection's Hellings-Downs model lacks.
    """
    table = run.commons.get("gw", {})
    correlation = table.get("correlation", "hd")
    spectrum = SPECTRA.get(table.get("spectrum", ""))
    orf_keys = set(FAMILIES[correlation].keys if correlation in FAMILIES else ())
    if correlation == "harmonics":
        orf_keys = set(coefficient_keys(int(table.get("lmax", 0))))
    elif correlation not in FAMILIES | CORRELATIONS:  # a user's function, whose arguments stand beside the spectrum's
        orf_keys = table.keys() - (spectrum.defaults(common=True) if spectrum else {})
    return detected <= run.priors.keys() <= {*detected, *(f"gw_{key}" for key in orf_keys)}


def _read_run(folder: Path) -> Run | None:
    """Read what the run in a folder has stored for its report, or return None if it has no draws."""
    if not RunFiles(folder).summary.exists():
        return None
    result = load(folder)
    if not (result.parameters or result.ln_evidence):  # A model without free parameters has only its evidence.
        return None
    files = ReportFiles(folder)
    stored = read_document(files.spectra) if files.spectra.exists() else {}
    spectra = stored["spectra"] if stored.get("draws") == result.summary["draws"] else {}
    readings = read_document(files.readings) if files.readings.exists() else {}
    noise = read_document(files.noise)["pulsars"] if files.noise.exists() else {}
    return Run(result, read_metadata(files.metadata), spectra, readings, noise, read_model_record(files.model))


def _related_folders(folder: Path) -> list[Path]:
    """Return the folders of other finished runs that a folder's report may show.

    They are its subfolders, those of its detection, and the free spectrum that it is a refit of.
    """
    summary = read_document(RunFiles(folder).summary) if RunFiles(folder).summary.exists() else {}
    paths = [*sorted(folder.glob("*/")), *sorted(DetectionFiles(folder).folder.glob("*/"))]
    if "refit_of" in summary:
        paths.append(folder / summary["refit_of"])
    return [path for path in paths if ReportFiles(path).spectra.exists() and path != _shown_chains(folder)]


def _read_related(folder: Path, main_run: Run | None) -> Run | None:
    """Return the run in a folder if it has the main run's residuals, and a free spectrum or a sampled ORF to show."""
    try:
        other = _read_run(folder)
    except InputError:
        return None
    if not (main_run and other):
        return None
    residuals_us = [pulsar.residuals_us for pulsar in other.metadata.pulsars]
    if residuals_us != [pulsar.residuals_us for pulsar in main_run.metadata.pulsars]:
        return None
    has_free_spectrum = any(table["spectrum"] == "free" for table in other.metadata.commons.values())
    has_sampled_orf = any("angles_deg" in bands or "clm_means" in bands for bands in other.spectra.values())
    return other if has_free_spectrum or has_sampled_orf else None


def stamp(folder: Path) -> str:
    """Return a digest of the results that a folder's report shows. The page carries it, so a stale page can be told."""
    chains = _shown_chains(folder)
    paths = (
        RunFiles(chains).summary,
        ReportFiles(chains).spectra,
        ReportFiles(chains).noise,
        ReportFiles(chains).model,
        DetectionFiles(folder).result,
        NoiseFiles(folder).result,
        NoiseFiles(folder).evidence,
        NoiseFiles(folder).models,
        SensitivityFiles(folder).result,
        *(ReportFiles(path).spectra for path in _related_folders(folder)),
    )
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths if path.exists())).hexdigest()[:32]


def page_stamp(folder: Path) -> str | None:
    """Return the digest of the results that a folder's report.html was made from, or None if there is no page.

    Raises:
        InputError: There is a page that hpcpta did not write.
    """
    page = ReportFiles(folder).page
    if page.is_file() and (match := re.search(rb'<meta name="hpcpta-results" content="(\w+)">', page.read_bytes())):
        return match[1].decode()
    refuse_to_overwrite([page])
    return None


def _shown_chains(folder: Path) -> Path:
    """Return the folder of the chains that a report shows: the run's own, or else a detection's Hellings-Downs ones."""
    files = DetectionFiles(folder)
    return files.chains("hd") if files.result.exists() and not RunFiles(folder).summary.exists() else folder
