"""Both ways of drawing the correlated Fourier coefficients, against the moments of their Gaussian conditional."""

import numpy as np
import pytest

from hpcpta.likelihood.reduced import correlated
from tests.helpers.support import load_array, reduced_engine

DRAWS = 3000


@pytest.mark.parametrize("pulsars_per_sky_mode", [0, 99], ids=["by a factor", "by pulsar"])
@pytest.mark.parametrize("is_overrelaxed", [False, True])
def test_the_draws_have_the_conditionals_mean_and_covariance(monkeypatch, pulsars_per_sky_mode, is_overrelaxed):
    monkeypatch.setattr(correlated, "PULSARS_PER_SKY_MODE", pulsars_per_sky_mode)
    power_law = {"log10_A": -14.0, "gamma": 3.0}
    common = {"clock": power_law | {"correlation": "monopole", "frequencies": 1}}
    model = {"gw": power_law | {"correlation": "dipole", "frequencies": 2}, "common": common}
    engine = reduced_engine(*load_array({"mock": {"pulsars": 6, "toas": 30, "jitter_days": 20}, "model": model}))
    coefficients = engine.correlated
    gaussians = engine.gaussians_at(np.zeros(0))
    variances = coefficients.common_variances(engine.parameters.expand(np.zeros(0)))
    means, covariances = coefficients.posterior(gaussians, variances, np.ones((1, coefficients.shape[1])))

    rng = np.random.default_rng(1)
    draws = []
    for _ in range(DRAWS):
        last = coefficients.draw(rng, gaussians, variances) if is_overrelaxed else None
        amplitudes = coefficients.draw(rng, gaussians, variances, last)
        draws.append(
            coefficients.conditional(gaussians, variances, amplitudes).coefficients[:, engine.own_noise.lane_of]
        )
    for of_pulsar, mean, covariance in zip(np.transpose(draws, (2, 0, 1)), means, covariances, strict=True):
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), (of_pulsar - mean).T)
        assert abs(whitened.mean(axis=1)).max() < 4.5 / np.sqrt(DRAWS)
        assert abs(np.cov(whitened) - np.eye(len(mean))).max() < 4.5 * np.sqrt(2 / DRAWS)
    assert abs(means / np.sqrt(np.einsum("pii->pi", covariances))).max() > 3  # so a wrong weight of the mean would show
