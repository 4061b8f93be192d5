"""Par files as text: what can be known of them without a timing package."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

from hpcpta.data.decoding import is_number, read_text, to_number, with_e
from hpcpta.data.readers.partim import par_keys
from hpcpta.data.sky import from_ecliptic, sexagesimal, unit_vector, usual_name
from hpcpta.errors import InputError, some_of
from hpcpta.findings import Finding, refusal, warning
from hpcpta.quantities import Vector

RANGES = ("MJD", "FREQ")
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
    """A key in capitals, then the TOAs that it selects, if any, and then its value, fit flag and uncertainty."""

    key: str
    words: tuple[str, ...] = ()
    selector: tuple[str, ...] = ()
    number: int = 0  # in its file

    @property
    def value(self) -> float:
        return to_number(self.words[0]) if self.words else 0.0

    @property
    def fitted(self) -> bool:
        """By tempo2's rules. It fits a jump that has no value."""
        if self.selector:
            return not self.words or bool(self.words[1:] and re.match(r"1(\D|$)", self.words[1]))
        return self.words[1:2] in (("1",), ("2",))

    def with_value(self, value: object) -> "Line":
        return replace(self, words=(str(value), *self.words[1:]))

    def with_fit(self, fitted: bool) -> "Line":
        return replace(self, words=(*(self.words[:1] or ("0",)), str(int(fitted))))

    def __str__(self) -> str:
        return " ".join((self.key, *self.selector, *self.words))


@dataclass(frozen=True)
class Par:
    source: str
    lines: tuple[Line, ...]
    has_case: bool = True  # false for a file that is all in capitals, or has none
    notes: tuple[Finding, ...] = ()

    @classmethod
    def parse(cls, text: str, source: str) -> "Par":
        text = text.replace("\N{MINUS SIGN}", "-")
        lines = [line for number, row in enumerate(text.split("\n"), 1) if (line := _line(row, number, source))]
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
        return next((line for line in reversed(self.lines) if line.key == key), None)

    def text(self, key: str, default: str = "") -> str:
        return line.words[0] if (line := self.get(key)) and line.words else default

    def value(self, key: str, default: float = 0.0) -> float:
        return to_number(text) if is_number(text := self.text(key)) else default

    def is_on(self, key: str) -> bool:
        """A switch of tempo2's, which is on by default. Even -1 turns it off."""
        return self.text(key, "Y")[0] in "Y1"

    def having(self, pattern: re.Pattern[str] | str) -> list[Line]:
        return [line for line in self.lines if re.fullmatch(pattern, line.key)]

    def without(self, pattern: re.Pattern[str] | str) -> "Par":
        return replace(self, lines=tuple(line for line in self.lines if not re.fullmatch(pattern, line.key)))

    def setting(self, **values: str) -> "Par":
        added = (Line(key, (value,)) for key, value in values.items())
        return replace(self, lines=(*(line for line in self.lines if line.key not in values), *added))

    def place(self, line: Line) -> str:
        """Return the file's name and the line's number, to begin a finding with."""
        return f"{Path(self.source).name} line {line.number}"

    def error(self, line: Line, problem: str) -> InputError:
        return InputError(f"{self.source}: line {line.number}: {problem}")

    @property
    def name(self) -> str:
        if not (name := self.text("PSRJ") or self.text("PSR") or self.text("PSRB")):
            raise InputError(f"{self.source}: it has no line PSR or PSRJ. Add one, with the pulsar's name.")
        return usual_name(name)

    @property
    def is_tempo2s(self) -> bool:
        """Whether it shows itself to be in tempo2's dialect."""
        marked = any(_TEMPO2_MARK.fullmatch(f"{line.key} {self.text(line.key)}") for line in self.lines)
        return bool(self.get("EPHVER")) or (marked and not self.having(par_keys.PINT_ONLY))

    def position(self) -> Vector:
        ra, dec = (sexagesimal(self.text(key)) for key in ("RAJ", "DECJ"))
        if ra and dec:
            return unit_vector(15 * ra[0], dec[0])
        if self.get("ELONG") and self.get("ELAT"):
            return from_ecliptic(self.value("ELONG"), self.value("ELAT"))
        raise InputError(f"{self.source}: it has no position. Give RAJ and DECJ, or ELONG and ELAT.")

    def matching(self, pattern: str) -> list[Line]:
        """The parameters that a name or a glob means. A missing term of a series is one that is held at zero."""
        name = _key(pattern)
        found = [line for line in self.having(par_keys.FITTABLE) if fnmatchcase(line.key, name) and not _is_link(line)]
        return found or [Line(name, ("0",))] * bool(_ZERO_IF_ABSENT.fullmatch(name))

    def with_dmx_in_order(self) -> "Par":
        """PINT needs a first range, and tempo2 drops those whose numbers are high."""
        numbers = sorted(line.key[4:] for line in self.having(r"DMX_\d+"))
        for key in (f"DMXR{end}_{number}" for number in numbers for end in (1, 2)):
            if not self.get(key):
                raise InputError(f"{self.source}: it has DMX_{key[6:]}, but no {key}. Add it, or remove the range.")
        parts = ("DMX", "DMXR1", "DMXR2")
        new = {f"{part}_{old}": f"{part}_{index:04}" for index, old in enumerate(numbers, 1) for part in parts}
        kept = (line for line in self.lines if line.key in new or not re.fullmatch(r"DMX\w*_\d+", line.key))
        return replace(self, lines=tuple(replace(line, key=new.get(line.key, line.key)) for line in kept))


def read_par(path: Path) -> Par:
    return Par.parse(read_text(path), str(path))


def written(lines: Iterable[Line]) -> str:
    return "".join(f"{line}\n" for line in lines)


def _key(word: str) -> str:
    key = re.sub(r"^(DMX\w*_)(\d+)$", lambda match: f"{match[1]}{int(match[2]):04}", word.upper())
    if numbered := _NUMBERED_SELECTION.fullmatch(key):
        return numbered[1]
    return par_keys.ALIASES.get(key, key)


def _line(row: str, number: int, source: str) -> Line | None:
    words = row.split()
    if not words or words[0].startswith("#") or words[0].upper() == "C":
        return None
    key, width = _key(words[0]), 0
    if par_keys.SELECTING.fullmatch(key) and words[1:] and not is_number(words[1]):
        width = 3 if words[1].upper() in RANGES else 2
        words[1] = words[1] if words[1].startswith("-") else words[1].upper()
    selector = [with_e(word) if width == 3 and is_number(word) else word for word in words[1 : 1 + width]]
    rest = " ".join(words[1 + width :]).partition("#")[0].split()
    rest = [with_e(word) if is_number(word) else word for word in rest]
    if (par_keys.SWITCHES.fullmatch(key) and not key.startswith("PSR")) or key in ("CLOCK", "ECL", "SINI", "KIN"):
        rest = [word.upper() for word in rest]
    line = Line(key, tuple(rest), tuple(selector), number)
    if problem := _fault(line, width):
        raise InputError(f"{source}: line {number}: {problem}")
    return line


def _fault(line: Line, width: int) -> str | None:
    """tempo2 would take the start of a mistyped number for the whole."""
    if len(line.selector) < width or (line.key in ("JUMP", "FDJUMPDM") and not width):
        return f"{line.key} does not say which TOAs it is for. Write it as in '{line.key} -f NAME 0'."
    if line.selector and not line.selector[0].startswith("-") and line.selector[0] not in (*RANGES, "NAME", "TEL"):
        return f"{line.key} cannot select by '{line.selector[0]}'. Use MJD, FREQ, NAME, TEL, or a flag with its dash."
    if line.key in ("RAJ", "DECJ"):
        good = line.words and _ANGLE.fullmatch(line.words[0])
        return None if good else f"{line.key} is not an angle. Write it as in 04:37:15.9."
    if _is_link(line) or not any(
        each.fullmatch(line.key) for each in (par_keys.FITTABLE, par_keys.EPOCHS, par_keys.WHITE_NOISE)
    ):
        return None
    numbers: Sequence[str] = (*line.selector[1:] * (width == 3), *line.words[:1])
    if not line.words and (not width or par_keys.WHITE_NOISE.fullmatch(line.key)):
        return f"{line.key} has no value. Give it one, or remove the line."
    bad = next((word for word in numbers if not (is_number(word) and math.isfinite(to_number(word)))), None)
    return bad and f"{line.key} has '{bad}', which is not a number. Write it with a decimal point, as in -1.5e-3."


def _is_link(line: Line) -> bool:
    """tempo2 lets one parameter follow another."""
    return (line.key, *line.words[:1]) in (("SINI", "KIN"), ("KIN", "STIG"))


def _same_value(first: Line, second: Line) -> bool:
    values = [[to_number(word) if is_number(word) else word for word in line.words[:1]] for line in (first, second)]
    return values[0] == values[1]
