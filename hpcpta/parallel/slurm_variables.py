"""The numbers in SLURM's environment variables.

SLURM writes plain numbers there, but sites and users also set these variables by hand, in the forms that sbatch's
options take. A value that cannot be read counts as unset, since each only refines what hpcpta would do without it.
"""

import os
import re

SIZE = re.compile(r"(?P<number>\d+(\.\d*)?)\s*((?P<unit>[KMGT])(I?B)?)?", re.ASCII)
BYTES_IN = {"K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}


def slurm_count(name: str) -> int:
    """Return the whole number in a variable, or 0. A count for several nodes, like `16(x2)`, gives the first node's."""
    match = re.fullmatch(r"(\d+)([(,].*)?", os.environ.get(name, "").strip(), re.ASCII)
    return int(match[1]) if match else 0


def slurm_bytes(name: str) -> int:
    """Return the size in a variable, or 0. It is in megabytes, unless it has a unit as in `4G`."""
    match = SIZE.fullmatch(os.environ.get(name, "").strip().upper())
    return int(float(match["number"]) * BYTES_IN[match["unit"] or "M"]) if match else 0


def allocated_bytes() -> int:
    """Return the memory that the job has on this node, or 0 if SLURM sets no limit."""
    return (
        slurm_bytes("SLURM_MEM_PER_NODE")
        or slurm_bytes("SLURM_MEM_PER_CPU") * slurm_count("SLURM_CPUS_ON_NODE")
        or slurm_bytes("SLURM_MEM_PER_GPU") * slurm_count("SLURM_GPUS_ON_NODE")
    )
