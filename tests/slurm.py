"""A real SLURM, as a fixture."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[1] / "scripts" / "slurm.sh"


class Slurm:
    def __init__(self, folder):
        self.folder = folder

    def __call__(self, *command, expect=0, **options):
        """Run a command that can reach the cluster, and return what it prints."""
        environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        arguments = [SCRIPT, "exec", self.folder, *map(str, command)]
        done = subprocess.run(arguments, capture_output=True, text=True, timeout=120, env=environment, **options)
        assert done.returncode == expect, done.stdout + done.stderr
        return done.stdout + done.stderr

    def submit(self, *arguments):
        """`hpcpta submit`. Returns the job's number."""
        return re.search(r"Submitted job (\d+)", self(sys.executable, "-m", "hpcpta", "submit", *arguments))[1]

    def wait(self, job, timeout=300):
        """Until the job and all its tasks have left the queue. Returns their final states."""
        deadline = time.monotonic() + timeout
        while self("squeue", "--noheader", "--jobs", job):
            assert time.monotonic() < deadline, self("scontrol", "show", "job", job)
            time.sleep(0.5)
        return re.findall(r"JobState=(\w+)", self("scontrol", "show", "job", job))


@pytest.fixture(scope="session")
def slurm():
    if os.geteuid() or not shutil.which("slurmctld", path=f"{os.environ['PATH']}:/usr/sbin"):
        pytest.skip("a real SLURM needs root, and `scripts/slurm.sh install`")
    with tempfile.TemporaryDirectory(prefix="slurm", ignore_cleanup_errors=True) as folder:  # sockets need short paths
        try:
            subprocess.run([SCRIPT, "start", folder], check=True, timeout=90, stdout=subprocess.DEVNULL)
            yield Slurm(folder)
        finally:
            subprocess.run([SCRIPT, "stop", folder], check=True, timeout=90)
