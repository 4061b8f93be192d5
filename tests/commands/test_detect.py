"""The whole of detect: Bayes factors against direct integration, restarts, ranks, and bad input."""

import json
import shutil
import signal
import subprocess

import numpy as np
import pytest
from scipy.special import logsumexp

from hpcpta.commands.detect import bayes_factors, posteriors
from hpcpta.commands.detect.command import detect
from hpcpta.errors import InputError
from hpcpta.inference import ladders
from hpcpta.inference.quick_correlated import QuickCorrelated
from hpcpta.report import detection_text, evidence_figures
from tests.helpers.detection import assert_agrees, contents
from tests.helpers.support import (
    REFERENCES,
    SHARED,
    TRUTH,
    command,
    dense_engine,
    hpcpta,
    load_array,
    model_of,
    needs_mpi,
    needs_shared,
    reduced_engine,
    small_run,
    wait_for,
    write_toml,
)


def tables(gw, truth=TRUTH, draws=200, model=None, **mock):
    return {
        "mock": {"pulsars": 6, "toas": 20, "jitter_days": 9.0, "truth": truth} | mock,
        "model": {"gw": gw} | (model or {}),
        "sampler": {"chains": 2, "burn_in": 100, "draws": draws},
    }


def log_evidence(given, correlation, boxes=None, steps=30, engine=dense_engine):
    """By the midpoint rule over the priors, or over boxes that hold all of the posterior."""
    pulsars = load_array(given)[1]
    settings = {key: table for key, table in given["model"].items() if key != "gw"}
    model = model_of(
        pulsars, settings | ({"gw": given["model"]["gw"] | {"correlation": correlation}} if correlation else {})
    )
    likelihood, prior = engine(model, pulsars), model.parameters.prior
    if not prior.priors:
        return likelihood(np.zeros(0))
    boxes = boxes or list(zip(prior.low, prior.high, strict=True))
    axes = [low + (high - low) * (np.arange(steps) + 0.5) / steps for low, high in boxes]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    values = [likelihood(point) + prior.log_density(point) for point in points]
    return logsumexp(values) + np.log(np.ptp(boxes, axis=1) / steps).sum()


def assert_all_agree(found, given, most_error, **options):
    z = {name: log_evidence(given, name, **options) for name in ("hd", "none", "monopole", "dipole", None)}
    others = found["other_ln_bayes_factors"]
    assert_agrees(found["ln_bayes_factor"], z["hd"] - z["none"], most_error)
    exact = {f"{name}_over_uncorrelated": z[name] - z["none"] for name in ("monopole", "dipole")}
    for name, value in (exact | {"uncorrelated_over_none": z["none"] - z[None]}).items():
        assert_agrees(others[name], value, most_error)


def test_the_quick_likelihood_gives_the_bayes_factor_of_direct_integration(tmp_path, monkeypatch):
    fits, fit = [], QuickCorrelated.fit
    monkeypatch.setattr(bayes_factors, "LEAST_APPROXIMATED_COEFFICIENTS", 0)
    monkeypatch.setattr(QuickCorrelated, "fit", lambda *given: fits.append(fit(*given)) or fits[-1])
    given = tables({"frequencies": 4, "gamma": 3.0}, {"gw_log10_A": -13.3}, pulsars=12)
    hd, none = (log_evidence(given, name, [(-14, -12.6)], 60) for name in ("hd", "none"))
    assert_agrees(detect(given, tmp_path, trials=10)["ln_bayes_factor"], hd - none, 0.06)
    assert fits[0] < bayes_factors.APPROXIMATION_SHARE * 0.05


@pytest.mark.long
def test_a_large_bayes_factor_of_two_parameters_matches_direct_integration(tmp_path):
    given = tables({"frequencies": 8}, {"gw_log10_A": -13.0, "gw_gamma": 3.0}, pulsars=30, toas=24)
    boxes = [(-13.15, -12.85), (2.3, 3.7)]
    hd, none = (log_evidence(given, name, boxes, 16, reduced_engine) for name in ("hd", "none"))
    found = detect(given, tmp_path, trials=200)
    assert hd - none > 20
    assert_agrees(found["ln_bayes_factor"], hd - none, 0.06)
    assert [each["probability"] for each in found["false_alarm"].values()] == [1 / 201] * 2
    assert found["noise_marginalised"]["snr"]["q05"] > 4


@pytest.mark.long
def test_every_bayes_factor_matches_direct_integration_where_chains_must_be_added(tmp_path, monkeypatch):
    """One pulsar's white noise is free, and must swell to take the background's place."""
    loose = {"white": {"efac": {"uniform": [0.3, 9]}, "by": "pulsar"}}
    gw = {"frequencies": 4, "gamma": 3.0, "log10_A": {"linear_exp": [-14.2, -12.6]}}
    given = tables(gw, {"gw_log10_A": -13.45}, 200, {"pulsars": {"P01": loose}}, pulsars=5, toas=30)
    given["sampler"] |= {"draws": 500, "target_ess": 6400, "seed": 8700}
    monkeypatch.setattr(bayes_factors, "SIDE_SHARE", 0.0)  # which would excuse a large factor a large error
    found = detect(given, tmp_path, trials=1)
    assert found["other_ln_bayes_factors"]["uncorrelated_over_none"]["intermediate_chains"] > 0
    assert_all_agree(found, given, 0.35, steps=64, engine=reduced_engine)


def test_chains_between_hellings_downs_and_uncorrelated_leave_the_answer_the_same(tmp_path, monkeypatch):
    given = tables({"frequencies": 4, "gamma": 4.0}, draws=150)
    given["sampler"]["target_ess"] = 1e9
    monkeypatch.setattr(ladders, "LEAST_OVERLAP", 1.1)
    monkeypatch.setattr(ladders, "MOST_ADDED", 2)
    factor = detect(given, tmp_path, trials=1)["ln_bayes_factor"]
    assert factor["intermediate_chains"] == 2
    assert (tmp_path / "detection/between/hd-0.5/chains.h5").exists()
    assert_agrees(factor, log_evidence(given, "hd", steps=200) - log_evidence(given, "none", steps=200), 0.1)


def test_with_every_parameter_fixed_the_factors_are_likelihood_ratios(tmp_path):
    given = tables({"frequencies": 4, "log10_A": -14.0, "gamma": 4.0}, {})
    assert_all_agree(detect(given, tmp_path, trials=1), given, 1e-6)
    assert (tmp_path / "report.html").exists()


def test_a_continuous_spectrum_gets_the_dense_bayes_factor(tmp_path):
    gw = {"gamma": 4.0, "log10_A": {"uniform": [-14.5, -12.5]}}
    given = tables(gw, {"gw_log10_A": -13.3}, model={"max_harmonic": 6}, toas=30, seed=2)
    given["mock"]["accept"] = ["approximation"]  # Only the headline is corrected for so few harmonics.
    exact, cut = (
        log_evidence(given, "hd", engine=each, steps=60) - log_evidence(given, "none", engine=each, steps=60)
        for each in (dense_engine, reduced_engine)
    )
    assert abs(exact - cut) > 0.3
    assert_agrees(detect(given, tmp_path, trials=1)["ln_bayes_factor"], exact, 0.08)


def test_a_clock_error_is_taken_for_a_monopole(tmp_path):
    found = detect(tables({"correlation": "monopole", "frequencies": 4}, draws=100), tmp_path, trials=1)
    monopole = found["other_ln_bayes_factors"]["monopole_over_uncorrelated"]
    assert monopole["value"] > max(found["ln_bayes_factor"]["value"], 0) + 10
    assert found["optimal_statistic"]["monopole"]["snr"] > found["optimal_statistic"]["snr"]
    assert "clock error" in (tmp_path / "report.html").read_text()
    assert "rival_correlation" in [finding["kind"] for finding in found["findings"]]


def test_a_factor_whose_chains_disagree_is_not_given_and_that_is_said_once(tmp_path, caplog):
    """Five draws cannot show that the chains agree, however loud the background is."""
    found = detect(tables({"frequencies": 4}, draws=5, pulsars=3), tmp_path, trials=1, dropout=True)
    for factor in (found["ln_bayes_factor"], *found["other_ln_bayes_factors"].values()):
        assert (factor["value"], factor["error"], factor["reliable"]) == (None, None, False)
    assert all(factors["hd"] is factors["ln_uncorrelated"] is None for factors in found["dropout"].values())
    kinds = {finding["kind"] for finding in found["findings"] if finding["severity"] == "unreliable"}
    assert kinds == {"bayes_factor", "dropout_factor", "unconverged_chains"}
    assert caplog.text.count("Hellings-Downs over uncorrelated is not reliable") == 1
    page = (tmp_path / "report.html").read_text()
    assert "correlation is not known" in page and "can be trusted" not in page


@pytest.mark.long
def test_chains_are_sampled_on_for_a_smaller_error_and_a_resumed_job_takes_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(bayes_factors, "SIDE_FACTOR", 0.1)
    monkeypatch.setattr(bayes_factors, "SIDE_SHARE", 0.0)
    given = small_run(target_ess=100)
    del given["sampler"]["draws"]
    found = detect(given, tmp_path, trials=1)
    lengths = [json.loads(path.read_text())["draws"] for path in tmp_path.glob("detection/between/*/summary.json")]
    assert max(lengths) >= 100 * 2**posteriors.MOST_DOUBLINGS_FOR_ERROR
    for lost in ("detection.json", "detection/ledger.npz"):
        (tmp_path / lost).unlink()
    assert detect(given, tmp_path, trials=1) == found


def test_without_a_detection_the_correlations_are_drawn_as_powers(tmp_path):
    found = detect(tables({"frequencies": 4}, {"gw_log10_A": -18.0, "gw_gamma": 4.0}), tmp_path, at={"gw_log10_A": -18})
    assert np.diagonal(found["correlations"]["covariance"]).min() > 1e6
    for plot in (evidence_figures.correlations(found), evidence_figures.legendre(found)):
        [axes] = plot.figure.axes
        assert 1 < np.abs(axes.get_ylim()).max() < 12
        assert "A²" in axes.get_ylabel()


def test_the_joint_signal_to_noise_ratio_allows_for_the_covariance_between_pairs(tmp_path):
    found = detect(tables({"frequencies": 4}), tmp_path, at=TRUTH)
    joint = found["joint_statistic"]
    independent, covarying = (fit["a2"][0] / fit["sigma"][0] for fit in (joint, joint["with_pair_covariance"]))
    assert abs(independent - covarying) > 0.02
    assert f"Fitted together, S/N: Hellings-Downs {covarying:.2f}," in " ".join(detection_text.statistic_lines(found))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("detect")
    given = small_run(burn_in=40, draws=40, target_ess=1)
    given["model"]["pulsars"] = {"P00": {"red_noise": False}}
    return given, folder, detect(given, folder, trials=300)


@pytest.mark.long
def test_only_hellings_downs_is_found_at_first_and_the_other_factors_later(finished, tmp_path):
    given, _, whole = finished
    first = detect(given, tmp_path, trials=300, only_hd=True)
    assert first["ln_bayes_factor"] == whole["ln_bayes_factor"]
    assert first["other_ln_bayes_factors"] == {}
    assert not (tmp_path / "detection/monopole").exists()
    assert (tmp_path / "report.html").exists()
    assert detect(given, tmp_path, trials=300) == whole
    assert detect(given, tmp_path, trials=300, only_hd=True) == whole


def test_a_finished_detection_is_never_changed(finished):
    given, folder, found = finished
    before = contents(folder)
    assert detect(given, folder, trials=300) == found
    with pytest.raises(InputError, match="different detection: trials was 300 and is now 299"):
        detect(given, folder, trials=299)
    with pytest.raises(InputError, match="different detection: sampler.seed was 1 and is now 2"):
        detect(given | {"sampler": given["sampler"] | {"seed": 2}}, folder, trials=400)
    with pytest.raises(InputError, match="detection.json: this output exists"):
        detect(given, folder, at=found["point"])
    assert contents(folder) == before


def test_a_result_that_was_never_judged_is_worked_out_again(finished, tmp_path):
    """As 0.2.0 left it, with no findings, and here with a wrong factor."""
    given, folder, found = finished
    out = shutil.copytree(folder, tmp_path / "out")
    old = {key: value for key, value in found.items() if key != "findings"}
    old["ln_bayes_factor"] = found["ln_bayes_factor"] | {"value": 99.0, "error": 0.1, "reliable": False}
    (out / "detection.json").write_text(json.dumps(old))
    assert "strong" not in detection_text.verdict(old)
    assert detect(given, out, trials=300) == found
    assert json.loads((out / "detection.1.json").read_text()) == old


@needs_mpi
def test_stopped_and_resumed_on_other_ranks_it_gives_the_same_numbers(finished, tmp_path):
    given, _, found = finished
    arguments = "detect", write_toml(tmp_path / "run.toml", given), "-o", tmp_path / "out", "--trials", 300
    with subprocess.Popen(command(*arguments), stdout=subprocess.PIPE, text=True) as job:
        wait_for((tmp_path / "out/detection/hd/checkpoint.h5").exists, "the second model's chains")
        job.send_signal(signal.SIGTERM)
        assert "Stopped by SIGTERM" in job.communicate()[0]
    assert job.returncode == 75
    assert not (tmp_path / "out/detection.json").exists()
    printed = hpcpta(*arguments, ranks=3).stdout
    assert printed.count("Optimal statistic") == 1
    assert "detection/uncorrelated" not in printed
    assert json.loads((tmp_path / "out/detection.json").read_text()) == found


def test_an_unfinished_detection_guards_its_inputs_and_its_ledger(finished, tmp_path):
    given = finished[0] | {"sampler": finished[0]["sampler"] | {"max_minutes": 1e-9}}
    assert detect(given, tmp_path) is None
    with pytest.raises(InputError, match="different detection: trials was 10000 and is now 5"):
        detect(given, tmp_path, trials=5)
    ledger = tmp_path / "detection/ledger.npz"
    ledger.write_bytes(ledger.read_bytes()[:-30])
    with pytest.raises(InputError, match="ledger.npz: this file is damaged"):
        detect(given, tmp_path)


def test_the_slope_comes_from_the_run_file_then_the_point_then_binaries(tmp_path, caplog):
    def snr(name, gw, point):
        given = tables({"frequencies": 4} | gw)
        return detect(given, tmp_path / name, at={"gw_log10_A": -14.0, "unused": 1} | point)["optimal_statistic"]["snr"]

    binaries, shallow = snr("a", {"gamma": 13 / 3}, {}), snr("b", {"gamma": 2.0}, {})
    assert abs(binaries - shallow) > 0.01
    assert snr("c", {}, {}) == binaries
    assert snr("d", {}, {"gw_gamma": 2}) == shallow
    assert not caplog.messages
    assert snr("e", {"gamma": 2.0}, {"gw_gamma": 2}) == shallow
    assert snr("f", {}, {"J1909-3744_red_noise_gamma": 2, "P01_band_gamma": 1}) == binaries


@pytest.mark.parametrize(
    ("change", "at", "message"),
    [
        ({"model": {}, "mock": {}}, None, r"no background to detect. Add a \[model.gw\]"),
        ({"mock": {"pulsars": 1, "truth": TRUTH}}, None, "one pulsar"),
        ({"model": {"gw": {"frequencies": 4}, "white": {"efac": 0}}}, None, "needs the reduced engine"),
        ({}, {"gw_gamma": 4}, "no value for gw_log10_A"),
        *(
            ({}, {"gw_log10_A": -14, name: 2}, f"no value for gw_gamma, but there is one for {name}")
            for name in ("gamma_gw", "gw_gmama", "gwb_gamma", "crn_Gamma", "gw_gamma_2009", "gw_alpha")
        ),
        ({"model": {"gw": {"frequencies": 4, "gamma": 13 / 3}}}, {"gw_log10_A": -14, "gw_gamma": 5}, "fixes it at 4.3"),
        ({}, {"gw_log10_A": "big"}, "Give a finite number"),
        ({}, {"gw_log10_A": 400}, "Give values within the priors"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, change, at, message):
    with pytest.raises(InputError, match=message):
        detect(tables({"frequencies": 4}) | change, tmp_path / "out", at=at)
    assert not (tmp_path / "out").exists()


@needs_shared
@pytest.mark.long
def test_the_optimal_statistic_of_nanograv_is_that_of_enterprise_extensions(tmp_path):
    found = detect(REFERENCES / "ng15_hd.toml", tmp_path, at=SHARED / "data/ng15/optstat_ml_gamma4p33.json")
    values = [found["optimal_statistic"][key] for key in ("a2", "sigma", "snr")]
    np.testing.assert_allclose(values, [8.829771e-30, 1.531671e-30, 5.764795], rtol=1e-6)


@needs_shared
@pytest.mark.long
def test_the_bayes_factor_of_nanograv_is_the_reference(tmp_path):
    factor = detect(REFERENCES / "ng15_hd.toml", tmp_path)["ln_bayes_factor"]
    assert abs(factor["value"] - 2.65) < 0.2
    assert factor["error"] < 0.07
