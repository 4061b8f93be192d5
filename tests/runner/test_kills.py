"""SIGKILL at seeded random moments changes no bit of the draws."""

import os
import re
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

import hpcpta as api
from hpcpta.store.checkpoint import read_checkpoint
from tests.helpers.doomed import DOOMED
from tests.helpers.support import MPIRUN, ROOT, assert_same_draws, needs_mpi, needs_petsc, small_run, write_toml

CASES = {
    "blocked": ({"burn_in": 150}, 100, 1200),  # settings; draws and Metropolis tests for each kill
    "metropolis": ({"method": "metropolis", "burn_in": 1500}, 600, 1000),
    "dense": ({"engine": "dense", "ranks_per_chain": 2, "burn_in": 100}, 15, 1200),
}


@pytest.mark.parametrize("kills", [3, pytest.param(50, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "case",
    [
        pytest.param("blocked", marks=needs_mpi),
        pytest.param("metropolis", marks=[needs_mpi, pytest.mark.long]),
        pytest.param("dense", marks=[needs_petsc, pytest.mark.long]),
    ],
)
def test_killed_and_resumed_on_changing_ranks(tmp_path, case, kills):
    settings, draws, tests = CASES[case]
    tables = small_run(chains=3, draws=draws * max(1, kills // 3), checkpoint_seconds=1e-6, **settings)
    run_file, out, rng = write_toml(tmp_path / "run.toml", tables), tmp_path / "out", np.random.default_rng(kills)

    def launch(folder, calls, kind):
        ranks = rng.choice([2, 4] if case == "dense" else [1, 2, 3])
        launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
        arguments = [*launcher, sys.executable, "-c", DOOMED, "run", run_file, "-o", folder, str(calls), kind]
        return subprocess.run(arguments, capture_output=True, text=True, timeout=600)

    seen = Counter()
    for kill in range(kills):
        kind = ["sync", "step", "rename"][kill % 3]
        calls = 2 if kill == 0 else rng.integers(1, tests if kind == "step" else 14)  # the first, within the first save
        done = launch(out, calls, kind)
        assert done.returncode in (-9, 9, 137), done.stdout + done.stderr
        saved = [path for path in (out / "checkpoint.h5", out / "checkpoint.previous.h5") if path.exists()]
        draws = read_checkpoint(saved[0]).draws if saved else None
        seen["before the first save" if draws is None else "after burn-in" if draws else "in burn-in"] += 1
        seen["in a write"] += bool(list(out.glob(".*.partial")))
    print(dict(seen))
    assert seen["before the first save"] and seen["in burn-in"] and seen["in a write"]
    assert kills < 50 or seen["after burn-in"]
    assert launch(out, -1, "step").returncode == 0
    if case == "dense":
        assert launch(tmp_path / "whole", -1, "step").returncode == 0
    else:
        api.run(run_file, tmp_path / "whole")
    assert_same_draws(out, tmp_path / "whole")


FORGETFUL = """
import runpy
from hpcpta.runner.chain_set import ChainSet

def resume(self, chains, real=ChainSet.resume):
    for chain in chains:
        chain.rng.random()
    real(self, chains)

ChainSet.resume = resume
runpy.run_module("tests.kills", run_name="__main__")
"""


@needs_mpi
@pytest.mark.long
def test_make_kills_finds_a_resume_that_skips_one_random_number(tmp_path):
    arguments = [sys.executable, "-c", FORGETFUL, "study-calibration"]
    done = subprocess.run(arguments, cwd=ROOT, env=os.environ | {"TMPDIR": tmp_path}, capture_output=True, text=True)
    assert done.returncode == 1 and re.search("killed-.*these differ.*results.csv", done.stdout), (
        done.stdout + done.stderr
    )
