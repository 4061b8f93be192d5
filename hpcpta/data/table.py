"""Plain tables with one row per TOA."""

import csv
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcpta.data.pulsar import Pulsar, unit_vector
from hpcpta.data.text import read_text
from hpcpta.errors import InputError
from hpcpta.quantities import DAY_S, Vector

SECONDS_PER = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
HEADER = "pulsar, mjd, residual_s, error_s, ra_deg, dec_deg"
SEPARATORS = (",", ";", "\t", "|", " ")
POSITION_TOLERANCE_DEG = 0.01


@dataclass(frozen=True)
class _Rows:
    """Some rows of a table, as text."""

    path: Path
    header: list[str]
    lines: list[int]
    cells: list[list[str]]
    decimal_comma: bool

    def texts(self, name: str) -> list[str]:
        column = self.header.index(name)
        return [row[column] for row in self.cells]

    def numbers(self, name: str) -> Vector:
        values = np.empty(len(self.cells))
        for row, text in enumerate(self.texts(name)):
            try:
                values[row] = _number(text, self.decimal_comma)
            except ValueError:
                problem = f"'{text}' is not a number" if text else "the cell is empty"
                place = f"line {self.lines[row]}, column {name}"
                raise InputError(f"{self.path}: {place}: {problem}. Correct or remove that row.") from None
        return values

    def seconds(self, quantity: str) -> Vector:
        units = [unit for unit in SECONDS_PER if f"{quantity}_{unit}" in self.header]
        if len(units) != 1:
            choices = ", ".join(f"{quantity}_{unit}" for unit in SECONDS_PER)
            problem = "has no column that gives" if not units else "has several columns that give"
            raise InputError(f"{self.path}: the header {problem} the {quantity} and its unit. Name one of {choices}.")
        return self.numbers(f"{quantity}_{units[0]}") * SECONDS_PER[units[0]]

    def select(self, rows: list[int]) -> "_Rows":
        lines, cells = [self.lines[row] for row in rows], [self.cells[row] for row in rows]
        return _Rows(self.path, self.header, lines, cells, self.decimal_comma)


def read_table(path: Path, with_design: bool = True) -> list[Pulsar]:
    table = _read_rows(path)
    rows_of: dict[str, list[int]] = defaultdict(list)
    for row, name in enumerate(table.texts("pulsar")):
        if not name:
            raise InputError(f"{path}: line {table.lines[row]}: the pulsar's name is empty. Fill it in on every row.")
        rows_of[name].append(row)
    return [_pulsar(name, table.select(rows)) for name, rows in rows_of.items()]


def _read_rows(path: Path) -> _Rows:
    lines = read_text(path).split("\n")
    start, separator, header = _find_header(path, lines)
    numbers, cells = [], []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        row = [] if line.lstrip().startswith("#") else _split(line, separator)
        if not any(row) or ("pulsar" in map(str.lower, row) and _column_names(row) == header):
            continue
        if any(row[len(header) :]) or any(header[len(row) :]):
            problem = f"it has {len(row)} cells, and the header {len(header)}"
            raise InputError(f"{path}: line {number}: {problem}. Correct or remove that row.")
        numbers.append(number)
        cells.append(row)
    if not cells:
        raise InputError(f"{path}: the table has a header and no rows. Add one row per TOA.")
    # With commas between the cells, a quoted "53,000" may as well hold a thousands separator.
    return _Rows(path, header, numbers, cells, decimal_comma=separator != ",")


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    needed = ("pulsar", "mjd", "ra_deg", "dec_deg")
    candidates = [
        (index, separator, _column_names(_split(line.lstrip("# "), separator)))
        for index, line in enumerate(lines[:1000])
        for separator in SEPARATORS
    ]
    index, separator, header = max(candidates, key=lambda found: sum(name in found[2] for name in needed))
    if missing := [name for name in needed if name not in header]:
        place = "no header" if len(missing) == len(needed) else f"line {index + 1}: no column '{missing[0]}'"
        raise InputError(f"{path}: {place} was found. A table needs the columns {HEADER}.")
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"{path}: line {index + 1}: the column '{repeated[0]}' stands twice. Remove one.")
    return index, separator, header


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _column_names(cells: list[str]) -> list[str]:
    """Spell 'Residual (us)' and its kin as residual_us."""
    return [re.sub(r"[\W_]+", "_", re.sub("[\u00b5\u03bc]", "u", cell.lower())).strip("_") for cell in cells]


def _number(text: str, decimal_comma: bool) -> float:
    text = text.replace("\u2212", "-").lower().replace("d", "e")
    return float(text.replace(",", ".") if decimal_comma else text)


def _pulsar(name: str, rows: _Rows) -> Pulsar:
    ra_deg, dec_deg, mjd = rows.numbers("ra_deg"), rows.numbers("dec_deg"), rows.numbers("mjd")
    own = ("pulsar", "mjd", "ra_deg", "dec_deg", "freq_mhz", "backend", "")
    others = [name for name in rows.header if name not in own and not name.startswith(("residual_", "error_"))]
    pulsar = Pulsar(
        name=name,
        source=str(rows.path),
        position=unit_vector(*np.nan_to_num([ra_deg[0], dec_deg[0]])),
        toas_s=mjd * DAY_S,
        residuals_s=rows.seconds("residual"),
        errors_s=rows.seconds("error"),
        backends=np.array(rows.texts("backend") if "backend" in rows.header else [""] * len(mjd)),
        radio_mhz=rows.numbers("freq_mhz") if "freq_mhz" in rows.header else None,
        columns={name: _numbers_or_nan(rows, name) for name in others},
        lines=np.array(rows.lines),
    )
    pulsar.require(abs(mjd) < 1e6, mjd, "mjd", "Give the date as a Modified Julian Day.")
    pulsar.require(abs(ra_deg) <= 360, ra_deg, "right ascension", "Give it in degrees, from 0 to 360.")
    pulsar.require(abs(dec_deg) <= 90, dec_deg, "declination", "Give it in degrees, from -90 to 90.")
    for what, angle in (("right ascension", ra_deg), ("declination", dec_deg)):
        cure = f"Its first row has {angle[0]:g}: give one position per pulsar, and each pulsar its own name."
        pulsar.require(abs(angle - angle[0]) <= POSITION_TOLERANCE_DEG, angle, what, cure)
    return pulsar


def _numbers_or_nan(rows: _Rows, name: str) -> Vector:
    """A further column may hold anything. It is refused only if the timing model then asks for it."""
    try:
        return rows.numbers(name)
    except InputError:
        return np.full(len(rows.cells), np.nan)
