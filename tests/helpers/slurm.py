"""A real SLURM, as a fixture."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "slurm.sh"


class Slurm:
    """A running test cluster. Calling it runs a command that can reach the cluster."""

    def __init__(self, folder, modules=()):
        self.folder, self._modules = folder, modules

    def under(self, mpi):
        """The same cluster, as seen from a shell in which that MPI is loaded. Open MPI is there from the start."""
        return self if mpi == "openmpi" else Slurm(self.folder, [SCRIPT.with_name("mpi.sh"), mpi])

    def take_down(self, how, node):
        subprocess.run([SCRIPT, how, self.folder, node], check=True, timeout=90)

    def __call__(self, *command, expect=0, variables=None, **options):
        """Run a command that can reach the cluster, and return what it prints."""
        environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        environment |= variables or {}
        arguments = [*self._modules, SCRIPT, "exec", self.folder, *map(str, command)]
        done = subprocess.run(arguments, capture_output=True, text=True, timeout=120, env=environment, **options)
        assert done.returncode == expect, done.stdout + done.stderr
        return done.stdout + done.stderr

    def submit(self, *arguments, **options):
        """`hpcpta submit`. Returns the job's number."""
        said = self(sys.executable, "-m", "hpcpta", "submit", *arguments, **options)
        return re.search(r"Submitted job (\d+)", said)[1]

    def show(self, job):
        return dict(reversed(re.findall(r"(\w+)=(\S*)", self("scontrol", "show", "job", job))))

    def until(self, job, timeout=300, **fields):
        """Until `scontrol show job` has these fields. Fails at once if the job ends instead."""
        deadline = time.monotonic() + timeout
        while not fields.items() <= (shown := self.show(job)).items():
            assert time.monotonic() < deadline and shown["JobState"] not in ("FAILED", "COMPLETED"), shown
            time.sleep(0.5)

    def wait(self, job, timeout=300):
        """Until the job and all its tasks have left the queue. Returns their final states."""
        deadline = time.monotonic() + timeout
        while self("squeue", "--noheader", "--jobs", job):
            assert time.monotonic() < deadline, self("scontrol", "show", "job", job)
            time.sleep(0.5)
        return re.findall(r"JobState=(\w+)", self("scontrol", "show", "job", job))


@contextmanager
def started(*nodes):
    """Start a cluster with `scripts/slurm.sh`, yield it and stop it. Skip the test where that cannot be done."""
    if os.geteuid() or not shutil.which("slurmctld", path=f"{os.environ['PATH']}:/usr/sbin"):
        pytest.skip("a real SLURM needs root, and `scripts/slurm.sh install`")
    if subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("SLURM's nodes are namespaces, which root may not make here, as in most containers")
    with tempfile.TemporaryDirectory(prefix="slurm", ignore_cleanup_errors=True) as folder:  # sockets need short paths
        try:
            subprocess.run(
                [SCRIPT, "start", folder, *map(str, nodes)], check=True, timeout=90, stdout=subprocess.DEVNULL
            )
            yield Slurm(folder)
        finally:
            subprocess.run([SCRIPT, "stop", folder], check=True, timeout=90)


@pytest.fixture(scope="session")
def slurm():
    """One node of four CPUs."""
    with started() as cluster:
        yield cluster


@pytest.fixture
def cluster():
    """node1 to node4, of two CPUs each. They share files, and no memory."""
    with started(4) as cluster:
        yield cluster
