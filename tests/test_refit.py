"""Refits to a free spectrum, and its export."""

import shutil
import sys

import numpy as np
import pytest
from scipy import stats

import hpcpta as api
from hpcpta.inference.bin_densities import bin_densities
from hpcpta.model.priors import Prior, uniform
from tests.support import hpcpta, write_toml

YEAR_S = 365.25 * 86400
TRUTH = {"gw_log10_A": -13.5, "gw_gamma": 2.5}
GW = {"frequencies": 6, "correlation": "none"}


def power_law(f, log10_A, gamma):
    return 100**log10_A / (12 * np.pi**2) * (f * YEAR_S) ** -gamma * YEAR_S**3


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Even dates and a flat spectrum keep the bins nearly independent."""
    folder = tmp_path_factory.mktemp("refit")
    api.simulate({"mock": {"pulsars": 10, "toas": 40, "truth": TRUTH}, "model": {"gw": GW}}, folder / "data")
    given = {
        "data": {"files": [str(folder / "data/*.feather")]},
        "sampler": {"chains": 2, "burn_in": 200, "draws": 1500},
    }
    api.run(given | {"model": {"gw": GW | {"spectrum": "free"}}}, folder / "free")
    api.run(given | {"model": {"gw": GW}}, folder / "full")
    shutil.rmtree(folder / "data")
    return folder


def test_a_refit_gives_the_full_runs_posterior_to_a_fifth_of_a_standard_deviation(folder, tmp_path):
    run_file = write_toml(tmp_path / "refit.toml", {"model": {"gw": GW}})
    assert "gw_gamma" in hpcpta("refit", folder / "free", run_file, "-o", tmp_path / "out").stdout
    found, full = api.load(tmp_path / "out"), api.load(folder / "full")
    assert found.converged and found.draws("gw_gamma").shape == (4, found.summary["draws"])
    for name, each in full.parameters.items():
        print(name, [round((found.parameters[name][key] - each[key]) / each["sd"], 3) for key in ("median", "sd")])
        assert all(abs(found.parameters[name][key] - each[key]) < 0.2 * each["sd"] for key in ("median", "sd"))
    assert 'id="violins_gw_1"' in (tmp_path / "out/report.html").read_text()
    assert 'id="violins_gw"' in (folder / "free/report.html").read_text()
    hpcpta("report", tmp_path / "out")
    hpcpta("status", tmp_path / "out")
    hpcpta("refit", folder / "free", run_file, "-o", folder / "full", expect=2)
    assert api.load(folder / "full").summary == full.summary


def test_a_users_spectrum_is_fitted_as_the_built_in_one(folder, tmp_path):
    priors, sampler = {"log10_A": {"uniform": [-18, -11]}, "gamma": {"uniform": [0, 7]}}, {"draws": 100, "chains": 1}
    own, built_in = (
        api.refit(
            folder / "free",
            {"model": {"gw": GW | priors | {"spectrum": spectrum}}, "sampler": sampler},
            tmp_path / str(number),
        )
        for number, spectrum in enumerate((power_law, "power_law"))
    )
    np.testing.assert_allclose(own.draws("gw_gamma"), built_in.draws("gw_gamma"))


def test_a_refit_that_was_cut_off_starts_again_and_a_finished_one_stays(folder, tmp_path, monkeypatch):
    tables = {"model": {"gw": GW}, "sampler": {"chains": 1, "burn_in": 50, "draws": 20}}
    monkeypatch.setattr("hpcpta.commands.refit.illustrate", lambda *_: sys.exit())
    with pytest.raises(SystemExit):
        api.refit(folder / "free", tables, tmp_path)
    monkeypatch.setattr("hpcpta.commands.refit.illustrate", lambda *_: None)
    assert api.refit(folder / "free", tables, tmp_path).draws("gw_gamma").shape == (1, 20)
    with pytest.raises(api.InputError, match="never overwritten"):
        api.refit(folder / "free", tables, tmp_path)


def test_a_fit_beyond_the_draws_is_warned_of(folder, tmp_path, caplog):
    api.refit(folder / "free", {"model": {"gw": GW | {"gamma": 6.5}}, "sampler": {"draws": 100}}, tmp_path)
    assert "hardly any draws" in caplog.text and "hardly any draws" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("source", "model", "message"),
    [
        ("full", {"gw": GW}, "no draws of a free spectrum"),
        ("free", {"gw": {"frequencies": 7}}, "has 6 frequencies. Give that count, or fewer"),
        ("free", {"gw": {}}, "has 6 frequencies"),
        ("free", {"gw": GW | {"spectrum": "free"}}, "no spectrum to fit"),
        ("free", {}, "no spectrum to fit"),
        ("free", {"gw": GW | {"log10_A": -14, "gamma": 3}}, "every parameter is fixed"),
        ("free", {"gw": GW | {"log10_A": {"uniform": [-5, -4]}}}, "above the free spectrum's priors"),
    ],
)
def test_bad_input(folder, tmp_path, source, model, message):
    with pytest.raises(api.InputError, match=message):
        api.refit(folder / source, {"model": model}, tmp_path / "out")


def test_the_export_has_normalised_densities_that_follow_the_draws(folder, tmp_path):
    hpcpta("export", folder / "free", "--to", "ceffyl", "-o", tmp_path)
    logs, grid, hz = (np.load(tmp_path / f"{name}.npy") for name in ("density", "log10rhogrid", "freqs"))
    assert logs.shape == (1, 6, len(grid)) and len((tmp_path / "log10rholabels.txt").read_text().split()) == 6
    np.testing.assert_allclose(hz * 5 * YEAR_S, np.arange(1, 7), rtol=0.03)
    weights, found = np.exp(logs[0]) * (grid[1] - grid[0]), api.load(folder / "free").parameters.values()
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    np.testing.assert_allclose(weights @ grid, [each["mean"] for each in found], atol=0.02)


@pytest.mark.parametrize("prior", [uniform(-9, -4), Prior("linear_exp", -9, -4)])
def test_a_density_follows_a_peak_beside_a_plateau_whatever_the_prior(prior):
    grid = np.linspace(-9, -4, 5001)
    likelihood = 0.1 * stats.norm.sf(grid, -7.6, 0.15) + stats.norm.pdf(grid, -7.5, 0.15)
    weights = likelihood * (10**grid if prior.kind == "linear_exp" else 1)
    found = bin_densities([np.random.default_rng(1).choice(grid, 200_000, p=weights / weights.sum())], [prior])
    places = np.array([-7.5, -8.9, -8.2, -7.7, -7.3])
    logs, expected = found.log_likelihood(places[:, None]), np.log(np.interp(places, grid, likelihood))
    np.testing.assert_allclose(logs - logs[0], expected - expected[0], atol=0.2)
    assert (
        found.log_likelihood(np.array([-12.0])) == found.logs[0, 0]
        and found.log_likelihood(np.array([-3.0])) == -np.inf
    )
