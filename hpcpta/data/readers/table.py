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
POSITION_TOLERANCE_DEG = 0.01
# No pulsar in an array is timed better than the first of these, or worse than the second.
LEAST_ERROR_S, MOST_ERROR_S = 1e-10, 1e-2
WRONG_UNIT_RATIO = 1e4

Positions = Mapping[str, Vector]


def read_table(path: Path, positions: Positions | None = None, columns: Sequence[str] | None = None) -> list[Pulsar]:
    cells = read_cells(path, HEADER, columns)
    if "mjd" not in cells.header:
        cure = f"A table of TOAs needs the columns {HEADER}. One of positions alone goes under data.positions."
        raise InputError(f"{path}: the header has no column 'mjd'. {cure}")
    known = dict(positions or {})
    beside = read_positions(par) if (par := path.with_suffix(".par")).is_file() else {}
    groups = _by_pulsar(cells) if "pulsar" in cells.header else {_name_of_file(path, known, beside): cells}
    return [_pulsar(name, rows, beside | known) for name, rows in groups.items()]


def read_positions(path: Path) -> dict[str, Vector]:
    """From a par file, or from a table that has a row for each pulsar."""
    if path.suffix.lower() == ".par":
        par = read_par(path)
        return {par.name: par.position()}
    cells = read_cells(path, "pulsar, ra_deg, dec_deg")
    if "pulsar" not in cells.header:
        raise InputError(f"{path}: the header has no column 'pulsar'. Give the columns pulsar, ra_deg, dec_deg.")
    return {name: _position(name, rows) for name, rows in _by_pulsar(cells).items()}


def _by_pulsar(cells: Cells) -> dict[str, Cells]:
    rows_of: dict[str, list[int]] = defaultdict(list)
    for row, text in enumerate(cells.texts("pulsar")):
        rows_of[text].append(row)
    merged: dict[str, list[int]] = defaultdict(list)
    spellings: dict[str, str] = {}
    for text, rows in rows_of.items():
        if not (name := _standard_name(text)) or name in SPREADSHEET_ERRORS:
            raise cells.error(rows[0], "pulsar", f"the name is {name or 'empty'}. Fill it in on every row.")
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            raise cells.error(rows[0], "pulsar", f"'{name}' is also spelt '{other}'. Spell each name in one way.")
        merged[name] += rows
    return {name: cells.select(sorted(rows)) for name, rows in merged.items()}


def _standard_name(text: str) -> str:
    match = re.fullmatch(r"(?:psr[ _]?)?([jb])(\d{4}[+-]\d{2,4}[a-z]*)", text, re.IGNORECASE)
    return match[1].upper() + match[2] if match else text


def _name_of_file(path: Path, known: Positions, beside: Positions) -> str:
    if path.stem in known:
        return path.stem
    match = re.search(r"[jb]\d{4}[+-]\d{2,4}[a-z]?(?![a-z])", path.stem, re.IGNORECASE)
    return next(iter(beside), _standard_name(match[0]) if match else path.stem)


def _pulsar(name: str, rows: Cells, positions: Positions) -> Pulsar:
    if _column(rows, "ra") or _column(rows, "dec"):
        position = _position(name, rows)
    elif name in positions:
        position = positions[name]
    else:
        cure = f"Add it to data.positions, which has {some_of(positions)}."
        otherwise = "Add the columns ra_deg and dec_deg, or name a table of positions under data.positions."
        raise InputError(f"{rows.path}: pulsar {name} has no position. {cure if positions else otherwise}")
    own = ("pulsar", "mjd", "backend", "", *(_column(rows, quantity) for quantity in UNITS))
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
        columns={name: _numbers_or_nan(rows, name) for name in rows.header if name not in own},
        flags={name.removeprefix("flags_"): np.array(rows.texts(name)) for name in rows.header if name not in own},
        lines=np.array(rows.lines),
        findings=(refusal("position", misplaced),) if agrees_with_name(name, position) is False else (),
    )
    pulsar.require(abs(mjd) < 1e6, mjd, "mjd", "Give the date as a Modified Julian Day.")
    doubts = tuple(refusal("units", doubt) for doubt in _doubts_about_units(pulsar, rows))
    return replace(pulsar, findings=pulsar.findings + doubts)


def _column(rows: Cells, quantity: str) -> str | None:
    """The column that gives it, with a unit or without."""
    found = [name for name in (f"{quantity}_{unit}" for unit in UNITS[quantity]) if name in rows.header]
    if len(found) > 1:
        raise InputError(f"{rows.path}: the header has several columns for the {quantity}: {some_of(found)}. Keep one.")
    return found[0] if found else quantity if quantity in rows.header else None


def _unit_error(rows: Cells, quantity: str) -> InputError:
    problem = f"the column '{quantity}' has no unit" if quantity in rows.header else f"no column gives the {quantity}"
    choices = ", ".join(f"{quantity}_{unit}" for unit in UNITS[quantity])
    return InputError(f"{rows.path}: in the header, {problem}. Name it with its unit, as one of {choices}.")


def _measured(rows: Cells, quantity: str) -> Vector:
    if (name := _column(rows, quantity)) in (None, quantity):
        raise _unit_error(rows, quantity)
    assert name
    return rows.numbers(name) * UNITS[quantity][name.partition("_")[2]]


def _doubts_about_units(pulsar: Pulsar, rows: Cells) -> tuple[str, ...]:
    """Seconds taken for microseconds, or the reverse, show as sizes that no array has.

    Those are refused, but for error bars that dwarf the residuals, which may be meant to take away their weight.
    """
    residual, error = _column(rows, "residual"), _column(rows, "error")
    error_s, size_s = float(np.median(pulsar.errors_s)), float(np.median(abs(pulsar.residuals_s)))
    # Neither a large quadratic nor a few large jumps make the steps large that are left after a fit.
    order = np.argsort(pulsar.toas_s)
    powers = np.vander((pulsar.toas_s[order] - pulsar.toas_s.mean()) / (np.ptp(pulsar.toas_s) or 1), 3)
    rest = pulsar.residuals_s[order] - powers @ np.linalg.lstsq(powers, pulsar.residuals_s[order])[0]
    too_large = np.median(abs(np.diff(rest, prepend=0))) > max(MOST_ERROR_S, WRONG_UNIT_RATIO * error_s)
    dwarfed = size_s < error_s / 1000
    for name, wrong, likely in (
        (error, error == "error_s" and error_s > MOST_ERROR_S, "microseconds"),
        (error, error != "error_s" and error_s < LEAST_ERROR_S, "seconds"),
        (residual, residual == "residual_s" and too_large, "microseconds"),
        (residual, residual != "residual_s" and dwarfed and size_s > 0, "seconds"),
    ):
        if wrong:
            doubt = f"the numbers in the column {name} look like {likely}."
            doubt += " Correct the unit in the header or, if it is right, write them in another unit."
            if dwarfed:
                return (doubt,)
            raise pulsar.error(doubt)
    return ()


def _position(name: str, rows: Cells) -> Vector:
    dec_deg = _angles_deg(rows, "dec", 90)
    ra_deg = _angles_deg(rows, "ra", 360)
    text = rows.texts(column := _column(rows, "ra") or "")[0]
    if column == "ra_deg" and (parts := sexagesimal(text)) and parts[1] in ": " and ra_deg[0] < 24:
        # Colons suggest hours, and the header says degrees. Only the pulsar's name can tell.
        fitting = [each for each in (15, 1) if agrees_with_name(name, unit_vector(each * ra_deg[0], dec_deg[0]))]
        if not fitting:
            raise rows.error(0, column, f"'{text}' may be hours or degrees. For hours, name the column ra_hms.")
        ra_deg *= fitting[0]
    for quantity, angles in (("ra", ra_deg), ("dec", dec_deg)):
        if len(moved := np.flatnonzero(abs((angles - angles[0] + 180) % 360 - 180) > POSITION_TOLERANCE_DEG)):
            problem = f"pulsar {name} has another position on line {rows.lines[0]}"
            raise rows.error(moved[0], quantity, f"{problem}. Give each pulsar one position, and its own name.")
    return unit_vector(ra_deg[0], dec_deg[0])


def _angles_deg(rows: Cells, quantity: str, most: float) -> Vector:
    """A pulsar's first row must have the angle, and the others may leave it out."""
    if not (name := _column(rows, quantity)):
        raise _unit_error(rows, quantity)
    unit, texts = name.partition("_")[2], rows.texts(name)
    angles: dict[str, float] = {}
    for row, text in enumerate(texts):
        if text in angles or (row and not text):
            continue
        if unit != "rad" and (parts := sexagesimal(text)):
            hours = quantity == "ra" and (parts[1] == "h" or (parts[1] in ": " and unit != "deg"))
            angles[text] = parts[0] * (15 if hours else 1)
        else:
            value = rows.number(row, name, text.removesuffix("\u00b0") if unit == "deg" else text)
            if not unit:
                raise _unit_error(rows, quantity)
            angles[text] = value * UNITS[quantity][unit]
        if not abs(angles[text]) <= most:
            what = "right ascension" if quantity == "ra" else "declination"
            raise rows.error(row, name, f"the {what} '{text}' is not within {most} degrees. Correct it, or its unit.")
    return np.array([angles[text or texts[0]] for text in texts])


def _numbers_or_nan(rows: Cells, name: str) -> Vector:
    """A further column may hold anything. It is refused only if the timing model then asks for it."""
    try:
        return rows.numbers(name)
    except InputError:
        return np.full(len(rows.rows), np.nan)
