"""The errors that are reported to users as a message, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cure."""

    on_every_rank = False


class OutputError(OSError):
    """A result could not be written. What was saved before is intact."""

    on_every_rank = False


class StoppedError(Exception):
    """A job has saved its work, and stops early. The argument is the reason."""

    on_every_rank = False


EXPECTED = (InputError, OutputError, StoppedError)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `word`, or else lists a few."""
    names = list(known)
    by_lower_case = {name.lower(): name for name in names}
    if nearest := get_close_matches(word.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Use one of: {some_of(names, 12)}." if names else "Remove it."


def some_of(names: Iterable[str], most: int = 6) -> str:
    listed = list(names)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest
