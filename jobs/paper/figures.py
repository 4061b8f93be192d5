"""Reproduces the twelve figures of van Haasteren et al. (2009): python jobs/paper/figures.py OUT

It runs the files beside it, one for each core at a time, and goes on where an earlier call stopped.
"""

import os
import resource
import subprocess
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import tomli_w
from drawing import draw_all
from findings import findings

HERE = Path(__file__).parent
RUNS = ("03_lorentzian", "04_power_law", "02_white")  # the longest first
FIT_HARMONICS = 12


def commands(out: Path) -> list[list[str]]:
    def command(verb: str, path: Path, *options: str) -> list[str]:
        return [verb, str(path), "-o", str(out / path.stem), *options]

    runs = [HERE / f"{name}.toml" for name in RUNS]
    fits = [for_fit(path, out) for path in runs if not (out / path.stem / "fit.json").exists()]
    return [
        *(command("run", path) for path in runs),
        *(command("fit", path, "--starts", "1") for path in fits),
        *(command("study", path) for path in sorted(HERE.glob("*.toml")) if "[study]" in path.read_text()),
    ]


def for_fit(path: Path, out: Path) -> Path:
    """The maxima lie at steep slopes, where few harmonics suffice and make the search ten times as quick."""
    tables, copy = tomllib.loads(path.read_text()), out / path.stem / path.name
    tables["model"]["max_harmonic"] = FIT_HARMONICS
    tables["mock"]["accept"] = ["approximation"]  # They need not suffice at the flat end of the posterior.
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_text(tomli_w.dumps(tables))
    return copy


def execute(command: list[str]) -> int:
    began = time.monotonic()
    done = subprocess.run([sys.executable, "-m", "hpcpta", *command], capture_output=True, text=True, check=False)
    print(f"{command[0]} {Path(command[1]).name}: {time.monotonic() - began:.0f} s", flush=True)
    if done.returncode:
        print(done.stdout + done.stderr, file=sys.stderr)
    return done.returncode


def main(out: Path) -> int:
    began = time.monotonic()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(cores)
    try:
        if status := next(filter(None, pool.map(execute, commands(out))), 0):
            return status
    finally:
        pool.shutdown(cancel_futures=True)
    draw_all(out)
    (out / "findings.md").write_text(text := findings(out))
    used = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    cpu_s = sum(each.ru_utime + each.ru_stime for each in used)
    print(f"\n{text}\nFigures are in {out}. It took {time.monotonic() - began:.0f} s, and {cpu_s:.0f} CPU-seconds.")
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])) if len(sys.argv) == 2 else __doc__)
