"""The CPU time of whole runs in one process: python benchmarks/converge.py RUN.toml ..."""

import common  # isort: skip

import sys
import tempfile
import time
from pathlib import Path

import hpcpta

if __name__ == "__main__":
    common.header(
        "run file", "engine", "converged", "least ESS", "likelihood calls", "CPU-minutes", "common parameters"
    )
    for run_file in map(Path, sys.argv[1:]):
        with tempfile.TemporaryDirectory() as folder:
            began = time.process_time()
            summary = hpcpta.run(run_file, folder).summary
        minutes, parameters = (time.process_time() - began) / 60, summary["parameters"]
        ess = round(min(each["ess"] for each in parameters.values()))
        ranges = [
            "{0} {q05:.2f}, {median:.2f}, {q95:.2f}".format(n, **parameters[n])
            for n in summary["common_parameters"][:2]
        ]
        common.row(
            run_file.name,
            summary["engine"],
            summary["converged"],
            ess,
            summary["likelihood_calls"],
            minutes,
            "; ".join(ranges),
        )
