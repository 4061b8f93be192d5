"""Reproduces the twelve figures of van Haasteren et al. (2009): python jobs/paper/figures.py OUT

It runs the files beside it, one for each core at a time, and goes on where an earlier call stopped.
"""

import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from drawing import draw_all
from findings import findings

HERE = Path(__file__).parent
RUNS = ("03_lorentzian", "04_power_law", "02_white")  # the longest first


def commands(out: Path) -> list[list[str]]:
    def command(verb: str, name: str, *options: str) -> list[str]:
        return [verb, str(HERE / f"{name}.toml"), "-o", str(out / name), *options]

    fits = [command("fit", name, "--starts", "1") for name in RUNS if not (out / name / "fit.json").exists()]
    studies = [path.stem for path in sorted(HERE.glob("*.toml")) if "[study]" in path.read_text()]
    return [*(command("run", name) for name in RUNS), *fits, *(command("study", name) for name in studies)]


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
