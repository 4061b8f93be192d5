"""Splits a text table into named columns, however it was typed or saved.

The csv module splits the lines into cells. The header is found by the names of its columns, and its separator is the
one that yields the most known names. A general sniffer cannot tell decimal commas from separators, or a title from a
header.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcpta.data.decoding import read_text
from hpcpta.errors import InputError
from hpcpta.quantities import Vector

SEPARATORS = ("\t", ";", "|", ",", " ")
HEADER_WITHIN_LINES = 1000  # how far down a file the header is looked for
HEADER_CHARACTERS = 10_000  # of each line that is looked at in that search
COMMENT_MARKS = ("#", "%", "//", "!", "```")
SPREADSHEET_ERRORS = ("#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!")
GENERAL2_START = "Starting general2 plugin"
GENERAL2_END = "Finished general2 plugin"

# The standard name of each quantity and unit, and its other spellings.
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
_QUANTITY_OF = {spelling: name for name, others in _QUANTITIES.items() for spelling in (name, *others.split())}
_UNIT_OF = {spelling: name for name, others in _UNITS.items() for spelling in (name, *others.split())}
_NUMBER = re.compile(r"[+-]?[\d.:]+([eEdD][+-]?\d+)?")
# A number whose thousands are marked, for each decimal mark.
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
        texts = self.texts(name)
        if self.decimal_mark == "." and "_" not in "".join(texts):
            with suppress(ValueError):  # Plain numbers, which are the rule, are read much faster all at once.
                return np.array(texts, dtype=float)
        return np.array([self.number(row, name, text) for row, text in enumerate(texts)])

    def number(self, row: int, name: str, text: str) -> float:
        """Return the value of one cell's `text`, under the table's decimal mark. `row` and `name` are for the error."""
        plain = text.lower().replace("d", "e").replace("_", "?")  # float() would take 1_0 for 10
        mark = self.decimal_mark
        other = "," if mark == "." else "."
        # Only a date is large enough to have its thousands marked. Elsewhere, 1,234 may as well be a fraction.
        if _GROUPED[mark].fullmatch(plain) and (mark in plain or other not in plain or name == "mjd"):
            plain = re.sub(f"[{other}' \u2019]", "", plain)
        try:
            value = float(plain.replace(",", "."))
        except ValueError:
            problem = f"'{text}' is not a number" if text else "the cell is empty"
            raise self.error(row, name, f"{problem}. Correct or remove that row.") from None
        if other in plain:
            problem = f"'{text}' has the decimal mark '{other}', and other numbers have '{mark}'"
            raise self.error(row, name, f"{problem}. Use one throughout.")
        return value

    def select(self, rows: Sequence[int]) -> "Cells":
        """Return a table of only the rows with these indices."""
        return replace(self, lines=[self.lines[row] for row in rows], rows=[self.rows[row] for row in rows])


class _Layout(NamedTuple):
    """Where a table's rows begin, and how they are split into named cells."""

    first_row: int  # an index into the file's lines
    separator: str
    header: list[str]


def read_cells(path: Path, wanted: str, columns: Sequence[str] | None = None) -> Cells:
    """Return a text table's rows under standard column names, without its titles, comments and repeated headers.

    Args:
        path: The table.
        wanted: The columns that it needs, for the message if it has no header.
        columns: The names of its columns, if it has no header.
    """
    lines = plain_signs(read_text(path)).split("\n")
    general2_marks = {line.strip(): index for index, line in enumerate(lines) if "general2" in line}
    start = general2_marks.get(GENERAL2_START, -1) + 1
    del lines[general2_marks.get(GENERAL2_END, len(lines)) :]
    layout = _find_header(path, lines, start)
    if not layout:
        if not columns:
            hint = 'For tempo2\'s general2 output, give its format under [data], as in columns = "{bat} {post} {err}".'
            raise InputError(f"{path}: no header was found. It needs the columns {wanted}. {hint}")
        layout = _find_first_row(path, lines, start, column_names(columns))

    header = layout.header
    names = header  # until a row of units completes them
    line_numbers = []
    rows: list[list[str]] = []
    for line_number, row in _split_rows(path, lines, layout):
        first_cell = next(filter(None, row), "")
        if not first_cell or (first_cell.startswith(COMMENT_MARKS) and first_cell not in SPREADSHEET_ERRORS):
            continue
        if not any(cell[-1:].isdigit() for cell in row):
            with_units = _with_units(header, row)
            if with_units and not rows:
                names = with_units
                continue
            if column_names(row) == header or with_units == names:  # files that were joined
                continue
        if any(row[len(header) :]) or any(header[len(row) :]):
            problem = f"it has {len(row)} cells, and the header {len(header)}"
            hint = "Correct or remove that row, or start it with # if it is a comment."
            raise InputError(f"{path}: line {line_number}: {problem}. {hint}")
        line_numbers.append(line_number)
        rows.append(row)
    repeated = [name for name in names if name and names.count(name) > 1]
    if repeated:
        problem = f"two columns give the '{repeated[0]}'"
        raise InputError(f"{path}: line {layout.first_row}: {problem}. Remove or rename one.")
    if not rows:
        raise InputError(f"{path}: the table has a header and no rows. Fill it in.")
    return Cells(path, names, line_numbers, rows, _decimal_mark(names, rows))


def _split_rows(path: Path, lines: list[str], layout: _Layout) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row of a table. A comment or a ruled line has no cells.

    Raises:
        InputError: A quoted cell runs past the end of its line. A stray quote would otherwise swallow rows of TOAs.
    """
    cleaned = (_trimmed(_without_comment(line), layout.separator) for line in lines[layout.first_row :])
    reader = csv.reader(cleaned, delimiter=layout.separator, skipinitialspace=True)
    for line_number in range(layout.first_row + 1, len(lines) + 1):
        try:
            cells = next(reader)
        except csv.Error:  # a cell of over 128 kB
            cells = None
        if cells is None or layout.first_row + reader.line_num > line_number:
            problem = "a cell does not end on this line"
            hint = "Remove the stray quote, or the line break within the cell."
            raise InputError(f"{path}: line {line_number}: {problem}. {hint}")
        yield line_number, list(map(str.strip, cells))


def _without_comment(line: str) -> str:
    """Return a table's line without a comment at its end, or "" if it is all a comment or a ruled line.

    A row that starts with a spreadsheet's error, such as #N/A, is no comment.
    """
    text = line.lstrip()
    is_comment = text.startswith(COMMENT_MARKS) and not text.startswith(SPREADSHEET_ERRORS)
    if is_comment or not text.strip("-=+|:,; \t"):
        return ""
    return line if '"' in line else line.partition(" # ")[0]


def _trimmed(line: str, separator: str) -> str:
    """Return a line ready for the csv module. Where spaces separate the cells, tabs do too, and the ends are cut."""
    return line.replace("\t", " ").strip() if separator == " " else line


def plain_signs(text: str) -> str:
    """Return text with plain - and " in place of the minus signs, dashes and curly quotes of word processors."""
    for typeset, plain in zip("\u2212\u2013\u2010\u2011\u201c\u201d", '----""', strict=True):
        text = text.replace(typeset, plain)
    return text


def column_names(cells: Sequence[str]) -> list[str]:
    """Return the standard name for each cell of a table's header, such as residual_us for 'Residuals (usec)'."""
    literal_names = [_words(cell) for cell in cells]
    names = [_standard_column(name) for name in literal_names]
    if {"pre", "post"} & set(names) and not any(name.startswith("residual") for name in names):
        # These are the names of tempo2's general2 plugin, and so the units are its own too.
        general2 = {
            "bat" if "bat" in names else "sat": "mjd",
            "post" if "post" in names else "pre": "residual_s",
            "error": "error_us",
            "freq": "freq_mhz",
        }
        names = [general2.get(name, name) for name in names]
    # A column that has the very name comes before one that only may mean it.
    return [literal if name in literal_names else name for name, literal in zip(names, literal_names, strict=True)]


def _standard_column(name: str) -> str:
    """Return a column's name like toa_err_usec as <quantity>_<unit> in standard spelling, or unchanged if unknown."""
    if name in _QUANTITY_OF:
        return _QUANTITY_OF[name]
    for underscore in reversed([index for index, letter in enumerate(name) if letter == "_"]):
        quantity = _QUANTITY_OF.get(name[:underscore])
        unit = _UNIT_OF.get(name[underscore + 1 :])
        if quantity and unit:
            return "mjd" if (quantity, unit) == ("mjd", "day") else f"{quantity}_{unit}"
    return name


def _words(cell: str) -> str:
    """Return a header's cell as lower-case words joined by underscores, with u for a micro sign and deg for degrees."""
    text = re.sub("[\u00b5\u03bc]", "u", cell.lower()).replace("\u00b0", " deg")
    return re.sub(r"[\W_]+", "_", text.replace("\ufffd", "x")).strip("_")


def _with_units(header: list[str], row: list[str]) -> list[str] | None:
    """Return a table's column names completed by `row`, if that is a row of units, and else None."""
    units = [_words(cell) for cell in row]
    if len(row) != len(header) or not any(units) or not all(not unit or unit in _UNIT_OF for unit in units):
        return None
    pairs = zip(header, units, strict=True)
    return column_names([f"{name}_{unit}" if name in _QUANTITIES else name for name, unit in pairs])


def _split_line(line: str, separator: str) -> list[str]:
    """Return the cells of a single line of a table, without their quotes and surrounding spaces."""
    reader = csv.reader([_trimmed(line[:HEADER_CHARACTERS], separator)], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _find_header(path: Path, lines: list[str], start: int) -> _Layout | None:
    """Find a table's header and separator at or after the line `start`, or return None if it has no header.

    A title or a comment may name some columns too. So the header is the line before the data that names the most
    known quantities, and a line that is no comment goes before one that is.

    Raises:
        InputError: A row of data stands above the header.
    """
    layout = None
    most_known = 2  # fewer known quantities make no header
    best_is_plain = False
    for index, line in enumerate(lines[start : start + HEADER_WITHIN_LINES], start):
        if most_known > 2 and _is_data(line):
            break
        text = line[:HEADER_CHARACTERS].lstrip("#%/! ")
        for separator in reversed(SEPARATORS):
            if separator not in text:
                continue
            # Among spaces, a unit in brackets belongs to the name before it.
            joined = re.sub(r" +(?=[(\[])", "_", text) if separator == " " else text
            header = column_names(_split_line(joined, separator))
            known = len({name.partition("_")[0] for name in header} & _QUANTITIES.keys())
            is_plain = known > 2 and not line.lstrip().startswith(COMMENT_MARKS)
            if (is_plain, known) >= (best_is_plain, most_known):
                layout = _Layout(index + 1, separator, header)
                most_known = known
                best_is_plain = is_plain
    if not layout:
        return None
    next_line = next(filter(str.strip, lines[layout.first_row :]), "")
    if most_known == 2 and not _is_data(next_line):
        return None
    width = sum(map(bool, layout.header))
    for line_number, line in enumerate(lines[start : layout.first_row - 1], start + 1):
        if _is_data(line, least=3) and sum(map(bool, _split_line(line, layout.separator))) == width:
            problem = "this row stands above the header"
            raise InputError(f"{path}: line {line_number}: {problem}. Move the header to the top.")
    return layout


def _is_data(line: str, least: int = 2) -> bool:
    """Return whether a table's line is no comment, and holds at least `least` numbers under any separator."""
    if line.lstrip().startswith(COMMENT_MARKS):
        return False
    words = re.split(r'[\s,;|"]+', line[:HEADER_CHARACTERS])
    return sum(bool(_NUMBER.fullmatch(word)) for word in words) >= least


def _find_first_row(path: Path, lines: list[str], start: int, header: list[str]) -> _Layout:
    """Find the first row of a table that has no header, and the separator that splits it into the given columns."""
    index = next((index for index in range(start, len(lines)) if _is_data(lines[index])), start)
    for separator in SEPARATORS:
        if index < len(lines) and len(_split_line(lines[index].strip(), separator)) == len(header):
            return _Layout(index, separator, header)
    problem = f"it has not the {len(header)} cells that data.columns names"
    raise InputError(f"{path}: line {index + 1}: {problem}. Correct those.")


def _decimal_mark(header: list[str], rows: list[list[str]]) -> str:
    """Return a table's decimal mark, "." or ",": the one that comes last in more numbers of up to 1,000 rows.

    A cell with the other mark is then refused, and never guessed at.
    """
    quantities = _QUANTITIES.keys() - {"pulsar"}
    numeric_columns = [column for column, name in enumerate(header) if name.partition("_")[0] in quantities]
    cells = [row[column] for row in rows[:: 1 + len(rows) // 1000] for column in numeric_columns]
    commas = sum(cell.rfind(",") > cell.rfind(".") for cell in cells)
    points = sum(cell.rfind(".") > cell.rfind(",") for cell in cells)
    return "," if commas > points else "."
