"""The optimal statistic in all its forms: at a point, and over the posterior."""

import math
import os
import warnings
from dataclasses import asdict, astuple
from typing import Any

import numpy as np
from scipy import linalg

from hpcpta.commands.detect.bayes_factors import Evidence
from hpcpta.commands.detect.false_alarms import FalseAlarms, analytic
from hpcpta.errors import InputError
from hpcpta.inference.optimal import MOST_COVARYING_PULSARS, binned, statistic
from hpcpta.inference.pair_fits import Fit, at_frequency, broadband
from hpcpta.likelihood.reduced.noise_filter import Filtered, NoiseFilter
from hpcpta.model.array import Model
from hpcpta.model.correlations import CORRELATIONS, legendre
from hpcpta.quantities import QUANTILES, YEAR_S, Array, Matrix, Vector

MARGINAL_DRAWS, FITTED_DRAWS = 1000, 400
RIVALS = ("monopole", "dipole")
MOST_FREQUENCIES = 30  # that get a statistic of their own
Detection = dict[str, Any]


def at_point(model: Model, noise_filter: NoiseFilter, point: Vector, origin: object) -> Detection:
    filtered, positions = noise_filter.at(point), model.positions
    with np.errstate(all="ignore"):
        found = statistic(filtered, CORRELATIONS["hd"](positions))
    if not math.isfinite(found.snr + found.a2):
        place = origin if isinstance(origin, str | os.PathLike) else "at"
        problem = "at this point the covariance is not positive, or the background has no power"
        raise InputError(f"{place}: {problem}. Give values within the priors.")
    rivals = {name: asdict(statistic(filtered, CORRELATIONS[name](positions))) for name in RIVALS}
    return {
        "optimal_statistic": asdict(found) | rivals,
        "point": dict(zip(model.parameters.names, point.tolist(), strict=True)),
    }


def in_full(model: Model, noise_filter: NoiseFilter, point: Vector, origin: object) -> Detection:
    """Each fit is made with independent pairs, and with the covariance that the point's own background gives them."""
    found, filtered = at_point(model, noise_filter, point, origin), noise_filter.at(point)
    best, every = filtered.strongest(MOST_COVARYING_PULSARS), _templates(model.positions)
    some, own = filtered.only(best), _templates(model.positions[best])
    curve, powers = own["hd"][0], _powers(model, point)
    with np.errstate(all="ignore"):
        independent, covarying = broadband(filtered), broadband(some, curve)
        fits = {
            name: _scaled(independent.fit(every[name]), filtered.a2)
            | {"with_pair_covariance": _scaled(covarying.fit(own[name]), filtered.a2)}
            for name in every
        }
        spectra = [
            _spectrum([at_frequency(each, index, background).fit(shape) for index in range(len(powers))], powers)
            for each, background, shape in ((filtered, None, every["hd"]), (some, curve, own["hd"]))
        ]
    hd = {key: values[0] for key, values in fits.pop("hd")["with_pair_covariance"].items() if key in ("a2", "sigma")}
    found["optimal_statistic"]["with_pair_covariance"] = hd
    hz = (model.background.process.grid.frequencies[: len(powers)] / YEAR_S).tolist()
    return found | {
        "analytic_false_alarm": analytic(filtered, every["hd"][0], [found["optimal_statistic"]["snr"]])[0],
        "joint_statistic": {"correlations": ["hd", *RIVALS]} | fits["joint"],
        "legendre_statistic": fits["legendre"],
        "frequency_statistic": {"hz": hz} | spectra[0] | {"with_pair_covariance": spectra[1]},
        "correlations": _correlations(some, model.positions[best]),
    }


def frequentist(evidence: Evidence, trials: int) -> Detection:
    """Over the uncorrelated posterior, and at its most probable draw."""
    model, ranks, rung = evidence.problem.model, evidence.job.ranks, evidence.uncorrelated()
    noise_filter, templates = evidence.noise_filter, _templates(model.positions)
    curve = templates["hd"][0]

    def assess(point: Vector) -> list[float]:
        log_posterior = rung.likelihood(point) + model.parameters.prior.log_density(point)
        return [*astuple(statistic(noise_filter.at(point), curve)), log_posterior, *point]

    def fit(point: Vector) -> list[float]:
        filtered, powers = noise_filter.at(point), _powers(model, point)
        with np.errstate(all="ignore"):
            fits = [broadband(filtered).fit(templates[name]) for name in ("joint", "legendre")]
            spectrum = [at_frequency(filtered, index).fit(templates["hd"]) for index in range(len(powers))]
        values, errors = (
            np.concatenate([getattr(each, key) for each in fits + spectrum]) for key in ("values", "errors")
        )
        return [*values * np.append(np.full(len(values) - len(powers), filtered.a2), powers), *values / errors]

    evidence.job.say(f"The optimal statistic, with {trials:,} sky scrambles and phase shifts.")
    rows = np.concatenate(evidence.spread("optimal statistic", rung.points, MARGINAL_DRAWS, assess))
    fits = np.concatenate(evidence.spread("fits to the pairs", rung.points, FITTED_DRAWS, fit))
    point, alarms = rows[np.nanargmax(rows[:, 3]), 4:], FalseAlarms(evidence, noise_filter, rows[:, 4:], curve, trials)
    found = ranks.on_root(lambda: in_full(model, noise_filter, point, None))
    over = {key: _summary(rows[:, column]) for column, key in enumerate(("a2", "sigma", "snr"))}
    ends = np.cumsum([len(templates[name]) for name in ("joint", "legendre")])
    parts = np.split(fits.reshape(len(fits), 2, -1), ends, axis=2)
    for name, key, part in zip(("joint", "legendre", "frequency"), ("a2", "a2", "rho2"), parts, strict=True):
        over[f"{name}_statistic"] = {key: _summary(part[:, 0]), "snr": _summary(part[:, 1])}
    return found | {
        "noise_marginalised": over,
        "false_alarm": alarms.at_point(noise_filter.at(point), found["optimal_statistic"]["snr"]),
        "false_alarm_of_mean": alarms.of_mean(over["snr"]["mean"]),
    }


def _templates(positions: Matrix) -> dict[str, Array]:
    joint = np.array([CORRELATIONS[name](positions) for name in ("hd", *RIVALS)])
    return {"hd": joint[:1], "joint": joint, "legendre": np.moveaxis(legendre(positions @ positions.T), 2, 0)}


def _powers(model: Model, point: Vector) -> Vector:
    """rho^2 at the first harmonics. A continuous spectrum has none."""
    process = model.background.process
    return process.sampled_variances(model.parameters.expand(point))[
        : MOST_FREQUENCIES * (not process.basis.continuous)
    ]


def _scaled(fit: Fit, a2: float) -> Detection:
    found = {"a2": a2 * fit.values, "sigma": a2 * fit.errors, "covariance": a2**2 * fit.covariance}
    return {key: values.tolist() for key, values in found.items()}


def _spectrum(fits: list[Fit], powers: Vector) -> Detection:
    values, errors = np.array([[each.values[0], each.errors[0]] for each in fits]).reshape(-1, 2).T * powers
    return {"rho2": values.tolist(), "sigma": errors.tolist()}


def _summary(values: Array) -> Detection:
    """Along the first axis."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # too few pairs for a fit give nothing but NaN
        found = {key: np.nanquantile(values, level, axis=0) for key, level in QUANTILES.items()}
        found |= {"mean": np.nanmean(values, axis=0), "sd": np.nanstd(values, axis=0)}
    return {key: each.tolist() for key, each in found.items()}


def _correlations(filtered: Filtered, positions: Matrix) -> Detection:
    bins = binned(filtered, positions)
    misfit = bins.correlations - bins.expected
    listed = {key: np.asarray(value).tolist() for key, value in asdict(bins).items()}
    return listed | {"a2": filtered.a2, "chi_squared": float(misfit @ linalg.lstsq(bins.covariance, misfit)[0])}
