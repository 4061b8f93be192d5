"""The CPU time of whole commands, each in one process: python benchmarks/converge.py [--seeds] [--estimate] CASE ...

A case is a run file, or a name in CASES. The unit is one Cholesky factorisation of size 1,680, timed all through.
--seeds gives a row for each of SEEDS, and their median. Without it a case has its own seed, which by default is 1.
--estimate sets the time that `check` gives beside the real one.
"""

import common  # isort: skip

import json
import os
import statistics
import sys
import tempfile
import time
import tomllib
from pathlib import Path

SEEDS = (1, 2, 3)
WHITE = {"efac": {"uniform": [0.1, 5]}, "log10_tnequad": {"uniform": [-9, -5]}}
B1855 = {"files": [str(common.DATA / "partim/ng15/*.par")], "clock": str(common.DATA / "partim/clock")}
INCLUSION = {
    "red_noise": {"frequencies": 20, "span": "pulsar", "optional": True},
    "dm_gp": {"frequencies": 40, "optional": True},
}
OPTIONAL = {
    "gw": {"frequencies": 9},
    "red_noise": {"frequencies": {"uniform": [10, 60]}, "optional": True},
    "dm_gp": {"frequencies": {"uniform": [10, 100]}, "optional": True},
}
CASES = {  # the command, the run file of common.py, and what changes in it
    "ng15_hd": ("run", "ng15_hd", {}),
    "ng15_uncorrelated": ("run", "ng15_uncorrelated", {}),
    "ng15_ephemeris": ("run", "ng15_hd", {"model.ephemeris": {}}),
    "ng15_source": ("run", "ng15_hd", {"model.cw": {"pulsar_term": True, "log10_fgw": {"uniform": [-9, -7.523]}}}),
    "ng15_free": ("run", "ng15_hd", {"model.gw.spectrum": "free"}),
    "ng15_detect": ("detect", "ng15_hd", {}),
    "b1855_noise": ("noise", "ng15_hd", {"data": B1855}),
    "epta_hd": ("run", "epta_hd", {}),
    "epta_blocked": ("run", "epta_hd", {"sampler.method": "blocked"}),
    "epta_white": ("run", "epta_hd", {"model.white": WHITE}),
    "epta_inclusion": ("run", "epta_hd", {"model": INCLUSION}),
    "epta_optional": ("run", "epta_hd", {"model": OPTIONAL}),
    "ppta_hd": ("run", "ppta_hd", {}),
    "ppta_uncorrelated": ("run", "ppta_hd", {"model.gw.correlation": "none"}),
    "three_arrays": ("run", "three_arrays", {}),
}


def tables_of(case):
    _, name, changes = CASES[case]
    tables = common.tables_of(name)
    for path, value in changes.items():
        *keys, last = path.split(".")
        table = tables
        for key in keys:
            table = table.setdefault(key, {})
        table[last] = value
    return tables


def one(case, folder, *flags):
    import hpcpta

    command, given = (CASES[case][0], tables_of(case)) if case in CASES else ("run", Path(case).absolute())
    if "--seed" in flags:
        if case not in CASES:
            os.chdir(given.parent)  # to which the file's paths are relative
            given = tomllib.loads(given.read_text())
        given.setdefault("sampler", {})["seed"] = int(flags[flags.index("--seed") + 1])
    at_start, spent = common.cpu_seconds(common.cholesky_seconds)
    with common.unit_timed_throughout() as timings:
        getattr(hpcpta, command)(given, folder)
    seconds = time.process_time() - spent - sum(cost for _, cost in timings)
    runs = [path.parent for path in sorted(Path(folder).rglob("summary.json")) if "between" not in path.parts]
    summary = hpcpta.load(next((run for run in runs if run.name == "hd"), runs[0])).summary
    unit_s = statistics.harmonic_mean([unit for unit, _ in timings] or at_start)
    found = {"seconds": seconds, "unit_s": unit_s, "gb": common.peak_gb(), "summary": summary, "estimate": ""}
    found["unit_at_ends_s"] = statistics.median(at_start + common.cholesky_seconds())
    if command == "run" and "--estimate" in flags:
        found["estimate"] = 60 * hpcpta.check(given).minutes * summary["chains"] / summary["seconds"]["sampling"]
    print(json.dumps(found))


def print_row(label, case, flags):
    """Run a case and print its row. Return its least ESS, CPU seconds, units and GB."""
    with tempfile.TemporaryDirectory() as folder:
        found = common.measure(__file__, "--one", case, folder, *flags)
    summary, parameters = found["summary"], found["summary"]["parameters"]
    ess = round(min(each["ess"] for each in parameters.values()))
    shown = (
        "{0} {q05:.2f}, {median:.2f}, {q95:.2f}".format(n, **parameters[n]) for n in summary["common_parameters"][:2]
    )
    figures = ess, round(found["seconds"]), round(found["seconds"] / found["unit_s"]), found["gb"]
    common.row(label, summary["method"], summary["converged"], *figures, found["estimate"], "; ".join(shown))
    return figures


def main(arguments):
    flags = [each for each in arguments if each in ("--estimate", "--seeds")]
    common.header("case", "method", "converged", "least ESS", "CPU-s", "units", "GB", "estimate / time", "background")
    for case in (each for each in arguments if each not in flags):
        if "--seeds" in flags:
            rows = [print_row(f"{case}, seed {seed}", case, [*flags, "--seed", seed]) for seed in SEEDS]
            common.row(f"{case}, median", "", "", *map(statistics.median, zip(*rows, strict=True)), "", "")
        else:
            print_row(case, case, flags)


if __name__ == "__main__":
    one(*sys.argv[2:]) if sys.argv[1] == "--one" else main(sys.argv[1:])
