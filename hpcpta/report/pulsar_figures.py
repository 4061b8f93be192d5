"""Each pulsar's figures at full size, for print: its residuals by backend, its noise, and what joined arrays see."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hpcpta.report.array_plots import COLOURS
from hpcpta.report.canvas import INK, SHADES, Plot, in_even_parts, literal, page_name
from hpcpta.report.journal import PAGE_IN
from hpcpta.report.numbers import Numbers, stacked
from hpcpta.store.backend_residuals import BackendResiduals

MARKERS = "osD^vPX<>"  # Their count and that of COLOURS have no common factor, so 63 series all differ.
MJD_2000 = 51544.0  # of its first day
MARGINS_IN = (0.6, 0.1, 0.42)  # left, right and bottom. They are fixed, which halves the time for an array's figures
PLOT_IN = 2.1  # the height of the residuals' frame
PANEL_IN = 1.35  # the height of a row of the noise's panels
MOST_PANELS = 8  # that fit on a page, with a caption
WHITENED_AGAINST = {"mjd": "MJD", "mhz": "radio frequency (MHz)"}
LEGEND_ROW_IN = 0.155
CHARACTERS_ACROSS = 118  # of a legend, with each entry's marker and the gap after it as 5
LONGEST_LABEL = 50  # in characters


def all_of(
    name: str, series: Sequence[BackendResiduals], noise: Mapping[str, Any] | None, colours: Mapping[str, str]
) -> Iterator[tuple[str, Plot]]:
    """Yield each figure of one pulsar with its name. `noise` is its entry in noise.json, and `colours` are by array."""
    yield "residuals", residuals(name, series)
    if noise:
        panels = [*noise["curves"].items(), *((key, None) for key in WHITENED_AGAINST if noise["whitened"][key])]
        for page, of_page in enumerate(in_even_parts(panels, MOST_PANELS), 1):
            yield page_name("noise", page), noise_panels(name, of_page, noise["whitened"])
    if noise and "agreement" in noise:
        yield "arrays", agreement(name, noise["agreement"], colours)


def residuals(name: str, series: Sequence[BackendResiduals], colours: Sequence[str] = COLOURS) -> Plot:
    """Plot a pulsar's residuals against time, with a colour and a marker for each series."""
    labels = [f" {literal(one.backend[:LONGEST_LABEL] or 'no backend')}" for one in series]  # The space shows a _name.
    has_legend = any(one.backend for one in series)
    columns = min(len(labels), CHARACTERS_ACROSS // (max(map(len, labels)) + 5))
    legend_in = LEGEND_ROW_IN * math.ceil(len(labels) / columns) if has_legend else 0
    figure = _figure(PLOT_IN, 0.44 + legend_in)
    axes = figure.subplots()
    axes.axhline(0, color="0.7", linewidth=0.6)
    limit_us = _limit_us(series)
    handles = []
    for index, (one, label) in enumerate(zip(series, labels, strict=True)):
        colour = colours[index % len(colours)]
        bounds = one.residuals_us - one.errors_us, one.residuals_us + one.errors_us
        bars = np.column_stack([*bounds, np.full(len(one.mjd), np.nan)])
        axes.plot(one.mjd.repeat(3), bars.ravel(), color=colour, linewidth=0.4, alpha=0.55, zorder=1)
        style: dict[str, Any] = {"color": colour, "linestyle": "", "marker": MARKERS[index % len(MARKERS)], "mew": 0}
        axes.plot(one.mjd, one.residuals_us, markersize=2.3, **style)
        handles.append(Line2D([], [], markersize=4.5, label=label, **style))
        for side, marker in ((1, "^"), (-1, "v")):
            beyond = one.mjd[side * one.residuals_us > limit_us]
            axes.plot(
                beyond, np.full(len(beyond), side * 0.97 * limit_us), marker, ms=3.5, mew=0.5, mfc="w", mec=colour
            )
    axes.set(xlabel="MJD", ylabel="residual (µs)", ylim=(-limit_us, limit_us), xmargin=0.02)
    axes.ticklabel_format(useOffset=False)
    _add_years(axes)
    figure.text(MARGINS_IN[0] / PAGE_IN, 1 - 0.04 / figure.get_figheight(), literal(name), va="top", weight="bold")
    if has_legend:
        corner = (MARGINS_IN[0] / PAGE_IN, 1 - 0.2 / figure.get_figheight())
        spacing: dict[str, Any] = {"handlelength": 0.7, "handletextpad": 0.1, "columnspacing": 1, "labelspacing": 0.3}
        spacing |= {"borderpad": 0, "borderaxespad": 0}
        figure.legend(handles=handles, loc="upper left", bbox_to_anchor=corner, ncols=columns, frameon=False, **spacing)
    numbers = {
        one.backend: {"mjd": one.mjd, "residual_us": one.residuals_us, "error_us": one.errors_us} for one in series
    }
    return Plot(figure, stacked(numbers, "backend"))


def agreement(name: str, stored: Mapping[str, Any], colours: Mapping[str, str]) -> Plot:
    """Plot each array's residuals of a pulsar that several hold, over the slow delay that they give together."""
    views = stored["arrays"]
    keys = ("mjd", "residuals_us", "errors_us")
    series = [BackendResiduals(name, array, *(np.array(view[key]) for key in keys)) for array, view in views.items()]
    figure = residuals(name, series, [colours[array] for array in views]).figure
    figure.axes[0].plot(stored["mjd"], stored["delays_us"], color="0.35", linewidth=0.9, zorder=1)
    numbers: dict[str, Numbers] = {array: {key: view[key] for key in keys} for array, view in views.items()}
    numbers["all together"] = {"mjd": stored["mjd"], "residuals_us": stored["delays_us"]}
    return Plot(figure, stacked(numbers, "array"))


def noise_panels(
    name: str, panels: Sequence[tuple[str, Mapping[str, Any] | None]], whitened: Mapping[str, Any]
) -> Plot:
    """Plot a pulsar's signals with their 90% bands, and its whitened residuals, in two columns of panels.

    A panel is a signal's name and its curve, or else a key of WHITENED_AGAINST and None.
    """
    rows = math.ceil(len(panels) / 2)
    gap_in = 0.56
    figure = _figure(rows * (PANEL_IN + gap_in) - gap_in, 0.4)
    figure.subplots_adjust(wspace=0.2, hspace=gap_in / PANEL_IN)
    figure.text(MARGINS_IN[0] / PAGE_IN, 1 - 0.04 / figure.get_figheight(), literal(name), va="top", weight="bold")
    span_mjd = min(whitened["mjd"]), max(whitened["mjd"])
    series: dict[str, Numbers] = {}
    for index, (key, curve) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, min(len(panels), 2), index)
        if curve is None:
            axes.plot(whitened[key], whitened["values"], ".", color=INK, markersize=3, markeredgewidth=0)
            _label_panel(axes, "whitened residuals", WHITENED_AGAINST[key], "residual / white noise")
            columns = {"mjd": whitened["mjd"], "freq_mhz": whitened["mhz"] or None, "whitened": whitened["values"]}
            series["whitened residuals"] = columns
            continue
        axes.fill_between(curve["mjd"], curve["q05"], curve["q95"], color=SHADES[0], linewidth=0)
        axes.plot(curve["mjd"], curve["median"], color=INK, linewidth=0.9)
        _label_panel(axes, literal(key), "MJD", "delay (µs)").set_xlim(span_mjd)
        axes.ticklabel_format(axis="y", scilimits=(-2, 4))  # Many zeros would push the label off the page.
        series[key] = {"mjd": curve["mjd"]} | {f"delay_us_{level}": curve[level] for level in ("q05", "median", "q95")}
    return Plot(figure, stacked(series, "signal"))


def _figure(frames_in: float, top_in: float) -> Figure:
    """Return an empty figure of a page's width, with this height for its frames and this margin above them."""
    left, right, bottom = MARGINS_IN
    height_in = bottom + frames_in + top_in
    figure = Figure(figsize=(PAGE_IN, height_in), layout="none")  # type: ignore[arg-type]
    figure.subplots_adjust(left / PAGE_IN, bottom / height_in, 1 - right / PAGE_IN, 1 - top_in / height_in)
    return figure


def _label_panel(axes: Axes, title: str, across: str, up: str) -> Axes:
    """Give a panel of the noise its title, its labels and a few ticks, and return it."""
    axes.set_title(title, y=1, pad=3)  # A stated place spares working one out.
    axes.set_xlabel(across, labelpad=1)
    axes.set_ylabel(up, labelpad=2)
    axes.locator_params(nbins=4)
    axes.ticklabel_format(axis="x", useOffset=False)
    return axes


def _add_years(axes: Axes) -> None:
    """Label the top of a frame of MJDs with the years."""
    axes.tick_params(top=False)
    conversions: Any = (lambda mjd: 2000 + (mjd - MJD_2000) / 365.25, lambda year: MJD_2000 + (year - 2000) * 365.25)
    years = axes.secondary_xaxis("top", functions=conversions)
    years.locator_params(axis="x", integer=True, nbins=8)
    years.ticklabel_format(axis="x", useOffset=False)


def _limit_us(series: Sequence[BackendResiduals]) -> float:
    """Return the half-height of the residuals' frame. A point that is far out only by its own error lies beyond it."""
    sizes = abs(np.concatenate([one.residuals_us for one in series]))
    errors = np.concatenate([one.errors_us for one in series])
    return 1.15 * max(sizes[sizes > 3 * errors].max(initial=0), np.quantile(sizes, 0.99), np.median(errors))
