import json

import numpy as np
import pytest
from scipy import linalg, stats

import hpcpta as api
from hpcpta.data.sources import read_pulsars
from hpcpta.likelihood.dense.covariance import ArrayCovariance
from tests.helpers.support import RED_TRUTH, TRUTH, load_array, small_run


@pytest.mark.parametrize("method", ["eigen", "spectral"])
@pytest.mark.parametrize("gw", [{}, {"frequencies": 4, "correlation": "dipole"}])
def test_mocks_have_the_models_covariance(method, gw):
    """The likelihood's own covariance is checked against the references. It must whiten the mocks."""
    model = {"gw": gw, "lorentzian": {"log10_rms": -7, "log10_f0": 0}, "white": {"efac": 0.5}}
    whitened = []
    for seed in range(40):
        mock = {"pulsars": 4, "toas": 15, "jitter_days": 30, "seed": seed, "method": method, "truth": TRUTH}
        built, pulsars = load_array({"mock": mock, "model": model})
        entries = ArrayCovariance(built.pulsars, built.commons, pulsars).at(
            built.parameters.expand(np.array([-14.0, 4.0]))
        )
        free = linalg.null_space(linalg.block_diag(*(pulsar.design for pulsar in pulsars)).T)
        variances, axes = np.linalg.eigh(free.T @ entries(np.arange(60), np.arange(60)) @ free)
        whitened.append(np.concatenate([pulsar.residuals_s for pulsar in pulsars]) @ free @ axes / np.sqrt(variances))
    for modes in np.split(np.array(whitened), [12, 24, 40], axis=1):  # from the white floor up to the background
        assert 1e-3 < stats.chi2(modes.size).cdf((modes**2).sum()) < 1 - 1e-3


def test_simulated_files_give_the_mocks_own_likelihood(tmp_path):
    tables = small_run()
    tables["mock"]["truth"] = TRUTH | RED_TRUTH | {"efac": 1.5, "P01_red_noise_gamma": 5.0}
    paths = api.simulate(tables, tmp_path)
    truth = json.loads((tmp_path / "truth.json").read_text())["truth"]
    assert (truth["P00_red_noise_gamma"], truth["P01_red_noise_gamma"]) == (3, 5)
    [pulsar] = read_pulsars(paths[0])
    assert pulsar.noise == {"P00_mock_efac": 1.5, "P00_mock_log10_t2equad": -18}
    assert pulsar.residuals_s.std() > 1e-6  # the quadratic
    from_files = {"data": {"files": str(tmp_path / "*.feather")}, "model": tables["model"]}
    tables["model"] = tables["model"] | {"white": {"efac": 1.5}}
    assert api.loglike(from_files, [truth]) == pytest.approx(api.loglike(tables, [truth]), rel=0, abs=1e-9)
    with pytest.raises(api.InputError, match="never overwritten"):
        api.simulate(tables, tmp_path)


def test_a_cadence_sets_the_dates():
    _, pulsars = load_array(
        {"mock": {"pulsars": 1, "years": 1, "cadence_days": 14, "truth": TRUTH}, "model": {"gw": {}}}
    )
    np.testing.assert_allclose(np.diff(pulsars[0].toas_s), [14 * 86400] * 26)
