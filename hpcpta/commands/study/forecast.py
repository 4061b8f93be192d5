"""What a finished forecast writes beside results.csv: tables and figures for a proposal."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.analysis.study_cells import Cells
from hpcpta.analysis.study_file import SCENARIO
from hpcpta.commands.study.forecast_measures import year_of
from hpcpta.inference.forecast import TIME_AXES, Curve, Row, scenario_name
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import DAY_S
from hpcpta.report.forecast_text import assumptions
from hpcpta.report.latex import number, save_table, typeset
from hpcpta.report.numbers import Numbers, csv_bytes, stacked
from hpcpta.store.atomic import replacing, write_document
from hpcpta.store.study_folder import Key, Record, StudyFiles, StudyGrid, label
from hpcpta.store.study_table import read_results

HOURS_SNRS = ("expected_snr", "expected_snr_even", "expected_snr_as_scheduled")


def write_forecast(files: StudyFiles, cells: Cells, records: Mapping[Key, Record]) -> None:
    """Write the tables and figures of a finished study of the optimal statistic, or of the best share of hours.

    They have the scenarios in the order of the study file, where results.csv has them sorted.
    """
    grid = cells.grid
    if cells.scenarios:
        place = grid.axes.index(SCENARIO)
        in_order = sorted(grid.points.items(), key=lambda point: cells.scenarios.index(point[1][place]))
        grid = replace(grid, points=dict(in_order))
    _write_assumed(files, grid, cells)
    if grid.measure == "best_hours":
        _write_hours(files, grid, records)
    else:
        _write_curves(files, grid, records, cells.target_snr)


def _write_assumed(files: StudyFiles, grid: StudyGrid, cells: Cells) -> None:
    """Write each scenario's true background, and the date at which a real array's future begins."""
    truths: dict[str, dict[str, float]] = {}
    for point, coordinates in grid.points.items():
        if (scenario := scenario_name(grid.axes, coordinates)) not in truths:
            problem, _ = cells.mock_problem(point, 0, Ranks(), is_lazy=True, with_residuals=False)
            truths[scenario] = {name: value for name, value in problem.truth.items() if name.startswith("gw_")}
    start = None
    if cells.real:
        mjd = max(float(pulsar.toas_s.max()) for pulsar in cells.real.pulsars) / DAY_S
        start = {"mjd": mjd, "year": year_of(mjd)}
    write_document(files.assumed, {"truth": truths, "start": start})


def _write_curves(files: StudyFiles, grid: StudyGrid, records: Mapping[Key, Record], targets: Sequence[float]) -> None:
    """Write each scenario's S/N over time, the years in which it reaches the targets, and its pulsars' shares."""
    from hpcpta.report.forecast_figures import save_curves, save_shares
    from hpcpta.report.study_figures import save_study

    time_axis = next((axis for axis in grid.axes if axis in TIME_AXES), None)
    cells: dict[str, list[tuple[float, Row]]] = defaultdict(list)
    for key in grid.cells():
        coordinates = grid.points[key[0]]
        years = coordinates[grid.axes.index(time_axis)] if time_axis else 0.0
        cells[scenario_name(grid.axes, coordinates)].append((years, records[key].values))
    curves = {name: Curve.of(of_scenario) for name, of_scenario in cells.items()}
    first = next(iter(curves.values()))
    if not np.isnan(first.calendar[0]):
        save_shares(curves, files.folder / "shares")
    if not time_axis or len(first.years) < 2:
        for path in (files.forecast, files.forecast.with_suffix(".tex"), files.folder / "curves.csv"):
            path.unlink(missing_ok=True)  # An earlier grid may have had years.
        save_study(read_results(files.results), grid.measure, grid.axes, files.figure)
        return
    time_axis = time_axis.removeprefix("mock.")
    by_scenario = {
        name: {time_axis: curve.years, "year": curve.calendar, "expected_snr": curve.expected}
        | {"mean_snr": curve.measured if grid.realisations > 1 else None, "sd_snr": curve.scatter}
        for name, curve in curves.items()
    }
    _write_csv(files.folder / "curves.csv", stacked(by_scenario, "scenario"))
    _write_targets(files, curves, time_axis, targets)
    save_curves(curves, time_axis, targets, files.figure.with_suffix(""))


def _write_targets(files: StudyFiles, curves: Mapping[str, Curve], time_axis: str, targets: Sequence[float]) -> None:
    """Write when each scenario reaches each S/N, as CSV and as LaTeX."""
    numbers: dict[str, Numbers] = {}
    rows = []
    for name, curve in curves.items():
        years = [curve.years_to(target) for target in targets]
        calendar = [curve.calendar_year(year) for year in years]
        ends = {"first_snr": curve.expected[0], "last_snr": curve.expected[-1]}
        numbers[name] = {"target_snr": list(targets), time_axis: years, "year": calendar} | ends
        rows.append([name, *(number(snr, ".1f") for snr in ends.values()), *(_when(curve, year) for year in years)])
    _write_csv(files.forecast, stacked(numbers, "scenario"))
    first = next(iter(curves.values()))
    headings = ["Scenario", *(f"S/N after {year:g} yr" for year in first.years[[0, -1]])]
    headings += [f"{'Time to' if np.isnan(first.calendar[0]) else 'Year of'} S/N {target:g}" for target in targets]
    caption = "The expected S/N of the optimal statistic for Hellings-Downs correlations, and when it reaches a value."
    save_table(files.forecast.with_suffix(".tex"), headings, rows, typeset(f"{caption} {assumptions(files)}"))


def _when(curve: Curve, years: float | None) -> str:
    """Return the time at which a scenario reaches an S/N, in words: as a calendar year if the array is real."""
    at = curve.years[-1] if years is None else years
    calendar = curve.calendar_year(at)
    text = f"{at:.1f} yr" if calendar is None else f"{calendar:.1f}"
    return f"after {text}" if years is None else f"by {text}" if years == curve.years[0] else text


def _write_hours(files: StudyFiles, grid: StudyGrid, records: Mapping[Key, Record]) -> None:
    """Write each point's best hours beside its scheduled ones, as means over its realisations."""
    from hpcpta.report.forecast_figures import save_hours

    by_point: dict[str, dict[str, Any]] = {}
    for point, coordinates in grid.points.items():
        rows: list[Row] = [records[point, realisation].values for realisation in range(grid.realisations)]
        means = {column: float(np.mean([row[column] for row in rows])) for column in rows[0]}
        suffix = "_scheduled_hours"
        names = [column.removesuffix(suffix) for column in means if column.endswith(suffix)]
        names.sort(key=lambda name: -means[f"{name}_hours"])
        best = np.array([means[f"{name}_hours"] for name in names])
        scheduled = np.array([means[f"{name}{suffix}"] for name in names])
        factors = np.divide(best, scheduled, out=np.zeros(len(best)), where=scheduled > 0)
        numbers = {"pulsar": names, "hours": best, "scheduled_hours": scheduled, "cadence_factor": factors}
        by_point[label(grid.axes, coordinates) or "all"] = numbers | {column: means[column] for column in HOURS_SNRS}
    table = stacked(by_point, "point")
    _write_csv(files.hours, table)
    shown = {"point": "Point"} if len(by_point) > 1 else {}
    shown |= {"pulsar": "Pulsar", "scheduled_hours": "Scheduled (h/yr)", "hours": "Best (h/yr)"}
    cells = [[entry if isinstance(entry, str) else number(entry, ".1f") for entry in table[key]] for key in shown]
    caption = "The share of the telescope time that gives the optimal statistic the highest expected S/N."
    if len(by_point) == 1:
        best_snr, even_snr, scheduled_snr = (f"{table[column][0]:.2f}" for column in HOURS_SNRS)
        caption += f" That is {best_snr}, against {scheduled_snr} as scheduled and {even_snr} with even hours."
    caption = typeset(f"{caption} {assumptions(files)}")
    save_table(files.hours.with_suffix(".tex"), list(shown.values()), zip(*cells, strict=True), caption)
    save_hours(by_point, files.figure.with_suffix(""))


def _write_csv(path: Path, numbers: Numbers) -> None:
    """Write columns to a CSV file."""
    with replacing(path) as file:
        file.write(csv_bytes(numbers))
