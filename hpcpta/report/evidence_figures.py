"""The figures of a detection, each as a PNG."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hpcpta.model.correlations import hellings_downs
from hpcpta.report.canvas import ACCENT, INK, SHADES, canvas, literal, png

Detection = Mapping[str, Any]
COLOURS = (INK, SHADES[1], "#238b45")
FEWEST_SHOWN = 1e-7  # probability


def against_hellings_downs(axes: Axes) -> None:
    angles = np.radians(np.r_[0, np.linspace(0, 180, 181)])
    curve = hellings_downs(np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))[0, 1:]
    axes.axhline(0, color="0.8", linewidth=0.8)
    axes.plot(np.degrees(angles[1:]), curve, color=ACCENT, label="Hellings-Downs")
    axes.set(xlim=(0, 180), xticks=range(0, 181, 30), xlabel="angle between pulsars (degrees)", ylabel="correlation")


def correlations(detection: Detection) -> bytes:
    bins, figure = detection["correlations"], canvas()
    against_hellings_downs(axes := figure.subplots())
    errors = np.sqrt(np.diagonal(bins["covariance"]).clip(0))
    axes.errorbar(bins["angles_deg"], bins["correlations"], errors, fmt="o", markersize=4, color=INK, label="measured")
    axes.legend(frameon=False, loc="upper center")
    return png(figure)


def false_alarms(nulls: Mapping[str, Any], snr: float, label: str) -> bytes:
    figure = canvas()
    axes = figure.subplots()
    trials = {name: null for name, null in nulls.items() if isinstance(null, dict) and "histogram" in null}
    for (name, null), colour in zip(trials.items(), COLOURS, strict=False):
        above = np.cumsum(null["histogram"]["counts"][::-1])[::-1] / null["trials"]
        edges = np.array(null["histogram"]["edges"][:-1])[above > 0]
        axes.plot(edges, np.log10(above[above > 0]), color=colour, label=name.replace("_", " "))
    if analytic := nulls.get("analytic"):
        shown = (tail := np.array(analytic["tail"])) > FEWEST_SHOWN
        axes.plot(np.array(analytic["levels"])[shown], np.log10(tail[shown]), "--", color="0.3", label="analytic")
    axes.axvline(snr, color=ACCENT, label="measured")
    axes.set(xlabel=label, ylabel="log₁₀ (share of trials above)")
    axes.legend(frameon=False, loc="lower left")
    return png(figure)


def legendre(detection: Detection) -> bytes | None:
    found, a2 = (
        detection["legendre_statistic"]["with_pair_covariance"],
        detection["optimal_statistic"]["with_pair_covariance"]["a2"],
    )
    if None in (*found["a2"], a2):
        return None
    figure, orders, unit = canvas(), np.arange(len(found["a2"])), detection["correlations"]["a2"]
    axes, n = figure.subplots(), orders[2:]
    axes.axhline(0, color="0.8", linewidth=0.8)
    expected = np.r_[0, 0, 1.5 * (2 * n + 1) / ((n + 2) * (n + 1) * n * (n - 1))] * a2 / unit
    axes.plot(orders, expected, "_", markersize=22, markeredgewidth=2, color=ACCENT, label="Hellings-Downs")
    axes.errorbar(
        orders,
        np.divide(found["a2"], unit),
        np.divide(found["sigma"], unit),
        fmt="o",
        markersize=4,
        color=INK,
        label="measured",
    )
    axes.set(xlabel="order of the Legendre polynomial", ylabel="coefficient")
    axes.legend(frameon=False)
    return png(figure)


def frequencies(detection: Detection) -> bytes | None:
    found, figure = detection["frequency_statistic"], canvas()
    if not found["hz"]:
        return None
    axes, nhz, snr = (
        figure.subplots(),
        1e9 * np.array(found["hz"]),
        np.divide(np.array(found["rho2"], float), np.array(found["sigma"], float)),
    )
    axes.axhline(0, color="0.8", linewidth=0.8)
    if over := detection.get("noise_marginalised", {}).get("frequency_statistic"):
        low, high = (np.array(over["snr"][key], float) for key in ("q05", "q95"))
        axes.vlines(nhz, low, high, color=SHADES[1], linewidth=4, label="over the posterior (90%)")
    axes.plot(nhz, snr, "o", markersize=4, color=INK, label="at the point")
    axes.set(xlabel="frequency (nHz)", ylabel="S/N of Hellings-Downs")
    axes.legend(frameon=False)
    return png(figure)


def dropout(detection: Detection) -> bytes:
    factors = dict(sorted(detection["dropout"].items(), key=lambda item: -item[1]["uncorrelated"]))
    figure = canvas(10, 4.2)
    axes = figure.subplots()
    figure.subplots_adjust(bottom=0.23)
    axes.axhline(0, color="0.8", linewidth=0.8)
    for key, label, colour, shift in (
        ("uncorrelated", "uncorrelated", INK, -0.15),
        ("hd", "Hellings-Downs", ACCENT, 0.15),
    ):
        values, errors = (
            np.array([each[name] for each in factors.values()], float).clip(1e-300) for name in (key, f"{key}_error")
        )
        axes.errorbar(
            np.arange(len(values)) + shift,
            np.log10(values),
            errors / values / np.log(10),
            fmt="o",
            markersize=3.5,
            color=colour,
            label=label,
        )
    axes.set_xticks(range(len(factors)), map(literal, factors), rotation=90, fontsize=min(9, 520 / len(factors)))
    axes.set(xlim=(-1, len(factors)), ylabel="log₁₀ (dropout factor)")
    axes.legend(frameon=False)
    return png(figure)


def all_of(found: Detection) -> dict[str, bytes]:
    """As many as its keys allow."""
    makers = {
        "correlations": ("correlations", correlations),
        "legendre": ("legendre_statistic", legendre),
        "frequencies": ("frequency_statistic", frequencies),
        "dropout": ("dropout", dropout),
    }
    pictures = {name: picture for name, (key, make) in makers.items() if key in found and (picture := make(found))}
    if nulls := found.get("false_alarm"):
        pictures["false_alarms"] = false_alarms(
            nulls, found["optimal_statistic"]["snr"], "S/N of the optimal statistic"
        )
    if nulls := found.get("false_alarm_of_mean"):
        pictures["false_alarms_of_mean"] = false_alarms(nulls, nulls["snr"], "mean S/N over the posterior")
    return pictures
