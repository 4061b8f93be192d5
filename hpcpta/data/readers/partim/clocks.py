"""Clock files, and the chains of them that lead from a telescope's clock to terrestrial time, as tempo2 links them."""

import heapq
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from hpcpta.data.decoding import is_number, read_text
from hpcpta.data.readers.partim.par import Par
from hpcpta.errors import InputError
from hpcpta.findings import Finding, warning
from hpcpta.quantities import Mask, Matrix, Vector

FOLDER_LEVELS = 3  # from the par file's own upwards
VARIABLES = {"PINT_CLOCK_OVERRIDE": "", "TEMPO2": "clock"}
GET_CLOCKS = "Get the IPTA's pulsar-clock-corrections, and name their folder as clock under [data]."

# Sites go by tempo2's codes.
IDEAL_SITES = ("@", "axi", "coe", "stl_bat")
# These stray from UTC by microseconds. The clock of any other site is steered to it.
FREE_RUNNING_SITES = re.compile(r"gbt|gb140|gb853|ao|vla|pks|meerkat|jb(|dfb|roach)|ncyobs|eff|effix|leap|wsrt|fast|mo")
OLD_NAMES = {"UTC(NIST)": "TT(UTC(NIST))", "PTB": "TT(UTC(PTB))", "AT1": "TT(TA(NIST))"}
LAST_RESORT = 10.0  # the cost of a link that tempo2 would not find for itself
PLACEHOLDER_DAYS, RECORD_ROWS = 1000, 10  # a long record whose last row lies this far on has in truth ended before it
_PEEK_BYTES = 32_000


@dataclass(frozen=True)
class ClockFile:
    """A link between two clocks. Its corrections take a time from the first to the second."""

    path: Path
    clocks: tuple[str, str]
    cost: float
    first_mjd: float
    last_mjd: float
    measured_until_mjd: float

    def covers(self, mjds: Vector) -> Mask:
        return (mjds >= self.first_mjd) & (mjds <= self.last_mjd)

    @cached_property
    def table(self) -> Matrix:
        """(rows, 2): MJD, and seconds."""
        text = read_text(self.path)
        rows = np.array(_tempo_rows(text) if self.path.suffix == ".dat" else _rows(text))
        return rows[np.argsort(rows[:, 0], kind="stable")]


Chain = list[tuple[ClockFile, int]]  # each link, and -1 where it is passed backwards


@dataclass
class Corrections:
    """The chains that some TOAs need."""

    count: int
    chains: list[tuple[Chain, Mask]] = field(default_factory=list)
    notes: list[Finding] = field(default_factory=list)

    @property
    def files(self) -> list[ClockFile]:
        return list(dict.fromkeys(file for chain, _ in self.chains for file, _ in chain))

    def seconds(self, mjds: Vector) -> Vector:
        """To a clock that reads as UTC does: the timing package adds the leap seconds, and TT's offset from TAI."""
        total = np.zeros(self.count)
        for chain, toas in self.chains:
            for file, sign in chain:
                offset_s = 32.184 * (file.clocks[0] == "TAI")
                total[toas] += sign * (np.interp(mjds[toas], *file.table.T) - offset_s)
        return total


def clock_folder(par: Path) -> Path | None:
    near = [folder / "clock" for folder in Path(os.path.normpath(par.absolute())).parents[:FOLDER_LEVELS]]
    named = [Path(os.environ[name], below) for name, below in VARIABLES.items() if os.environ.get(name)]
    return next((folder for folder in (*near, *named) if folder.is_dir()), None)


def files_below(folder: Path | None) -> dict[str, Path]:
    return {file.name: file for file in sorted(folder.rglob("*")) if file.is_file()} if folder else {}


def time_standard(par: Par) -> str:
    """The realisation of TT that tempo2 takes the par file to ask for."""
    clock = par.text("CLK")
    return clock if clock.startswith("TT") else OLD_NAMES.get(clock, "TT(TAI)")


def read_links(paths: Iterable[Path]) -> list[ClockFile]:
    """Of two links that are equally good, the earlier is taken."""
    return [link for path in paths if (link := _link(path))]


def corrections(par: Par, sites: Sequence[str], mjds: Vector, links: Sequence[ClockFile], where: str) -> Corrections:
    """Raises InputError for a missing file. As in tempo2, a TOA that no chain covers goes without."""
    found, codes = Corrections(len(mjds)), np.array(sites)
    for site in dict.fromkeys(sites) if par.text("CLK") != "UNCORR" else ():
        clock = f"UTC({site.upper()})"
        if any(clock in link.clocks for link in links) or FREE_RUNNING_SITES.fullmatch(site):
            _connect(found, clock, "UTC", codes == site, mjds, links, f"{par.source}: {{}} {where}. {GET_CLOCKS}")
        elif site not in IDEAL_SITES:
            note = f"there is no clock file for the site {site}, so its clock is taken to keep UTC."
            found.notes.append(warning("reading", note))
    if (standard := time_standard(par)) == "TT(BIPM)":
        note = "CLK TT(BIPM) names no year, so TT(TAI) is used, as in tempo2. Write as in TT(BIPM2023)."
        found.notes.append(warning("reading", note))
    elif standard != "TT(TAI)":
        start = "TAI" if "BIPM" in standard else "UTC"
        _connect(found, start, standard, codes != "@", mjds, links, f"{par.source}: {{}} {where}. {GET_CLOCKS}")
    return found


def _connect(
    found: Corrections, start: str, end: str, toas: Mask, mjds: Vector, links: Sequence[ClockFile], message: str
) -> None:
    if not toas.any():
        return
    reached = _chains(start, links)
    if end not in reached:
        raise InputError(message.replace("{}", f"the clock file {_missing(start, end, reached)}"))
    left, bare = toas.copy(), np.zeros_like(toas)
    # tempo2 keeps to a chain for all the TOAs that it covers.
    while left.any():
        mjd = mjds[left][:1]
        covering = [link for link in links if link.covers(mjd)[0]]
        chain = _chains(start, covering).get(end)
        served = left & np.all([link.covers(mjds) for link, _ in chain or ()], axis=0)
        if chain is None:
            served = left & np.all([link.covers(mjds) == (link in covering) for link in links], axis=0)
            bare |= served
        else:
            found.chains.append((chain, served))
        left &= ~served
        for link, _ in chain or ():
            if late := np.count_nonzero(served & (mjds > link.measured_until_mjd)):
                problem = f"the clock file {link.path.name} ends at MJD {link.measured_until_mjd:.0f}"
                note = f"{problem}, and is only carried on for {late} later TOA(s). Get a newer one."
                found.notes.append(warning("reading", note))
    for link in (link for link, _ in reached[end] if not link.covers(mjds[bare]).all()):
        beyond = np.count_nonzero(~link.covers(mjds[bare]))
        problem = f"{beyond} TOA(s) lie beyond the ends of the clock file {link.path.name}"
        span = f"MJD {link.first_mjd:.0f} to {link.last_mjd:.0f}"
        cure = "Get a newer file, or leave them out with mjd_range."
        note = f"{problem} ({span}), and are not corrected, which may put them microseconds off. {cure}"
        found.notes.append(warning("reading", note))


def _chains(start: str, links: Sequence[ClockFile]) -> dict[str, Chain]:
    """The cheapest chain to each clock that can be reached."""
    chains: dict[str, Chain] = {}
    queue: list[tuple[float, list[int], str, Chain]] = [(0.0, [], start, [])]
    while queue:
        cost, order, clock, chain = heapq.heappop(queue)
        if chains.setdefault(clock, chain) is chain:
            for index, link in enumerate(links):
                if clock in link.clocks:
                    sign = 1 if clock == link.clocks[0] else -1
                    step = cost + link.cost, [*order, index], link.clocks[sign > 0], [*chain, (link, sign)]
                    heapq.heappush(queue, step)
    return chains


def _missing(start: str, end: str, reached: Mapping[str, Chain]) -> str:
    if start == "TAI":
        return f"tai2tt_{end[3:-1].lower()}.clk"
    if end == "UTC" and "UTC(GPS)" in reached:
        return "gps2utc.clk"
    return f"from {list(reached)[-1]} to {end}" + f" (such as {start[4:-1].lower()}2gps.clk)" * (len(reached) == 1)


def _link(path: Path) -> ClockFile | None:
    """From the file's two ends alone, since some have a million rows."""
    if site := re.fullmatch(r"time_(\w+)\.dat", path.name):
        header, rows = ["#", f"UTC({site[1].upper()})", "UTC(GPS)", str(LAST_RESORT)], _tempo_rows(read_text(path))
    elif path.suffix == ".clk":
        with path.open("rb") as file:
            start = file.read(_PEEK_BYTES)
            file.seek(max(len(start), path.stat().st_size - _PEEK_BYTES))
            skipped, end = file.tell() > len(start), file.read()
        raw = start.rpartition(b"\n")[0] + b"\n" + end.partition(b"\n")[2] if skipped else start + end
        text = raw.decode("utf-8-sig", errors="replace")
        header, rows = text.upper().replace("#", "# ", 1).partition("\n")[0].split(), _rows(text)
    else:
        return None
    if len(header) < 3 or header[0] != "#" or header[1] == header[2] or not rows:
        return None
    cost = float(header[3]) if header[3:] and is_number(header[3]) else 1.0
    if header[2] == "UTC(USNO)":  # the IPTA's gps2utc.clk, which PINT takes to end at UTC
        header[2], cost = "UTC", LAST_RESORT
    last = rows[-1][0]
    ended = len(rows) > RECORD_ROWS and last - rows[-2][0] > PLACEHOLDER_DAYS and header[1].startswith("UTC(")
    return ClockFile(path, (header[1], header[2]), cost, rows[0][0], last, rows[-2][0] if ended else last)


def _rows(text: str) -> list[tuple[float, float]]:
    pairs = (line.split()[:2] for line in text.split("\n"))
    return [(float(pair[0]), float(pair[1])) for pair in pairs if len(pair) == 2 and all(map(is_number, pair))]


def _tempo_rows(text: str) -> list[tuple[float, float]]:
    """tempo's files have two offsets in microseconds, in fixed columns. Old ones carry a constant of 818.8."""
    rows = []
    for line in text.split("\n"):
        cells = [line[:9].strip(), line[9:21].strip() or "0", line[21:33].strip() or "0"]
        if line[9:33].strip() and all(map(is_number, cells)):
            mjd, site_us, reference_us = map(float, cells)
            if mjd == 0 or 39000 < mjd < 100_000:
                rows.append((mjd, 1e-6 * (reference_us - site_us + 818.8 * (site_us > 800))))
    return rows
