"""Sets the arrays that hold a pulsar against each other, for `check` and the report. It needs no chains."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hpcpta.analysis.data_checks import OUTLIER_SIGMA, assumed_white_noise
from hpcpta.analysis.outliers import screening_basis
from hpcpta.data.pulsar import Pulsar
from hpcpta.inference.array_agreement import JointFit, LogPValues, fit_noise
from hpcpta.inference.white_fit import fitted_white_noise
from hpcpta.likelihood.reduced.normal_equations import normal_equations
from hpcpta.model.array import Model
from hpcpta.model.grids import harmonic_grid
from hpcpta.model.parameters import Role
from hpcpta.model.selection import InArray
from hpcpta.model.signals.deterministic import Delay
from hpcpta.model.signals.gaussian_process import Process
from hpcpta.model.spectra import PowerLaw
from hpcpta.model.timing import TimingBasis, quadratic
from hpcpta.model.white import WhiteCovariance
from hpcpta.quantities import DAY_S, Indices, Matrix, Vector

# The slow delay has harmonics of a period this much longer than the data, so that its two ends need not meet.
PERIOD_OVER_SPAN = 1.5
# Their count is one for this many days with an observation, which leaves most of the data to test them, within limits.
DAYS_PER_HARMONIC = 6
HARMONICS = (2, 30)
SLOW_START = (-13.5, 3.0)  # the log10 amplitude and the slope at which its power law starts
SLOW_BOUNDS = ((-19.0, -9.0), (0.0, 7.0))
# The quantile of its prior at which a parameter of the noise starts: an amplitude high enough for the data to feel it.
AMPLITUDE_START = 0.72
OTHER_START = 0.4
FAR_LEVEL = 0.001  # A prior's range is taken to run from this quantile to one minus it.
TIME_BINS = 60  # over the pulsar's span, in which each array's residuals are averaged


@dataclass(frozen=True)
class ArrayView:
    """What one array sees of a pulsar's slow delay, as mean residuals without its own timing model and noise."""

    mjd: Vector
    residuals_s: Vector
    errors_s: Vector
    log_p_value: float | None  # of its difference from the other arrays, or None if they have no span in common


@dataclass(frozen=True)
class Agreement:
    """The slow delay of one pulsar that its arrays give together, less a quadratic, and what each of them sees."""

    mjd: Vector
    delays_s: Vector
    arrays: Mapping[str, ArrayView]


@dataclass(frozen=True)
class _Part:
    """One array's TOAs of the pulsar, with what is to be integrated out of them."""

    pulsar: Pulsar
    timing: TimingBasis
    white: WhiteCovariance
    noise: Mapping[Process, Indices]  # for each of its columns that count as noise, the column whose variance it takes

    def columns(self, values: Vector) -> Matrix:
        """Return the columns of the array's noise at its TOAs."""
        columns = [process.basis_matrix(self.pulsar, values)[:, -len(used) :] for process, used in self.noise.items()]
        return np.hstack([np.zeros((len(self.pulsar.toas_s), 0)), *columns])


def compare_arrays(model: Model, index: int, pulsar: Pulsar) -> Agreement | None:
    """Return what each array sees of a joined pulsar's slow delay. None unless two have TOAs to spare and white noise.

    Every process counts as noise of each array, at fitted parameters, but for the slow part of achromatic ones.
    """
    if len(pulsar.array_toas) < 2 or not model.pulsars[index].has_white_noise:
        return None
    days = len(np.unique(pulsar.toas_s // DAY_S))
    grid = harmonic_grid(int(np.clip(days // DAYS_PER_HARMONIC, *HARMONICS)), PERIOD_OVER_SPAN * np.ptp(pulsar.toas_s))
    by_array = {array: _part(model, index, pulsar, array, grid.frequencies[-1]) for array in pulsar.array_toas}
    parts = {array: part for array, part in by_array.items() if part}
    if len(parts) < 2:
        return None

    def slow_columns(toas_s: Vector) -> Matrix:
        return grid.basis(toas_s - pulsar.toas_s.min())

    values, fitted, bounds = _starting_values(model, parts)
    matrices = []
    for part in parts.values():
        columns = np.column_stack([part.columns(values), slow_columns(part.pulsar.toas_s), part.pulsar.residuals_s])
        matrices.append(normal_equations(part.white, part.timing, columns).matrix)

    def variances_at(point: Vector) -> list[Vector]:
        """Return the variances of each array's noise and of the slow delay, whose power law ends the point."""
        at_point = values.copy()
        at_point[fitted] = point[:-2]
        of_parts = [
            [process.variances(at_point)[used] for process, used in part.noise.items()] for part in parts.values()
        ]
        return [*(np.concatenate([[], *rows]) for rows in of_parts), PowerLaw().variances(grid, point[-2:]).repeat(2)]

    fit = fit_noise(matrices, variances_at, np.append(values[fitted], SLOW_START), np.vstack([bounds, SLOW_BOUNDS]))
    return _agreement(pulsar, parts, fit, fit.log_p_values(grid.frequencies.repeat(2)), values, slow_columns)


def log_p_values_of(agreements: Mapping[str, Agreement]) -> LogPValues:
    """Return, by pulsar and by array, ln of the chance of that array's difference from the others."""
    return {
        pulsar: {array: view.log_p_value for array, view in agreement.arrays.items()}
        for pulsar, agreement in agreements.items()
    }


def _part(model: Model, index: int, pulsar: Pulsar, array: str, highest_per_yr: float) -> _Part | None:
    """Return one array's part of a joined pulsar, or None if its timing model leaves no TOA free.

    Its events are integrated out with its timing model. A single source is left in, since all arrays see it alike.
    """
    toas = pulsar.of_arrays([array])
    of_array = model.pulsars[index].of_arrays([array])
    signals = [signal for signal in of_array.signals if not (isinstance(signal, Delay) and signal.role is Role.SOURCE)]
    model = model.with_pulsar(index, replace(of_array, signals=tuple(signals)))
    timing = screening_basis(model, index, toas)
    if timing is None:
        return None
    is_sampled = any(map(model.parameters.is_free, of_array.white_indices))
    white = fitted_white_noise(toas, timing, OUTLIER_SIGMA) if is_sampled else assumed_white_noise(model, index, toas)
    processes = [
        *of_array.processes,
        *(common.process for common in model.commons if not common.process.basis.function),
    ]
    noise = {process: _noise_columns(process, highest_per_yr) for process in processes}
    return _Part(toas, timing, white, {process: used for process, used in noise.items() if len(used)})


def _noise_columns(process: Process, highest_per_yr: float) -> Indices:
    """Return, for each of a process's last columns that count as an array's noise, the one whose variance it takes.

    Up to the slow delay's highest frequency, an achromatic process is part of what is compared. But one that is an
    array's own goes on there at the level that it has above, since noise that is white in time is no red noise.
    """
    columns = np.arange(2 * len(process.grid))
    if not _is_achromatic(process):
        return columns
    faster = columns[(process.grid.frequencies > highest_per_yr).repeat(2)]
    return columns.clip(faster[0]) if process.basis.array and len(faster) else faster


def _is_achromatic(process: Process) -> bool:
    """Return whether a process is the same delay in all of an array's TOAs, as red noise is."""
    basis = process.basis
    selection = basis.selection.selection if isinstance(basis.selection, InArray) else basis.selection
    return not (basis.chromatic_index or basis.idx_parameter or basis.solar_wind or basis.function or selection)


def _starting_values(model: Model, parts: Mapping[str, _Part]) -> tuple[Vector, list[int], Matrix]:
    """Return the full vector at which the fit of the noise starts, the indices that it varies, and their bounds.

    An optional process is on, and a sampled count of frequencies is at its most.
    """
    parameters = model.parameters
    of_spectra = {int(index) for part in parts.values() for process in part.noise for index in process.indices}
    values = parameters.expand(np.zeros(len(parameters.free)))
    bounds = {}
    for index, prior in zip(parameters.free_indices.tolist(), parameters.prior.priors, strict=True):
        if prior.is_discrete:
            values[index] = prior.whole_numbers[-1]
        elif index in of_spectra:
            values[index] = prior.quantile(AMPLITUDE_START if "log10" in parameters.all[index].key else OTHER_START)
            bounds[index] = prior.quantile(FAR_LEVEL), prior.quantile(1 - FAR_LEVEL)
        else:
            values[index] = prior.quantile(0.5)
    return values, list(bounds), np.reshape(list(bounds.values()), (-1, 2))


def _agreement(
    pulsar: Pulsar,
    parts: Mapping[str, _Part],
    fit: JointFit,
    log_p_values: list[float | None],
    values: Vector,
    slow_columns: Callable[[Vector], Matrix],
) -> Agreement:
    """Return the fitted slow delay, and each array's residuals less its own noise and timing model, in bins of time.

    Those are fitted to each array alone, since a joint fit would bend them until the arrays look alike. Only the
    quadratic, which no array measures, is made to match the joint delay's.
    """
    first_s = pulsar.toas_s.min()
    bin_s = np.ptp(pulsar.toas_s) / TIME_BINS
    times_s = np.linspace(first_s, pulsar.toas_s.max(), 2 * TIME_BINS)
    trend = np.polynomial.Polynomial.fit(times_s, slow_columns(times_s) @ fit.shared, 2)
    views = {}
    for number, (array, part) in enumerate(parts.items()):
        toas_s = part.pulsar.toas_s
        alone = fit.alone(number)
        slow_s = slow_columns(toas_s) @ alone.shared
        left_s = part.pulsar.residuals_s - part.columns(values) @ alone.own[0] - slow_s
        design = part.timing.columns()
        weighted = part.white.solve(design)
        left_s -= design @ linalg.lstsq(weighted.T @ design, weighted.T @ left_s)[0]

        bins = np.unique(np.minimum((toas_s - first_s) // bin_s, TIME_BINS - 1), return_inverse=True)[1]
        weights = part.white.solve(np.ones((len(toas_s), 1)))[:, 0].clip(1e-30)  # which allow for ECORR
        totals = np.bincount(bins, weights)
        mjd = np.bincount(bins, weights * toas_s) / totals / DAY_S
        joint_s = slow_columns(toas_s) @ fit.shared - trend(toas_s)
        terms = quadratic(toas_s) * np.sqrt(weights)[:, None]
        offset_s = quadratic(toas_s) @ linalg.lstsq(terms, (slow_s - joint_s) * np.sqrt(weights))[0]
        means_s = np.bincount(bins, weights * (left_s + slow_s - offset_s)) / totals
        views[array] = ArrayView(mjd, means_s, np.power(totals, -0.5), log_p_values[number])
    return Agreement(times_s / DAY_S, slow_columns(times_s) @ fit.shared - trend(times_s), views)
