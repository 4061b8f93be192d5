"""The files beside a job's results that only describe it. Damage to one must never stop the job."""

import json
import logging
from collections.abc import Collection
from pathlib import Path
from typing import Any

from hpcpta.store.atomic import check_version, writing
from hpcpta.store.report_folder import ReportFiles

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


def read_side_file(path: Path, keys: Collection[str]) -> dict[str, Any]:
    """Return a JSON file's content. It is empty if the file is missing or damaged, or lacks one of the keys.

    Raises:
        InputError: A later release wrote the file.
    """
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    if not (isinstance(content, dict) and "format_version" in content):
        return {}
    check_version(path, content["format_version"], FORMAT_VERSION)
    return content if all(key in content for key in keys) else {}


def read_starts(record: Path) -> list[dict[str, Any]]:
    """Return the entry for each start of a job from its record.json, or none if the file is missing or damaged."""
    starts = read_side_file(record, ["starts"]).get("starts")
    return starts if isinstance(starts, list) else []


def discard_damaged_descriptions(summary: Path, contours: Path, report: ReportFiles) -> None:
    """Remove the damaged files that follow from a run's draws and data, so that the run writes them anew."""
    keys_by_file = {
        summary: ("finished", "converged", "draws", "parameters"),
        report.metadata: ("years", "commons", "priors", "pulsars"),
        report.spectra: ("draws", "spectra"),
        report.noise: ("draws", "pulsars"),
        report.readings: ("pulsars",),
    }
    damaged = [path for path, keys in keys_by_file.items() if path.is_file() and not read_side_file(path, keys)]
    damaged += [path for path in (contours, report.page) if path.is_file() and not path.read_bytes().strip(b"\0")]
    for path in damaged:
        with writing(path):
            path.unlink()
        log.info(f"{path} was empty or damaged, and is made again.")
    if "findings" not in read_side_file(summary, ()):  # as in 0.2.0, whose contours closed inside the priors' bounds
        with writing(contours):
            contours.unlink(missing_ok=True)
