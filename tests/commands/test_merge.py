import json
import shutil

import arviz
import numpy as np
import pytest

import hpcpta as api
from hpcpta.findings import Finding, Severity, to_json, warning
from tests.helpers.field import refusal
from tests.helpers.support import hpcpta, small_run, stored_draws


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name, sampler in {"a": {}, "b": {"seed": 2, "chains": 3}, "long": {"seed": 3, "draws": 120}}.items():
        api.run(small_run(**sampler), folder / name)
    return folder


def test_the_chains_are_joined_judged_afresh_and_reported(runs, tmp_path):
    assert "5 chains of 60 draws" in hpcpta("merge", runs / "a", runs / "b", "-o", tmp_path).stdout
    a, b, result = stored_draws(runs / "a"), stored_draws(runs / "b"), api.load(tmp_path)
    for name, draws in stored_draws(tmp_path).items():
        np.testing.assert_array_equal(draws, np.vstack([a[name], b[name]]))
    r_hats = arviz.rhat(arviz.from_netcdf(tmp_path / "chains.h5"))
    for name, summary in result.parameters.items():
        assert summary["r_hat"] == pytest.approx(float(r_hats[name]))
        assert summary["median"] == np.median(result.draws(name))
    (tmp_path / "report.html").unlink()
    hpcpta("report", tmp_path)
    assert "5 chains" in (page := (tmp_path / "report.html").read_text()) and 'id="spectrum"' in page
    assert "finished" in hpcpta("status", tmp_path).stdout
    assert "never overwritten" in refusal(api.merge, [runs / "a", runs / "long"], tmp_path)
    assert "never overwritten" in refusal(api.run, small_run(), tmp_path)


def test_longer_chains_are_thinned_and_a_merge_merges_again(runs, tmp_path):
    api.merge([runs / "a", runs / "b"], tmp_path / "ab")
    result = api.merge([tmp_path / "ab", runs / "long"], tmp_path / "all")
    np.testing.assert_array_equal(result.draws("gw_gamma")[5:], api.load(runs / "long").draws("gw_gamma")[:, ::2])
    assert any("thinned evenly to 60" in finding.message for finding in result.findings)
    assert "it has seed 2" in refusal(api.merge, [tmp_path / "ab", runs / "b"], tmp_path / "twice")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sampler": small_run(chains=1)["sampler"]}, "it has seed 1"),
        ({"mock": small_run()["mock"] | {"seed": 5}}, "mock.seed was not set and is now 5"),
        ({"model": small_run("none")["model"]}, "model.gw.correlation was not set and is now none"),
    ],
)
def test_other_data_or_models_and_equal_seeds_are_refused(runs, tmp_path, change, message):
    api.run(small_run(seed=9) | change, tmp_path / "other")
    assert message in refusal(api.merge, [runs / "a", tmp_path / "other"], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_folders_that_cannot_be_judged_are_refused(runs, tmp_path):
    shutil.copytree(runs / "b", tmp_path / "bare", ignore=shutil.ignore_patterns("checkpoint*"))
    assert "its model cannot be told" in refusal(api.merge, [runs / "a", tmp_path / "bare"], tmp_path / "out")
    assert "at least two runs" in refusal(api.merge, [runs / "a"], tmp_path / "out")
    assert "no summary.json" in refusal(api.merge, [runs / "a", tmp_path], tmp_path / "out")


def test_the_findings_of_validation_are_joined_and_those_of_the_chains_made_afresh(runs, tmp_path):
    accepted = Finding("outliers", Severity.ACCEPTED, "TOAs lie far out.")
    for name, pulsar in (("a", "P00"), ("b", "P01")):
        path = shutil.copytree(runs / name, tmp_path / name) / "summary.json"
        findings = to_json([accepted.about(pulsar), warning("prior_tail", "Of the shorter chains.")])
        path.write_text(json.dumps(json.loads(path.read_text()) | {"findings": findings}))
    result = api.merge([tmp_path / "a", tmp_path / "b"], tmp_path / "both")
    by_kind = {finding.kind: finding for finding in result.findings}
    assert by_kind["outliers"] == Finding("outliers", Severity.ACCEPTED, accepted.message, ("P00", "P01"))
    assert "5 chains" in by_kind["unconverged_chains"].message and "prior_tail" not in by_kind
