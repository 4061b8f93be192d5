"""The hierarchical prior: its density, its quantiles, and the samplers on it."""

import numpy as np
import pytest
from scipy import stats

import hpcpta as api
from hpcpta.inference.calibration import are_uniform, p_values
from hpcpta.inference.hypotheses import background_mask, with_fixed_background
from hpcpta.likelihood.reduced.compression import compress
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.model.population import KEYS
from hpcpta.sampling.samplers import collapsed_gibbs, metropolis_within_gibbs
from hpcpta.store.study_table import read_results
from tests.helpers.distributions import assert_follows, sample
from tests.helpers.population import FAINT, POPULATION, tables
from tests.helpers.support import RED_TRUTH, ROOT, assert_same_draws, load_array


def cut_gaussian(count):
    mean_a, mean_gamma, sd_a, sd_gamma, rho = POPULATION.values()
    gaussian = stats.multivariate_normal(
        [mean_a, mean_gamma], np.outer(*[[sd_a, sd_gamma]] * 2) * [[1, rho], [rho, 1]], seed=1
    )
    draws = gaussian.rvs(count)
    return gaussian, draws[((draws > [-20, 0]) & (draws < [-17, 7])).all(axis=1)]


def test_the_density_and_the_quantiles_are_those_of_a_cut_gaussian():
    posterior, (gaussian, expected) = api.Posterior(tables(POPULATION)), cut_gaussian(20_000)
    point = posterior.sample_prior(1)
    log_mass = np.log(gaussian.cdf([-17, 7], lower_limit=[-20, 0]))
    assert posterior.log_prior(point) == pytest.approx(sum(gaussian.logpdf(point.reshape(3, 2)) - log_mass), abs=1e-4)
    found = np.reshape([posterior.prior_transform(u) for u in np.random.default_rng(2).random((1000, 6))], (-1, 2))
    for direction in ([1, 0], [0, 1], [2, 1]):
        assert stats.ks_2samp(found @ direction, expected @ direction).pvalue > 1e-3


@pytest.mark.parametrize(
    ("kind", "process"),
    [(metropolis_within_gibbs, "red_noise"), (collapsed_gibbs, "red_noise"), (collapsed_gibbs, "dm_gp")],
)
def test_where_the_data_see_nothing_the_samplers_give_the_prior(kind, process):
    """A wrong normalisation of the cut would bend the population's own parameters."""

    def draws_of(hierarchical, count):
        model, pulsars = load_array(tables(hierarchical, process))
        compressed = [compress(model, index, pulsar, kind is collapsed_gibbs) for index, pulsar in enumerate(pulsars)]
        return sample(kind(ReducedLikelihood(model, compressed), 100), count)[0], model.parameters.prior.priors

    (draws, _), expected = draws_of(POPULATION, 1000), cut_gaussian(100_000)[1]
    for direction in ([1, 0], [0, 1], [2, 1]):
        assert_follows(direction @ draws[:2], lambda level: np.quantile(expected @ direction, level))  # noqa: B023
    if kind is metropolis_within_gibbs:
        draws, priors = draws_of({"log10_A_sd": {"uniform": [0.5, 3]}, "gamma_sd": {"uniform": [1, 6]}}, 3000)
        for own, prior in zip(draws[-5:], priors[-5:], strict=True):
            assert_follows(own, prior.quantile)


def test_a_run_goes_on_bit_for_bit_and_its_report_draws_the_population(tmp_path):
    result = api.run(tables(), tmp_path / "whole")
    assert result.summary["common_parameters"] == [f"red_noise_{key}" for key in KEYS]
    for draws in (11, 30):
        api.run(tables(draws=draws), tmp_path / "parts")
    assert_same_draws(tmp_path / "parts", tmp_path / "whole")
    assert api.run(tmp_path / "whole/resolved.toml", tmp_path / "whole").finished
    assert 'id="population_red_noise"' in (tmp_path / "whole/report.html").read_text()
    with pytest.raises(api.InputError, match=r"no part in the maximum likelihood\. Leave out hierarchical"):
        api.fit(tables(), tmp_path / "fit")


def test_a_pulsar_can_stay_out_of_the_population():
    given = tables()
    given["model"]["pulsars"] = {"P01": {"red_noise": {"hierarchical": False, "gamma": 3.0}}}
    assert load_array(given)[0].parameters.populations[0].members.shape == (2, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"red_noise": FAINT | {"hierarchical": "yes"}}, "Write true, or a table"),
        ({"red_noise": FAINT | {"hierarchical": {"gama_sd": 1}}}, "Did you mean 'gamma_sd'"),
        ({"red_noise": FAINT | {"hierarchical": {"gamma_sd": {"uniform": [0, 1]}}}}, r"strictly within \(0, inf\)"),
        ({"red_noise": FAINT | {"hierarchical": {"correlation": 1}}}, r"strictly within \(-1, 1\)"),
        ({"red_noise": FAINT | {"hierarchical": True, "gamma": 3}}, "uniform priors of a power law's"),
        ({"gw": {"frequencies": 2, "hierarchical": True}}, "unknown key 'hierarchical'"),
        ({"pulsars": {"P01": {"red_noise": {"gamma": {"uniform": [1, 5]}}}}}, "P00 and P01 have different priors"),
    ],
)
def test_bad_input(change, message):
    given = tables()
    with pytest.raises(api.InputError, match=message):
        load_array(given | {"model": given["model"] | change, "mock": given["mock"] | {"truth": RED_TRUTH}})


@pytest.mark.long
def test_ranks_are_uniform(tmp_path):
    assert api.study(ROOT / "jobs/calibration_hierarchical.toml", tmp_path).finished
    print(tests := p_values(read_results(tmp_path / "results.csv")))
    assert are_uniform(tests)


def with_a_free_background(**sampler):
    given = tables(POPULATION, **sampler)
    given["model"]["gw"]["log10_A"] = {"uniform": [-15, -13]}
    given["mock"]["truth"]["gw_log10_A"] = -13.3
    return given


def test_a_population_keeps_its_density_when_the_background_is_fixed():
    model = load_array(with_a_free_background())[0]
    point = model.parameters.prior.draw(np.random.default_rng(1))
    held = with_fixed_background(model, [(np.eye(3), np.array([-14.0]))])
    expected = model.parameters.prior.log_density(point) + np.log(2)
    assert held.parameters.prior.log_density(point[~background_mask(model)]) == pytest.approx(expected)


@pytest.mark.long
def test_a_population_that_the_data_cannot_see_leaves_the_bayes_factors_as_they_are(tmp_path):
    given = with_a_free_background(draws=150)
    data = {"data": {"files": load_array(given)[1]}, "sampler": given["sampler"]}
    models = {"with": given["model"], "without": {"gw": given["model"]["gw"]}}
    found = [api.detect(data | {"model": model}, tmp_path / name, trials=50) for name, model in models.items()]
    one, other = ({"hd": each["ln_bayes_factor"]} | each["other_ln_bayes_factors"] for each in found)
    for name, factor in one.items():
        assert abs(factor["value"] - other[name]["value"]) < 4.5 * np.hypot(factor["error"], other[name]["error"]), name
