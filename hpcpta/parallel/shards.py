"""Which share of a study is this job's."""

import os
import re
from typing import NamedTuple

from hpcpta.errors import InputError

MOST_SHARDS = 10_000_000  # as many as a study can have cells


class Shard(NamedTuple):
    """One of several equal shares of a study's cells, each of which a separate job works on."""

    number: int  # from 0
    shards: int


def shard_of(requested: str | tuple[int, int] | None) -> Shard:
    """Return the share of a study that is requested as "I/N" or (I, N).

    Without a request, it is this task's place in a SLURM job array, or else the whole study.
    """
    if requested is None:
        return _shard_in_job_array() if os.environ.get("SLURM_ARRAY_TASK_ID") else Shard(0, 1)
    text = requested if isinstance(requested, str) else "/".join(map(str, requested))
    match = re.fullmatch(r"([0-9]{1,99})/([0-9]{1,99})", text.strip())
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard: '{text}' is not a share. Write I/N with I from 0 to N - 1, like 0/3.")
    shard = Shard(number=int(match[1]), shards=int(match[2]))
    if shard.shards > MOST_SHARDS:
        raise InputError(f"--shard: {shard.shards:,} shards are more than the limit of {MOST_SHARDS:,}. Use fewer.")
    return shard


def _shard_in_job_array() -> Shard:
    """Return this task's position among the tasks of its SLURM job array, and their count."""
    task = _array_variable("ID")
    first = _array_variable("MIN") or 0
    last = _array_variable("MAX")
    step = _array_variable("STEP") or 1
    count = _array_variable("COUNT")
    end = first + step * (count or 0) if last is None else last + 1
    tasks = range(first, end, step)
    if task is None or task not in tasks or count not in (None, len(tasks)):
        problem = "the tasks of this job array are not evenly spaced, so a task cannot tell its share"
        raise InputError(f"SLURM_ARRAY_TASK_ID: {problem}. Submit a range like --array=0-9, or give --shard I/N.")
    return Shard(tasks.index(task), len(tasks))


def _array_variable(name: str) -> int | None:
    """Return the number in the environment variable SLURM_ARRAY_TASK_<name>, or None if it holds none."""
    text = os.environ.get(f"SLURM_ARRAY_TASK_{name}", "")
    return int(text) if text.isdigit() else None
