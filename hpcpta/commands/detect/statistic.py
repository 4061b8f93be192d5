"""The optimal statistic: at a point, over the posterior, and against trials without correlations."""

import math
import os
from collections.abc import Callable
from dataclasses import asdict, astuple
from typing import Any

import numpy as np
from scipy import linalg

from hpcpta.commands.detect.bayes_factors import Evidence
from hpcpta.errors import InputError
from hpcpta.inference.optimal import Filtered, NoiseFilter, binned, false_alarm, phase_shifts, sky_scrambles
from hpcpta.model.array import Model
from hpcpta.model.correlations import CORRELATIONS
from hpcpta.quantities import Matrix, Vector
from hpcpta.runner.convergence_monitor import QUANTILES
from hpcpta.sampling.chain import chain_rng

TRIALS_AT_ONCE = 50
MARGINAL_DRAWS = 1000
RIVALS = ("monopole", "dipole")
Detection = dict[str, Any]


def at_point(model: Model, noise_filter: NoiseFilter, point: Vector, origin: object) -> Detection:
    filtered, positions = noise_filter.at(point), model.positions
    with np.errstate(all="ignore"):
        statistic = filtered.statistic(CORRELATIONS["hd"](positions))
    if not math.isfinite(statistic.snr + statistic.a2):
        place = origin if isinstance(origin, str | os.PathLike) else "at"
        problem = "at this point the covariance is not positive, or the background has no power"
        raise InputError(f"{place}: {problem}. Give values within the priors.")
    rivals = {name: asdict(filtered.statistic(CORRELATIONS[name](positions))) for name in RIVALS}
    return {
        "optimal_statistic": asdict(statistic) | rivals,
        "point": dict(zip(model.parameters.names, point.tolist(), strict=True)),
    }


def frequentist(evidence: Evidence, trials: int) -> Detection:
    """Over the uncorrelated posterior, and at its most probable draw."""
    model, ranks, rung = evidence.problem.model, evidence.job.ranks, evidence.uncorrelated()
    noise_filter, curve = NoiseFilter(model, evidence.pulsars), CORRELATIONS["hd"](model.positions)

    def assess(point: Vector) -> list[float]:
        log_posterior = rung.likelihood(point) + model.parameters.prior.log_density(point)
        return [*astuple(noise_filter.at(point).statistic(curve)), log_posterior, *point]

    evidence.job.say(f"The optimal statistic, with {trials:,} sky scrambles and phase shifts.")
    rows = np.concatenate(evidence.spread("optimal statistic", rung.points, MARGINAL_DRAWS, assess))
    point = rows[np.nanargmax(rows[:, 3]), 4:]
    found, filtered = ranks.on_root(lambda: at_point(model, noise_filter, point, None)), noise_filter.at(point)
    nulls: dict[str, Callable[[np.random.Generator], Vector]] = {
        "sky_scrambles": lambda rng: sky_scrambles(rng, filtered, TRIALS_AT_ONCE),
        "phase_shifts": lambda rng: phase_shifts(rng, filtered, curve, TRIALS_AT_ONCE),
    }
    snr = found["optimal_statistic"]["snr"]
    return found | {
        "noise_marginalised": {key: _summary(rows[:, column]) for column, key in enumerate(("a2", "sigma", "snr"))},
        "false_alarm": {name: _false_alarm(evidence, name, null, snr, trials) for name, null in nulls.items()},
        "correlations": ranks.on_root(lambda: _correlations(filtered, model.positions)),
    }


def _summary(values: Vector) -> Detection:
    quantiles = np.nanquantile(values, list(QUANTILES.values())).tolist()
    return dict(zip(QUANTILES, quantiles, strict=True)) | {"mean": np.nanmean(values), "sd": np.nanstd(values)}


def _false_alarm(
    evidence: Evidence, name: str, null: Callable[[np.random.Generator], Vector], snr: float, trials: int
) -> Detection:
    batches = math.ceil(trials / TRIALS_AT_ONCE)
    values = evidence.tables.rows(name, batches, lambda i: null(chain_rng(evidence.seed(name), i))).ravel()[:trials]
    counts, edges = np.histogram(values, bins=40)
    return {
        "probability": false_alarm(snr, values),
        "trials": trials,
        "exceeded": int(np.count_nonzero(values >= snr)),
        "histogram": {"edges": edges.tolist(), "counts": counts.tolist()},
    }


def _correlations(filtered: Filtered, positions: Matrix) -> Detection:
    bins = binned(filtered, positions)
    misfit = bins.correlations - bins.expected
    listed = {key: np.asarray(value).tolist() for key, value in asdict(bins).items()}
    return listed | {"a2": filtered.a2, "chi_squared": float(misfit @ linalg.lstsq(bins.covariance, misfit)[0])}
