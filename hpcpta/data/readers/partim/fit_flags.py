"""Decides which parameters of a par file get a column in the design matrix, and so are marginalised.

A par file's fit flags record how its last fit was made. Some releases hold the spin or DMX at the values of another
fit. The errors of those values would pass for red noise, so they are marginalised whatever their flags say.
"""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from hpcpta.data.decoding import is_number, to_number
from hpcpta.data.pulsar import Pulsar
from hpcpta.data.readers.partim.exchange import unit_columns
from hpcpta.data.readers.partim.par import Line, Par
from hpcpta.errors import some_of
from hpcpta.findings import Finding, warning
from hpcpta.quantities import Matrix, Vector

# tempo2 takes the spin as a period too, and turns that into these parameters.
PERIOD_KEYS = {"P": "F0", "P0": "F0", "P1": "F1", "PDOT": "F1"}
# The timing packages round the ends of a DMX range differently, by far less than this.
RANGE_SLACK_DAYS = 0.01
# Radio frequencies within this ratio of each other are one band, in which the spin absorbs a slow change of DM.
ONE_BAND_RATIO = 1.05


def with_fit_flags(
    par: Par, free: Sequence[str], hold: Sequence[str], site_mjds: Vector, frees_dmx: bool = True
) -> Par:
    """Return the par file with the fit flags that the analysis needs.

    The spin, DMX and the parameters that `free` names are fitted, and those that `hold` names are not. Where both name
    a parameter, it is held, unless `free` spells its name out in full. Without `frees_dmx`, DMX is treated as any
    other parameter.
    """
    dmx = _dmx_lines_to_free(par, site_mjds) if frees_dmx else []
    to_fit = [*_spin_lines(par), *dmx, *(line for pattern in free for line in named_by(par, pattern))]
    missing = [line for line in dict.fromkeys(to_fit) if line not in par.lines]
    par = replace(par, lines=(*par.lines, *missing))
    spelt_out = {line for name in free if not set(name) & set("*?[") for line in named_by(par, name)}
    to_hold = {line for pattern in hold for line in named_by(par, pattern)} - spelt_out
    flags = {line: True for line in to_fit if not line.fitted} | dict.fromkeys(to_hold, False)
    return replace(par, lines=tuple(line.with_fit(flags[line]) if line in flags else line for line in par.lines))


def named_by(par: Par, pattern: str) -> list[Line]:
    """Return the parameters that a name or a glob means. A period answers to the name of its frequency too."""
    periods = [line for line in par.lines if line.key in PERIOD_KEYS]
    as_periods = {PERIOD_KEYS[line.key] for line in periods}
    others = [line for line in par.matching(pattern) if line.key not in as_periods]
    glob = pattern.upper()
    return others + [line for line in periods if line.key == glob or fnmatchcase(PERIOD_KEYS[line.key], glob)]


def columns_named_by(pulsar: Pulsar, pattern: str) -> list[int]:
    """Return the columns that a name or a glob means, in a design matrix whose columns have names."""
    return [index for index, name in enumerate(pulsar.design_names) if fnmatchcase(name, pattern.upper())]


def without_held_columns(pulsar: Pulsar, hold: Sequence[str]) -> Pulsar:
    """Apply `hold` to a pulsar from PINT's objects, which is timed before the run file's model is known."""
    held = {column for pattern in hold for column in columns_named_by(pulsar, pattern)}
    if not held or pulsar.design is None:
        return pulsar
    kept = [column for column in range(len(pulsar.design_names)) if column not in held]
    names = tuple(pulsar.design_names[column] for column in kept)
    return replace(pulsar, design=pulsar.design[:, kept], design_names=names)


def absorbs_every_toa(design: Matrix) -> bool:
    """Return whether marginalising these columns would leave nothing of the data."""
    count, columns = design.shape
    return columns >= count and bool(np.linalg.matrix_rank(unit_columns(design)) == count)


def unmeasurable_dmx(design: Matrix) -> list[Finding]:
    """Say that DMX stays held, given the design matrix without it, if it was DMX that absorbed every TOA.

    Such TOAs have too few radio frequencies to tell DM from any other delay, so the par file's values are from other
    data, and are all that is known of it.
    """
    if absorbs_every_toa(design):
        return []
    problem = "its DMX is held at the par file's values, since marginalising it would absorb every TOA"
    hint = 'To marginalise it, give TOAs at several radio frequencies in each range. If not, set hold = ["DMX_*"]'
    return [warning("held_fixed", f"{problem}. {hint} under [model.timing].")]


def held_dm_derivatives(par: Par, radio_mhz: Vector) -> list[Finding]:
    """Point out derivatives of DM that are held at measured values, where nothing else in the model could move them."""
    measured = [line.key for line in par.having(r"DM[1-8]") if not line.fitted and _has_uncertainty(line)]
    if not measured or par.having(r"DMX_\d+") or radio_mhz.max() <= ONE_BAND_RATIO * radio_mhz.min():
        return []
    listed = ", ".join(f'"{name}"' for name in measured)
    problem = f"the par file holds {some_of(measured)} fixed, and so does this run"
    return [warning("held_fixed", f"{problem}. To marginalise, set free = [{listed}] under [model.timing].")]


def _spin_lines(par: Par) -> list[Line]:
    """Return F0, F1 (at zero, if the file lacks it), and the higher derivatives that are part of the model.

    A higher derivative that is held at zero says the same as no line at all. Marginalising it would take power out of
    every red process.
    """
    higher = [line for line in par.having(r"F([2-9]|1\d)") if line.value != 0]
    return [*named_by(par, "F0"), *named_by(par, "F1"), *higher]


def _dmx_lines_to_free(par: Par, site_mjds: Vector) -> list[Line]:
    """Return the DMX ranges whose columns would add to the design matrix."""
    ranges = []
    ranges_per_toa = np.zeros(len(site_mjds), dtype=int)
    for line in par.having(r"DMX_\d+"):
        first, last = (par.value(line.key.replace("DMX", end)) for end in ("DMXR1", "DMXR2"))
        ranges_per_toa += (site_mjds > first) & (site_mjds < last)
        if np.any((site_mjds > first - RANGE_SLACK_DAYS) & (site_mjds < last + RANGE_SLACK_DAYS)):
            ranges.append(line)
    held = [line for line in ranges if not line.fitted]
    dm = par.get("DM")
    # One range is often held as the zero of the others. A fitted DM then moves it, and its own column would make the
    # design matrix singular, which other programs that read a converted file may not survive.
    if len(held) == 1 and dm and dm.fitted and np.all(ranges_per_toa == 1):
        return []
    return held


def _has_uncertainty(line: Line) -> bool:
    """Return whether a par file's line gives an uncertainty: a positive last number, after its value."""
    return len(line.words) > 1 and is_number(line.words[-1]) and to_number(line.words[-1]) > 0
