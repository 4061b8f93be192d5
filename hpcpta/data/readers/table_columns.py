"""Splits a text table into named columns, however it was typed or saved."""

import csv
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcpta.data.decoding import read_text
from hpcpta.errors import InputError
from hpcpta.quantities import Vector

SEPARATORS = ("\t", ";", "|", ",", " ")
HEADER_WITHIN_LINES = 1000
COMMENT_MARKS = ("#", "%", "//", "!", "```")
SPREADSHEET_ERRORS = ("#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!")
GENERAL2_START, GENERAL2_END = "Starting general2 plugin", "Finished general2 plugin"

_QUANTITIES = {
    "pulsar": "pulsar_name psr_name psrname psrj psr name",
    "mjd": "toa_mjd time_mjd epoch_mjd date_mjd",
    "residual": "residuals resid res",
    "error": "errors err toaerrs toaerr toa_error toa_err uncertainty sigma",
    "ra": "raj right_ascension",
    "dec": "decj declination",
    "freq": "frequency freqs",
}
_UNITS = {
    "s": "sec secs second seconds",
    "ms": "msec millisecond milliseconds",
    "us": "usec mus microsec microsecond microseconds",
    "ns": "nsec nanosecond nanoseconds",
    "deg": "degree degrees",
    "rad": "radian radians",
    "h": "hr hour hours hms hh_mm_ss h_m_s",
    "dms": "dd_mm_ss d_m_s",
    "day": "d days mjd",
    "mhz": "",
    "ghz": "",
    "hz": "",
}
_QUANTITY_OF, _UNIT_OF = (
    {spelling: name for name, others in table.items() for spelling in (name, *others.split())}
    for table in (_QUANTITIES, _UNITS)
)
_NUMBER = re.compile(r"[+-]?[\d.:]+([eEdD][+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' \u2019]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' \u2019]\d{3})+(,\d*)?"),
}


@dataclass(frozen=True)
class Cells:
    """Some rows of a table, as text."""

    path: Path
    header: list[str]
    lines: list[int]
    rows: list[list[str]]
    decimal_mark: str

    def error(self, row: int, name: str, problem: str) -> InputError:
        """Return an InputError that states `problem` after the file, line and column of one of the table's cells."""
        return InputError(f"{self.path}: line {self.lines[row]}, column {name}: {problem}")

    def texts(self, name: str) -> list[str]:
        """Return the text of each cell in the table's column of this name."""
        column = self.header.index(name)
        return [row[column] for row in self.rows]

    def numbers(self, name: str) -> Vector:
        """Return a column of the table as floats. Raise InputError at the first cell that is not a number."""
        return np.array([self.number(row, name, text) for row, text in enumerate(self.texts(name))])

    def number(self, row: int, name: str, text: str) -> float:
        """Return the value of one cell's `text`, under the table's decimal mark. `row` and `name` are for the error."""
        plain, mark = text.lower().replace("d", "e").replace("_", "?"), self.decimal_mark
        other = "," if mark == "." else "."
        # Only a date is large enough to have its thousands marked. Elsewhere, 1,234 may as well be a fraction.
        if _GROUPED[mark].fullmatch(plain) and (mark in plain or other not in plain or name == "mjd"):
            plain = re.sub(f"[{other}' \u2019]", "", plain)
        try:
            if other not in plain:
                return float(plain.replace(",", "."))
            float(plain.replace(",", "."))
            problem = f"'{text}' has the decimal mark '{other}', and other numbers have '{mark}'. Use one throughout."
        except ValueError:
            problem = (f"'{text}' is not a number" if text else "the cell is empty") + ". Correct or remove that row."
        raise self.error(row, name, problem)

    def select(self, rows: Sequence[int]) -> "Cells":
        """Return a table of only the rows with these indices."""
        return replace(self, lines=[self.lines[row] for row in rows], rows=[self.rows[row] for row in rows])


def read_cells(path: Path, wanted: str, columns: Sequence[str] | None = None) -> Cells:
    """`columns` names those of a file that has no header. `wanted` says, for messages, which ones it needs."""
    lines = plain_signs(read_text(path)).split("\n")
    marks = {line.strip(): index for index, line in enumerate(lines) if "general2" in line}
    start = marks.get(GENERAL2_START, -1) + 1
    del lines[marks.get(GENERAL2_END, len(lines)) :]
    if found := _find_header(path, lines, start):
        start, separator, header = found
    elif columns:
        header = column_names(columns)
        start, separator = _find_first_row(path, lines, start, len(header))
    else:
        cure = 'For tempo2\'s general2 output, give its format under [data], as in columns = "{bat} {post} {err}".'
        raise InputError(f"{path}: no header was found. It needs the columns {wanted}. {cure}")
    split, named, numbers = _splitter(separator), header, []
    rows: list[list[str]] = []
    for number, line in enumerate(lines[start:], start + 1):
        row = split(line if '"' in line else line.partition(" # ")[0])
        first = next((cell for cell in row if cell), "")
        is_comment = first.startswith(COMMENT_MARKS) and first not in SPREADSHEET_ERRORS
        if not first or is_comment or not line.strip("-=+|:,; \t"):
            continue
        if not any(cell[-1:].isdigit() for cell in row):
            if not rows and (with_units := _with_units(header, row)):
                named = with_units
                continue
            if column_names(row) == header or _with_units(header, row) == named:  # files that were joined
                continue
        if any(row[len(header) :]) or any(header[len(row) :]):
            problem = f"it has {len(row)} cells, and the header {len(header)}"
            cure = "Correct or remove that row, or start it with # if it is a comment."
            raise InputError(f"{path}: line {number}: {problem}. {cure}")
        numbers.append(number)
        rows.append(row)
    if repeated := [name for name in named if name and named.count(name) > 1]:
        raise InputError(f"{path}: line {start}: two columns give the '{repeated[0]}'. Remove or rename one.")
    if not rows:
        raise InputError(f"{path}: the table has a header and no rows. Fill it in.")
    return Cells(path, named, numbers, rows, _decimal_mark(named, rows))


def plain_signs(text: str) -> str:
    """Without the minus signs, dashes and curly quotes that word processors put in."""
    for typeset, plain in zip("\u2212\u2013\u2010\u2011\u201c\u201d", '----""', strict=True):
        text = text.replace(typeset, plain)
    return text


def column_names(cells: Sequence[str]) -> list[str]:
    """Spell 'Residuals (microseconds)' and its kin as residual_us."""
    names = []
    for cell in cells:
        name = _words(cell)
        for cut in (len(name), *(index for index in range(len(name), 0, -1) if name[index : index + 1] == "_")):
            quantity, unit = _QUANTITY_OF.get(name[:cut]), _UNIT_OF.get(name[cut + 1 :])
            if quantity and (unit or cut == len(name)):
                name = quantity if not unit or (quantity, unit) == ("mjd", "day") else f"{quantity}_{unit}"
                break
        names.append(name)
    if {"pre", "post"} & set(names) and not any(name.startswith("residual") for name in names):
        # These are general2's names, and so the units are its own too.
        general2 = {"bat" if "bat" in names else "sat": "mjd", "post" if "post" in names else "pre": "residual_s"}
        names = [(general2 | {"error": "error_us", "freq": "freq_mhz"}).get(name, name) for name in names]
    # A column that has the very name comes before one that only may mean it.
    literal = list(map(_words, cells))
    return [own if name in literal else name for name, own in zip(names, literal, strict=True)]


def _words(cell: str) -> str:
    text = re.sub("[\u00b5\u03bc]", "u", cell.lower()).replace("\u00b0", " deg")
    return re.sub(r"[\W_]+", "_", text.replace("\ufffd", "x")).strip("_")


def _with_units(header: list[str], row: list[str]) -> list[str] | None:
    """The header, completed by a row of units below it."""
    units = [_words(cell) for cell in row]
    if len(row) != len(header) or not any(units) or not all(not unit or unit in _UNIT_OF for unit in units):
        return None
    pairs = zip(header, units, strict=True)
    return column_names([f"{name}_{unit}" if name in _QUANTITIES else name for name, unit in pairs])


def _splitter(separator: str) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        if separator == " ":
            line = line.replace("\t", " ").strip()
        if '"' not in line:
            return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
        try:
            return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
        except csv.Error:
            return [line]

    return split


def _find_header(path: Path, lines: list[str], start: int) -> tuple[int, str, list[str]] | None:
    """The line after it, its separator and its names. A title or a comment may list some of the columns too."""
    best, found = (False, 2), None
    for index, line in enumerate(lines[start : start + HEADER_WITHIN_LINES], start):
        if best[1] > 2 and _is_data(line):
            break
        text = line[:10_000].lstrip("#%/! ")
        for separator in (each for each in reversed(SEPARATORS) if each in text):
            # Among spaces, a unit in brackets belongs to the name before it.
            joined = re.sub(r" +(?=[(\[])", "_", text) if separator == " " else text
            header = column_names(_splitter(separator)(joined))
            count = len({name.partition("_")[0] for name in header} & _QUANTITIES.keys())
            if (rank := (count > 2 and not line.lstrip().startswith(COMMENT_MARKS), count)) >= best:
                best, found = rank, (index + 1, separator, header)
    if not found or (best[1] == 2 and not _is_data(next(filter(str.strip, lines[found[0] :]), ""))):
        return None
    for number, line in enumerate(lines[start : found[0] - 1], start + 1):
        if _is_data(line, least=3) and sum(map(bool, _splitter(found[1])(line))) == sum(map(bool, found[2])):
            raise InputError(f"{path}: line {number}: this row stands above the header. Move the header to the top.")
    return found


def _is_data(line: str, least: int = 2) -> bool:
    """Whether it holds several numbers."""
    words = re.split(r'[\s,;|"]+', line[:10_000])
    return not line.lstrip().startswith(COMMENT_MARKS) and sum(bool(_NUMBER.fullmatch(w)) for w in words) >= least


def _find_first_row(path: Path, lines: list[str], start: int, width: int) -> tuple[int, str]:
    """Of a file without a header, and its separator."""
    index = next((index for index in range(start, len(lines)) if _is_data(lines[index])), start)
    for separator in SEPARATORS:
        if index < len(lines) and len(_splitter(separator)(lines[index].strip())) == width:
            return index, separator
    raise InputError(f"{path}: line {index + 1}: it has not the {width} cells that data.columns names. Correct those.")


def _decimal_mark(header: list[str], rows: list[list[str]]) -> str:
    """The mark that more numbers end with. A cell with the other one is then refused, and never guessed at."""
    numeric = [i for i, name in enumerate(header) if name.partition("_")[0] in _QUANTITIES.keys() - {"pulsar"}]
    cells = [row[column] for row in rows[:: 1 + len(rows) // 1000] for column in numeric]
    commas = sum(cell.rfind(",") > cell.rfind(".") for cell in cells)
    return "," if commas > sum(cell.rfind(".") > cell.rfind(",") for cell in cells) else "."
