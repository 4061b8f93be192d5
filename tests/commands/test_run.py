"""What a run writes and says."""

import json
import os
import pty
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import arviz
import numpy as np
import pytest

import hpcpta as api
from hpcpta.analysis.run_file import read_run_file
from tests.helpers.support import (
    MPIRUN,
    ROOT,
    TRUTH,
    assert_same_draws,
    command,
    hpcpta,
    needs_mpi,
    small_run,
    stored_draws,
    write_toml,
)


def until_converged(**sampler):
    tables = small_run(**sampler)
    del tables["sampler"]["draws"]
    return tables


def test_a_run_stops_when_converged_and_arviz_opens_it(tmp_path):
    done = hpcpta("run", write_toml(tmp_path / "run.toml", until_converged(chains=3)), "-o", tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    data = arviz.from_netcdf(tmp_path / "out/chains.h5")
    assert summary["converged"] and dict(data.posterior.sizes) == {"chain": 3, "draw": summary["draws"]}
    assert list(data.posterior) == list(summary["parameters"])
    assert data.sample_stats.lp_joint.dims == ("chain", "draw")
    for name, stated in summary["parameters"].items():
        assert stated["ess"] == pytest.approx(float(arviz.ess(data)[name]), rel=0.01) and stated["ess"] >= 400
        assert stated["r_hat"] == pytest.approx(float(arviz.rhat(data)[name]), abs=1e-6) and stated["r_hat"] <= 1.01
        assert stated["q05"] == np.quantile(data.posterior[name], 0.05)
    assert "Converged" in done.stdout and "truth" in done.stdout and "\x1b" not in done.stdout
    assert (tmp_path / "out/contours.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "sampler", [{"method": "metropolis"}, {"engine": "dense", "draws": 10}, {"engine": "dense", "method": "metropolis"}]
)
def test_lp_is_the_log_posterior(tmp_path, sampler):
    tables = small_run(red_noise=False, **sampler)
    result = api.run(tables, tmp_path)
    point = {name: result.draws(name)[1, -1] for name in TRUTH}
    assert stored_draws(tmp_path)["lp"][1, -1] == pytest.approx(
        api.loglike(tables, [point])[0] - np.log(7 * 7), abs=1e-7
    )
    assert not result.converged and result.finished


def test_a_chain_depends_on_its_seed_and_index_alone(tmp_path):
    names = {"two": {}, "three": {"chains": 3}, "thinned": {"thin": 3, "draws": 20}, "other": {"seed": 2}}
    draws = {name: api.run(small_run(**change), tmp_path / name).draws("gw_gamma") for name, change in names.items()}
    np.testing.assert_array_equal(draws["three"][:2], draws["two"])
    np.testing.assert_array_equal(draws["thinned"], draws["two"][:, 2::3])
    assert not np.isin(draws["other"], draws["two"]).any() and not np.isin(draws["two"][0], draws["two"][1]).any()


def test_the_resolved_run_file_has_the_defaults_and_resumes_the_run(tmp_path):
    tables = small_run()
    tables["model"]["pulsars"] = {"P01": {"red_noise": False}}
    api.run(tables, tmp_path / "out")
    resolved = tomllib.loads((tmp_path / "out/resolved.toml").read_text())
    assert resolved["model"]["gw"]["log10_A"] == {"uniform": [-18, -11]} and resolved["sampler"]["target_ess"] == 400
    resolved["sampler"]["draws"] = 70
    assert api.run(resolved, tmp_path / "out").draws("P02_red_noise_gamma").shape == (2, 70)


def test_check_describes_the_run_and_writes_nothing(tmp_path):
    said = hpcpta("check", write_toml(tmp_path / "run.toml", small_run()), cwd=tmp_path).stdout
    for part in (
        "3 pulsars, 90 TOAs",
        "<pulsar>_red_noise_gamma",
        "uniform [-18, -11]",
        "reduced engine",
        "memory",
        "on 2 ranks, or ",
    ):
        assert part in said
    assert [path.name for path in tmp_path.iterdir()] == ["run.toml"]


def test_check_takes_a_study_too(tmp_path):
    tables = small_run() | {"study": {"realisations": 3, "grid": {"years": [5, 10]}}}
    assert "6 cells" in hpcpta("check", write_toml(tmp_path / "study.toml", tables)).stdout


@pytest.mark.parametrize(
    ("mock", "model", "expected"),
    [
        ({}, {"gw": {"frequencies": 3}}, ("reduced", "blocked")),
        ({}, {"gw": {}}, ("dense", "blocked")),
        ({"toas": 3100}, {"gw": {}}, ("reduced", "blocked")),
        (
            {"pulsars": 1, "truth": {"log10_t2equad": -7}},
            {"white": {"log10_t2equad": {"uniform": [-9, -5]}}},
            ("reduced", "nested"),
        ),
        ({}, {"gw": {}, "white": {"efac": 0}}, ("dense", "metropolis")),
    ],
)
def test_auto_chooses(mock, model, expected):
    overview = api.check({"mock": {"pulsars": 2, "toas": 20, "truth": TRUTH} | mock, "model": model})
    assert (overview.engine, overview.method) == expected


@pytest.mark.parametrize(
    "path", [ROOT / "jobs/demo.toml", *sorted(ROOT.glob("jobs/paper_*.toml"))], ids=lambda path: path.name
)
def test_the_run_files_in_jobs_are_valid(path):
    assert read_run_file(path).settings.model.gw.correlation == "hd"


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=[needs_mpi, pytest.mark.long])])
def test_a_terminal_gets_a_bar_with_the_time_left(tmp_path, ranks):
    run_file, (ours, theirs) = write_toml(tmp_path / "run.toml", small_run(draws=1200)), pty.openpty()
    arguments = command("run", run_file, "-o", tmp_path / "out", ranks=ranks)
    with subprocess.Popen(arguments, stdout=theirs, env=os.environ | {"TERM": "xterm", "COLUMNS": "140"}) as process:
        os.close(theirs)
        shown = b""
        with (
            os.fdopen(ours, "rb", buffering=0) as screen,
            pytest.raises(OSError),
        ):  # the terminal has closed
            while True:
                shown += screen.read(4096)
    assert process.returncode == 0 and "━".encode() in shown and b" left" in shown


def test_loglike_prints_json_and_nothing_else(tmp_path):
    tables = small_run(red_noise=False)
    (tmp_path / "points.json").write_text(json.dumps({"points": [TRUTH, TRUTH | {"gw_log10_A": 400}]}))
    done = hpcpta("loglike", write_toml(tmp_path / "run.toml", tables), tmp_path / "points.json", "--engine", "dense")
    assert json.loads(done.stdout) == {"lnl": [pytest.approx(api.loglike(tables, [TRUTH])[0], abs=1e-8), None]}
    assert "at point 2" in done.stderr


def test_help_loads_no_numerical_library():
    probe = "import sys, atexit, hpcpta.cli as c; atexit.register(lambda: print('numpy' in sys.modules)); c.main()"
    done = subprocess.run([sys.executable, "-c", probe, "--help"], capture_output=True, text=True, check=True)
    assert "simulate" in done.stdout and done.stdout.endswith("False\n")


@needs_mpi
@pytest.mark.long
def test_a_wheel_works_outside_the_checkout_with_and_without_mpi(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "hpcpta", source / "hpcpta", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source], check=True)
    arguments = [site / "bin/hpcpta", "run", write_toml(tmp_path / "run.toml", small_run(chains=4)), "-o"]
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "check": True}
    environment = os.environ | {"PYTHONPATH": str(site)}

    # Nothing is compiled yet, and four ranks start together.
    subprocess.run([MPIRUN, "-n", "4", *arguments, "four"], env=environment, **options)
    assert list(site.rglob("*.nbc"))
    alone = subprocess.run([*arguments, "alone"], env=environment | {"MPI4PY_LIBMPI": "absent.so"}, **options)
    if not Path(sys.prefix, "conda-meta").is_dir():  # conda's mpi4py is linked to its MPI, which cannot be hidden
        assert alone.stdout.count("No MPI library was found") == 1 and "pip install mpich" in alone.stdout
    assert_same_draws(tmp_path / "alone", tmp_path / "four")
    assert (tmp_path / "four/contours.png").exists() and (tmp_path / "four/report.html").exists()
