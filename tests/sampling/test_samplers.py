"""The samplers against distributions that are known by other means."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from hpcpta.likelihood.reduced import correlated as correlated_module
from hpcpta.model.priors import JointPrior, uniform
from hpcpta.sampling.chain import chain_rng
from hpcpta.sampling.proposals.transport import transport
from hpcpta.sampling.sampler import advance
from hpcpta.sampling.samplers import metropolis, metropolis_within_gibbs, surrogate_transitions
from tests.helpers.distributions import SIGMAS, assert_follows, assert_follows_grid, sample, share_below
from tests.helpers.support import RED_TRUTH, dense_engine, load_array, model_of, random_pulsar, reduced_engine

CORRELATIONS = ["hd", "none", "monopole", "dipole"]


def small_array(correlation, pulsars=5, frequencies=5, gw=()):
    truth = {"gw_log10_A": -14.0, "gw_gamma": 4.0}
    background = {"correlation": correlation, "frequencies": frequencies, "log10_A": {"uniform": [-16, -13]}} | dict(gw)
    mock = {"pulsars": pulsars, "toas": 20, "jitter_days": 20, "truth": truth}
    return load_array({"mock": mock, "model": {"gw": background}})


@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_blocked_agrees_with_a_grid_of_the_dense_likelihood(correlation):
    # Seven pulsars of 20 columns are enough for conjugate gradients under Hellings-Downs.
    model, pulsars = small_array(correlation, pulsars=7, frequencies=10)
    draws, _ = sample(metropolis_within_gibbs(reduced_engine(model, pulsars), burn_in=200), 2500)
    assert_follows_grid(draws, dense_engine(model, pulsars), [(-16, -13), (0, 7)])


@pytest.mark.parametrize(
    ("correlation", "length"), [("hd", 1), *(pytest.param(each, 4, marks=pytest.mark.long) for each in CORRELATIONS)]
)
def test_blocked_agrees_with_plain_metropolis(correlation, length):
    red_noise = {"frequencies": 7, "log10_A": {"uniform": [-15, -13]}, "gamma": {"normal": [3, 1]}}
    white = {"P00": {"white": {"efac": {"uniform": [0.3, 3]}}}}  # so that one pulsar goes alone, and all jump
    background = {"correlation": correlation, "frequencies": 3, "log10_A": {"uniform": [-15, -13]}, "gamma": 4.0}
    mock = {"pulsars": 3, "toas": 20, "jitter_days": 20, "truth": {"gw_log10_A": -14.0} | RED_TRUTH}
    model, pulsars = load_array({"mock": mock, "model": {"gw": background, "red_noise": red_noise, "pulsars": white}})
    likelihood = reduced_engine(model, pulsars)
    blocked, _ = sample(metropolis_within_gibbs(likelihood, burn_in=200), 2000 * length)
    plain, _ = sample(metropolis(likelihood, model.parameters.prior, burn_in=3000), 22_000 * length)
    for ours, theirs in zip(blocked, plain, strict=True):
        for value in np.quantile(theirs, [0.25, 0.75]):
            (a, a_variance), (b, b_variance) = share_below(ours, value), share_below(theirs, value)
            assert abs(a - b) < SIGMAS * (a_variance + b_variance) ** 0.5


@pytest.mark.parametrize("correlation", ["monopole", "dipole"])
def test_blocked_mixes_where_the_data_pin_the_earth_term(correlation):
    """A signal some ten thousand times the white noise, none of which is uncorrelated."""
    gw = {"correlation": correlation, "frequencies": 5, "log10_A": {"uniform": [-13, -11]}, "gamma": 4.0}
    mock = {"pulsars": 6, "toas": 20, "jitter_days": 20, "error_ns": 10, "truth": {"gw_log10_A": -12.0}}
    model, pulsars = load_array({"mock": mock, "model": {"gw": gw}})
    draws, _ = sample(metropolis_within_gibbs(reduced_engine(model, pulsars), burn_in=100), 500)
    assert_follows_grid(draws, dense_engine(model, pulsars), [(-13, -11)], cells=300)


def test_blocked_with_two_common_processes_agrees_with_a_grid():
    clock = {"correlation": "monopole", "frequencies": 1, "spectrum": "free", "log10_rho": {"uniform": [-9, -5]}}
    _, pulsars = small_array("hd")
    gw = {"frequencies": 5, "log10_A": {"uniform": [-15, -13]}, "gamma": 4.0}
    model = model_of(pulsars, {"gw": gw, "common": {"clock": clock}})
    draws, _ = sample(metropolis_within_gibbs(reduced_engine(model, pulsars), burn_in=200), 1500)
    assert_follows_grid(draws, dense_engine(model, pulsars), [(-15, -13), (-9, -5)])


@pytest.mark.parametrize("method", ["blocked", "metropolis", pytest.param("surrogate", marks=pytest.mark.long)])
def test_a_flat_likelihood_returns_the_prior(method):
    rng = np.random.default_rng(1)
    pulsars = [replace(random_pulsar(rng, name, channels=1), errors_s=np.full(14, 1e3)) for name in "AB"]
    gw = {"frequencies": 2, "log10_A": {"linear_exp": [-16, -14]}, "gamma": {"normal": [4, 1], "bounds": [3, 7]}}
    red_noise = {
        "frequencies": 3,
        "log10_A": {"uniform": [-17, -15]},
        "gamma": {"lorentzian": [1, 2], "bounds": [0, 6]},
    }
    dm_gp = {"frequencies": 2, "log10_A": {"normal": [-15, 0.3]}, "gamma": 2.0}
    model = model_of(pulsars, {"gw": gw, "pulsars": {"A": {"red_noise": red_noise, "dm_gp": dm_gp}}})
    likelihood = reduced_engine(model, pulsars)
    sampler, count = {
        "blocked": (metropolis_within_gibbs(likelihood, burn_in=200), 3000),
        "metropolis": (metropolis(lambda point: 0.0, model.parameters.prior), 60_000),
        "surrogate": (surrogate_transitions(lambda point: 0.0, likelihood, burn_in=200), 500),
    }[method]
    cauchy = stats.cauchy(1, 2)
    quantiles = [
        lambda level: np.log10(1e-16 + level * (1e-14 - 1e-16)),
        stats.truncnorm(-1, 3, loc=4).ppf,
        stats.uniform(-17, 2).ppf,
        lambda level: cauchy.ppf(cauchy.cdf(0) + level * (cauchy.cdf(6) - cauchy.cdf(0))),
        stats.norm(-15, 0.3).ppf,
    ]
    for draws, quantile in zip(sample(sampler, count)[0], quantiles, strict=True):
        assert_follows(draws, quantile)


def test_surrogate_transitions_are_exact_with_a_poor_surrogate():
    model, pulsars = small_array("hd", gw={"gamma": 4.0})
    reduced, dense = reduced_engine(model, pulsars), dense_engine(model, pulsars)

    def tilted(point):
        return dense(point) - 9 * point[0]

    draws, chain = sample(surrogate_transitions(tilted, reduced, burn_in=100), 1800, seed=8200)
    assert 0.3 < chain.counts["exact_accepted"] / chain.counts["exact_tried"] < 0.85
    assert_follows_grid(draws, tilted, [(-16, -13)], cells=300)
    with pytest.raises(AssertionError):
        assert_follows_grid(draws, dense, [(-16, -13)], cells=300)


@pytest.mark.parametrize("overrelaxed", [False, True])
def test_the_earth_term_is_drawn_from_its_conditional(overrelaxed):
    model, pulsars = small_array("hd", pulsars=7, frequencies=10)
    likelihood, values = reduced_engine(model, pulsars), np.array([-13.5, 3.0, *np.ones(7)])
    earth, summary, rng = likelihood.correlated, likelihood.own_noise.empty_gaussians(), np.random.default_rng(1)
    likelihood.own_noise.marginalise(values, summary)
    strengths = earth.common_variances(values)
    lasts = [earth.draw(rng, summary, strengths) if overrelaxed else None for _ in range(3000)]
    draws = np.array([earth.draw(rng, summary, strengths, last).ravel() for last in lasts])
    # The same from the TOAs: r = H z + noise, with the quadratics projected out.
    effects, noises, residuals = [], [], []
    for lane, pulsar in zip(likelihood.own_noise.lane_of, pulsars, strict=True):
        process = model.commons[0].process
        free = np.linalg.svd(pulsar.design)[0][:, 3:].T
        basis = free @ process.basis.columns(process.grid, pulsar)
        effects.append(np.kron(basis * np.sqrt(process.variances(values)), earth.sky_modes[:, lane]))
        noises.append(basis * strengths.uncorrelated[:, lane] @ basis.T + 1e-14 * np.eye(len(free)))
        residuals.append(free @ pulsar.residuals_s)
    precision = np.eye(draws.shape[1]) + sum(h.T @ np.linalg.solve(n, h) for h, n in zip(effects, noises, strict=True))
    side = sum(h.T @ np.linalg.solve(n, r) for h, n, r in zip(effects, noises, residuals, strict=True))
    whitened = (draws - np.linalg.solve(precision, side)) @ np.linalg.cholesky(precision)
    assert abs(whitened.mean(axis=0)).max() < SIGMAS / 3000**0.5
    assert abs(np.cov(whitened.T) - np.eye(len(side))).max() < SIGMAS * (2 / 3000) ** 0.5
    if overrelaxed:
        assert np.corrcoef(draws[:, 0], np.array(lasts)[:, 0, 0])[0, 1] == pytest.approx(
            -correlated_module.OVERRELAXATION, abs=0.06
        )


def test_conjugate_gradients_give_the_direct_solution_with_processes_of_very_different_strengths(monkeypatch):
    _, pulsars = small_array("hd", pulsars=9)
    kinds = {"clock": ("monopole", -11.5), "spin": ("none", -14.0), "planets": ("dipole", -17.0)}
    others = {name: {"correlation": c, "frequencies": 4, "log10_A": a, "gamma": 5.0} for name, (c, a) in kinds.items()}
    model = model_of(pulsars, {"gw": {"frequencies": 8}, "common": others})
    likelihood, values = reduced_engine(model, pulsars), model.parameters.expand(np.array([-13.5, 3.0]))
    earth, summary = likelihood.correlated, likelihood.own_noise.empty_gaussians()
    likelihood.own_noise.marginalise(values, summary)
    with monkeypatch.context() as patch:
        patch.setattr(earth, "_precision", None)  # no falling back on it
        iterated = earth.draw(np.random.default_rng(1), summary, earth.common_variances(values))
    monkeypatch.setattr(correlated_module, "MAX_DIRECT_UNKNOWNS", np.inf)
    direct = earth.draw(np.random.default_rng(1), summary, earth.common_variances(values))
    np.testing.assert_allclose(iterated, direct, rtol=0, atol=1e-4)


def test_blocked_chains_that_meet_share_their_proposals_but_not_their_places():
    sampler = metropolis_within_gibbs(reduced_engine(*small_array("hd")), burn_in=60, pools=True)
    chains = [sampler.start(chain_rng(1, index)) for index in range(3)]
    for chain in chains:
        advance(sampler, chain, max(sampler.adaptation.pooling_steps))
    places, offers = [chain.point.copy() for chain in chains], [sampler.contribution(chain) for chain in chains]
    assert not np.array_equal(chains[0].tunings["common_spectrum"].cells, chains[1].tunings["common_spectrum"].cells)
    for chain, place in zip(chains, places, strict=True):
        sampler.pool(chain, offers)
        np.testing.assert_array_equal(chain.point, place)
        np.testing.assert_array_equal(
            chain.tunings["common_spectrum"].cells, chains[0].tunings["common_spectrum"].cells
        )
        advance(sampler, chain, 1)
        assert chain.history is None
    assert max(sampler.adaptation.pooling_steps) == sampler.burn_in


def test_plain_metropolis_tunes_to_23_percent_and_then_freezes():
    scales = np.logspace(-3, 0, 6)
    normal = stats.multivariate_normal(cov=np.outer(scales, scales) * (0.3 * np.eye(6) + 0.7))
    sampler = metropolis(normal.logpdf, JointPrior([uniform(-10, 10)] * 6))
    _, chain = sample(sampler, 0)
    tuned = chain.tunings["random_walk"].root.copy()
    draws = advance(sampler, chain, 20_000)
    np.testing.assert_array_equal(chain.tunings["random_walk"].root, tuned)
    assert chain.counts["metropolis_accepted"] / 20_000 == pytest.approx(0.234, abs=0.04)
    for values, scale in zip(draws.T[:-1], scales, strict=True):
        assert_follows(values, stats.norm(0, scale).ppf)


def test_a_failed_likelihood_is_rejected_and_counted_but_a_bug_surfaces():
    prior = JointPrior([uniform(0, 2)])
    draws, chain = sample(metropolis(lambda point: np.nan if point[0] > 1 else 0.0, prior), 5000)
    assert chain.counts["failed"] > 100
    assert_follows(draws[0], lambda level: level)
    for error in (ZeroDivisionError, KeyboardInterrupt):

        def buggy(point, error=error):
            raise error

        with pytest.raises(error):
            sample(metropolis(buggy, prior), 10)


def test_the_blocked_sampler_survives_a_corner_where_the_cholesky_fails():
    _, pulsars = small_array("hd")
    red_noise = {"frequencies": 30, "log10_A": {"uniform": [-20, 0]}}  # more columns than TOAs, and absurdly loud
    model = model_of(pulsars, {"gw": {"frequencies": 5}, "red_noise": red_noise})
    draws, chain = sample(metropolis_within_gibbs(reduced_engine(model, pulsars), burn_in=200), 200)
    assert chain.counts["failed"] > 0 and np.isfinite(chain.log_posterior)
    assert draws[2::2].max() < -12


@pytest.mark.parametrize("correlation", ["hd", "dipole"])
def test_carrying_the_earth_term_can_be_undone_and_reports_its_jacobian(correlation):
    likelihood, rng = reduced_engine(*small_array(correlation)), np.random.default_rng(1)
    earth, table = (
        likelihood.correlated,
        sample(metropolis_within_gibbs(likelihood, burn_in=60), 1)[1].auxiliary.transport,
    )
    old, new = (
        earth.common_variances(likelihood.parameters.expand(p)).log_scales for p in ([-14.3, 4.5], [-13.7, 3.0])
    )
    z = rng.normal(size=earth.shape)
    there, log_jacobian = transport(earth, table, old, new, z)
    slopes = transport(earth, table, old, new, z + 1)[0] - there
    assert abs(log_jacobian) > 1 and log_jacobian == pytest.approx(np.log(slopes).sum())
    np.testing.assert_allclose(transport(earth, table, new, old, there)[0], z, atol=1e-10)
