"""A study's results.csv."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpcpta.store.atomic import replacing
from hpcpta.store.spreadsheet_cells import as_cell, from_cell
from hpcpta.store.study_folder import Key, Record, StudyGrid

DIGITS = 7  # beyond which processors and numbers of ranks may round differently

Table = dict[str, NDArray]  # by column: numbers where all entries are, with NaN for an empty one, and else text


def write_results(path: Path, grid: StudyGrid, records: Mapping[Key, Record]) -> bool:
    """A row for each finished cell. Returns False, and leaves the file alone, if it already says the same."""
    done = [record for key in grid.cells() if (record := records.get(key)) and not record.error]
    columns = sorted(dict.fromkeys(name for record in done for name in record.values), key="mock_seed".__eq__)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_cell, [*grid.axes, "realisation", *columns]))
    for record in done:
        values = map(record.values.get, columns)
        entries = (f"{value:.{DIGITS}g}" if isinstance(value, float) else value for value in values)
        writer.writerow([*map(as_cell, grid.points[record.point]), record.realisation, *entries])
    if path.exists() and path.read_bytes() == text.getvalue().encode():
        return False
    with replacing(path) as file:
        file.write(text.getvalue().encode())
    return True


def read_results(path: Path) -> Table:
    with path.open(newline="", encoding="utf-8") as file:
        return {from_cell(name): _column(entries) for name, *entries in zip(*csv.reader(file), strict=True)}


def _column(entries: list[str]) -> NDArray:
    try:
        return np.array([float(entry or "nan") for entry in entries])
    except ValueError:
        return np.array([from_cell(entry) for entry in entries])
