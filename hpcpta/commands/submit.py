"""Writes a SLURM batch script for a run file or a study file, and submits it."""

import math
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

from hpcpta.analysis.run_file import read_tables
from hpcpta.commands.check import check
from hpcpta.errors import InputError
from hpcpta.store.atomic import make_folder, replacing
from hpcpta.store.run_folder import RunFiles

WARNING_S = 120  # before the time limit, at which SLURM asks the job to save
MIN_MINUTES, MAX_MINUTES = 15, 12 * 60  # short jobs start sooner, and a requeue loses nothing
STUDY_MINUTES, STUDY_GIGABYTES, STUDY_TASKS = 60, 2.0, 16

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


def batch_script(run_file: Path, out: Path, request: Request) -> str:
    is_study = "study" in read_tables(run_file)[0]
    if is_study:
        from hpcpta.commands.study.command import count_cells

        tasks = min(request.tasks or STUDY_TASKS, count_cells(run_file))
        ranks, minutes, gigabytes = 1, float(STUDY_MINUTES), STUDY_GIGABYTES
    else:
        if request.tasks:
            raise InputError(f"{run_file}: only a study runs as a job array. Leave out --tasks.")
        RunFiles(out).refuse_foreign()
        needs = check(run_file)
        ranks, gigabytes = needs.ranks, 1.5 * needs.gigabytes_per_rank + 0.5
        slowdown = math.ceil(needs.ranks / (request.ranks or needs.ranks))
        minutes = min(max(3 * needs.minutes * slowdown + 10, MIN_MINUTES), MAX_MINUTES)
    minutes = request.minutes or math.ceil(minutes)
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
    program = [sys.executable, "-m", "hpcpta", "study" if is_study else "run"]
    command = shlex.join([*_words(request.launcher), *program, str(run_file.absolute()), "-o", str(out.absolute())])
    # The last task of an array has the array's own number, and requeueing that would requeue every task.
    job = "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" if is_study else "$SLURM_JOB_ID"
    return SCRIPT.format(directives="\n".join(f"#SBATCH {option}" for option in options), command=command, job=job)


def submit(script: str, out: Path) -> str:
    """Keep the script in the output folder, and submit it. Returns the job's number."""
    if not shutil.which("sbatch"):
        raise InputError(
            "sbatch was not found. Submit from a cluster's login node, or print the script with --dry-run."
        )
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
