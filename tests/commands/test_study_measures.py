"""What a study measures, against the dense likelihood of the same mock and against answers from outside."""

import numpy as np
import pytest

from hpcpta.analysis.run_file import read_tables
from hpcpta.commands.fit import fit
from hpcpta.commands.study.command import study
from hpcpta.inference.calibration import are_uniform, p_values, uniformity
from hpcpta.inference.paper_snr import measured_snr
from hpcpta.likelihood.eigenmodes import AlikeLikelihood, Modes
from hpcpta.mock import residuals
from hpcpta.sampling.proposals.pairs import PairProposals
from hpcpta.store.study_table import read_results
from tests.helpers.dense_snr import dense_snr
from tests.helpers.support import ROOT, TRUTH, dense_engine, load_array

PAPER = {"gw_log10_A": -14.7614, "gw_gamma": 13 / 3}
RED = {"log10_A": -13.8, "gamma": 2.5}
CLOCK = {"clock": {"correlation": "monopole", "frequencies": 3, "log10_A": -14.0, "gamma": 3.0}}


def measured(folder, tables, measure="snr", realisations=1):
    assert study(tables | {"study": {"measure": measure, "realisations": realisations}}, folder).finished
    return read_results(folder / "results.csv")


def with_seed(tables, table):
    return tables | {"mock": tables["mock"] | {"seed": int(table["mock_seed"][0])}}


def small(model, jitter_days=0.0, truth=TRUTH, **sampler):
    mock = {"pulsars": 4, "toas": 24, "jitter_days": jitter_days, "truth": truth}
    return {"mock": mock, "model": {"gw": {}} | model, "sampler": sampler}


@pytest.mark.parametrize(
    ("tables", "tolerance"),
    [
        pytest.param(small({}), 1e-4, id="alike"),
        pytest.param(small({"red_noise": RED, "white": {"efac": 0}}), 1e-4, id="alike, no white noise"),
        pytest.param(small({"pulsars": {"P02": {"white": {"efac": 9}}}}), 1e-4, id="one noisy pulsar"),
        pytest.param(small({"red_noise": RED, "timing": {"annual": True}}, 20.0), 1e-4, id="dense"),
        pytest.param(small({"common": CLOCK}, 20.0), 1e-4, id="dense, with a clock"),
        pytest.param(
            small({"gw": {"frequencies": 3}, "red_noise": RED | {"frequencies": 6}, "common": CLOCK}, 20.0),
            1e-4,
            id="harmonic, with a clock",
        ),
        pytest.param(small({"gw": {"frequencies": 5, "correlation": "dipole"}}, 20.0), 1e-4, id="singular correlation"),
        pytest.param(small({"red_noise": RED}, engine="reduced"), 3e-3, id="reduced, continuous"),
    ],
)
def test_snr_is_that_of_the_dense_likelihood(tmp_path, tables, tolerance):
    table = measured(tmp_path, tables)
    snr, expected = dense_snr(*load_array(with_seed(tables, table)))
    assert table["snr"][0] == pytest.approx(snr, rel=tolerance)
    assert table["expected_snr"][0] == pytest.approx(expected, rel=tolerance)


def test_snr_takes_the_highest_peak_and_is_zero_at_no_amplitude():
    assert measured_snr(Modes(np.ones(8), np.full(8, 0.9))) == 0
    # With n equal modes the peak has 1 + x l = y^2, and the S/N is sqrt(2 n) (1 - 1 / y^2).
    assert measured_snr(Modes(np.full(8, 1e-5), np.full(8, 4.0))) == pytest.approx(3)
    assert measured_snr(Modes(np.array([1e6, 1.0]), np.array([3.0, 400.0]))) == pytest.approx(2, rel=0.01)
    assert measured_snr(Modes(np.array([1e6, 1.0]), np.array([3.0, 9.0]))) == pytest.approx(2**0.5 * 2 / 3, rel=1e-3)


@pytest.mark.parametrize("realisations", [30, pytest.param(400, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    ("years", "toas", "error_ns", "mean", "spread"),
    [
        (5, 100, 100, 8.14, 0.63),
        (5, 60, 100, 7.16, 0.67),
        (7.5, 45, 100, 9.25, 0.62),
        (10, 120, 100, 13.20, 0.50),
        (5, 60, 500, 1.41, 1.16),
    ],
)
def test_the_papers_snr(tmp_path, realisations, years, toas, error_ns, mean, spread):
    """The outside values are from 400 realisations."""
    tables = {"mock": {"years": years, "toas": toas, "error_ns": error_ns, "truth": PAPER}, "model": {"gw": {}}}
    snr, error = measured(tmp_path, tables, "snr", realisations)["snr"], spread * np.sqrt(1 / realisations + 1 / 400)
    assert snr.mean() == pytest.approx(mean, abs=3 * error)
    assert snr.std(ddof=1) == pytest.approx(spread, abs=3 * error / np.sqrt(2))


@pytest.mark.parametrize("model", [{}, {"lorentzian": {"log10_rms": -7, "log10_f0": 0}, "white": {"efac": 0}}])
def test_the_shortcuts_for_alike_pulsars_change_neither_the_mock_nor_its_likelihood(model, monkeypatch):
    model, pulsars = load_array(tables := small(model))
    point = np.array([-14.3, 3.3])
    shortcut = AlikeLikelihood(model, model.parameters.expand(point), pulsars)
    assert shortcut(point) == pytest.approx(dense_engine(model, pulsars)(point), abs=1e-7)
    monkeypatch.setattr(residuals, "are_alike", lambda *_: False)
    for quick, plain in zip(pulsars, load_array(tables)[1], strict=True):
        np.testing.assert_allclose(quick.residuals_s, plain.residuals_s, rtol=0, atol=1e-14)


@pytest.mark.parametrize("white", [{}, {"efac": {"uniform": [0.3, 3]}}], ids=["alike", "free noise"])
def test_the_maximum_and_its_fisher_matrix_are_those_of_fit(tmp_path, white):
    tables = small({"gw": {"frequencies": 6}, "white": white})
    table = measured(tmp_path / "study", tables, "maximum_likelihood")
    found = fit(with_seed(tables, table), tmp_path / "fit", starts=2)
    for name, each in found["parameters"].items():
        assert table[name][0] == pytest.approx(each["value"], abs=0.03 * each["error"])
        assert table[f"{name}_error"][0] == pytest.approx(each["error"], rel=0.02)
    pairs = ("gw_log10_A_gw_log10_A", "gw_log10_A_gw_gamma", "gw_gamma_gw_gamma")
    marginal = np.linalg.inv(np.array(found["fisher"]["covariance"])[:2, :2])
    np.testing.assert_allclose([table[f"fisher_{pair}"][0] for pair in pairs], marginal[np.triu_indices(2)], rtol=0.03)


def test_the_posterior_is_that_of_the_dense_likelihood_on_a_grid(tmp_path):
    tables = small({"gw": {"frequencies": 6, "gamma": 4.0}}, 20.0, chains=2, burn_in=100, target_ess=600)
    table = measured(tmp_path, tables, "posterior")
    engine, grid = dense_engine(*load_array(with_seed(tables, table))), np.linspace(-14.8, -13.2, 300)
    values = np.array([engine(np.array([each])) for each in grid])
    weights = np.exp(values - values.max())
    quantiles = np.interp([0.05, 0.5, 0.95], (np.cumsum(weights) - weights / 2) / weights.sum(), grid)
    assert table["converged"][0] == 1
    assert table["ess"][0] >= 600
    found = [table[f"gw_log10_A_{key}"][0] for key in ("q05", "median", "q95")]
    np.testing.assert_allclose(found, quantiles, atol=0.3 * table["gw_log10_A_sd"][0], rtol=0)


def test_the_rank_test_sees_a_shift_and_a_wrong_width():
    rng = np.random.default_rng(5)

    def p(shift, width):
        return uniformity((rng.normal(shift, width, (300, 99)) < rng.normal(size=(300, 1))).sum(axis=1))

    assert np.mean([p(0, 1) < 0.05 for _ in range(100)]) < 0.1
    assert max(p(0.4, 1), p(0, 0.7), p(0, 1.5)) < 1e-3


def test_a_calibration_draws_each_truth_from_the_prior_and_ranks_it(tmp_path):
    """Each rank counts 99 nearly independent draws, so it is binomial about the dense posterior's share below."""
    gw = {"frequencies": 3, "log10_A": {"uniform": [-14, -13]}, "gamma": 4.0}
    tables = small({"gw": gw}, chains=1, burn_in=60, draws=500)
    table, grid = measured(tmp_path, tables, "calibration", 12), np.linspace(-14, -13, 400)
    truths, shares = table["gw_log10_A_truth"], []
    assert len(set(truths)) == 12 and np.ptp(truths) > 0.5 and all(-14 < truth < -13 for truth in truths)
    assert list(p_values(table)) == ["log_likelihood", "gw_log10_A"]
    for seed, truth in zip(table["mock_seed"], truths, strict=True):
        mock = tables["mock"] | {"seed": int(seed), "truth": TRUTH | {"gw_log10_A": truth}}
        engine = dense_engine(*load_array(tables | {"mock": mock}))
        values, there = np.array([engine(np.array([each])) for each in grid]), engine(np.array([truth]))
        weights = np.exp(values - values.max()) / np.exp(values - values.max()).sum()
        shares.append([weights[values < there].sum(), weights[grid < truth].sum()])
    ranks, shares = np.column_stack([table["log_likelihood_rank"], table["gw_log10_A_rank"]]), np.array(shares)
    assert (abs(ranks - 99 * shares) < 4 * np.sqrt(99 * shares * (1 - shares)) + 2).all(), (ranks, 99 * shares)


def calibration(folder, realisations):
    tables = read_tables(ROOT / "jobs" / "calibration.toml")[0]
    return p_values(measured(folder, tables, "calibration", realisations))


@pytest.mark.long
def test_ranks_are_uniform_with_red_noise_and_a_correlated_background(tmp_path):
    assert are_uniform(tests := calibration(tmp_path, 600)), tests


@pytest.mark.long
def test_ranks_are_not_uniform_when_the_sampler_forgets_its_proposal_ratio(tmp_path, monkeypatch):
    propose = PairProposals.propose

    def biased(*arguments):
        point, log_ratios, walked = propose(*arguments)
        return point, np.where(np.isfinite(log_ratios), 0.0, log_ratios), walked

    monkeypatch.setattr(PairProposals, "propose", biased)
    assert not are_uniform(tests := calibration(tmp_path, 150)), tests
    assert min(tests.values()) < 1e-6  # far beyond bad luck
