"""ln L with all of each continuous spectrum, for arrays that have far too many TOAs for the dense engine.

Each pulsar's own power counts in full at all frequencies. The correlations count in full up to the quadrature's end,
through the reduced engine. Above it they are weak, and are taken to second order, as the optimal statistic takes them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.reduced.compression import FixedWhite, free_white, layout_of
from hpcpta.likelihood.reduced.correction import corrected_processes
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.mode_correction import OCTAVES, octave_edges
from hpcpta.likelihood.reduced.observed_pulsar import (
    TIME_SLOTS,
    ObservedPulsar,
    covariance_by_lag,
    first_continuous,
    frequencies_above,
    observed_pulsar,
    slots_per_year,
    variances_above,
)
from hpcpta.model.array import Model
from hpcpta.model.grids import Grid
from hpcpta.model.signals.deterministic import Delays
from hpcpta.quantities import YEAR_S, Matrix, Vector

# Between pulsars, times are rounded to this many slots. They are under three hours long for a span of 16 years.
PAIR_SLOTS = 1 << 16
# The traces are averaged over this many draws of each pulsar's noise. Every draw meets all of the other pulsars', and
# holds hundreds of modes, so the traces' sum is good to about a tenth. All points use the same random numbers.
NOISE_DRAWS = 4
# The edges of the bands in which the strength of the correlations is judged, as multiples of the quadrature's end.
BAND_EDGES = 2.0 ** np.arange(0, 6.5, 0.5)


class WholeValue(NamedTuple):
    """ln L at one point."""

    log_likelihood: float
    doubt: float  # the expected size of the terms that the second order leaves out
    doubt_within: float  # that of what the processes' changes within observations would add


class _Alone(NamedTuple):
    """One pulsar under all its noise but without correlations. P is the inverse covariance, less the timing model."""

    weighted_residuals: Vector  # U'Pr, where U marks each TOA's observation
    weight_root: Matrix  # Q, with Q'Q = U'PU
    whitened_residuals: Vector  # z, with Q'z = U'Pr


def observe(model: Model, index: int, pulsar: Pulsar) -> ObservedPulsar:
    """Return pulsar number `index` summed over its observations.

    The pulsar must be one that `has_fixed_equations`. A sampled EFAC is taken as 1.
    """
    unit_values = model.parameters.expand(np.ones(len(model.parameters.free)))
    timing = model.timing_basis(index, pulsar)
    residuals_s = pulsar.residuals_s - Delays(model.pulsars[index].delays, pulsar).at(unit_values)
    columns = timing.remove_from(np.column_stack([layout_of(model, index).basis(pulsar), residuals_s]))
    white = model.pulsars[index].white_noise(pulsar).covariance(unit_values)
    return observed_pulsar(model, pulsar.toas_s, white, timing, columns)


class WholeSpectrumLikelihood:
    """The likelihood of a model's whole continuous spectra. It takes seconds for a point, so it serves as a check."""

    def __init__(self, model: Model, pulsars: Sequence[ObservedPulsar]) -> None:
        """Take the pulsars as `observe` gives them for this model."""
        self._model = model
        self._pulsars = pulsars
        self._grid = first_continuous(model).grid

    def __call__(self, point: Vector) -> WholeValue:
        """Return ln L at a vector of the free parameters, and how far it may be off."""
        values = self._model.parameters.expand(point)
        pulsars = self._with_all_power(values)
        engine = ReducedLikelihood(self._model, [FixedWhite(pulsar.equations(), None) for pulsar in pulsars])
        gain, doubt = self._weak_correlations(pulsars, values)
        doubts_within = [pulsar.doubt(self._model, index, values) for index, pulsar in enumerate(pulsars)]
        return WholeValue(engine(point) + gain, doubt, math.hypot(*doubts_within))

    def uncorrelated(self, point: Vector) -> float:
        """Return ln L of the whole spectra without any correlation between pulsars, or NaN where it has none."""
        values = self._model.parameters.expand(point)
        try:
            return self._summed(self._with_all_power(values), values)
        except linalg.LinAlgError:  # A search can ask for amplitudes so large that rounding spoils a factorisation.
            return math.nan

    def uncorrelated_gain(self, point: Vector) -> float:
        """Return what the power above the quadrature adds to ln L, without any correlation between pulsars."""
        values = self._model.parameters.expand(point)
        return self.uncorrelated(point) - self._summed(self._with_efacs(values), values)

    def modes(self, point: Vector) -> Matrix:
        """Return a row for each mode of a `ModeCorrection` around this point: its z^2, and then its bands' shares."""
        values = self._model.parameters.expand(point)
        processes = corrected_processes(self._model)
        octaves = np.searchsorted(octave_edges(self._grid), frequencies_above(self._grid, TIME_SLOTS)) - 1
        covariances = []  # by lag, of each band of each process
        powers = []  # that the ORF gives that process in each pulsar
        for common in self._model.commons:
            if common.process in processes:
                parameters = values[common.process.indices]
                variances = variances_above(common.process.spectrum, parameters, self._grid, TIME_SLOTS)
                for octave in range(len(OCTAVES)):
                    covariances.append(covariance_by_lag(np.where(octaves == octave, variances, 0.0), self._grid))
                    powers.append(common.orf(values).diagonal())
        rows = []
        for index, pulsar in enumerate(self._with_all_power(values)):
            alone = self._alone(index, pulsar, values)
            lags = abs(np.subtract.outer(pulsar.slots, pulsar.slots))
            bands = [power[index] * covariance[lags] for power, covariance in zip(powers, covariances, strict=True)]
            directions = linalg.eigh(alone.weight_root @ sum(bands) @ alone.weight_root.T, driver="evd")[1].T
            weights = directions @ alone.weight_root
            shares = [np.sum(weights @ band * weights, axis=1).clip(0) for band in bands]
            rows.append(np.column_stack([(directions @ alone.whitened_residuals) ** 2, *shares]))
        return np.vstack(rows)

    def _with_efacs(self, values: Vector) -> list[ObservedPulsar]:
        """Return the pulsars with their white noise at these values."""
        efacs = [free_white(self._model, index) for index in range(len(self._pulsars))]
        return [
            pulsar.scaled(values[min(efac)]) if efac else pulsar
            for pulsar, efac in zip(self._pulsars, efacs, strict=True)
        ]

    def _with_all_power(self, values: Vector) -> list[ObservedPulsar]:
        """Return the pulsars with their white noise, and the power above the quadrature, at these values."""
        pulsars = self._with_efacs(values)
        return [pulsar.with_power_above(self._model, index, values) for index, pulsar in enumerate(pulsars)]

    def _summed(self, pulsars: Sequence[ObservedPulsar], values: Vector) -> float:
        """Return the sum of the pulsars' own ln L."""
        return sum(self._integrated(index, pulsar, values)[0] for index, pulsar in enumerate(pulsars))

    def _integrated(self, index: int, pulsar: ObservedPulsar, values: Vector) -> tuple[float, Matrix, Vector]:
        """Integrate one pulsar's Fourier coefficients out, whose prior variances are phi.

        With L L' = I + phi^1/2 B'PB phi^1/2, it returns ln L, then G_B phi^1/2 L'^-1, and L^-1 phi^1/2 B'Pr.
        """
        layout = layout_of(self._model, index)
        variances = np.zeros(2 * layout.mode_count)
        for process in self._model.pulsars[index].processes:
            variances[layout.columns_of(process)] += process.variances(values)
        for common in self._model.commons:
            variances[layout.columns_of(common.process)] += common.orf(values)[index, index] * common.variances(values)
        deviations = np.sqrt(variances)
        equations = pulsar.equations()
        precision = np.eye(len(variances)) + equations.matrix[:-1, :-1] * np.outer(deviations, deviations)
        factor = linalg.cholesky(precision, lower=True)
        explained = linalg.solve_triangular(factor, deviations * equations.matrix[-1, :-1], lower=True)
        chi_squared = equations.matrix[-1, -1] - explained @ explained
        log_likelihood = equations.constant - chi_squared / 2 - np.log(factor.diagonal()).sum()
        modes = linalg.solve_triangular(factor, (pulsar.columns[:, :-1] * deviations).T, lower=True).T
        return float(log_likelihood), modes, explained

    def _alone(self, index: int, pulsar: ObservedPulsar, values: Vector) -> _Alone:
        """Return one pulsar under all its noise. With the `modes` E of `_integrated`, U'PU = R' (I - E E') R."""
        _, modes, explained = self._integrated(index, pulsar, values)
        unexplained = pulsar.columns[:, -1] - modes @ explained
        # The square root of I - E E' is I - E [1 + (I - E'E)^1/2]^-1 E'.
        shares, directions = linalg.eigh(modes.T @ modes)
        modes = modes @ directions
        roots = np.sqrt(np.maximum(1 - shares, np.finfo(float).eps))
        weight_root = pulsar.marks - modes / (1 + roots) @ (modes.T @ pulsar.marks)
        whitened_residuals = unexplained + modes / (roots * (1 + roots)) @ (modes.T @ unexplained)
        return _Alone(pulsar.marks.T @ unexplained, weight_root, whitened_residuals)

    def _weak_correlations(self, pulsars: Sequence[ObservedPulsar], values: Vector) -> tuple[float, float]:
        """Return what the correlations above the quadrature add to ln L, and the doubt in that.

        With the Fourier basis F and variances phi of those frequencies, x_a = F'P_a r and Z_a = F'P_a F, they add the
        sum over pairs of Gamma_ab x_a' phi x_b - Gamma_ab^2 tr(Z_a phi Z_b phi) / 2. The trace is the mean square of
        x_a' phi x_b where the residuals are independent noise, and is found so.
        """
        count = len(pulsars)
        commons = [
            common
            for common in self._model.commons
            if common.process.basis.continuous and np.triu(common.orf(values), 1).any()
        ]
        if not commons:
            return 0.0, 0.0
        transforms = np.empty((count, 1 + NOISE_DRAWS, PAIR_SLOTS), np.complex64)
        weights = np.empty((count, len(BAND_EDGES) - 1))
        for index, pulsar in enumerate(pulsars):
            alone = self._alone(index, pulsar, values)
            noise = np.random.default_rng(index).standard_normal((NOISE_DRAWS, len(alone.weight_root)))
            transforms[index] = self._transform(
                pulsar, np.vstack([alone.weighted_residuals, noise @ alone.weight_root])
            )
            weights[index] = self._band_weights(pulsar, alone)

        terms = np.zeros((count, 1 + NOISE_DRAWS, count, 1 + NOISE_DRAWS))
        strengths = np.zeros((len(BAND_EDGES) - 1, count, count))
        for common in commons:
            spectrum = common.process.spectrum
            parameters = values[common.process.indices]
            pairs = np.triu(common.orf(values), 1)
            deviations = np.sqrt(variances_above(spectrum, parameters, self._grid, PAIR_SLOTS)).astype(np.float32)
            scaled = (transforms * deviations).view(np.float32).reshape(-1, 2 * PAIR_SLOTS)
            terms += (scaled @ scaled.T).reshape(terms.shape) * pairs[:, None, :, None]
            roots = np.sqrt(weights * spectrum.variances(self._bands(), parameters)).T
            strengths += roots[:, :, None] * (pairs + pairs.T) * roots[:, None, :]
        snr_squared = float(np.sum(terms[:, 1:, :, 1:] ** 2)) / NOISE_DRAWS**2
        return float(terms[:, 0, :, 0].sum()) - snr_squared / 2, _doubt(strengths, snr_squared)

    def _transform(self, pulsar: ObservedPulsar, series: Matrix) -> Matrix:
        """Return the sums of series(t) exp(-2 pi i f t) over a pulsar's observations, at the frequencies above."""
        slots = pulsar.slots * PAIR_SLOTS // TIME_SLOTS
        phases = 2 * np.pi * frequencies_above(self._grid, 1) * slots / slots_per_year(self._grid, PAIR_SLOTS)
        gridded = np.zeros((len(series), PAIR_SLOTS), np.complex64)
        np.add.at(gridded, (slice(None), slots), series * np.exp(-1j * phases))
        return fft.fft(gridded)

    def _bands(self) -> Grid:
        """Return one frequency in each of the bands above the quadrature, with the width 1/T of an independent mode."""
        frequencies = self._grid.end_per_yr * np.sqrt(BAND_EDGES[:-1] * BAND_EDGES[1:])
        return Grid(frequencies, np.full(len(frequencies), YEAR_S / self._model.span_s), continuous=False)

    def _band_weights(self, pulsar: ObservedPulsar, alone: _Alone) -> Vector:
        """Return the diagonal of Z at the frequencies of the `_bands`, as the mean of a sine's and a cosine's."""
        times_s = pulsar.slots * YEAR_S / slots_per_year(self._grid, TIME_SLOTS)
        squares = np.sum((alone.weight_root @ self._bands().basis(times_s)) ** 2, axis=0)
        return squares.reshape(-1, 2).mean(axis=1)


def _doubt(strengths: Matrix, snr_squared: float) -> float:
    """Return the expected size of the terms of ln L that the second order leaves out.

    Let A be the correlations' covariance in units of the noise, so that `snr_squared` is tr(A^2) / 2. The terms have
    the mean tr(A^3) / 6 and the variance tr(A^4) / 2. Their ratios to tr(A^2) come from `strengths`, which holds A
    between the pulsars at one frequency of each band.
    """
    eigenvalues = np.linalg.eigvalsh(strengths)
    second, third, fourth = (np.diff(BAND_EDGES) @ np.sum(eigenvalues**power, axis=1) for power in (2, 3, 4))
    if not second:
        return 0.0
    return math.hypot(snr_squared * third / second / 3, math.sqrt(snr_squared * fourth / second))
