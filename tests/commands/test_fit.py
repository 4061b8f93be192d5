import json

import numpy as np
import pytest
from scipy import optimize

import hpcpta as api
from hpcpta.inference.fisher import fisher_matrix
from hpcpta.inference.maximum import maximise
from hpcpta.model.priors import JointPrior, uniform
from tests.helpers.support import dense_engine, hpcpta, load_array, write_toml

PRIOR = JointPrior([uniform(-5, 5)] * 3)
PRECISION = np.array([[400.0, 18, 0], [18, 1, 0.1], [0, 0.1, 9]])


def fitted(likelihood):
    maximum = maximise(likelihood, PRIOR, np.array([3.0, -3, 0]), np.eye(3))
    return maximum, fisher_matrix(lambda points: np.array(list(map(likelihood, points))), maximum, PRIOR, np.ones(3))


def test_a_gaussian_gives_its_mean_and_precision():
    maximum, fisher = fitted(lambda x: 1e6 - (x - [1, 2, -1]) @ PRECISION @ (x - [1, 2, -1]) / 2)
    np.testing.assert_allclose(maximum.point, [1, 2, -1], atol=0.01)
    np.testing.assert_allclose(fisher.matrix, PRECISION, atol=1e-3)
    np.testing.assert_allclose(fisher.covariance(), np.linalg.inv(PRECISION), atol=1e-3)


def test_a_maximum_on_the_boundary_is_flagged_and_held_fixed():
    maximum, fisher = fitted(lambda x: -(x[0] ** 2) - (x[1] - 9) ** 2 - np.exp(3 * x[2]))
    assert maximum.on_boundary.tolist() == [False, True, True]
    np.testing.assert_allclose(fisher.matrix, [[2]], rtol=1e-4)


def test_a_ridge_has_no_covariance():
    maximum, fisher = fitted(lambda x: -((x[0] + x[1]) ** 2) - x[2] ** 2)
    assert not maximum.on_boundary.any() and fisher.covariance() is None


@pytest.mark.parametrize("sampler", [{}, {"method": "metropolis"}])
def test_fit_finds_the_dense_maximum(tmp_path, sampler):
    mock = {"pulsars": 4, "toas": 24, "jitter_days": 30, "truth": {"gw_log10_A": -13.7, "gw_gamma": 4.0}}
    tables = {"mock": mock, "model": {"gw": {}, "max_harmonic": 6}, "sampler": sampler}
    found = api.fit(tables, tmp_path, starts=3)
    dense = dense_engine(*load_array(tables))
    expected = optimize.minimize(lambda point: -dense(point), [-13.7, 4], method="BFGS", options={"eps": 1e-6})
    assert found["engine"] == "dense" and found["log_likelihood"] == pytest.approx(-expected.fun, abs=1e-3)
    offsets = np.random.default_rng(0).uniform(-0.01, 0.01, (40, 2))
    x, y = np.vstack([offsets, -offsets]).T
    terms = np.column_stack([x * x / 2, x * y, y * y / 2, x, y, np.ones_like(x)])
    xx, xy, yy = np.linalg.lstsq(terms, [-dense(expected.x + step) for step in zip(x, y, strict=True)])[0][:3]
    errors = [each["error"] for each in found["parameters"].values()]
    np.testing.assert_allclose(errors, np.sqrt(np.linalg.inv([[xx, xy], [xy, yy]]).diagonal()), rtol=0.02)


def test_the_command_reports_a_boundary(tmp_path):
    gw = {"frequencies": 3, "log10_A": {"uniform": [-16, -14.5]}, "gamma": 4.0}
    tables = {"mock": {"pulsars": 3, "toas": 20, "truth": {"gw_log10_A": -13.5}}, "model": {"gw": gw}}
    done = hpcpta("fit", write_toml(tmp_path / "run.toml", tables), "-o", tmp_path)
    assert "on the boundary of the prior in gw_log10_A" in done.stderr
    stored = json.loads((tmp_path / "fit.json").read_text())["parameters"]["gw_log10_A"]
    assert stored == {"value": pytest.approx(-14.5), "error": None, "on_boundary": True, "truth": -13.5}
