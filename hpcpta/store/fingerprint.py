"""Fingerprints: all that a folder's results depend on, by name. A name that begins with "the" has only a digest."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from hpcpta.errors import InputError, some_of

Fingerprint = dict[str, Any]

MODEL_OF = "the model of "  # 0.1.0 stored no such entries


def differences(old: Fingerprint, new: Fingerprint, rereads: Collection[str] = ()) -> list[str]:
    """What changed, in words. `rereads` are the entries for data that 0.1.0 read otherwise, which it is excused."""
    changes, excused = [], rereads if is_from_first_release(old) else ()
    for key in (key for key in new | old if old.get(key) != new.get(key) and not key.startswith(MODEL_OF)):
        if not key.startswith("the "):
            changes.append(f"{key} was {old.get(key, 'not set')} and is now {new.get(key, 'not set')}")
        elif key not in old or key not in new:
            changes.append(f"{key} {'came' if key in new else 'went'}")
        elif key not in excused:
            changes.append(f"{key} changed")
    # A model follows from all the rest, so it is news only where nothing else has changed.
    built = (key for key in new if key.startswith(MODEL_OF) and old.get(key, new[key]) != new[key])
    causes = "a count in a noise dictionary, a Python function, or ECORRs that an earlier release had wrong?"
    return changes or [f"{key} changed ({causes})" for key in built]


def refuse_changes(folder: Path, what: str, old: Fingerprint, new: Fingerprint, rereads: Collection[str] = ()) -> None:
    if changes := differences(old, new, rereads):
        cure = "Undo the change to resume it, or choose another output folder."
        if any(key in old and old[key] != new[key] for key in rereads) and not is_from_first_release(old):
            cure += (
                " If the par and tim files are as they were, an earlier release read them otherwise (it may have held"
                " spin or DMX fixed, or used another ephemeris or clock), and its results should be made again."
            )
        raise InputError(f"{folder}: it holds a different {what}: {some_of(changes, 4)}. {cure}")


def is_from_first_release(fingerprint: Fingerprint) -> bool:
    return not any(key.startswith(MODEL_OF) for key in fingerprint)
