"""The figures and the words on a single source: its place, its frequency, its Bayes factors and its limits."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpcpta.quantities import Matrix
from hpcpta.report.canvas import ACCENT, INK, SHADES, Captioned, Plot, canvas, draw_limits
from hpcpta.report.inputs import Sources
from hpcpta.report.journal import legend_above
from hpcpta.report.marginals import histogram, marks_of
from hpcpta.report.numbers import stacked
from hpcpta.report.sky_map import add_colour_bar, in_degrees, on_map, sky_map

Entry = Mapping[str, Any]
FREQUENCY = "log₁₀ (frequency / Hz)"
STRAIN = "log₁₀ h"
LEAST_FAVOUR = 1.0  # the ln B from which Kass & Raftery call evidence positive
MOST_DOTS = 3000  # of the draws, on the sky map
CELL_STEPS = 6  # into which each side of a pixel is cut, so that its edges curve with the map


def all_of(sources: Sources, draws: Mapping[str, Matrix]) -> Iterator[Captioned]:
    """Yield the figures of a run's single source, and of a detection's F statistics. There are none without those."""
    if sources.run:
        summary = sources.run.result.summary
        entry = summary.get("source", {})
        truth = {name: estimate["truth"] for name, estimate in summary["parameters"].items() if "truth" in estimate}
        if "cw_costheta" in draws and "cw_phi" in draws:
            caption = "The source's place, as draws from the posterior in equatorial coordinates. Stars are pulsars."
            yield "source_sky", _draws_on_sky(draws, truth, entry), caption
        if "cw_log10_fgw" in draws:
            marks = marks_of("cw_log10_fgw", draws["cw_log10_fgw"], truth.get("cw_log10_fgw"), {})
            plot = histogram(FREQUENCY, draws["cw_log10_fgw"], marks, bins=50)
            yield "source_frequency", plot, "The posterior of the source's frequency."
        surveyed = [frequency for frequency in entry.get("frequencies", ()) if "log10_h_95" in frequency]
        if len(surveyed) > 1:
            caption = "The Bayes factor of a source in each bin of frequency over none. A triangle marks a lower bound."
            yield "source_bayes_factors", _bayes_factors(surveyed), caption
            caption = "The 95% upper limit on the strain of one source in each bin, over the whole sky, for a prior"
            caption += " flat in h. The prior sets any with an open arrow. In red bins the data always hold a signal,"
            yield (
                "source_limits",
                _limits(surveyed),
                f"{caption} if only a loud source's leakage, and the limit is rough.",
            )
        if sky := entry.get("sky_limits"):
            caption = f"That limit over the sky, at the most sensitive frequency, {_nanohertz(sky['log10_fgw'])}."
            errors = np.array(sky["error"], dtype=float)
            caption += f" A pixel's error is typically {np.nanmedian(errors):.2f}."
            caption += " A white one has too few draws." if np.isnan(errors).any() else ""
            yield "source_sky_limits", _sky_limits(sky, entry), caption
    if statistics := (sources.detection or {}).get("f_statistics"):
        caption = "Twice Fp less its mean in noise, and twice Fe at its best direction, for a steady wave."
        yield "f_statistics", _f_statistics(statistics), caption


def sentences(summary: Entry) -> list[str]:
    """Return the Bayes factor of a run's single source and its lowest upper limit in words, if the run has them."""
    entry = summary.get("source", {})
    if "ln_bayes_factor" not in entry:
        return []
    factor = entry["ln_bayes_factor"]
    surveyed = [frequency for frequency in entry["frequencies"] if "log10_h_95" in frequency]
    if factor["is_lower_bound"] and factor["value"] < LEAST_FAVOUR:
        return [f"The chains show only that a single source has ln B > {factor['value']:.1f}. Raise target_ess."]
    if factor["is_lower_bound"]:
        best = max(surveyed, key=lambda frequency: frequency["posterior"])
        found = f"The data favour a single source at {_nanohertz(best['log10_fgw'])}"
        hint = "For its value, compare the evidences of runs with and without the source."
        return [f"{found}, by ln B > {factor['value']:.1f}. {hint}"]
    lowest = min(surveyed, key=lambda frequency: frequency["log10_h_95"]["value"])
    limit = lowest["log10_h_95"]
    where = f"at {_nanohertz(lowest['log10_fgw'])}" + (", where it is lowest" if len(surveyed) > 1 else "")
    by_prior = " The prior's upper bound sets it: raise that." if limit["is_set_by_prior"] else ""
    return [
        f"A single source has ln B = {factor['value']:.2f} ± {factor['error']:.2f} over none.",
        f"The 95% upper limit on its strain is {10 ** limit['value']:.1e} {where}, for a prior flat in h.{by_prior}",
    ]


def _nanohertz(log10_bounds: list[float]) -> str:
    """Return a bin of frequency, or one frequency, in words."""
    return " to ".join(dict.fromkeys(f"{10 ** (bound + 9):.3g}" for bound in log10_bounds)) + " nHz"


def _draws_on_sky(draws: Mapping[str, Matrix], truth: Mapping[str, float], entry: Entry) -> Plot:
    """Plot draws of the source's direction on the sky, with its true one if that is known."""
    figure, axes = sky_map(entry.get("pulsar_positions", []), has_colours=False)
    stride = math.ceil(draws["cw_phi"].size / MOST_DOTS)
    dots = on_map(draws["cw_costheta"].ravel()[::stride], draws["cw_phi"].ravel()[::stride])
    series = {"draws": in_degrees(*dots)}
    axes.plot(*dots, ".", color=INK, alpha=0.4, markersize=4, markeredgewidth=0, label="draws")
    if "cw_phi" in truth:
        place = on_map(np.array(truth["cw_costheta"]), np.array(truth["cw_phi"]))
        axes.plot(*place, "+", color=ACCENT, markersize=9, markeredgewidth=1.5, zorder=4, label="truth")
        series["truth"] = in_degrees(*place)
    legend_above(axes)
    return Plot(figure, stacked(series))


def _sky_limits(sky: Entry, entry: Entry) -> Plot:
    """Map the upper limit on the strain by pixel."""
    limits = np.array(sky["log10_h_95"], dtype=float).repeat(CELL_STEPS, axis=0).repeat(CELL_STEPS, axis=1)
    figure, axes = sky_map(entry.get("pulsar_positions", []), has_colours=True)
    latitudes = np.arcsin(np.linspace(-1, 1, len(limits) + 1))
    mesh = axes.pcolormesh(np.linspace(math.pi, -math.pi, len(limits.T) + 1), latitudes, limits, cmap="YlOrRd")
    mesh.set_rasterized(True)
    add_colour_bar(figure, axes, mesh, f"95% limit on {STRAIN}")
    legend_above(axes)
    rows, columns = ((np.arange(count) + 0.5) / count for count in np.shape(sky["log10_h_95"]))
    centres = in_degrees(math.pi * (1 - 2 * columns), np.arcsin(2 * rows - 1)[:, None])
    return Plot(figure, {**centres, "log10_h_95": sky["log10_h_95"], "error": sky["error"]})


def _by_frequency(frequencies: list[Entry], key: str, is_bound: str, label: str) -> Plot:
    """Plot one result of each bin of frequency with its error. `is_bound` is the key that calls it a mere bound."""
    figure = canvas()
    axes = figure.subplots()
    for frequency in frequencies:
        low, high = frequency["log10_fgw"]
        result = frequency[key]
        colour = ACCENT if frequency["ln_bayes_factor"]["is_lower_bound"] else INK
        if key == "log10_h_95":
            axes.hlines(result["value"], low, high, color=colour)
            draw_limits(axes, [(low + high) / 2], [result["value"]], colour, is_filled=not result[is_bound])
            continue
        errors = {"xerr": (high - low) / 2, "yerr": result["error"]}
        marker = "^" if result[is_bound] else "o"
        axes.errorbar((low + high) / 2, result["value"], fmt=marker, markersize=4, color=colour, **errors)
    if any(frequency["ln_bayes_factor"]["is_lower_bound"] for frequency in frequencies):
        style, meaning = ("-", "rough: the bin holds a signal") if key == "log10_h_95" else ("^", "lower bound")
        axes.plot([], [], style, markersize=4, color=ACCENT, label=meaning)
    if key == "log10_h_95" and any(frequency[key][is_bound] for frequency in frequencies):
        draw_limits(axes, [math.nan], [math.nan], label="set by the prior", is_filled=False)
    legend_above(axes, columns=2)
    axes.locator_params(axis="x", nbins=6)
    axes.set(xlabel=FREQUENCY, ylabel=label)
    lows, highs = np.transpose([frequency["log10_fgw"] for frequency in frequencies])
    headings = {key: "value", "error": "error", is_bound: is_bound}
    results = {heading: [frequency[key][entry] for frequency in frequencies] for heading, entry in headings.items()}
    return Plot(figure, {"log10_fgw_low": lows, "log10_fgw_high": highs} | results)


def _bayes_factors(frequencies: list[Entry]) -> Plot:
    """Plot ln of the Bayes factor against frequency."""
    plot = _by_frequency(frequencies, "ln_bayes_factor", "is_lower_bound", "ln Bayes factor")
    plot.figure.axes[0].axhline(0, color=SHADES[1], zorder=0)
    return plot


def _limits(frequencies: list[Entry]) -> Plot:
    """Plot the sky-averaged upper limit on the strain against frequency."""
    return _by_frequency(frequencies, "log10_h_95", "is_set_by_prior", f"95% limit on {STRAIN}")


def _f_statistics(statistics: Entry) -> Plot:
    """Plot the Fp and Fe statistics against frequency."""
    figure = canvas()
    axes = figure.subplots()
    degrees = statistics["fp_degrees_of_freedom"]
    fp_style, fe_style = ("-", "--") if len(statistics["log10_fgw"]) > 1 else ("o", "s")
    axes.plot(
        statistics["log10_fgw"],
        np.array(statistics["two_fp"]) - degrees,
        fp_style,
        color=INK,
        label=f"2Fp \N{MINUS SIGN} {degrees}",
    )
    axes.plot(statistics["log10_fgw"], statistics["two_fe"], fe_style, color=ACCENT, label="2Fe")
    axes.set(xlabel=FREQUENCY, ylabel="statistic")
    legend_above(axes)
    return Plot(figure, {key: statistics[key] for key in ("log10_fgw", "two_fp", "fp_degrees_of_freedom", "two_fe")})
