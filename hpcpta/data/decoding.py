"""Text files, however an editor or a spreadsheet saved them."""

import json
import re
from pathlib import Path
from typing import Any

import rapidjson

from hpcpta.data.size_limits import require_within
from hpcpta.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
# A JSON string or a comment that the parser knows, in group 1, or else a comment that starts with #.
_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\\n]|\\.)*+"?|//.*|/\*[\s\S]*?(?:\*/|\Z))|#.*')
# Line ends, no-break and thin spaces, and invisible marks, with what each is read as.
_PLAIN = {"\r\n": "\n", "\r": "\n", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": "", "\u200b": ""}


def read_text(path: Path) -> str:
    """Return a text file's content, with plain newlines and spaces. Raise InputError if it is unreadable or binary."""
    try:
        require_within("bytes in a text file", path.stat().st_size, path, "Check the path, or split the table.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    # Libraries that guess an encoding go by likeness to prose, and take valid UTF-8 tables with typeset minus signs for
    # Windows-1252. This call goes only by the first bytes, to tell UTF-8, UTF-16 and UTF-32 apart.
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        # Legacy code pages agree on all that carries meaning here: ASCII, and the micro sign.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text.")
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain)
    return text.rstrip("\x1a")


def read_json(path: Path) -> dict[str, Any]:
    """Return the object in a user's JSON file, which may have #, // and /* */ comments, trailing commas and NaN.

    Raises:
        InputError: The file is not such an object, or a key stands twice with different values.
    """
    text = read_text(path)
    if "#" in text:
        text = _STRING_OR_COMMENT.sub(lambda match: match[1] or "", text)
    try:
        content = _JsonDecoder(parse_mode=rapidjson.PM_COMMENTS | rapidjson.PM_TRAILING_COMMAS)(text)
    except rapidjson.JSONDecodeError as error:
        raise InputError(f"{path}: {_syntax_problem(text, str(error))}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: this JSON is nested too deeply, or has an endless number. Check the file.") from None
    if not isinstance(content, dict):
        raise InputError(f'{path}: this JSON is not an object. Write it as {{"name": value, ...}}.')
    return content


class _JsonDecoder(rapidjson.Decoder):
    """A JSON parser that refuses a key with two values, where others silently keep the last."""

    def start_object(self) -> list[tuple[str, Any]]:
        """Return a list, so that the parser collects all of a JSON object's pairs, repeated keys included."""
        return []

    def end_object(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        """Return a JSON object's pairs as a dict. Raise InputError if a key stands twice with different values."""
        entries: dict[str, Any] = {}
        for key, value in pairs:
            first_value = entries.setdefault(key.strip(), value)
            if first_value is not value and first_value != value:
                raise InputError(f"the key '{key}' stands twice, with different values. Remove one.")
        return entries


def _syntax_problem(text: str, message: str) -> str:
    """Restate rapidjson's "Parse error at offset N: cause." with the line and column in `text`."""
    place, _, cause = message.partition(": ")
    before = text.encode()[: int(place.split()[-1])].decode(errors="ignore")
    line = before.count("\n") + 1
    column = len(before) - before.rfind("\n")
    return f"line {line}, column {column}: not valid JSON ({cause.rstrip('.')}). Correct it there."


def is_number(word: str) -> bool:
    """Return whether a word of a par, tim or clock file is a decimal number, with an exponent in E or Fortran's D."""
    return bool(_NUMBER.fullmatch(word))


def to_number(word: str) -> float:
    """Return the value of a decimal number, whose exponent may be written with Fortran's D."""
    return float(with_e(word))


def with_e(number: str) -> str:
    """Return a number's text with an e in place of the D with which Fortran writes exponents."""
    return number.lower().replace("d", "e")
