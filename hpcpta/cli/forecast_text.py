"""Forecasts and sensitivity curves as text for the terminal."""

import csv
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcpta.cli.text import MOST_ROWS, number, table
from hpcpta.errors import InputError, some_of
from hpcpta.store.spreadsheet_cells import from_cell

if TYPE_CHECKING:
    from hpcpta.analysis.repeated_years import RepeatedYear

CELL_HELP = "For a study file, which cell: once for each key of the grid, and for `scenario` or `realisation`."
MOST_FORECAST_ROWS = 40
PAPER_SNR = (
    "This S/N is the 2009 paper's. It counts each pulsar's power, with or without correlations, and is far above the "
    'significance of a detection. For that, use measure = "optimal_statistic".'
)


def cell_of(options: Sequence[str] | None) -> dict[str, str]:
    """Return the values that --cell KEY=VALUE options give. Raise InputError at one of another form."""
    cell = {}
    for option in options or ():
        key, sign, value = option.partition("=")
        if not sign:
            raise InputError(f"--cell: '{option}' is no KEY=VALUE. Write it like --cell extra_years=10.")
        cell[key.strip()] = value.strip()
    return cell


def repeated_years_text(years: Sequence["RepeatedYear"]) -> str:
    """Return the table of the observations that each pulsar's future repeats, with what a user should look at."""

    def sources(year: "RepeatedYear") -> str:
        """Return the telescopes of a year's TOAs with their shares, or else the backends."""
        shares = {name: f"{share:.0%}" if share >= 0.01 else "<1%" for name, share in year.telescopes.items() if name}
        return some_of([f"{name} {share}" for name, share in shares.items()], 4)

    rows = [
        [
            year.label,
            sources(year),
            f"{year.last_mjd:.0f}",
            str(year.observations),
            f"{year.toas:,}",
            number(1e6 * year.median_error_s),
        ]
        for year in years
    ]
    header = ["pulsar", "TOAs from", "up to MJD", "observations", "TOAs", "error (us)"]
    lines = ["The future repeats this year of each pulsar:", "", table(header, rows, left=2), ""]
    if single := [year.label for year in years if year.is_from_one_telescope]:
        lines.append(f"For {len(single)} pulsar(s) it is 90% or more from one telescope: {', '.join(single)}.")
    if lapsed := [year.label for year in years if year.has_lapsed]:
        problem = "These were not timed in the array's last year, and are taken up again: " + ", ".join(lapsed)
        lines.append(f"{problem}. A cadence_factor of 0 leaves one out of the future.")
    return "\n".join(lines)


def measure_lines(measure: str, folder: Path) -> list[str]:
    """Return what the terminal says of a finished study's S/N: what it counts, and any forecast's main table."""
    from hpcpta.report.forecast_text import assumptions
    from hpcpta.store.study_folder import StudyFiles

    files = StudyFiles(folder)
    if measure == "snr":
        return [PAPER_SNR]
    assumed = [text] if (text := assumptions(files, with_symbols=False)) else []
    if measure == "optimal_statistic" and files.forecast.exists():
        return _target_lines(files.forecast) + assumed
    if measure == "best_hours" and files.hours.exists():
        return _hours_lines(files.hours) + assumed
    return assumed


def _read_rows(path: Path) -> list[dict[str, str]]:
    """Return the rows of a CSV file, each by its columns' names."""
    with path.open(newline="", encoding="utf-8") as file:
        return [{key: from_cell(value) for key, value in row.items()} for row in csv.DictReader(file)]


def _shown(cell: str, form: str) -> str:
    """Return a CSV cell's number in this format, or a dash for an empty one."""
    return number(float(cell) if cell else None, form)


def _target_lines(path: Path) -> list[str]:
    """Return the table of forecast.csv: when each scenario reaches each S/N."""
    rows = _read_rows(path)
    time_axis = "extra_years" if "extra_years" in rows[0] else "years"
    forms = {"first_snr": ".2f", "last_snr": ".2f", "target_snr": "g", time_axis: ".1f", "year": ".1f"}
    cells = [[row["scenario"], *(_shown(row[key], form) for key, form in forms.items())] for row in rows]
    header = ["scenario", "first S/N", "last S/N", "reaches", f"at {time_axis}", "in the year"]
    intro = "The expected S/N of the correlations, by the optimal statistic:"
    ending = f"A dash is beyond the grid. The whole table is {path}, and .tex."
    return ["", intro, "", table(header, cells[:MOST_FORECAST_ROWS]), "", ending]


def _hours_lines(path: Path) -> list[str]:
    """Return the S/N that the best share of hours gives at each point of hours.csv, with its first pulsars."""
    cells = []
    for point, of_point in itertools.groupby(_read_rows(path), lambda row: row["point"]):
        rows = [row for row in of_point if float(row["hours"]) > 0]
        largest = some_of([f"{row['pulsar']} {float(row['hours']):.0f}" for row in rows], 3)
        snrs = [_shown(rows[0][f"expected_snr{share}"], ".2f") for share in ("", "_even", "_as_scheduled")]
        cells.append([point, largest, *snrs])
    header = ["point", "the most hours a year", "best S/N", "even", "as scheduled"]
    return ["", table(header, cells[:MOST_ROWS], left=2), "", f"Each pulsar's hours are in {path}, and .tex."]


def sensitivity_text(result: Mapping[str, Any], folder: Path) -> str:
    """Return the lowest point of each sensitivity curve, and the background's amplitude at each reference frequency."""
    background = result["background"]
    source = result["source"]
    lines = [
        f"To a background, the array is most sensitive at {1e9 * background['freq_hz']:.3g} nHz, "
        f"with h_c = {background['h_c']:.3g}.",
        f"A binary has an S/N of 1, as an rms over the sky and its orientation, from h = {source['h']:.3g}, "
        f"at {1e9 * source['freq_hz']:.3g} nHz.",
    ]
    if amplitudes := result.get("amplitudes"):
        titles = {"h_c": "h_c", "h_c_q05": "5%", "h_c_q95": "95%", "h_c_limit": "95% limit"}
        titles |= {"omega_gw": "Omega_GW", "omega_gw_limit": "95% limit"}
        keys = [key for key in titles if amplitudes[0].get(key) is not None]
        rows = [[f"{1e9 * row['freq_hz']:.4g}", *(number(row[key], ".3g") for key in keys)] for row in amplitudes]
        lines += ["", "The background:", "", table(["nHz", *(titles[key] for key in keys)], rows), ""]
    return "\n".join([*lines, f"The curves are in {folder / 'sensitivity.csv'}, with figures beside it."])
