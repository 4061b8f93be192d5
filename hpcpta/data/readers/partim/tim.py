"""Tim files as a flat list of TOAs, with every command carried out. Both timing packages start from that list.

tempo2 and PINT read a few things differently, and a tim file is read by the rules of its par file's dialect.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from decimal import Decimal
from difflib import get_close_matches
from pathlib import Path

from hpcpta.data.decoding import is_number, read_text, to_number, with_e
from hpcpta.data.readers.partim.par import Line
from hpcpta.data.size_limits import require_size
from hpcpta.errors import InputError, some_of
from hpcpta.findings import Finding, refusal, warning
from hpcpta.quantities import DAY_S

# The commands that hold until the next of their kind, with their values at the start of a file.
SETTINGS = {
    **dict.fromkeys(("EQUAD", "SIGMA", "TIME"), 0.0),
    **dict.fromkeys(("ESET", "EFLOOR", "EMIN", "EMAX", "FMIN", "FMAX"), -1.0),
    "EFAC": 1.0,
}
INERT_COMMANDS = ("MODE", "TRACK", "PROFILE_DIR")
OTHER_COMMANDS = ("SKIP", "NOSKIP", "END", "INCLUDE", "JUMP", "PHASE")
TIM_JUMP = "tim_jump"  # PINT's name for the flag that numbers the pairs of JUMP commands
# The flags that tempo2 reads as numbers. Any other is a label, which only a line of the par file can give an effect.
NUMERIC_FLAGS = ("to", "addsat", "padd", "radd", "pn", "pnadd", "dm", "dmo", "telx", "tely", "telz")

# PINT leaves out only TOAs between SKIP and NOSKIP, where tempo2 leaves out commands too.
_OBEYED_WHILE_SKIPPING = (*SETTINGS, *OTHER_COMMANDS, "INFO", "FORMAT")
_BREAK_THE_LINE = "Break it in two. Joining files does that where the first has no newline at its end."

_UNSIGNED = r"\+?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?"
_TOA = re.compile(rf"\S+ ({_UNSIGNED}|inf) \d+(\.\d*)? {_UNSIGNED} \S+", re.IGNORECASE | re.ASCII)
# Past a TOA's own columns: the frequency, date, error and site of another, or a command glued to its last word.
_SECOND_TOA = re.compile(rf"(^| ){_UNSIGNED} \d{{5}}(\.\d*)? {_UNSIGNED} \S", re.IGNORECASE | re.ASCII)
_GLUED_COMMAND = re.compile(r"(^| )(?!-)\S*(FORMAT|MODE) \d$")
_PRECISE_MJD = re.compile(r"\d{5}\.\d{8}")
_FLAG = re.compile(r"-[^\d.]\S*")
_PRINCETON = re.compile(r"[0-9a-z@] .{22} ?\d{5}\.")
_PARKES = re.compile(r" .{32,33} *\d{5}\.\d+ +\S+ +\S+ +\S\s*$")
_INCLUDE = re.compile(r"(?im)^[ \t]*INCLUDE[ \t]+([^#\n]*[^#\s])")


@dataclass(frozen=True)
class Toa:
    """One TOA of a tim file, with the state of the commands that came before it."""

    place: str  # its file and line
    name: str
    mhz: float  # infinite where the file has 0
    mjd: Decimal
    error_us: float
    site: str
    flags: tuple[tuple[str, str], ...]  # in order, without their dashes. A name may come twice
    time_command_s: float = 0.0  # the sum of the TIME commands before it
    turns: float = 0.0  # by PHASE
    jumps: int = 0  # the count of JUMP commands before it

    @property
    def shifted_mjd(self) -> Decimal:
        """Return the date with the TIME commands and the flag -addsat applied."""
        shift_s = self.time_command_s + sum(self.numbers("addsat"))
        return self.mjd + Decimal(repr(shift_s)) / int(DAY_S)

    def numbers(self, flag: str) -> list[float]:
        """Return every value that this TOA has for a flag, as numbers, in order. `flag` has no dash."""
        return [to_number(value) for name, value in self.flags if name == flag]


@dataclass
class Tim:
    """A parsed tim file with all that it includes. `as_tempo2` is whether it was read by tempo2's rules."""

    path: Path
    as_tempo2: bool
    toas: list[Toa] = field(default_factory=list)
    white_noise: list[Line] = field(default_factory=list)  # T2EFAC, T2EQUAD and GLOBAL_EFAC
    has_case: bool = True  # false for a file that is all in capitals, or has none
    notes: list[Finding] = field(default_factory=list)


def read_tim(path: Path, as_tempo2: bool) -> Tim:
    """Read a tim file and those that it includes, carrying out its commands by tempo2's rules or by PINT's.

    Raises:
        InputError: A line is malformed, or there are no TOAs or too many.
    """
    reader = _Reader(Tim(path, as_tempo2))
    reader.read(path, (), dict(SETTINGS), free_format=False)
    tim = reader.tim
    if not tim.toas:
        raise InputError(f"{path}: it has no TOAs. Check the file.")
    require_size(len(tim.toas), 0, path)
    for finding, places in reader.places_of.items():
        tim.notes.append(replace(finding, message=f"{some_of(places, 3)}: {finding.message}"))
    return tim


def texts_of(path: Path, seen: tuple[Path, ...] = ()) -> Iterator[str]:
    """Yield the text of a tim file and of every file that it may include, far sooner than parsing them would."""
    text = read_text(path)
    yield text
    for name in _INCLUDE.findall(text) if "include" in text.lower() else ():
        included = _included_path(path, name)
        if included.is_file() and included.resolve() not in seen:
            yield from texts_of(included, (*seen, included.resolve()))


def _included_path(path: Path, name: str) -> Path:
    """Return the path of the file that an INCLUDE in the tim file at `path` names.

    It is relative to the tim file. If that is a symbolic link with no such file beside it, it is relative to the link's
    target, where tempo2 looks.
    """
    name = " ".join(name.split()).replace("\\", "/")
    beside = path.parent / name
    if beside.is_file() or not path.is_symlink():
        return beside
    return path.resolve().parent / name


@dataclass
class _Reader:
    """Fills a Tim line by line, and holds the state of the commands that carry from one file to the next."""

    tim: Tim
    places_of: dict[Finding, list[str]] = field(default_factory=dict)
    info: str = ""  # of the last INFO command
    turns: float = 0.0  # the sum of the PHASE commands
    jumps: int = 0  # the count of JUMP commands
    skipping: bool = False  # between SKIP and NOSKIP
    has_ended: bool = False  # after an END, which in PINT ends the including files too

    def read(self, path: Path, within: tuple[Path, ...], settings: dict[str, float], free_format: bool) -> None:
        """Add one file's TOAs to the Tim, and carry out its commands.

        `within` are the files that include this one. `settings` holds the values of commands such as EFAC, and is
        changed in place. `free_format` is whether FORMAT 1 is in force.
        """
        text = read_text(path).replace("\N{MINUS SIGN}", "-")
        without_includes = _INCLUDE.sub("", text)  # the names of files keep their case
        in_capitals = without_includes.isupper()
        self.tim.has_case &= not (in_capitals or without_includes.islower())
        for number, line in enumerate(text.split("\n"), 1):
            words = line.split()
            place = f"{path}: line {number}"
            short_place = f"{path.name} line {number}"
            if not words or self._is_comment(line, words, free_format, short_place):
                continue
            is_toa = _TOA.fullmatch(" ".join(words[:5]))
            command, *arguments = ("",) if is_toa else line.partition("#")[0].split()
            command = command.upper()
            is_fixed_toa = not free_format and bool(_PRINCETON.match(line) or _PARKES.match(line))
            if command in ("SKIP", "NOSKIP"):
                _require_one_toa(words, place)
                self.skipping = command == "SKIP"
            elif self.skipping and (self.tim.as_tempo2 or command not in _OBEYED_WHILE_SKIPPING):
                continue
            elif is_fixed_toa:
                self._add(_fixed_column_toa(line, place), settings)
            elif is_toa:
                _require_one_toa(words[4:], place)
                self._add(_toa_from_words(place, words[:5], self._flags(words[5:], in_capitals, short_place)), settings)
            elif command == "END":
                self.has_ended = not self.tim.as_tempo2
                break
            elif command == "FORMAT":
                _require_one_toa(words[1:], place)
                free_format = arguments == ["1"]
            elif command == "INCLUDE":
                included = _included_path(path, " ".join(arguments))
                if not included.is_file() or included.resolve() in (*within, path.resolve()):
                    problem = "includes itself" if included.is_file() else "does not exist"
                    hint = "Correct the INCLUDE, which is relative to this file."
                    raise InputError(f"{place}: {included} {problem}. {hint}")
                # tempo2 starts each file afresh. In PINT the commands carry into it, and out again.
                inner = dict(SETTINGS) if self.tim.as_tempo2 else settings
                self.read(included, (*within, path.resolve()), inner, free_format)
                self.skipping = self.skipping and not self.tim.as_tempo2
                if self.has_ended:
                    break
            else:
                _require_one_toa(words[1:], place)
                if not self._obey(command, arguments, settings, place):
                    self._pass_over(line, command, place, short_place)

    def _note(self, finding: Finding, place: str) -> None:
        """Record that a finding applies at this line, so that it is reported once with all its places."""
        self.places_of.setdefault(finding, []).append(place)

    def _pass_over(self, line: str, command: str, place: str, short_place: str) -> None:
        """Record a warning or a refusal for a line that is neither a TOA nor a command, or raise InputError.

        tempo2 passes over such a line, which is safe only if it is prose.
        """
        if command not in ("PHA1", "PHA2") and (not self.tim.as_tempo2 or re.search(r"\s\d{5}[.,\s]", line)):
            hint = "Write its name, MHz, MJD, error in microseconds and site, or start the line with #."
            raise InputError(f"{place}: this is neither a TOA nor a command. {hint}")
        words = line.partition("#")[0].split()
        is_misspelt = get_close_matches(command, [*SETTINGS, *OTHER_COMMANDS], cutoff=0.75)
        if is_misspelt or any(is_number(word) or _FLAG.fullmatch(word) for word in words):
            hint = "Correct it, join it to the line before, or start it with #."
            finding = refusal("ignored_lines", f"neither a TOA nor a command, so it would not be applied. {hint}")
        else:
            finding = warning("tim_line", "neither a TOA nor a command, and passed over, as in tempo2.")
        self._note(finding, short_place)

    def _is_comment(self, line: str, words: list[str], free_format: bool, place: str) -> bool:
        """Return whether a tim file's line is a comment, with a warning if it looks like a TOA and is left out."""
        first = words[0]
        if first in ("C", "CC", "c") and _TOA.fullmatch(" ".join(words[:5])):
            if _TOA.fullmatch(" ".join(words[1:6])):  # A TOA whose name is a number has been commented out.
                return True
            if line[0] != "C":  # The letter is the TOA's name.
                return False
        if line[0] == "#" or first in ("#", "C", "CC") or (free_format and first == "c"):
            return True
        # tempo2 also leaves out a line that starts with C or I, other than an INCLUDE.
        has_tempo2s_mark = self.tim.as_tempo2 and line[0] in "CI" and first.upper()[:3] != "INC"
        if first[0] != "#" and not has_tempo2s_mark:
            return False
        if _TOA.fullmatch(" ".join(words[:5])):
            hint = "If it is a TOA, give it a name that starts otherwise."
            self._note(warning("tim_line", f"left out as a comment, since it starts with {first[0]}. {hint}"), place)
            return True
        return first[0] != "I" or first == "I"  # a longer word may be a command, such as INFO

    def _obey(self, command: str, arguments: list[str], settings: dict[str, float], place: str) -> bool:
        """Carry out a tim file's command, such as EFAC, PHASE or JUMP. Return False if there is no such command."""

        def number(index: int = 0) -> float:
            if not (arguments[index:] and is_number(arguments[index])):
                raise InputError(f"{place}: {command} needs a number. Write it with a decimal point, as in 1.5.")
            return to_number(arguments[index])

        if command in SETTINGS:
            settings[command] = number() + (settings[command] if command == "TIME" else 0)
        elif command == "PHASE":
            self.turns += int(number()) if self.tim.as_tempo2 else number()
        elif command == "JUMP":
            self.jumps += 1
        elif command == "INFO":
            if arguments and (not self.tim.as_tempo2 or re.fullmatch(r"-?\d+", arguments[0])):
                self.info = "" if arguments[0] == "-1" else arguments[0]
        elif command == "GLOBAL_EFAC":
            self.tim.white_noise = [line for line in self.tim.white_noise if line.key != command]
            self.tim.white_noise.append(Line(command, (repr(number()),)))
        elif command in ("T2EFAC", "T2EQUAD"):
            self.tim.white_noise.append(Line(command, (repr(number(2)),), tuple(arguments[:2])))
        else:
            return command in INERT_COMMANDS
        return True

    def _flags(self, words: list[str], in_capitals: bool, place: str) -> list[tuple[str, str]]:
        """Parse the words after a TOA's site into pairs of a flag's name, without its dash, and its value.

        tempo2 takes whatever follows a flag for its value, even another flag, and reads on past a #.
        """
        flags = []
        as_tempo2 = self.tim.as_tempo2
        index = 0
        while index < len(words) - 1 and (as_tempo2 or not words[index].startswith("#")):
            name, value = words[index : index + 2]
            value_is_flag = value[0] == "-" and bool(_FLAG.fullmatch(value))
            if not _FLAG.fullmatch(name) or (value_is_flag and not as_tempo2):
                index += 1
                continue
            index += 2
            if value_is_flag and index < len(words) and not _FLAG.fullmatch(words[index]):
                cause = f"{name} has no value, so it takes {value} for one, as in tempo2."
                self._note_lost_flag(value[1:], f"{cause} Give it a value, or remove it.", place)
            name = name[1:] if as_tempo2 and not in_capitals else name[1:].lower()
            if name not in NUMERIC_FLAGS and name.lower() in NUMERIC_FLAGS:
                cause = f"flags heed letter case, so -{name} has no effect, as in tempo2."
                self._note_lost_flag(name.lower(), f"{cause} Write it as -{name.lower()}, or remove it.", place)
            flags.append((name, value))
        return flags

    def _note_lost_flag(self, name: str, message: str, place: str) -> None:
        """Record that a TOA's flag has no effect: as a refusal if it would move the TOA, or else as a warning.

        -dm gets only a warning, since it is often written as a label.
        """
        if name in NUMERIC_FLAGS and name != "dm":
            self._note(refusal("ignored_lines", message), place)
        else:
            self._note(warning("tim_line", message), place)

    def _add(self, toa: Toa, settings: dict[str, float]) -> None:
        """Append a TOA with the commands in force applied, unless EMIN, EMAX, FMIN or FMAX leaves it out."""
        if self.tim.as_tempo2:
            error_us = (settings["SIGMA"] or math.hypot(toa.error_us, settings["EQUAD"])) * settings["EFAC"]
        else:
            error_us = math.hypot((settings["SIGMA"] or toa.error_us) * settings["EFAC"], settings["EQUAD"])
        error_us = max(settings["ESET"] if settings["ESET"] > -1 else error_us, settings["EFLOOR"])
        # tempo2 applies the limits to the scaled error bar, and takes an infinite frequency for 0.
        limited_us = error_us if self.tim.as_tempo2 else toa.error_us
        limited_mhz = 0.0 if self.tim.as_tempo2 and toa.mhz == math.inf else toa.mhz
        if _is_outside(limited_us, settings["EMIN"], settings["EMAX"]):
            return
        if _is_outside(limited_mhz, settings["FMIN"], settings["FMAX"]):
            return
        if not 0 < error_us < math.inf:
            hint = "Error bars must be above zero. Correct or remove that TOA."
            raise InputError(f"{toa.place}: the error bar is {error_us:g}. {hint}")
        flags = toa.flags
        if self.info:
            flags += (("i" if self.tim.as_tempo2 else "info", self.info),)
        if self.jumps % 2:
            names = (TIM_JUMP,) if self.tim.as_tempo2 else (TIM_JUMP, "jump")
            flags = tuple(flag for flag in flags if flag[0] not in names)
            flags += tuple((name, str(self.jumps // 2 + 1)) for name in names)
        toa = replace(toa, error_us=error_us, flags=flags)
        self.tim.toas.append(replace(toa, time_command_s=settings["TIME"], turns=self.turns, jumps=self.jumps))


def _is_outside(value: float, lowest: float, highest: float) -> bool:
    """Return whether a value lies outside a pair of limits from a tim file, where an upper limit of -1 means none."""
    return value < lowest or (highest != -1 and value > highest)


def _require_one_toa(words: list[str], place: str) -> None:
    """Raise InputError if another line has been run into these words, which follow a TOA's error or a command."""
    rest = " ".join(words).partition("#")[0]
    if _SECOND_TOA.search(rest):
        raise InputError(f"{place}: a second TOA, or a command and a TOA, share this line. {_BREAK_THE_LINE}")
    if rest[-1:].isdigit() and _GLUED_COMMAND.search(rest):
        raise InputError(f"{place}: a FORMAT or MODE command has been run into this line. {_BREAK_THE_LINE}")


def _toa_from_words(place: str, words: list[str], flags: list[tuple[str, str]]) -> Toa:
    """Make a TOA from its name, MHz, MJD, error and site. Raise InputError if a numeric flag is no number."""
    for flag, value in flags:
        if flag in NUMERIC_FLAGS and not is_number(value):
            raise InputError(f"{place}: the flag -{flag} has '{value}', which is not a number. Correct it.")
    plain = tuple((flag, with_e(value) if flag in NUMERIC_FLAGS else value) for flag, value in flags)
    name, mhz, mjd, error_us, site = words
    return Toa(place, name, to_number(mhz) or math.inf, Decimal(mjd), to_number(error_us), site, plain)


def _fixed_column_toa(line: str, place: str) -> Toa:
    """Parse a TOA in the fixed columns of the Princeton or the Parkes format, or raise InputError."""
    if len(_PRECISE_MJD.findall(line, 24)) > 1:
        raise InputError(f"{place}: a second TOA shares this line. {_BREAK_THE_LINE}")
    if _PRINCETON.match(line):
        words = ["unnamed", line[15:24], line[24:44], line[44:53], line[0]]
        dm_offset = line[68:78].strip()
    else:
        words = [line[1:25].strip() or "unnamed", line[25:34], line[34:55], line[63:71], line[79:80]]
        dm_offset = ""
        phase = line[55:63].strip()
        if not is_number(phase) or to_number(phase):
            raise InputError(f"{place}: a phase offset in Parkes's format is not read. Write the file in FORMAT 1.")
    words = ["_".join(word.split()) for word in words]
    if not _TOA.fullmatch(" ".join(words)):
        raise InputError(f"{place}: this TOA is not in its columns. Correct it, or write the file in FORMAT 1.")
    return _toa_from_words(place, words, [("dmo", dm_offset)] if is_number(dm_offset) and to_number(dm_offset) else [])
