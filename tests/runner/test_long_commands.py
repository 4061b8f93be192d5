"""What all five long commands have in common: they resume, extend, show their status and go through SLURM."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import hpcpta as api
from hpcpta.analysis.engines import Engines
from hpcpta.commands.submit import Request, batch_job
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.runner.job import long_job
from hpcpta.runner.resumable_tables import ResumableTables
from hpcpta.sampling.sampler import Sampler
from tests.helpers.doomed import DOOMED
from tests.helpers.field import refusal
from tests.helpers.long_commands import COMMANDS, call, flags, outcome, tables_for
from tests.helpers.support import MPIRUN, TRUTH, hpcpta, needs_mpi, needs_petsc, small_run, write_toml


@pytest.fixture(
    scope="module",
    params=[command if command == "run" else pytest.param(command, marks=pytest.mark.long) for command in COMMANDS],
)
def whole(request, tmp_path_factory):
    """A command, the folder of its data, and what it gives when left in peace."""
    folder = tmp_path_factory.mktemp(request.param)
    call(request.param, tables_for(request.param, folder), folder / "out")
    return request.param, folder, outcome(request.param, folder / "out")


@pytest.mark.long
@needs_mpi
def test_killed_and_resumed_on_other_ranks_it_equals_itself(whole, tmp_path):
    (command, folder, expected), out = whole, tmp_path / "out"
    run_file = write_toml(tmp_path / "run.toml", tables_for(command, folder, checkpoint_seconds=0.003))
    for ranks, renames in ((1, 15), (2, 6)):
        launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
        arguments = [command, run_file, "-o", out, *flags(command), str(renames - 5 * (command == "run")), "rename"]
        done = subprocess.run([*launcher, sys.executable, "-c", DOOMED, *arguments], capture_output=True, timeout=300)
        assert done.returncode in (-9, 9, 137), done.stdout + done.stderr
    assert "stopped, and can be resumed" in hpcpta("status", out).stdout.split("\n")[0]
    hpcpta(command, write_toml(run_file, tables_for(command, folder)), "-o", out, *flags(command), ranks=3)
    assert outcome(command, out) == expected
    assert hpcpta("status", out).stdout.split("\n")[0].endswith(" finished")


@needs_mpi
def test_it_goes_through_slurm(whole, cluster, tmp_path):
    (command, folder, expected), out = whole, tmp_path / "out"
    run_file = write_toml(tmp_path / "run.toml", tables_for(command, folder))
    which = ["--tasks", 2] if command == "study" else ["--command", command, "--ranks", 2, "--sbatch", "nodes=2"]
    job = cluster.submit(run_file, "-o", out, *which, *flags(command), "--sbatch", "mem-per-cpu=500M")
    assert set(cluster.wait(job)) == {"COMPLETED"}
    if command != "study":
        record = out / {"run": "", "detect": "detection"}.get(command, command) / "record.json"
        assert json.loads(record.read_text())["starts"][0]["ranks_by_host"] == {"node1": 1, "node2": 1}
    assert outcome(command, out) == expected


@pytest.mark.parametrize(
    "measure",
    [
        pytest.param(None, marks=pytest.mark.long),
        "posterior",
        pytest.param("maximum_likelihood", marks=pytest.mark.long),
    ],
)
def test_a_stop_loses_no_step_and_no_likelihood(tmp_path, monkeypatch, measure):
    """Of a fit, and within a study's cell. With this max_minutes, each call does the least that it can."""
    tables, counts = small_run(red_noise=False, burn_in=20, draws=20), {"steps": 0, "likelihoods": 0}
    tables |= {"study": {"measure": measure}} if measure else {}
    command, options = ("study", {}) if measure else ("fit", {"starts": 1})
    monkeypatch.setattr(Engines, "compile", lambda self: None)  # it rehearses a step
    for owner, name, key in ((Sampler, "step", "steps"), (ReducedLikelihood, "__call__", "likelihoods")):

        def counted(self, given, real=getattr(owner, name), key=key):  # noqa: B008
            counts[key] += 1
            return real(self, given)

        monkeypatch.setattr(owner, name, counted)
    call(command, tables, tmp_path / "whole", **options)
    needed, calls = dict(counts), 0
    hurried = tables | {"sampler": tables["sampler"] | {"max_minutes": 1e-9}}
    counts.update(steps=0, likelihoods=0)
    while (calls := calls + 1) < (10 if measure == "posterior" else 230):
        found = call(command, hurried, tmp_path / "out", **options)
        assert found.stopped_by == "max_minutes" if measure else found is None
    assert counts["steps"] > 10 and (measure == "posterior" or counts["likelihoods"] > 10)
    call(command, tables, tmp_path / "out", **options)
    assert outcome(command, tmp_path / "out") == outcome(command, tmp_path / "whole")
    assert counts == needed
    assert not (tmp_path / "out/cells/unfinished").exists()


@pytest.mark.parametrize(
    ("command", "sampler", "options"),
    [
        ("fit", {}, {"starts": 2}),
        pytest.param("detect", {}, {"trials": 70}, marks=pytest.mark.long),
        pytest.param("detect", {"draws": 25}, {}, marks=pytest.mark.long),
    ],
)
def test_extended_it_equals_a_longer_one_and_keeps_the_shorter(tmp_path, command, sampler, options):
    call(command, tables_for(command, tmp_path, **sampler), tmp_path / "out", **options)
    shorter = outcome(command, tmp_path / "out")
    for name in ("out", "whole"):
        call(command, tables_for(command, tmp_path), tmp_path / name)
    assert outcome(command, tmp_path / "out") == outcome(command, tmp_path / "whole") != shorter
    assert [path.read_bytes() for path in tmp_path.glob("out/*.1.json")] == [shorter]


def test_a_finished_fit_is_left_as_it_is_and_guarded(tmp_path):
    tables = small_run(red_noise=False)
    found = api.fit(tables, tmp_path, starts=2)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.*")}
    assert api.fit(tables, tmp_path, starts=2) == api.fit(tables, tmp_path, starts=1) == found
    other = tables | {"model": {"gw": {"frequencies": 5}}}
    assert "different fit: model.gw.frequencies was 4 and is now 5" in refusal(api.fit, other, tmp_path)
    assert "never overwritten" in refusal(api.fit, small_run(), tmp_path)
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.*")} == before
    shutil.rmtree(tmp_path / "fit")  # as 0.1.0 left it
    assert api.fit(other, tmp_path, starts=2) != found
    assert json.loads((tmp_path / "fit.1.json").read_text()) == found


@needs_petsc
@pytest.mark.long
def test_a_dense_fit_stops_and_resumes_in_groups(tmp_path):
    tables = {"mock": {"pulsars": 3, "toas": 20, "jitter_days": 9.0, "truth": TRUTH}, "model": {"gw": {"gamma": 4.0}}}
    expected = api.fit(tables, tmp_path / "whole", starts=2)
    sampler = {"ranks_per_chain": 2, "method": "metropolis"}
    run_file = write_toml(tmp_path / "run.toml", tables | {"sampler": sampler | {"max_minutes": 1e-9}})
    hpcpta("fit", run_file, "-o", tmp_path / "out", ranks=3, expect=75)
    assert "fit stopped" in (shown := hpcpta("status", tmp_path / "out").stdout) and "search 1" in shown
    hpcpta("fit", write_toml(run_file, tables | {"sampler": sampler}), "-o", tmp_path / "out", ranks=2)
    found = json.loads((tmp_path / "out/fit.json").read_text())
    np.testing.assert_allclose(found["log_likelihood"], expected["log_likelihood"], atol=1e-3, rtol=0)


@needs_mpi
@pytest.mark.long
def test_work_is_dealt_under_an_mpi_without_threads(tmp_path):
    tables = tables_for("study", tmp_path) | {"study": {"realisations": 4}}
    api.study(path := write_toml(tmp_path / "study.toml", tables), tmp_path / "whole")
    script = "import mpi4py; mpi4py.rc.thread_level = 'single'; from hpcpta.cli import main; main()"
    subprocess.run([MPIRUN, "-n", "3", sys.executable, "-c", script, "study", path, "-o", tmp_path], check=True)
    assert outcome("study", tmp_path) == outcome("study", tmp_path / "whole")


@pytest.mark.parametrize(
    ("command", "given", "message"),
    [
        ("study", ["--command", "fit"], "study file"),
        ("run", ["--trials", 5], "--trials is for detect alone"),
        ("run", ["--command", "sensitivity", "--reference-nhz", 3e-8], "Give nanohertz"),
    ],
)
def test_submit_refuses_what_does_not_fit_the_file(tmp_path, command, given, message):
    run_file = write_toml(tmp_path / "run.toml", tables_for(command, tmp_path))
    assert message in hpcpta("submit", run_file, "-o", tmp_path / "out", "--dry-run", *given, expect=2).stderr


def test_submit_takes_sensitivity(tmp_path):
    run_file = write_toml(tmp_path / "run.toml", tables_for("run", tmp_path))
    script = batch_job(run_file, tmp_path, Request(command="sensitivity", reference_nhz=[8, 3.5])).script
    assert f"hpcpta sensitivity {run_file} -o {tmp_path} --reference-nhz=8 --reference-nhz=3.5" in script


def test_a_replay_ends_where_the_search_takes_another_path(tmp_path):
    asked = []
    for points in ([1.0, 2.0, 3.0], [1.0, 2.5, 3.0]):
        with long_job(None) as job, ResumableTables(job, tmp_path / "search.npz", {}) as saved:
            square = saved.replayed("squares", lambda point: asked.append(point[0]) or point[0] ** 2)
            assert [square(np.array([each])) for each in points] == [each**2 for each in points]
    assert asked == [1.0, 2.0, 3.0, 2.5, 3.0]
