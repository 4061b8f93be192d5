"""Writes a SLURM batch script for any long command, and submits it."""

import math
import os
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
from hpcpta.data.size_limits import require_within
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

# Our option, and the sets of the user's options that sbatch refuses beside it, or that it would overrule.
RIVALS = {
    "mem-per-cpu": [{"mem"}, {"mem-per-gpu"}],
    "ntasks": [{"nodes", "ntasks-per-node"}],
    "requeue": [{"no-requeue"}],
}
MEMORY_VARIABLES = {"SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_GPU"}
# What a shell within another job knows of that job. The new one would take it for its own.
OUTER_JOB = re.compile(r"SLURMD?_(?!CONF|CLUSTERS|JWT|MPI_TYPE|PMI_LIBRARY|EXIT_|TIME_FORMAT)|PMI_|PMIX_(?!MCA_)")

Options = dict[str, str | None]  # sbatch's long options, where None stands for a flag


@dataclass(frozen=True)
class BatchJob:
    script: str
    arguments: list[str]  # for sbatch's command line, which alone beats the SBATCH_* variables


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


def batch_job(run_file: Path, out: Path, request: Request) -> BatchJob:
    is_study = "study" in read_tables(run_file)[0]
    if request.command and is_study:
        raise InputError(f"{run_file}: this is a study file, which only study can take. Leave out --command.")
    command = "study" if is_study else request.command or "run"
    for flag, owner in (("tasks", "study"), ("starts", "fit"), ("trials", "detect"), ("dropout", "detect")):
        if getattr(request, flag) and command != owner:
            raise InputError(f"{run_file}: --{flag} is for {owner} alone, and this job is {command}. Leave it out.")
    for flag in ("starts", "trials"):
        require_within(flag, getattr(request, flag) or 0, f"--{flag}", "Ask for fewer.")
    if command == "run":
        RunFiles(out).refuse_foreign()
    with working(Ranks()) as alone:
        tasks = min(request.tasks or STUDY_TASKS, count_cells(run_file)) if is_study else 0
        ranks, estimate, gigabytes = _needs(command, run_file, request, alone)
    slowdown = math.ceil(ranks / (request.ranks or ranks))
    minutes = request.minutes or math.ceil(min(max(estimate * slowdown, MIN_MINUTES), MAX_MINUTES))
    asked: Options = {
        name: str(count) for name, count in (("ntasks", request.ranks), ("time", request.minutes)) if count
    }
    asked |= dict(map(_option, request.options))
    guesses: Options = {
        "job-name": re.sub(r"[^A-Za-z0-9_.-]+", "_", run_file.stem),
        "ntasks": str(ranks),
        **({} if MEMORY_VARIABLES & os.environ.keys() else {"mem-per-cpu": f"{math.ceil(1024 * gigabytes)}M"}),
        "time": str(minutes),
    }
    limit = str(asked.get("time") or os.environ.get("SBATCH_TIMELIMIT") or minutes)
    needed: Options = {
        **({"array": f"0-{tasks - 1}"} if is_study else {}),
        "signal": f"B:USR1@{_warning_s(limit)}",
        "requeue": None,
        "export": "ALL",
        "chdir": str(out.absolute()),
        "output": "slurm-%A_%a.out" if is_study else "slurm-%j.out",
        "open-mode": "append",
    }
    guesses, needed = _yielding(guesses, asked), _yielding(needed, asked)
    flags = [f"--{flag}={count}" for flag in ("starts", "trials") if (count := getattr(request, flag))]
    flags += ["--dropout"] * request.dropout
    program = [sys.executable, "-m", "hpcpta", command, str(run_file.absolute()), "-o", str(out.absolute()), *flags]
    supervisor = [sys.executable, "-m", "hpcpta", "supervise", "-o", str(out.absolute())]
    lines = [
        "#!/bin/bash",
        *(f"#SBATCH {_written(name, value and _quoted(value))}" for name, value in (guesses | needed | asked).items()),
        "",
        "# The supervisor has the ranks save when SLURM warns it, and requeues the job until it is done.",
        f"exec {shlex.join(supervisor)} -- \\",
        f"    {shlex.join([*_words(request.launcher), *program])}\n",
    ]
    return BatchJob("\n".join(lines), [_written(name, value) for name, value in (needed | asked).items()])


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


def submit(job: BatchJob, out: Path) -> str:
    """Keep the script in the output folder, and submit it. Returns the job's number."""
    if not shutil.which("sbatch"):
        raise InputError("sbatch was not found. Submit from a login node, or print the script with --dry-run.")
    make_folder(out)
    names = (out / ("job.sbatch" if number == 1 else f"job-{number}.sbatch") for number in range(1, sys.maxsize))
    path = next(path for path in names if not path.exists() or path.read_text() == job.script)
    with replacing(path) as file:
        file.write(job.script.encode())
    within_job = "SLURM_JOB_ID" in os.environ
    inherited = {name: value for name, value in os.environ.items() if not (within_job and OUTER_JOB.match(name))}
    command = ["sbatch", "--parsable", *job.arguments, str(path.absolute())]
    done = subprocess.run(command, env=inherited, capture_output=True, text=True, check=False)
    if done.returncode:
        cure = "Mend it with --ranks, --minutes or --sbatch, or edit that file and give it to sbatch."
        raise InputError(f"{path}: SLURM refused the job ({' '.join(done.stderr.split())}). {cure}")
    return done.stdout.strip().split(";")[0]


def _warning_s(limit: str) -> int:
    """At most a quarter of a limit in sbatch's forms M, M:S or H:M:S. A job must have time to work before it."""
    if not re.fullmatch(r"[0-9]+(:[0-9]+){0,2}", limit):
        return WARNING_S  # it has days, or is for sbatch to refuse
    parts = [int(part) for part in limit.split(":")]
    minutes = 60 * parts[0] + parts[1] if len(parts) == 3 else parts[0]
    return min(WARNING_S, 15 * max(minutes, 1)) if any(parts) else WARNING_S  # 0 is no limit


def _words(launcher: str) -> list[str]:
    try:
        return shlex.split(launcher)
    except ValueError as error:
        raise InputError(f"--launcher {launcher}: {error}. Give a command such as 'srun --mpi=pmix'.") from None


def _option(given: str) -> tuple[str, str | None]:
    name, equals, value = given.lstrip("-").partition("=")
    if not re.fullmatch(r"[a-z][a-z-]+", name):
        raise InputError(f"--sbatch {given}: this is not a long option of sbatch. Write it like partition=short.")
    return name, value if equals else None


def _yielding(ours: Options, asked: Options) -> Options:
    """Those of our options that the user's neither replace nor exclude."""
    rivals = {name: [{name}, *RIVALS.get(name, [])] for name in ours}
    return {name: value for name, value in ours.items() if not any(each <= asked.keys() for each in rivals[name])}


def _written(name: str, value: str | None) -> str:
    return f"--{name}" if value is None else f"--{name}={value}"


def _quoted(text: str) -> str:
    """For an #SBATCH line, which sbatch splits by rules of its own."""
    if not text.isprintable():
        raise InputError(f"{text!r} holds a line break or a control character, which SLURM cannot take. Rename it.")
    return text if re.fullmatch(r"[\w./:,@+=-]+", text) else '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
