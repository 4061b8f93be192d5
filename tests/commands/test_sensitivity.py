"""hpcpta sensitivity."""

import json
from dataclasses import replace

import numpy as np
import pytest

import hpcpta
from hpcpta import InputError
from hpcpta.cli.forecast_text import sensitivity_text
from hpcpta.commands.report import report
from hpcpta.commands.status import statuses
from hpcpta.inference.pulsar_weights import PulsarNoise, SinusoidWeights
from hpcpta.model.signals.deterministic import Delays
from hpcpta.quantities import YEAR_S
from hpcpta.store.study_table import read_results
from tests.helpers.forecast import MODEL, RED_TRUTH, TRUTH, cell_problem, dense_weights, forecast_tables, timed_pulsars
from tests.helpers.support import REFERENCES, model_of, needs_shared

SAMPLER = {"chains": 2, "burn_in": 60, "draws": 400}


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than these curves do."""
    monkeypatch.setattr("hpcpta.report.sensitivity_figures.save_sensitivity", lambda *_: None)


@needs_shared
def test_eptas_curve_is_that_of_hasasia(tmp_path, no_figures):
    reference = json.loads((REFERENCES / "epta_sensitivity.json").read_text())
    hpcpta.sensitivity(REFERENCES / "epta_sensitivity.toml", tmp_path, at=reference["point"])
    table = read_results(tmp_path / "sensitivity.csv")
    strain = np.exp(np.interp(np.log(reference["freq_hz"]), np.log(table["freq_hz"]), np.log(table["h_c"])))
    print("largest difference", abs(strain / reference["h_c"] - 1).max())
    assert strain == pytest.approx(reference["h_c"], rel=0.03, abs=0)
    assert table["freq_hz"][0] <= 1e-9 and table["freq_hz"][-1] >= 1e-7
    assert np.diff(np.log10(table["freq_hz"])).max() < 0.01
    hubble_hz = 2.1843e-18
    assert table["omega_gw"] == pytest.approx(6.5797 * (table["freq_hz"] * table["h_c"] / hubble_hz) ** 2, 1e-3, abs=0)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (MODEL | {"common": {"clock": {"correlation": "monopole", "frequencies": 3, "log10_A": -14, "gamma": 3}}}, {}),
        ({"gw": {}, "red_noise": {}}, {"red_noise_gamma": 2.0}),
        (MODEL | {"red_noise": {"frequencies": 5, "optional": True}}, {"red_noise_on": 0}),
    ],
    ids=["harmonics", "continuous", "optional"],
)
def test_a_pulsars_weights_are_those_of_its_dense_covariance(model, truth):
    problem = cell_problem(forecast_tables(timed_pulsars(2), model, truth=TRUTH | RED_TRUTH | truth))
    pulsar = problem.load(0)
    hz = np.logspace(-9, -7, 15)
    waves = np.exp(2j * np.pi * np.outer(pulsar.toas_s, hz))
    expected = (waves.conj() * (dense_weights(problem)[0][0] @ waves)).sum(axis=0).real / (2 * np.ptp(pulsar.toas_s))
    weights = SinusoidWeights(PulsarNoise.of(problem.model, 0, pulsar), hz)
    weights.at(1.01 * problem.true_values())  # which must leave nothing behind
    assert weights.at(problem.true_values()) == pytest.approx(expected, rel=1e-5 if model["gw"] else 0.01)


def test_a_binary_of_the_stated_strain_has_an_rms_snr_of_one(tmp_path, no_figures):
    """Set against the model's own delay, at 1,000 random places and orientations. Their mean is good to about 4%."""
    tables = forecast_tables(timed_pulsars(2))
    hpcpta.sensitivity(tables, tmp_path)
    table = read_results(tmp_path / "sensitivity.csv")
    problem = cell_problem(tables)
    pulsars = [replace(pulsar, distance_kpc=(1.0, 0.2)) for pulsar in problem.pulsars()]
    source = {"log10_h": np.log10(table["source_h"][120]), "log10_fgw": np.log10(table["freq_hz"][120]), "log10_Mc": 6}
    model = model_of(pulsars, {"cw": {key: float(value) for key, value in source.items()} | {"pulsar_term": True}})
    delays = [Delays(model.pulsars[index].delays, pulsar) for index, pulsar in enumerate(pulsars)]
    weights = dense_weights(problem)[0]
    rng = np.random.default_rng(28)
    squared_snrs = []
    for _ in range(1000):
        values = model.parameters.expand(model.parameters.prior.draw(rng))
        signals = [delay.at(values) for delay in delays]
        squared_snrs.append(sum(signal @ weight @ signal for signal, weight in zip(signals, weights, strict=True)))
    assert np.mean(squared_snrs) == pytest.approx(1, abs=0.15)


@pytest.mark.long
def test_the_amplitude_is_given_at_any_frequency(tmp_path):
    run_file = {"data": {"files": timed_pulsars(2)}, "model": {"gw": {"frequencies": 4}}}
    result = hpcpta.sensitivity(run_file, tmp_path, at={"gw_log10_A": -14.5, "gw_gamma": 13 / 3}, reference_nhz=[8])
    expected = 10**-14.5 * np.array([1, 0.1, 8e-9 * YEAR_S]) ** (-2 / 3)
    assert [row["h_c"] for row in result["amplitudes"]] == pytest.approx(expected, rel=1e-6, abs=0)
    assert f"{expected[2]:.3g}" in sensitivity_text(result, tmp_path)
    assert all((tmp_path / f"sensitivity{name}.pdf").exists() for name in ("", "_omega", "_source"))


def test_a_folder_of_curves_alone_has_a_report_and_a_status(tmp_path, no_figures):
    run_file = {"data": {"files": timed_pulsars(2)}, "model": {"gw": {"frequencies": 4}}}
    hpcpta.sensitivity(run_file, tmp_path, at={"gw_log10_A": -15, "gw_gamma": 13 / 3})
    page = report(tmp_path).read_text()
    assert "the array is most sensitive at" in page and "Hazboun, Romano" in page and "<td>1e-15" in page
    assert r"$31.7$ & $1.00\times 10^{-15}$" in (tmp_path / "report/background.tex").read_text()
    assert statuses(tmp_path)["sensitivity"].finished


@pytest.mark.long
def test_over_a_posterior_the_limit_is_the_runs_own(tmp_path, no_figures):
    gw = {"frequencies": 3, "gamma": 13 / 3, "log10_A": {"linear_exp": [-18, -12]}}
    run_file = {"data": {"files": timed_pulsars(2)}, "model": {"gw": gw}, "sampler": SAMPLER}
    result = hpcpta.sensitivity(run_file, tmp_path)
    limit = hpcpta.load(tmp_path).summary["upper_limit"]["value"]
    assert [row["h_c_limit"] / limit for row in result["amplitudes"]] == pytest.approx([1, 10 ** (2 / 3)])
    assert f"&lt; {limit:.3g}" in (tmp_path / "report.html").read_text()
    table = read_results(tmp_path / "sensitivity.csv")
    assert (table["h_c_q05"] <= table["h_c"]).all() and table["h_c"][0] < table["h_c_q95"][0]


def test_a_free_spectrum_is_given_as_strain(tmp_path, no_figures):
    pulsars = timed_pulsars(2)
    run_file = {"data": {"files": pulsars}, "model": {"gw": {"frequencies": 2, "spectrum": "free"}}}
    point = {"gw_log10_rho_0": -7, "gw_log10_rho_1": -8}
    assert "amplitudes" not in hpcpta.sensitivity(run_file, tmp_path, at=point)
    table = read_results(tmp_path / "background_spectrum.csv")
    span_s = np.ptp([pulsar.toas_s for pulsar in pulsars])
    rho = table["h_c"] / np.sqrt(12 * np.pi**2 * table["freq_hz"] ** 3 * span_s)
    assert np.log10(rho) == pytest.approx([-7, -8])
    with pytest.raises(InputError, match="leave out --reference-nhz"):
        hpcpta.sensitivity(run_file, tmp_path, at=point, reference_nhz=[5])


@pytest.mark.parametrize(
    ("count", "model", "options", "message"),
    [
        (1, {}, {}, "needs a pair"),
        (2, {"ephemeris": {}}, {}, r"Remove \[model.ephemeris\]"),
        (2, {}, {"at": {"gw_gamma": 4}}, "no value for gw_log10_A"),
        (2, {}, {"at": {"gw_log10_A": 400, "gw_gamma": 4}}, "not positive"),
        (2, {}, {"reference_nhz": [3e-8]}, "Give nanohertz"),
        (2, {}, {"cell": {"extra_years": 1}}, "no cells"),
    ],
)
def test_what_has_no_curve_is_refused(count, model, options, message, tmp_path):
    run_file = {"data": {"files": timed_pulsars(count)}, "model": {"gw": {"frequencies": 2}} | model}
    with pytest.raises(InputError, match=message):
        hpcpta.sensitivity(run_file, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
