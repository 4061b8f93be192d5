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
    """Return the memory that every rank can use: the least share of a node, or the least limit on a process."""
    host = socket.gethostname()
    share = _node_bytes() // ranks.allgather(host).count(host)
    process_limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    usable = min([share, *(limit for limit in process_limits if limit != resource.RLIM_INFINITY)])
    return min(ranks.allgather(usable))


def _node_bytes() -> int:
    """Return the node's total memory, or the part of it that SLURM or a container allows.

    What happens to be free is ignored, so that the same command makes the same choices every time.
    """
    return min(_system_bytes(), allocated_bytes() or _system_bytes())


@cache
def _system_bytes() -> int:
    """Return the machine's physical memory, or the limit of this process's control group if that is lower."""
    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def cgroup_limits(membership: Path, mount: Path) -> Iterator[int]:
    """Yield the memory limits in bytes of this process's Linux control group (v1 or v2), and of the groups above it.

    Args:
        membership: The file that lists the process's groups, normally /proc/self/cgroup.
        mount: Where the groups are mounted, normally /sys/fs/cgroup.
    """
    if not membership.exists():
        return
    for line in membership.read_text().splitlines():
        _, controllers, group_name = line.split(":", 2)
        if not controllers:  # v2
            top = mount
            file_name = "memory.max"
        elif "memory" in controllers.split(","):
            top = mount / "memory"
            file_name = "memory.limit_in_bytes"
        else:
            continue
        group = Path(group_name.lstrip("/"))
        for folder in (group, *group.parents):
            path = top / folder / file_name
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                yield int(text)
