"""The SLURM job that this process belongs to."""

import os
import re
import subprocess
import time
from typing import NamedTuple

from hpcpta.parallel.slurm_variables import slurm_count

PAUSES_S = (0, 2, 10)  # before each try at a controller that may be busy


class Standing(NamedTuple):
    running: bool  # not cancelled, timed out, or requeued by SLURM itself
    timed_out: bool
    preempted: bool


class SlurmJob(NamedTuple):
    name: str
    restarts: int

    def standing(self) -> Standing:
        shown = _scontrol("show", "job", self.name)
        # The first of each name counts, since a comment or a path further down may hold anything.
        fields = dict(reversed(re.findall(r"\b(\w+)=(\S*)", shown.partition("\n")[2])))
        is_this_start = fields.get("Restarts") == str(self.restarts)
        running = is_this_start and fields.get("JobState") == "RUNNING"
        timed_out = is_this_start and not running and fields.get("Reason") == "TimeLimit"
        return Standing(running, timed_out, fields.get("PreemptTime", "None") != "None")

    def requeue(self) -> None:
        _scontrol("requeue", self.name)


def slurm_job() -> SlurmJob | None:
    given = os.environ
    if not given.get("SLURM_JOB_ID"):
        return None
    # The last task of an array has the array's own number, and requeueing that would requeue every task.
    array, task = given.get("SLURM_ARRAY_JOB_ID"), given.get("SLURM_ARRAY_TASK_ID")
    name = f"{array}_{task}" if array and task else given["SLURM_JOB_ID"]
    return SlurmJob(name, slurm_count("SLURM_RESTART_COUNT"))


def _scontrol(*arguments: str) -> str:
    """Raises OSError."""
    for pause_s in PAUSES_S:
        time.sleep(pause_s)
        done = subprocess.run(["scontrol", *arguments], capture_output=True, text=True, errors="replace", check=False)
        if not done.returncode:
            return done.stdout
    raise OSError(" ".join(done.stderr.split()))
