"""hpcpta beside enterprise and PTMCMCSampler, one core each, in one run: `make benchmark`."""

import common  # isort: skip

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tomli_w

STEPS = {"ng15_hd": 3000, "ng15_uncorrelated": 3000, "epta_hd": 400, "small": 3000}  # of each of four chains
PEER_STEPS, LEAST_PEER_ESS = 60_000, 30  # of PTMCMCSampler, on the small array: the whole one would take days


def small_array():
    tables = common.tables_of("ng15_hd")
    return tables | {"data": tables["data"] | {"files": tables["data"]["files"][common.SMALL_ARRAY]}}


def ours(case):
    from hpcpta.sampling.convergence import diagnose
    from hpcpta.sampling.sampler import advance

    with common.prepared(small_array() if case == "small" else common.tables_of(case)) as (problem, engines, setup_s):
        sampler, chains, seconds, units = engines.sampler(problem, None), [], 0, []
        for index in range(4):
            chain = common.burnt_in(sampler, 1, index)
            draws, taken = common.cpu_seconds(advance, sampler, chain, STEPS[case])
            chains, seconds = [*chains, draws[:, :-1]], seconds + taken
            units += common.cholesky_seconds()
        likelihood_s = np.median([common.cpu_seconds(engines.reduced, point)[1] for point in chains[0][:18]])
        points = common.points_of(problem.model.parameters.names)
        lnl = [float(engines.reduced(np.array([*point.values()]))) for point in points]
    sample_s = seconds / min(diagnose(draws).ess for draws in np.transpose(chains, (2, 0, 1)))
    background = np.array(chains)[:, :, problem.model.parameters.names.index("gw_log10_A")]
    figures = {"setup_s": setup_s, "gb": common.peak_gb(), "likelihood_s": likelihood_s, "sample_s": sample_s}
    figures["amplitude"] = np.quantile(background, [0.05, 0.5, 0.95]).tolist()
    print(json.dumps(figures | {"units": sample_s / np.median(units), "lnl": lnl}))


def whole_run():
    """Wall seconds from the command to its converged result on two ranks, and how they were spent."""
    with tempfile.TemporaryDirectory() as folder:
        (run_file := Path(folder, "run.toml")).write_text(tomli_w.dumps(common.tables_of("ng15_hd")))
        seconds, summary = common.whole_run(run_file, Path(folder, "out"), 2)
    assert summary["converged"]
    return seconds, summary["seconds"]


def help_seconds():
    began = time.perf_counter()
    subprocess.run([Path(sys.executable).with_name("hpcpta"), "--help"], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def main(peer_python, peer_steps=PEER_STEPS):
    seconds, spent = sorted((whole_run() for _ in range(3)), key=lambda run: run[0])[1]  # the first may also compile
    script, figures = Path(__file__).with_name("peer.py"), {}
    for case in list(STEPS)[:-1]:
        figures[case] = common.measure(script, case, python=peer_python), common.measure(__file__, "--ours", case)
    common.header("case", "figure", "enterprise", "hpcpta", "ratio")
    for case, (peer, own) in figures.items():
        assert np.ptp(np.subtract(peer["lnl"], own["lnl"])) < 1e-5, f"{case}: the two likelihoods differ"
        for key, label in (("setup_s", "set-up (s)"), ("gb", "memory (GB)"), ("likelihood_s", "one likelihood (s)")):
            common.row(case, label, peer[key], own[key], peer[key] / own[key])
        common.row(case, "effective samples per enterprise call", "", peer["likelihood_s"] / own["sample_s"], "")
        common.row(case, "one effective sample (units)", "", own["units"], "")
    peer = common.measure(script, "--sampling", peer_steps, python=peer_python)
    own = common.measure(__file__, "--ours", "small")
    ratio = peer["sample_s"] / own["sample_s"] if peer["ess"] >= LEAST_PEER_ESS else "too few samples to say"
    common.row("small", "one effective sample (s)", peer["sample_s"], own["sample_s"], ratio)
    common.row("small", "effective samples; steps for each", f"{peer['ess']:.0f}; {peer['steps']:.0f}", "", "")
    common.row("small", "log10 A", *(", ".join(f"{q:.2f}" for q in each["amplitude"]) for each in (peer, own)), "")
    calls = seconds / figures["ng15_hd"][0]["likelihood_s"]
    print(f"\nng15_hd on two ranks, from the command to convergence: {seconds:.1f} s, or {calls:.0f} enterprise calls.")
    shares = spent["checkpoints"] / seconds, spent["checkpoints"] / spent["sampling"]
    print("Checkpoints took {:.2%} of that, and {:.2%} of its sampling.".format(*shares))
    print(f"hpcpta --help answers in {sorted(help_seconds() for _ in range(5))[2]:.2f} s.")


if __name__ == "__main__":
    ours(sys.argv[2]) if sys.argv[1] == "--ours" else main(*sys.argv[1:])
