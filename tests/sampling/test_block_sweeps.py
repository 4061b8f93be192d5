"""Collapsed Gibbs stays exact and repeatable where it sweeps over a pulsar's block approximation."""

import copy
from collections import Counter

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import hpcpta as api
from hpcpta.data.geometry import with_geometry
from hpcpta.inference.calibration import are_uniform, p_values
from hpcpta.likelihood.reduced import block_approximation, red_noise_alone
from hpcpta.likelihood.reduced.block_error import FIT_SHAPE, fit_error
from hpcpta.sampling.chain import chain_rng
from hpcpta.sampling.pulsar_sweep import block_tuning, effort, sweep_plan
from hpcpta.sampling.pulsar_sweep.requests import TakeTurn
from hpcpta.sampling.sampler import advance
from hpcpta.store.study_table import read_results
from tests.helpers.distributions import assert_follows_grid, sample
from tests.helpers.joined import array_of, three_arrays
from tests.helpers.noise_cases import CASES, DIP, mock_of, nested, power_law, uniform
from tests.helpers.support import assert_same_draws, dense_engine, hpcpta, load_array, needs_mpi, write_toml

TRADING = CASES["two processes that trade off"]
WITH_A_DIP = (
    {"dm_gp": power_law(uniform(-14, -12.2)), "events": {"dip": DIP | {"log10_tau": uniform(1.5, 3)}}},
    {"log10_A": -12.7, "log10_tau": 2.3},
)
WITH_A_BACKGROUND = (
    {
        "gw": power_law(uniform(-14, -12.5), 3.0, frequencies=4, correlation="hd"),
        "pulsars": {"P00": {"dm_gp": power_law(uniform(-14, -12.2))}},
    },
    {"log10_A": -12.8},
)


@pytest.fixture
def poor_blocks(monkeypatch):
    """Blocks so small that they err, even in a small pulsar; no turn without them; and two rounds in a turn."""
    monkeypatch.setattr(block_approximation, "MOST_BLOCK_COLUMNS", 2)
    monkeypatch.setattr(block_approximation, "LEAST_COLUMNS", 3)
    monkeypatch.setattr(block_approximation, "COUPLED_SHARE", 0)  # The couplings would mend those of a single process.
    monkeypatch.setattr(sweep_plan, "WHOLE_SHARE", 0)
    monkeypatch.setattr(red_noise_alone, "MAX_OTHER_FREQUENCIES", 0)  # or a lone DM noise would need no turn
    monkeypatch.setattr(effort, "SECOND_ROUND_FROM", (0, 0))
    monkeypatch.setattr(effort, "GIVE_UP_FROM", np.inf)


def test_a_turn_on_very_poor_blocks_leaves_the_posterior_as_it_is(poor_blocks, monkeypatch):
    """Each turn starts from a draw of the exact posterior, so how slowly such a chain would mix does not matter."""
    monkeypatch.setattr(block_approximation, "MOST_BLOCK_COLUMNS", 1)
    wrong_way = np.where(np.arange(FIT_SHAPE[0]) < 2, 1, -0.2)[:, None]  # A right fit would mend even these blocks.
    monkeypatch.setattr(block_tuning, "fit_error", lambda *measured: wrong_way * fit_error(*measured))
    model, toas = mock_of(*TRADING)
    sampler = nested(model, toas)
    _, chain = sample(sampler, 400, seed=8501)
    exact = dense_engine(model, toas)
    prior = model.parameters.prior
    cell_size = (prior.high - prior.low) / 30
    centres = prior.low + cell_size * (np.indices((30, 30)).reshape(2, -1).T + 0.5)
    at_centres = np.array([exact(centre) for centre in centres])
    rng = np.random.default_rng(8501)
    cells = rng.choice(len(centres), 1500, p=softmax(at_centres))
    starts = centres[cells] + cell_size * rng.uniform(-0.5, 0.5, (len(cells), 2))

    chain.counts.clear()
    changes = []
    for cell, start in zip(cells, starts, strict=True):
        chain.point = start
        at_start = sampler.target.initial_log_likelihood(rng, start)
        chain.auxiliary = sampler.target.initial_auxiliary()
        advance(sampler, chain, 1)
        before, after = ([*point, np.prod(point + 13), exact(point)] for point in (start, chain.point))
        changes.append(np.exp(at_start - at_centres[cell]) * np.subtract(after, before))
    assert abs(np.mean(changes, axis=0) / stats.sem(changes)).max() < 4
    assert chain.counts["blocks_tried"] > len(cells)  # Each turn has several rounds.
    assert 0.2 < chain.counts["blocks_accepted"] / chain.counts["blocks_tried"] < 0.8


@pytest.mark.long
@pytest.mark.parametrize(("case", "pulsars"), [(TRADING, 1), (WITH_A_DIP, 1), (WITH_A_BACKGROUND, 2)])
def test_a_chain_on_poor_blocks_agrees_with_a_grid(poor_blocks, case, pulsars):
    model, toas = mock_of(*case, pulsars=pulsars)
    draws, chain = sample(nested(model, toas), 2500, seed=8500)
    prior = model.parameters.prior
    assert_follows_grid(draws, dense_engine(model, toas), list(zip(prior.low, prior.high, strict=True)), cells=36)
    assert chain.counts["blocks_tried"] >= 2500
    # The blocks of one process beside a dip err by only 0.003, and the fit takes nearly all of that away.
    assert chain.counts["blocks_accepted"] < chain.counts["blocks_tried"] or case is WITH_A_DIP


NOISE = power_law(uniform(-13.6, -12.6), frequencies=3)
BESIDE = {
    "an optional process": {"chrom_gp": NOISE | {"optional": True, "frequencies": uniform(1, 3)}},
    "an ecorr and a wind": {
        "ecorr": {"all": {"log10_ecorr": uniform(-7, -6)}},
        "solar_wind": {"n_earth": uniform(0, 9)},
    },
    "a sampled correlation": {"gw": NOISE | {"correlation": "legendre"}},
    "the ephemeris": {"gw": NOISE, "ephemeris": {}},
    "a source": {"cw": {"log10_h": uniform(-14.5, -13.5)}},
}


@pytest.mark.long
@pytest.mark.parametrize("beside", [*BESIDE, "joined arrays"])
def test_one_block_that_holds_a_whole_pulsar_is_exact(monkeypatch, beside):
    monkeypatch.setattr(block_approximation, "LEAST_COLUMNS", 0)
    monkeypatch.setattr(block_approximation, "BLOCKS_AT_ONCE", 1)
    monkeypatch.setattr(block_approximation, "MOST_BLOCK_COLUMNS", 400)
    monkeypatch.setattr(block_approximation, "NEGLIGIBLE_LEVEL", 1e-9)
    monkeypatch.setattr(red_noise_alone, "MAX_OTHER_FREQUENCIES", 0)
    if beside in BESIDE:
        tables = array_of(map(with_geometry, three_arrays()["north"]), {"dm_gp": NOISE} | BESIDE[beside])
    else:
        arrays = {name: array_of(pulsars, {"dm_gp": NOISE}) for name, pulsars in three_arrays().items()}
        tables = {"arrays": arrays, "model": {"gw": NOISE, "red_noise": NOISE}}
    _, chain = sample(nested(*load_array(tables), burn_in=25), 25)
    assert chain.counts["blocks_accepted"] == chain.counts["blocks_tried"] > 50


@pytest.mark.parametrize("steps", [50, 80], ids=["before the blocks settle", "with a fit, and effort yet to adapt"])
def test_a_chain_on_blocks_goes_on_bit_for_bit_in_a_new_sampler(poor_blocks, steps):
    model, toas = mock_of(*WITH_A_DIP)
    sampler = nested(model, toas)
    chain = sampler.start(chain_rng(1, 0))
    advance(sampler, chain, steps)
    saved = copy.deepcopy(sampler.save(chain))
    other = nested(model, toas)
    np.testing.assert_array_equal(advance(other, other.resume(saved), 30), advance(sampler, chain, 30))
    assert chain.counts["blocks_tried"] >= 30
    assert len(chain.tunings["pulsar_sweep"].blocks.fits) == 1


def test_a_pulsar_gives_up_blocks_whose_sweeps_are_often_rejected(monkeypatch):
    monkeypatch.setattr(block_approximation, "MOST_BLOCK_COLUMNS", 2)
    monkeypatch.setattr(block_approximation, "LEAST_COLUMNS", 3)
    blocks_for = block_approximation.BlockApproximation.blocks

    def misleading(self, residual_row, error_fit):
        blocks = blocks_for(self, residual_row, 0 * error_fit)
        return blocks._replace(linear=20 * blocks.linear)

    monkeypatch.setattr(block_approximation.BlockApproximation, "blocks", misleading)
    sampler = nested(*mock_of(*TRADING))
    _, chain = sample(sampler, 200)
    tried = chain.counts["blocks_tried"]
    assert tried > 0
    advance(sampler, chain, 30)
    assert chain.counts["blocks_tried"] == tried


@needs_mpi
@pytest.mark.long
def test_large_pulsars_give_the_same_draws_on_other_ranks(tmp_path):
    noise = power_law(uniform(-13.5, -12), 1.0, frequencies=70)
    truth = {f"P0{pulsar}_{name}_log10_A": -12.6 for pulsar in range(2) for name in ("dm_gp", "red_noise")}
    tables = {
        "mock": {"pulsars": 2, "toas": 200, "jitter_days": 5, "freq_mhz": [800, 1400], "truth": truth},
        "model": {"dm_gp": noise, "red_noise": noise},
        "sampler": {"method": "nested", "chains": 3, "burn_in": 24, "draws": 20},
    }
    assert 0.5 < api.run(tables, tmp_path / "whole").summary["acceptance"]["blocks"] <= 1
    api.run(tables | {"sampler": tables["sampler"] | {"draws": 9}}, tmp_path / "parts")
    hpcpta("run", write_toml(tmp_path / "run.toml", tables), "-o", tmp_path / "parts", ranks=2)
    assert_same_draws(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.long
def test_calibration_on_poor_blocks(monkeypatch, tmp_path, seed=11800, arrays=400):
    """Its size, seed and threshold were fixed before it first ran. Use -s to see the p-values."""
    monkeypatch.setattr(block_approximation, "MOST_BLOCK_COLUMNS", 2)
    monkeypatch.setattr(block_approximation, "LEAST_COLUMNS", 3)
    monkeypatch.setattr(block_approximation, "COUPLED_SHARE", 0.5)
    monkeypatch.setattr(effort, "SECOND_ROUND_FROM", (0, 0))
    monkeypatch.setattr(effort, "GIVE_UP_FROM", np.inf)
    counts = Counter()
    take_turn = TakeTurn.__call__

    def counting(self, pulsar):
        result, seconds = take_turn(self, pulsar)
        if not self.settings.is_adapting:
            counts.update(result.counts, turns=1)
        return result, seconds

    monkeypatch.setattr(TakeTurn, "__call__", counting)
    noise = power_law(uniform(-13.8, -12.4), uniform(0, 4), frequencies=4)
    model = {
        "red_noise": noise,
        "dm_gp": noise,
        "noise": {"low": noise | {"gamma": 2.0, "select": {"freq_mhz": [0, 1000]}}},
        "solar_wind": {"n_earth": uniform(0, 20)},
    }
    study = {
        "mock": {"pulsars": 1, "toas": 9, "jitter_days": 60, "freq_mhz": [700, 1400, 3000], "seed": seed},
        "model": model,
        "sampler": {"engine": "reduced", "method": "nested", "chains": 1, "burn_in": 30, "draws": 99},
        "study": {"measure": "calibration", "realisations": arrays},
    }
    assert api.study(study, tmp_path).finished
    by_quantity = p_values(read_results(tmp_path / "results.csv"))
    print(by_quantity, counts)
    assert counts["blocks_tried"] > 0.8 * counts["turns"]
    assert counts["blocks_tried"] - counts["blocks_accepted"] > 1000  # The fitted error partly mends even these.
    assert are_uniform(by_quantity)


def test_a_chain_that_dwells_in_a_minor_mode_shows_that_in_its_summed_correlations():
    rng = np.random.default_rng(1)
    is_in_minor_mode = np.repeat(rng.random(200) < 0.15, 20)
    mixing = effort.Mixing.along(rng.standard_normal((4000, 2)) + np.outer(is_in_minor_mode, [0, 4]))
    assert mixing.correlations.max() < effort.VERY_SLOW
    assert mixing.summed_correlations[0] < effort.DWELLING_SUM < mixing.summed_correlations[1]


def test_the_holding_time_weighs_each_run_of_rejections_by_its_length():
    """Both columns stand still in half of their steps, but the second's long run makes it the slower."""
    path = np.array([[0, 0, 1, 1, 2, 2, 3, 3], [0, 0, 0, 0, 0, 1, 2, 3]], dtype=float).T
    assert effort.Mixing.along(path).holding_times == pytest.approx([4 * 2**2 / 8, (5**2 + 3) / 8])
