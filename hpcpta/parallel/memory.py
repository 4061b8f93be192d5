"""How much memory a rank can count on."""

import os
import resource
import socket
from pathlib import Path

import psutil

from hpcpta.parallel.ranks import Ranks


def bytes_per_rank(ranks: Ranks) -> int:
    """The least, over all nodes, of a node's memory divided among its ranks."""
    host = socket.gethostname()
    share = _node_bytes() // ranks.allgather(host).count(host)
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(ranks.allgather(share if address_space == resource.RLIM_INFINITY else min(share, address_space)))


def _node_bytes() -> int:
    """All of the node's memory, or the part that SLURM or a container allows.

    What happens to be free is left aside, so that the same command makes the same choices every time.
    """
    limits = [psutil.virtual_memory().total]
    megabytes = int(os.environ.get("SLURM_MEM_PER_NODE", 0))
    megabytes = megabytes or int(os.environ.get("SLURM_MEM_PER_CPU", 0)) * int(os.environ.get("SLURM_CPUS_ON_NODE", 0))
    if megabytes:
        limits.append(megabytes << 20)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)
