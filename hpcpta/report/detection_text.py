"""A detection's results in words, for the page and for the terminal."""

import math
from typing import Any

MODELS = {"hd": "Hellings-Downs", "none": "no common process"}
# Kass & Raftery's scale, as the least ln B that earns each word.
STRENGTHS = {"very strong": 5.0, "strong": 3.0, "positive": 1.0}
RIVAL_CAUSES = {"monopole": "a clock error", "dipole": "an error in the ephemeris"}
LARGEST_SHOWN_LN = 100  # A factor beyond this is easier to read as a power of e.


def bayes_factors(found: dict[str, Any]) -> dict[tuple[str, str], dict[str, Any]]:
    """By the names of the two models."""
    if "ln_bayes_factor" not in found:
        return {}
    factors = {"hd_over_uncorrelated": found["ln_bayes_factor"]} | found["other_ln_bayes_factors"]
    pairs = (key.split("_over_") for key in factors)
    return {(MODELS.get(a, a), MODELS.get(b, b)): each for (a, b), each in zip(pairs, factors.values(), strict=True)}


def bayes_rows(found: dict[str, Any]) -> list[list[str]]:
    """Return a table's row for each Bayes factor. One that is not reliable has no numbers."""
    return [
        [*models, f"{factor['value']:,.2f}", f"{factor['error']:,.2f}", ""]
        if factor["reliable"]
        else [*models, "-", "-", "NOT reliable"]
        for models, factor in bayes_factors(found).items()
    ]


def statistic_lines(found: dict[str, Any]) -> list[str]:
    best = found["optimal_statistic"]
    where = " at the most probable draw" * ("noise_marginalised" in found)
    lines = [f"Optimal statistic{where}: A^2 = {best['a2']:.4e}, sigma = {best['sigma']:.4e}, S/N = {best['snr']:.3f}."]
    if over := found.get("noise_marginalised"):
        lines.append(f"Over the uncorrelated posterior: S/N = {over['snr']['mean']:.2f} +/- {over['snr']['sd']:.2f}.")
    if (covarying := best.get("with_pair_covariance")) and covarying["a2"] is not None:
        lines.append(
            f"With the covariance between pairs: A^2 = {covarying['a2']:.4e}, sigma = {covarying['sigma']:.4e}."
        )
    if (joint := found.get("joint_statistic")) and None not in joint["with_pair_covariance"]["a2"]:
        fit = joint["with_pair_covariance"]
        every = zip(joint["correlations"], fit["a2"], fit["sigma"], strict=True)
        ratios = (f"{MODELS.get(name, name)} {a2 / sigma:.2f}" for name, a2, sigma in every)
        lines.append(f"Fitted together, S/N: {', '.join(ratios)}, with the covariance between pairs.")
    if "analytic_false_alarm" in found:
        lines.append(f"False-alarm probability in closed form: {found['analytic_false_alarm']:.2g}.")
    lines += [
        f"False-alarm probability from {_chance(name, each)}." for name, each in found.get("false_alarm", {}).items()
    ]
    if nulls := found.get("false_alarm_of_mean"):
        lines += [
            f"For the mean S/N, from {_chance(name, nulls[name])}."
            for name in ("sky_scrambles", "phase_shifts", "simulations")
        ]
        lines.append(f"For the mean S/N, in closed form: {nulls['analytic']['probability']:.2g}.")
    for model, label in (("uncorrelated", "the common spectrum"), ("hd", "the correlation")):
        if ranked := sorted(ln_dropout_factors(found, model).items(), key=lambda item: -item[1][0]):
            ends = [f"{name} ({_from_logarithm(value)})" for name, (value, _) in (ranked[0], ranked[-1])]
            lines.append(f"Dropout factors for {label} run from {ends[0]} to {ends[1]}.")
    return lines


def _chance(name: str, null: dict[str, Any]) -> str:
    chance = f"{'' if null['exceeded'] else 'at most '}{null['probability']:.2g}"
    return f"{name.replace('_', ' ')}: {chance} ({null['exceeded']:,} of {null['trials']:,} reach that S/N)"


def verdict(found: dict[str, Any]) -> str:
    """Say in a sentence how strong the evidence for the Hellings-Downs correlation is."""
    if "ln_bayes_factor" not in found:
        snr = found["optimal_statistic"]["snr"]
        return f"At the given point, the Hellings-Downs correlation has a signal-to-noise ratio of {snr:.2f}."
    factor = found["ln_bayes_factor"]
    if not factor["reliable"]:
        return "The evidence for the Hellings-Downs correlation is not known: its Bayes factor needs more sampling."
    value = factor["value"]
    strength = next((word for word, least in STRENGTHS.items() if abs(value) >= least), None)
    side = f"{strength} evidence {'for' if value > 0 else 'against'}" if strength else "no real evidence for or against"
    sentence = f"There is {side} the Hellings-Downs correlation: "
    sentence += f"ln B = {value:,.2f} ± {factor['error']:,.2f} over no correlation."
    rival = better_rival(found)
    return f"{sentence} {rival}" if rival else sentence


def better_rival(found: dict[str, Any]) -> str | None:
    """Return a sentence if a monopole or a dipole fits better than both Hellings-Downs and no correlation."""
    values = {model: factor["value"] for (model, _), factor in bayes_factors(found).items() if factor["reliable"]}
    rivals = [model for model in RIVAL_CAUSES if model in values]
    if not rivals or MODELS["hd"] not in values:
        return None
    best = max(rivals, key=values.__getitem__)
    if values[best] <= max(values[MODELS["hd"]], 0) + STRENGTHS["positive"]:
        return None
    return f"A {best}, such as {RIVAL_CAUSES[best]} makes, fits better: ln B = {values[best]:,.2f}."


def ln_dropout_factors(found: dict[str, Any], model: str) -> dict[str, tuple[float, float]]:
    """Return ln of each reliable dropout factor, and its error, by pulsar. `model` is "uncorrelated" or "hd"."""
    logarithms = {}
    for pulsar, factors in found.get("dropout", {}).items():
        if factors.get(f"ln_{model}") is not None:
            logarithms[pulsar] = factors[f"ln_{model}"], factors[f"ln_{model}_error"]
        elif factors["reliable"] and factors[model]:  # 0.2.0 stored no logarithms
            logarithms[pulsar] = math.log(factors[model]), factors[f"{model}_error"] / factors[model]
    return logarithms


def _from_logarithm(logarithm: float) -> str:
    return f"{math.exp(logarithm):.3g}" if abs(logarithm) < LARGEST_SHOWN_LN else f"e^{logarithm:.1f}"
