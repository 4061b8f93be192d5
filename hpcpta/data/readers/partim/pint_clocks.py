"""The clock files that PINT itself applies: which are missing, and which TOAs lie outside their records.

PINT has no public way to reach the files that it has loaded, so this module reads and sets its globals.
"""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from pint import observatory
from pint.observatory.clock_file import ClockFile

from hpcpta.data.clock_errors import ClockError, missing_file, outside_record
from hpcpta.data.readers.partim.clocks import LAST_MJD, NAMES_OF_TAI, missing_standard, read_table, unknown_standard
from hpcpta.findings import Finding
from hpcpta.quantities import Mask

GPS_FILE = "gps2utc.clk"


def file_names(site: Any) -> list[str]:
    """Return the names of the files that lead from this observatory's clock to UTC."""
    names = [file["name"] if isinstance(file, dict) else file for file in getattr(site, "clock_files", [])]
    if site.apply_gps2utc:
        names.append(GPS_FILE)
    return [name for name in names if name]


def standard_of(stated: str | None) -> str | None:
    """Return the realisation of TT that a model's CLOCK means, or None for one that PINT cannot apply."""
    if stated in (None, "TT(BIPM)"):
        return f"TT({observatory.bipm_default})"
    if stated in ("TT(TAI)", *NAMES_OF_TAI):
        return "TT(TAI)"
    return stated if re.fullmatch(r"TT\(BIPM\w+\)", str(stated)) else None


def applied_standard(toas: Any) -> str:
    """Return the realisation of TT to which these TOAs have been corrected."""
    info = toas.clock_corr_info
    return f"TT({info['bipm_version'].upper()})" if info.get("include_bipm") else "TT(TAI)"


def settle_standard(model: Any, at_hand: Collection[str], place: str) -> list[Finding]:
    """Set the model's CLOCK to a standard that can be applied, and return a refusal if that is not the one it names."""
    stated = model.CLOCK.value
    standard = standard_of(stated)
    model.CLOCK.value = "TT(TAI)"
    if standard is None:
        return [unknown_standard(stated, "PINT", "TT(TAI)")]
    file_name = f"tai2tt_{standard[3:-1].lower()}.clk"
    if standard != "TT(TAI)" and file_name not in at_hand:
        return [missing_standard(standard, file_name, place)]
    model.CLOCK.value = standard
    return []


def pass_over_missing_files(sites: list[str], at_hand: Collection[str], place: str) -> list[ClockError]:
    """Let PINT go without the clock files that are not at hand, and return the errors that follow.

    `sites` has PINT's name for the site of each TOA.
    """
    clock_errors = []
    for name in dict.fromkeys(sites):
        site = observatory.get_observatory(name)
        for file_name in file_names(site):
            if file_name in at_hand:
                continue
            clock_errors.append(missing_file(file_name, place, np.array(sites) == name))
            if file_name == GPS_FILE:
                no_offset = np.zeros(2) * units.s
                observatory._gps_clock = ClockFile(np.array([0.0, LAST_MJD]), no_offset, valid_beyond_ends=True)
            else:
                site._clock = []
    return clock_errors


def outside_loaded_files(toas: Any) -> list[ClockError]:
    """Return the errors of the TOAs that lie outside the records of the clock files that PINT has applied to them."""
    mjds = toas.get_mjds().value
    sites = toas.get_obss()
    users: dict[Any, Mask] = {}
    for name in dict.fromkeys(sites):
        site = observatory.get_observatory(name)
        loaded = [*(getattr(site, "_clock", None) or []), observatory._gps_clock if site.apply_gps2utc else None]
        for clock in loaded:
            if clock is not None:
                users[clock] = users.get(clock, sites == name) | (sites == name)
    clock_errors = []
    for clock, served in users.items():
        file = _plain_file(clock)
        if not file.valid_beyond_ends and len(file.time):
            table = np.column_stack([file.time.mjd, file.clock.to_value("s")])
            clock_errors += outside_record(Path(clock.friendly_name).name, table, mjds, served)
    version = applied_standard(toas)[3:-1].lower()
    if (bipm := observatory._bipm_clock_versions.get(version)) is not None:
        # PINT drops the last row of the BIPM's older files, which is in fact the BIPM's own forecast.
        table = read_table(Path(_plain_file(bipm).filename))
        clock_errors += outside_record(f"tai2tt_{version}.clk", table, mjds, sites != "barycenter", is_measured=False)
    return clock_errors


def _plain_file(clock: Any) -> Any:
    """Return the ClockFile behind one of PINT's clocks, which is wrapped if PINT downloaded it."""
    return getattr(clock, "clock_file", clock)
