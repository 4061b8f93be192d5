"""hpcpta.Posterior, by itself and under a nested sampler."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import dynesty
import numpy as np
import pytest
from scipy import stats

import hpcpta
from tests.helpers.field import refusal, save_feather, small_array
from tests.helpers.support import TRUTH, small_run

PRIORS = {"log10_A": {"linear_exp": [-16, -13]}, "gamma": {"normal": [4, 0.7], "bounds": [2, 6]}}


@pytest.mark.parametrize("gw", [{"frequencies": 4}, {}], ids=["reduced", "dense"])
def test_it_is_loglike_even_when_pickled_without_its_files_or_called_from_threads(tmp_path, gw):
    files = [save_feather(tmp_path / f"{each.name}.feather", each) for each in small_array()]
    tables = {"data": {"files": files}, "model": {"gw": gw, "red_noise": {"frequencies": 5}}}
    posterior = hpcpta.Posterior(tables)
    points = [posterior.sample_prior(np.random.default_rng(seed)) for seed in range(40)]
    expected = hpcpta.loglike(tables, [dict(zip(posterior.names, point, strict=True)) for point in points])
    assert posterior.log_likelihood(list(points[0])) == pytest.approx(expected[0], abs=1e-7, rel=0)
    for path in files:
        path.unlink()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(pickle.loads(pickle.dumps(posterior)).log_likelihood, points))
    np.testing.assert_allclose(found, expected, atol=1e-7, rtol=0)


def test_the_prior_is_normalised_and_the_transform_inverts_it():
    posterior = hpcpta.Posterior(small_run(red_noise=False) | {"model": {"gw": {"frequencies": 4} | PRIORS}})
    gamma = stats.truncnorm(-2 / 0.7, 2 / 0.7, 4, 0.7)
    x = posterior.prior_transform([0.3, 0.8])
    np.testing.assert_allclose(x, [np.log10(1e-16 + 0.3 * (1e-13 - 1e-16)), gamma.ppf(0.8)])
    density = np.log(10) * 10 ** x[0] / (1e-13 - 1e-16) * gamma.pdf(x[1])
    assert posterior.log_prior(x) == pytest.approx(np.log(density))
    assert posterior.log_prior([-12, 4]) == -np.inf
    assert "Give 2 numbers" in refusal(posterior.log_prior, [1, 2, 3])
    assert "unit cube" in refusal(posterior.prior_transform, [0.5, 2])


def test_a_failure_is_counted_and_reported_once(caplog):
    posterior = hpcpta.Posterior(small_run(red_noise=False))
    assert [posterior.log_likelihood([np.nan, 4]) for _ in range(2)] == [-np.inf] * 2
    assert posterior.failures == 2 and len(caplog.messages) == 1


@pytest.mark.long
def test_dynesty_gives_the_posterior_of_run_and_the_bayes_factor_of_detect(tmp_path):
    """Each difference must be within 4 of its joint errors, which chance breaks once in 3,000."""

    def tables(correlation):
        gw = {"correlation": correlation, "frequencies": 4, "log10_A": {"uniform": [-15.5, -12.5]}}
        mock = {"pulsars": 20, "toas": 20, "jitter_days": 9.0, "truth": TRUTH | {"gw_log10_A": -13.5}}
        return {"mock": mock, "model": {"gw": gw}, "sampler": {"chains": 2, "burn_in": 100, "draws": 1000}}

    data = {"data": {"files": hpcpta.simulate(tables("hd"), tmp_path / "data")}}
    given = {name: data | {key: tables(name)[key] for key in ("model", "sampler")} for name in ("hd", "none")}
    nested = {}
    for seed, (name, each) in enumerate(given.items()):
        posterior, rng = hpcpta.Posterior(each), np.random.default_rng(seed)
        sampler = dynesty.NestedSampler(posterior.log_likelihood, posterior.prior_transform, 2, 800, rstate=rng)
        sampler.run_nested(print_progress=False, dlogz=0.05)
        nested[name] = sampler.results

    factor = hpcpta.detect(given["hd"], tmp_path / "out", trials=1)["ln_bayes_factor"]
    value = nested["hd"].logz[-1] - nested["none"].logz[-1]
    error = np.hypot(*(each.logzerr[-1] for each in nested.values()))
    print(f"ln B: dynesty {value:.2f} +- {error:.2f}, detect {factor['value']:.2f} +- {factor['error']:.2f}")
    assert abs(value - factor["value"]) < 4 * np.hypot(error, factor["error"]) < value / 2

    weights, result = nested["hd"].importance_weights(), hpcpta.run(given["hd"], tmp_path / "out")
    for draws, summary in zip(nested["hd"].samples.T, result.parameters.values(), strict=True):
        mean, share = weights @ draws, np.sqrt(1 / summary["ess"] + weights @ weights)
        spread = np.sqrt(weights @ (draws - mean) ** 2)
        print(f"dynesty {mean:.3f} +- {spread:.3f}, run {summary['mean']:.3f} +- {summary['sd']:.3f}")
        assert abs(mean - summary["mean"]) < 4 * share * spread
        assert abs(spread - summary["sd"]) < 4 * share * spread / np.sqrt(2)
