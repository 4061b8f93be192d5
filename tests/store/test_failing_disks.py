"""A disk that fills up or turns read-only under any long command: a real tmpfs, in a mount namespace of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers.long_commands import COMMANDS, flags, outcome, tables_for
from tests.helpers.support import MPIRUN, needs_mounts, needs_mpi, wait_for, write_toml

pytestmark = needs_mounts

FAULTS = {  # how each is made and mended, and what the message says
    "full": ("cat /dev/zero > {0}/filler 2>/dev/null", "rm {0}/filler", "No space left on device"),
    "read-only": ("mount --bind -o ro {0} {0}", "umount {0}", "Read-only file system"),
}
# The real command. Each rank notes its steps (.) and its saves (S), and the root brings on the fault at a given step.
WATCHED = """
import os, sys
from hpcpta.analysis.engines import Engines
from hpcpta.cli import main
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.runner.job import Job
from hpcpta.sampling.sampler import Sampler

fault, due, notes = sys.argv.pop(), int(sys.argv.pop()), sys.argv.pop()
rank, steps = os.environ.get("OMPI_COMM_WORLD_RANK", "0"), 0
log = open(f"{notes}.{rank}", "wb", buffering=0)

def noting(owner, name, mark):
    def noted(*arguments, real=getattr(owner, name)):
        global steps
        result = real(*arguments)
        log.write(mark)
        steps += mark == b"."
        if mark == b"." and steps == due and rank == "0":
            os.system(fault)
        return result
    setattr(owner, name, noted)

Engines.compile = lambda self: None  # it rehearses a step
noting(Sampler, "step", b"."), noting(Job, "save", b"S")
if sys.argv[1] == "fit":
    noting(ReducedLikelihood, "__call__", b".")
main()
"""


class Disk:
    def __init__(self, folder, holder):
        self.folder, self.seen_from_outside = folder, Path(f"/proc/{holder}/root{folder}")
        self.enter = ["nsenter", "-t", str(holder), "-m", f"--wd={Path.cwd()}"]

    def shell(self, line):
        subprocess.run([*self.enter, "sh", "-c", line.format(self.folder)], check=False)


@pytest.fixture
def disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o size=16m tmpfs "$0" && touch "$0/ready" && exec cat'
    with subprocess.Popen(["unshare", "-m", "sh", "-c", script, folder], stdin=subprocess.PIPE) as holder:
        disk = Disk(folder, holder.pid)
        wait_for((disk.seen_from_outside / "ready").exists, "the mount")
        yield disk


def watched(command, run_file, out, prefix=(), due=0, fault=""):
    """How it ended, its count of steps, and the count of those that it saved."""
    notes = run_file.with_name("notes")
    arguments = [*prefix, sys.executable, "-c", WATCHED, command, run_file, "-o", out, *flags(command), notes, due]
    done = subprocess.run([*map(str, arguments), fault], capture_output=True, text=True, timeout=900)
    logs = []
    for path in notes.parent.glob("notes.*"):
        logs.append(path.read_text())
        path.unlink()
    return done, sum(log.count(".") for log in logs), sum(log.rpartition("S")[0].count(".") for log in logs)


@pytest.fixture(scope="module", params=COMMANDS)
def whole(request, tmp_path_factory):
    command, folder = request.param, tmp_path_factory.mktemp(request.param)
    run_file = write_toml(folder / "run.toml", tables_for(command, folder, checkpoint_seconds=0.02))
    done, steps, _ = watched(command, run_file, folder / "out")
    assert done.returncode == 0, done.stderr
    return command, run_file, steps, outcome(command, folder / "out")


@pytest.mark.long
@needs_mpi
@pytest.mark.parametrize("fault", FAULTS)
def test_it_loses_only_what_it_had_not_saved(whole, disk, fault):
    """First on two ranks, then on a disk that is bad from the start, then alone and further on."""
    (command, run_file, left, expected), (make, mend, cause), out = whole, FAULTS[fault], disk.folder / "out"

    def fails(*launcher, due=0):
        done, _, saved = watched(command, run_file, out, [*disk.enter, *launcher], due, make.format(disk.folder))
        said = [line for line in done.stderr.splitlines() if line.startswith(("error: ", "rank "))]
        assert done.returncode == 1 and "Traceback" not in done.stderr and len(said) == 1, done.stdout + done.stderr
        assert cause in said[0] and str(out) in said[0] and "give the same command again" in said[0]
        return saved

    left -= fails(MPIRUN, "-n", 2, due=left // 5)
    left -= fails()
    disk.shell(mend)
    left -= (saved := fails(due=left // 2))
    disk.shell(mend)
    done, steps, _ = watched(command, run_file, out, disk.enter)
    assert done.returncode == 0, done.stderr
    assert saved and steps <= left
    assert outcome(command, disk.seen_from_outside / "out") == expected


@pytest.mark.parametrize("command", ["run", pytest.param("study", marks=pytest.mark.long)])
def test_a_new_folder_on_a_read_only_disk_is_refused(disk, tmp_path, command):
    disk.shell(FAULTS["read-only"][0])
    run_file = write_toml(tmp_path / "run.toml", tables_for(command, tmp_path))
    done = watched(command, run_file, disk.folder / "out", disk.enter)[0]
    assert done.returncode == 2 and "cannot be the output folder (Read-only file system)" in done.stderr


@pytest.mark.long
def test_a_log_on_a_full_disk_costs_nothing(disk, tmp_path):
    disk.shell(FAULTS["full"][0])
    run_file = write_toml(tmp_path / "run.toml", tables_for("run", tmp_path, max_minutes=1e-9))
    logged = [*disk.enter, "sh", "-c", f'exec "$@" > {disk.folder}/log 2>&1', "sh"]
    assert watched("run", run_file, tmp_path / "out", logged)[0].returncode == 75
