"""The optimal statistic, its distribution without correlations, and the pair correlations by angle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced.compression import Compressed
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.likelihood.reduced.own_noise import OwnNoise
from hpcpta.linalg import batched
from hpcpta.model.array import Model
from hpcpta.model.correlations import hellings_downs
from hpcpta.model.spectra import PowerLaw
from hpcpta.quantities import YEAR_S, Array, Indices, Matrix, Vector

MOST_BINS = 15
MOST_BINNED_PULSARS = 100  # the pairs' covariance grows as the fourth power of their count


@dataclass(frozen=True)
class Statistic:
    a2: float
    sigma: float  # where there are no correlations
    snr: float


@dataclass(frozen=True)
class Filtered:
    """Each pulsar's X = B'Pr and Z = B'PB, with the basis B scaled by the background's own standard deviations."""

    x: Matrix  # (pulsars, columns)
    z: Array  # (pulsars, columns, columns)
    a2: float  # the background's squared amplitude

    def pairs(self) -> tuple[Matrix, Matrix]:
        """X_a'X_b, and its variance tr(Z_a Z_b) where there are no correlations. The diagonals are zero."""
        return _pairs(self.x, self.z)

    def statistic(self, correlation: Matrix) -> Statistic:
        """A^2 = sum Gamma_ab X_a' phi X_b / sum Gamma_ab^2 tr(Z_a phi Z_b phi), for the spectrum phi at A = 1."""
        return _statistic(*self.pairs(), correlation, self.a2)


class NoiseFilter:
    """Weighs the residuals by their covariance without correlations."""

    def __init__(self, model: Model, pulsars: Sequence[Compressed]) -> None:
        self._model, self._own, layout = model, OwnNoise(model, pulsars), Layout(model.commons)
        self._columns = [layout.columns_of(each.process) for each in model.commons]
        self._summary, self._wide = self._own.empty_summary(), self._own.empty_summary()

    def at(self, point: Vector) -> Filtered:
        """NaN where the covariance is not positive."""
        values, summary, lanes = self._model.parameters.expand(point), self._summary, self._own.lane_of
        with np.errstate(all="ignore"):
            self._own.summarise(values, summary)
            variances = summary.variances.copy()
            spectra = [common.process.sampled_variances(values).repeat(2) for common in self._model.commons]
            for common, columns, spectrum in zip(self._model.commons, self._columns, spectra, strict=True):
                variances[np.ix_(columns, lanes)] += np.outer(spectrum, common.correlation.diagonal())
            batched.widen(summary.gram, summary.linear, variances, self._wide.gram, self._wide.linear)
            background = self._model.commons.index(self._model.background)
            columns, scales = self._columns[background], np.sqrt(spectra[background])
            x = self._wide.linear[np.ix_(columns, lanes)].T * scales
            x[np.isnan(summary.constant[lanes])] = np.nan
            z = batched.unstacked(self._wide.gram, lanes)[:, columns[:, None], columns] * np.outer(scales, scales)
            return Filtered(np.ascontiguousarray(x), np.ascontiguousarray(z), self._squared_amplitude(values))

    def _squared_amplitude(self, values: Vector) -> float:
        """In the community's convention. A spectrum that has no amplitude is its own unit."""
        process = self._model.background.process
        if isinstance(process.spectrum, PowerLaw):
            return float(process.spectrum.level(values[process.slots[0]])) * 12 * math.pi**2 / YEAR_S**2
        slots = [slot for slot in process.slots if self._model.parameters.every[slot].key == "log10_A"]
        return float(100.0 ** values[slots[0]]) if slots else 1.0


def sky_scrambles(rng: np.random.Generator, filtered: Filtered, count: int) -> Vector:
    """The S/N with the pulsars put at random places on the sky."""
    products, variances = filtered.pairs()
    skies = rng.standard_normal((count, len(products), 3))
    skies /= np.linalg.norm(skies, axis=2, keepdims=True)
    return np.array([_statistic(products, variances, hellings_downs(sky), 1).snr for sky in skies])


def phase_shifts(rng: np.random.Generator, filtered: Filtered, correlation: Matrix, count: int) -> Vector:
    """The S/N with a random phase added to each pulsar at each frequency."""
    # As complex numbers, x = sine + i cosine, a shift is a factor, and Z falls into the means of x x* and of x x.
    (ss, sc), (cs, cc) = ([filtered.z[:, i::2, j::2] for j in (0, 1)] for i in (0, 1))
    moments = np.stack([ss + cc + 1j * (cs - sc), ss - cc + 1j * (cs + sc)], axis=1) / math.sqrt(2)
    shifted, values = np.empty_like(moments), []
    for turns in np.exp(1j * rng.uniform(0, 2 * np.pi, (count, *ss.shape[:2]))):
        np.multiply(moments, turns[:, None, :, None], out=shifted)
        shifted *= np.stack([turns.conj(), turns], axis=1)[:, :, None, :]
        pairs = _pairs((filtered.x.view(complex) * turns).view(float), shifted.view(float))
        values.append(_statistic(*pairs, correlation, 1).snr)
    return np.array(values)


def false_alarm(snr: float, null: Vector) -> float:
    """The data count as one more trial, which makes the probability uniform under the null, and never zero."""
    return (1 + int(np.count_nonzero(null >= snr))) / (1 + len(null))


@dataclass(frozen=True)
class Binned:
    """Estimates of Gamma, in bins of angle that hold equally many pairs."""

    pulsars: int
    pairs: Indices
    angles_deg: Vector
    correlations: Vector
    expected: Vector  # Hellings-Downs, under the same weights
    covariance: Matrix


def binned(filtered: Filtered, positions: Matrix) -> Binned:
    """Each bin has the weights of least variance, given the covariance between pairs that a background causes."""
    best = np.sort(np.argsort(-np.einsum("aij,aij->a", filtered.z, filtered.z))[:MOST_BINNED_PULSARS])
    filtered, positions = Filtered(filtered.x[best], filtered.z[best], filtered.a2), positions[best]
    upper, curve = np.triu_indices(len(best), 1), hellings_downs(positions)
    products, variances = (each[upper] for each in filtered.pairs())
    angles = np.degrees(np.arccos(np.clip(positions @ positions.T, -1, 1)))[upper]
    # Each pair in units of its own error, since the errors span many orders of magnitude.
    roots = np.sqrt(variances)
    covariance = pair_covariance(filtered.z, curve) / np.outer(roots, roots)
    bins = np.array_split(np.argsort(angles), min(MOST_BINS, math.ceil(math.sqrt(len(angles)))))
    weights = np.zeros((len(bins), len(angles)))
    for row, members in zip(weights, bins, strict=True):
        row[members] = linalg.lstsq(covariance[np.ix_(members, members)], roots[members])[0]
        row /= row @ roots
    return Binned(
        len(best),
        np.array([len(members) for members in bins]),
        np.array([np.average(angles[members], weights=variances[members]) for members in bins]),
        weights @ (products / roots),
        weights @ (curve[upper] * roots),
        weights @ covariance @ weights.T,
    )


def pair_covariance(z: Array, correlation: Matrix) -> Matrix:
    """Of X_a'X_b and X_c'X_d, for a < b and c < d: <K_ac, K_bd> + <K_ad, K_bc>, where K_ac is that of X_a and X_c.

    K_aa = Z_a, and otherwise K_ac = Gamma_ac Z_a Z_c.
    """
    count, upper = len(z), np.triu_indices(len(z), 1)
    blocks = z[:, None] @ z
    blocks *= correlation[:, :, None, None]
    blocks[np.diag_indices(count)] = z
    blocks = blocks.reshape(count, count, -1)
    products = (blocks[a] @ blocks[b].T for a, b in zip(*upper, strict=True))
    return np.array([(each + each.T)[upper] for each in products])


def _pairs(x: Matrix, z: Array) -> tuple[Matrix, Matrix]:
    flat, apart = z.reshape(len(z), -1), 1 - np.eye(len(z))
    return x @ x.T * apart, flat @ flat.T * apart


def _statistic(products: Matrix, variances: Matrix, correlation: Matrix, a2: float) -> Statistic:
    signal, weight = np.vdot(correlation, products) / 2, np.vdot(correlation**2, variances) / 2
    if not weight > 0:
        return Statistic(math.nan, math.nan, math.nan)
    return Statistic(float(a2 * signal / weight), a2 / math.sqrt(weight), float(signal / math.sqrt(weight)))
