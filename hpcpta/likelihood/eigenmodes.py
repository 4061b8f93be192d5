"""The data in the basis where the noise is the identity and the background is diagonal.

One eigendecomposition then gives the likelihood at every amplitude of the background.
"""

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
from hpcpta.model.signals.deterministic import Delays
from hpcpta.model.signals.gaussian_process import CommonProcess
from hpcpta.quantities import Indices, Matrix, Vector

ROUNDING = 1e-14  # an eigenvalue below this share of the largest is taken as zero


@dataclass(frozen=True)
class Modes:
    """The data's signal-to-noise eigenmodes. At x times the background's power, mode i is N(0, 1 + x ratios_i)."""

    ratios: Vector  # of the background's variance to the noise's
    squares: Vector  # of the data

    def log_likelihood(self, x: float = 1.0) -> float:
        """Return ln L for a background with x times the power, less a constant that depends on the noise alone."""
        return -0.5 * float(np.sum(self.squares / (1 + x * self.ratios) + np.log1p(x * self.ratios)))


def are_alike(model: Model, values: Vector, pulsars: Sequence[Pulsar]) -> bool:
    """Return whether all pulsars share their dates, timing model and noise, so that C = Gamma (x) K + I (x) N."""

    def noise_of(pulsar: PulsarModel) -> tuple[object, ...]:
        white = {(name, term): values[index] for name, terms in pulsar.white.items() for term, index in terms.items()}
        processes = [
            (process.spectrum, process.basis, len(process.grid), process.cutoff_per_yr, *values[process.indices])
            for process in pulsar.processes
        ]
        return white, processes, pulsar.timing

    # Delays, selections and the solar wind may differ between pulsars that have the same dates.
    if any(pulsar.delays or pulsar.ecorrs for pulsar in model.pulsars):
        return False
    for process in model.processes():
        if process.selection or process.basis.solar_wind or process.basis.function or process.basis.idx_parameter:
            return False
    if len(model.commons) != 1 or model.pulsars[0].timing.columns:
        return False
    first_noise = noise_of(model.pulsars[0])
    if any(noise_of(pulsar) != first_noise for pulsar in model.pulsars):
        return False
    fields = ("toas_s", "errors_s", "backends", "radio_mhz", "design")
    return all(
        np.array_equal(getattr(pulsar, name), getattr(pulsars[0], name)) for pulsar in pulsars for name in fields
    )


class AlikeLikelihood:
    """The dense likelihood of pulsars that are alike, from matrices of one pulsar's size. Their noise is fixed."""

    def __init__(self, model: Model, values: Vector, pulsars: Sequence[Pulsar]) -> None:
        [common] = model.commons
        self._parameters = model.parameters
        self._toas = np.arange(len(pulsars[0].toas_s))
        self._background = process_covariance(common.process, pulsars[:1])
        self._whitener, log_determinant = _whitener(model, values, 0, pulsars[0])
        self._constant = -0.5 * len(pulsars) * (log_determinant + len(self._whitener) * LOG_TWO_PI)
        self._orf_eigenvalues, orf_eigenvectors = linalg.eigh(common.orf(values))
        residuals_s = np.array([pulsar.residuals_s for pulsar in pulsars])
        self._data = orf_eigenvectors.T @ residuals_s @ self._whitener.T

    def modes(self, values: Vector) -> Modes:
        """Return the array's signal-to-noise eigenmodes, as products of the ORF's and of one pulsar's eigenmodes."""
        kernel = self._background.at(values)(self._toas, self._toas)
        pulsar_ratios, vectors = eigenpairs(self._whitener @ kernel @ self._whitener.T)
        ratios = np.outer(self._orf_eigenvalues.clip(0), pulsar_ratios.clip(0))
        return Modes(ratios.ravel(), (self._data @ vectors).ravel() ** 2)

    def __call__(self, point: Vector) -> float:
        """Return ln L at a vector of the background's free parameters, or NaN if its covariance is not finite."""
        try:
            with np.errstate(all="ignore"):
                return self._constant + self.modes(self._parameters.expand(point)).log_likelihood()
        except (linalg.LinAlgError, ValueError):
            return math.nan


def dense_modes(model: Model, values: Vector, pulsars: Sequence[Pulsar]) -> Modes:
    """Return the background's signal-to-noise eigenmodes, from a matrix with a row for each TOA.

    That matrix is Gamma_ab W_a K_ab W_b', for the background's kernel K and each pulsar's whitening matrix W.
    """
    whiteners = [_whitener(model, values, index, pulsar)[0] for index, pulsar in enumerate(pulsars)]
    toas = _consecutive_ranges([whitener.shape[1] for whitener in whiteners])
    rows = _consecutive_ranges([whitener.shape[0] for whitener in whiteners])
    size = sum(map(len, rows))

    def whitened_covariance(common: CommonProcess) -> Matrix:
        kernel = process_covariance(common.process, pulsars).at(values)
        orf = common.orf(values)
        matrix = np.zeros((size, size))
        for a, b in zip(*np.triu_indices(len(pulsars)), strict=True):
            block = whiteners[a] @ kernel(toas[a], toas[b]) @ whiteners[b].T
            matrix[np.ix_(rows[a], rows[b])] = orf[a, b] * block
        return matrix

    data = [
        whitener @ (pulsar.residuals_s - Delays(pulsar_model.delays, pulsar).at(values))
        for whitener, pulsar_model, pulsar in zip(whiteners, model.pulsars, pulsars, strict=True)
    ]
    return _diagonalised(map(whitened_covariance, model.commons), np.concatenate(data))


def reduced_modes(model: Model, values: Vector, pulsars: Sequence[Pulsar]) -> Modes:
    """Return the background's signal-to-noise eigenmodes, from a matrix with a row for each Fourier coefficient.

    That matrix is Gamma_ab R_a R_b', where R_a is pulsar a's whitened response to the common coefficients.
    """
    by_pulsar = [_whitened_response(model, values, index, pulsar) for index, pulsar in enumerate(pulsars)]
    responses, data = zip(*by_pulsar, strict=True)
    stacked = np.vstack(responses)
    pulsar_of_row = np.repeat(np.arange(len(responses)), [len(response) for response in responses])
    columns = _consecutive_ranges([2 * len(common.process.grid) for common in model.commons])

    def whitened_covariance(common: CommonProcess, its_columns: Indices) -> Matrix:
        response = stacked[:, its_columns]
        return response @ response.T * common.orf(values)[np.ix_(pulsar_of_row, pulsar_of_row)]

    return _diagonalised(map(whitened_covariance, model.commons, columns), np.concatenate(data))


def _diagonalised(covariances: Iterator[Matrix], data: Vector) -> Modes:
    """Return the signal-to-noise eigenmodes of whitened data, given each common process's whitened covariance.

    The first covariance is the background's, and the others count as noise. Only their upper triangles are read.
    """
    signal = next(covariances)
    noise = None
    for matrix in covariances:
        noise = matrix + (np.eye(len(data)) if noise is None else noise)
    ratios, vectors = eigenpairs(signal.T, None if noise is None else noise.T)
    return Modes(ratios.clip(0), (data @ vectors) ** 2)


def _whitener(model: Model, values: Vector, index: int, pulsar: Pulsar) -> tuple[Matrix, float]:
    """Return the matrix W that removes a pulsar's timing model and whitens its own noise N, and -ln det W W'.

    W is (TOAs less timing columns, TOAs), and W N W' = I.
    """
    timing = model.timing_basis(index, pulsar)
    toas = np.arange(len(pulsar.toas_s))
    complement = linalg.qr(timing.columns())[0][:, timing.rank :]
    noise = PulsarCovariance(model.pulsars[index], pulsar).at(values)(toas, toas)
    factor = linalg.cholesky(complement.T @ noise @ complement, lower=True)
    return linalg.solve_triangular(factor, complement.T, lower=True), 2 * float(np.log(factor.diagonal()).sum())


def _whitened_response(model: Model, values: Vector, index: int, pulsar: Pulsar) -> tuple[Matrix, Vector]:
    """Compress a pulsar's data to y = R c + unit noise, with its own noise integrated out, and return R and y.

    Here c are the Fourier coefficients of all the common processes, in units of their prior standard deviations. R has
    a column for each, and a row for each combination of them that the pulsar can measure.
    """
    pulsar_model = model.pulsars[index]
    layout = layout_of(model, index)
    commons = [common.process for common in model.commons]
    equations = compress(model, index, pulsar).products(values)
    if equations is None:
        raise linalg.LinAlgError(f"the noise of pulsar {pulsar.name} is not positive")

    matrix = equations.whole()
    own_variances = np.zeros(len(matrix))
    for process in () if in_time_domain(pulsar_model) else pulsar_model.processes:
        own_variances[layout.columns_of(process)] += process.sampled_variances(values).repeat(2)
    kept = np.concatenate([*map(layout.columns_of, commons), [-1]])  # the last is the residuals
    scales = np.sqrt(np.concatenate([*(process.sampled_variances(values).repeat(2) for process in commons), [1]]))
    scaled = np.sqrt(own_variances)[:, None] * matrix
    factor = linalg.cholesky(np.eye(len(scaled)) + scaled * np.sqrt(own_variances), lower=True)
    explained = linalg.solve_triangular(factor, scaled[:, kept], lower=True)
    products = (matrix[np.ix_(kept, kept)] - explained.T @ explained) * np.outer(scales, scales)

    ratios, vectors = linalg.eigh(products[:-1, :-1])
    is_measured = ratios > ROUNDING * ratios[-1]
    roots = np.sqrt(ratios[is_measured])
    vectors = vectors[:, is_measured]
    return roots[:, None] * vectors.T, products[-1, :-1] @ vectors / roots


def _consecutive_ranges(lengths: list[int]) -> list[Indices]:
    """Return 0, 1, 2, ... cut into consecutive ranges of these lengths."""
    return np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
