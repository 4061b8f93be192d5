"""A study's signal-to-noise ratios, by brute force on the dense likelihood."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from tests.helpers.support import TRUTH, dense_engine


def dense_snr(model, pulsars, truth=TRUTH):
    """By brute force: mu/sigma of L(A), and the Fisher information in ln det C."""

    def curve(engine):
        return lambda a: engine(np.array([truth["gw_log10_A"] + np.log10(a), truth["gw_gamma"]]))

    def bend(function, x, step=0.003):
        return (function(x * (1 + step)) - 2 * function(x) + function(x * (1 - step))) / step**2

    of_data = curve(dense_engine(model, pulsars))
    of_silence = curve(dense_engine(model, [replace(p, residuals_s=0 * p.residuals_s) for p in pulsars]))
    peak = optimize.minimize_scalar(lambda a: -of_data(a), bounds=(0.01, 10), options={"xatol": 1e-7}).x
    return np.sqrt(-bend(of_data, peak)), 2 * np.sqrt(bend(lambda x: of_silence(np.sqrt(x)), 1.0))
