"""hpcpta beside enterprise and PTMCMCSampler, one core each, in one run: `make benchmark`."""

import common  # isort: skip

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CYCLES = {"ng15_hd": 3000, "ng15_uncorrelated": 3000, "epta_hd": 1000}  # of each of four chains
PEER_STEPS = 40_000  # of PTMCMCSampler, on the uncorrelated model: the correlated one would take days


def ours(case):
    import numpy as np

    from hpcpta.sampling.chain import advance, chain_rng
    from hpcpta.sampling.convergence import diagnose

    with common.prepared(common.REFERENCES / f"{case}.toml") as (problem, engines, setup_s):
        sampler, chains, seconds = engines.sampler(problem, None), [], 0
        for index in range(4):
            chain = sampler.start(chain_rng(1, index))
            advance(sampler, chain, sampler.burn_in)
            draws, taken = common.cpu_seconds(advance, sampler, chain, CYCLES[case])
            chains, seconds = [*chains, draws[:, :-1]], seconds + taken
        likelihood_s = np.median([common.cpu_seconds(engines.reduced, point)[1] for point in chains[0][:18]])
    sample_s = seconds / min(diagnose(draws).ess for draws in np.transpose(chains, (2, 0, 1)))
    print(json.dumps({"setup_s": setup_s, "gb": common.peak_gb(), "likelihood_s": likelihood_s, "sample_s": sample_s}))


def whole_run():
    """Wall seconds from the command to its converged result on two ranks, and how they were spent."""
    with tempfile.TemporaryDirectory() as folder:
        seconds, summary = common.whole_run(common.REFERENCES / "ng15_hd.toml", folder, 2)
    assert summary["converged"]
    return seconds, summary["seconds"]


def help_seconds():
    began = time.perf_counter()
    subprocess.run([Path(sys.executable).with_name("hpcpta"), "--help"], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def main(peer_python, peer_steps=PEER_STEPS):
    seconds, spent = sorted((whole_run() for _ in range(3)), key=lambda run: run[0])[1]  # the first may also compile
    figures = {}
    for case in CYCLES:
        steps = peer_steps if case == "ng15_uncorrelated" else 0
        peer = common.measure(Path(__file__).with_name("peer.py"), case, steps, python=peer_python)
        figures[case] = peer, common.measure(__file__, "--ours", case)
    common.header("case", "figure", "enterprise", "hpcpta", "ratio")
    for case, (peer, own) in figures.items():
        for key, label in (("setup_s", "set-up (s)"), ("gb", "memory (GB)"), ("likelihood_s", "one likelihood (s)")):
            common.row(case, label, peer[key], own[key], peer[key] / own[key])
        common.row(case, "effective samples per enterprise call", "", peer["likelihood_s"] / own["sample_s"], "")
        if "step_s" in peer:
            sample_s = peer["steps_per_sample"] * peer["step_s"]
            common.row(case, "one effective sample (s)", sample_s, own["sample_s"], sample_s / own["sample_s"])
            common.row(case, "PTMCMCSampler's steps for it", round(peer["steps_per_sample"]), "", "")
    calls = seconds / figures["ng15_hd"][0]["likelihood_s"]
    print(f"\nng15_hd on two ranks, from the command to convergence: {seconds:.1f} s, or {calls:.0f} enterprise calls.")
    shares = spent["checkpoints"] / seconds, spent["checkpoints"] / spent["sampling"]
    print("Checkpoints took {:.2%} of that, and {:.2%} of its sampling.".format(*shares))
    print(f"hpcpta --help answers in {sorted(help_seconds() for _ in range(5))[2]:.2f} s.")


if __name__ == "__main__":
    ours(sys.argv[2]) if sys.argv[1] == "--ours" else main(*sys.argv[1:])
