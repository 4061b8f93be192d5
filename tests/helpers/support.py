"""What many tests need: the outside data, the command line, and small arrays."""

import json
import shutil
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from hpcpta.analysis.problem import load_problem
from hpcpta.analysis.run_file import read_run_file
from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.dense.engine import DenseLikelihood
from hpcpta.likelihood.reduced.compression import compress
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.linalg.lapack import LapackSolver
from hpcpta.model.builder import ModelBuilder, metadata_of
from hpcpta.model.settings import ModelSettings
from hpcpta.parallel.ranks import Ranks
from hpcpta.store.chain_file import read_chains

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
REFERENCES = SHARED / "references"
MPIRUN = shutil.which("mpirun") or shutil.which("mpirun", path=Path(sys.executable).parent)

needs_shared = pytest.mark.skipif(not REFERENCES.is_dir(), reason="../shared, with the outside data, is absent")
needs_mpi = pytest.mark.skipif(not MPIRUN, reason="there is no mpirun")
needs_petsc = pytest.mark.skipif(not (MPIRUN and find_spec("slepc4py")), reason="PETSc and SLEPc are not installed")
needs_mounts = pytest.mark.skipif(
    not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"], capture_output=True).returncode != 0,
    reason="this user may not make a mount namespace",
)

TRUTH = {"gw_log10_A": -14.0, "gw_gamma": 4.0}
RED_TRUTH = {"red_noise_log10_A": -14.2, "red_noise_gamma": 3.0}


def wait_for(condition, what, timeout=90):
    """Return the first true value of `condition()`, or fail after `timeout` seconds, naming `what` was awaited."""
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return found


def stored_draws(folder):
    """Each parameter's draws, and under "lp" the log density, of whichever kind it is."""
    [density] = read_chains(folder / "chains.h5", group="sample_stats").values()
    return read_chains(folder / "chains.h5") | {"lp": density}


def assert_same_draws(folder, expected_folder):
    """Bit for bit, ln posterior included."""
    found, expected = stored_draws(folder), stored_draws(expected_folder)
    assert list(found) == list(expected)
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name, strict=True)


def command(*arguments, ranks=1):
    """Return the arguments that start hpcpta's command line, under mpirun if there are several ranks."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "hpcpta", *map(str, arguments)]


def hpcpta(*arguments, ranks=1, expect=0, timeout=300, **options):
    """Run the real command, and check its exit status."""
    done = subprocess.run(command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == expect, done.stdout + done.stderr
    return done


def small_run(correlation="hd", red_noise=True, **sampler):
    """The tables of a run on a mock that takes a second or so."""
    model = {"gw": {"correlation": correlation, "frequencies": 4}}
    return {
        "mock": {"pulsars": 3, "toas": 30, "jitter_days": 9.0, "truth": TRUTH | (RED_TRUTH if red_noise else {})},
        "model": model | ({"red_noise": {"frequencies": 6}} if red_noise else {}),
        "sampler": {"chains": 2, "burn_in": 60, "draws": 60} | sampler,
    }


def write_toml(path, tables):
    """Write the tables as a TOML file, and return its path."""
    path.write_text(tomli_w.dumps(tables))
    return path


def reference(name):
    """A reference's run file, its points, and ln L at each less that at the first."""
    content = json.loads((REFERENCES / f"{name}.json").read_text())
    return REFERENCES / f"{name}.toml", content["points"], np.array(content["delta_lnl"])


def load_array(tables):
    """Return the model and the pulsars that a run file, or its tables, describe."""
    problem = load_problem(read_run_file(tables), Ranks())
    return problem.model, [problem.load(index) for index in range(len(problem.model.pulsars))]


def model_of(pulsars, settings):
    """Return the model that the `[model]` tables in `settings` give for these pulsars."""
    settings = ModelSettings.model_validate(settings)
    return ModelBuilder(settings, [metadata_of(pulsar, settings) for pulsar in pulsars]).build()


def reduced_engine(model, pulsars):
    """Return the reduced likelihood of these pulsars, on one rank."""
    return ReducedLikelihood(model, [compress(model, index, pulsar) for index, pulsar in enumerate(pulsars)])


def dense_engine(model, pulsars):
    """Return the dense likelihood of these pulsars, with LAPACK on one rank."""
    return DenseLikelihood(model, pulsars, LapackSolver())


def random_pulsar(rng, name, epochs=14, channels=3, backends=("A", "B"), **fields):
    """Uneven epochs of simultaneous TOAs, at several radio frequencies."""
    count, direction = epochs * channels, rng.standard_normal(3)
    epochs_s = (55000 + np.sort(rng.uniform(0, 2500, epochs))) * 86400
    given = {
        "position": direction / np.linalg.norm(direction),
        "toas_s": np.repeat(epochs_s, channels) + rng.uniform(0, 0.3, count),
        "residuals_s": rng.normal(0, 4e-7, count),
        "errors_s": rng.uniform(1e-7, 4e-7, count),
        "backends": np.repeat(np.resize(backends, epochs), channels),
        "radio_mhz": rng.uniform(700, 2500, count),
    }
    return Pulsar(name=name, source="test", **(given | fields))
