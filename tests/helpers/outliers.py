"""Pulsars whose residuals follow their noise model, and outliers to put into them."""

from dataclasses import replace

import numpy as np

from tests.helpers.field import YEAR_S, plain_white
from tests.helpers.support import random_pulsar


def honest(seed, name="P0", red_s=3e-6, noise=None, **options):
    """White noise as its dictionary says, under red noise ten times as large."""
    rng = np.random.default_rng(seed)
    pulsar = random_pulsar(rng, name, **({"epochs": 130, "channels": 1, "noise": noise or {}} | options))
    white = np.linalg.cholesky(plain_white(pulsar, pulsar.noise)) @ rng.standard_normal(len(pulsar.toas_s))
    f = np.arange(1, 200) / 30
    waves = np.cos(2 * np.pi * (np.outer(pulsar.toas_s / YEAR_S, f) + rng.random(len(f))))
    return replace(pulsar, residuals_s=white + red_s * waves @ (rng.standard_normal(len(f)) * (7 * f) ** -2.0))


def spiked(pulsar, sigmas):
    """Return the pulsar with outliers added. `sigmas` maps a TOA's index to the size, in units of its error."""
    residuals_s = pulsar.residuals_s.copy()
    for toa, size in sigmas.items():
        residuals_s[toa] += size * pulsar.errors_s[toa]
    return replace(pulsar, residuals_s=residuals_s)
