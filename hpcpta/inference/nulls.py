"""The S/N of the optimal statistic where there are no correlations: by trials, and in closed form."""

import cmath
import math
from collections.abc import Iterable

import numpy as np
from scipy import integrate, linalg, optimize

from hpcpta.inference.optimal import statistic
from hpcpta.likelihood.reduced.noise_filter import Filtered
from hpcpta.model.correlations import hellings_downs
from hpcpta.quantities import Array, Matrix, Vector

TURNS = np.exp(2j * np.pi * np.arange(1024) / 1024)  # quicker to look up than to work out
RAY = cmath.exp(1j * math.pi / 3)


def false_alarm(snr: float, null: Vector) -> float:
    """The data count as one more trial, which makes the probability uniform under the null, and never zero."""
    return (1 + int(np.count_nonzero(null >= snr))) / (1 + len(null))


def sky_scrambles(rng: np.random.Generator, filtered: Filtered, count: int) -> Vector:
    """The S/N with the pulsars put at random places on the sky."""
    return MeanNulls([filtered], np.eye(len(filtered.x))).sky_scrambles(rng, count)


def phase_shifts(rng: np.random.Generator, filtered: Filtered, correlation: Matrix, count: int) -> Vector:
    """The S/N with a random phase added to each pulsar at each frequency."""
    # As complex numbers, x = sine + i cosine, a shift is a factor, and Z falls into the means of x x* and of x x.
    (ss, sc), (cs, cc) = ([filtered.z[:, i::2, j::2] for j in (0, 1)] for i in (0, 1))
    moments = np.stack([ss + cc + 1j * (cs - sc), ss - cc + 1j * (cs + sc)], axis=1) / math.sqrt(2)
    shifted, values = np.empty_like(moments), []
    for turns in np.exp(1j * rng.uniform(0, 2 * np.pi, (count, *ss.shape[:2]))):
        np.multiply(moments, turns[:, None, :, None], out=shifted)
        shifted *= np.stack([turns.conj(), turns], axis=1)[:, :, None, :]
        turned = Filtered((filtered.x.view(complex) * turns).view(float), shifted.view(float), 1)
        values.append(statistic(turned, correlation).snr)
    return np.array(values)


def simulations(rng: np.random.Generator, filtered: Filtered, correlation: Matrix, count: int) -> Vector:
    """The S/N of data drawn from the point's own model without correlations."""
    roots, weights = _roots(filtered.z), _weights(filtered, correlation)
    x = (roots @ rng.standard_normal((*filtered.x.shape, count))).reshape(len(roots), -1)
    return (x * (weights @ x)).reshape(-1, count).sum(axis=0)


class MeanNulls:
    """Trials of the mean S/N over some points. A trial changes the data alike for every point."""

    def __init__(self, points: Iterable[Filtered], correlation: Matrix) -> None:
        self._upper, pairs, total = np.triu_indices(len(correlation), 1), [], np.zeros(1, complex)
        excess = correlation - np.diag(correlation.diagonal())
        for filtered in points:
            pairs.append([each[self._upper] for each in filtered.pairs()])
            # A shift hardly changes the statistic's own error, so its mean square over all shifts stands for it.
            seen = np.einsum("aii->ai", filtered.z).reshape(len(excess), -1, 2).sum(axis=2)
            error, x = math.sqrt(np.vdot(excess**2, seen @ seen.T) / 4) or 1, filtered.x.view(complex).T
            total = total + x[:, :, None] * x[:, None, :].conj() * excess / (2 * error)
        self._products, self._variances = np.transpose(pairs, (1, 2, 0))
        self._form = total / len(pairs)

    def sky_scrambles(self, rng: np.random.Generator, count: int) -> Vector:
        skies = rng.standard_normal((count, self._form.shape[1], 3))
        curves = np.array(
            [hellings_downs(sky / np.linalg.norm(sky, axis=1, keepdims=True))[self._upper] for sky in skies]
        )
        return (curves @ self._products / np.sqrt(curves**2 @ self._variances)).mean(axis=1)

    def phase_shifts(self, rng: np.random.Generator, count: int) -> Vector:
        turns = TURNS[rng.integers(len(TURNS), size=(*self._form.shape[:2], count))]
        return (turns * (self._form @ turns.conj())).real.sum(axis=(0, 1))


def null_eigenvalues(filtered: Filtered, correlation: Matrix) -> Vector:
    """The S/N is a sum of squared standard normals with these weights (Hazboun et al. 2023)."""
    roots, size = _roots(filtered.z), filtered.x.shape[1]
    stacked = roots.transpose(0, 2, 1).reshape(-1, size)
    form = stacked @ stacked.T * np.kron(_weights(filtered, correlation), np.ones((size, size)))
    return linalg.eigvalsh(form.T, overwrite_a=True, driver="evd")


def tail(weights: Vector, level: float) -> float:
    """The chance that the weighted sum of squares exceeds the level, to a small relative error however small it is.

    It is the integral of M(s) exp(-s level) / (2 pi i s), with M the generating function, along a path that crosses the
    positive axis. From the saddle point, along rays that lean to the right, nothing cancels.
    """
    if level < 0:
        return 1 - tail(-weights, -level)
    if not weights.max() > 0:
        return 0.0

    def exponent(s: complex) -> complex:
        return complex(-np.log(1 - 2 * s * weights).sum() / 2 - s * level - cmath.log(s))

    pole = 0.5 / weights.max()
    saddle = optimize.brentq(
        lambda s: (weights / (1 - 2 * s * weights)).sum() - level - 1 / s, 1e-12 * pole, (1 - 1e-12) * pole
    )
    width, peak = (2 * ((weights / (1 - 2 * saddle * weights)) ** 2).sum() + saddle**-2) ** -0.5, exponent(saddle).real
    along = integrate.quad(
        lambda t: (RAY * cmath.exp(exponent(saddle + RAY * width * t) - peak)).imag, 0, np.inf, epsrel=1e-6
    )
    return math.exp(peak) * width * along[0] / math.pi


def _weights(filtered: Filtered, correlation: Matrix) -> Matrix:
    """The S/N is the sum of these times X_a'X_b."""
    excess = correlation - np.diag(correlation.diagonal())
    return excess / math.sqrt(2 * np.vdot(excess**2, filtered.pairs()[1]))


def _roots(z: Array) -> Array:
    values, vectors = np.linalg.eigh(z)
    return vectors * np.sqrt(values.clip(0))[:, None, :]
