"""The releases themselves, taken from git: what they stored goes on, and what 0.1.0's manual shows still runs."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import hpcpta as api
from hpcpta.commands.report import report
from hpcpta.store.study_table import read_results
from tests.helpers.long_commands import flags, tables_for
from tests.helpers.support import (
    ROOT,
    SHARED,
    assert_same_draws,
    hpcpta,
    needs_shared,
    small_run,
    stored_draws,
    write_toml,
)

RELEASES = {"0.1.0": "ae798b1", "0.2.0": "941abc9"}
HEAVY = {"gw": {"frequencies": 4}, "red_noise": {"frequencies": 120}, "dm_gp": {"frequencies": 5}}
RUNS = {
    "dense": small_run(red_noise=False, engine="dense", draws=20) | {"model": {"gw": {}}},
    "heavy": {
        "data": {"files": [str(path) for path in sorted(SHARED.glob("data/epta*/J0*.feather"))]},
        "model": HEAVY,
        "sampler": {"draws": 20, "burn_in": 30},
    },
}
REFIT = {"model": {"gw": {"frequencies": 2, "gamma": 4.0}}, "sampler": {"chains": 2, "burn_in": 200, "draws": 50}}
of_first_release = pytest.mark.parametrize("release", ["0.1.0"], indirect=True)


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """A checkout of a release, in a folder that is named for its version."""
    folder = tmp_path_factory.mktemp("release") / request.param
    folder.mkdir()
    archive = subprocess.run(
        ["git", "archive", RELEASES[request.param]], cwd=ROOT, capture_output=True, check=True
    ).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def old(release, *arguments, expect=0):
    return hpcpta(*arguments, expect=expect, cwd=release, env=os.environ | {"PYTHONPATH": str(release)})


def assert_same(command, folder, expected):
    if command == "run":
        return assert_same_draws(folder, expected)
    if command == "study":
        tables = (read_results(each / "results.csv") for each in (folder, expected))
        return np.testing.assert_equal(*({k: v for k, v in each.items() if k != "at_bounds"} for each in tables))
    name = "detection.json" if command == "detect" else f"{command}.json"
    found, wanted = (json.loads((each / name).read_text()) for each in (folder, expected))
    if command == "fit":  # the starts are draws, so one that ends on a lesser maximum need not end on the same
        assert len(found["starts"]) == len(wanted["starts"])
        return np.testing.assert_allclose(found["log_likelihood"], wanted["log_likelihood"], atol=1e-3, rtol=0)
    assert {key: found[key] for key in wanted} == wanted
    return None


@pytest.mark.long
@pytest.mark.parametrize(
    "case", ["run", "dense", pytest.param("heavy", marks=needs_shared), "fit", "noise", "detect", "study"]
)
def test_its_folders_open_and_go_on(release, tmp_path, case):
    """The samplers have changed since, so the draws that are added are not those that it would have made."""
    command, tables = ("run", RUNS[case]) if case in RUNS else (case, tables_for(case, tmp_path))
    run_file, whole, half = write_toml(tmp_path / "run.toml", tables), tmp_path / "whole", tmp_path / "half"
    if "data" in tables:  # The releases had no `accept`.
        old_tables = tables | {"data": {key: value for key, value in tables["data"].items() if key != "accept"}}
    else:
        old_tables = tables
    old_file = write_toml(tmp_path / "old.toml", old_tables)
    old(release, command, old_file, "-o", whole, *flags(command))
    if command == "fit":
        old(release, command, old_file, "-o", half, "--starts", 1)
    else:
        sampler = tables["sampler"] | {"max_minutes": 1e-9}
        hurried = write_toml(tmp_path / "hurried.toml", old_tables | {"sampler": sampler})
        old(release, command, hurried, "-o", half, *flags(command), expect=75)
        assert "stopped, and can be resumed" in hpcpta("status", half).stdout
    twin, stored = shutil.copytree(half, tmp_path / "twin"), shutil.copytree(whole, tmp_path / "stored")
    for folder, ranks in ((half, 1 if case == "dense" else 2), (twin, 1), (whole, 1)):
        hpcpta(command, run_file, "-o", folder, *flags(command), ranks=ranks)
        assert "finished" in hpcpta("status", folder).stdout.split("\n")[0]
    assert_same(command, half, stored if command == "fit" else twin)
    if command == "detect":  # It is worked out again, and what the release gave stays beside it.
        assert (whole / "detection.1.json").read_bytes() == (stored / "detection.json").read_bytes()
        assert "findings" in json.loads((whole / "detection.json").read_text())
    else:
        assert_same(command, whole, stored)
    if command in ("run", "detect"):
        hpcpta("report", whole)
        longer = write_toml(run_file, tables | {"sampler": tables["sampler"] | {"draws": 70}})
        hpcpta(command, longer, "-o", whole, *flags(command))
        before, after = (api.load(each / "detection/hd" if command == "detect" else each) for each in (stored, whole))
        assert after.summary["draws"] == 70 > before.summary["draws"]
        assert after.summary["method"] == ("nested" if case == "heavy" else "blocked")
        for name in before.parameters:
            np.testing.assert_array_equal(after.draws(name)[:, : before.summary["draws"]], before.draws(name))


@pytest.mark.long
@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("run", ["report/contours.pdf", "report/methods.tex", "report/pulsars/P00_residuals.pdf"]),
        ("noise", ["report/pulsar_parameters.tex", "report/pulsars/P0_residuals.pdf"]),
        ("detect", ["report/correlations.pdf", "report/bayes_factors.tex", "report/false_alarms.pdf"]),
        ("study", ["results.pdf", "report/averages.tex"]),
    ],
)
def test_its_folders_get_their_files_for_print(release, tmp_path, command, expected):
    """The folder is as the release left it. Giving a run's command again then adds the whole model."""
    tables = tables_for(command, tmp_path)
    tables.get("data", {}).pop("accept", None)  # The release had none.
    run_file, out = write_toml(tmp_path / "run.toml", tables), tmp_path / "out"
    old(release, command, run_file, "-o", out, *flags(command), *["--dropout"] * (command == "detect"))
    report(out)
    assert [name for name in expected if not (out / name).exists()] == []
    if command == "run":
        draws = stored_draws(out)
        assert "an earlier release made it" in (out / "report/methods.tex").read_text()
        api.run(run_file, out)
        assert "red noise in all 3 pulsars (6 harmonics" in (out / "report/methods.tex").read_text()
        assert "mock" in (out / "report/pulsars/P00_residuals.csv").read_text()
        np.testing.assert_equal(stored_draws(out), draws)


@pytest.mark.long
@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
def test_its_merges_and_refits_open_and_go_on(release, tmp_path):
    """0.1.0 had neither command. Its runs are merged and refitted in the next test."""
    runs = free_spectrum_runs(release, tmp_path)
    old(release, "merge", *runs[:2], "-o", tmp_path / "merged")
    refit_file = write_toml(tmp_path / "refit.toml", REFIT)
    old(release, "refit", tmp_path / "merged", refit_file, "-o", tmp_path / "refitted")
    before = {name: stored_draws(tmp_path / name) for name in ("merged", "refitted")}
    hpcpta("refit", tmp_path / "merged", refit_file, "-o", tmp_path / "refitted again")
    assert api.merge([tmp_path / "merged", runs[2]], tmp_path / "merged again").summary["chains"] == 6
    for name, draws in before.items():
        hpcpta("status", tmp_path / name)
        hpcpta("report", tmp_path / name)
        np.testing.assert_equal(stored_draws(tmp_path / name), draws)
    assert api.load(tmp_path / "refitted").draws("gw_log10_A").shape == (2, 50)


@pytest.mark.long
def test_its_runs_are_merged_and_refitted(release, tmp_path):
    runs = free_spectrum_runs(release, tmp_path, count=2)
    merged = api.merge(runs, tmp_path / "merged")
    for name in merged.parameters:
        np.testing.assert_array_equal(merged.draws(name), np.vstack([api.load(run).draws(name) for run in runs]))
    assert api.refit(runs[0], REFIT, tmp_path / "refitted").draws("gw_log10_A").shape == (2, 50)


@pytest.mark.long
@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
def test_its_finished_run_gets_an_evidence(release, tmp_path):
    tables = small_run(red_noise=False, engine="dense", method="metropolis", burn_in=500, draws=1500)
    out = tmp_path / "out"
    old(release, "run", write_toml(tmp_path / "old.toml", tables), "-o", out)
    chains = (out / "chains.h5").read_bytes()
    tables["sampler"]["evidence"] = True
    added = api.run(tables, out).ln_evidence
    fresh = api.run(tables | {"sampler": {"evidence": True}}, tmp_path / "fresh").ln_evidence
    assert abs(added["value"] - fresh["value"]) < 4 * np.hypot(added["error"], fresh["error"]) < 0.5
    assert (out / "chains.h5").read_bytes() == chains
    assert "finished" in hpcpta("status", out).stdout.split("\n")[0]


def free_spectrum_runs(release, folder, count=3):
    """Return the folders of some runs of one free spectrum that the release makes, each with its own seed."""
    model = {"gw": {"frequencies": 2, "spectrum": "free"}}
    mock = {"pulsars": 4, "toas": 24, "truth": {"gw_log10_rho_0": -6.0, "gw_log10_rho_1": -6.5}}
    for seed in range(count):
        sampler = {"chains": 2, "burn_in": 100, "draws": 1500, "seed": seed}
        run_file = write_toml(folder / "free.toml", {"mock": mock, "model": model, "sampler": sampler})
        old(release, "run", run_file, "-o", folder / f"free-{seed}")
    return [folder / f"free-{seed}" for seed in range(count)]


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
def test_a_run_that_needs_no_compiler_goes_on(release, tmp_path):
    """The quick case: plain Metropolis on the dense engine spares the release a minute of compiling its kernels."""
    tables = small_run(red_noise=False, engine="dense", method="metropolis", burn_in=40, draws=20)
    old(release, "run", write_toml(tmp_path / "run.toml", tables), "-o", tmp_path / "out")
    before = stored_draws(tmp_path / "out")
    assert api.run(tables | {"sampler": tables["sampler"] | {"draws": 30}}, tmp_path / "out").summary["draws"] == 30
    for name, draws in stored_draws(tmp_path / "out").items():
        np.testing.assert_array_equal(draws[:, :20], before[name])


def examples(release, language):
    pages = [release / "README.md", *sorted(release.glob("docs/*.md"))]
    return [
        (page.name, code) for page in pages for code in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)
    ]


@pytest.mark.long
@needs_shared
@of_first_release
def test_the_run_files_of_its_manual_and_its_jobs_mean_the_same(release, tmp_path):
    """Each example's model, on the two of EPTA's pulsars that they name, must give the same parameters and ln L."""
    files = [str(path) for name in ("J1713+0747", "J1909-3744") for path in SHARED.glob(f"data/epta*/{name}*.feather")]
    models = [tomllib.loads(code).get("model") for _, code in examples(release, "toml")]
    models += [tomllib.loads(path.read_text())["model"] for path in sorted(release.glob("jobs/paper_*.toml"))]
    assert len(files) == 2 and len(models) > 15
    for model in filter(None, models):
        tables = {
            "data": {"files": files},
            "model": {"gw": {"frequencies": 3}} | model,
            "sampler": {"engine": "reduced"},
        }
        if "efac" in model.get("white", {}) and model["white"]["efac"] == 0:
            tables["model"]["white"] = {}
        posterior = api.Posterior(tables)
        points = [posterior.prior_transform(np.full(len(posterior.names), level)) for level in (0.3, 0.45)]
        listed = tmp_path / "points.json"
        listed.write_text(json.dumps({"points": [dict(zip(posterior.names, x, strict=True)) for x in points]}))
        done = old(release, "loglike", write_toml(tmp_path / "run.toml", tables), listed)
        assert "are ignored" not in done.stderr.replace("and are ignored", ""), model
        found = [posterior.log_likelihood(x) for x in points]
        np.testing.assert_allclose(found, json.loads(done.stdout)["lnl"], atol=1e-6, rtol=0, err_msg=str(model))
    for path in release.glob("jobs/**/*.toml"):
        hpcpta("check", path)


@pytest.mark.long
@of_first_release
def test_the_commands_and_python_of_its_manual_run(release, tmp_path):
    for name in ("run.toml", "RUN.toml", "hd.toml", "uncorrelated.toml"):
        write_toml(tmp_path / name, small_run(target_ess=1))
    write_toml(tmp_path / "noise.toml", tables_for("noise", tmp_path))
    api.run(small_run(), tmp_path / "DIR")
    point = {name: -14.0 if "log10" in name else 3.0 for name in api.Posterior(small_run()).names}
    (tmp_path / "POINT.json").write_text(json.dumps(point))
    lines = [line.partition(" #")[0] for _, code in examples(release, "sh") for line in code.split("\n")]
    lines = [line.split("hpcpta ", 1)[1].split() for line in lines if re.match(r"\s*(mpirun -n \d+ )?hpcpta ", line)]
    assert len(lines) > 12
    for words in (words for words in lines if not any("jobs/" in word or "forecast" in word for word in words)):
        words = [word.replace("DIR", "AT") if "--at" in words else word for word in words]
        hpcpta(*words, *["--dry-run"] * (words[0] == "submit"), cwd=tmp_path)
    for number, code in enumerate(code for page, code in examples(release, "python") if page == "python.md"):
        script = "import hpcpta\n" + code.replace('"out"', f'"out{number}"')
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=600)
