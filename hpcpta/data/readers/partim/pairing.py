"""Finds the tim file of a par file, and says where the two do not seem to belong together."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from hpcpta.data.readers.partim.par import Par
from hpcpta.data.readers.partim.tim import Tim
from hpcpta.errors import InputError, some_of
from hpcpta.findings import Finding, warning

SLACK_DAYS = 1.0
# A release may drop a few TOAs after its last fit, as PPTA DR3 did with one of J1713+0747's 5,141.
SLACK_SHARE_OF_TOAS = 0.01


def find_tim(path: Path, pulsar: str, given: Sequence[Path] = ()) -> Path:
    """Among those given, or else beside the par file or in a folder `tim` next to its own.

    Of the pulsar's tim files it takes the one with the par file's name, or else the one whose name agrees longest.
    """
    folders = (path.parent, path.absolute().parent.parent / "tim")
    places = [given] if given else [_tims_in(folder) for folder in folders if folder.is_dir()]
    starts = {_pulsar_in(path.name), _pulsar_in(pulsar)}
    twins = ([tim for tim in tims if tim.stem.lower() == path.stem.lower()] for tims in places)
    kin = ([tim for tim in tims if _pulsar_in(tim.name) in starts] for tims in places)
    for tims in filter(None, (*twins, *kin)):
        agreement = [(tim.stem == path.stem, _shared_letters(tim.name, path.name)) for tim in tims]
        if len(best := [tim for tim, each in zip(tims, agreement, strict=True) if each == max(agreement)]) > 1:
            problem = f"its tim file could be any of {some_of(map(str, best))}"
            raise InputError(f"{path}: {problem}. Name the right one with tim under [data].")
        return best[0]
    if given:
        cure = f"Its name must hold the pulsar's, as in {pulsar}.tim."
        raise InputError(f"{path}: its tim file is not among those of data.tim ({some_of(map(str, given), 3)}). {cure}")
    cure = f"Put it beside the par file, as {path.stem}.tim, or name it with tim under [data]."
    raise InputError(f"{path}: its tim file was not found. {cure}")


def mismatches(par: Par, tim: Tim) -> list[Finding]:
    """Return a warning if the TOAs are not those whose count and dates the last fit left in the par file.

    The result is right for the TOAs that were read, which may not be the ones that the user meant.
    """
    mjds = [float(toa.shifted_mjd) for toa in tim.toas]
    first = min(mjds)
    last = max(mjds)
    count = par.value("NTOA")
    disagreeing = [f"NTOA is {count:.0f}"] if count and abs(count - len(mjds)) > SLACK_SHARE_OF_TOAS * count else []
    beyond_limits = 0
    for key, end, outward in (("START", first, -1), ("FINISH", last, 1)):
        if not ((line := par.get(key)) and (stated := par.value(key))):
            continue
        if line.fitted:  # the flag makes the date a limit of tempo2's fit, and not a record of it
            beyond_limits += sum(outward * (mjd - stated) > 1e-3 for mjd in mjds)
        elif abs(stated - end) > SLACK_DAYS:
            disagreeing.append(f"{key} is {stated:.0f}")
    if beyond_limits:  # which is cause enough for another count of TOAs
        problem = f"{beyond_limits} TOA(s) of {tim.path.name} lie beyond the par file's START or FINISH"
        cure = "They are kept, as in enterprise. mjd_range under [data] leaves them out."
        return [warning("tim_file", f"{problem}, at which tempo2 ends its fit. {cure}")]
    if disagreeing:
        problem = f"its tim file, {tim.path.name}, has {len(mjds)} TOAs from MJD {first:.0f} to {last:.0f}"
        cure = "If it is not the file that was fitted, name that with tim under [data]."
        return [warning("tim_file", f"{problem}, but the par file's {', '.join(disagreeing)}. {cure}")]
    return []


def _shared_letters(first: str, second: str) -> int:
    return len(list(takewhile(lambda pair: pair[0] == pair[1], zip(first.lower(), second.lower(), strict=False))))


def _tims_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix.lower() == ".tim")


def _pulsar_in(name: str) -> str:
    """The pulsar that a file is named for, without its J or B."""
    found = re.search(r"\d{4}[+-]\d{2,4}[a-z]{0,2}(?![a-z\d])", name.lower())
    return found[0] if found else re.split(r"[_.]", name.lower())[0]
