"""A detection's results in words, for the page and for the terminal."""

from typing import Any

MODELS = {"hd": "Hellings-Downs", "none": "no common process"}
# Kass & Raftery's scale, as the least ln B that earns each word.
STRENGTHS = {"very strong": 5.0, "strong": 3.0, "positive": 1.0}


def bayes_factors(found: dict[str, Any]) -> dict[tuple[str, str], dict[str, Any]]:
    """By the names of the two models."""
    if "ln_bayes_factor" not in found:
        return {}
    factors = {"hd_over_uncorrelated": found["ln_bayes_factor"]} | found["other_ln_bayes_factors"]
    pairs = (key.split("_over_") for key in factors)
    return {(MODELS.get(a, a), MODELS.get(b, b)): each for (a, b), each in zip(pairs, factors.values(), strict=True)}


def bayes_rows(found: dict[str, Any]) -> list[list[str]]:
    return [
        [*models, f"{each['value']:,.2f}", f"{each['error']:,.2f}", "" if each["reliable"] else "NOT reliable"]
        for models, each in bayes_factors(found).items()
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
    if (joint := found.get("joint_statistic")) and None not in joint["a2"]:
        every = zip(joint["correlations"], joint["a2"], joint["sigma"], strict=True)
        ratios = (f"{MODELS.get(name, name)} {a2 / sigma:.2f}" for name, a2, sigma in every)
        lines.append(f"Fitted together, S/N: {', '.join(ratios)}.")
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
    for key, model in (
        (("uncorrelated", "the common spectrum"), ("hd", "the correlation")) if "dropout" in found else ()
    ):
        ranked = sorted(found["dropout"].items(), key=lambda item: -item[1][key])
        ends = [f"{name} ({each[key]:.3g})" for name, each in (ranked[0], ranked[-1])]
        lines.append(f"Dropout factors for {model} run from {ends[0]} to {ends[1]}.")
    return lines


def _chance(name: str, null: dict[str, Any]) -> str:
    chance = f"{'' if null['exceeded'] else 'at most '}{null['probability']:.2g}"
    return f"{name.replace('_', ' ')}: {chance} ({null['exceeded']:,} of {null['trials']:,} reach that S/N)"


def verdict(found: dict[str, Any]) -> str:
    if "ln_bayes_factor" not in found:
        snr = found["optimal_statistic"]["snr"]
        return f"At the given point, the Hellings-Downs correlation has a signal-to-noise ratio of {snr:.2f}."
    value, error = found["ln_bayes_factor"]["value"], found["ln_bayes_factor"]["error"]
    strength = next((word for word, least in STRENGTHS.items() if abs(value) >= least), None)
    side = f"{strength} evidence {'for' if value > 0 else 'against'}" if strength else "no real evidence for or against"
    sentence = f"There is {side} the Hellings-Downs correlation: "
    sentence += f"ln B = {value:,.2f} ± {error:,.2f} over no correlation."
    rivals = {a: each["value"] for (a, b), each in bayes_factors(found).items() if a in ("monopole", "dipole")}
    best = max(rivals, key=rivals.__getitem__)
    if rivals[best] > max(value, 0) + 1:
        cause = "a clock error" if best == "monopole" else "an error in the ephemeris"
        sentence += f" A {best}, such as {cause} makes, fits better: ln B = {rivals[best]:,.2f}."
    return sentence
