"""What a pulsar's noise model did: each signal as a delay against time, and the residuals that are left.

Given a point of the posterior, the coefficients are Gaussian, with the precision TNT + 1/phi. A common process counts
as noise of this pulsar alone, so what the other pulsars say of it is left out.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.special import log_ndtr

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.reduced.compression import in_time_domain, splits_by_array
from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.likelihood.reduced.pulsar_likelihood import PulsarLikelihood
from hpcpta.likelihood.reduced.unbatched import factor_of
from hpcpta.linalg.batched import FLOOR
from hpcpta.model.array import Model
from hpcpta.model.functions import REFERENCE_MHZ
from hpcpta.model.selection import selected
from hpcpta.model.signals.deterministic import Delay, Delays
from hpcpta.model.signals.gaussian_process import Process
from hpcpta.model.timing import TimingBasis, quadratic
from hpcpta.quantities import DAY_S, Indices, Matrix, Vector

DRAWS_PER_POINT = 8  # of the Fourier coefficients, at each point of the posterior
MOST_DATES = 80  # at which a signal's delay is given


@dataclass(frozen=True)
class Curve:
    """Posterior draws of one signal's delay in one pulsar, against time."""

    mjd: Vector
    delays_s: Matrix  # (draws, dates), at 1400 MHz


@dataclass(frozen=True)
class Reconstruction:
    """A pulsar's residuals, split into its signals and what is left."""

    curves: dict[str, Curve]  # by the signal's name
    whitened: Vector  # for each TOA. Standard normal, if the model is right


def reconstruct(
    model: Model,
    index: int,
    pulsar: Pulsar,
    timing: TimingBasis,
    points: Matrix,
    rng: np.random.Generator,
    compressed: PulsarLikelihood | None = None,
) -> Reconstruction:
    """Draw each signal's delay in the model's pulsar number `index`, and whiten the residuals that they leave.

    `points` are draws of the posterior, (points, free parameters). The white noise, which is costly to change, is that
    of the first. The pulsar as the reduced engine has `compressed` it spares summing over its TOAs again.
    """
    pulsar_model = model.pulsars[index]
    layout = Layout(model.commons, pulsar_model.processes, splits_by_array(model, index))
    full_vectors = np.array([model.parameters.expand(point) for point in points])
    first_values = full_vectors[0]
    full_vectors[:, pulsar_model.white_indices] = full_vectors[0, pulsar_model.white_indices]
    delays = Delays(pulsar_model.delays, pulsar)
    # The engine's form will not do if it has integrated out noise that is to be drawn, or that counts as white here.
    if compressed is None or in_time_domain(pulsar_model) or model.high_frequency_values is not None:
        columns = timing.remove_in_place(layout.basis(pulsar, [pulsar.residuals_s]))
        compressed = KeptToas(pulsar_model, pulsar, layout, timing, columns, delays)
    shares = {common.process: common.orf(first_values)[index, index] for common in model.commons}
    shares |= dict.fromkeys(pulsar_model.processes, 1.0)

    draws = [_draw_coefficients(compressed, layout, shares, values, rng) for values in full_vectors]
    curves = {process.name: _process_curve(process, pulsar, [draw[process] for draw in draws]) for process in shares}
    curves |= {delay.name: _delay_curve(delay, pulsar, full_vectors) for delay in pulsar_model.delays}

    # With a draw of all signals taken out, and not their mean, what is left has just the white noise's distribution.
    # One draw can look odd by its own luck. A fault of the model shows in both of two.
    left_s = np.column_stack([pulsar.residuals_s] * 2)
    for process, coefficients in draws[0].items():
        columns = process.basis.columns(process.grid, pulsar)
        left_s -= process.basis.sampled_weights(pulsar.radio_mhz, first_values) * (columns @ coefficients[:, :2])
    white_model = replace(pulsar_model, signals=(pulsar_model.measurement_noise, *pulsar_model.ecorrs))
    toas = KeptToas(white_model, pulsar, Layout(()), timing, timing.remove_from(left_s), delays)
    stage = toas.stage(first_values)
    assert stage
    noise_s = np.column_stack([toas.left_over(stage, first_values, weights, rng) for weights in np.eye(2)])
    return Reconstruction(curves, max(stage.white.whiten(noise_s).T, key=normality))


def normality(whitened: Vector) -> float:
    """Return the p-value that these values are standard normal: the Anderson-Darling test, by Marsaglia's series."""
    ordered = np.sort(whitened)
    count = len(whitened)
    z = -count - (2 * np.arange(count) + 1) @ (log_ndtr(ordered) + log_ndtr(-ordered[::-1])) / count
    if z < 2:
        series = np.polyval([0.00168691, -0.011672, 0.0347962, -0.0649821, 0.247105, 2.00012], z)
        return 1 - math.exp(-1.2337141 / z) / math.sqrt(z) * float(series)
    series = np.polyval([-0.0003146, 0.008056, -0.082433, 0.43424, -2.30695, 1.0776], min(z, 50))
    return -math.expm1(-math.exp(float(series)))


def _draw_coefficients(
    compressed: PulsarLikelihood, layout: Layout, shares: dict[Process, float], values: Vector, rng: np.random.Generator
) -> dict[Process, Matrix]:
    """Draw each process's Fourier coefficients in one pulsar from their posterior at the parameters `values`.

    `shares` holds the factor on each process's variances in this pulsar. Each result is (columns, draws). Processes
    that share a column split its coefficient by their prior variances.
    """
    if not shares:
        return {}
    variances = {process: share * process.variances(values) for process, share in shares.items()}
    prior_draws = {}
    summed_variances = np.full(2 * layout.mode_count, FLOOR)
    summed_prior_draws = np.zeros((2 * layout.mode_count, DRAWS_PER_POINT))
    for process, phi in variances.items():
        prior_draws[process] = np.sqrt(phi)[:, None] * rng.standard_normal((len(phi), DRAWS_PER_POINT))
        summed_variances[layout.columns_of(process)] += phi
        summed_prior_draws[layout.columns_of(process)] += prior_draws[process]

    equations = compressed.products(values)
    basis = slice(len(summed_variances))
    if equations is None or (factor := factor_of(equations.matrix[basis, basis], summed_variances)) is None:
        raise linalg.LinAlgError("the covariance is not positive")
    side = linalg.solve_triangular(factor, equations.residual_row[:-1], lower=True, check_finite=False)[:, None]
    normals = rng.standard_normal(summed_prior_draws.shape)
    posterior_draws = linalg.solve_triangular(factor, side + normals, lower=True, trans="T", check_finite=False)

    updates = posterior_draws - summed_prior_draws
    coefficients = {}
    for process, phi in variances.items():
        columns = layout.columns_of(process)
        coefficients[process] = prior_draws[process] + (phi / summed_variances[columns])[:, None] * updates[columns]
    return coefficients


def _process_curve(process: Process, pulsar: Pulsar, draws: list[Matrix]) -> Curve:
    """Return a Gaussian process's delay at 1400 MHz against time, from draws of its coefficients, (columns, draws)."""
    rows = _spread_over_time(pulsar, np.flatnonzero(selected(process.selection, pulsar)))
    toas_s = pulsar.toas_s[rows]
    basis = replace(process.basis, selection=None)
    if basis.function:
        columns = replace(basis, chromatic_index=0.0).columns(process.grid, pulsar)[rows]
    else:
        columns = basis.columns(process.grid, pulsar.select(rows).at_radio_frequency(REFERENCE_MHZ))
    delays_s = columns @ np.hstack(draws)
    if not (basis.function or basis.solar_wind or process.selection):  # The timing model leaves its quadratic unknown.
        delays_s -= quadratic(toas_s) @ np.linalg.lstsq(quadratic(toas_s), delays_s)[0]
    return Curve(toas_s / DAY_S, delays_s.T)


def _delay_curve(delay: Delay, pulsar: Pulsar, full_vectors: Matrix) -> Curve:
    """Return a deterministic signal's delay at 1400 MHz against time, for each row of parameter values.

    The dates include the one where the delay is greatest, since it may be brief.
    """
    delays = Delays([delay], pulsar.at_radio_frequency(REFERENCE_MHZ), selecting=pulsar)
    delays_s = np.array([delays.at(values) for values in full_vectors])
    selected_rows = np.flatnonzero(selected(delay.selection, pulsar))
    rows = np.append(_spread_over_time(pulsar, selected_rows), abs(delays_s).mean(axis=0).argmax())
    rows = rows[np.argsort(pulsar.toas_s[rows])]
    return Curve(pulsar.toas_s[rows] / DAY_S, delays_s[:, rows])


def _spread_over_time(pulsar: Pulsar, rows: Indices) -> Indices:
    """Thin these TOAs of a pulsar to one in each of MOST_DATES equal stretches of time, and return their indices."""
    toas_s = pulsar.toas_s[rows]
    stretches = MOST_DATES * (toas_s - toas_s.min()) // (np.ptp(toas_s) + 1)
    return rows[np.unique(stretches, return_index=True)[1]]
