"""Whole runs at three seeds, beside enterprise's likelihood: python benchmarks/speed.py PEERS_PYTHON OUT [CASE ...]

Each measurement is kept in OUT, so the command resumes. Remove OUT once the code has changed. The unit is that of
converge.py. enterprise cannot hold all of PPTA's model, so both codes are also timed on its first PPTA_PULSARS.
"""

import common  # isort: skip

import json
import statistics
import sys
import tempfile
import time
from pathlib import Path

import converge
import numpy as np
from ranks import draws_digest

CASES = ("ng15_hd", "ng15_detect", "epta_hd", "ppta_hd", "three_arrays")
PPTA_PULSARS = 22  # which take 11 GB in enterprise. All 29 fail within 20 GB
PEER_CASES = {"ng15_hd": "ng15_hd", "ng15_detect": "ng15_hd", "epta_hd": "epta_hd", "ppta_hd": "ppta_part"}
MOST_DIFFERENCE = 1e-3  # between the two codes' ln L, but for a constant


def kept(path, measure):
    """The measurement in this file, which is made if it is not there."""
    if not path.exists():
        path.write_text(json.dumps(measure()))
    return json.loads(path.read_text())


def tables_of(peer_case):
    return common.tables_of("ppta_hd", PPTA_PULSARS) if peer_case == "ppta_part" else common.tables_of(peer_case)


def our_likelihood(peer_case):
    with common.prepared(tables_of(peer_case)) as (problem, engines, setup_s):
        points = [np.array([*point.values()]) for point in common.points_of(problem.model.parameters.names)]
        values, times = zip(*(common.cpu_seconds(engines.reduced, point) for point in points), strict=True)
    figures = {"setup_s": setup_s, "gb": common.peak_gb(), "likelihood_s": statistics.median(times)}
    print(json.dumps(figures | {"lnl": [*map(float, values)]}))


def likelihoods(peer_case, peer_python, out):
    """enterprise's figures and ours, once the two likelihoods are seen to agree."""
    given = peer_case
    if peer_case == "ppta_part":
        (given := out / "ppta_tables.json").write_text(json.dumps(tables_of(peer_case)))
    script = Path(__file__).with_name("peer.py")
    peer = kept(out / f"{peer_case}-enterprise.json", lambda: common.measure(script, given, python=peer_python))
    ours = kept(out / f"{peer_case}-hpcpta.json", lambda: common.measure(__file__, "--ours", peer_case))
    assert np.ptp(np.subtract(peer["lnl"], ours["lnl"])) < MOST_DIFFERENCE, f"{peer_case}: the two likelihoods differ"
    return peer, ours


def whole_run(case, seed):
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        found = common.measure(converge.__file__, "--one", case, folder, "--seed", seed)
        return found | {"wall_s": time.perf_counter() - began, "draws": draws_digest(folder)}


def main(peer_python, out, *cases):
    out = Path(out)
    out.mkdir(parents=True, exist_ok=True)
    cases = cases or CASES
    runs = {
        case: [kept(out / f"{case}-{seed}.json", lambda: whole_run(case, seed)) for seed in converge.SEEDS]  # noqa: B023
        for case in cases
    }
    peers = {name: likelihoods(name, peer_python, out) for name in {PEER_CASES.get(case): 0 for case in cases} if name}

    common.header("case", "figure", "enterprise", "hpcpta", "ratio")
    for name, (peer, ours) in peers.items():
        for key, label in (("setup_s", "set-up (s)"), ("gb", "memory (GB)"), ("likelihood_s", "one likelihood (s)")):
            common.row(name, label, peer[key], ours[key], peer[key] / ours[key])
        common.row(
            name, "scatter of the difference in ln L", "", float(np.ptp(np.subtract(peer["lnl"], ours["lnl"]))), ""
        )

    titles = "units by seed", "median", "with the unit timed only at the ends", "CPU-s", "most GB"
    common.header("case", "converged", *titles, "in enterprise's likelihoods")
    for case, of_case in runs.items():
        units = [round(run["seconds"] / run["unit_s"]) for run in of_case]
        seconds = statistics.median(run["seconds"] for run in of_case)
        calls = round(seconds / peers[PEER_CASES[case]][0]["likelihood_s"]) if case in PEER_CASES else ""
        converged = all(run["summary"]["converged"] for run in of_case)
        by_ends = statistics.median(round(run["seconds"] / run["unit_at_ends_s"]) for run in of_case)
        most_gb = max(run["gb"] for run in of_case)
        common.row(case, converged, units, statistics.median(units), by_ends, seconds, most_gb, calls)


if __name__ == "__main__":
    our_likelihood(sys.argv[2]) if sys.argv[1] == "--ours" else main(*sys.argv[1:])
