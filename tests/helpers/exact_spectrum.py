"""The exact posterior of a continuous background in white noise, with none of hpcpta's likelihood or model code."""

import math

import numpy as np
from scipy import linalg

from hpcpta.analysis.problem import load_problem
from hpcpta.analysis.run_file import read_run_file
from hpcpta.parallel.ranks import Ranks

YEAR_S = 365.25 * 86400
NAMES = ("gw_log10_A", "gw_gamma")


def flat_and_strong(pulsars, toas, seed, years=5.0):
    """Return the tables of a mock with A = 1e-13 and gamma = 2.5 in 100 ns, on dates that move by half their step."""
    mock = {"pulsars": pulsars, "toas": toas, "years": years, "jitter_days": years * 365.25 / toas / 2, "seed": seed}
    return {"mock": mock | {"truth": {"gw_log10_A": -13.0, "gw_gamma": 2.5}}, "model": {"gw": {}}}


class ExactLikelihood:
    """ln L of the residuals with their quadratics projected out, but for a constant, by one Cholesky factorisation.

    The kernel is the 2009 paper's with no cut-off: A^2 / (12 pi^2) pi / (2 Gamma(s) cos(pi s / 2)) tau^(s - 1).
    """

    def __init__(self, tables):
        self._pulsars = load_problem(read_run_file(tables), Ranks()).pulsars()
        positions = np.array([pulsar.position for pulsar in self._pulsars])
        x = ((1 - positions @ positions.T) / 2).clip(1e-300)
        self._curve = 1.5 * x * np.log(x) - x / 4 + 0.5 + np.eye(len(x)) / 2
        self._years = [(pulsar.toas_s - self._pulsars[0].toas_s[0]) / YEAR_S for pulsar in self._pulsars]
        self._kept = [linalg.null_space(np.vander(years, 3).T) for years in self._years]
        self._data = np.concatenate([g.T @ p.residuals_s for g, p in zip(self._kept, self._pulsars, strict=True)])
        self._ends = np.cumsum([0, *(kept.shape[1] for kept in self._kept)])
        self._unit = None, None

    def __call__(self, log10_a, gamma):
        if self._unit[0] != gamma:
            self._unit = gamma, self._unit_covariance(gamma)
        covariance = 100.0**log10_a * self._unit[1]
        for a, (kept, pulsar) in enumerate(zip(self._kept, self._pulsars, strict=True)):
            rows = slice(*self._ends[a : a + 2])
            covariance[rows, rows] += kept.T * pulsar.errors_s**2 @ kept
        factor = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        whitened = linalg.solve_triangular(factor, self._data, lower=True, check_finite=False)
        return float(-whitened @ whitened / 2 - np.log(factor.diagonal()).sum())

    def _unit_covariance(self, gamma):
        level = YEAR_S**2 / (12 * math.pi**2) * math.pi / (2 * math.gamma(gamma) * math.cos(math.pi * gamma / 2))
        covariance = np.zeros((self._ends[-1],) * 2)
        for a, b in zip(*np.triu_indices(len(self._pulsars)), strict=True):
            kernel = abs(2 * math.pi * np.subtract.outer(self._years[a], self._years[b])) ** (gamma - 1)
            block = level * self._curve[a, b] * (self._kept[a].T @ kernel @ self._kept[b])
            covariance[slice(*self._ends[a : a + 2]), slice(*self._ends[b : b + 2])] = block
        return covariance

    def moments_on_grid(self):
        """Return the posterior's means and standard deviations, by quadrature. This is for some hundreds of TOAs."""
        amplitudes, gammas = np.linspace(-13.4, -12.6, 33), np.linspace(1.51, 3.81, 24)
        values = np.array([[self(amplitude, gamma) for amplitude in amplitudes] for gamma in gammas])
        weights = np.exp(values - values.max())
        assert max(weights[[0, -1]].max(), weights[:, [0, -1]].max()) < 1e-3
        points = np.array(np.meshgrid(amplitudes, gammas)).reshape(2, -1)
        covariance = np.cov(points, aweights=weights.ravel(), ddof=0)
        return np.average(points, axis=1, weights=weights.ravel()), np.sqrt(covariance.diagonal())

    def moments_by_stencil(self, draws):
        """Return those of the Gaussian that fits ln L at 3 x 3 points. The draws only say where to put the points.

        They are the nodes of the Gauss-Hermite rule, so cubic terms of ln L shift this mean as they do the true one.
        """
        samples = np.array([draws[name].ravel() for name in NAMES[::-1]])  # gamma first, so that it takes three values
        centre, root = samples.mean(axis=1), np.linalg.cholesky(np.cov(samples))
        nodes = math.sqrt(3) * np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])
        values = np.array([self(*(centre + root @ node)[::-1]) for node in nodes])
        x, y = nodes.T
        weights = np.sqrt(np.where(x == 0, 4, 1) * np.where(y == 0, 4, 1))
        terms = np.column_stack([np.ones(9), x, y, -(x**2) / 2, -x * y, -(y**2) / 2])
        fit = np.linalg.lstsq(terms * weights[:, None], values * weights, rcond=None)[0]
        covariance = np.linalg.inv([[fit[3], fit[4]], [fit[4], fit[5]]])
        return (centre + root @ covariance @ fit[1:3])[::-1], np.sqrt((root @ covariance @ root.T).diagonal())[::-1]


def misses(draws, means, deviations):
    """Return how far the draws' means are from these, in standard deviations, and the ratios of their widths."""
    samples = np.array([draws[name].ravel() for name in NAMES])
    return (samples.mean(axis=1) - means) / deviations, samples.std(axis=1) / deviations
