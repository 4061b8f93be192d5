"""Writes a SLURM batch script for any long command, and submits it."""

import math
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

from hpcpta.analysis.overview import overview
from hpcpta.analysis.problem import load_problem
from hpcpta.analysis.run_file import read_data_file, read_run_file, read_tables
from hpcpta.analysis.study_cells import count_cells
from hpcpta.errors import InputError
from hpcpta.parallel.ranks import Ranks
from hpcpta.runner.job import working
from hpcpta.store.atomic import make_folder, replacing
from hpcpta.store.run_folder import RunFiles

WARNING_S = 120  # before the time limit, at which SLURM asks the job to save
MIN_MINUTES, MAX_MINUTES = 15, 12 * 60  # short jobs start sooner, and a requeue loses nothing
PLAIN_MINUTES, PLAIN_GIGABYTES = 60, 2.0  # where there is no estimate
STUDY_TASKS = 16
DETECTION_RUNS = 10  # that a detection costs

SCRIPT = """\
#!/bin/bash
{directives}

# The signal comes to this shell, which passes it on. hpcpta then saves, and exits with 75.
trap 'kill -USR1 "$job"' USR1
{command} &
job=$!
while wait "$job"; status=$?; kill -0 "$job" 2>/dev/null; do :; done
if [ "$status" -gt 128 ]; then wait "$job"; status=$?; fi

# 138 is a signal that came before hpcpta had started.
if [ "$status" -eq 75 ] || [ "$status" -eq 138 ]; then
    scontrol requeue "{job}"
fi
exit "$status"
"""


@dataclass(frozen=True)
class Request:
    """What the user asks for, in place of the estimate."""

    ranks: int | None = None
    minutes: int | None = None
    tasks: int | None = None  # of a study's job array
    launcher: str = "mpirun"
    options: list[str] = field(default_factory=list)  # for sbatch
    command: str | None = None  # run, unless it is a study file
    starts: int | None = None
    trials: int | None = None
    dropout: bool = False


def batch_script(run_file: Path, out: Path, request: Request) -> str:
    is_study = "study" in read_tables(run_file)[0]
    if request.command and is_study:
        raise InputError(f"{run_file}: this is a study file, which only study can take. Leave out --command.")
    command = "study" if is_study else request.command or "run"
    for flag, owner in (("tasks", "study"), ("starts", "fit"), ("trials", "detect"), ("dropout", "detect")):
        if getattr(request, flag) and command != owner:
            raise InputError(f"{run_file}: --{flag} is for {owner} alone, and this job is {command}. Leave it out.")
    if command == "run":
        RunFiles(out).refuse_foreign()
    with working(Ranks()) as alone:
        tasks = min(request.tasks or STUDY_TASKS, count_cells(run_file)) if is_study else 0
        ranks, estimate, gigabytes = _needs(command, run_file, request, alone)
    slowdown = math.ceil(ranks / (request.ranks or ranks))
    minutes = request.minutes or math.ceil(min(max(estimate * slowdown, MIN_MINUTES), MAX_MINUTES))
    log_name = "slurm-%A_%a.out" if is_study else "slurm-%j.out"
    options = [
        f"--job-name={_quoted(re.sub(r'[^A-Za-z0-9_.-]+', '_', run_file.stem))}",
        *([f"--array=0-{tasks - 1}"] if is_study else []),
        f"--ntasks={request.ranks or ranks}",
        f"--mem-per-cpu={math.ceil(1024 * gigabytes)}M",
        f"--time={minutes}",
        f"--signal=B:USR1@{min(WARNING_S, 15 * minutes)}",
        "--requeue",
        f"--chdir={_quoted(str(out.absolute()))}",
        f"--output={log_name}",
        "--open-mode=append",
        *map(_option, request.options),
    ]
    flags = [f"--{flag}={count}" for flag in ("starts", "trials") if (count := getattr(request, flag))]
    flags += ["--dropout"] * request.dropout
    program = [sys.executable, "-m", "hpcpta", command, str(run_file.absolute()), "-o", str(out.absolute()), *flags]
    # The last task of an array has the array's own number, and requeueing that would requeue every task.
    job = "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" if is_study else "$SLURM_JOB_ID"
    directives = "\n".join(f"#SBATCH {option}" for option in options)
    return SCRIPT.format(directives=directives, command=shlex.join([*_words(request.launcher), *program]), job=job)


def _needs(command: str, run_file: Path, request: Request, alone: Ranks) -> tuple[int, float, float]:
    """Ranks, minutes, and gigabytes for each rank. The input is checked on the way."""
    if command == "study":
        return 1, PLAIN_MINUTES, PLAIN_GIGABYTES
    if command == "noise":
        return len(load_problem(read_data_file(run_file, command), alone).model.pulsars), PLAIN_MINUTES, PLAIN_GIGABYTES
    needs = overview(run_file, alone)
    ranks = needs.ranks // read_run_file(run_file).settings.sampler.chains * (request.starts or 4)
    minutes = 3 * needs.minutes * (DETECTION_RUNS * (1 + request.dropout) if command == "detect" else 1) + 10
    return ranks if command == "fit" else needs.ranks, minutes, 1.5 * needs.gigabytes_per_rank + 0.5


def submit(script: str, out: Path) -> str:
    """Keep the script in the output folder, and submit it. Returns the job's number."""
    if not shutil.which("sbatch"):
        raise InputError("sbatch was not found. Submit from a login node, or print the script with --dry-run.")
    make_folder(out)
    names = (out / ("job.sbatch" if number == 1 else f"job-{number}.sbatch") for number in range(1, sys.maxsize))
    path = next(path for path in names if not path.exists() or path.read_text() == script)
    with replacing(path) as file:
        file.write(script.encode())
    done = subprocess.run(["sbatch", "--parsable", path.absolute()], capture_output=True, text=True, check=False)
    if done.returncode:
        cure = "Mend it with --ranks, --minutes or --sbatch, or edit that file and give it to sbatch."
        raise InputError(f"{path}: SLURM refused the job ({' '.join(done.stderr.split())}). {cure}")
    return done.stdout.strip().split(";")[0]


def _words(launcher: str) -> list[str]:
    try:
        return shlex.split(launcher)
    except ValueError as error:
        raise InputError(f"--launcher {launcher}: {error}. Give a command such as 'srun --mpi=pmix'.") from None


def _option(given: str) -> str:
    name, equals, value = given.lstrip("-").partition("=")
    if not re.fullmatch(r"[a-z][a-z-]+", name):
        raise InputError(f"--sbatch {given}: this is not a long option of sbatch. Write it like partition=short.")
    return f"--{name}{equals}{_quoted(value) if equals else ''}"


def _quoted(text: str) -> str:
    """For an #SBATCH line, which sbatch splits by rules of its own."""
    if not text.isprintable():
        raise InputError(f"{text!r} holds a line break or a control character, which SLURM cannot take. Rename it.")
    return text if re.fullmatch(r"[\w./:,@+=-]+", text) else '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
