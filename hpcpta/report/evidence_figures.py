"""The figures of a detection."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hpcpta.model.correlations import hellings_downs
from hpcpta.quantities import Matrix, Vector
from hpcpta.report.canvas import (
    ACCENT,
    INK,
    MOST_NAMES_ACROSS,
    SHADES,
    Captioned,
    Plot,
    canvas,
    in_even_parts,
    literal,
    set_margins,
)
from hpcpta.report.detection_text import ln_dropout_factors
from hpcpta.report.inputs import Sources
from hpcpta.report.journal import legend_above
from hpcpta.report.numbers import Numbers, stacked
from hpcpta.report.symbols import GAMMA

Detection = dict[str, Any]
COLOURS = (INK, SHADES[1], "#238b45")
LEAST_SHOWN_PROBABILITY = 1e-7  # where the analytic false-alarm curve ends
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def against_hellings_downs(axes: Axes, scale: float = 1.0, label: str = "Hellings-Downs") -> Vector:
    """Draw the Hellings-Downs curve, times `scale`, and label the axes. Return the curve at 0° to 180°."""
    angles = np.radians(np.r_[0, np.linspace(0, 180, 181)])
    curve = hellings_downs(np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))[0, 1:]
    axes.axhline(0, color="0.8", linewidth=0.8)
    axes.plot(np.degrees(angles[1:]), scale * curve, color=ACCENT, label=label)
    axes.set(xlim=(0, 180), xticks=range(0, 181, 30), xlabel="angle between pulsars (degrees)", ylabel="correlation")
    return curve


def correlations(detection: Detection) -> Plot:
    """Plot the binned cross-correlations as A^2 Gamma, which stays in range however weak the background is."""
    bins = detection["correlations"]
    values = bins["a2"] * np.array(bins["correlations"], float)
    errors = bins["a2"] * np.sqrt(np.diagonal(np.array(bins["covariance"], float)).clip(0))
    unit, unit_label = _power_unit(abs(values) + errors, bins["a2"])
    figure = canvas()
    axes = figure.subplots()
    curve = against_hellings_downs(axes, bins["a2"] / unit, _curve_label(detection))
    axes.errorbar(bins["angles_deg"], values / unit, errors / unit, fmt="o", markersize=4, color=INK, label="measured")
    axes.set_ylabel(f"correlation \N{MULTIPLICATION SIGN} {unit_label}")
    legend_above(axes, columns=1)
    measured = {
        "angle_deg": bins["angles_deg"],
        "a2_times_correlation": values,
        "error": errors,
        "pairs": bins["pairs"],
    }
    expected = {"angle_deg": np.arange(len(curve)), "a2_times_correlation": bins["a2"] * curve}
    return Plot(figure, stacked({"measured": measured, "Hellings-Downs": expected}))


def _curve_label(detection: Detection) -> str:
    """Return the legend of the Hellings-Downs curve, whose height is that of the detection's point and is no fit."""
    a2 = detection["correlations"]["a2"]
    label = f"Hellings-Downs at {'one draw' if 'noise_marginalised' in detection else 'the point'}"
    if a2 == 1:
        return label
    mantissa, exponent = f"{a2:.2e}".split("e")
    label += f": A² = {mantissa}\N{MULTIPLICATION SIGN}10{str(int(exponent)).translate(SUPERSCRIPTS)}"
    gamma = detection["point"].get("gw_gamma")
    return label if gamma is None else f"{label}, {GAMMA} = {gamma:.2f}"


def _power_unit(powers: Vector, a2: float) -> tuple[float, str]:
    """Return the power of ten in which to plot these values of A^2, and the words for it on an axis.

    A spectrum that has no amplitude stores an `a2` of 1, and is its own unit.
    """
    largest = np.max(powers, initial=0, where=np.isfinite(powers)) or a2
    exponent = math.floor(math.log10(largest))
    quantity = "power / the point's" if a2 == 1 else "A²"
    return 10.0**exponent, f"{quantity}  (10{str(exponent).translate(SUPERSCRIPTS)})" if exponent else quantity


def false_alarms(nulls: Mapping[str, Any], snr: float, label: str) -> Plot:
    """Plot the share of null trials above each S/N, by method, against the measured S/N."""
    figure = canvas()
    axes = figure.subplots()
    series: dict[str, Numbers] = {}
    trials = {name: null for name, null in nulls.items() if isinstance(null, dict) and "histogram" in null}
    for (name, null), colour in zip(trials.items(), COLOURS, strict=False):
        above = np.cumsum(null["histogram"]["counts"][::-1])[::-1] / null["trials"]
        edges = np.array(null["histogram"]["edges"][:-1])[above > 0]
        axes.plot(edges, np.log10(above[above > 0]), color=colour, label=name.replace("_", " "))
        series[name] = {"snr": edges, "share_above": above[above > 0]}
    if analytic := nulls.get("analytic"):
        tail = np.array(analytic["tail"])
        shown = tail > LEAST_SHOWN_PROBABILITY
        axes.plot(np.array(analytic["levels"])[shown], np.log10(tail[shown]), "--", color="0.3", label="analytic")
        series["analytic"] = {"snr": np.array(analytic["levels"])[shown], "share_above": tail[shown]}
    axes.axvline(snr, color=ACCENT, label="measured")
    axes.set(xlabel=label, ylabel="log₁₀ (share of trials above)")
    legend_above(axes, columns=2 if len(series) == 3 else 3)
    return Plot(figure, stacked(series | {"measured": {"snr": snr}}))


def legendre(detection: Detection) -> Plot | None:
    """Plot the ORF's fitted Legendre coefficients beside Hellings-Downs's. It is None without a fit."""
    fit = detection["legendre_statistic"]["with_pair_covariance"]
    a2 = detection["optimal_statistic"]["with_pair_covariance"]["a2"]
    if None in (*fit["a2"], a2):
        return None
    unit, unit_label = _power_unit(np.abs(fit["a2"]) + fit["sigma"], detection["correlations"]["a2"])
    orders = np.arange(len(fit["a2"]))
    n = orders[2:]
    expected = np.r_[0, 0, 1.5 * (2 * n + 1) / ((n + 2) * (n + 1) * n * (n - 1))] * a2 / unit
    values = np.divide(fit["a2"], unit)
    errors = np.divide(fit["sigma"], unit)
    figure = canvas()
    axes = figure.subplots()
    axes.axhline(0, color="0.8", linewidth=0.8)
    axes.plot(orders, expected, "_", markersize=14, markeredgewidth=1.5, color=ACCENT, label="Hellings-Downs")
    axes.errorbar(orders, values, errors, fmt="o", markersize=4, color=INK, label="measured")
    axes.set(xlabel="order of the Legendre polynomial", ylabel=f"coefficient \N{MULTIPLICATION SIGN} {unit_label}")
    axes.set(xticks=orders, xlim=(-0.5, orders[-1] + 0.5))
    legend_above(axes)
    return Plot(figure, {"order": orders, "a2": fit["a2"], "error": fit["sigma"], "hellings_downs": expected * unit})


def frequencies(detection: Detection) -> Plot | None:
    """Plot the Hellings-Downs S/N of each frequency alone. It is None for a continuous spectrum."""
    by_frequency = detection["frequency_statistic"]
    if not by_frequency["hz"]:
        return None
    nhz = 1e9 * np.array(by_frequency["hz"])
    snr = np.divide(np.array(by_frequency["rho2"], float), np.array(by_frequency["sigma"], float))
    figure = canvas()
    axes = figure.subplots()
    axes.axhline(0, color="0.8", linewidth=0.8)
    numbers = {"freq_hz": by_frequency["hz"], "snr": snr}
    if marginalised := detection.get("noise_marginalised", {}).get("frequency_statistic"):
        low, high = (np.array(marginalised["snr"][key], float) for key in ("q05", "q95"))
        axes.vlines(nhz, low, high, color=SHADES[1], linewidth=4, label="over the posterior (90%)")
        numbers |= {"snr_q05": low, "snr_q95": high}
    axes.plot(nhz, snr, "o", markersize=4, color=INK, label="at the point")
    axes.set(xlabel="frequency (nHz)", ylabel="S/N of Hellings-Downs")
    legend_above(axes)
    return Plot(figure, numbers)


def dropout(detection: Detection) -> Plot | None:
    """Plot the reliable dropout factors, with the pulsars in the order of their uncorrelated ones."""
    uncorrelated = ln_dropout_factors(detection, "uncorrelated")
    correlated = ln_dropout_factors(detection, "hd")
    ranked = sorted(uncorrelated, key=lambda name: -uncorrelated[name][0])
    names = list(dict.fromkeys([*ranked, *correlated]))
    if not names:
        return None
    rows = in_even_parts(names, MOST_NAMES_ACROSS)
    figure = canvas(10, min(0.6 + 3.4 * len(rows), 12.5))
    set_margins(figure, bottom=1 / figure.get_figheight(), hspace=0.45)
    panels = figure.subplots(len(rows), sharey=True, squeeze=False)[:, 0]
    series: dict[str, Numbers] = {}
    for factors, label, colour, marker, shift in (
        (uncorrelated, "uncorrelated", INK, "o", -0.15),
        (correlated, "Hellings-Downs", ACCENT, "s", 0.15),
    ):
        values, errors = np.reshape(list(factors.values()), (-1, 2)).T / np.log(10)
        series[label] = {"pulsar": list(factors), "log10_factor": values, "error": errors}
        for axes, row in zip(panels, rows, strict=True):
            is_here = np.array([name in row for name in factors], dtype=bool)
            places = [row.index(name) + shift for name in factors if name in row]
            axes.errorbar(places, values[is_here], errors[is_here], fmt=marker, ms=3.5, color=colour, label=label)
    for axes, row in zip(panels, rows, strict=True):
        axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        axes.set_xticks(range(len(row)), map(literal, row), rotation=90, fontsize=8)
        axes.set(xlim=(-1, len(rows[0])), ylabel="log₁₀ (dropout factor)")
    legend_above(panels[0])
    return Plot(figure, stacked(series, "model"))


def all_of(sources: Sources, draws: Mapping[str, Matrix]) -> Iterator[Captioned]:
    """Yield every figure that a report's detection allows. None of them needs `draws`."""
    detection = sources.detection or {}
    for name, key, draw in (
        ("correlations", "correlations", correlations),
        ("legendre", "legendre_statistic", legendre),
        ("frequencies", "frequency_statistic", frequencies),
        ("dropout", "dropout", dropout),
    ):
        if key in detection and (plot := draw(detection)):
            yield name, plot, ""
    if nulls := detection.get("false_alarm"):
        snr = detection["optimal_statistic"]["snr"]
        yield "false_alarms", false_alarms(nulls, snr, "S/N of the optimal statistic"), ""
    if nulls := detection.get("false_alarm_of_mean"):
        yield "false_alarms_of_mean", false_alarms(nulls, nulls["snr"], "mean S/N over the posterior"), ""
