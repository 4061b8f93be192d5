"""The SLURM job that this process belongs to."""

import os
import re
import subprocess
import time
from typing import NamedTuple

from hpcpta.parallel.slurm_variables import slurm_count

PAUSES_S = (0, 2, 10)  # before each try at a controller that may be busy


class JobState(NamedTuple):
    """What SLURM's controller says has become of a job."""

    running: bool  # not cancelled, timed out, or requeued by SLURM itself
    timed_out: bool
    preempted: bool


class SlurmJob(NamedTuple):
    """One start of a SLURM job: the id that scontrol knows it by, and how often it has been requeued."""

    name: str
    restarts: int

    def state(self) -> JobState:
        """Ask scontrol whether this start of the job is still running, has timed out, or is being preempted."""
        output = _scontrol("show", "job", self.name)
        # The first of each name counts, since a comment or a path further down may hold anything.
        fields = dict(reversed(re.findall(r"\b(\w+)=(\S*)", output.partition("\n")[2])))
        is_this_start = fields.get("Restarts") == str(self.restarts)
        running = is_this_start and fields.get("JobState") == "RUNNING"
        timed_out = is_this_start and not running and fields.get("Reason") == "TimeLimit"
        return JobState(running, timed_out, fields.get("PreemptTime", "None") != "None")

    def requeue(self) -> None:
        """Put the job back in SLURM's queue, which ends its present start."""
        _scontrol("requeue", self.name)


def slurm_job() -> SlurmJob | None:
    """Return the SLURM job that this process runs in, or None outside SLURM."""
    job_id = os.environ.get("SLURM_JOB_ID")
    if not job_id:
        return None
    # The last task of an array has the array's own number, and requeueing that would requeue every task.
    array_id = os.environ.get("SLURM_ARRAY_JOB_ID")
    task_id = os.environ.get("SLURM_ARRAY_TASK_ID")
    name = f"{array_id}_{task_id}" if array_id and task_id else job_id
    return SlurmJob(name, slurm_count("SLURM_RESTART_COUNT"))


def _scontrol(*arguments: str) -> str:
    """Run SLURM's scontrol and return its output. Try again if it fails, and raise OSError after the last try."""
    for pause_s in PAUSES_S:
        time.sleep(pause_s)
        done = subprocess.run(["scontrol", *arguments], capture_output=True, text=True, errors="replace", check=False)
        if not done.returncode:
            return done.stdout
    raise OSError(" ".join(done.stderr.split()))
