"""The errors that are reported to users as a message, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the file, the place, and what to do."""

    on_every_rank = False  # set by `Ranks.agree` once all ranks raise it, so that none need abort the job


class OutputError(OSError):
    """A result could not be written. What was saved before is intact."""

    on_every_rank = False


class StoppedError(Exception):
    """A job has saved its work, and stops early. The argument is the reason."""

    on_every_rank = False


EXPECTED = (InputError, OutputError, StoppedError)

# Choices up to this count are all listed. It is above the count of keys in any table, and of pulsars in any array.
MOST_CHOICES = 150
NEAREST_CHOICES = 12  # that are listed of more choices than that


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to `word`, or else lists the names."""
    names = list(dict.fromkeys(known))
    if not names:
        return "Remove it."
    by_lower_case = {name.lower(): name for name in names}
    if nearest := get_close_matches(word.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    if len(names) <= MOST_CHOICES:
        return f"Use one of: {', '.join(names)}."
    nearest = get_close_matches(word.lower(), by_lower_case, n=NEAREST_CHOICES, cutoff=0)
    return f"The nearest of the {len(names):,} choices are: {', '.join(by_lower_case[name] for name in nearest)}."


def some_of(names: Iterable[str], most: int = 6) -> str:
    """List the first `most` names, and count the rest. A single further name is listed, which is as short."""
    listed = list(names)
    if len(listed) <= most + 1:
        return ", ".join(listed)
    return f"{', '.join(listed[:most])} and {len(listed) - most} more"
