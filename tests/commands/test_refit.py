"""Refits to a free spectrum, and its export."""

import json
import shutil
import sys

import numpy as np
import pytest
from scipy import stats

import hpcpta as api
from hpcpta.commands.export import export
from hpcpta.findings import Finding, Severity, to_json
from hpcpta.inference.bin_densities import bin_densities
from hpcpta.model.priors import Prior, uniform
from hpcpta.store.chain_file import read_chains
from hpcpta.store.free_spectrum import FreeBins
from tests.helpers.field import refusal
from tests.helpers.support import hpcpta, write_toml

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
    (folder / "data").rename(folder / "kept")  # A refit must not need the TOAs.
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


def test_a_fit_beyond_the_draws_is_refused_before_anything_is_written_unless_accepted(folder, tmp_path):
    tables = {"model": {"gw": GW | {"gamma": 6.5}}, "sampler": {"draws": 100}}
    message = refusal(api.refit, folder / "free", tables, tmp_path)
    assert "hardly any draws" in message and 'accept = ["free_spectrum"]' in message
    assert not list(tmp_path.iterdir())
    result = api.refit(folder / "free", tables | {"data": {"accept": ["free_spectrum"]}}, tmp_path)
    assert ("free_spectrum", "accepted") in [(finding.kind, finding.severity) for finding in result.findings]
    assert "doubts" not in result.summary and "hardly any draws" in (tmp_path / "report.html").read_text()
    assert list(read_chains(tmp_path / "chains.h5", group="sample_stats")) == ["lp_refit"]


@pytest.mark.parametrize(("bounds", "side"), [([-9, -6.8], "upper"), ([-6.9, -4], "lower")])
def test_a_free_spectrum_that_its_prior_cuts_is_neither_refitted_nor_exported(folder, tmp_path, bounds, side):
    gw = GW | {"spectrum": "free", "log10_rho": {"uniform": bounds}}
    data = {"files": [str(folder / "kept/*.feather")]}
    free = api.run({"data": data, "model": {"gw": gw}, "sampler": {"burn_in": 100, "draws": 100}}, tmp_path / "free")
    problem = f"presses on the {side} bound"
    assert problem in refusal(api.refit, free.folder, {"model": {"gw": GW}}, tmp_path / "out")
    message = refusal(export, free.folder, "ceffyl", tmp_path / "out")
    assert problem in message and "--accept free_spectrum --accept unconverged" in message
    assert not (tmp_path / "out").exists()
    assert "the power law that fits them" not in (free.folder / "report.html").read_text()
    assert len(export(free.folder, "ceffyl", tmp_path / "out", ["free_spectrum", "unconverged"])) == 5


def test_unconverged_chains_are_refused_and_the_validations_findings_are_kept(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("hpcpta.commands.refit.illustrate", lambda *_: None)
    path = shutil.copytree(folder / "free", tmp_path / "free") / "summary.json"
    finding = Finding("outliers", Severity.ACCEPTED, "TOAs lie far out.", ("P00",))
    path.write_text(json.dumps(json.loads(path.read_text()) | {"converged": False, "findings": to_json([finding])}))
    tables = {"model": {"gw": GW}, "sampler": {"chains": 1, "draws": 50}}
    assert 'accept = ["unconverged"]' in refusal(api.refit, path.parent, tables, tmp_path / "out")
    assert "Did you mean" in refusal(api.refit, path.parent, tables | {"data": {"accept": ["unconverge"]}}, tmp_path)
    assert finding in api.refit(path.parent, tables | {"data": {"accept": ["unconverged"]}}, tmp_path / "out").findings


def bins_of(draws):
    """A free spectrum over ten years, with these independent draws of each frequency and the default prior."""
    draws = np.array(draws)
    return FreeBins("gw", 10.0, draws, [uniform(-9, -4)] * len(draws), np.full(len(draws), draws.shape[1]), True)


def test_a_frequency_that_the_data_do_not_see_matters_only_where_the_fit_reaches_its_bound():
    rng = np.random.default_rng(1)
    for levels, is_refused in (([-6.5, -6.9, -7.2], False), ([-4.7, -5.1, -5.4], True)):
        bins = bins_of([rng.uniform(-9, -4, 4000), *(rng.normal(level, 0.1, 4000) for level in levels)])
        assert not bins.refusals()
        messages = [finding.message for finding in bins.refusals_of(bins.power_law())]
        assert ["At frequency 1 the fit reaches the upper bound" in text for text in messages] == [True] * is_refused


@pytest.mark.parametrize(("correlation", "is_refused"), [(0.0, False), (0.1, False), (0.8, True)])
def test_dependent_frequencies_are_refused_where_they_change_the_fit(correlation, is_refused):
    """With n equal correlations r, a common level's width grows by sqrt(1 + (n - 1) r): 1.14 and 1.84 here."""
    covariance = 0.1**2 * (correlation + (1 - correlation) * np.eye(4))
    levels = -6 - 2 * np.log10(np.arange(1, 5))
    bins = bins_of(np.random.default_rng(2).multivariate_normal(levels, covariance, 4000).T)
    messages = [finding.message for finding in bins.refusals_of(bins.power_law())]
    assert ["depend on each other" in text for text in messages] == [True] * is_refused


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
