"""How much memory a rank can count on."""

import os
import resource
import socket
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil

from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.slurm_variables import allocated_bytes


def bytes_per_rank(ranks: Ranks) -> int:
    """The least, over all nodes, of a node's memory divided among its ranks."""
    host = socket.gethostname()
    share = _node_bytes() // ranks.allgather(host).count(host)
    own = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min(ranks.allgather(min([share, *(limit for limit in own if limit != resource.RLIM_INFINITY)])))


def _node_bytes() -> int:
    """All of the node's memory, or the part that SLURM or a container allows.

    What happens to be free is left aside, so that the same command makes the same choices every time.
    """
    return min(_system_bytes(), allocated_bytes() or _system_bytes())


@cache
def _system_bytes() -> int:
    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def cgroup_limits(membership: Path, mount: Path) -> Iterator[int]:
    """Of the process's own control group and of all above it, in either version of their layout."""
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = (mount / "memory", "memory.limit_in_bytes") if controllers else (mount, "memory.max")
        own = Path(group.lstrip("/"))
        for path in (top / folder / name for folder in (own, *own.parents)):
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                yield int(text)
