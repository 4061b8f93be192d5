"""Finds the ranks that a launcher started."""

import os
import subprocess
import sys
from typing import Any

import psutil

from hpcpta.errors import InputError
from hpcpta.parallel.ranks import Ranks

# The first that is set gives the launcher's own count of ranks.
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE", "SLURM_PROCID")
LAUNCH_VARIABLES = (*RANK_VARIABLES, "PMIX_NAMESPACE", "PMI_FD", "MPI_LOCALNRANKS", "SLURM_STEP_ID")
GET_MPI = "load your cluster's MPI module, or install one (`apt install openmpi-bin` or `pip install mpich`)"


def ranks_of(comm: Any = None) -> Ranks:
    """Return the ranks of the MPI communicator `comm`.

    Without one, return all ranks under a launcher such as mpirun or srun, and else this process alone, with no MPI.

    Raises:
        InputError: A launcher started several ranks, but MPI does not load or does not belong to that launcher.
    """
    if comm is not None:
        return comm if isinstance(comm, Ranks) else Ranks(comm)
    size = next((int(os.environ[name]) for name in SIZE_VARIABLES if os.environ.get(name, "").isdigit()), None)
    # SLURM_PROCID is set in a batch script too, and so does not show a launcher.
    has_rank = any(name in os.environ for name in RANK_VARIABLES if name != "SLURM_PROCID")
    if size == 1 or (size is None and not has_rank):
        return Ranks()
    if _started_from_interactive_srun():
        return Ranks()
    # With more ranks than cores, a rank that spins while it waits starves the one that it waits for.
    os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        problem = "a launcher started several ranks, but no MPI library loads"
        raise InputError(f"{problem}. To mend it, {GET_MPI}.") from None
    if size and MPI.COMM_WORLD.Get_size() == 1:
        library = MPI.Get_library_version().split(",")[0].splitlines()[0]
        raise InputError(
            f"the launcher started {size} ranks, but each sees itself alone: it does not belong to the MPI library "
            f"that mpi4py loaded ({library}). Use that library's mpirun, or srun with --mpi=pmix or --mpi=pmi2."
        )
    return Ranks(MPI.COMM_WORLD)


def _started_from_interactive_srun() -> bool:
    """Return whether this process was started, with no launcher of its own, from a shell under `srun --pty`.

    It then inherits the shell's variables, which describe all the step's tasks, although it runs alone.
    """
    pid = os.environ.get("SLURM_TASK_PID", "")
    if not pid.isdigit() or int(pid) == os.getpid():
        return False
    try:
        task = psutil.Process(int(pid))
        # A wrapper script has a terminal too, but it is given a command, and keeps that in its own process group.
        has_no_command = all(word.startswith("-") for word in task.cmdline()[1:])
        if not (task.terminal() and (has_no_command or os.getpgid(task.pid) != os.getpgrp())):
            return False
        inherited = task.environ()
    except (psutil.Error, OSError):
        return False
    return all(os.environ.get(name) == inherited.get(name) for name in (*SIZE_VARIABLES, *LAUNCH_VARIABLES))


def launched_as_root() -> bool:
    """Return whether the launcher calls this process rank 0. It needs no MPI, so it works when MPI is what failed."""
    return next((os.environ[name] for name in RANK_VARIABLES if name in os.environ), "0") == "0"


def mpi_is_installed() -> bool:
    """Return whether mpi4py can load an MPI library.

    A child process tries it, since an import here would start MPI, or keep the user from starting it.
    """
    if "mpi4py.MPI" in sys.modules:
        return True
    probe = "import mpi4py; mpi4py.rc.initialize = False; import mpi4py.MPI"
    return subprocess.run([sys.executable, "-c", probe], capture_output=True, check=False).returncode == 0
