"""What the benchmarks share. They import this first, so that every library gets one thread.

The data are in the folder $HPCPTA_DATA, whose layout docs/developing.md gives.
"""

import json
import os
import random
import resource
import signal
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
DATA = Path(os.environ.get("HPCPTA_DATA") or ROOT.parent / "shared" / "data").absolute()
os.environ["HPCPTA_DATA"] = str(DATA)  # for the processes that a benchmark starts, in whatever folder
SMALL_ARRAY = slice(None, None, 6)  # of ng15_hd's files, in the order of their names


def files(pattern):
    return sorted(map(str, DATA.glob(pattern))) or sys.exit(f"There is no {DATA / pattern}. Set HPCPTA_DATA.")


def tables_of(case, ppta_pulsars=None):
    """The run file of ng15_hd, ng15_uncorrelated, epta_hd, ppta_hd or three_arrays. PPTA may be cut short."""
    if case == "three_arrays":
        sys.path.append(str(ROOT / "jobs/published"))
        from ipta import COMMON

        return {"arrays": {array: tables_of(f"{array}_hd") for array in ("ng15", "epta", "ppta")}, "model": COMMON}
    array, kind = case.split("_")
    correlation = {"hd": "hd", "uncorrelated": "none"}[kind]
    if array == "ppta":
        sys.path.append(str(ROOT / "jobs/published"))
        from ppta import model

        paths = files("ppta_dr3/*.feather")[:ppta_pulsars]
        return {"data": {"files": paths}, "model": model([Path(path).stem for path in paths], correlation)}
    if array == "epta":
        own = {name: {"frequencies": "from-noise"} for name in ("red_noise", "dm_gp", "chrom_gp")}
        gw = {"correlation": correlation, "frequencies": 9}
        return {"data": {"files": files("epta_dr2/*.feather")}, "model": {"gw": gw} | own}
    data = {"files": files("ng15/*.hdf5"), "noise": files("ng15/15yr_wn_dict.json")[0]}
    return {
        "data": data,
        "model": {"gw": {"correlation": correlation, "frequencies": 14}, "red_noise": {"frequencies": 30}},
    }


def points_of(names, count=6):
    """Where two codes' ln L are compared: the same values for the same names, in any order and any environment."""
    ranges = {"gp_sw_log10_A": (-8, -6.5), "log10_Amp": (-7, -6), "log10_A": (-15, -13.3), "gamma": (2, 5)}
    ranges |= {"log10_rho": (-8, -6.5), "kappa": (0.1, 0.5), "n_earth": (2, 6), "_t0": (54000, 57500)}
    ranges |= {"_epoch": (53800, 54000)} | dict.fromkeys(("log10_tau", "log10_sigma", "dmexp", "_phase"), (1, 2))
    ranges[""] = (-8.5, -7.5)

    def value(name, number):
        return random.Random(f"{name} {number}").uniform(*next(ends for key, ends in ranges.items() if key in name))

    return [{name: value(name, number) for name in names} for number in range(count)]


def measure(*arguments, ranks=1, python=sys.executable):
    """Run a script in processes of its own, and return the JSON on its last line."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run([*launcher, python, *map(str, arguments)], stdout=subprocess.PIPE, text=True, check=True)
    # Under mpirun the output is a terminal, to which a library may add the codes that reset its colours.
    return json.loads(done.stdout.replace("\x1b[0m", "").splitlines()[-1])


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


def burnt_in(sampler, seed, index):
    """That chain of a run with this seed, at the end of its burn-in."""
    from hpcpta.sampling.chain import chain_rng
    from hpcpta.sampling.sampler import advance

    advance(sampler, chain := sampler.start(chain_rng(seed, index)), sampler.burn_in)
    return chain


def cpu_seconds(work, *arguments):
    """The work's result, and its time."""
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def cholesky_seconds(count=7):
    """A few timings of the unit of cost."""
    import numpy as np
    from scipy.linalg import lapack

    matrices = (np.asfortranarray(np.eye(1680) + 0.5) for _ in range(count))
    return [
        cpu_seconds(lambda m: lapack.dpotrf(m, lower=True, overwrite_a=True, clean=False), each)[1] for each in matrices
    ]


@contextmanager
def unit_timed_throughout(every_s=2.0):
    """Yields a list that gets a timing of the unit at even strides of CPU time, and what that interruption cost.

    A shared machine's speed can change by half from one minute to the next, so timings at the ends of a long run say
    little of it.
    """
    timings = []
    signal.signal(signal.SIGPROF, lambda *_: timings.append(cpu_seconds(lambda: cholesky_seconds(1)[0])))
    signal.setitimer(signal.ITIMER_PROF, every_s / 2, every_s)
    try:
        yield timings
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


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
