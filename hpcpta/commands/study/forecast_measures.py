"""The measures of a forecast: the optimal statistic on a mock, and the best share of telescope time."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from hpcpta.analysis.approximation import leaves_power_out
from hpcpta.analysis.doubling import settle_harmonics
from hpcpta.analysis.problem import Problem
from hpcpta.analysis.study_file import Point
from hpcpta.data.pulsar import Pulsar
from hpcpta.errors import InputError
from hpcpta.inference.hours import CadenceResponse, HoursProblem, without_faint_columns
from hpcpta.inference.hypotheses import correlated, without_sampled_correlation
from hpcpta.inference.optimal import statistic
from hpcpta.inference.pulsar_weights import PulsarNoise
from hpcpta.likelihood.reduced.compression import compress
from hpcpta.likelihood.reduced.noise_filter import Filtered, NoiseFilter
from hpcpta.likelihood.reduced.own_noise import OwnNoise
from hpcpta.mock.future import FUTURE_FLAG
from hpcpta.mock.future_settings import FutureSettings, for_pulsar
from hpcpta.model.array import Model
from hpcpta.model.correlations import hellings_downs
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import DAY_S, YEAR_S, Vector
from hpcpta.store.study_folder import Values

MJD_OF_2000 = 51544.5  # its first of January
NO_POWER = "mock.truth: at these values the covariance is not positive, or the background has no power. Change them."


def year_of(mjd: float) -> float:
    """Return a date as a calendar year with its fraction."""
    return 2000 + (mjd - MJD_OF_2000) * DAY_S / YEAR_S


def measure_optimal_statistic(problem: Problem, is_real: bool) -> Values:
    """Return the optimal statistic's S/N on a mock at its true values, its mean, and each pulsar's share of that.

    A pulsar's share is half of what its pairs add to the squared S/N, so the shares sum to 1. A mock that `is_real`
    also gets the calendar year of its last TOA.
    """
    curve = hellings_downs(problem.model.positions)
    values = problem.true_values()
    tested = correlated(without_sampled_correlation(problem.model.fixed_at(values)), curve)
    point = values[tested.parameters.free_indices]

    @cache
    def filtered_under(model: Model) -> Filtered:
        """Return the optimal statistic's X and Z at the truth, with this model's harmonics."""
        pulsars = problem.each_pulsar(lambda index, pulsar: compress(model, index, pulsar), Ranks())
        return NoiseFilter(model, OwnNoise(model, pulsars)).at(point)

    def measured_and_expected(model: Model) -> Vector:
        """Return the S/N and its mean, with this model's harmonics."""
        optimal = statistic(filtered_under(model), curve)
        return np.array([optimal.snr, filtered_under(model).a2 / optimal.sigma])

    if leaves_power_out(replace(problem, model=tested), Ranks()):
        tested = settle_harmonics(
            replace(problem, model=tested), measured_and_expected, Ranks(), correlated=False
        ).model
    snr, expected_snr = measured_and_expected(tested).tolist()
    if not math.isfinite(snr + expected_snr):
        raise InputError(NO_POWER)
    by_pulsar = (curve * filtered_under(tested).mean_products(curve)).sum(axis=1)
    columns: Values = {"snr": snr, "expected_snr": expected_snr}
    if is_real:
        columns["year"] = year_of(max(pulsar.metadata.last_s for pulsar in tested.pulsars) / DAY_S)
    return columns | _by_pulsar(tested, "share", by_pulsar / by_pulsar.sum())


def measure_best_hours(problem: Problem, point: Point) -> Values:
    """Return the share of a year's hours with the highest expected S/N, and the S/N of simpler shares beside it."""
    future = point.mock
    assert isinstance(future, FutureSettings)
    model = problem.model
    values = problem.true_values()

    def prepare(index: int, pulsar: Pulsar) -> tuple[CadenceResponse, int]:
        """Return a pulsar's response to its future cadence, and its count of future observations."""
        numbers = pulsar.flags[FUTURE_FLAG]
        is_future = numbers != ""
        arrays = list(pulsar.array_toas.values()) or [is_future]
        count = sum(len(np.unique(numbers[is_future & toas])) for toas in arrays)
        return CadenceResponse.of(PulsarNoise.of(model, index, pulsar), values, is_future), count

    responses, counts = zip(*problem.each_pulsar(prepare, Ranks()), strict=True)
    names = [pulsar.metadata.name for pulsar in model.pulsars]
    hours = future.hours
    lengths = np.array([for_pulsar(hours.per_observation, name, 1.0) for name in names])
    scheduled = lengths * counts / future.extra_years
    daily = lengths * YEAR_S / DAY_S
    least = np.array([for_pulsar(hours.least, name, 0.0) for name in names]) * (scheduled > 0)
    most = np.array([for_pulsar(hours.most, *pair) for pair in zip(names, np.maximum(daily, scheduled), strict=True)])
    most *= scheduled > 0
    total = hours.total or float(scheduled.sum())
    _require_feasible(total, least, most, names)

    search = HoursProblem(without_faint_columns(responses), hellings_downs(model.positions), scheduled)
    if not search.snr(search.even(total, least, most)) > 0:
        raise InputError(NO_POWER)
    best = search.best(total, least, most).round(6)
    columns: Values = {
        "expected_snr": search.snr(best),
        "expected_snr_even": search.snr(search.even(total, least, most)),
        "expected_snr_as_scheduled": search.snr(search.proportional(total, least, most)),
        "total_hours": total,
    }
    return columns | _by_pulsar(model, "hours", best) | _by_pulsar(model, "scheduled_hours", scheduled)


def _require_feasible(total: float, least: Vector, most: Vector, names: list[str]) -> None:
    """Raise InputError unless some share of the total keeps each pulsar's hours within its limits."""
    if not most.any():
        raise InputError("mock: no pulsar may be observed in the future. Raise extra_years, cadence_factor or most.")
    if (least > most).any():
        raise InputError(f"mock.hours: least is above most for {names[int(np.argmax(least > most))]}. Lower it.")
    if not least.sum() * (1 - 1e-9) <= total <= most.sum() * (1 + 1e-9):
        problem = (
            f"the total is {total:g} hours a year, but the pulsars' limits allow {least.sum():g} to {most.sum():g}"
        )
        raise InputError(f"mock.hours: {problem}. Change total, least or most.")


def _by_pulsar(model: Model, key: str, numbers: Vector) -> Values:
    """Return a column <pulsar>_KEY for each pulsar's number."""
    return {
        f"{pulsar.metadata.name}_{key}": number for pulsar, number in zip(model.pulsars, numbers.tolist(), strict=True)
    }
