"""Dropout factors, against the dense likelihood of the model that leaves a pulsar out."""

import json

import numpy as np
import pytest
from scipy.special import logsumexp

import hpcpta as api
from hpcpta.commands.detect import command, dropout_factors
from hpcpta.inference.hypotheses import correlated
from hpcpta.likelihood.reduced.dropout import Dropout, left_out
from hpcpta.report.detection_text import statistic_lines
from tests.helpers.support import (
    SHARED,
    dense_engine,
    hpcpta,
    load_array,
    needs_shared,
    reduced_engine,
    small_run,
    write_toml,
)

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


def test_a_pulsar_may_have_a_part_of_an_uncorrelated_background():
    model, pulsars = load_array(small_run("none"))
    model = correlated(model, np.diag([1, 0.03, 1]))
    point = np.array([-13.4, 3.5, -14, 2, -13.5, 3, -16, 4])
    likelihood = reduced_engine(model, pulsars)
    assert likelihood(point) == pytest.approx(dense_engine(model, pulsars)(point), abs=1e-6)
    assert likelihood.correlated.shape[1] == 0


@pytest.mark.long
@pytest.mark.parametrize("by_chains", [False, True])
def test_plain_means_and_chains_that_leave_the_pulsar_out_agree_with_direct_integration(
    tmp_path, monkeypatch, by_chains
):
    monkeypatch.setattr(dropout_factors, "MOST_INFORMATION_SHARE", 0 if by_chains else 1)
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
        write_toml(tmp_path / "run.toml", small_run(red_noise=False, draws=80)),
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


def test_a_factor_that_would_overflow_or_is_not_reliable_is_not_given():
    huge = dropout_factors.stored_entries("hd", dropout_factors.LnFactor(900.0, 2.0, reliable=True))
    assert huge == {"hd": None, "hd_error": None, "ln_hd": 900.0, "ln_hd_error": 2.0}
    shaky = dropout_factors.stored_entries("hd", dropout_factors.LnFactor(1.0, 0.1, reliable=False))
    assert shaky == dict.fromkeys(huge)
    found = {"optimal_statistic": {"a2": 1, "sigma": 1, "snr": 1}}
    others = {"uncorrelated": None, "ln_uncorrelated": None, "reliable": False}
    found["dropout"] = {"P0": huge | others, "P1": shaky | others}
    assert statistic_lines(found)[1:] == ["Dropout factors for the correlation run from P0 (e^900.0) to P0 (e^900.0)."]


@needs_shared
@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 21))])
def test_where_one_pulsar_carries_the_signal_the_factors_are_those_of_quadrature(tmp_path, monkeypatch, seed):
    """Without that pulsar the amplitude falls to where the chains of the whole array never go."""
    monkeypatch.setattr(command, "ALTERNATIVE_ORFS", ())  # which would take most of the time
    monkeypatch.setattr(command, "illustrate", lambda *_: None)
    given = {
        "data": {"files": [str(SHARED / "cases/dropout/toas.csv")]},
        "model": {"gw": {"frequencies": 3, "gamma": 4.333333}},
        "sampler": {"seed": seed},
    }
    model, pulsars = load_array(given)

    def log_evidence(correlation):
        likelihood = dense_engine(correlated(model, correlation), pulsars)
        return logsumexp([likelihood(model.parameters.prior.quantile((step + 0.5) / 200)) for step in range(200)])

    curve = model.background.fixed
    hd = [log_evidence(curve) - log_evidence(left_out(curve, index, keeps_power=True)) for index in range(3)]
    found = api.detect(given, tmp_path, trials=1, dropout=True)["dropout"].values()
    misses = {
        key: [(factors[key] - value) / factors[f"{key}_error"] for factors, value in zip(found, exact, strict=True)]
        for key, exact in (("uncorrelated", (1.517e8, 3.316, 0.688)), ("hd", np.exp(hd)))
    }
    print(f"seed {seed}: misses in errors", *(f"{key} {np.round(values, 2)}" for key, values in misses.items()))
    assert np.abs(misses["uncorrelated"]).max() < 3
    assert np.abs(misses["hd"]).max() < 3.5
