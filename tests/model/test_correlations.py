"""Correlations with parameters: their forms, their prior, their samplers and their Bayes factors."""

import json

import numpy as np
import pytest
from scipy.special import logsumexp

import hpcpta as api
from hpcpta.likelihood.reduced.noise_filter import NoiseFilter
from hpcpta.model.correlations import SPLINE_KNOTS_DEG, hellings_downs
from hpcpta.sampling.moves.correlation import approximate_gain
from hpcpta.sampling.samplers import collapsed_gibbs, metropolis_within_gibbs, surrogate_transitions
from tests.helpers.detection import assert_agrees
from tests.helpers.distributions import assert_follows_grid, sample
from tests.helpers.support import (
    assert_same_draws,
    dense_engine,
    hpcpta,
    load_array,
    model_of,
    needs_mpi,
    reduced_engine,
    write_toml,
)

AMPLITUDES = (-14.2, -12.8)
QUADRUPOLE = {"correlation": "legendre", "orf_legendre": 0.0, "orf_legendre_2": {"uniform": [-1, 1]}}


def quadrupole(a, b, strength, power=2):
    return 1.0 if np.array_equal(a, b) else strength * (3 * (a @ b) ** power - 1) / 2


def tables(gw=QUADRUPOLE, truth=(), pulsars=8, **sampler):
    truth = {"gw_log10_A": -13.4} | dict(truth or {"gw_orf_legendre_2": 0.5})
    return {
        "mock": {"pulsars": pulsars, "toas": 16, "jitter_days": 9.0, "truth": truth},
        "model": {"gw": {"frequencies": 4, "gamma": 3.0, "log10_A": {"uniform": AMPLITUDES}} | gw},
        "sampler": {"chains": 2, "burn_in": 40, "draws": 30} | sampler,
    }


def zero_where_failed(likelihood):
    return lambda point: np.nan_to_num(likelihood(point), nan=-np.inf)


def test_a_family_a_function_and_a_fixed_matrix_give_one_likelihood_in_both_engines():
    pulsars, gw = load_array(tables())[1], {"frequencies": 4, "gamma": 3.0}
    clock = {"clock": {"correlation": "monopole", "frequencies": 2, "log10_A": -14.0, "gamma": 2.0}}
    forms = [
        (QUADRUPOLE, [0.4]),
        ({"correlation": quadrupole, "strength": {"uniform": [-1, 1]}}, [0.4]),
        ({"correlation": quadrupole, "strength": 0.4}, []),
        ({"correlation": lambda a, b: quadrupole(a, b, 0.4)}, []),
    ]
    models = [(model_of(pulsars, {"gw": gw | form, "common": clock}), np.array([-13.4, *own])) for form, own in forms]
    values = [engine(model, pulsars)(point) for model, point in models for engine in (dense_engine, reduced_engine)]
    assert np.ptp(values) < 1e-6
    assert models[1][0].parameters.names == ["gw_log10_A", "gw_strength"]
    assert abs(reduced_engine(models[0][0], pulsars)(np.array([-13.4, 0.0])) - values[0]) > 0.1


def test_a_function_without_a_signature_is_a_fixed_correlation():
    model = model_of(load_array(tables())[1], {"gw": {"frequencies": 2, "correlation": np.dot}})
    np.testing.assert_allclose(model.background.fixed, model.positions @ model.positions.T)


def test_where_the_matrix_is_not_positive_the_prior_is_zero_and_no_draw_lies():
    given = tables({"correlation": "bins"}, {f"gw_orf_bin_{k}": 0.0 for k in range(7)}, pulsars=12)
    posterior, (model, pulsars), bad = api.Posterior(given), load_array(given), np.array([-13.4, *[-0.5] * 7])
    assert posterior.log_prior(bad) == posterior.log_likelihood(bad) == -np.inf
    assert np.isnan(dense_engine(model, pulsars)(bad))
    for seed in range(5):
        values = model.parameters.expand(posterior.sample_prior(seed))
        assert np.linalg.eigvalsh(model.background.orf(values))[0] > 0


def test_the_positive_share_of_the_prior_and_a_walk_within_it_agree_with_plain_draws(monkeypatch):
    model = load_array(tables({"correlation": "spline"}, {f"gw_orf_spline_{k}": 0.0 for k in range(7)}, pulsars=7))[0]
    prior, correlation, rng = model.parameters.prior, model.background.correlation, np.random.default_rng(1)
    points = rng.uniform(prior.low, prior.high, (20_000, 8))
    valid = np.linalg.eigvalsh([correlation.at(model.parameters.expand(point)) for point in points])[:, 0] > 0
    value, error = prior.valid_share(rng, correlation)
    assert 0.01 < valid.mean() < 0.3 and error < 0.03
    assert abs(value - np.log(valid.mean())) < 4 * np.hypot(error, valid.sum() ** -0.5)
    walked = 1.8 * prior._slice_sample(rng, correlation, 1500) - 0.9
    np.testing.assert_allclose(walked.std(axis=0), points[valid, 1:].std(axis=0), rtol=0.15)


@pytest.mark.parametrize(
    "kind", ["blocked", *(pytest.param(each, marks=pytest.mark.long) for each in ("nested", "surrogate"))]
)
def test_the_samplers_agree_with_a_grid_of_the_dense_likelihood(kind):
    model, pulsars = load_array(tables())
    reduced, dense = reduced_engine(model, pulsars), dense_engine(model, pulsars)
    sampler = (
        surrogate_transitions(dense, reduced, 60)
        if kind == "surrogate"
        else (collapsed_gibbs if kind == "nested" else metropolis_within_gibbs)(reduced, 60)
    )
    assert_follows_grid(sample(sampler, 500)[0], zero_where_failed(dense), [AMPLITUDES, (-1, 1)])


@pytest.mark.long
def test_the_exact_likelihood_corrects_a_rough_one_that_is_wrong(monkeypatch):
    monkeypatch.setattr("hpcpta.sampling.moves.correlation.approximate_gain", lambda filtered: lambda matrix: 0.0)
    model, pulsars = load_array(tables())
    draws, chain = sample(metropolis_within_gibbs(reduced_engine(model, pulsars), 60), 1200)
    assert_follows_grid(draws, zero_where_failed(dense_engine(model, pulsars)), [AMPLITUDES, (-1, 1)])
    assert chain.counts["correlation_accepted"] < 0.7 * chain.counts["correlation_tried"]


@needs_mpi
@pytest.mark.long
def test_a_run_goes_on_bit_for_bit_on_other_ranks_and_its_report_draws_the_band(tmp_path):
    api.run(tables(), tmp_path / "whole")
    api.run(tables(draws=11), tmp_path / "parts")
    hpcpta("run", write_toml(tmp_path / "run.toml", tables()), "-o", tmp_path / "parts", ranks=2)
    assert_same_draws(tmp_path / "parts", tmp_path / "whole")
    assert api.run(tmp_path / "whole/resolved.toml", tmp_path / "whole").finished
    assert 'id="correlation_gw"' in (tmp_path / "whole/report.html").read_text()
    bands = json.loads((tmp_path / "whole/report/spectra.json").read_text())["spectra"]["gw"]
    middle = api.load(tmp_path / "whole").parameters["gw_orf_legendre_2"]["median"]
    assert np.take(bands["correlation_median"], [0, 90, 180]) == pytest.approx([middle, -middle / 2, middle])


@pytest.mark.parametrize("name", [pytest.param("legendre", marks=pytest.mark.long), "custom"])
def test_detect_gives_the_bayes_factor_of_the_run_files_correlation_beside_a_clock(tmp_path, name):
    given = (
        tables(draws=300)
        if name == "legendre"
        else tables({"correlation": quadrupole, "strength": 0.5}, {"gw_gamma": 3.0}, draws=300)
    )
    given["model"]["common"] = {"clock": {"correlation": "monopole", "frequencies": 2, "log10_A": -14.0, "gamma": 2.0}}
    pulsars, levels = load_array(given)[1], (np.arange(60) + 0.5) / 60
    settings = given["model"] | {"gw": tables()["model"]["gw"]}
    likelihood = zero_where_failed(reduced_engine(model_of(pulsars, settings), pulsars))

    def log_evidence(strengths):
        values = np.array([[likelihood(np.array([a, s])) for a in AMPLITUDES[0] + 1.4 * levels] for s in strengths])
        return logsumexp(values) - np.log(np.isfinite(values).sum())

    exact = log_evidence(2 * levels - 1 if name == "legendre" else [0.5]) - log_evidence([0.0])
    found = api.detect(given, tmp_path, trials=10)
    assert_agrees(found["other_ln_bayes_factors"][f"{name}_over_uncorrelated"], exact, 0.25)
    assert list(found["point"]) == ["gw_log10_A"]
    assert ('id="correlation_gw_1"' in (tmp_path / "report.html").read_text()) == (name == "legendre")


@pytest.mark.parametrize(
    ("gw", "truth", "message"),
    [
        ({"correlation": "splin"}, {}, "Did you mean 'spline'"),
        ({"correlation": "bins", "orf_bin_7": 0.0}, {}, "unknown key 'orf_bin_7'"),
        ({"correlation": "hd", "orf_bin_1": 0.0}, {}, "unknown key 'orf_bin_1'"),
        ({"correlation": "bins", "orf_bin": -0.9}, {}, "not symmetric and positive"),
        ({"correlation": "bins", "orf_bin": {"uniform": [-1, -0.8]}}, {}, "positive at hardly any point"),
        ({"correlation": quadrupole}, {}, "argument strength has no value. Give it"),
        ({"correlation": lambda a, b, gamma: 1.0}, {}, "the spectrum has that name"),
        (QUADRUPOLE, {"gw_orf_legendre_2": -0.99}, "mock.truth: the correlation's matrix is not positive"),
    ],
)
def test_bad_input(gw, truth, message):
    with pytest.raises(api.InputError, match=message):
        load_array(tables(gw, truth, pulsars=12))


@pytest.mark.long
def test_a_spline_recovers_hellings_downs_from_a_mock_of_that(tmp_path):
    mock = {"pulsars": 30, "years": 12, "toas": 60, "error_ns": 50, "truth": {"gw_log10_A": -13.7, "gw_gamma": 3.0}}
    api.simulate({"mock": mock, "model": {"gw": {"frequencies": 15}}}, tmp_path / "data")
    given = {
        "data": {"files": [str(tmp_path / "data/*.feather")]},
        "model": {"gw": {"frequencies": 15, "correlation": "spline"}},
    }
    result, angles = api.run(given, tmp_path / "out"), np.radians([0, *SPLINE_KNOTS_DEG])
    true = hellings_downs(np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))[0, 1:]
    means, sds = (np.array([result.parameters[f"gw_orf_spline_{k}"][key] for k in range(7)]) for key in ("mean", "sd"))
    print(((means - true) / sds).round(2), sds.round(3))
    assert result.converged and (abs(means - true) < 3.5 * sds).all() and np.median(sds) < 0.06


def test_the_rough_likelihood_holds_where_every_frequency_is_strong():
    given = tables(pulsars=12)
    given["mock"] |= {"toas": 50, "error_ns": 5}
    given["model"]["gw"] |= {"frequencies": 12}
    model, pulsars = load_array(given)
    likelihood, strong = reduced_engine(model, pulsars), np.array([-13.4, 0.9])
    gain = approximate_gain(NoiseFilter(model, likelihood.own_noise).at(strong))(
        model.background.orf(model.parameters.expand(strong))
    )
    assert gain == pytest.approx(likelihood(strong) - likelihood(np.array([-13.4, 0.0])), abs=2)
