"""Which share of a study is this job's."""

import os
import re
from typing import NamedTuple

from hpcpta.errors import InputError

MOST_SHARDS = 10_000_000  # as many as a study can have cells


class Shard(NamedTuple):
    number: int  # from 0
    shards: int


def shard_of(given: str | tuple[int, int] | None) -> Shard:
    """The one that is given, as "I/N" or (I, N); or else the task's place in a SLURM job array; or else the whole."""
    if given is None:
        return _in_job_array() if os.environ.get("SLURM_ARRAY_TASK_ID") else Shard(0, 1)
    text = given if isinstance(given, str) else "/".join(map(str, given))
    if not (match := re.fullmatch(r"([0-9]{1,99})/([0-9]{1,99})", text.strip())) or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard: '{text}' is not a share. Write I/N with I from 0 to N - 1, like 0/3.")
    if int(match[2]) > MOST_SHARDS:
        raise InputError(f"--shard: {int(match[2]):,} shards are more than the limit of {MOST_SHARDS:,}. Use fewer.")
    return Shard(int(match[1]), int(match[2]))


def _in_job_array() -> Shard:
    task, first, last, step, count = (
        int(text) if (text := os.environ.get(f"SLURM_ARRAY_TASK_{name}", "")).isdigit() else None
        for name in ("ID", "MIN", "MAX", "STEP", "COUNT")
    )
    first, step = first or 0, step or 1
    tasks = range(first, first + step * (count or 0) if last is None else last + 1, step)
    if task is None or task not in tasks or count not in (None, len(tasks)):
        problem = "the tasks of this job array are not evenly spaced, so a task cannot tell its share"
        raise InputError(f"SLURM_ARRAY_TASK_ID: {problem}. Submit a range like --array=0-9, or give --shard I/N.")
    return Shard(tasks.index(task), len(tasks))
