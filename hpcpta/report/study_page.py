"""The report.html of a study over a grid: its figures, and its results averaged over the realisations."""

import base64
import hashlib
import math
from collections import defaultdict
from pathlib import Path

import numpy as np

from hpcpta.findings import Severity, from_json
from hpcpta.report.for_print import of_tables, write_for_print
from hpcpta.report.forecast_text import assumptions
from hpcpta.report.inputs import page_stamp
from hpcpta.report.latex import Latex, number
from hpcpta.report.numbers import from_rows
from hpcpta.report.study_figures import main_columns
from hpcpta.report.tables import Table
from hpcpta.report.templates import rendered
from hpcpta.store.atomic import read_document, replacing
from hpcpta.store.fingerprint import DATA_OF, MODEL_OF
from hpcpta.store.report_folder import ReportFiles
from hpcpta.store.study_folder import StudyFiles, StudyGrid
from hpcpta.store.study_table import read_results

MOST_COLUMNS = 4  # of results.csv, in the table of averages. Its CSV has all of them
MOST_ROWS = 200  # of that table, on the page
MEASURES = {
    "snr": "the signal-to-noise ratio of van Haasteren et al. (2009), which counts power without correlations",
    "optimal_statistic": "the optimal statistic, which counts the Hellings-Downs correlations alone",
    "best_hours": "the share of observing time that gives the highest expected optimal statistic",
    "maximum_likelihood": "the parameters of the highest likelihood, with their Fisher errors",
    "posterior": "the posterior",
    "calibration": "the rank of the truth among the posterior's draws",
}
# By measure: the columns that its table shows, with headings that say what each S/N counts.
HEADINGS = {
    "snr": {"snr": "S/N of the power", "expected_snr": "Expected S/N of the power"},
    "optimal_statistic": {"snr": "S/N of the correlations", "expected_snr": "Expected S/N of the correlations"},
    "best_hours": {
        "total_hours": "Hours a year",
        "expected_snr": "S/N at best",
        "expected_snr_even": "With even hours",
        "expected_snr_as_scheduled": "As scheduled",
    },
}

# By grid point and column: a mean and a standard deviation, each None if too few realisations have a value.
Averages = dict[tuple[str | float, ...], dict[str, tuple[float | None, float | None]]]


def write_study_report(folder: Path, anew: bool = False) -> None:
    """Write the page of a finished study and its table of averages, unless they are up to date and not wanted `anew`.

    Raises:
        InputError: The folder has a report.html that hpcpta did not write.
    """
    files = StudyFiles(folder)
    pictures = {path.stem: path.read_bytes() for path in sorted(folder.glob("*.png"))}
    assumed = assumptions(files)
    stamp = hashlib.sha256(b"".join([files.results.read_bytes(), assumed.encode(), *pictures.values()])).hexdigest()[
        :32
    ]
    if page_stamp(folder) == stamp and not anew:
        return
    grid = files.read_grid()
    averages = _averages(files, grid)
    columns = _shown_columns(grid, list(next(iter(averages.values()))))
    headings = [*grid.axes, *(HEADINGS.get(grid.measure, {}).get(column, column) for column in columns)]
    write_for_print(folder, of_tables([_table(grid, averages, columns, headings)]))
    findings = from_json(read_document(files.findings)["findings"]) if files.findings.exists() else []
    page = rendered(
        "study.html",
        folder,
        stamp=stamp,
        grid=grid,
        assumed=assumed,
        measure=MEASURES.get(grid.measure, grid.measure),
        averages=list(averages.items())[:MOST_ROWS],
        columns=columns,
        headings=headings,
        form_of=_form_of,
        settings={key: value for key, value in grid.fingerprint.items() if not key.startswith((MODEL_OF, DATA_OF))},
        stored={level.value: [finding for finding in findings if finding.severity is level] for level in Severity},
        pictures={name: base64.b64encode(picture).decode() for name, picture in pictures.items()},
        others=sorted(path.name for path in folder.iterdir() if path.suffix in (".pdf", ".csv", ".tex")),
    )
    with replacing(ReportFiles(folder).page) as file:
        file.write(page)


def _shown_columns(grid: StudyGrid, columns: list[str]) -> list[str]:
    """Return those columns of results.csv that the table of averages shows."""
    if grid.measure in HEADINGS:
        return list(HEADINGS[grid.measure])
    if grid.measure == "calibration":
        return [column for column in columns if column.endswith("_rank")][:MOST_COLUMNS]
    return main_columns(columns, grid.measure, grid.axes) or columns[:MOST_COLUMNS]


def _form_of(deviation: float | None) -> str:
    """Return the format of a mean and of its standard deviation, which gives two digits of that."""
    places = 1 - math.floor(math.log10(deviation)) if deviation else None
    return "#.4g" if places is None or places > 6 else f".{max(places, 0)}f"


def _averages(files: StudyFiles, grid: StudyGrid) -> Averages:
    """Return the mean and standard deviation of each result over the realisations that have it."""
    table = read_results(files.results)
    names = [name for name in table if name not in (*grid.axes, "realisation", "mock_seed")]
    rows = defaultdict(list)
    for row in range(len(table["realisation"])):
        rows[tuple(table[axis][row].item() for axis in grid.axes)].append(row)
    averages: Averages = {point: {} for point in rows}
    for point, of_point in rows.items():
        for name in names:
            known = table[name][of_point][np.isfinite(table[name][of_point])]
            deviation = float((known - known[0]).std(ddof=1)) if len(known) > 1 else None  # exactly 0 if all agree
            averages[point][name] = float(known.mean()) if len(known) else None, deviation
    return averages


def _table(grid: StudyGrid, averages: Averages, columns: list[str], headings: list[str]) -> Table:
    """Return the table of a study's averages, with these of its columns."""

    def cell(mean: float | None, deviation: float | None) -> Latex:
        """Return a mean with its standard deviation, if the realisations differ."""
        form = _form_of(deviation)
        return Latex(number(mean, form) + (rf" $\pm$ {number(deviation, form)}" if deviation else ""))

    rows = [
        [
            *(value if isinstance(value, str) else number(value, ".10g") for value in point),
            *(cell(*results[name]) for name in columns),
        ]
        for point, results in averages.items()
    ]
    numbers = from_rows(
        dict(zip(grid.axes, point, strict=True))
        | {
            f"{name}_{key}": value
            for name, pair in results.items()
            for key, value in zip(("mean", "sd"), pair, strict=True)
        }
        for point, results in averages.items()
    )
    over = f"Means and standard deviations over {grid.realisations:,} mock arrays"
    caption = f"{over if grid.realisations > 1 else 'One mock array'} at each point."
    caption += f" The measure is {MEASURES.get(grid.measure, grid.measure)}."
    return Table("averages", caption, headings, rows, numbers)
