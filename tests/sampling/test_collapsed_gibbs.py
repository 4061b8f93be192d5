"""The nested sampler: each kind of move against a grid of the dense likelihood, and the pieces that it rests on."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import hpcpta as api
from hpcpta.likelihood.reduced import red_noise_alone
from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.linalg import panels
from hpcpta.linalg.panels import eliminate_some
from hpcpta.sampling.chain import chain_rng
from hpcpta.sampling.moves import pulsar_sweep
from hpcpta.sampling.proposals.kernel_density import KernelProposals, draw_independent, log_weight
from hpcpta.sampling.pulsar_sweep.white_noise import WhiteNoiseUpdates
from hpcpta.sampling.sampler import advance
from hpcpta.store.checkpoint import read_checkpoint
from tests.helpers.distributions import assert_follows_grid, sample
from tests.helpers.field import assert_close
from tests.helpers.noise_cases import CASES, mock_of, nested, power_law, uniform
from tests.helpers.rich import MODEL, rich_array
from tests.helpers.support import (
    assert_same_draws,
    dense_engine,
    hpcpta,
    model_of,
    needs_mpi,
    small_run,
    write_toml,
)


def assert_agrees_with_the_grid(settings, truth, steps=900, chain_seed=1, **mock):
    model, pulsars = mock_of(settings, truth, **mock)
    draws, chain = sample(nested(model, pulsars), steps, chain_seed)
    prior = model.parameters.prior
    assert_follows_grid(draws, dense_engine(model, pulsars), list(zip(prior.low, prior.high, strict=True)), cells=36)
    return chain


@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_a_grid(case):
    assert_agrees_with_the_grid(*CASES[case], steps=600 if "efac" in case else 900)


@pytest.mark.parametrize(("own", "takes_a_turn"), [("red_noise", False), ("dm_gp", False), ("dm_gp", True)])
def test_it_agrees_with_a_grid_given_the_earth_term(monkeypatch, own, takes_a_turn):
    if takes_a_turn:
        monkeypatch.setattr(red_noise_alone, "MAX_OTHER_FREQUENCIES", 0)
    gw = power_law(uniform(-14, -12.5), 3.0, frequencies=4, correlation="monopole")
    settings = {"gw": gw, "pulsars": {"P00": {own: power_law(uniform(-14.5, -12.3), 3.0)}}}
    assert_agrees_with_the_grid(settings, {"log10_A": -13.2}, 500, pulsars=3, toas=14, freq_mhz=[1200, 1500])


def test_the_pulsars_red_noises_may_have_unlike_spectra():
    noise = power_law(uniform(-14, -12.5), uniform(1, 5), frequencies=5)
    by_pulsar = {
        "P00": {"red_noise": noise},
        "P01": {"red_noise": noise | {"optional": True}},
        "P02": {"red_noise": noise | {"frequencies": uniform(1, 5)}},
        "P03": {"dm_gp": noise | {"frequencies": 3}},
    }
    pulsars = mock_of({}, {}, pulsars=4)[1]
    model = model_of(pulsars, {"gw": noise | {"correlation": "none"}, "pulsars": by_pulsar})
    target, exact = nested(model, pulsars).target, dense_engine(model, pulsars)
    assert target.red_noise.sampled.sum() == len(model.parameters.free) - 2
    rng = np.random.default_rng(1)
    for point in model.parameters.prior.bulks(rng, 8):
        assert target.initial_log_likelihood(rng, point) == pytest.approx(exact(point), abs=1e-6)


def test_the_exact_likelihood_corrects_a_sweep_that_leaves_out_too_much(monkeypatch):
    for name, value in (("FIRST_NEGLIGIBLE_LEVEL", 4.0), ("HIGHEST_NEGLIGIBLE_LEVEL", 4.0), ("GOAL_ERROR", 1e9)):
        monkeypatch.setattr(pulsar_sweep, name, value)
    settings = {"dm_gp": power_law(uniform(-14.2, -12.8), 1.0), "red_noise": power_law(uniform(-14.2, -12.8), 1.0)}
    counts = assert_agrees_with_the_grid(settings, {"log10_A": -13.3}, 2500, chain_seed=8400).counts
    assert counts["exact_accepted"] < 0.95 * counts["exact_tried"]


def test_white_noise_that_is_found_stuck_still_agrees_with_the_grid(monkeypatch):
    """Then it moves with all else integrated out, and here in no other way."""
    move, real = pulsar_sweep.PulsarSweepMove, pulsar_sweep.PulsarSweepMove._settings
    monkeypatch.setattr(move, "_settings", lambda *given: replace(real(*given), is_stuck=np.ones(2, bool)))
    make = WhiteNoiseUpdates.update
    monkeypatch.setattr(
        WhiteNoiseUpdates, "update", lambda self, turn, left: turn.settings.is_adapting and make(self, turn, left)
    )
    assert_agrees_with_the_grid(*CASES["efac and tnequad"], steps=500)


@needs_mpi
def test_chains_that_pool_their_points_go_on_bit_for_bit_on_other_ranks(tmp_path):
    tables = small_run(method="nested", chains=3, burn_in=20, draws=16)
    api.run(tables, tmp_path / "whole")
    api.run(tables | {"sampler": tables["sampler"] | {"draws": 12}}, tmp_path / "parts")  # which ends at a meeting
    hpcpta("run", write_toml(tmp_path / "run.toml", tables), "-o", tmp_path / "parts", ranks=2)
    assert_same_draws(tmp_path / "parts", tmp_path / "whole")
    saved = read_checkpoint(tmp_path / "whole/checkpoint.h5").chains
    first, *others = (chain.arrays["pulsar_sweep.draws"] for chain in saved)
    assert all(np.array_equal(first, each) for each in others)


def test_with_no_column_faint_the_sweeps_gain_is_the_exact_one(monkeypatch):
    """So every leaf has the whole pulsar's likelihood, with every kind of part beside it."""
    errors = []
    monkeypatch.setattr(pulsar_sweep, "FIRST_NEGLIGIBLE_LEVEL", 1e-9)
    monkeypatch.setattr(pulsar_sweep, "_adapt_to_turn", lambda tuning, pulsar, result: errors.append(result.error))
    monkeypatch.setattr(pulsar_sweep, "APPROXIMATE_UNTIL", 0)
    pulsars = rich_array()
    sampler = nested(model_of(pulsars, MODEL | {"white": {"efac": uniform(0.5, 2)}}), pulsars, 36)
    advance(sampler, sampler.start(chain_rng(1, 0)), 18)
    assert len(errors) == 54
    assert_close(errors[30:], 0, 1e-5)


def test_chains_that_take_turns_on_one_rank_whiten_the_toas_once_a_step(monkeypatch):
    white = {"efac": uniform(0.5, 2), "log10_tnequad": uniform(-8, -6)}
    sampler = nested(*mock_of({"white": white}, {"efac": 1.0, "log10_tnequad": -7.0}), burn_in=0)
    chains, calls, whitened = [sampler.start(chain_rng(1, index)) for index in range(4)], [], KeptToas._whitened
    monkeypatch.setattr(KeptToas, "_whitened", lambda *given: calls.append(1) or whitened(*given))
    for chain in chains * 5:
        advance(sampler, chain, 1)
    assert len(calls) == 20


def test_it_stops_learning():
    model, pulsars = mock_of(*CASES["two processes that trade off"])
    sampler = nested(model, pulsars, 20)
    advance(sampler, chain := sampler.start(chain_rng(1, 0)), 201)

    def adaptation_state():
        return {key: value for key, value in sampler.save(chain).arrays.items() if key != "auxiliary.pulsar_matrices"}

    learnt = copy.deepcopy(adaptation_state())
    advance(sampler, chain, 100)
    np.testing.assert_equal(adaptation_state(), learnt)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_independent_candidates_have_the_density_that_weighs_them(size):
    """Weighted by prior over density, they must be even over the prior."""
    rng, noise = np.random.default_rng(size), power_law(uniform(-15, -14), uniform(0, 1))
    parameters = model_of(rich_array()[:1], {"dm_gp": noise, "red_noise": noise}).parameters
    archive = parameters.prior.low + 0.3 + 0.05 * rng.standard_normal((40, 4)) @ np.triu(np.ones((4, 4)))
    kernels = KernelProposals(parameters, range(size)).kernels(archive, None)
    points = draw_independent(rng, kernels, 60_000)
    weights = np.exp([log_weight(kernels, point, True) for point in points])
    points -= parameters.prior.low[:size]  # Every prior has a width of 1.
    for inside, share in ((points[:, 0] < 0.3, 0.3), (abs(points[:, -1] - 0.3) < 0.1, 0.2), (points[:, -1] > 0.8, 0.2)):
        pulls = weights * (inside - share)
        assert abs(pulls.mean()) < 4.5 * pulls.std() / len(pulls) ** 0.5 < 0.06 * weights.mean()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 45), st.integers(1, 30), st.integers(0, 99))
def test_elimination_is_the_schur_complement(count, kept, seed):
    rng = np.random.default_rng(seed)
    assert_is_the_schur_complement(
        rng.standard_normal((60, 50)), rng.integers(60, size=count + kept), rng.random(count)
    )


def test_elimination_takes_runs_of_columns_in_several_passes():
    rng = np.random.default_rng(1)
    columns = np.r_[301:500, 0:3, 5:130, 499, 140:299]
    assert_is_the_schur_complement(rng.standard_normal((500, 600)) / 9, columns, rng.random(2 * panels.DEPTH + 3))


def assert_is_the_schur_complement(root, columns, variances):
    count = len(variances)
    picked = (root @ root.T)[np.ix_(columns, columns)]
    block, side = picked[:count, :count] + np.diag(1 / variances), picked[:count, count:]
    log_determinant, rest = eliminate_some(root @ root.T, columns, variances)
    assert_close(log_determinant, np.linalg.slogdet(block * variances)[1], 1e-9)
    assert_close(rest, picked[count:, count:] - side.T @ linalg.solve(block, side), 1e-9)


def test_elimination_of_what_is_not_positive_gives_nan():
    log_determinant, rest = eliminate_some(np.diag([1.0, -5, 1]), np.arange(3), np.ones(2))
    assert np.isnan(log_determinant) and np.isnan(rest).all()
