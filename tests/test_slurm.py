import json
import shlex

import hpcpta as api
from tests.support import ROOT, assert_same_draws, hpcpta, needs_mpi, small_run, wait_for, write_toml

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
    [command] = [shlex.split(line) for line in script.splitlines() if line.startswith("srun")]
    assert command[-5:] == ["run", str(run_file), "-o", str(out), "&"]
    assert not out.exists()
