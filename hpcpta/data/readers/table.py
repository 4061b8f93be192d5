"""Plain tables: with one row per TOA, or with one position per pulsar."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.data.readers.partim.par import read_par
from hpcpta.data.readers.table_columns import SPREADSHEET_ERRORS, Cells, read_cells
from hpcpta.data.sky import agrees_with_name, sexagesimal, unit_vector
from hpcpta.errors import InputError, some_of
from hpcpta.findings import refusal
from hpcpta.quantities import DAY_S, Vector

HEADER = "pulsar, mjd, residual_s, error_s, ra_deg, dec_deg"
SECONDS_PER = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
UNITS = {
    "residual": SECONDS_PER,
    "error": SECONDS_PER,
    "freq": {"mhz": 1.0, "ghz": 1e3, "hz": 1e-6},
    "ra": {"deg": 1.0, "h": 15.0, "rad": 180 / np.pi},
    "dec": {"deg": 1.0, "dms": 1.0, "rad": 180 / np.pi},
}
POSITION_TOLERANCE_DEG = 0.01  # between the rows of one pulsar
# No pulsar in an array is timed better than the first of these, or worse than the second.
LEAST_ERROR_S = 1e-10
MOST_ERROR_S = 1e-2
WRONG_UNIT_RATIO = 1e4  # residuals that jump by this many error bars are taken to have the wrong unit

Positions = Mapping[str, Vector]


def read_table(path: Path, positions: Positions | None = None, columns: Sequence[str] | None = None) -> list[Pulsar]:
    """Return the pulsars in a text table with one row per TOA.

    Args:
        path: The table. A par file of the same name may give its pulsar's name and position.
        positions: Unit vectors by pulsar, for a table that has no ra and dec.
        columns: The names of the columns, for a table that has no header.
    """
    cells = read_cells(path, HEADER, columns)
    if "mjd" not in cells.header:
        hint = f"A table of TOAs needs the columns {HEADER}. One of positions alone goes under data.positions."
        raise InputError(f"{path}: the header has no column 'mjd'. {hint}")
    listed_positions = dict(positions or {})
    par = path.with_suffix(".par")
    par_positions = read_positions(par) if par.is_file() else {}
    if "pulsar" in cells.header:
        rows_by_pulsar = _by_pulsar(cells)
    else:
        rows_by_pulsar = {_name_of_file(path, listed_positions, par_positions): cells}
    return [_pulsar(name, rows, par_positions | listed_positions) for name, rows in rows_by_pulsar.items()]


def read_positions(path: Path) -> dict[str, Vector]:
    """Return pulsars' unit vectors by name, from a par file or from a table that has a row for each pulsar."""
    if path.suffix.lower() == ".par":
        par = read_par(path)
        return {par.name: par.position()}
    cells = read_cells(path, "pulsar, ra_deg, dec_deg")
    if "pulsar" not in cells.header:
        raise InputError(f"{path}: the header has no column 'pulsar'. Give the columns pulsar, ra_deg, dec_deg.")
    return {name: _position(name, rows) for name, rows in _by_pulsar(cells).items()}


def _by_pulsar(cells: Cells) -> dict[str, Cells]:
    """Split a table's rows by pulsar. Raise InputError at a name that is missing, or is spelt in two ways."""
    rows_of: dict[str, list[int]] = defaultdict(list)
    for row, text in enumerate(cells.texts("pulsar")):
        rows_of[text].append(row)
    merged: dict[str, list[int]] = defaultdict(list)
    spellings: dict[str, str] = {}
    for text, rows in rows_of.items():
        name = _standard_name(text)
        if not name or name in SPREADSHEET_ERRORS:
            raise cells.error(rows[0], "pulsar", f"the name is {name or 'empty'}. Fill it in on every row.")
        other = spellings.setdefault(name.casefold(), name)
        if other != name:
            raise cells.error(rows[0], "pulsar", f"'{name}' is also spelt '{other}'. Spell each name in one way.")
        merged[name] += rows
    return {name: cells.select(sorted(rows)) for name, rows in merged.items()}


def _standard_name(text: str) -> str:
    """Return a pulsar's name like 'PSR j1909-3744' as 'J1909-3744', and a name of any other form unchanged."""
    match = re.fullmatch(r"(?:psr[ _]?)?([jb])(\d{4}[+-]\d{2,4}[a-z]*)", text, re.IGNORECASE)
    return match[1].upper() + match[2] if match else text


def _name_of_file(path: Path, listed_positions: Positions, par_positions: Positions) -> str:
    """Return the pulsar's name for a table that has no such column: from the file's name, or the par file beside it."""
    if path.stem in listed_positions:
        return path.stem
    match = re.search(r"[jb]\d{4}[+-]\d{2,4}[a-z]?(?![a-z])", path.stem, re.IGNORECASE)
    return next(iter(par_positions), _standard_name(match[0]) if match else path.stem)


def _pulsar(name: str, rows: Cells, positions: Positions) -> Pulsar:
    """Return a Pulsar from its rows of a table. Its position is that of the rows, or else its entry in `positions`."""
    if _column(rows, "ra") or _column(rows, "dec"):
        position = _position(name, rows)
    elif name in positions:
        position = positions[name]
    else:
        hint = f"Add it to data.positions, which has {some_of(positions)}."
        otherwise = "Add the columns ra_deg and dec_deg, or name a table of positions under data.positions."
        raise InputError(f"{rows.path}: pulsar {name} has no position. {hint if positions else otherwise}")
    standard = ("pulsar", "mjd", "backend", "", *(_column(rows, quantity) for quantity in UNITS))
    mjd = rows.numbers("mjd")
    misplaced = "the position is far from what the name spells. Check the units of ra and dec."
    pulsar = Pulsar(
        name=name,
        source=str(rows.path),
        position=position,
        toas_s=mjd * DAY_S,
        residuals_s=_measured(rows, "residual"),
        errors_s=_measured(rows, "error"),
        backends=np.array(rows.texts("backend") if "backend" in rows.header else [""] * len(mjd)),
        # A column 'freq' without a unit matters to few models, and those ask for freq_mhz.
        radio_mhz=_measured(rows, "freq") if _column(rows, "freq") not in (None, "freq") else None,
        columns={name: _numbers_or_nan(rows, name) for name in rows.header if name not in standard},
        flags={name.removeprefix("flags_"): np.array(rows.texts(name)) for name in rows.header if name not in standard},
        lines=np.array(rows.lines),
        findings=(refusal("position", misplaced),) if agrees_with_name(name, position) is False else (),
    )
    pulsar.require(abs(mjd) < 1e6, mjd, "mjd", "Give the date as a Modified Julian Day.")
    refusals = tuple(refusal("units", message) for message in _check_units(pulsar, rows))
    return replace(pulsar, findings=pulsar.findings + refusals)


def _column(rows: Cells, quantity: str) -> str | None:
    """Return the name of the table's column for a quantity, such as residual_us for "residual", or None."""
    with_unit = [name for name in (f"{quantity}_{unit}" for unit in UNITS[quantity]) if name in rows.header]
    if len(with_unit) > 1:
        raise InputError(
            f"{rows.path}: the header has several columns for the {quantity}: {some_of(with_unit)}. Keep one."
        )
    if with_unit:
        return with_unit[0]
    return quantity if quantity in rows.header else None


def _unit_error(rows: Cells, quantity: str) -> InputError:
    """Return the InputError for a table whose column for this quantity is missing, or has no unit."""
    problem = f"the column '{quantity}' has no unit" if quantity in rows.header else f"no column gives the {quantity}"
    choices = ", ".join(f"{quantity}_{unit}" for unit in UNITS[quantity])
    return InputError(f"{rows.path}: in the header, {problem}. Name it with its unit, as one of {choices}.")


def _measured(rows: Cells, quantity: str) -> Vector:
    """Return a table's residuals or errors in seconds, or its radio frequencies in MHz, from the column's unit."""
    name = _column(rows, quantity)
    if name is None or name == quantity:
        raise _unit_error(rows, quantity)
    return rows.numbers(name) * UNITS[quantity][name.partition("_")[2]]


def _check_units(pulsar: Pulsar, rows: Cells) -> tuple[str, ...]:
    """Check for a table whose residuals or errors are in seconds but labelled as microseconds, or the reverse.

    Sizes that no array has raise InputError. Where the error bars dwarf the residuals, which may be meant to take away
    their weight, the message is returned instead, for a refusal that the user can overrule.
    """
    residual_column = _column(rows, "residual")
    error_column = _column(rows, "error")
    error_s = float(np.median(pulsar.errors_s))
    residual_s = float(np.median(abs(pulsar.residuals_s)))
    # Neither a large quadratic nor a few large jumps make the steps large that are left after a fit.
    order = np.argsort(pulsar.toas_s)
    powers = np.vander((pulsar.toas_s[order] - pulsar.toas_s.mean()) / (np.ptp(pulsar.toas_s) or 1), 3)
    detrended_s = pulsar.residuals_s[order] - powers @ np.linalg.lstsq(powers, pulsar.residuals_s[order])[0]
    too_large = np.median(abs(np.diff(detrended_s, prepend=0))) > max(MOST_ERROR_S, WRONG_UNIT_RATIO * error_s)
    dwarfed = residual_s < error_s / 1000
    for name, wrong, likely_unit in (
        (error_column, error_column == "error_s" and error_s > MOST_ERROR_S, "microseconds"),
        (error_column, error_column != "error_s" and error_s < LEAST_ERROR_S, "seconds"),
        (residual_column, residual_column == "residual_s" and too_large, "microseconds"),
        (residual_column, residual_column != "residual_s" and dwarfed and residual_s > 0, "seconds"),
    ):
        if wrong:
            message = f"the numbers in the column {name} look like {likely_unit}."
            message += " Correct the unit in the header or, if it is right, write them in another unit."
            if dwarfed:
                return (message,)
            raise pulsar.error(message)
    return ()


def _position(name: str, rows: Cells) -> Vector:
    """Return a pulsar's unit vector from the ra and dec in its rows. Raise InputError if they are unclear or vary."""
    dec_deg = _angles_deg(rows, "dec", 90)
    ra_deg = _angles_deg(rows, "ra", 360)
    column = _column(rows, "ra") or ""
    text = rows.texts(column)[0]
    parsed = sexagesimal(text)
    if column == "ra_deg" and parsed and parsed[1] in ": " and ra_deg[0] < 24:
        # Colons suggest hours, and the header says degrees. Only the pulsar's name can tell.
        scales = [scale for scale in (15, 1) if agrees_with_name(name, unit_vector(scale * ra_deg[0], dec_deg[0]))]
        if not scales:
            raise rows.error(0, column, f"'{text}' may be hours or degrees. For hours, name the column ra_hms.")
        ra_deg *= scales[0]
    for quantity, angles in (("ra", ra_deg), ("dec", dec_deg)):
        moved = np.flatnonzero(abs((angles - angles[0] + 180) % 360 - 180) > POSITION_TOLERANCE_DEG)
        if len(moved):
            problem = f"pulsar {name} has another position on line {rows.lines[0]}"
            raise rows.error(moved[0], quantity, f"{problem}. Give each pulsar one position, and its own name.")
    return unit_vector(ra_deg[0], dec_deg[0])


def _angles_deg(rows: Cells, quantity: str, limit_deg: float) -> Vector:
    """Return the "ra" or "dec" of each of a pulsar's rows in degrees, from decimal or sexagesimal text.

    The first row must have the angle, and the others may leave it out. One beyond `limit_deg` raises InputError.
    """
    name = _column(rows, quantity)
    if not name:
        raise _unit_error(rows, quantity)
    unit = name.partition("_")[2]
    texts = rows.texts(name)
    angles: dict[str, float] = {}
    for row, text in enumerate(texts):
        if text in angles or (row and not text):
            continue
        if unit != "rad" and (parsed := sexagesimal(text)):
            value, mark = parsed
            in_hours = quantity == "ra" and (mark == "h" or (mark in ": " and unit != "deg"))
            angles[text] = value * (15 if in_hours else 1)
        else:
            value = rows.number(row, name, text.removesuffix("\u00b0") if unit == "deg" else text)
            if not unit:
                raise _unit_error(rows, quantity)
            angles[text] = value * UNITS[quantity][unit]
        if not abs(angles[text]) <= limit_deg:
            what = "right ascension" if quantity == "ra" else "declination"
            problem = f"the {what} '{text}' is not within {limit_deg} degrees"
            raise rows.error(row, name, f"{problem}. Correct it, or its unit.")
    return np.array([angles[text or texts[0]] for text in texts])


def _numbers_or_nan(rows: Cells, name: str) -> Vector:
    """Return a table's further column as numbers, or all NaN if it holds other text.

    Such a column is refused only if the timing model then asks for it.
    """
    try:
        return rows.numbers(name)
    except InputError:
        return np.full(len(rows.rows), np.nan)
