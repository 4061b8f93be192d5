"""The summary, the terminal, the report and the exit status all follow from the stored findings."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import hpcpta
from hpcpta.inference.upper_limit import upper_limit
from hpcpta.model.priors import Prior, uniform
from tests.helpers import support
from tests.helpers.field import refusal, save_feather
from tests.helpers.outliers import honest, spiked
from tests.helpers.support import small_run, write_toml

SAMPLER = {"chains": 2, "burn_in": 60, "target_ess": 30}
MODEL = {"gw": {"frequencies": 3}}


def test_an_accepted_refusal_is_kept_and_shown(tmp_path):
    save_feather(tmp_path / "a.feather", spiked(honest(1), {40: 100}))
    tables = {"data": {"files": "a.feather"}, "model": MODEL, "sampler": SAMPLER}
    path, out = tmp_path / "run.toml", tmp_path / "out"
    assert 'accept = ["outliers"]' in refusal(hpcpta.run, write_toml(path, tables), out)
    tables["data"]["accept"] = ["outliers"]
    done = support.hpcpta("run", write_toml(path, tables), "-o", out)
    assert done.stderr.count("TOA 41") == 1 and "overrules these refusals: outliers" in done.stdout
    stored = json.loads((out / "summary.json").read_text())["findings"][0]
    assert (stored["kind"], stored["severity"], stored["pulsars"]) == ("outliers", "accepted", ["P0"])
    page = (out / "report.html").read_text()
    assert "overrules" in page and "TOA 41" in page and "can be trusted" not in page


def test_a_result_from_before_findings_is_trusted_once_its_data_are_validated(tmp_path):
    tables = {"data": {"files": [honest(1)]}, "model": MODEL, "sampler": SAMPLER}
    summary = hpcpta.run(tables, tmp_path).summary
    (tmp_path / "summary.json").write_text(json.dumps({key: summary[key] for key in summary if key != "findings"}))
    assert [(each.kind, each.severity) for each in hpcpta.load(tmp_path).findings] == [("unvalidated", "unreliable")]
    assert hpcpta.run(tables, tmp_path).summary == summary


@pytest.mark.parametrize(
    "prior", [uniform(-18, -11), Prior("linear_exp", -18, -11), Prior("normal", -18, -11, centre=-15, width=2)]
)
def test_a_limit_is_that_of_a_prior_flat_in_the_amplitude(prior):
    """With L = exp(-A^2 / 2 s^2), it is the 95% point of a half normal."""
    rng = np.random.default_rng(5)
    grid = np.linspace(-18, -11, 70_001)
    shape = {"uniform": 1, "linear_exp": 10**grid, "normal": stats.norm.pdf(grid, -15, 2)}[prior.kind]
    posterior = shape * np.exp(-((10**grid / 1e-15) ** 2) / 2)
    limit = upper_limit(rng.choice(grid, (4, 5000), p=posterior / posterior.sum()), prior, is_logarithm=True)
    assert abs(limit.value - 1.96e-15) < 3 * limit.error < 0.3e-15


def test_a_run_without_a_detection_quotes_the_fields_limit(tmp_path):
    tables = small_run(red_noise=False, draws=2500)
    tables["mock"]["truth"] = {"gw_log10_A": -18.0}
    tables["model"]["gw"]["gamma"] = 13 / 3
    limit = hpcpta.run(tables, tmp_path).summary["upper_limit"]
    amplitudes = np.linspace(1e-18, 10 * limit["value"], 400)
    ln_l = np.array(hpcpta.loglike(tables, [{"gw_log10_A": np.log10(each)} for each in amplitudes]))
    wanted = np.interp(0.95, np.cumsum(np.exp(ln_l - ln_l.max())) / np.exp(ln_l - ln_l.max()).sum(), amplitudes)
    assert limit["value"] == pytest.approx(wanted, rel=0.25, abs=0)
    sentence = f"A &lt; {limit['value']:.3g}: a 95% upper limit for a prior flat in A, with gamma = 4.333"
    assert sentence in (tmp_path / "report.html").read_text()


def test_a_study_refuses_a_table_that_no_cell_uses_and_keeps_what_is_accepted(tmp_path):
    idle = {"frequencies": 2, "log10_A": -14, "gamma": 3, "select": {"backend": "none such"}}
    tables = small_run(red_noise=False) | {"study": {"measure": "snr"}}
    tables["model"]["noise"] = {"band": idle}
    assert '"unused_setting"' in refusal(hpcpta.study, tables, tmp_path)
    tables["mock"]["accept"] = ["unused_setting"]
    assert hpcpta.study(tables, tmp_path).finished
    stored = json.loads((tmp_path / "findings.json").read_text())["findings"]
    assert ("unused_setting", "accepted") in [(each["kind"], each["severity"]) for each in stored]


def test_noise_writes_no_dictionary_from_chains_that_have_not_converged(tmp_path):
    model = {"red_noise": {"frequencies": 3}, "white": {"efac": {"uniform": [0.1, 10]}}}
    tables = {"data": {"files": [honest(1)]}, "model": model, "sampler": {"chains": 2, "burn_in": 10, "draws": 10}}
    assert "P0: the chains have not converged" in refusal(hpcpta.noise, tables, tmp_path)
    assert not (tmp_path / "noise.json").exists() and hpcpta.load(tmp_path / "P0").finished
    tables["data"]["accept"] = ["unconverged"]
    assert hpcpta.noise(tables, tmp_path) == json.loads((tmp_path / "noise.json").read_text())


def test_noise_keeps_each_pulsar_in_a_folder_of_its_own_whatever_its_name(tmp_path):
    names = ["..", "noise", "noise.json"]
    pulsars = [replace(honest(seed, epochs=20, red_s=0), name=name) for seed, name in enumerate(names)]
    sampler = {"chains": 1, "burn_in": 5, "draws": 5}
    model = {"white": {"efac": {"uniform": [0.1, 10]}, "by": "pulsar"}}
    tables = {"data": {"files": pulsars, "accept": "unconverged"}, "model": model, "sampler": sampler}
    assert {key.partition("_")[0] for key in hpcpta.noise(tables, tmp_path / "out")} == set(names)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert all(hpcpta.load(tmp_path / f"out/pulsar-{name}").parameters for name in names)
