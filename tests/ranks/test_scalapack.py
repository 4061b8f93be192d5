import sys
from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI
from scipy import linalg

import hpcpta as api
from hpcpta.analysis import capacity, group_size, group_work
from hpcpta.analysis.capacity import require_room_for_amplitudes
from hpcpta.data.sources import read_pulsars
from hpcpta.likelihood.reduced import amplitude_precision
from hpcpta.likelihood.reduced.amplitude_precision import AmplitudePrecision
from hpcpta.likelihood.reduced.compression import compress
from hpcpta.likelihood.reduced.dropout import Dropout
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.linalg.factoriser import Factoriser
from hpcpta.linalg.lapack import LapackSolver
from hpcpta.linalg.scalapack import ScalapackSolver, grid_height
from hpcpta.parallel.ranks import Ranks
from tests.helpers.support import (
    TRUTH,
    assert_same_draws,
    model_of,
    needs_shared,
    random_pulsar,
    reduced_engine,
    reference,
    small_run,
    stored_draws,
)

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
    with closing(ScalapackSolver(Ranks(WORLD))) as solver:
        factor = solver.factor(entries(matrix, asked), size)
        form = factor.inverse_form(entries(sides), count)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-7)
    np.testing.assert_allclose(form, sides.T @ np.linalg.solve(matrix, sides), atol=1e-8)
    if size == 1000:
        assert sum(asked) < 0.75 * size**2 / WORLD.size, "a rank computes only its share of one triangle"


@pytest.mark.parametrize("spoilt", [-1e9, np.nan, np.inf])
def test_a_bad_matrix_is_rejected_on_every_rank_and_the_next_one_works(spoilt):
    good = positive(101)
    bad = good.copy()
    bad[77, 77] = spoilt
    with closing(ScalapackSolver(Ranks(WORLD))) as solver:
        assert solver.factor(entries(bad), 101) is None
        assert solver.factor(entries(good), 101).log_determinant == pytest.approx(np.linalg.slogdet(good)[1])


@pytest.mark.parametrize("kind", ["lapack", "scalapack"])
def test_one_solver_solves_with_matrices_of_several_sizes(kind):
    with closing(LapackSolver() if kind == "lapack" else ScalapackSolver(Ranks(WORLD))) as solver:
        for size in (37, 3, 37):
            matrix = positive(size)
            sides = np.random.default_rng(0).normal(size=(size, 5))
            factor = solver.factor(entries(matrix), size)
            np.testing.assert_allclose(factor.solve(sides), np.linalg.solve(matrix, sides), atol=1e-9)


@pytest.mark.parametrize("count", [3, 8])
def test_the_reduced_engine_gives_the_same_on_a_groups_solver(count, monkeypatch):
    rng = np.random.default_rng(count)
    pulsars = [random_pulsar(rng, f"P{index}") for index in range(count)]
    clock = {"frequencies": 2, "correlation": "monopole", "log10_A": -14.0, "gamma": 3.0}
    model = model_of(pulsars, {"gw": {"frequencies": 5}, "common": {"clock": clock}})
    point = np.array([-13.5 if name.endswith("log10_A") else 4.0 for name in model.parameters.names])
    alone = reduced_engine(model, pulsars)
    expected = alone(point)
    expected_dropout = Dropout(alone, keeps_power=True)(point)
    assert np.isfinite(expected) and abs(expected_dropout).max() > 1e-3

    monkeypatch.setattr(AmplitudePrecision, "upper_triangle", lambda self: pytest.fail("a rank made the whole matrix"))
    compressed = [compress(model, index, pulsar) for index, pulsar in enumerate(pulsars)]
    monkeypatch.setattr(amplitude_precision, "LEAST_PANEL", 25)
    factoriser = Factoriser()
    with closing(ScalapackSolver(Ranks(WORLD))) as solver, factoriser.delegating_to(lambda work, rows: work(solver)):
        together = ReducedLikelihood(model, compressed, factoriser)
        assert together(point) == pytest.approx(expected, rel=0, abs=1e-8)
        assert together.with_commons(model.commons)(point) == together(point)
        np.testing.assert_allclose(Dropout(together, keeps_power=True)(point), expected_dropout, rtol=0, atol=1e-8)
        assert np.isnan(together(np.full(len(point), np.nan)))


@pytest.fixture
def shared_sizes(monkeypatch):
    """Has groups share even small matrices, and lists the rows of each one that this rank helps to factorise."""
    for module in (group_size, group_work):
        monkeypatch.setattr(module, "LEAST_SHARED_ROWS", 10)
    monkeypatch.setattr(group_size, "ROWS_PER_RANK", 5)
    sizes = []
    factor = ScalapackSolver.factor
    monkeypatch.setattr(ScalapackSolver, "factor", lambda *given: sizes.append(given[2]) or factor(*given))
    return sizes


def test_loglike_shares_the_correlated_matrix(shared_sizes):
    tables = small_run(red_noise=False)
    points = [TRUTH, {"gw_log10_A": -13.0, "gw_gamma": 3.0}]
    together = api.loglike(tables, points, comm=WORLD)
    assert shared_sizes == [16, 16]
    np.testing.assert_allclose(together, api.loglike(tables, points, engine="dense", comm=MPI.COMM_SELF), atol=1e-7)


def test_without_scalapack_the_leader_factorises_alone(shared_sizes, monkeypatch):
    monkeypatch.setitem(sys.modules, "petsc4py.PETSc", None)
    tables = small_run(red_noise=False)
    assert api.loglike(tables, [TRUTH], comm=WORLD) == api.loglike(tables, [TRUTH], comm=MPI.COMM_SELF)
    assert not shared_sizes


def test_a_matrix_beyond_one_process_needs_a_group_that_can_hold_it(monkeypatch):
    monkeypatch.setattr(capacity, "bytes_per_rank", lambda ranks: capacity.BASE_BYTES + 1500)
    monkeypatch.setattr(capacity, "_ranks_to_hold", lambda total, rank: WORLD.size)
    require_room_for_amplitudes(16, WORLD.size, Ranks(WORLD), "run.toml")
    with pytest.raises(api.InputError, match=r"16 correlated coefficients.*more ranks"):
        require_room_for_amplitudes(16, 1, Ranks(WORLD), "run.toml")
    monkeypatch.setitem(sys.modules, "petsc4py.PETSc", None)
    with pytest.raises(api.InputError, match="needs petsc4py"):
        require_room_for_amplitudes(16, WORLD.size, Ranks(WORLD), "run.toml")


def test_a_sampled_correlation_has_the_same_draws_on_a_group(folder, shared_sizes):
    tables = small_run("legendre", red_noise=False, chains=1, burn_in=20, draws=15)
    tables["mock"]["truth"] |= {f"gw_orf_legendre_{degree}": 0.0 for degree in range(6)}
    api.run(tables, folder / "together", comm=WORLD)
    assert len(shared_sizes) >= 10
    if WORLD.rank == 0:
        api.run(tables, folder / "alone", comm=MPI.COMM_SELF)
        assert_same_draws(folder / "together", folder / "alone")


@pytest.mark.parametrize("fits_one_rank", [True, False])
@pytest.mark.long
def test_plain_metropolis_shares_the_matrix_only_for_memory(folder, shared_sizes, fits_one_rank, monkeypatch):
    if not fits_one_rank:
        monkeypatch.setattr(group_work, "most_rows_alone", lambda: 15)
    tables = small_run(red_noise=False, method="metropolis", chains=1, ranks_per_chain=WORLD.size, draws=10)
    api.run(tables, folder, comm=WORLD)
    assert bool(shared_sizes) != fits_one_rank


@pytest.mark.long
def test_the_evidence_is_the_same_on_groups(folder, shared_sizes):
    tables = small_run(evidence=True, ranks_per_chain=WORLD.size, draws=300, target_ess=50)
    together = api.run(tables, folder / "together", comm=WORLD).summary["ln_evidence"]
    assert len(shared_sizes) >= 128
    if WORLD.rank == 0:
        alone = api.run(tables, folder / "alone", comm=MPI.COMM_SELF).summary["ln_evidence"]
        assert together["value"] == pytest.approx(alone["value"], rel=0, abs=1e-6)


@pytest.mark.long
def test_dropout_factors_are_the_same_on_groups(folder, shared_sizes):
    tables = small_run(red_noise=False, ranks_per_chain=WORLD.size, draws=40, target_ess=30)
    tables["mock"]["pulsars"] = 12
    tables["model"]["gw"] |= {"frequencies": 2, "gamma": 4.0}
    options = {"trials": 10, "dropout": True, "only_hd": True}
    together = api.detect(tables, folder / "together", comm=WORLD, **options)
    assert shared_sizes and any("hd" not in pulsar["bridged"] for pulsar in together["dropout"].values())
    if WORLD.rank == 0:
        alone = api.detect(tables, folder / "alone", comm=MPI.COMM_SELF, **options)
        for name, pulsar in alone["dropout"].items():
            assert together["dropout"][name]["ln_hd"] == pytest.approx(pulsar["ln_hd"], rel=0, abs=1e-6)


def test_slepc_gives_the_square_root():
    matrix, vector = 1e-14 * positive(53), np.arange(53.0)
    with closing(ScalapackSolver(Ranks(WORLD))) as solver:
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


@pytest.mark.long
def test_fit_on_groups(folder):
    tables = small_run(engine="dense", ranks_per_chain=2, red_noise=False)
    together = api.fit(tables, folder / "together", starts=2, comm=WORLD)
    alone = api.fit(tables, folder / str(WORLD.rank), starts=2, comm=MPI.COMM_SELF)
    assert together["log_likelihood"] == pytest.approx(alone["log_likelihood"], abs=1e-3)
