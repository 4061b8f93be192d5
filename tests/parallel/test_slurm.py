import json
import os
import re
import shlex
import sys

import pytest

import hpcpta as api
from hpcpta.commands.submit import Request, batch_job
from tests.helpers.support import ROOT, assert_same_draws, hpcpta, needs_mpi, small_run, wait_for, write_toml

AWKWARD = """it's a "run" $(touch hacked) #1 100%"""


@needs_mpi
def test_a_signalled_job_requeues_itself_and_ends_with_the_same_chains(slurm, tmp_path):
    folder = tmp_path / AWKWARD
    folder.mkdir()
    run_file, out = write_toml(folder / f"{AWKWARD}.toml", small_run(draws=3000)), folder / "out"
    job = slurm.submit(run_file, "-o", out, "--sbatch", f"comment={AWKWARD}")
    wait_for(lambda: (out / "draws.bin").exists(), "the first draws")
    slurm("scancel", "--batch", "--signal=USR1", job)  # what --signal does before the time limit
    api.run(run_file, tmp_path / "whole")

    assert slurm.wait(job) == ["COMPLETED"]
    assert f"Comment={AWKWARD}" in slurm("scontrol", "show", "job", job)
    assert "Stopped by SIGUSR1" in (out / f"slurm-{job}.out").read_text()
    starts = json.loads((out / "record.json").read_text())["starts"]
    assert [(start["slurm_job"], start["ranks"]) for start in starts] == [(job, 2), (job, 2)]
    assert 0 < starts[1]["from_step"] < 3060
    assert_same_draws(out, tmp_path / "whole")
    assert not list(tmp_path.rglob("hacked"))


@needs_mpi
@pytest.mark.long
def test_the_scripts_in_jobs_run(slurm, tmp_path):
    files = [write_toml(tmp_path / f"seed {seed}.toml", small_run(seed=seed)) for seed in (1, 2)]
    small = ["sbatch", "--parsable", "--nodes=1", "--ntasks=2", f"--chdir={tmp_path}"]
    one = slurm(*small, ROOT / "jobs/analysis.sbatch", files[1], tmp_path / "one").strip()
    array = slurm(*small, "--ntasks=1", "--array=0-1", ROOT / "jobs/array.sbatch", tmp_path / "all", *files).strip()
    assert slurm.wait(one) + slurm.wait(array) == ["COMPLETED"] * 3
    assert_same_draws(tmp_path / "all/seed 2", tmp_path / "one")
    assert api.load(tmp_path / "all/seed 1").parameters != api.load(tmp_path / "one").parameters


@needs_mpi
def test_a_launcher_of_another_mpi_is_refused(slurm, tmp_path):
    """Without a process manager, each of srun's tasks takes itself for rank 0."""
    run_file = write_toml(tmp_path / "run.toml", small_run())
    alone = ["env", "-u", "SLURM_JOBID", "-u", "SLURM_NODELIST", "-u", "SLURM_JOB_ID", "-u", "SLURM_STEP_ID"]
    said = slurm("srun", "--mpi=none", "-n2", *alone, "hpcpta", "run", run_file, "-o", tmp_path / "out", expect=2)
    assert said.count("the launcher started 2 ranks, but each sees itself alone") == 1
    assert not (tmp_path / "out").exists()


def test_a_dry_run_prints_the_script_and_writes_nothing(tmp_path):
    run_file, out = write_toml(tmp_path / f"{AWKWARD}.toml", small_run(chains=6)), tmp_path / AWKWARD
    script = hpcpta("submit", run_file, "-o", out, "--dry-run", "--launcher", "srun --mpi=pmix").stdout
    assert script.startswith("#!/bin/bash\n") and "#SBATCH --ntasks=6\n" in script
    [command] = [shlex.split(line) for line in script.splitlines() if line.startswith("    srun")]
    assert command[-4:] == ["run", str(run_file), "-o", str(out)]
    assert not out.exists()


@pytest.mark.parametrize(
    ("limit", "warning_s"), [("2", 30), ("4:30", 60), ("0:03:00", 45), ("1:00:00", 120), ("1-0", 120), ("0", 120)]
)
def test_a_short_limit_of_the_users_leaves_time_to_work_before_the_warning(tmp_path, limit, warning_s):
    study = write_toml(tmp_path / "study.toml", small_run() | {"study": {}})
    assert f"--signal=B:USR1@{warning_s}" in batch_job(study, tmp_path, Request(options=[f"time={limit}"])).arguments


def held_study(slurm, folder, *options, before=(), variables=None):
    """What SLURM makes of a job that `submit` sends it."""
    study = write_toml(folder / "study.toml", small_run() | {"study": {}})
    command = ["hpcpta", "submit", study, "-o", folder / "out", "--sbatch=hold", *options]
    job = re.search(r"Submitted job (\d+)", slurm(*before, *command, variables=variables))[1]
    return job, slurm.show(job)


def test_the_users_options_beat_ours_and_the_environment(slurm, tmp_path):
    site = {"TIMELIMIT": "7", "PARTITION": "urgent", "NO_REQUEUE": "1", "OUTPUT": "/dev/null", "ACCOUNT": "site"}
    options = ["--minutes=9", *(f"--sbatch={each}" for each in ("mem=300M", "partition=debug", "nodes=1"))]
    variables = {f"SBATCH_{name}": value for name, value in site.items()}
    job, shown = held_study(slurm, tmp_path, *options, "--sbatch=ntasks-per-node=3", variables=variables)
    slurm("scancel", job)
    expected = {"TimeLimit": "00:09:00", "Partition": "debug", "MinMemoryNode": "300M", "NumTasks": "3", "Requeue": "1"}
    assert {name: shown.get(name) for name in expected} == expected
    assert shown["StdOut"].startswith(f"{tmp_path}/out/slurm-") and shown["Account"] == "site"


@pytest.mark.long
def test_the_environment_beats_our_estimates(slurm, tmp_path):
    job, shown = held_study(slurm, tmp_path, variables={"SBATCH_TIMELIMIT": "7", "SBATCH_MEM_PER_NODE": "300M"})
    slurm("scancel", job)
    assert (shown["TimeLimit"], shown["MinMemoryNode"]) == ("00:07:00", "300M")


@pytest.mark.long
@needs_mpi
def test_a_job_that_is_submitted_within_another_takes_nothing_from_it(slurm, tmp_path):
    """srun refuses to start with both the outer job's SLURM_MEM_PER_NODE and this one's SLURM_MEM_PER_CPU."""
    options = ["--launcher=srun --mpi=pmix"]
    job, _ = held_study(slurm, tmp_path, *options, before=["srun", "--mem=1G"])
    slurm("scontrol", "release", job)
    assert slurm.wait(job) == ["COMPLETED"] and (tmp_path / "out/results.csv").exists()


@needs_mpi
@pytest.mark.parametrize(
    "mpi", ["none", pytest.param("pmix", marks=pytest.mark.long), pytest.param("pmi2", marks=pytest.mark.long)]
)
def test_what_is_typed_into_a_shell_under_srun_is_alone_until_it_has_a_launcher(slurm, tmp_path, mpi):
    probe = tmp_path / "probe.py"
    probe.write_text(
        "import sys; from hpcpta.parallel.launch import ranks_of\n"
        "if (ranks := ranks_of()).is_root: print(f'{sys.argv[1]} has {ranks.size}')"
    )
    python = shlex.join([sys.executable, str(probe)])
    typed = f"{python} typed\necho $({python} captured)\nmpirun -n 2 {python} launched </dev/null\nexit\n"
    assert sizes_at_a_terminal(slurm, f"--mpi={mpi} bash --norc", typed) == {"typed": 1, "captured": 1, "launched": 2}
    if mpi == "pmix":
        assert sizes_at_a_terminal(slurm, f"--mpi=pmix sh -c '{python} wrapped; true'", "") == {"wrapped": 2}


def sizes_at_a_terminal(slurm, command, typed):
    said = slurm("script", "--quiet", "--command", f"srun -n2 --pty {command}", "/dev/null", input=typed)
    return {name: int(size) for name, size in re.findall(r"([a-z]+) has (\d)", said)}


def test_supervise_refuses_what_it_cannot_run(tmp_path):
    assert "only in a SLURM batch script" in hpcpta("supervise", "-o", tmp_path, "true", expect=2).stderr
    in_a_job = os.environ | {"SLURM_JOB_ID": "1"}
    said = hpcpta("supervise", "-o", tmp_path, "--", "no-such-mpirun", "-n", 2, expect=2, env=in_a_job).stderr
    assert "no-such-mpirun: cannot be started" in said and not list(tmp_path.iterdir())
