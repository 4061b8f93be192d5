from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI
from scipy import linalg

import hpcpta as api
from hpcpta.data.sources import read_pulsars
from hpcpta.linalg.scalapack import ScalapackSolver, grid_height
from hpcpta.parallel.ranks import Ranks
from tests.support import TRUTH, needs_shared, reference, small_run, stored_draws

pytestmark = pytest.mark.mpi(min_size=2)
WORLD = MPI.COMM_WORLD


def entries(matrix, asked=None):
    def block(rows, columns):
        if asked is not None:
            asked.append(len(rows) * len(columns))
        return matrix[np.ix_(rows, columns)]

    return block


def positive(size):
    root = np.random.default_rng(size).normal(size=(size, size + 3))
    return root @ root.T


@pytest.mark.parametrize(("size", "count"), [(5, 1), (101, 2), (102, 5), (1000, 130)])
def test_inverse_form(size, count):
    matrix, sides, asked = positive(size), np.random.default_rng(0).normal(size=(size, count)), []
    with closing(ScalapackSolver(size, Ranks(WORLD))) as solver:
        log_determinant, form = solver.inverse_form(entries(matrix, asked), entries(sides), count)
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-7)
    np.testing.assert_allclose(form, sides.T @ np.linalg.solve(matrix, sides), atol=1e-8)
    if size == 1000:
        assert sum(asked) < 0.75 * size**2 / WORLD.size, "a rank computes only its share of one triangle"


@pytest.mark.parametrize("spoilt", [-1e9, np.nan, np.inf])
def test_a_bad_matrix_is_rejected_on_every_rank_and_the_next_one_works(spoilt):
    good, sides = positive(101), entries(np.ones((101, 1)))
    bad = good.copy()
    bad[77, 77] = spoilt
    with closing(ScalapackSolver(101, Ranks(WORLD))) as solver:
        assert solver.inverse_form(entries(bad), sides, 1) is None
        assert solver.inverse_form(entries(good), sides, 1)[0] == pytest.approx(np.linalg.slogdet(good)[1])


def test_slepc_gives_the_square_root():
    matrix, vector = 1e-14 * positive(53), np.arange(53.0)
    with closing(ScalapackSolver(53, Ranks(WORLD))) as solver:
        np.testing.assert_allclose(
            solver.root_times(entries(matrix), vector), linalg.sqrtm(matrix) @ vector, atol=1e-12
        )


def test_the_grid_is_nearly_square():
    assert [grid_height(ranks) for ranks in (2, 4, 7, 32, 128)] == [1, 2, 1, 4, 8]


@needs_shared
@pytest.mark.parametrize("case", ["exact_white", "exact_lorentzian", "exact_power_law"])
def test_references(case):
    run_file, points, expected = reference(case)
    values = np.array(api.loglike(run_file, points, comm=WORLD))
    np.testing.assert_allclose(values - values[0], expected, rtol=0, atol=1e-6)


def test_a_group_draws_the_same_mock_as_one_rank(folder):
    tables = {"mock": {"pulsars": 3, "toas": 23, "method": "eigen", "truth": TRUTH}, "model": {"gw": {}}}
    together = api.simulate(tables, folder / "together", comm=WORLD)
    alone = api.simulate(tables, folder / str(WORLD.rank), comm=MPI.COMM_SELF)
    np.testing.assert_allclose(*(read_pulsars(paths[2])[0].residuals_s for paths in (together, alone)), atol=1e-14)


@pytest.mark.parametrize("method", ["blocked", "metropolis"])
def test_chains_on_groups_follow_those_on_one_rank(folder, method):
    tables = small_run(engine="dense", method=method, ranks_per_chain=2, chains=3, draws=8, burn_in=30)
    tables["model"]["gw"]["log10_A"] = {"uniform": [-18, 10]} if method == "metropolis" else {"uniform": [-18, -11]}
    result = api.run(tables, folder / "groups", comm=WORLD)
    assert method == "blocked" or result.summary["failed_likelihoods"] > 0
    if WORLD.rank == 0 and method == "blocked":
        api.run(tables, folder / "alone", comm=MPI.COMM_SELF)
        for name, draws in stored_draws(folder / "alone").items():
            np.testing.assert_allclose(stored_draws(folder / "groups")[name], draws, rtol=0, atol=1e-7)


def test_fit_on_groups(folder):
    tables = small_run(engine="dense", ranks_per_chain=2, red_noise=False)
    together = api.fit(tables, folder / "together", starts=2, comm=WORLD)
    alone = api.fit(tables, folder / str(WORLD.rank), starts=2, comm=MPI.COMM_SELF)
    assert together["log_likelihood"] == pytest.approx(alone["log_likelihood"], abs=1e-3)
