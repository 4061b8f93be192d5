"""The time of an S/N cell, and the paper's S/N for five arrays: python benchmarks/studies.py [realisations]"""

import sys
import tempfile
import time
from pathlib import Path

from common import header, row

from hpcpta.commands.study.command import study
from hpcpta.store.study_table import read_results

TRUTH = {"gw_log10_A": -14.7614, "gw_gamma": 13 / 3}
ARRAYS = [(5, 100, 100), (5, 60, 100), (7.5, 45, 100), (10, 120, 100), (5, 60, 500)]


def timed(mock, realisations):
    """The S/N of each cell, and wall and CPU milliseconds a cell, with the checks, the log and the figure."""
    tables = {"mock": mock | {"truth": TRUTH}, "model": {"gw": {}}, "study": {"realisations": realisations}}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter(), time.process_time()
        study(tables, folder)
        spent = time.perf_counter() - began[0], time.process_time() - began[1]
        return read_results(Path(folder, "results.csv"))["snr"], *(1000 * each / realisations for each in spent)


def main(realisations):
    timed({}, 1)  # loads the libraries
    header("20 pulsars: years, TOAs, ns", "dates", "mean S/N", "s.d.", "ms a cell", "CPU ms a cell")
    cases = [(array, 0.0, realisations) for array in ARRAYS] + [(ARRAYS[0], 3.0, 3)]
    for (years, toas, error_ns), jitter_days, count in cases:
        snr, *times = timed({"years": years, "toas": toas, "error_ns": error_ns, "jitter_days": jitter_days}, count)
        dates = "their own" if jitter_days else "shared"
        row(f"{years}, {toas}, {error_ns}", dates, f"{snr.mean():.2f}", f"{snr.std(ddof=1):.2f}", *times)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
