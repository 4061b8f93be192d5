"""The pieces of the search for modes, and the naming of modes in draws, on densities that are known."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from hpcpta.model.priors import JointPrior, uniform
from hpcpta.sampling.modes.block_search import BlockSearch
from hpcpta.sampling.modes.blocks import SearchBlock, Swap
from hpcpta.sampling.modes.event_scan import EventScan
from hpcpta.sampling.modes.held_pulsar import HeldPulsar
from hpcpta.sampling.modes.labels import find_modes
from hpcpta.sampling.modes.likelihoods import HeldArray, gaussians_at, overlaps_by_likelihood
from hpcpta.sampling.modes.mixture import Coordinates
from hpcpta.sampling.modes.weights import are_biased, summary_of, unvisited
from tests.helpers.noise_cases import MOCK
from tests.helpers.support import load_array, reduced_engine

SHAPE = (4, 500)  # chains and draws


def weights_in(names, *draws):
    groups = find_modes(names, np.array(draws))
    return [([names[c] for c in group.columns], np.bincount(group.labels.ravel()) / draws[0].size) for group in groups]


def test_modes_are_grouped_by_the_parameters_that_tell_them_apart():
    rng = np.random.default_rng(1)
    mode = rng.choice(3, SHAPE, p=[0.7, 0.28, 0.02])
    other = rng.random(SHAPE) < 0.4
    noise = rng.standard_normal((4, *SHAPE))
    draws = noise + 20 * np.array([mode, mode == 1, np.zeros(SHAPE), other])
    [(first, first_weights), (second, second_weights)] = weights_in(["a", "b", "plain", "c"], *draws)
    assert (sorted(first), second) == (["a", "b"], ["c"])
    np.testing.assert_allclose(first_weights, np.bincount(mode.ravel()) / mode.size)
    np.testing.assert_allclose(second_weights, [1 - other.mean(), other.mean()])


def test_a_gap_that_the_search_expects_cuts_neither_of_the_modes_at_its_ends():
    rng = np.random.default_rng(3)
    for _ in range(100):
        is_light = rng.random(SHAPE) < 0.015
        draws = rng.standard_normal((1, *SHAPE)) + 20 * is_light
        [group] = find_modes(["a"], draws, gaps=[("a", -1.0, 21.0)])
        np.testing.assert_array_equal(group.labels, is_light)


def test_a_plateau_a_wrapped_phase_and_a_process_that_is_off_are_no_modes():
    rng = np.random.default_rng(2)
    is_on = rng.random(SHAPE) < 0.8
    peak = rng.normal(-13, 0.1, SHAPE)
    draws = {
        "p_red_log10_A": np.where(is_on, peak, rng.uniform(-20, -13, SHAPE)),
        "p_dm_log10_A": np.where(is_on, peak, rng.uniform(-20, -17, SHAPE)),
        "p_year_phase": rng.normal(0, 0.1, SHAPE) % (2 * np.pi),
        "p_chrom_on": is_on.astype(float),
        "p_chrom_gamma": np.where(is_on, rng.normal(6, 0.1, SHAPE), rng.normal(2, 0.3, SHAPE)),
    }
    assert weights_in(list(draws), *draws.values()) == []
    assert len(weights_in(["p_chrom_gamma"], draws["p_chrom_gamma"])) == 1  # It is the switch that excuses it.


@pytest.mark.parametrize("mixes", [True, False])
def test_weights_are_settled_only_if_the_chains_move_between_the_modes(mixes):
    rng = np.random.default_rng(3)
    mode = rng.random(SHAPE) < 0.5 if mixes else np.arange(4)[:, None] % 2
    [group] = find_modes(["x"], (rng.standard_normal(SHAPE) + 30 * mode)[None])
    summary = summary_of(group, ["x"], 400, 1)
    assert summary["settled"] is mixes
    assert summary["modes"][0]["error"] == pytest.approx(0.011 if mixes else 0.25, rel=0.2)


def test_the_search_finds_and_weighs_a_light_mode_that_no_chain_has_seen():
    rng = np.random.default_rng(4)
    centre = np.array([1.0, 8.0, 6.0, 2.0])
    covariance = 1e-3 * (np.eye(4) + 3)
    heavy = multivariate_normal(centre, covariance)
    light = multivariate_normal(np.roll(centre, 2) + 0.1, 2 * covariance)
    draws = heavy.rvs(SHAPE, rng)
    block = SearchBlock([[0, 1], [2, 3]], None, [Swap([0, 1], [[2, 3]])], 2, 2000, [])
    search = BlockSearch(block, Coordinates.of(JointPrior([uniform(0, 10)] * 4), range(4)), draws, rng)

    def answered(probe):
        heights = None
        try:
            while True:
                standard = probe.send(heights)
                values = search.coordinates.values(standard)
                heights = np.logaddexp(heavy.logpdf(values), np.log(0.02) + light.logpdf(values))
                heights = heights + search.coordinates.log_jacobian(standard)
        except StopIteration as stop:
            return stop.value

    modes = answered(search.weigh(answered(search.explore([]))))
    np.testing.assert_allclose(modes.weights, [1 / 1.02, 0.02 / 1.02], rtol=0.15)
    [missed] = unvisited(modes, draws, list("abcd"), 400)
    np.testing.assert_allclose(list(missed["parameters"].values()), light.mean, atol=0.1)
    assert are_biased(modes, draws, 4)
    draws[:, ::50] = light.rvs((4, 10), rng)
    assert not unvisited(modes, draws, list("abcd"), 400) and not are_biased(modes, draws, 4)


POWER_LAW = {"log10_A": -13.5, "gamma": 3.0}
BUMP = {"epoch": 56e3, "log10_sigma": 2, "log10_Amp": -6.5}


@pytest.mark.parametrize(
    "varied", [["b_"], ["dm_gp"], ["red_noise", "n_earth"], ["a_", "red_noise", "dm_gp"], ["efac"]], ids="+".join
)
def test_a_block_has_the_same_likelihood_with_the_held_signals_integrated_out_once(varied):
    bump = {"shape": "gaussian", "epoch": {"uniform": [55100, 56700]}, "log10_Amp": {"uniform": [-8, -6]}}
    settings = {
        "gw": {"frequencies": 3, "gamma": 3.0, "log10_A": -13.3, "correlation": "hd"},
        "events": {"a": bump, "b": bump},
        "red_noise": {"frequencies": 6},
        "dm_gp": {"frequencies": 4},
        "solar_wind": {"n_earth": {"uniform": [0, 9]}},
        "white": {"efac": {"uniform": [0.5, 2]}},
    }
    truth = {"n_earth": 4, "efac": 1.0}
    truth |= {f"{name}_{key}": value for name in ("red_noise", "dm_gp") for key, value in POWER_LAW.items()}
    truth |= {f"{name}_{key}": value for name in "ab" for key, value in BUMP.items()}
    model, pulsars = load_array({"mock": MOCK | {"pulsars": 3, "truth": truth}, "model": settings})
    prior = model.parameters.prior
    rng = np.random.default_rng(6)
    point = prior.quantile(0.45)
    engine = reduced_engine(model, pulsars)
    held = HeldArray(engine, point, rng, gaussians_at(engine, point))
    positions = [
        position
        for position, parameter in enumerate(model.parameters.free)
        if parameter.pulsar == 1 and any(f"_{word}" in parameter.name for word in varied)
    ]
    points = np.tile(point, (70, 1))
    points[:, positions] = rng.uniform(prior.quantile(0.1), prior.quantile(0.8), points.shape)[:, positions]
    of_block = held.of_block(1, positions)
    assert isinstance(of_block, HeldPulsar) == (varied != ["efac"])
    expected = held.of_pulsars(points, [1])[:, 0]
    assert np.ptp(expected) > 1
    np.testing.assert_allclose(of_block(points), expected, rtol=1e-8, atol=1e-6)


def test_one_factorisation_gives_an_event_the_overlaps_that_the_likelihood_does():
    bump = {"shape": "gaussian", "epoch": {"uniform": [55100, 56700]}}
    settings = {"gw": {"frequencies": 3, "gamma": 3.0, "log10_A": -13.3}, "events": {"a": bump, "b": bump}}
    settings |= {
        "dm_gp": {"frequencies": 4, "gamma": 2.0, "log10_A": -13.3},
        "solar_wind": {"n_earth": {"uniform": [0, 9]}},
    }
    truth = {
        f"{name}_{key}": value
        for name in "ab"
        for key, value in (("epoch", 56e3), ("log10_sigma", 2), ("log10_Amp", -6))
    }
    model, pulsars = load_array({"mock": MOCK | {"pulsars": 3, "truth": truth | {"n_earth": 4}}, "model": settings})
    rng = np.random.default_rng(5)
    point = model.parameters.prior.quantile(0.45)
    engine = reduced_engine(model, pulsars)
    held = HeldArray(engine, point, rng, gaussians_at(engine, point))
    event = next(delay for delay in model.pulsars[1].delays if delay.name == "b")
    scan = EventScan(event, model.parameters, model.pulsars[1].metadata)
    points = np.tile(point, (5, 1))
    points[:, scan.date] = rng.uniform(55100, 56700, 5)
    expected = overlaps_by_likelihood(lambda some: held.of_pulsars(some, [1])[:, 0], scan)(points)
    np.testing.assert_allclose(held.event_overlaps(1, event)(points), expected, rtol=1e-6)
