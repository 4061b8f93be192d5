"""Every command on a model with every kind of part; the nested sampler; and what the report shows of the noise."""

import json
import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import hpcpta
from hpcpta.analysis.run_file import read_tables
from hpcpta.inference.calibration import are_uniform, p_values
from hpcpta.inference.reconstruction import normality, reconstruct
from hpcpta.model.signals.deterministic import Delays
from hpcpta.sampling.convergence import diagnose
from hpcpta.sampling.sampler import advance
from hpcpta.sampling.samplers import collapsed_gibbs
from hpcpta.store.chain_file import read_chains
from hpcpta.store.study_table import read_results
from tests.helpers.field import assert_close, refusal
from tests.helpers.rich import MODEL, rich_array
from tests.helpers.support import (
    REFERENCES,
    ROOT,
    SHARED,
    assert_same_draws,
    load_array,
    model_of,
    needs_mpi,
    needs_shared,
    reduced_engine,
    write_toml,
)
from tests.helpers.support import hpcpta as command

STUDY = read_tables(ROOT / "jobs/calibration_rich.toml")[0]
TRUTH = {"gw_log10_A": -14.0, "low_log10_A": -12.7, "n_earth": 9.0, "chrom_gp_log10_A": -13.2, "chrom_gp_idx": 3.0}
TRUTH |= {"dip_t0": 55700.0, "dip_log10_Amp": -5.7, "dip_log10_tau": 2.2}


def mock_run(**sampler):
    sampler = {"chains": 2, "burn_in": 30, "draws": 30} | sampler
    return {"mock": STUDY["mock"] | {"truth": TRUTH}, "model": STUDY["model"], "sampler": sampler}


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    return hpcpta.run(mock_run(burn_in=50, draws=300, seed=8600), tmp_path_factory.mktemp("nested"))


@pytest.mark.long
def test_the_nested_sampler_gives_the_posterior_of_the_blocked_one(sampled, tmp_path):
    """In the means of 10 parameters, within 4.5 errors."""
    plain = hpcpta.run(mock_run(method="blocked", burn_in=300, draws=700, seed=8601), tmp_path)
    assert sampled.summary["method"] == "nested"
    for name, own in sampled.parameters.items():
        other = plain.parameters[name]
        error = other["sd"] * np.sqrt(1 / own["ess"] + 1 / other["ess"])
        assert abs(own["mean"] - other["mean"]) < 4.5 * error < 1.5 * other["sd"], name
        assert abs(own["mean"] - own["truth"]) < 4 * own["sd"], name


@pytest.mark.long
def test_the_nested_sampler_returns_the_prior_without_data():
    """This needs the proposals' ratio and the priors' gains. Its threshold is 4.5 errors, in 30 comparisons."""
    pulsar = replace(rich_array(epochs=6)[0], errors_s=np.full(30, 1.0), noise={})
    noise = {"frequencies": 2, "log10_A": {"linear_exp": [-15, -13]}, "gamma": {"normal": [3, 1]}}
    dip = {"shape": "exponential", "t0": {"uniform": [55500, 56000]}, "log10_Amp": {"uniform": [-8, -6]}}
    settings = {"dm_gp": noise | {"idx": {"uniform": [1, 3]}}, "red_noise": noise | {"span": "pulsar"}}
    model = model_of([pulsar], settings | {"events": {"dip": dip}, "solar_wind": {"n_earth": {"normal": [4, 1]}}})
    sampler = collapsed_gibbs(reduced_engine(model, [pulsar]), 20)
    draws = advance(sampler, sampler.start(np.random.default_rng(8500)), 720)[:, :-1]
    ess = np.array([diagnose(each[None]).ess for each in draws.T])
    assert ess.min() > 50
    for level in (0.1, 0.5, 0.9):
        shares = (draws < model.parameters.prior.quantile(level)).mean(axis=0)
        assert_close((shares - level) * np.sqrt(ess.clip(max=700) / (level * (1 - level))), 0, 4.5)


@needs_mpi
@pytest.mark.long
def test_stopped_and_shared_by_a_group_it_gives_the_same_draws(tmp_path):
    hpcpta.run(mock_run(burn_in=12, draws=6), tmp_path / "whole")
    for _ in range(3):
        assert not hpcpta.run(mock_run(burn_in=12, draws=6, max_minutes=1e-9), tmp_path / "out").finished
    for draws, ranks in ((3, 2), (6, 4)):
        run_file = write_toml(tmp_path / "run.toml", mock_run(burn_in=12, draws=draws, ranks_per_chain=2))
        assert "of 2 rank(s)" in command("run", run_file, "-o", tmp_path / "out", ranks=ranks).stdout
    assert_same_draws(tmp_path / "out", tmp_path / "whole")


@pytest.mark.parametrize(
    "sampler", [{"method": "blocked"}, {"engine": "dense"}, {"engine": "dense", "method": "metropolis"}]
)
def test_the_other_samplers_take_every_part(tmp_path, sampler):
    """The last ln posterior that each stores must be that of its point, unless it is joint with the Earth term."""
    tables = {
        "data": {"files": rich_array(epochs=10)},
        "model": MODEL | {"gw": {"frequencies": 2, "correlation": "none"}},
    }
    tables["sampler"] = {"chains": 1, "burn_in": 20, "draws": 4} | sampler
    result, posterior = hpcpta.run(tables, tmp_path), hpcpta.Posterior(tables)
    point = [result.draws(name)[0, -1] for name in posterior.names]
    stored = read_chains(tmp_path / "chains.h5", ["lp"], "sample_stats")["lp"][0, -1]
    assert stored == pytest.approx(posterior.log_likelihood(point) + posterior.log_prior(point), rel=1e-6)


@pytest.mark.parametrize("method", ["spectral", "eigen"])
def test_a_mock_has_the_distribution_of_its_model(method):
    """At the truth, -2 ln L less its value for silence is chi-squared. Threshold: 4 standard deviations."""
    squares, freedom = 0.0, 0
    for seed in range(8):
        model, pulsars = load_array(mock_run() | {"mock": mock_run()["mock"] | {"seed": seed, "method": method}})
        point = np.array([next(v for key, v in TRUTH.items() if name.endswith(key)) for name in model.parameters.names])
        delays = [
            Delays(own.delays, p).at(model.parameters.expand(point))
            for own, p in zip(model.pulsars, pulsars, strict=True)
        ]
        silent = [replace(pulsar, residuals_s=each) for pulsar, each in zip(pulsars, delays, strict=True)]
        squares += 2 * (reduced_engine(model, silent)(point) - reduced_engine(model, pulsars)(point))
        freedom += model.toa_count - 6
    assert abs(squares - freedom) < 4 * np.sqrt(2 * freedom)


def test_fit_detect_and_a_study_take_every_part(sampled, tmp_path):
    found = hpcpta.fit(mock_run(), tmp_path, starts=1)["parameters"]
    assert (
        abs(found["P01_n_earth"]["value"] - sampled.parameters["P01_n_earth"]["median"])
        < 2 * sampled.parameters["P01_n_earth"]["sd"]
    )
    point = {name: each["truth"] for name, each in sampled.parameters.items()}
    without = mock_run() | {"model": {key: value for key, value in STUDY["model"].items() if key != "pulsars"}}
    data = {"data": {"files": hpcpta.simulate(mock_run(), tmp_path / "data")}}
    right, wrong = (
        hpcpta.detect(data | {"model": each["model"]}, tmp_path / str(index), at=point)["optimal_statistic"]
        for index, each in enumerate((mock_run(), without))
    )
    direct = hpcpta.detect(mock_run(), tmp_path / "mock", at=point)["optimal_statistic"]
    assert right["snr"] == pytest.approx(direct["snr"]) and abs(right["snr"] - wrong["snr"]) > 0.1
    snrs = []
    for engine in ("dense", "reduced"):
        hpcpta.study(mock_run(engine=engine) | {"study": {}}, tmp_path / engine)
        snrs.append([read_results(tmp_path / engine / "results.csv")[key][0] for key in ("snr", "expected_snr")])
    np.testing.assert_allclose(*snrs, rtol=1e-4)


def test_noise_samples_the_named_ecorrs_and_the_delays(tmp_path):
    model = {key: MODEL[key] for key in ("ecorr", "solar_wind")}
    data = {"files": rich_array()[:1], "accept": ["unconverged"]}
    tables = {"data": data, "model": model, "sampler": {"chains": 1, "burn_in": 8, "draws": 8}}
    found, result = hpcpta.noise(tables, tmp_path), hpcpta.load(tmp_path / "P0")
    assert found["P0_all_log10_ecorr"] == -6.6
    for name in ("P0_high_log10_ecorr", "P0_n_earth"):
        assert found[name] == np.median(result.draws(name))
    assert "P0_B_log10_ecorr" not in found and 'id="noise"' in (tmp_path / "P0/report.html").read_text()


def test_other_flags_or_another_function_make_another_run(tmp_path):
    pulsars, limit = rich_array(epochs=10), [56000]
    noise = {
        "a": {"frequencies": 2, "select": {"flags": {"group": "y"}}},
        "b": {"frequencies": 2, "select": lambda mjd: mjd > limit[0]},
    }
    data = {"files": pulsars, "accept": ["noise_keys"]}  # This model has no table for their named ECORR.
    tables = {"data": data, "model": {"noise": noise}, "sampler": {"chains": 1, "burn_in": 5, "draws": 5}}
    hpcpta.run(tables, tmp_path)
    other = [replace(pulsars[0], flags={"group": np.roll(pulsars[0].flags["group"], 1)}), *pulsars[1:]]
    assert "the model of P0 changed" in refusal(hpcpta.run, tables | {"data": data | {"files": other}}, tmp_path)
    limit[0] = 56500
    assert "different run" in refusal(hpcpta.run, tables, tmp_path)


def test_the_report_shows_each_part_where_it_was_put(sampled):
    stored = json.loads((sampled.folder / "report/noise.json").read_text())["pulsars"]
    assert list(stored["P01"]["curves"]) == ["gw", "low", "solar_wind", "dip"]
    dip = {key: np.array(values) for key, values in stored["P01"]["curves"]["dip"].items()}
    true_us = -(10**0.3) * (dip["mjd"] > 55700) * np.exp(-abs(dip["mjd"] - 55700) / 10**2.2)
    assert abs(dip["median"] - true_us).max() < 0.2 * abs(true_us).max()
    assert all(each["normality_p"] > 0.001 and 0.75 < each["rms"] < 1.25 for each in stored.values())
    page = (sampled.folder / "report.html").read_text()
    section = page[page.index('id="noise"') :]
    assert section.count("<svg") == 2 * (4 + 2) and "700 MHz" in section and "not standard normal" not in page


def test_the_noise_is_reconstructed_alike_from_the_engine_and_from_the_toas():
    model, pulsars = load_array({"data": {"files": rich_array()}, "model": MODEL})
    engine = reduced_engine(model, pulsars)
    points = np.array([model.parameters.prior.quantile(level) for level in (0.3, 0.45)])
    for index, pulsar in enumerate(pulsars):
        arguments = model, index, pulsar, model.timing_basis(index, pulsar), points
        expected = reconstruct(*arguments, np.random.default_rng(1))
        found = reconstruct(*arguments, np.random.default_rng(1), engine.pulsars[index])
        np.testing.assert_allclose(found.whitened, expected.whitened, atol=1e-4)
        for name, curve in expected.curves.items():
            np.testing.assert_allclose(found.curves[name].delays_s, curve.delays_s, atol=1e-4 * curve.delays_s.std())


def test_the_report_recovers_a_process_and_sees_what_the_model_lacks(tmp_path):
    """A wave in the DM must lie within its band. Left out of the model, it spoils the whitened residuals."""
    pulsar, rng = rich_array(epochs=60)[0], np.random.default_rng(4)
    mjd = pulsar.toas_s / 86400

    def wave_us(at):
        return np.sin(8 * np.pi * (at - mjd.min()) / np.ptp(mjd))

    noisy = rng.normal(0, pulsar.errors_s) + 1e-6 * wave_us(mjd) * (1400 / pulsar.radio_mhz) ** 2
    tables = {
        "data": {"files": [replace(pulsar, residuals_s=noisy, noise={})]},
        "sampler": {"chains": 1, "burn_in": 60, "draws": 60},
    }
    hpcpta.run(tables | {"model": {"dm_gp": {"frequencies": 6}, "red_noise": {"frequencies": 2}}}, tmp_path / "right")
    right = json.loads((tmp_path / "right/report/noise.json").read_text())["pulsars"]["P0"]
    curve = {key: np.array(values) for key, values in right["curves"]["dm_gp"].items()}
    true_us = wave_us(curve["mjd"])
    true_us -= np.polyval(np.polyfit(curve["mjd"] - 56000, true_us, 2), curve["mjd"] - 56000)
    assert np.mean((curve["q05"] < true_us) & (true_us < curve["q95"])) > 0.6
    assert (curve["q95"] - curve["q05"]).max() < 0.4 and right["normality_p"] > 0.001
    hpcpta.run(tables | {"model": {"red_noise": {"frequencies": 2}}}, tmp_path / "wrong")
    assert "residuals of P0 are not standard normal" in (tmp_path / "wrong/report.html").read_text()


def test_the_normality_test_is_uniform_for_normal_draws_and_sees_heavy_tails():
    rng = np.random.default_rng(6)
    assert stats.kstest([normality(rng.standard_normal(200)) for _ in range(2000)], "uniform").pvalue > 0.001
    assert normality(rng.standard_t(3, 2000) / np.sqrt(3)) < 1e-4 > normality(1.3 * rng.standard_normal(2000))


@pytest.mark.parametrize("name", ["run", "noise", "detect", "study"])
def test_every_command_that_samples_reports_a_posterior_at_a_bound(tmp_path, caplog, name):
    red = {"frequencies": 3, "gamma": 3, "log10_A": {"uniform": [-15, -13.5]}}
    mock = {"pulsars": 2, "toas": 20, "truth": {"red_noise_log10_A": -12.5}}
    model = {"gw": {"frequencies": 2, "log10_A": -15, "gamma": 4}, "red_noise": red}
    tables = {"mock": mock, "model": model, "sampler": {"chains": 1, "burn_in": 200, "draws": 100, "target_ess": 1}}
    if name == "noise":
        white = {"white": {"efac": {"uniform": [0.9, 1.1]}}}
        tables = {
            "data": {"files": hpcpta.simulate(tables, tmp_path / "data"), "accept": ["unconverged"]},
            "model": model | white,
            "sampler": tables["sampler"],
        }
    tables |= {"study": {"measure": "posterior"}} if name == "study" else {}
    getattr(hpcpta, name)(tables, tmp_path / "out", **({"trials": 1} if name == "detect" else {}))
    assert re.search("presses on (a bound|the prior's upper bound in .*P0._red_noise_log10_A)", caplog.text)


@pytest.mark.long
@pytest.mark.parametrize("job", ["calibration_rich", "calibration_nested"])
def test_ranks_are_uniform(tmp_path, job):
    assert hpcpta.study(ROOT / f"jobs/{job}.toml", tmp_path).finished
    print(tests := p_values(read_results(tmp_path / "results.csv")))
    assert are_uniform(tests)


@needs_shared
@pytest.mark.long
def test_j1713_alone_has_pptas_own_posterior(tmp_path):
    published = {
        "dm_gp": {"log10_A": (-13.98, -13.81), "gamma": (1.79, 2.42)},
        "band_noise_low": {"log10_A": (-14.26, -13.56)},
        "dmexp_1": {"log10_Amp": (-5.86, -5.74), "idx": (1.66, 2.41), "log10_tau": (1.77, 2.16)},
        "dmexp_2": {"log10_Amp": (-5.78, -5.58), "idx": (1.10, 1.65), "log10_tau": (1.31, 1.44)},
        "n": {"earth": (3.06, 4.89)},
    }
    model = tomllib.loads((REFERENCES / "ppta_hd.toml").read_text())["model"]
    model = {key: table for key, table in model.items() if key != "gw"}
    model["pulsars"] = {"J1713+0747": model["pulsars"]["J1713+0747"]}
    data = {"files": str(SHARED / "data/ppta_dr3/J1713*.feather")}
    result = hpcpta.run({"data": data, "model": model, "sampler": {"chains": 2, "draws": 500}}, tmp_path)
    print(
        min(each["ess"] for each in result.parameters.values()),
        max(each["r_hat"] for each in result.parameters.values()),
    )
    for part, ranges in published.items():
        for key, (low, high) in ranges.items():
            print(part, key, median := result.parameters[f"J1713+0747_{part}_{key}"]["median"])
            assert low <= median <= high, (part, key)
