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

from hpcpta.analysis.overview import overview, overview_of
from hpcpta.analysis.problem import load_problem
from hpcpta.analysis.run_file import read_data_file, read_run_file, read_tables
from hpcpta.analysis.study_cells import count_cells
from hpcpta.analysis.study_variants import Variants, has_variants, read_variants
from hpcpta.data.size_limits import require_within
from hpcpta.errors import InputError
from hpcpta.inference.sensitivity import require_nanohertz
from hpcpta.parallel.ranks import Ranks
from hpcpta.runner.job import working
from hpcpta.runner.variant_checks import muted, validate_variants
from hpcpta.store.atomic import make_folder, replacing
from hpcpta.store.run_folder import RunFiles

WARNING_S = 120  # before the time limit, at which SLURM asks the job to save
# The range of the estimated time limit. Short jobs start sooner, and a requeue loses nothing.
MIN_MINUTES = 15
MAX_MINUTES = 12 * 60
# The request for a command that has no estimate.
DEFAULT_MINUTES = 60
DEFAULT_GIGABYTES = 2.0
STUDY_TASKS = 16  # the default size of a study's job array
DETECTION_RUNS = 10  # A detection is taken to cost as much as this many runs.

# For an option of ours, the sets of the user's options that sbatch refuses beside it, or that it would overrule.
CONFLICTS = {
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
    """A SLURM batch script, and the arguments to submit it with."""

    script: str
    arguments: list[str]  # for sbatch's command line, which alone beats the SBATCH_* variables
    paying_ranks: int  # the most that would pay, in each task of an array


@dataclass(frozen=True)
class Request:
    """The options of `hpcpta submit`. Those that the user gives replace the estimates."""

    ranks: int | None = None
    minutes: int | None = None
    tasks: int | None = None  # of a study's job array
    launcher: str = "mpirun"
    options: list[str] = field(default_factory=list)  # for sbatch
    command: str | None = None  # run, unless it is a study file
    starts: int | None = None
    trials: int | None = None
    dropout: bool = False
    only_hd: bool = False
    reference_nhz: list[float] = field(default_factory=list)


def batch_job(run_file: Path, out: Path, request: Request) -> BatchJob:
    """Return the SLURM script that runs a command on this run file, with estimated ranks, time and memory.

    Raises:
        InputError: The run file, its data or the request is bad.
    """
    command = _choose_command(run_file, request)
    is_study = command == "study"
    if command in ("run", "sensitivity"):
        RunFiles(out).refuse_foreign()
    with working(Ranks()) as alone:
        if has_variants(run_file):
            variants = read_variants(run_file)
            tasks = min(request.tasks or STUDY_TASKS, len(variants.run_files))
            ranks, estimated_minutes, gigabytes = _estimate_for_variants(variants, tasks, out, alone)
        else:
            tasks = min(request.tasks or STUDY_TASKS, count_cells(run_file)) if is_study else 0
            ranks, estimated_minutes, gigabytes = _estimate_resources(command, run_file, request, alone)
    slowdown = math.ceil(ranks / (request.ranks or ranks))
    minutes = request.minutes or math.ceil(min(max(estimated_minutes * slowdown, MIN_MINUTES), MAX_MINUTES))

    asked: Options = {
        name: str(count) for name, count in (("ntasks", request.ranks), ("time", request.minutes)) if count
    }
    asked |= dict(map(_parse_option, request.options))
    # These stand only in the script, so that the user's SBATCH_* variables overrule them.
    estimated: Options = {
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
    estimated = _without_conflicts(estimated, asked)
    needed = _without_conflicts(needed, asked)
    script = _script(command, run_file, out, request, estimated | needed | asked, ranks)
    return BatchJob(script, [_long_option(name, value) for name, value in (needed | asked).items()], ranks)


def _choose_command(run_file: Path, request: Request) -> str:
    """Return the hpcpta command that a batch job is to run. Raise InputError for a flag that does not fit it."""
    is_study = "study" in read_tables(run_file)[0]
    if request.command and is_study:
        raise InputError(f"{run_file}: this is a study file, which only study can take. Leave out --command.")
    command = "study" if is_study else request.command or "run"
    owners = {"tasks": "study", "starts": "fit", "trials": "detect", "dropout": "detect", "only-hd": "detect"}
    owners["reference-nhz"] = "sensitivity"
    for flag, owner in owners.items():
        if getattr(request, flag.replace("-", "_")) and command != owner:
            raise InputError(f"{run_file}: --{flag} is for {owner} alone, and this job is {command}. Leave it out.")
    for flag in ("starts", "trials"):
        require_within(flag, getattr(request, flag) or 0, f"--{flag}", "Ask for fewer.")
    require_nanohertz(request.reference_nhz)
    return command


def _script(command: str, run_file: Path, out: Path, request: Request, options: Options, paying_ranks: int) -> str:
    """Return the text of a batch script with these #SBATCH options, which runs the command under the supervisor."""
    flags = [f"--{flag}={count}" for flag in ("starts", "trials") if (count := getattr(request, flag))]
    if request.dropout:
        flags.append("--dropout")
    if request.only_hd:
        flags.append("--only-hd")
    flags += [f"--reference-nhz={nhz}" for nhz in request.reference_nhz]
    program = [sys.executable, "-m", "hpcpta", command, str(run_file.absolute()), "-o", str(out.absolute()), *flags]
    supervisor = [sys.executable, "-m", "hpcpta", "supervise", "-o", str(out.absolute())]
    lines = [
        "#!/bin/bash",
        *(f"#SBATCH {_long_option(name, value and _quoted(value))}" for name, value in options.items()),
        "",
        f"# Up to {paying_ranks} rank(s) would pay.",
        "# The supervisor has the ranks save when SLURM warns it, and requeues the job until it is done.",
        f"exec {shlex.join(supervisor)} -- \\",
        f"    {shlex.join([*_launcher_words(request.launcher), *program])}\n",
    ]
    return "\n".join(lines)


def _estimate_resources(command: str, run_file: Path, request: Request, alone: Ranks) -> tuple[int, float, float]:
    """Return the ranks, minutes and gigabytes per rank to ask of SLURM, with margins. This validates the input too."""
    if command == "study":
        return 1, DEFAULT_MINUTES, DEFAULT_GIGABYTES
    if command == "noise":
        problem = load_problem(read_data_file(run_file, command), alone)
        return len(problem.model.pulsars), DEFAULT_MINUTES, DEFAULT_GIGABYTES
    needs = overview(run_file, alone)
    ranks = needs.ranks
    if command == "fit":
        ranks_per_start = read_run_file(run_file).settings.sampler.asked_group_size if needs.engine == "dense" else 1
        ranks = ranks_per_start * (request.starts or 4)
    runs = 1
    if command == "detect":
        runs = 2 * DETECTION_RUNS if request.dropout else DETECTION_RUNS
    return _with_margins(ranks, needs.minutes * runs, needs.gigabytes_per_rank)


def _estimate_for_variants(variants: Variants, tasks: int, out: Path, alone: Ranks) -> tuple[int, float, float]:
    """Return the ranks, minutes and gigabytes per rank for each task of a job array, and validate the variants."""
    with muted():  # Their overviews give the same warnings.
        validate_variants(variants, alone, out)
    needs = [overview_of(run_file, alone) for run_file in variants.run_files.values()]
    minutes = max(sum(of_variant.minutes for of_variant in needs[task::tasks]) for task in range(tasks))
    ranks = max(of_variant.ranks for of_variant in needs)
    return _with_margins(ranks, minutes, max(of_variant.gigabytes_per_rank for of_variant in needs))


def _with_margins(ranks: int, minutes: float, gigabytes: float) -> tuple[int, float, float]:
    """Return what to ask of SLURM for a job with these estimates, whose time is good to a factor of about three."""
    return ranks, 3 * minutes + 10, 1.5 * gigabytes + 0.5


def submit(job: BatchJob, out: Path) -> str:
    """Save a batch script in the output folder, submit it with sbatch, and return the job's number."""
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
        hint = "Mend it with --ranks, --minutes or --sbatch, or edit that file and give it to sbatch."
        raise InputError(f"{path}: SLURM refused the job ({' '.join(done.stderr.split())}). {hint}")
    return done.stdout.strip().split(";")[0]


def _warning_s(limit: str) -> int:
    """Return how many seconds before its time limit SLURM is to warn a job: WARNING_S, or a quarter of a short limit.

    `limit` is in one of sbatch's forms, such as M, M:S or H:M:S.
    """
    if not re.fullmatch(r"[0-9]+(:[0-9]+){0,2}", limit):
        return WARNING_S  # it has days, or is for sbatch to refuse
    parts = [int(part) for part in limit.split(":")]
    minutes = 60 * parts[0] + parts[1] if len(parts) == 3 else parts[0]
    return min(WARNING_S, 15 * max(minutes, 1)) if any(parts) else WARNING_S  # 0 is no limit


def _launcher_words(launcher: str) -> list[str]:
    """Split the text of --launcher into words as a shell would. Raise InputError if that fails."""
    try:
        return shlex.split(launcher)
    except ValueError as error:
        raise InputError(f"--launcher {launcher}: {error}. Give a command such as 'srun --mpi=pmix'.") from None


def _parse_option(text: str) -> tuple[str, str | None]:
    """Split a --sbatch option such as "partition=short" into its name and value, which is None for a flag."""
    name, equals, value = text.lstrip("-").partition("=")
    if not re.fullmatch(r"[a-z][a-z-]+", name):
        raise InputError(f"--sbatch {text}: this is not a long option of sbatch. Write it like partition=short.")
    return name, value if equals else None


def _without_conflicts(ours: Options, asked: Options) -> Options:
    """Return those of our sbatch options that the user's options neither replace nor conflict with."""
    conflicts = {name: [{name}, *CONFLICTS.get(name, [])] for name in ours}
    return {name: value for name, value in ours.items() if not any(names <= asked.keys() for names in conflicts[name])}


def _long_option(name: str, value: str | None) -> str:
    """Return an option as sbatch takes it: "--name=value", or "--name" for a flag."""
    return f"--{name}" if value is None else f"--{name}={value}"


def _quoted(text: str) -> str:
    """Return the text quoted for an #SBATCH line, which sbatch splits by rules of its own."""
    if not text.isprintable():
        raise InputError(f"{text!r} holds a line break or a control character, which SLURM cannot take. Rename it.")
    return text if re.fullmatch(r"[\w./:,@+=-]+", text) else '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
