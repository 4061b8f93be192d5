"""What a timing package is given, and what it gives back."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpcpta.data.pulsar import Labels
from hpcpta.data.readers.partim.par import Par
from hpcpta.data.readers.partim.tim import Tim
from hpcpta.errors import InputError, some_of
from hpcpta.findings import Finding, warning
from hpcpta.quantities import Matrix, Vector

USE_TEMPO2 = 'Install tempo2 and libstempo (see the manual), and set timing_package under [data] to "auto" or "tempo2"'
USE_PINT = 'set timing_package = "pint" under [data]'


@dataclass(frozen=True)
class Request:
    par: Par  # which states its UNITS
    tim: Tim
    clock_folder: Path | None
    clock_files: Mapping[str, Path]  # all that is below it, by name
    ephemeris: str | None  # that the run file asks for

    @property
    def clock_place(self) -> str:
        """Ends a sentence about a missing file."""
        return f"is not in {self.clock_folder}" if self.clock_folder else "is needed, and no clock folder was found"

    def choose_ephemeris(self, at_hand: Mapping[str, Path], default: str, cure: str) -> tuple[str, list[Finding]]:
        """The one that is asked for. For a par file's own, the nearest stands in, with a note that says so."""
        if (wanted := (self.ephemeris or self.par.text("EPHEM", default)).upper()) in at_hand:
            return wanted, []
        cure = cure.format(name=wanted.lower())
        numbers = {name: int(match[1]) for name in (wanted, *at_hand) if (match := re.match(r"DE(\d+)", name))}
        if self.ephemeris or not numbers.keys() & at_hand.keys():
            problem = f"the ephemeris {wanted} is not among those at hand ({some_of(sorted(at_hand), 12)})"
            raise InputError(f"{self.par.source}: {problem}. To use it, {cure}.")
        numbered = sorted(numbers.keys() & at_hand.keys())
        nearest = min(numbered, key=lambda name: abs(numbers[name] - numbers.get(wanted, 1000)))
        return nearest, [
            warning("reading", f"the ephemeris {nearest} stands in for {wanted}. To use {wanted}, {cure}.")
        ]


@dataclass(frozen=True)
class Timing:
    """Each array has a row for each TOA of the tim file."""

    package: str  # with its version
    ephemeris: str
    clock: str  # the realisation of TT, and the files that lead to it
    position: Vector
    toas_s: Vector  # at the barycentre
    site_toas_s: Vector
    sites: Labels
    residuals_s: Vector
    errors_s: Vector
    radio_mhz: Vector  # at the barycentre
    design: Matrix
    spin_hz: float
    is_tracked: bool  # by pulse numbers, so that a residual may be more than half a turn
    notes: list[Finding] = field(default_factory=list)
    design_names: tuple[str, ...] = ()  # the parameter of each column, where the package names them
    site_codes: Mapping[str, str] = field(default_factory=dict)  # as in `sites`, for the files' names in small letters


def clock_label(standard: str, files: list[str]) -> str:
    return f"{standard} by {', '.join(dict.fromkeys(files))}" if files else standard


def unit_columns(design: Matrix) -> Matrix:
    """The square of a high derivative's column would overflow."""
    sizes = abs(design).max(axis=0)
    return np.array(design / np.where(sizes > 0, sizes, 1), dtype=float)


def beyond_earth_rotation(mjds: Vector, last_mjd: float, cure: str) -> list[Finding]:
    late = np.count_nonzero(mjds > last_mjd)
    problem = f"{late} TOA(s) lie beyond MJD {last_mjd:.0f}, where the table of the Earth's rotation ends"
    return [warning("reading", f"{problem}, and may be hundreds of nanoseconds off. {cure}")] if late else []
