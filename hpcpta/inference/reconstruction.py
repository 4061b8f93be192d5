"""What a pulsar's noise model did: each part as a delay against time, and the residuals that are left.

Given a point of the posterior, the coefficients are Gaussian, with the precision G + 1/phi. A common process counts
as noise of this pulsar alone, so what the other pulsars say of it is left out.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.special import log_ndtr

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.likelihood.reduced.unbatched import factor_of
from hpcpta.linalg.batched import FLOOR
from hpcpta.model.array import Model
from hpcpta.model.delays import Delay, Delays
from hpcpta.model.functions import REFERENCE_MHZ
from hpcpta.model.process import Process
from hpcpta.model.selection import selected
from hpcpta.model.timing import TimingBasis, quadratic
from hpcpta.quantities import DAY_S, Indices, Matrix, Vector

DRAWS_PER_POINT = 8  # of the coefficients
MOST_DATES = 80


@dataclass(frozen=True)
class Curve:
    mjd: Vector
    delays_s: Matrix  # (draws, dates), at 1400 MHz


@dataclass(frozen=True)
class Reconstruction:
    curves: dict[str, Curve]
    whitened: Vector  # standard normal, if the model is right


def reconstruct(
    model: Model, index: int, pulsar: Pulsar, timing: TimingBasis, points: Matrix, rng: np.random.Generator
) -> Reconstruction:
    """From some points of the posterior. The white noise, which is costly to change, is that of the first."""
    own, layout = model.pulsars[index], Layout(model.commons, model.pulsars[index].processes)
    every = np.array([model.parameters.expand(point) for point in points])
    every[:, own.white_indices] = every[0, own.white_indices]
    columns = timing.remove_from(np.column_stack([layout.basis(pulsar), pulsar.residuals_s]))
    form = KeptToas(own, pulsar, layout, timing, columns, Delays(own.delays, pulsar))
    shares = {each.process: each.matrix(every[0])[index, index] for each in model.commons} | dict.fromkeys(
        own.processes, 1.0
    )
    draws = [dict(_coefficients(form, layout, shares, values, rng)) for values in every]
    curves = {each.name: _process_curve(each, pulsar, [draw[each] for draw in draws]) for each in shares}
    curves |= {delay.name: _delay_curve(delay, pulsar, every) for delay in own.delays}

    def whitened(draw: int) -> Vector:
        """With one draw taken out, and not the mean, what is left has just the white noise's distribution."""
        total = np.zeros(2 * layout.mode_count)
        for process, coefficients in draws[0].items():
            total[layout.columns_of(process)] += coefficients[:, draw]
        assert stage
        return stage.white.whiten(form.left_over(stage, every[0], np.append(-total, 1), rng)[:, None])[:, 0]

    stage = form.stage(every[0])
    # One draw can look odd by its own luck. A fault of the model shows in both.
    return Reconstruction(curves, max(whitened(0), whitened(1), key=normality))


def normality(whitened: Vector) -> float:
    """The p-value of the Anderson-Darling test against the standard normal, by Marsaglia's series."""
    ordered, count = np.sort(whitened), len(whitened)
    z = -count - (2 * np.arange(count) + 1) @ (log_ndtr(ordered) + log_ndtr(-ordered[::-1])) / count
    if z < 2:
        series = np.polyval([0.00168691, -0.011672, 0.0347962, -0.0649821, 0.247105, 2.00012], z)
        return 1 - math.exp(-1.2337141 / z) / math.sqrt(z) * float(series)
    series = np.polyval([-0.0003146, 0.008056, -0.082433, 0.43424, -2.30695, 1.0776], min(z, 50))
    return -math.expm1(-math.exp(float(series)))


def _coefficients(
    form: KeptToas, layout: Layout, shares: dict[Process, float], values: Vector, rng: np.random.Generator
) -> Iterator[tuple[Process, Matrix]]:
    """(columns, draws) of each process. Those that share a column split its coefficient by their prior variances."""
    variances = {process: share * process.variances(values) for process, share in shares.items()}
    priors = {
        p: np.sqrt(each)[:, None] * rng.standard_normal((len(each), DRAWS_PER_POINT)) for p, each in variances.items()
    }
    total, summed = np.full(2 * layout.mode_count, FLOOR), np.zeros((2 * layout.mode_count, DRAWS_PER_POINT))
    for process in shares:
        total[layout.columns_of(process)] += variances[process]
        summed[layout.columns_of(process)] += priors[process]
    if not shares:
        return
    if (gram := form.at(values)) is None or (factor := factor_of(gram.matrix[:-1, :-1], total)) is None:
        raise linalg.LinAlgError("the covariance is not positive")
    side = linalg.solve_triangular(factor, gram.residual_row[:-1], lower=True, check_finite=False)[:, None]
    drawn = linalg.solve_triangular(
        factor, side + rng.standard_normal(summed.shape), lower=True, trans="T", check_finite=False
    )
    for process in shares:
        own = layout.columns_of(process)
        yield process, priors[process] + (variances[process] / total[own])[:, None] * (drawn - summed)[own]


def _process_curve(process: Process, pulsar: Pulsar, draws: list[Matrix]) -> Curve:
    rows = _spread_over_time(pulsar, np.flatnonzero(selected(process.selection, pulsar)))
    toas_s, basis = pulsar.toas_s[rows], replace(process.basis, selection=None)
    if basis.function:
        columns = replace(basis, chromatic_index=0.0).columns(process.grid, pulsar)[rows]
    else:
        columns = basis.columns(process.grid, pulsar.select(rows).at_radio_frequency(REFERENCE_MHZ))
    delays = columns @ np.hstack(draws)
    if not (basis.function or basis.solar_wind or process.selection):  # the timing model leaves its quadratic unknown
        delays -= quadratic(toas_s) @ np.linalg.lstsq(quadratic(toas_s), delays)[0]
    return Curve(toas_s / DAY_S, delays.T)


def _delay_curve(delay: Delay, pulsar: Pulsar, every: Matrix) -> Curve:
    """At the date where it is greatest too, since it may be brief."""
    delays = Delays([delay], pulsar.at_radio_frequency(REFERENCE_MHZ), selecting=pulsar)
    drawn, chosen = np.array([delays.at(values) for values in every]), np.flatnonzero(selected(delay.selection, pulsar))
    rows = np.append(_spread_over_time(pulsar, chosen), abs(drawn).mean(axis=0).argmax())
    rows = rows[np.argsort(pulsar.toas_s[rows])]
    return Curve(pulsar.toas_s[rows] / DAY_S, drawn[:, rows])


def _spread_over_time(pulsar: Pulsar, rows: Indices) -> Indices:
    times = pulsar.toas_s[rows]
    return rows[np.unique(MOST_DATES * (times - times.min()) // (np.ptp(times) + 1), return_index=True)[1]]
