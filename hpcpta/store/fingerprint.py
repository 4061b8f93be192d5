"""Fingerprints: all that a folder's results depend on, by name. A name that begins with "the" has only a digest."""

from pathlib import Path
from typing import Any

from hpcpta.errors import InputError, some_of

Fingerprint = dict[str, Any]

DATA_OF = "the data of "  # and then a pulsar's name
MODEL_OF = "the model of "  # and then the name of a pulsar, a common process, or a point of a study


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    """Return what has changed between two fingerprints, as a phrase for each entry."""
    changes = []
    for key in new | old:
        if old.get(key) == new.get(key) or key.startswith(MODEL_OF):
            continue
        if not key.startswith("the "):
            changes.append(f"{key} was {old.get(key, 'not set')} and is now {new.get(key, 'not set')}")
        elif key not in old or key not in new:
            changes.append(f"{key} {'came' if key in new else 'went'}")
        else:
            changes.append(f"{key} changed")
    # A model follows from all the rest, so it is news only where nothing else has changed.
    changed_models = [key for key in new if key.startswith(MODEL_OF) and key in old and old[key] != new[key]]
    causes = "a count in a noise dictionary, a Python function, or ECORRs that an earlier release had wrong?"
    return changes or [f"{key} changed ({causes})" for key in changed_models]


def refuse_changes(folder: Path, what: str, old: Fingerprint, new: Fingerprint) -> None:
    """Raise InputError if the `what` (such as "run") that a folder holds has another fingerprint than the new one."""
    changes = differences(old, new)
    if not changes:
        return
    hint = "Undo the change to resume it, or choose another output folder."
    if any(key.startswith("the data") and key in old and old[key] != new[key] for key in new):
        hint += (
            " If the data are par and tim files that are as they were, an earlier release read them otherwise (it may"
            " have held spin or DMX fixed, or used another ephemeris or clock), and its results should be made again."
        )
    raise InputError(f"{folder}: it holds a different {what}: {some_of(changes, 4)}. {hint}")
