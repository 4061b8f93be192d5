"""EPTA's forecast and its cost: python benchmarks/forecast.py RUN_FOLDER [OUT], after a run of jobs/epta.toml."""

import statistics
import sys
import tempfile
import tomllib
from pathlib import Path

from common import ROOT, cholesky_seconds, cpu_seconds, files, header, row

import hpcpta
from hpcpta.analysis.stored_truth import stored_truth
from hpcpta.store.study_table import read_results


def tables_of(job, run_folder):
    tables = tomllib.loads((ROOT / "jobs" / job).read_text())
    tables["data"]["files"] = files("epta_dr2/*.feather")
    tables["mock"]["truth_from"] = str(run_folder)
    return tables


def main(run_folder, out):
    tables = tables_of("epta_forecast.toml", run_folder)
    truth = stored_truth(run_folder, [], "benchmark")[0]
    # This also loads the kernels.
    today = hpcpta.detect({key: tables[key] for key in ("data", "model")}, out / "detect", at=truth)[
        "optimal_statistic"
    ]
    unit = statistics.median(cholesky_seconds())
    seconds = cpu_seconds(hpcpta.study, tables, out / "forecast")[1]
    results = read_results(out / "forecast/results.csv")
    header("cells", "CPU s", "units", "expected_snr today", "A^2/sigma of detect", "S/N of the data")
    of_detect = 100 ** truth["gw_log10_A"] / today["sigma"]
    row(
        len(results["snr"]),
        seconds,
        round(seconds / unit),
        f"{results['expected_snr'][0]:.5f}",
        f"{of_detect:.5f}",
        today["snr"],
    )
    print(f"\n{(out / 'forecast/forecast.csv').read_text()}")

    seconds = cpu_seconds(hpcpta.study, tables_of("epta_hours.toml", run_folder), out / "hours")[1]
    hours = {name: column[0] for name, column in read_results(out / "hours/results.csv").items()}
    table = read_results(out / "hours/hours.csv")
    shares = {"best": table["cadence_factor"], "even": table["hours"].mean() / table["scheduled_hours"]}
    scenarios = {
        name: {"extra_years": 10, "cadence_factor": dict(zip(table["pulsar"].tolist(), factors.tolist(), strict=True))}
        for name, factors in shares.items()
    }
    hpcpta.study(tables | {"study": {"measure": "optimal_statistic", "scenarios": scenarios}}, out / "scheduled")
    header("hours a year", "as scheduled", "even", "best", "best, on real dates", "even, on real dates", "CPU s")
    snrs = [hours[f"expected_snr{share}"] for share in ("_as_scheduled", "_even", "")]
    row(round(hours["total_hours"]), *snrs, *read_results(out / "scheduled/results.csv")["expected_snr"], seconds)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]).absolute(), Path(sys.argv[2] if sys.argv[2:] else scratch))
