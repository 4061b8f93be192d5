import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

from hpcpta.linalg import batched
from hpcpta.linalg.lanes import LANES
from tests.helpers.support import ROOT

WIDTH = 2 * LANES


def random_stack(rng, size):
    stack = batched.empty_stack(WIDTH, size)
    roots = rng.normal(size=(WIDTH, size, size + 2))
    matrices = roots @ roots.transpose(0, 2, 1)
    for lane, matrix in enumerate(matrices):
        # The kernels must never read above the diagonal.
        batched.matrix_in(stack, lane)[:] = np.where(np.tri(size), matrix, np.nan)
    return stack, matrices


def log_mean(gram, linear, mean, variances):
    """ln of the mean of exp(d'c - c'Gc/2) over c ~ N(mean, variances)."""
    pull = linear - gram @ mean
    fitted = pull @ np.linalg.solve(gram + np.diag(1 / variances), pull)
    return (
        linear @ mean + (fitted - mean @ gram @ mean - np.linalg.slogdet(np.eye(len(gram)) + variances * gram)[1]) / 2
    )


@numba.njit
def integrate_leading(precision, prior_precisions, vector, rest):
    integrals = np.empty((2, LANES))
    factor, pivots = np.empty_like(precision), np.empty_like(vector)
    batched.integrate_leading(precision, prior_precisions, vector, rest, factor, pivots, integrals)
    return integrals


@pytest.mark.parametrize(("leading", "rest"), [(0, 4), (4, 4), (32, 28), (16, 0)])
def test_integrating_in_two_stages_equals_the_dense_formula(leading, rest):
    rng = np.random.default_rng(leading)
    stack, matrices = random_stack(rng, leading + rest)
    linear, variances = rng.normal(size=(leading + rest, WIDTH)), rng.uniform(0.1, 2, (leading + rest, WIDTH))
    means = np.vstack([np.zeros((leading, WIDTH)), rng.normal(size=(rest, WIDTH))])
    expected = [log_mean(matrices[i], linear[:, i], means[:, i], variances[:, i]) for i in range(WIDTH)]

    gram, side = batched.empty_stack(WIDTH, rest), np.zeros((rest, WIDTH))
    fitted, log_root = integrals = np.zeros((2, WIDTH))
    for group in range(len(stack)):
        lanes = slice(group * LANES, (group + 1) * LANES)
        vector = linear[:, lanes].copy()
        integrals[:, lanes] = integrate_leading(stack[group], 1 / variances[:leading, lanes], vector, gram[group])
        side[:, lanes] = vector[leading:]
    means, variances = means[leading:], variances[leading:]
    shared = rng.uniform(0, 0.1, (rest, WIDTH))
    found = batched.integrate(gram, side, means, variances - shared, shared)
    np.testing.assert_allclose(fitted - log_root + found, expected, atol=1e-9)

    wide, wide_side = batched.empty_stack(WIDTH, rest), np.zeros((rest, WIDTH))
    constant = batched.convolve(gram, side, variances, wide, wide_side)
    at_means = (
        means * (wide_side - np.einsum("lij,jl->il", batched.unstacked(wide, np.arange(WIDTH)), means) / 2)
    ).sum(axis=0)
    np.testing.assert_allclose(fitted - log_root + constant + at_means, expected, atol=1e-9)


@pytest.mark.parametrize("scale", [0.0, 1e-20, 1e20])
def test_convolving_keeps_its_digits_where_the_noise_is_negligible_or_overwhelming(scale):
    rng = np.random.default_rng(3)
    stack, matrices = random_stack(rng, 12)
    linear, variances = rng.normal(size=(12, WIDTH)), scale * rng.uniform(1, 2, (12, WIDTH))
    wide, wide_side = batched.empty_stack(WIDTH, 12), np.zeros((12, WIDTH))
    batched.convolve(stack, linear, variances, wide, wide_side)
    for lane, found in enumerate(batched.unstacked(wide, np.arange(WIDTH))):
        inverse = np.linalg.inv(matrices[lane])
        expected = np.linalg.inv(inverse + np.diag(variances[:, lane]))
        np.testing.assert_allclose(found, expected, rtol=1e-8)
        np.testing.assert_allclose(wide_side[:, lane], expected @ inverse @ linear[:, lane], rtol=1e-8)


def test_weighted_sums_are_those_of_the_matrices():
    rng = np.random.default_rng(4)
    stack, matrices = random_stack(rng, 8)
    weights = rng.normal(size=(3, WIDTH))
    lower = np.tril_indices(8)
    expected = np.einsum("lij,kl->ijk", matrices, weights)
    np.testing.assert_allclose(batched.weighted_sums(stack, weights)[lower], expected[lower], atol=1e-11)


def test_correlate_applies_the_cholesky_factor():
    rng = np.random.default_rng(1)
    stack, matrices = random_stack(rng, 12)
    normals = rng.normal(size=(12, WIDTH))
    expected = np.einsum("lij,jl->il", np.linalg.cholesky(matrices + 0.5 * np.eye(12)), normals)
    np.testing.assert_allclose(batched.correlate(stack, np.full((12, WIDTH), 0.5), normals), expected, atol=1e-12)


def test_a_matrix_that_is_not_positive_spoils_only_its_own_lane():
    rng = np.random.default_rng(2)
    stack, _ = random_stack(rng, 8)
    vectors = rng.uniform(1, 2, (4, 8, WIDTH))
    before = batched.integrate(stack, *vectors)
    batched.matrix_in(stack, 1)[5, 5] = -100
    after = batched.integrate(stack, *vectors)
    assert np.isnan(after[1])
    np.testing.assert_array_equal(np.delete(after, 1), np.delete(before, 1))


@pytest.mark.long
@pytest.mark.parametrize(("features", "lanes"), [("+avx,+avx2,+fma", 4), ("+sse2", 2)])
def test_narrower_registers(tmp_path, features, lanes):
    """Two lanes is also what ARM gets."""
    environment = os.environ | {
        "NUMBA_CPU_NAME": "x86-64",
        "NUMBA_CPU_FEATURES": features,
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    others = ["tests/sampling/test_collapsed_gibbs.py::test_elimination_is_the_schur_complement"]
    check = f"import pytest, {__name__} as t; assert t.LANES == {lanes}; exit(pytest.main([t.__file__, *{others}]))"
    subprocess.run([sys.executable, "-c", check], env=environment, check=True)


def test_a_kernel_is_compiled_again_when_a_helper_in_another_file_changes(tmp_path):
    folder = (
        shutil.copytree(ROOT / "hpcpta", tmp_path / "hpcpta", ignore=shutil.ignore_patterns("__pycache__")) / "linalg"
    )
    header = "from hpcpta.linalg.compiled import compiled, helper\n"
    (folder / "outer.py").write_text(f"{header}from .inner import inner\nouter = compiled(lambda: inner())\n")
    for value in (1, 22):
        (folder / "inner.py").write_text(f"{header}inner = helper(lambda: {value})\n")
        script = f"from hpcpta.linalg.outer import outer; assert outer() == {value}"
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
