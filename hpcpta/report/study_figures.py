"""A study's figure: curves for one axis, maps for two, and histograms of ranks for a calibration."""

import itertools
import math
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator
from numpy.typing import NDArray

from hpcpta.inference.calibration import RANKED_DRAWS, p_values
from hpcpta.quantities import Vector
from hpcpta.report.canvas import INK, SHADES, literal
from hpcpta.report.journal import journal_figure, journal_style, save_figure
from hpcpta.report.symbols import LABELS
from hpcpta.store.study_table import Table

MOST_PANELS = 12
PAGE_HEIGHT_IN = 9.0
MOST_TICKS = 10  # on one axis
RANK_BINS = 10  # of a calibration's histograms
NAMES = LABELS | {
    "snr": r"S/N of the power, $\mu/\sigma$",  # the 2009 paper's, which needs no correlations
    "pulsars": "Number of pulsars",
    "years": "Duration (yr)",
    "toas": "TOAs per pulsar",
    "cadence_days": "Cadence (days)",
    "error_ns": "White timing noise (ns)",
    "extra_years": "Further years",
    "extra_pulsars": "Further pulsars",
    "log_likelihood": r"$\ln L$",
}
OPTIMAL_SNR = "S/N of the correlations"
SUFFIXES = {"_error": "Fisher error of {}", "_median": "Posterior median of {}", "_sd": "Posterior s.d. of {}"}


def name_of(column: str) -> str:
    """Return the label that a figure gives to a column of a study's table."""
    column = column.removeprefix("mock.").removeprefix("truth.")
    suffix = next((suffix for suffix in SUFFIXES if column.endswith(suffix)), None)
    return (
        SUFFIXES[suffix].format(name_of(column.removesuffix(suffix))) if suffix else NAMES.get(column, literal(column))
    )


def rows_at(table: Table, place: dict[str, Any]) -> Table:
    """Return the rows of a study's table in which each axis named in `place` has the value given there."""
    chosen = np.ones(len(table["realisation"]), dtype=bool)
    for axis, value in place.items():
        chosen &= table[axis] == value
    return {name: column[chosen] for name, column in table.items()}


def averages(table: Table, axes: Sequence[str], column: str) -> tuple[NDArray, NDArray]:
    """Return a study column's mean and standard deviation over realisations, with a dimension for each of `axes`.

    Realisations that have NaN in that column are left out.
    """
    levels, indices = zip(*(np.unique(table[axis], return_inverse=True) for axis in axes), strict=True)
    shape = tuple(map(len, levels))
    has_value = ~np.isnan(table[column])
    cells = np.ravel_multi_index(np.array(indices)[:, has_value], shape)
    values = table[column][has_value]
    counts = np.bincount(cells, minlength=np.prod(shape))
    with np.errstate(all="ignore"):
        means = np.bincount(cells, values, len(counts)) / counts
        variances = np.bincount(cells, (values - means[cells]) ** 2, len(counts)) / (counts - 1)
        return means.reshape(shape), np.sqrt(variances).reshape(shape)


def draw_curve(axes: Axes, table: Table, axis: str, column: str, colour: Any = INK, label: str | None = None) -> None:
    """Draw a study column's mean and standard deviation against one axis. An S/N has its expected value as a line."""
    x = _positions(axes, "x", table, axis)
    means, spreads = averages(table, [axis], column)
    style: dict[str, Any] = {"color": colour, "markersize": 3.5, "capsize": 2, "linewidth": 0.9}
    axes.errorbar(x, means, spreads, fmt="o", label=label or "mean and s.d. of realisations", **style)
    if column == "snr":
        line = "-" if table[axis].dtype.kind == "f" else "_"
        expected = averages(table, [axis], "expected_snr")[0]
        axes.plot(x, expected, line, color=colour, alpha=0.6, lw=1.1, ms=20, label=None if label else "expected")
    axes.set_ylabel(name_of(column))


def draw_map(axes: Axes, table: Table, across: str, up: str, column: str) -> QuadMesh:
    """Draw a study column's mean in colour over two axes, and return the mesh. An S/N has its expected contours."""
    x = _positions(axes, "x", table, across)
    y = _positions(axes, "y", table, up)
    x_edges = _edges(x, axes.get_xscale())
    y_edges = _edges(y, axes.get_yscale())
    mesh = axes.pcolormesh(x_edges, y_edges, averages(table, [up, across], column)[0], cmap="viridis", rasterized=True)
    if column == "snr" and min(len(x), len(y)) > 2 and table[across].dtype.kind == table[up].dtype.kind == "f":
        expected = averages(table, [up, across], "expected_snr")[0]
        levels = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(np.nanmin(expected), np.nanmax(expected))
        low, high = mesh.get_clim()
        inks = ["black" if level > low + 0.55 * (high - low) else "white" for level in levels]  # as the map grows light
        axes.clabel(axes.contour(x, y, expected, levels, colors=inks, linewidths=0.7), fmt="%g", fontsize="small")
    return mesh


def save_study(table: Table, measure: str, axes: Sequence[str], path: Path) -> None:
    """Write the figure of a study's table to this PNG file, and as a PDF beside it.

    Of the study's `axes`, the two with the most values are drawn, and the others pick the panel. A calibration gets
    histograms of its ranks instead.
    """
    varied = [axis for axis in axes if len(np.unique(table[axis])) > 1]
    drawn = sorted(sorted(varied, key=lambda axis: -len(np.unique(table[axis])))[:2], key=varied.index)
    panel_axes = [axis for axis in varied if axis not in drawn]
    combinations = itertools.product(*(np.unique(table[axis]) for axis in panel_axes))
    places = [dict(zip(panel_axes, values, strict=True)) for values in combinations]
    with journal_style():
        if measure == "calibration":
            figure = _rank_figure(table)
        else:
            panels = list(itertools.product(places, main_columns(table, measure, axes)))
            figure, frames = _panels(len(panels), 2.8)
            for frame, (place, column) in zip(frames, panels, strict=False):
                label = OPTIMAL_SNR if measure == "optimal_statistic" else name_of(column)
                _draw_panel(figure, frame, rows_at(table, place), drawn, column, label)
                title = ", ".join(f"{axis} = {_tick(value)}" for axis, value in place.items())
                frame.set_title(literal(textwrap.fill(title, 45)), size=8)
        save_figure(figure, path.with_suffix(""), None)


def main_columns(columns: Iterable[str], measure: str, axes: Sequence[str]) -> list[str]:
    """Return the columns of a study's table to show: the S/N, or the first two parameters' estimates and errors.

    Those are the background's parameters, where it has any.
    """
    if measure in ("snr", "optimal_statistic"):
        return ["snr"]
    estimate, error = ("_median", "_sd") if measure == "posterior" else ("", "_error")
    names = [name.removesuffix(error) for name in columns if name.endswith(error) and name not in axes][:2]
    return [name + suffix for name in names for suffix in (estimate, error)]


def _panels(count: int, height_in: float, most_across: int = 2) -> tuple[Figure, list[Axes]]:
    """Return a figure and its grid of `count` empty panels of this height. Its title says so if not all of them fit."""
    shown = min(count, MOST_PANELS)
    across = min(shown, most_across if shown <= 6 else max(3, most_across))
    down = math.ceil(shown / across)
    figure = journal_figure(min(height_in * down, PAGE_HEIGHT_IN), wide=across > 1)
    if shown < count:
        figure.suptitle(f"{shown} of {count} panels. The rest are in results.csv.")
    return figure, [figure.add_subplot(down, across, index + 1) for index in range(shown)]


def _draw_panel(figure: Figure, frame: Axes, table: Table, drawn: Sequence[str], column: str, label: str) -> None:
    """Draw a study's column in one panel: a map over two `drawn` axes, a curve over one, or else a histogram."""
    if len(drawn) == 2:
        figure.colorbar(draw_map(frame, table, drawn[0], drawn[1], column), label=label)
    elif drawn:
        draw_curve(frame, table, drawn[0], column)
        frame.set_ylabel(label)
        if not figure.legends:
            figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
    else:
        frame.hist(table[column][~np.isnan(table[column])], "sqrt", color=SHADES[1], edgecolor=INK)
        frame.set(xlabel=label, ylabel="Realisations")


def _rank_figure(table: Table) -> Figure:
    """Return a calibration study's figure: a histogram of each quantity's ranks, with the 95% range of a uniform one.

    ln L and the background come first, and then the pulsars' parameters, the least uniform first.
    """
    from scipy.stats import binom

    tests = p_values(table)
    names = sorted(tests, key=lambda name: 0 if name in NAMES else 1 + tests[name])
    figure, frames = _panels(len(names), 2.2, most_across=3)
    for frame, name in zip(frames, names, strict=False):
        ranks = table[f"{name}_rank"][~np.isnan(table[f"{name}_rank"])]
        frame.hist(ranks, RANK_BINS, range=(0, RANKED_DRAWS + 1), color=SHADES[1], edgecolor=INK)
        for bound in binom.interval(0.95, len(ranks), 1 / RANK_BINS):
            frame.axhline(bound, color="0.3", linestyle="--", linewidth=0.8)
        frame.set(xlabel="Rank of the truth", ylabel="Arrays", xlim=(0, RANKED_DRAWS + 1))
        frame.set_title(f"{name_of(name)},  p = {tests[name]:.2g}", size=7)
    return figure


def _positions(axes: Axes, which: str, table: Table, axis: str) -> Vector:
    """Lay a study's axis along a plot's "x" or "y", and return the coordinates of its distinct values.

    This sets the label and the ticks, and a logarithmic scale where that spaces the values more evenly.
    """
    levels = np.unique(table[axis])
    ruler = axes.xaxis if which == "x" else axes.yaxis
    ruler.set_label_text(name_of(axis))
    if levels.dtype.kind != "f":
        ruler.set_ticks(
            np.arange(len(levels)), [literal(textwrap.fill(level, 18)) for level in levels], fontsize="x-small"
        )
        return np.arange(len(levels), dtype=float)
    if len(levels) > 2 and levels[0] > 0 and _unevenness(np.log(levels)) < _unevenness(levels):
        axes.set(**{f"{which}scale": "log"})
        if levels[-1] > 50 * levels[0]:
            return levels
        ruler.set_minor_locator(NullLocator())
        ticks = levels[:: math.ceil(len(levels) / MOST_TICKS)]
        ruler.set_ticks(ticks, [_tick(tick) for tick in ticks])
    elif len(levels) <= MOST_TICKS / 2:
        ruler.set_ticks(levels)
    else:
        ruler.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=not (levels % 1).any()))
    return levels


def _unevenness(levels: Vector) -> float:
    """Return the widest gap between these ascending values over the narrowest, which is 1 for even spacing."""
    return float(np.diff(levels).max() / np.diff(levels).min())


def _edges(centres: Vector, scale: str) -> Vector:
    """Return the edges of a map's cells, halfway between these centres on a "linear" or a "log" scale."""
    if scale == "log":
        return np.exp(_edges(np.log(centres), "linear"))
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _tick(value: Any) -> str:
    """Return a value of a study's axis, a word or a number, as short text for a label."""
    return value if isinstance(value, str) else f"{value:g}"
