"""Bad input gets one message, with the file, the place and the cure, before any work."""

import json
import os

import pytest

import hpcpta as api
from tests.helpers.bad_input import FAULTS, lay_out
from tests.helpers.support import TRUTH, hpcpta, needs_mpi, small_run, write_toml


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named(tmp_path, fault):
    changes, parts = FAULTS[fault]
    with pytest.raises(api.InputError) as raised:
        api.run(lay_out(tmp_path, changes), tmp_path / "out")
    assert all(part in str(raised.value) for part in parts), raised.value
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("fault", "ranks"), [("unknown key", 1), pytest.param("too few TOAs", 3, marks=needs_mpi)])
def test_the_command_says_it_once_and_exits_with_2(tmp_path, fault, ranks):
    done = hpcpta("run", lay_out(tmp_path, FAULTS[fault][0]), "-o", tmp_path / "out", ranks=ranks, expect=2)
    assert done.stderr.count("error: ") == 1 and "Traceback" not in done.stderr and not done.stdout


@pytest.mark.parametrize(
    ("table", "key", "value", "message"),
    [
        ("sampler", "chains", 0, "sampler.chains: 0 is not allowed"),
        ("sampler", "chains", True, "sampler.chains: True is not allowed"),
        ("sampler", "engine", "fast", "'auto', 'reduced' or 'dense'"),
        ("model", "gw", {"correlation": "HD"}, "Did you mean 'hd'"),
        ("model", "gw", {"gamma": 1.0}, r"gamma is 1.0. Keep it within \(1, 7\)"),
        ("model", "gw", {"gamma": {"uniform": [0, 7]}}, "a continuous spectrum diverges"),
        ("model", "gw", {"gamma": {"uniform": [5, 2]}}, "model.gw.gamma: .* lower bound first"),
        ("model", "gw", {"gamma": {"unifrom": [2, 5]}}, "Did you mean 'uniform'"),
        ("model", "gw", {"gamma": [2, 5]}, "neither a number nor a prior"),
        ("model", "gw", {"spectrum": "free"}, "no continuous form"),
        ("model", "gw", {"frequencies": 3, "correlation": lambda a, b: -1.0}, "not symmetric and positive"),
        ("model", "dm_gp", {}, "model.dm_gp: .* Give frequencies ="),
        ("model", "pulsars", {"P0O": {}}, "no pulsar 'P0O'. Did you mean"),
        ("mock", "toas", 3, "too few TOAs"),
        ("mock", "truth", TRUTH, "P00_red_noise_log10_A has no true value"),
        ("mock", "truth", {"gw_gama": 4}, "Did you mean 'gw_gamma'"),
    ],
)
def test_settings(table, key, value, message):
    tables = small_run()
    tables[table][key] = value
    with pytest.raises(api.InputError, match=message):
        api.check(tables)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([{"gw_log10_A": -14}], "point 1: there is no value for gw_gamma"),
        ([TRUTH, TRUTH | {"gw_gamma": "4"}], "point 2"),
    ],
)
def test_points(points, message):
    with pytest.raises(api.InputError, match=message):
        api.loglike(small_run(red_noise=False), points)


@pytest.mark.parametrize("name", ["chains.h5", "summary.json"])
def test_somebody_elses_output_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("precious")
    with pytest.raises(api.InputError, match="never overwritten"):
        api.run(small_run(), tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "precious")]


def test_a_matrix_that_cannot_fit_is_refused_with_what_would_do(tmp_path):
    tables = small_run(engine="dense", red_noise=False)
    tables["mock"] |= {"pulsars": 100, "toas": 10_000}
    with pytest.raises(api.InputError, match=r"needs 9,200.0 GB .* at least [\d,]+ such ranks"):
        api.run(tables, tmp_path)


@needs_mpi
def test_a_group_without_petsc_is_told_how_to_get_it(tmp_path):
    (tmp_path / "petsc4py.py").write_text("raise ModuleNotFoundError('No module named petsc4py')")
    (tmp_path / "points.json").write_text(json.dumps({"points": [TRUTH]}))
    run_file = write_toml(tmp_path / "run.toml", small_run(engine="dense", red_noise=False))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])}
    done = hpcpta("loglike", run_file, tmp_path / "points.json", ranks=2, expect=2, env=environment)
    assert done.stderr.count("needs petsc4py") == 1 and "make install" in done.stderr
