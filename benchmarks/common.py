"""What the benchmarks share. They import this first, so that every library gets one thread."""

import json
import os
import resource
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[name] = "1"
os.environ |= {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}

ROOT = Path(__file__).resolve().parents[1]
REFERENCES = ROOT.parent / "shared" / "references"
SMALL_ARRAY = slice(None, None, 6)  # of ng15_hd's files, in the order of their names


def measure(*arguments, ranks=1, python=sys.executable):
    """Run a script in processes of its own, and return the JSON on its last line."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run([*launcher, python, *map(str, arguments)], stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def whole_run(run_file, out, ranks):
    """Wall seconds from the command to its end, and the run's summary."""
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "hpcpta", "run", run_file, "-o", out]
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began, json.loads(Path(out, "summary.json").read_text())


@contextmanager
def prepared(run_file):
    """The problem, its engines, and the CPU seconds that they took: reading, compressing and loading the kernels."""
    from hpcpta.analysis.engines import engines_for
    from hpcpta.analysis.plan import plan_sampling
    from hpcpta.analysis.problem import load_problem
    from hpcpta.analysis.run_file import read_run_file
    from hpcpta.parallel.ranks import Ranks

    began = time.process_time()
    problem = load_problem(read_run_file(run_file), Ranks())
    with engines_for(problem, plan_sampling(problem), Ranks(), 1) as engines:
        engines.compile()
        yield problem, engines, time.process_time() - began


def cpu_seconds(work, *arguments):
    """The work's result, and its time."""
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def cholesky_seconds():
    """A few timings of the unit of cost."""
    import numpy as np
    from scipy.linalg import lapack

    matrices = (np.asfortranarray(np.eye(1680) + 0.5) for _ in range(7))
    return [
        cpu_seconds(lambda m: lapack.dpotrf(m, lower=True, overwrite_a=True, clean=False), each)[1] for each in matrices
    ]


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
