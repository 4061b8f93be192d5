"""A job that SLURM interrupts comes back, and ends as if it had been left in peace. One that gets nowhere does not."""

import json
import os
import signal
import subprocess
import sys
import time

import pytest

import hpcpta as api
from hpcpta.store.checkpoint import read_checkpoint
from hpcpta.store.lock import Lock
from hpcpta.store.saved_work import saved_work
from tests.helpers.support import ROOT, assert_same_draws, command, needs_mpi, small_run, wait_for, write_toml

MPIS = ("openmpi", "mpich", "intel")
long = pytest.mark.long


class EndlessRun:
    """It cannot finish before it is interrupted, however fast the machine is. It gets an end while it is requeued."""

    def __init__(self, folder):
        self.file, self.out = write_toml(folder / "run.toml", small_run(chains=3, draws=10**7)), folder / "run"

    def submit(self, slurm, *options):
        layout = ["--sbatch=nodes=3", "--sbatch=mem-per-cpu=1G"]
        self.watch(slurm, slurm.submit(self.file, "-o", self.out, "--minutes=30", *layout, *options))

    def watch(self, slurm, job, log=None):
        self.slurm, self.job, self._log = slurm, job, log or self.out / f"slurm-{job}.out"
        wait_for(lambda: self.saved().get("draws"), "a checkpoint with draws", timeout=300)
        slurm("scontrol", "hold", job)  # it runs on, and waits once it is requeued

    def saved(self):
        return json.loads(path.read_text()) if (path := self.out / "progress.json").exists() else {}

    def log(self):
        return self._log.read_text()

    def finish(self):
        """Returns the record of its two starts."""
        self.slurm.until(self.job, JobState="PENDING", Restarts="1")
        checkpoint = read_checkpoint(self.out / "checkpoint.h5")
        write_toml(self.file, small_run(chains=3, draws=checkpoint.draws + 100))
        self.slurm("scontrol", "update", f"JobId={self.job}", "TimeLimit=30")
        self.slurm("scontrol", "release", self.job)
        api.run(self.file, self.out.with_name("whole"))
        assert self.slurm.wait(self.job) == ["COMPLETED"], self.log()
        assert_same_draws(self.out, self.out.with_name("whole"))
        first, second = json.loads((self.out / "record.json").read_text())["starts"]
        assert second["from_step"] == 60 + checkpoint.draws
        assert not list(self.out.glob(".slurm-*"))
        return first, second


def bring_the_limit_near(run):
    """SLURM then sends its warning, within the 30 s that it takes to look."""
    run.slurm("scontrol", "update", f"JobId={run.job}", "TimeLimit=2")


@long
@needs_mpi
@pytest.mark.parametrize(("mpi", "launcher"), [*((mpi, "mpirun") for mpi in MPIS), ("openmpi", "srun --mpi=pmix")])
def test_at_its_time_limit_a_job_saves_requeues_and_finishes(cluster, tmp_path, mpi, launcher):
    run, slurm = EndlessRun(tmp_path), cluster.under(mpi)
    library = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"
    assert slurm(sys.executable, "-c", library).lower().replace(" ", "").startswith(mpi)
    run.submit(slurm, "--launcher", launcher)
    bring_the_limit_near(run)
    assert [len(start["ranks_by_host"]) for start in run.finish()] == [3, 3]
    assert "Stopped by SIGUSR1, and saved" in run.log() and "after the warning of the time limit." in run.log()


@long
@needs_mpi
@pytest.mark.parametrize(("mpi", "launcher"), [*((mpi, "mpirun") for mpi in MPIS), ("openmpi", "srun --mpi=pmix")])
def test_a_job_that_is_preempted_with_a_grace_time_comes_back(cluster, tmp_path, mpi, launcher):
    """SLURM sends SIGTERM to the steps, which may be the launcher's helpers, and nothing to the script."""
    run = EndlessRun(tmp_path)
    run.submit(cluster.under(mpi), "--launcher", launcher)
    cluster("sbatch", "--partition=urgent", "--nodes=4", "--exclusive", "--output=/dev/null", "--wrap=true")
    run.finish()
    assert "after pre-emption" in run.log()
    assert launcher == "mpirun" or "Stopped by SIGTERM, and saved" in run.log()


@long
@needs_mpi
def test_a_preempted_job_with_no_step_works_through_its_grace_time(cluster, tmp_path):
    """On one node Open MPI's mpirun starts no step, so the first that it hears is SLURM's own requeue."""
    run = EndlessRun(tmp_path)
    cluster("scontrol", "update", "PartitionName=debug", "GraceTime=5")
    run.submit(cluster, "--ranks=2", "--sbatch=nodes=1")
    cluster("sbatch", "--partition=urgent", "--nodes=4", "--exclusive", "--output=/dev/null", "--wrap=true")
    run.finish()


@long
@needs_mpi
@pytest.mark.parametrize(
    ("node", "blows"),
    [("node1", ["cut", "kill"]), ("node1", ["cut"]), ("node2", ["kill"])],
    ids=["dark", "cut", "crash"],
)
def test_a_lost_node_costs_only_the_work_since_the_last_checkpoint(cluster, tmp_path, node, blows):
    """The root is on node1. In the dark it leaves its lock behind; cut off, it holds on to it with a beating heart.

    A crash on another node is seen first by mpirun, which fails before SLURM knows of it.
    """
    run = EndlessRun(tmp_path)
    run.submit(cluster)
    assert json.loads((run.out / "lock").read_text())["host"] == "node1"
    steps = run.saved()["steps"]
    for blow in blows:
        cluster.take_down(blow, node)
    first, second = run.finish()
    assert second["from_step"] >= steps
    assert node in first["ranks_by_host"] and node not in second["ranks_by_host"] and len(second["ranks_by_host"]) == 3


@long
def test_another_job_gets_the_lock_of_a_lost_node_only_once_its_holder_is_dead(cluster, tmp_path):
    lock, script = tmp_path / "lock", tmp_path / "hold.py"
    script.write_text(
        "import pathlib, sys, time; from hpcpta.store.lock import Lock\n"
        f"with Lock(pathlib.Path('{lock}')): time.sleep(int(sys.argv[1]))"
    )
    cluster("sbatch", "--nodelist=node1", "--no-requeue", "--output=/dev/null", f"--wrap=python {script} 1000")
    wait_for(lambda: lock.exists() and "node1" in lock.read_text(), "the lock")
    cluster.take_down("cut", "node1")
    claim = ["srun", "--nodelist=node2", "python", script, 0]
    said = cluster(*claim, expect=1)
    assert "on node1) is writing here" in said and f"If that host is lost, delete {lock}" in said
    cluster.take_down("kill", "node1")
    cluster(*claim)
    assert not lock.exists()


def test_only_a_later_start_of_the_same_job_deposes_a_live_holder(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcpta.store.lock.GRACE_S", 0)

    def lock_of(job, restarts):
        monkeypatch.setenv("SLURM_JOB_ID", job)
        monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
        return Lock(tmp_path / "lock")

    with lock_of("7", "1") as earlier:
        for other in (("8", "2"), ("7", "1")):
            with pytest.raises(api.InputError, match="another job"), lock_of(*other):
                pass
        with lock_of("7", "2") as later:
            later.confirm()
            with pytest.raises(api.OutputError, match="taken over"):
                earlier.confirm()


@long
@needs_mpi
@pytest.mark.parametrize(("script", "name"), [("analysis", "USR1"), ("array", "TERM")])
def test_the_scripts_in_jobs_requeue_themselves(slurm, tmp_path, script, name):
    run, small = EndlessRun(tmp_path), ["--nodes=1", "--ntasks=2", f"--output={tmp_path}/log"]
    given = [run.file, run.out] if script == "analysis" else [tmp_path, run.file]
    options = ["--array=0"] * (script == "array")
    job = slurm.under("intel")("sbatch", "--parsable", *small, *options, ROOT / f"jobs/{script}.sbatch", *given).strip()
    run.watch(slurm, job, tmp_path / "log")
    slurm("scancel", "--batch", f"--signal={name}", job)
    run.finish()
    assert f"Stopped by SIG{name}, and saved" in run.log()


@long
@needs_mpi
def test_a_cancelled_job_stays_cancelled(cluster, tmp_path):
    run = EndlessRun(tmp_path)
    run.submit(cluster, "--launcher", "srun --mpi=pmix")
    cluster("scancel", run.job)
    assert cluster.wait(run.job) == ["CANCELLED"] and cluster.show(run.job)["Restarts"] == "0"


def supervised(slurm, folder, words, *options):
    script = folder / "job.sbatch"
    script.write_text(f"#!/bin/bash\nexec hpcpta supervise -o {folder}/out -- {words}\n")
    return slurm("sbatch", "--parsable", "--open-mode=append", f"--output={folder}/log", *options, script).strip()


@long
def test_a_job_that_gets_nowhere_stops_after_three_tries_and_says_why(slurm, tmp_path):
    """The run takes its time to be up as soon as it has loaded. Its first try leaves a checkpoint at step 0."""
    run_file = write_toml(tmp_path / "run.toml", small_run())
    job = supervised(slurm, tmp_path, f"env SLURM_JOB_END_TIME=1 hpcpta run {run_file} -o {tmp_path}/out")
    assert slurm.wait(job) == ["FAILED"]
    log = (tmp_path / "log").read_text()
    assert log.count("though it saved no new work") == 2 and int(slurm.show(job)["Restarts"]) <= 3
    assert "3 tries in a row" in log and log.count("an early stop after") == 3 and "raise the time limit" in log
    assert api.run(run_file, tmp_path / "out").finished


@long
def test_a_job_that_overruns_its_warning_is_requeued_too(slurm, tmp_path):
    job = supervised(slurm, tmp_path, "sleep 1000", "--time=1")
    slurm.until(job, Restarts="1")
    slurm("scancel", job)
    assert "after the time limit, though it saved no new work" in (tmp_path / "log").read_text()


@long
@pytest.mark.parametrize("status", [1, 2])
def test_a_job_that_fails_before_any_work_is_not_requeued(cluster, tmp_path, status):
    job = supervised(cluster, tmp_path, f"sh -c 'exit {status}'", "--nodes=2")
    assert cluster.wait(job) == ["FAILED"]
    assert (cluster.show(job)["Restarts"], cluster.show(job)["ExitCode"]) == ("0", f"{status}:0")


def test_a_warning_that_comes_as_the_job_ends_does_not_fail_it(tmp_path):
    words = command("supervise", "-o", tmp_path, "touch", tmp_path / "begun")
    with subprocess.Popen(words, env=os.environ | {"SLURM_JOB_ID": "1"}) as process:
        wait_for((tmp_path / "begun").exists, "the command")
        while process.poll() is None:
            process.send_signal(signal.SIGUSR1)
            time.sleep(0.001)
    assert process.returncode == 0


@pytest.mark.parametrize("kind", ["run", "fit", "study"])
def test_only_new_work_counts_as_progress(tmp_path, monkeypatch, kind):
    tables = small_run(red_noise=False, max_minutes=1e-9)
    tables |= {"study": {"measure": "posterior"}} if kind == "study" else {}

    def marks_after_a_try():
        getattr(api, kind)(tables, tmp_path)
        return saved_work(tmp_path)

    first, second = marks_after_a_try(), marks_after_a_try()
    assert first and second - first
    if kind != "fit":  # whose search takes one more step before it looks at the clock
        monkeypatch.setenv("SLURM_JOB_END_TIME", "1")
        assert marks_after_a_try() == second
