"""Par files as text: what can be known of them without a timing package."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

from hpcpta.data.decoding import is_number, read_text, to_number, with_e
from hpcpta.data.readers.partim import par_keys
from hpcpta.data.sky import from_ecliptic, sexagesimal, unit_vector, usual_name
from hpcpta.errors import InputError, some_of
from hpcpta.findings import Finding, refusal, warning
from hpcpta.quantities import Vector

RANGES = ("MJD", "FREQ")  # the selectors that take a lower and an upper limit
# Only tempo2 writes these.
_TEMPO2_MARK = re.compile(
    r"UNITS (TCB|SI)|TIMEEPH IF99|DILATEFREQ [Y1].*|BINARY T2|(DM_SERIES|NHARM|IPM|TEMPO1|FDJUMP_SCALE|TNGLOBALE.) .*"
)
_ZERO_IF_ABSENT = re.compile(r"F[1-9]|DM[1-8]?|FD[1-9]|PX")
# PINT numbers these parameters, and takes JUMP1 in a par file for JUMP.
_NUMBERED_SELECTION = re.compile(r"((?:DM|FD\d+)?JUMP|FDJUMPDM|(?:T2|DM)?E(?:FAC|QUAD)|TNE[FQ]|(?:TN)?ECORR)\d+")
_ANGLE = re.compile(r"[+-]?\d+(:\d+){0,2}(\.\d*)?")


@dataclass(frozen=True)
class Line:
    """One line of a par file.

    It has a key in capitals, a selector of TOAs such as ("-f", "430_ASP") if the key takes one, and then the remaining
    words: usually the value, the fit flag and the uncertainty.
    """

    key: str
    words: tuple[str, ...] = ()
    selector: tuple[str, ...] = ()
    number: int = 0  # in its file

    @property
    def value(self) -> float:
        """Return the parameter's value, or zero if the line has none."""
        return to_number(self.words[0]) if self.words else 0.0

    @property
    def fitted(self) -> bool:
        """Return whether tempo2 would fit this parameter. It also fits a jump that has no value."""
        if self.selector:
            return not self.words or bool(self.words[1:] and re.match(r"1(\D|$)", self.words[1]))
        return self.words[1:2] in (("1",), ("2",))

    def with_value(self, value: object) -> "Line":
        """Return a copy of the line with another value."""
        return replace(self, words=(str(value), *self.words[1:]))

    def with_fit(self, fitted: bool) -> "Line":
        """Return a copy of the line with this fit flag and no uncertainty. A missing value becomes 0."""
        return replace(self, words=(*(self.words[:1] or ("0",)), str(int(fitted))))

    def __str__(self) -> str:
        return " ".join((self.key, *self.selector, *self.words))


@dataclass(frozen=True)
class Par:
    """A parsed par file: its name, its lines, and the findings about them."""

    source: str
    lines: tuple[Line, ...]
    has_case: bool = True  # false for a file that is all in capitals, or has none
    notes: tuple[Finding, ...] = ()

    @classmethod
    def parse(cls, text: str, source: str) -> "Par":
        """Parse the text of a par file, which messages will call `source`.

        Of a parameter that is given twice only the last line is kept, with a finding if the values differ.

        Raises:
            InputError: A line is malformed.
        """
        text = text.replace("\N{MINUS SIGN}", "-")
        parsed = (_parse_line(row, number, source) for number, row in enumerate(text.split("\n"), 1))
        lines = [line for line in parsed if line]
        last = {line.key: line for line in lines if not line.selector and par_keys.APPLIED.fullmatch(line.key)}
        overruled = [line for line in lines if line.key in last and not _same_value(line, last[line.key])]
        kept = tuple(line for line in lines if last.get(line.key, line) is line)
        par = cls(source, kept, text not in (text.lower(), text.upper()))
        if not overruled:
            return par
        twice = f"the par file gives {some_of(dict.fromkeys(line.key for line in overruled))} twice"
        if par.is_tempo2s:
            finding = warning("repeated_key", f"{twice}. The last value holds, as in tempo2.")
        else:
            cause = f"{twice}, with different values, which PINT does not allow. Only the last would be applied"
            finding = refusal("ignored_lines", f"{par.place(overruled[0])}: {cause}. Remove the wrong one.")
        return replace(par, notes=(finding,))

    def get(self, key: str) -> Line | None:
        """Return the last line with this key, or None."""
        return next((line for line in reversed(self.lines) if line.key == key), None)

    def text(self, key: str, default: str = "") -> str:
        """Return a key's value as it is written, or the default if the file gives none."""
        line = self.get(key)
        return line.words[0] if line and line.words else default

    def value(self, key: str, default: float = 0.0) -> float:
        """Return a key's value as a number, or the default if it is absent or is not a number."""
        text = self.text(key)
        return to_number(text) if is_number(text) else default

    def is_on(self, key: str) -> bool:
        """Return whether a switch of tempo2's is on: absent, or starting with Y or 1. Even -1 turns it off."""
        return self.text(key, "Y")[0] in "Y1"

    def having(self, pattern: re.Pattern[str] | str) -> list[Line]:
        """Return the lines whose whole key matches a regular expression."""
        return [line for line in self.lines if re.fullmatch(pattern, line.key)]

    def without(self, pattern: re.Pattern[str] | str) -> "Par":
        """Return a copy of the par file without the lines whose whole key matches a regular expression."""
        return replace(self, lines=tuple(line for line in self.lines if not re.fullmatch(pattern, line.key)))

    def setting(self, **values: str) -> "Par":
        """Return a copy of the par file with these keys set, in new last lines that replace any old ones."""
        added = (Line(key, (value,)) for key, value in values.items())
        return replace(self, lines=(*(line for line in self.lines if line.key not in values), *added))

    def place(self, line: Line) -> str:
        """Return the file's name and the line's number, to begin a finding with."""
        return f"{Path(self.source).name} line {line.number}"

    def error(self, line: Line, problem: str) -> InputError:
        """Return an InputError that names this file, the line and the problem, for the caller to raise."""
        return InputError(f"{self.source}: line {line.number}: {problem}")

    @property
    def name(self) -> str:
        """Return the pulsar's name, from PSRJ, PSR or PSRB. Raise InputError if the file has none."""
        name = self.text("PSRJ") or self.text("PSR") or self.text("PSRB")
        if not name:
            raise InputError(f"{self.source}: it has no line PSR or PSRJ. Add one, with the pulsar's name.")
        return usual_name(name)

    @property
    def is_tempo2s(self) -> bool:
        """Return whether the file is in tempo2's dialect: it has EPHVER, or marks of tempo2 and none of PINT."""
        marked = any(_TEMPO2_MARK.fullmatch(f"{line.key} {self.text(line.key)}") for line in self.lines)
        return bool(self.get("EPHVER")) or (marked and not self.having(par_keys.PINT_ONLY))

    def position(self) -> Vector:
        """Return the equatorial unit vector to the pulsar. Raise InputError if the file has no position."""
        ra, dec = (sexagesimal(self.text(key)) for key in ("RAJ", "DECJ"))
        if ra and dec:
            return unit_vector(15 * ra[0], dec[0])
        if self.get("ELONG") and self.get("ELAT"):
            return from_ecliptic(self.value("ELONG"), self.value("ELAT"))
        raise InputError(f"{self.source}: it has no position. Give RAJ and DECJ, or ELONG and ELAT.")

    def matching(self, pattern: str) -> list[Line]:
        """Return the lines of the fittable parameters that a name or a glob matches.

        For an absent parameter that defaults to zero, such as F2 or PX, return a new line that holds it at zero.
        """
        name = _standard_key(pattern)
        lines = [line for line in self.having(par_keys.FITTABLE) if fnmatchcase(line.key, name) and not _is_link(line)]
        if not lines and _ZERO_IF_ABSENT.fullmatch(name):
            return [Line(name, ("0",))]
        return lines

    def with_dmx_in_order(self) -> "Par":
        """Return a copy of the par file with its DMX ranges numbered from 1, without gaps.

        PINT needs a first range, and tempo2 drops those whose numbers are high. Lines of a range that has no DMX value
        are left out. A value without both ends of its range raises InputError.
        """
        numbers = sorted(line.key[4:] for line in self.having(r"DMX_\d+"))
        for key in (f"DMXR{end}_{number}" for number in numbers for end in (1, 2)):
            if not self.get(key):
                raise InputError(f"{self.source}: it has DMX_{key[6:]}, but no {key}. Add it, or remove the range.")
        parts = ("DMX", "DMXR1", "DMXR2")
        new_keys = {f"{part}_{old}": f"{part}_{index:04}" for index, old in enumerate(numbers, 1) for part in parts}
        kept = (line for line in self.lines if line.key in new_keys or not re.fullmatch(r"DMX\w*_\d+", line.key))
        return replace(self, lines=tuple(replace(line, key=new_keys.get(line.key, line.key)) for line in kept))


def read_par(path: Path) -> Par:
    """Read and parse a par file."""
    return Par.parse(read_text(path), str(path))


def written(lines: Iterable[Line]) -> str:
    """Return the text of a par file with these lines."""
    return "".join(f"{line}\n" for line in lines)


def _standard_key(word: str) -> str:
    """Return a par file's key in one spelling: in capitals, with aliases resolved and DMX numbers padded."""
    key = re.sub(r"^(DMX\w*_)(\d+)$", lambda match: f"{match[1]}{int(match[2]):04}", word.upper())
    if numbered := _NUMBERED_SELECTION.fullmatch(key):
        return numbered[1]
    return par_keys.ALIASES.get(key, key)


def _parse_line(row: str, number: int, source: str) -> Line | None:
    """Parse one row of a par file. Return None for a blank or a comment, and raise InputError if malformed."""
    words = row.split()
    if not words or words[0].startswith("#") or words[0].upper() == "C":
        return None
    key = _standard_key(words[0])
    selector_length = 0
    if par_keys.SELECTING.fullmatch(key) and words[1:] and not is_number(words[1]):
        selector_length = 3 if words[1].upper() in RANGES else 2
        words[1] = words[1] if words[1].startswith("-") else words[1].upper()
    selector = [
        with_e(word) if selector_length == 3 and is_number(word) else word for word in words[1 : 1 + selector_length]
    ]
    rest = " ".join(words[1 + selector_length :]).partition("#")[0].split()
    rest = [with_e(word) if is_number(word) else word for word in rest]
    if (par_keys.SWITCHES.fullmatch(key) and not key.startswith("PSR")) or key in ("CLOCK", "ECL", "SINI", "KIN"):
        rest = [word.upper() for word in rest]
    line = Line(key, tuple(rest), tuple(selector), number)
    if problem := _syntax_problem(line, selector_length):
        raise InputError(f"{source}: line {number}: {problem}")
    return line


def _syntax_problem(line: Line, selector_length: int) -> str | None:
    """Return a message that says what is wrong with a par file's line, or None if it is well formed.

    `selector_length` is how many words its selector should have: none, 2, or 3 for a range. Numbers are checked here
    because tempo2 would take the start of a mistyped number for the whole.
    """
    if len(line.selector) < selector_length or (line.key in ("JUMP", "FDJUMPDM") and not selector_length):
        return f"{line.key} does not say which TOAs it is for. Write it as in '{line.key} -f NAME 0'."
    if line.selector and not line.selector[0].startswith("-") and line.selector[0] not in (*RANGES, "NAME", "TEL"):
        return f"{line.key} cannot select by '{line.selector[0]}'. Use MJD, FREQ, NAME, TEL, or a flag with its dash."
    if line.key in ("RAJ", "DECJ"):
        is_angle = line.words and _ANGLE.fullmatch(line.words[0])
        return None if is_angle else f"{line.key} is not an angle. Write it as in 04:37:15.9."
    numeric_keys = (par_keys.FITTABLE, par_keys.EPOCHS, par_keys.WHITE_NOISE)
    if _is_link(line) or not any(keys.fullmatch(line.key) for keys in numeric_keys):
        return None
    if not line.words and (not selector_length or par_keys.WHITE_NOISE.fullmatch(line.key)):
        return f"{line.key} has no value. Give it one, or remove the line."
    range_limits = line.selector[1:] if selector_length == 3 else ()
    for word in (*range_limits, *line.words[:1]):
        if not (is_number(word) and math.isfinite(to_number(word))):
            return f"{line.key} has '{word}', which is not a number. Write it with a decimal point, as in -1.5e-3."
    return None


def _is_link(line: Line) -> bool:
    """Return whether a par file's line ties its parameter to another, as tempo2's "SINI KIN" does."""
    return (line.key, *line.words[:1]) in (("SINI", "KIN"), ("KIN", "STIG"))


def _same_value(first: Line, second: Line) -> bool:
    """Return whether two lines of a par file have the same value, comparing numbers as numbers."""
    values = [[to_number(word) if is_number(word) else word for word in line.words[:1]] for line in (first, second)]
    return values[0] == values[1]
