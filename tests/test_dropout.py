"""Dropout factors, against the dense likelihood of the model that leaves a pulsar out."""

import json

import numpy as np
import pytest
from scipy.special import logsumexp

import hpcpta as api
from hpcpta.commands.detect import dropout_factors
from hpcpta.inference.hypotheses import correlated
from hpcpta.likelihood.reduced.dropout import Dropout, left_out
from tests.support import dense_engine, hpcpta, load_array, reduced_engine, small_run, write_toml

CLOCK = {"clock": {"correlation": "monopole", "frequencies": 5, "log10_A": -13.8, "gamma": 2.0}}
AMPLITUDES = (-14.6, -13.0)


def tables():
    gw = {"frequencies": 4, "gamma": 3.0, "log10_A": {"uniform": AMPLITUDES}}
    return {
        "mock": {"pulsars": 5, "toas": 16, "jitter_days": 9.0, "truth": {"gw_log10_A": -13.7}},
        "model": {"gw": gw, "red_noise": {"frequencies": 4, "log10_A": -13.7, "gamma": 3.0}},
        "sampler": {"chains": 2, "burn_in": 100, "draws": 400},
    }


def test_leaving_a_pulsar_out_cuts_its_row_and_column():
    matrix = np.array([[1, 0.2, 0.3], [0.2, 1, 0.4], [0.3, 0.4, 1]])
    for keeps in (False, True):
        np.testing.assert_array_equal(left_out(matrix, 1, keeps), [[1, 0, 0.3], [0, keeps, 0], [0.3, 0, 1]])


@pytest.mark.parametrize("common", [{}, CLOCK])
@pytest.mark.parametrize("correlation", ["none", "hd"])
def test_the_change_in_the_likelihood_is_that_of_both_engines(correlation, common):
    given = small_run(correlation)
    model, pulsars = load_array(given | {"model": given["model"] | {"common": common}})
    point, keeps = np.array([-13.4, 3.5, -14, 2, -13.5, 3, -16, 4]), correlation == "hd"
    found = Dropout(reduced_engine(model, pulsars), keeps)(point) + dense_engine(model, pulsars)(point)
    for engine in (dense_engine, reduced_engine):
        others = (correlated(model, left_out(model.background.fixed, index, keeps)) for index in range(3))
        np.testing.assert_allclose(found, [engine(other, pulsars)(point) for other in others], rtol=0, atol=1e-6)


@pytest.mark.parametrize("by_chains", [pytest.param(False, marks=pytest.mark.long), True])
def test_plain_means_and_chains_that_leave_the_pulsar_out_agree_with_direct_integration(
    tmp_path, monkeypatch, by_chains
):
    monkeypatch.setattr(dropout_factors, "LEAST_EFFECTIVE_SHARE", 2 if by_chains else 0.3)
    model, pulsars = load_array(tables())

    def log_evidence(correlation):
        likelihood = dense_engine(correlated(model, correlation), pulsars)
        return logsumexp([likelihood(np.array([a])) for a in AMPLITUDES[0] + 1.6 * (np.arange(80) + 0.5) / 80])

    found = api.detect(tables(), tmp_path, trials=10, dropout=True)["dropout"]
    for key, correlation in (("uncorrelated", np.eye(5)), ("hd", model.background.fixed)):
        exact = [log_evidence(correlation) - log_evidence(left_out(correlation, a, key == "hd")) for a in range(5)]
        values, errors = (np.array([each[name] for each in found.values()]) for name in (key, f"{key}_error"))
        assert (abs(np.log(values) - exact) < 4 * errors / values + 0.005).all() and (errors < 0.15 * values).all()
        assert np.ptp(exact) > 0.3
    assert all(each["reliable"] for each in found.values())
    assert by_chains == all(len(each["bridged"]) == 2 for each in found.values())


def test_a_finished_detection_gains_its_dropout_factors_and_keeps_them(tmp_path):
    run_file, out = (
        write_toml(tmp_path / "run.toml", small_run(red_noise=False, burn_in=20, draws=20)),
        tmp_path / "out",
    )
    before = api.detect(run_file, out, trials=10)
    assert (
        "Dropout factors for the correlation"
        in hpcpta("detect", run_file, "-o", out, "--trials", 10, "--dropout").stdout
    )
    after = json.loads((out / "detection.json").read_text())
    assert after == before | {"dropout": after["dropout"]} == api.detect(run_file, out, trials=10)
    assert after == api.detect(run_file, tmp_path / "fresh", trials=10, dropout=True)
    page = (out / "report.html").read_text()
    assert all(f'id="{name}"' in page for name in ("dropout", "frequencies", "false_alarms_of_mean"))
    with pytest.raises(api.InputError, match="need the posterior"):
        api.detect(run_file, tmp_path / "at", at=after["point"], dropout=True)
