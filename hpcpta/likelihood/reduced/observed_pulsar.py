"""A pulsar summed over each observation's TOAs, which makes all the power above a quadrature's end cheap to include.

A continuous process is the same at all radio frequencies, so it has one value in each observation. A real pulsar has
tens of thousands of TOAs, but only some hundreds of observations.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, linalg, sparse

from hpcpta.likelihood.protocol import LOG_TWO_PI, eliminate
from hpcpta.likelihood.reduced.normal_equations import NormalEquations
from hpcpta.model.array import Model
from hpcpta.model.grids import Grid
from hpcpta.model.signals.gaussian_process import Process
from hpcpta.model.spectra import ContinuousSpectrum, Spectrum
from hpcpta.model.timing import TimingBasis
from hpcpta.model.white import WhiteCovariance
from hpcpta.quantities import YEAR_S, Indices, Matrix, Vector

# Times are rounded to one of this many slots, which are ten minutes long for a span of 16 years. The TOAs of one slot
# count as one observation.
TIME_SLOTS = 1 << 20
# A pulsar with this many observations takes about a second for each point, and the time goes as their cube.
MOST_OBSERVATIONS = 2000
# A combination of observations with less than this share of the best one's weight lies within the timing model.
LEAST_WEIGHT = 1e-10
# The lags between the TOAs of an observation are rounded up to one of these, in seconds.
SHORT_LAGS_S = 2.0 ** np.arange(-24, 16)


def frequencies_above(grid: Grid, count: int) -> Vector:
    """Return the frequencies in 1/yr with which a quadrature would go on beyond its end, at its last spacing."""
    return grid.end_per_yr + grid.widths[-1] * (np.arange(count) + 0.5)


def variances_above(spectrum: Spectrum, parameters: Vector, grid: Grid, count: int) -> Vector:
    """Return S(f) df at the `frequencies_above` a quadrature, with all power beyond those spread evenly over them.

    On times that are rounded to `count` slots, that last part is white noise which the TOAs of one slot share.
    """
    assert isinstance(spectrum, ContinuousSpectrum)
    spacing = grid.widths[-1]
    beyond = spectrum.variance_above(grid.end_per_yr + count * spacing, parameters)
    return spectrum.density(frequencies_above(grid, count), parameters) * spacing + beyond / count


def slots_per_year(grid: Grid, count: int) -> float:
    """Return the rate of `count` time slots, such that a sum over the `frequencies_above` a quadrature is an FFT."""
    return float(count * grid.widths[-1])


@lru_cache(maxsize=4)  # All pulsars ask in turn for the same common spectra.
def covariance_above(spectrum: Spectrum, parameters: tuple[float, ...], grid: Grid) -> Vector:
    """Return the sum of S(f) df cos(2 pi f lag) over all frequencies above a quadrature, at lags of whole slots."""
    return covariance_by_lag(variances_above(spectrum, np.array(parameters), grid, TIME_SLOTS), grid)


def covariance_by_lag(variances: Vector, grid: Grid) -> Vector:
    """Return the covariance at lags of whole slots, given the variances at the `frequencies_above` a quadrature."""
    sums = fft.ifft(variances, norm="forward")
    phases = 2 * np.pi * frequencies_above(grid, 1) * np.arange(TIME_SLOTS) / slots_per_year(grid, TIME_SLOTS)
    return sums.real * np.cos(phases) - sums.imag * np.sin(phases)


def first_continuous(model: Model) -> Process:
    """Return one of the model's continuous processes. All of them have the same span and the same quadrature."""
    return next(process for process in model.processes() if process.basis.continuous)


def observations_in(model: Model, toas_s: Vector) -> tuple[Indices, Indices]:
    """Return the time slots that hold any of these TOAs, and for each TOA the place of its slot among them."""
    process = first_continuous(model)
    years = (toas_s - process.basis.first_s) / YEAR_S
    slots = np.rint(years * slots_per_year(process.grid, TIME_SLOTS)).astype(np.intp)
    return np.unique(slots, return_inverse=True)


def gains_by_observations(model: Model, toas_s: Vector) -> bool:
    """Return whether a pulsar has at least two TOAs to an observation, and few enough observations to go by them."""
    return len(observations_in(model, toas_s)[0]) <= min(MOST_OBSERVATIONS, len(toas_s) / 2)


@dataclass(frozen=True)
class ObservedPulsar:
    """A pulsar's normal equations, split into what its observations' means say and what is left.

    Let U mark each TOA's observation, X = [B r] hold the Fourier basis and the residuals, and P be the inverse of the
    white noise with the timing model projected out. Then U'PU = R'R, U'PX = R'G and X'PX = G'G + `within`. Further
    noise with the covariance K between observations turns G'G into G' S^-1 G, where S = I + R K R'.
    """

    slots: Indices  # of the observations
    marks: Matrix  # R, as (combinations of observations, observations)
    columns: Matrix  # G, as (combinations of observations, columns of X)
    within: NormalEquations
    # The sum of 1/variance^2 over the TOAs that follow another of their observation by each of the SHORT_LAGS_S.
    lag_weights: Vector

    def scaled(self, efac: float) -> "ObservedPulsar":
        """Return the pulsar with white noise whose standard deviations are all `efac` times as large."""
        within = self.within.scaled(efac)
        return ObservedPulsar(self.slots, self.marks / efac, self.columns / efac, within, self.lag_weights / efac**4)

    def with_power_above(self, model: Model, index: int, values: Vector) -> "ObservedPulsar":
        """Return pulsar number `index` with the power above the model's quadrature added to its noise.

        That covers its own continuous processes, and its own share of the common ones, at these parameter values.
        """
        lags = np.abs(self.slots[:, None] - self.slots)
        covariance = np.zeros(lags.shape)
        for process, share in _continuous_shares(model, index, values):
            parameters = tuple(values[process.indices])
            covariance += share * covariance_above(process.spectrum, parameters, process.grid)[lags]
        factor = linalg.cholesky(np.eye(len(self.marks)) + self.marks @ covariance @ self.marks.T, lower=True)
        constant = self.within.constant - float(np.log(factor.diagonal()).sum())
        return ObservedPulsar(
            self.slots,
            linalg.solve_triangular(factor, self.marks, lower=True),
            linalg.solve_triangular(factor, self.columns, lower=True),
            NormalEquations(self.within.matrix, constant, self.within.degrees_of_freedom),
            self.lag_weights,
        )

    def doubt(self, model: Model, index: int, values: Vector) -> float:
        """Return the expected size of the error in ln L from taking the processes as constant within observations.

        Between TOAs that are t apart, the power above the frequency 1 / (2 pi t) is like white noise. If that is a
        share d of each TOA's variance, ln L changes by about sqrt(sum d^2 / 2). Only an index near 1 makes that matter.
        """
        frequencies = YEAR_S / (2 * np.pi * SHORT_LAGS_S)
        variances = np.zeros(len(frequencies))
        for process, share in _continuous_shares(model, index, values):
            parameters = values[process.indices]
            variances += [share * process.spectrum.variance_above(frequency, parameters) for frequency in frequencies]
        return float(np.sqrt(self.lag_weights @ variances**2 / 2))

    def equations(self) -> NormalEquations:
        """Return the normal equations of the Fourier basis and the residuals, as the reduced engine takes them."""
        matrix = self.within.matrix + self.columns.T @ self.columns
        return NormalEquations(matrix, self.within.constant, self.within.degrees_of_freedom)


def _continuous_shares(model: Model, index: int, values: Vector) -> list[tuple[Process, float]]:
    """Return the continuous processes in pulsar number `index`, each with the factor that an ORF gives its power."""
    shares = [(common.process, common.orf(values)[index, index]) for common in model.commons]
    shares += [(process, 1.0) for process in model.pulsars[index].processes]
    return [(process, share) for process, share in shares if process.basis.continuous]


def _lag_weights(toas_s: Vector, observation_of_toa: Indices, variances: Vector) -> Vector:
    """Return the sum of 1/variance^2 over the TOAs that follow another of their observation by each short lag."""
    order = np.argsort(toas_s, kind="stable")
    lags_s = np.diff(toas_s[order])
    follows = (np.diff(observation_of_toa[order]) == 0) & (lags_s > 0)
    places = np.searchsorted(SHORT_LAGS_S[:-1], lags_s[follows])
    return np.bincount(places, variances[order[1:][follows]] ** -2, minlength=len(SHORT_LAGS_S)).astype(float)


def observed_pulsar(
    model: Model, toas_s: Vector, white: WhiteCovariance, timing: TimingBasis, columns: Matrix
) -> ObservedPulsar:
    """Sum a pulsar's `columns` = [B r] over its observations, under fixed white noise and less its timing model."""
    slots, observation_of_toa = observations_in(model, toas_s)
    toa_count = len(toas_s)
    marks = sparse.csr_array((np.ones(toa_count), (np.arange(toa_count), observation_of_toa)))
    thin = sparse.csr_array(white.whiten(sparse.hstack([timing.bins, marks], format="csr")))
    full = white.whiten(np.hstack([timing.broad, columns]))
    mixed = thin.T @ full
    products = np.block([[(thin.T @ thin).toarray(), mixed], [mixed.T, full.T @ full]])

    ends = np.cumsum([timing.bins.shape[1], len(slots), timing.broad.shape[1]])
    of_bins, of_marks, of_broad, of_columns = np.split(np.arange(len(products)), ends)
    order = np.concatenate([of_bins, of_broad, of_marks, of_columns])
    eliminated = eliminate(products[np.ix_(order, order)], timing.rank)
    assert eliminated is not None  # The timing model's basis is orthonormal, and the white noise is positive.
    timing_log_determinant, matrix = eliminated
    degrees_of_freedom = toa_count - timing.rank
    constant = -0.5 * (white.log_determinant() + timing_log_determinant + degrees_of_freedom * LOG_TWO_PI)

    count = len(slots)
    weights, combinations = linalg.eigh(matrix[:count, :count], driver="evd")
    is_measured = weights > LEAST_WEIGHT * products.diagonal()[of_marks].max()
    roots = np.sqrt(weights[is_measured])[:, None]
    combinations = combinations[:, is_measured].T
    summed = combinations @ matrix[:count, count:] / roots
    within = NormalEquations(matrix[count:, count:] - summed.T @ summed, constant, degrees_of_freedom)
    lag_weights = _lag_weights(toas_s, observation_of_toa, white.variances)
    return ObservedPulsar(slots, roots * combinations, summed, within, lag_weights)
