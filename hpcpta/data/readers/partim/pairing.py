"""Finds the tim file of a par file, and says where the two do not seem to belong together."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from hpcpta.data.readers.partim.par import Par
from hpcpta.data.readers.partim.tim import Tim
from hpcpta.errors import InputError, some_of
from hpcpta.findings import Finding, warning

DATE_TOLERANCE_DAYS = 1.0  # how far START and FINISH may lie from the first and last TOA without a warning
# A release may drop a few TOAs after its last fit, as PPTA DR3 did with one of J1713+0747's 5,141.
COUNT_TOLERANCE = 0.01


def find_tim(path: Path, pulsar: str, candidates: Sequence[Path] = ()) -> Path:
    """Return the tim file that belongs to the par file at `path`.

    It is sought among the candidates or, without any, beside the par file and then in a folder `tim` next to the par
    file's own. A file with the par file's name is preferred. Otherwise it is that one of the pulsar's tim files whose
    name starts most like the par file's.

    Raises:
        InputError: No file fits, or several fit equally well.
    """
    folders = (path.parent, path.absolute().parent.parent / "tim")
    groups = [candidates] if candidates else [_tims_in(folder) for folder in folders if folder.is_dir()]
    pulsar_names = {_pulsar_in(path.name), _pulsar_in(pulsar)}
    same_stem = [[tim for tim in tims if tim.stem.lower() == path.stem.lower()] for tims in groups]
    same_pulsar = [[tim for tim in tims if _pulsar_in(tim.name) in pulsar_names] for tims in groups]
    for tims in (*same_stem, *same_pulsar):
        if not tims:
            continue
        scores = [(tim.stem == path.stem, _shared_letters(tim.name, path.name)) for tim in tims]
        best = [tim for tim, score in zip(tims, scores, strict=True) if score == max(scores)]
        if len(best) > 1:
            problem = f"its tim file could be any of {some_of(map(str, best))}"
            raise InputError(f"{path}: {problem}. Name the right one with tim under [data].")
        return best[0]
    if candidates:
        problem = f"its tim file is not among those of data.tim ({some_of(map(str, candidates), 3)})"
        raise InputError(f"{path}: {problem}. Its name must hold the pulsar's, as in {pulsar}.tim.")
    hint = f"Put it beside the par file, as {path.stem}.tim, or name it with tim under [data]."
    raise InputError(f"{path}: its tim file was not found. {hint}")


def mismatches(par: Par, tim: Tim) -> list[Finding]:
    """Return a warning if the TOAs are not those whose count and dates the last fit left in the par file.

    The result is right for the TOAs that were read, which may not be the ones that the user meant.
    """
    mjds = [float(toa.shifted_mjd) for toa in tim.toas]
    first = min(mjds)
    last = max(mjds)
    count = par.value("NTOA")
    disagreeing = [f"NTOA is {count:.0f}"] if count and abs(count - len(mjds)) > COUNT_TOLERANCE * count else []
    beyond_limits = 0
    for key, end, outward in (("START", first, -1), ("FINISH", last, 1)):
        line = par.get(key)
        stated = par.value(key)
        if not (line and stated):
            continue
        if line.fitted:  # the flag makes the date a limit of tempo2's fit, and not a record of it
            beyond_limits += sum(outward * (mjd - stated) > 1e-3 for mjd in mjds)
        elif abs(stated - end) > DATE_TOLERANCE_DAYS:
            disagreeing.append(f"{key} is {stated:.0f}")
    if beyond_limits:  # which is cause enough for another count of TOAs
        problem = f"{beyond_limits} TOA(s) of {tim.path.name} lie beyond the par file's START or FINISH"
        hint = "They are kept, as in enterprise. mjd_range under [data] leaves them out."
        return [warning("tim_file", f"{problem}, at which tempo2 ends its fit. {hint}")]
    if disagreeing:
        problem = f"its tim file, {tim.path.name}, has {len(mjds)} TOAs from MJD {first:.0f} to {last:.0f}"
        hint = "If it is not the file that was fitted, name that with tim under [data]."
        return [warning("tim_file", f"{problem}, but the par file's {', '.join(disagreeing)}. {hint}")]
    return []


def _shared_letters(first: str, second: str) -> int:
    """Return the length of the start that two names have in common, ignoring case."""
    return len(list(takewhile(lambda pair: pair[0] == pair[1], zip(first.lower(), second.lower(), strict=False))))


def _tims_in(folder: Path) -> list[Path]:
    """Return the tim files in a folder, sorted by name."""
    return sorted(path for path in folder.iterdir() if path.suffix.lower() == ".tim")


def _pulsar_in(name: str) -> str:
    """Return the pulsar's name within a file name, in small letters and without its J or B.

    If the name holds nothing like 0437-4715, return its part before the first underscore or dot.
    """
    coordinates = re.search(r"\d{4}[+-]\d{2,4}[a-z]{0,2}(?![a-z\d])", name.lower())
    return coordinates[0] if coordinates else re.split(r"[_.]", name.lower())[0]
