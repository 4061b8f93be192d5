"""Tim files as text. PINT passes over a line that it cannot place, so each is looked at here first."""

import re
from pathlib import Path

from hpcpta.data.limits import require_size
from hpcpta.data.text import read_text
from hpcpta.errors import InputError

COMMANDS = "EFAC EMAX EMIN EQUAD FMAX FMIN INFO JUMP MODE NOSKIP PHA1 PHA2 PHASE SIGMA SKIP TIME TRACK".split()  # noqa: SIM905
_NUMBER = r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"
_TOA = re.compile(rf"\S+ ({_NUMBER}|inf) \d+(\.\d*)? {_NUMBER} \S+( -\S+ \S+)*", re.IGNORECASE)
_FLAG = re.compile(r"-[A-Za-z]\S*")


def find_tim(par: Path) -> Path:
    """Beside the par file or in a folder `tim` next to its own, with the same name or else the same pulsar."""
    folders = (par.parent, par.absolute().parent.parent / "tim")
    tims = [path for folder in folders if folder.is_dir() for path in folder.iterdir() if path.suffix.lower() == ".tim"]
    for part in (lambda path: path.stem, lambda path: re.split(r"[_.]", path.name)[0]):
        for folder in folders:
            if len(found := [tim for tim in tims if tim.parent == folder and part(tim) == part(par)]) == 1:
                return found[0]
    raise InputError(f"{par}: its tim file was not found. Put it beside the par file, as {par.stem}.tim.")


def read_tim(path: Path) -> str:
    """One text for PINT, with every INCLUDE filled in, and without comments and skipped lines."""
    lines = _lines(path, (), free_format=False)
    toas = sum(line.split()[0] not in (*COMMANDS, "FORMAT") for line in lines)
    if not toas:
        raise InputError(f"{path}: it has no TOAs. Check the file.")
    require_size(toas, 0, path)
    return "\n".join(lines) + "\n"


def _lines(path: Path, within: tuple[Path, ...], free_format: bool) -> list[str]:
    lines, skipping = [], False
    for number, line in enumerate(read_text(path).split("\n"), 1):
        words, place = line.split(), f"{path}: line {number}"
        if not words or words[0].startswith("#") or words[0] in ("C", "CC") or (free_format and words[0] == "c"):
            continue
        command = words[0].upper()
        if command in ("SKIP", "NOSKIP") or skipping:
            skipping = command != "NOSKIP"
        elif command == "END":
            break
        elif command == "INCLUDE":
            included = path.parent / " ".join(words[1:]).replace("\\", "/")
            if not included.is_file() or included.resolve() in (*within, path.resolve()):
                problem = "includes itself" if included.is_file() else "does not exist"
                raise InputError(f"{place}: {included} {problem}. Correct the INCLUDE, which is relative to this file.")
            lines += _lines(included, (*within, path.resolve()), free_format)
        elif command in (*COMMANDS, "FORMAT"):
            free_format = words[1:] == ["1"] if command == "FORMAT" else free_format
            lines.append(" ".join([command, *words[1:]]))
        elif not free_format and _has_fixed_columns(line):
            lines.append(line)
        else:
            lines += [_free_toa(words, place)] if free_format else ["FORMAT 1", _free_toa(words, place)]
    return lines


def _has_fixed_columns(line: str) -> bool:
    """Princeton's format, or Parkes's."""
    return bool(re.match(r"[0-9a-z@] .{22} ?\d{5}\.| .{32} *\d{5}\.\d+ +\S+ +\S+ +\S\s*$", line))


def _free_toa(words: list[str], place: str) -> str:
    kept, rest = words[:5], words[5:]
    while rest and not rest[0].startswith("#"):
        # tempo2 allows a flag without a value, and words that are no flag.
        paired = len(rest) > 1 and _FLAG.fullmatch(rest[0]) and not _FLAG.fullmatch(rest[1])
        kept, rest = kept + rest[:2] * bool(paired), rest[1 + bool(paired) :]
    if not _TOA.fullmatch(line := " ".join(kept)):
        cure = "Write its name, MHz, MJD, error in microseconds and site, or start the line with # to leave it out."
        raise InputError(f"{place}: this is neither a TOA nor a command. {cure}")
    # PINT takes some names for a command, or for the start of another format.
    risky = len(words[0]) == 1 or words[0].upper().startswith((*COMMANDS, "END", "SIM", "SEARCH", "FORMAT", "INCLUDE"))
    return "toa_" * risky + line
