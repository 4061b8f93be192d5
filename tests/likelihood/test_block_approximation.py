"""The block approximation of a large pulsar, against the Gaussian density of its TOAs."""

import numba
import numpy as np
import pytest
from scipy import stats

from hpcpta.likelihood.reduced import block_approximation
from hpcpta.likelihood.reduced.block_approximation import BlockApproximation
from hpcpta.likelihood.reduced.block_error import BINS, NO_FIT, fit_error, fitted_error
from hpcpta.likelihood.reduced.block_likelihood import MOST_CORRECTION, blocks_log_likelihood

COLUMNS = 30
WIDTH = 8
LEAVES = np.arange(COLUMNS) // 10


@pytest.fixture(autouse=True)
def full_blocks(monkeypatch):
    """Blocks are as large as they may be, however few that makes."""
    monkeypatch.setattr(block_approximation, "BLOCKS_AT_ONCE", 1)


def approximated(basis, residuals, draws):
    """Return the blocks, for unit white noise and these prior variances (draws, columns)."""
    row = residuals @ basis
    approximation = BlockApproximation(basis.T @ basis, row, np.arange(COLUMNS), LEAVES, draws, np.full(COLUMNS, 1e-6))
    return approximation.blocks(row, NO_FIT)


@numba.njit
def log_likelihood_of(blocks, variances):
    return blocks_log_likelihood(blocks, variances)


@numba.njit
def error_and_sums(bins, fit, variances):
    sums = np.empty(BINS)
    return fitted_error(bins, fit, variances, sums), sums


def error_at(blocks, basis, residuals, variances):
    """Return the blocks' ln L less the exact one. The blocks' lacks a constant."""
    exact = stats.multivariate_normal.logpdf(residuals, cov=np.eye(len(basis)) + basis * variances @ basis.T)
    return log_likelihood_of(blocks, variances) - exact


def without_couplings(blocks):
    return blocks._replace(couplings=0 * blocks.couplings)


def test_a_change_within_any_one_block_is_exact_and_one_across_blocks_is_not(monkeypatch):
    monkeypatch.setattr(block_approximation, "MOST_BLOCK_COLUMNS", WIDTH)
    rng = np.random.default_rng(1)
    basis = rng.standard_normal((50, COLUMNS))
    residuals = 2 * rng.standard_normal(50)
    reference = 10 ** rng.uniform(-3, 0, COLUMNS)
    blocks = approximated(basis, residuals, reference * np.repeat([[0.5], [1.5]], 5, axis=0))

    constant = error_at(blocks, basis, residuals, reference)
    changed = reference * 10 ** rng.uniform(-1, 1, COLUMNS)
    changed[::7] = 0  # as where a process is switched off
    by_block = [np.concatenate(each.transpose(0, 2, 1)) for each in (blocks.columns, blocks.linear)]
    members = [columns[linear != 0] for columns, linear in zip(*by_block, strict=True)]
    assert sorted(np.concatenate(members)) == list(range(COLUMNS))
    for columns in members:
        variances = np.where(np.isin(np.arange(COLUMNS), columns), changed, reference)
        assert error_at(blocks, basis, residuals, variances) == pytest.approx(constant, abs=1e-4)
    assert abs(error_at(blocks, basis, residuals, changed) - constant) > 1e-3


def test_the_couplings_take_away_most_of_the_error_that_depends_on_the_residuals(monkeypatch):
    """The error for no residuals at all is that of the determinant, which the couplings leave as it is."""
    monkeypatch.setattr(block_approximation, "MOST_BLOCK_COLUMNS", 4)
    monkeypatch.setattr(block_approximation, "COUPLED_SHARE", 1.0)
    rng = np.random.default_rng(4)
    basis = rng.standard_normal((40, COLUMNS))
    draws = 0.03 * 10 ** rng.uniform(-0.3, 0.3, (40, COLUMNS))
    residuals = rng.standard_normal(40) + basis @ (np.sqrt(draws[0]) * rng.standard_normal(COLUMNS))
    blocks = approximated(basis, residuals, draws)

    def scatter(blocks):
        silent = blocks._replace(linear=0 * blocks.linear)
        return np.std(
            [error_at(blocks, basis, residuals, each) - error_at(silent, basis, 0 * residuals, each) for each in draws]
        )

    assert scatter(blocks) < scatter(without_couplings(blocks)) / 10


def test_the_couplings_make_no_high_false_mode_where_their_series_diverges(monkeypatch):
    """All blocks fit the same few TOAs, and the variances go far from the reference."""
    monkeypatch.setattr(block_approximation, "MOST_BLOCK_COLUMNS", 2)
    rng = np.random.default_rng(5)
    basis = rng.standard_normal((3, COLUMNS))
    residuals = 30 * rng.standard_normal(3)
    blocks = approximated(basis, residuals, 10 ** rng.uniform(-3, -2, (20, COLUMNS)))
    far_out = 10 ** rng.uniform(-8, 3, (50, 3))[:, LEAVES]
    gains = [log_likelihood_of(blocks, each) - log_likelihood_of(without_couplings(blocks), each) for each in far_out]
    assert np.abs(gains).max() == pytest.approx(MOST_CORRECTION)


def test_the_blocks_find_groups_of_columns_that_share_no_toa(monkeypatch):
    monkeypatch.setattr(block_approximation, "MOST_BLOCK_COLUMNS", 10)
    rng = np.random.default_rng(2)
    shares_toa = np.arange(60)[:, None] % 3 == rng.permutation(COLUMNS) % 3
    basis = np.where(shares_toa, rng.standard_normal((60, COLUMNS)), 0)
    residuals = 2 * rng.standard_normal(60)
    draws = 10 ** rng.uniform(-3, 0, (20, COLUMNS))
    blocks = approximated(basis, residuals, draws)
    assert np.ptp([error_at(blocks, basis, residuals, variances) for variances in draws]) < 1e-4


def test_the_fitted_error_takes_away_most_of_the_error_at_points_that_it_has_not_seen(monkeypatch):
    monkeypatch.setattr(block_approximation, "MOST_BLOCK_COLUMNS", 3)
    rng = np.random.default_rng(3)
    basis = rng.standard_normal((20, COLUMNS))
    residuals = 2 * rng.standard_normal(20)
    amplitudes, slopes = rng.uniform(-0.7, 0.7, (2, 300, 3))[..., LEAVES]
    draws = 0.1 * 10**amplitudes * (1 + np.arange(COLUMNS) % 10) ** slopes
    blocks = approximated(basis, residuals, draws)
    errors = np.array([-error_at(blocks, basis, residuals, variances) for variances in draws])
    unfitted, sums = zip(*(error_and_sums(blocks.bins, NO_FIT, variances) for variances in draws), strict=True)
    assert not any(unfitted)

    fit = fit_error(sums[:200], sums[1:201], np.diff(errors[:201]))
    fitted = np.array([error_and_sums(blocks.bins, fit, variances)[0] for variances in draws])
    assert (errors - fitted)[201:].std() < errors.std() / 2
    far_out = [error_and_sums(blocks.bins, fit, factor * draws[0])[0] for factor in (1e6, 1e12)]
    assert far_out[0] == far_out[1]
