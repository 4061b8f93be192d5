"""Text files, however an editor or a spreadsheet saved them."""

import json
import re
from pathlib import Path
from typing import Any

from hpcpta.data.size_limits import require_within
from hpcpta.errors import InputError

_MARKS = {"\ufeff".encode(f"{name}-{order}"): name for name in ("utf-32", "utf-16") for order in ("le", "be")}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_PLAIN = {"\r\n": "\n", "\r": "\n", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": "", "\u200b": ""}


def read_text(path: Path) -> str:
    """Return a text file's content, with plain newlines and spaces. Raise InputError if it is unreadable or binary."""
    try:
        require_within("bytes in a text file", path.stat().st_size, path, "Check the path, or split the table.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        # Legacy code pages agree on all that carries meaning here: ASCII, and the micro sign.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text.")
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain)
    return text.rstrip("\x1a")


def read_json(path: Path) -> dict[str, Any]:
    """Return the object in a JSON file, which may have comments and trailing commas.

    Raises:
        InputError: The file is not such an object, or a key stands twice with different values.
    """

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        """Return a JSON object's pairs as a dict. Raise InputError if a key stands twice with different values."""
        entries: dict[str, Any] = {}
        for key, value in pairs:
            if entries.setdefault(key.strip(), value) is not value and entries[key.strip()] != value:
                raise InputError(f"{path}: the key '{key}' stands twice, with different values. Remove one.")
        return entries

    try:
        content = json.loads(_strict(read_text(path)), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{path}: {place}: not valid JSON ({error.msg}). Correct it there.") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{path}: this JSON is nested too deeply, or has an endless number. Check the file.") from None
    if not isinstance(content, dict):
        raise InputError(f'{path}: this JSON is not an object. Write it as {{"name": value, ...}}.')
    return content


def _strict(text: str) -> str:
    """Blank the comments and trailing commas of JSON that was edited by hand. Lines and columns keep their numbers."""
    for spare in (r"(?://|#)[^\n]*", r",(?=\s*[}\]])"):
        text = re.sub(rf'("(?:[^"\\\n]|\\.)*+")|{spare}', lambda match: match[1] or " " * len(match[0]), text)
    return text


def _encoding(raw: bytes) -> str:
    """Return the Unicode encoding of a file's bytes, from their byte-order mark or the zero byte of UTF-16."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    if raw[:2].count(0) == 1:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def is_number(word: str) -> bool:
    """Return whether a word of a par, tim or clock file is a decimal number, with an exponent in E or Fortran's D."""
    return bool(_NUMBER.fullmatch(word))


def to_number(word: str) -> float:
    """Return the value of a decimal number, whose exponent may be written with Fortran's D."""
    return float(with_e(word))


def with_e(number: str) -> str:
    """Return a number's text with an e in place of the D with which Fortran writes exponents."""
    return number.lower().replace("d", "e")
