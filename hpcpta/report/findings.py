"""A run's result in a sentence, and the reasons to doubt it."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from hpcpta.errors import some_of
from hpcpta.inference.prior_edges import AMPLITUDE, REACHES, pressed_sides, pressure_text, share_near
from hpcpta.model.priors import PEAKED, Prior
from hpcpta.quantities import Matrix, Vector
from hpcpta.report.contours import LABELS
from hpcpta.report.detection_text import bayes_factors
from hpcpta.report.inputs import Run, Sources
from hpcpta.report.noise_plots import abnormal
from hpcpta.sampling.convergence import MAX_R_HAT

CORRELATED = {"hd": "Hellings-Downs", "none": "uncorrelated", "monopole": "monopolar", "dipole": "dipolar"}

Draws = Mapping[str, Matrix]


def interval(values: Mapping[str, float]) -> str:
    """The median and the central 90%, with as many digits as the width deserves."""
    numbers, width = [values[key] for key in ("median", "q05", "q95")], values["q95"] - values["q05"]
    places = 1 - math.floor(math.log10(width)) if width > 0 else 2
    form = ".2e" if places > 6 else f".{max(places, 0)}f"
    return "{} ({} to {})".format(*(format(number, form).replace("-", "\N{MINUS SIGN}") for number in numbers))


def headline(run: Run, draws: Draws) -> str:
    summary, commons = run.result.summary, run.sketch.commons
    data = f"{summary['pulsars']} pulsar{'s' * (summary['pulsars'] > 1)} over {run.sketch.years:.1f} years"
    name = next(iter(commons), "")
    names = [each for each in summary["common_parameters"] if each.removeprefix(f"{name}_") in commons.get(name, {})]
    if name and commons[name]["spectrum"] == "free":
        bins = [each for each in draws if re.fullmatch(rf"{name}_log10_rho_\d+", each)]
        seen = [each for each in bins if not share_near(draws[each].ravel(), run.sketch.priors[each].low) > 0.02]
        return f"In {data}, the common spectrum is bounded from below at {len(seen)} of {len(bins)} frequencies."
    if not names:
        return f"The noise of {data} was measured. No parameter of a background was free."
    kind = f"{CORRELATED.get(commons[name]['correlation'], 'correlated')} {'background' if name == 'gw' else name}"
    first, prior = names[0], run.sketch.priors[names[0]]
    is_limit = prior.kind == "linear_exp" or share_near(draws[first].ravel(), prior.low) > REACHES
    if AMPLITUDE.search(first) and is_limit:
        limit = run.result.parameters[first]["q95"]
        symbol, limit = ("A", 10**limit) if first.endswith("_log10_A") else (LABELS.get(first, first), limit)
        return f"In {data}, the {kind} has {symbol} < {limit:.3g}: a 95% upper limit, under the prior {prior}."
    values = " and ".join(f"{LABELS.get(each, each)} = {interval(run.result.parameters[each])}" for each in names[:2])
    return f"In {data}, the {kind} has {values}, as medians with 90% intervals."


def slowest(run: Run) -> str:
    return min(run.result.parameters, key=lambda name: run.result.parameters[name]["ess"] or 0)


def faults(sources: Sources) -> list[str]:
    """Why the numbers cannot be trusted as they are."""
    found = []
    if run := sources.run:
        if not run.result.finished:
            found.append("The run has not finished. If it has stopped, the same command resumes it.")
        if not run.result.converged:
            cure = " Raise draws, or remove it to run until converged." if run.result.finished else ""
            found.append(f"The chains have not converged. {mixing(run)}{cure}")
    found += _unreliable(sources, headline=True)
    if sources.mismatched:
        found.append("The run and the detection in this folder were made from different data or priors.")
    return found


def mixing(run: Run) -> str:
    summary, name = run.result.summary, slowest(run)
    ess, r_hat = run.result.parameters[name]["ess"], max(each["r_hat"] or 0 for each in run.result.parameters.values())
    size = f"{summary['chains']} chain{'s' * (summary['chains'] > 1)} of {summary['draws']:,} draws"
    if ess is None:
        return f"With {size}, the mixing of {name} cannot be judged."
    return (
        f"With {size}, the slowest parameter, {name}, has {ess:,.0f} effective samples ({summary['target_ess']:g} are "
        f"asked for), and the largest R-hat is {r_hat:.3f} ({MAX_R_HAT} is allowed)."
    )


def warnings(sources: Sources, draws: Draws) -> list[str]:
    found, names = _unreliable(sources, headline=False), defaultdict(list)
    if shaky := [name for name, each in (sources.detection or {}).get("dropout", {}).items() if not each["reliable"]]:
        found.append(f"The dropout factors of {some_of(shaky, 8)} are not reliable. Raise target_ess or draws.")
    if run := sources.run:
        commons = run.result.summary["common_parameters"]
        for name, values in draws.items():
            for words in pressure(name, values.ravel(), run.sketch.priors[name], name in commons):
                names[words].append(name)
        found += [words.format(some_of(each, 8)) for words, each in names.items()]
        if odd := abnormal(run.noise):
            cure = "Look for outliers, or for noise that the model lacks."
            found.append(f"The whitened residuals of {some_of(odd, 8)} are not standard normal. {cure}")
        found += run.result.summary.get("doubts", [])
        if failed := run.result.summary["failed_likelihoods"]:
            found.append(f"{failed:,} proposals were rejected because the covariance was not positive there.")
    return found


def pressure(name: str, values: Vector, prior: Prior, common: bool) -> list[str]:
    """How the prior shapes this posterior, in sentences with a place for names.

    A pulsar's noise that the data do not see fills its prior, and needs no warning. It gets one where the data push.
    """
    found, pressed = [], pressed_sides(name, values, prior)
    for side, bound in (("lower", prior.low), ("upper", prior.high)):
        if side in pressed:
            found.append(pressure_text(side, "{}"))
        elif common and share_near(values, bound) > REACHES:
            found.append(f"The data set no {side} limit on {{}}: the quantiles depend on the prior's bound.")
    if prior.kind in PEAKED and not prior.quantile(0.005) < np.median(values) < prior.quantile(0.995):
        found.append("The posterior lies far out in the prior's tail in {}. Move or widen the prior.")
    return found


def _unreliable(sources: Sources, headline: bool) -> list[str]:
    factors = list(bayes_factors(sources.detection or {}).items())
    problem = "its chains disagree, or do not overlap. Raise burn_in, and target_ess or draws"
    return [
        f"The Bayes factor of {above} over {below} is not reliable: {problem}."
        for (above, below), each in (factors[:1] if headline else factors[1:])
        if not each["reliable"]
    ]
