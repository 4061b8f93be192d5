"""Looks the data over, as a colleague would before a long run."""

import math
from dataclasses import dataclass

import numpy as np

from hpcpta.analysis.outliers import described, screen_pulsar
from hpcpta.analysis.problem import Problem
from hpcpta.data.pulsar import DIP_MARK, Pulsar
from hpcpta.errors import some_of
from hpcpta.inference.screening import Screening
from hpcpta.quantities import DAY_S, YEAR_S

OUTLIER_SIGMA = 5.0
# The scatter may differ from the white noise by this factor, and by what chance adds to it with few TOAs.
TOLERATED_FACTOR = 1.5


@dataclass(frozen=True)
class PulsarCheck:
    name: str
    toas: int
    years: float
    backends: int
    median_error_s: float
    rms_s: float
    white_factor: float
    outliers: int
    warnings: list[str]


def check_pulsar(problem: Problem, index: int, pulsar: Pulsar) -> PulsarCheck:
    own, data = problem.model.pulsars[index], problem.run_file.settings.data
    screening = screen_pulsar(problem.model, index, pulsar, max(OUTLIER_SIGMA, (data and data.clip_sigma) or 0))
    warnings = []
    if data:  # a mock is as its model says
        warnings = _repeats(pulsar)
        if not own.timing.dips and any(DIP_MARK in key for key in pulsar.noise):
            warnings.append('its dictionary has a dip that the model lacks. Set dips = "from-noise" in [model.timing].')
        if screening:
            sampled = any(problem.model.parameters.is_free(terms["efac"]) for terms in own.white.values())
            warnings += _scatter(screening, sampled) * own.has_white_noise + _outliers(pulsar, screening)
    return PulsarCheck(
        name=pulsar.name,
        toas=len(pulsar.toas_s),
        years=float(np.ptp(pulsar.toas_s)) / YEAR_S,
        backends=len(own.outline.backends),
        median_error_s=float(np.median(pulsar.errors_s)),
        rms_s=screening.rms_s if screening else math.nan,
        white_factor=screening.white_factor if screening else math.nan,
        outliers=len(screening.outliers) if screening else 0,
        warnings=[f"{pulsar.name}: {warning}" for warning in warnings],
    )


def check_dictionary(problem: Problem) -> list[str]:
    """Keys of pulsars that are not in the data."""
    if not (problem.dataset and (dictionary := problem.dataset.dictionary)):
        return []
    starts = tuple(f"{name.lower()}_" for name in problem.dataset.sources)
    keys = [key for key in dictionary.entries if not f"{key.lower()}_".startswith(starts)]
    names = [name for name in dict.fromkeys(key.partition("_")[0] for key in keys) if dictionary.covers(name)]
    keys = [key for key in keys if key.partition("_")[0] in names]
    found = f"{len(keys)} key(s) match no pulsar in the data, such as {some_of(keys[:1])}"
    return [f"{dictionary.source}: {found}. They are for {some_of(names, 10)}."] if keys else []


def _repeats(pulsar: Pulsar) -> list[str]:
    """Sub-bands share a time. Copies share the backend and radio frequency too or, failing that, the residual."""
    apart = pulsar.residuals_s if pulsar.radio_mhz is None else pulsar.radio_mhz
    keys = np.column_stack([pulsar.toas_s, apart, np.unique(pulsar.backends, return_inverse=True)[1]])
    _, firsts, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    if not len(copies := np.flatnonzero(firsts[which] != np.arange(len(keys)))):
        return []
    copy, first = copies[0], firsts[which[copies[0]]]
    example = f"{pulsar.place(copy)} is a duplicate of {pulsar.place(first)}, at MJD {pulsar.toas_s[copy] / DAY_S:.3f}"
    return [f"{len(copies)} TOA(s) are repeated, and would count twice: {example}. Remove the copies."]


def _scatter(screening: Screening, efac_is_sampled: bool) -> list[str]:
    factor, tolerated = screening.white_factor, TOLERATED_FACTOR * (1 + 6 / math.sqrt(screening.freedom))
    tolerated = max(tolerated, 10 * efac_is_sampled)
    if 1 / tolerated < factor < tolerated:
        return []
    cure = "Check the units of both, or let efac vary in [model.white]."
    return [f"the residuals scatter {factor:.3g} times as much as their error bars say, slow noise apart. {cure}"]


def _outliers(pulsar: Pulsar, screening: Screening) -> list[str]:
    if not (listed := described(pulsar, screening)):
        return []
    count = f"{len(listed)}{' or more' * screening.overrun} outlier(s)"
    return [f"{count}, the farthest at {listed[0]}. clip_sigma = {OUTLIER_SIGMA:g} under [data] drops outliers."]
