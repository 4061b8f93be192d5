"""What an output folder shows: its results, and what a job was doing when it died."""

import json
import re
import tomllib
from fnmatch import fnmatch

from hpcpta.store.study_folder import StudyFiles
from tests.helpers.support import stored_draws

# Saved work, and records of how it went. Any other file is a result, so one that is left lying about is a difference.
WORK = ("checkpoint*.h5", "draws.bin", "*.npz", "*.log", "*lock", "progress.json", "record.json", "resolved.toml")
CONCLUSIONS = ("summary.json", "fit.json", "noise.json", "detection.json", "results.csv", "sensitivity.json")
PHASES = ("starting", "burn-in", "sampling", "other work", "checkpoint", "other write", "results")


def results(out):
    """Every file's bytes, less the times that are in them. And a study's cells, with all their digits."""
    found = {}
    for path in out.rglob("*"):
        if path.name == "chains.h5":
            content = {name: draws.tobytes() for name, draws in stored_draws(path.parent).items()}
        elif path.name == "summary.json":
            content = json.loads(path.read_bytes()) | {"seconds": None}
        elif path.name == "most_probable.toml":  # which repeats the run file's [sampler], and so its checkpoints
            content = tomllib.loads(path.read_text()) | {"sampler": None}
        elif path.is_file() and not _is_work(path):
            content = re.sub(rb'<meta name="hpcpta-results" content="\w+">', b"", path.read_bytes())
        else:
            continue
        found[str(path.relative_to(out))] = content
    return found | {str(key): record.values for key, record in StudyFiles(out).read_records().items()}


def differences(found, expected):
    return sorted(name for name in found | expected if found.get(name) != expected.get(name))


def write_times(out):
    while True:
        try:
            return {path: path.stat().st_mtime_ns for path in out.rglob("*") if path.is_file()}
        except FileNotFoundError:
            continue  # a live job has just removed it


def phase(out, before):
    """By the last files that the job wrote since `before`. "starting" lasts until its first save."""
    now = write_times(out)
    written = sorted((path for path in now if now[path] != before.get(path) and "lock" not in path.name), key=now.get)
    if partial := next((path for path in written if path.suffix == ".partial"), None):
        return "checkpoint" if "checkpoint" in partial.name or ".npz" in partial.name else "other write"
    if any((out / name).exists() for name in CONCLUSIONS):
        return "results"
    if not written:
        return "starting"
    if not _is_work(written[-1]) and written[-1].name != "study.json":
        return "results"
    saved = written[-1].with_name("progress.json")
    progress = json.loads(saved.read_bytes()) if saved.exists() else {}
    if progress.get("burn_in") is None:
        return "other work"
    return "burn-in" if progress["steps"] < progress["burn_in"] else "sampling"


def _is_work(path):
    return any(fnmatch(path.name, pattern) for pattern in WORK)
