"""The data in the basis where the noise is the identity and the background is diagonal."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.dense.covariance import PulsarCovariance, process_covariance
from hpcpta.likelihood.protocol import LOG_TWO_PI
from hpcpta.likelihood.reduced.compression import compress, in_time_domain, layout_of
from hpcpta.linalg.lapack import eigenpairs
from hpcpta.model.array import Model, PulsarModel
from hpcpta.model.delays import Delays
from hpcpta.model.process import CommonProcess
from hpcpta.quantities import Indices, Matrix, Vector

ROUNDING = 1e-14  # of an eigenvalue, as a share of the largest


@dataclass(frozen=True)
class Modes:
    """Mode i is normal, with variance 1 + x ratios_i when the background has x times its power."""

    ratios: Vector
    squares: Vector  # of the data

    def log_likelihood(self, x: float = 1.0) -> float:
        """Less a constant that depends on the noise alone."""
        return -0.5 * float(np.sum(self.squares / (1 + x * self.ratios) + np.log1p(x * self.ratios)))


def are_alike(model: Model, values: Vector, pulsars: Sequence[Pulsar]) -> bool:
    """Whether all pulsars share their dates, timing model and noise, so that C = Gamma (x) K + I (x) N."""

    def noise(own: PulsarModel) -> tuple[object, ...]:
        white = {(backend, term): values[slot] for backend, terms in own.white.items() for term, slot in terms.items()}
        red = [(p.spectrum, p.basis, len(p.grid), p.cutoff_per_yr, *values[p.slots]) for p in own.processes]
        return white, red, own.timing

    # Delays, selections and the solar wind may differ between pulsars that have the same dates.
    if any(own.delays or own.ecorrs for own in model.pulsars):
        return False
    if any(p.selection or p.basis.solar_wind or p.basis.function or p.basis.index_slot for p in model.processes()):
        return False
    first = noise(model.pulsars[0])
    if len(model.commons) != 1 or model.pulsars[0].timing.columns or any(noise(own) != first for own in model.pulsars):
        return False
    fields = ("toas_s", "errors_s", "backends", "radio_mhz", "design")
    return all(np.array_equal(getattr(p, name), getattr(pulsars[0], name)) for p in pulsars for name in fields)


class AlikeLikelihood:
    """The dense likelihood of pulsars that are alike, from matrices of one pulsar's size. Their noise is fixed."""

    def __init__(self, model: Model, values: Vector, pulsars: Sequence[Pulsar]) -> None:
        [common] = model.commons
        self._parameters, self._toas = model.parameters, np.arange(len(pulsars[0].toas_s))
        self._background = process_covariance(common.process, pulsars[:1])
        self._whitener, log_determinant = _whitener(model, values, 0, pulsars[0])
        self._constant = -0.5 * len(pulsars) * (log_determinant + len(self._whitener) * LOG_TWO_PI)
        self._sky_ratios, sky = linalg.eigh(common.matrix(values))
        self._data = sky.T @ np.array([pulsar.residuals_s for pulsar in pulsars]) @ self._whitener.T

    def modes(self, values: Vector) -> Modes:
        kernel = self._background.at(values)(self._toas, self._toas)
        ratios, vectors = eigenpairs(self._whitener @ kernel @ self._whitener.T)
        return Modes(np.outer(self._sky_ratios.clip(0), ratios.clip(0)).ravel(), (self._data @ vectors).ravel() ** 2)

    def __call__(self, point: Vector) -> float:
        try:
            with np.errstate(all="ignore"):
                return self._constant + self.modes(self._parameters.expand(point)).log_likelihood()
        except (linalg.LinAlgError, ValueError):
            return math.nan


def dense_modes(model: Model, values: Vector, pulsars: Sequence[Pulsar]) -> Modes:
    """From the eigenvectors of Gamma_ab W_a K_ab W_b', which has a row for each TOA."""
    whiteners = [_whitener(model, values, index, pulsar)[0] for index, pulsar in enumerate(pulsars)]
    toas, rows = (_runs([whitener.shape[axis] for whitener in whiteners]) for axis in (1, 0))

    def whitened(common: CommonProcess) -> Matrix:
        kernel, matrix = process_covariance(common.process, pulsars).at(values), np.zeros((rows[-1][-1] + 1,) * 2)
        correlation = common.matrix(values)
        for a, b in zip(*np.triu_indices(len(pulsars)), strict=True):
            block = whiteners[a] @ kernel(toas[a], toas[b]) @ whiteners[b].T
            matrix[np.ix_(rows[a], rows[b])] = correlation[a, b] * block
        return matrix

    every = zip(whiteners, model.pulsars, pulsars, strict=True)
    data = [whitener @ (pulsar.residuals_s - Delays(own.delays, pulsar).at(values)) for whitener, own, pulsar in every]
    return _diagonalised(map(whitened, model.commons), np.concatenate(data))


def reduced_modes(model: Model, values: Vector, pulsars: Sequence[Pulsar]) -> Modes:
    """From the eigenvectors of Gamma_ab R_a R_b', which has at most a row for each pulsar's sine and cosine."""
    roots, data = zip(*(_waves_seen(model, values, index, pulsar) for index, pulsar in enumerate(pulsars)), strict=True)
    stacked, owners = np.vstack(roots), np.repeat(np.arange(len(roots)), [len(root) for root in roots])
    columns = _runs([2 * len(common.process.grid) for common in model.commons])

    def whitened(common: CommonProcess, own: Indices) -> Matrix:
        root = stacked[:, own]
        return root @ root.T * common.matrix(values)[np.ix_(owners, owners)]

    return _diagonalised(map(whitened, model.commons, columns), np.concatenate(data))


def _diagonalised(commons: Iterator[Matrix], data: Vector) -> Modes:
    """From upper triangles. The first is the background's, and the other common processes are noise."""
    signal, noise = next(commons), None
    for matrix in commons:
        noise = matrix + (np.eye(len(data)) if noise is None else noise)
    ratios, vectors = eigenpairs(signal.T, None if noise is None else noise.T)
    return Modes(ratios.clip(0), (data @ vectors) ** 2)


def _whitener(model: Model, values: Vector, index: int, pulsar: Pulsar) -> tuple[Matrix, float]:
    """W, which removes the timing model and has W N W' = I for the pulsar's own noise N; and -ln det W W'."""
    timing, toas = model.timing_basis(index, pulsar), np.arange(len(pulsar.toas_s))
    kept = linalg.qr(timing.columns())[0][:, timing.rank :]
    noise = PulsarCovariance(model.pulsars[index], pulsar).at(values)(toas, toas)
    factor = linalg.cholesky(kept.T @ noise @ kept, lower=True)
    return linalg.solve_triangular(factor, kept.T, lower=True), 2 * float(np.log(factor.diagonal()).sum())


def _waves_seen(model: Model, values: Vector, index: int, pulsar: Pulsar) -> tuple[Matrix, Vector]:
    """R and y, such that y = R c + unit noise holds all that the pulsar says of the common unit coefficients c."""
    own, layout, commons = model.pulsars[index], layout_of(model, index), [each.process for each in model.commons]
    if (gram := compress(model, index, pulsar).at(values)) is None:
        raise linalg.LinAlgError(f"the noise of pulsar {pulsar.name} is not positive")

    matrix = gram.whole()
    variances = np.zeros(len(matrix))
    for process in () if in_time_domain(own) else own.processes:
        variances[layout.columns_of(process)] += process.sampled_variances(values).repeat(2)
    wanted = np.concatenate([*map(layout.columns_of, commons), [-1]])
    scales = np.sqrt(np.concatenate([*(process.sampled_variances(values).repeat(2) for process in commons), [1]]))
    scaled = np.sqrt(variances)[:, None] * matrix
    factor = linalg.cholesky(np.eye(len(scaled)) + scaled * np.sqrt(variances), lower=True)
    explained = linalg.solve_triangular(factor, scaled[:, wanted], lower=True)
    form = (matrix[np.ix_(wanted, wanted)] - explained.T @ explained) * np.outer(scales, scales)
    ratios, vectors = linalg.eigh(form[:-1, :-1])
    seen = ratios > ROUNDING * ratios[-1]
    sizes, vectors = np.sqrt(ratios[seen]), vectors[:, seen]
    return sizes[:, None] * vectors.T, form[-1, :-1] @ vectors / sizes


def _runs(lengths: list[int]) -> list[Indices]:
    return np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
