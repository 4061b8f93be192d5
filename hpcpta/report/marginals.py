"""One parameter's posterior, and the lines that it is compared with."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.ndimage import gaussian_filter1d

from hpcpta.model.priors import Prior, uniform
from hpcpta.quantities import Matrix, Vector
from hpcpta.report.canvas import ACCENT, INK, SHADES, Plot, canvas, label_of, set_margins, wrapped
from hpcpta.report.journal import legend_above
from hpcpta.report.numbers import Numbers, stacked
from hpcpta.report.symbols import GAMMA, LABELS

CELLS = 200  # of a marginal's grid
BINS = 30  # of a histogram
PANELS_ACROSS = 4
ARROW = 0.09  # the length of a limit's arrow, as a share of the axis
FARTHEST_LINE = 3  # The slope of binaries is left out if it lies this many ranges of the draws beyond them.
# The slope that circular binaries give, in each convention.
BINARIES = {"gw_gamma": (13 / 3, f"{GAMMA} = 13/3"), "gw_gamma_2009": (7 / 3, f"{LABELS['gw_gamma_2009']} = 7/3")}

Marks = dict[str, float]  # the values that a parameter is compared with, by their labels
TRUTH = "truth"
LIMIT = "95% limit"


def smoothed(values: Vector, prior: Prior | None) -> tuple[Vector, Vector]:
    """Return a grid, and the draws' density on it. That keeps its height at a bound of the prior."""
    # The spacing of the deciles gives the width of a mode, where the standard deviation would span all of them.
    spread = min(values.std(), 3.5 * np.median(np.diff(np.quantile(values, np.linspace(0.1, 0.9, 9)))))
    width = max(spread * len(values) ** -0.2, np.ptp(values) / CELLS / 2)
    ends = np.array([values.min() - 3 * width, values.max() + 3 * width])
    density, edges = np.histogram(values, CELLS, tuple(ends.clip(prior.low, prior.high) if prior else ends), True)
    return (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(density, width / (edges[1] - edges[0]), mode="reflect")


def draw_marginal(axes: Axes, values: Vector, prior: Prior | None, is_upright: bool = False) -> tuple[Vector, Vector]:
    """Draw the smoothed density of draws that vary, within their prior or else their range. Return its grid and values.

    The parameter runs up the axes if `is_upright`.
    """
    grid, density = smoothed(values, prior or uniform(values.min(), values.max()))
    (axes.fill_betweenx if is_upright else axes.fill_between)(grid, density, color=SHADES[0], linewidth=0)
    axes.plot(*((density, grid) if is_upright else (grid, density)), color=INK, linewidth=1)
    axes.set(**{"xlim" if is_upright else "ylim": (0, 1.1 * density.max())})
    return grid, density


def marks_of(name: str, values: Matrix, truth: float | None, limits: Mapping[str, float]) -> Marks:
    """Return what a parameter is compared with: the slope of binaries, its upper limit and its true value."""
    marks = {}
    if name in BINARIES:
        slope, label = BINARIES[name]
        if abs(values - slope).min() <= FARTHEST_LINE * np.ptp(values):
            marks[label] = slope
    if name in limits:
        marks[LIMIT] = limits[name]
    return marks if truth is None else marks | {TRUTH: truth}


def including(limits: tuple[float, float], marks: Marks) -> tuple[float, float]:
    """Return an axis's limits, widened if need be to show these marks with a small margin."""
    margin = (limits[1] - limits[0]) / 20
    ends = [*limits, *(value + side * margin for value in marks.values() for side in (-1, 1))]
    return min(ends), max(ends)


def draw_marks(axes: Axes, marks: Marks, is_upright: bool = False, arrows: int = 1) -> list[Line2D]:
    """Draw a line across the axes at each mark, with arrows down from a limit, and return the lines.

    The parameter runs up the axes if `is_upright`. Set the axes' limits first.
    """
    lines = []
    for label, value in marks.items():
        colour, style = {TRUTH: (ACCENT, "-"), LIMIT: ("black", "-")}.get(label, ("0.25", "--"))
        line = axes.axhline if is_upright else axes.axvline
        lines.append(line(value, color=colour, linestyle=style, linewidth=0.9, label=label))
        if label != LIMIT:
            continue
        length = ARROW * np.ptp(axes.get_ylim() if is_upright else axes.get_xlim())
        along = axes.get_yaxis_transform() if is_upright else axes.get_xaxis_transform()
        for share in (np.arange(arrows) + 0.5) / arrows:
            shaft = np.array([[share, share], [value, value - length]])[:: 1 if is_upright else -1]
            head = {"marker": "v" if is_upright else "<", "markevery": [1], "markersize": 4}
            axes.add_artist(Line2D(*shaft, color=colour, linewidth=0.9, transform=along, **head))  # type: ignore[arg-type]
    return lines


def draw_histogram(axes: Axes, values: Matrix, marks: Marks, bins: int = BINS) -> tuple[list[Line2D], Numbers]:
    """Draw one parameter's draws as a histogram with its marks. Return the marks' lines, and the bins."""
    density, edges = np.histogram(values, bins=bins, density=True)
    axes.stairs(density, edges, fill=True, facecolor=SHADES[0], edgecolor=INK, linewidth=0.8)
    axes.set_xlim(including((edges[0], edges[-1]), marks))
    return draw_marks(axes, marks), {"low": edges[:-1], "high": edges[1:], "density": density}


def histogram(label: str, values: Matrix, marks: Marks, bins: int = BINS) -> Plot:
    """Plot one parameter's posterior as a histogram, with its marks."""
    figure = canvas()
    axes = figure.subplots()
    lines, numbers = draw_histogram(axes, values, marks, bins)
    axes.locator_params(axis="x", nbins=6)
    axes.set(xlabel=label, ylabel="posterior density")
    legend_above(axes, lines)
    return Plot(figure, stacked({"posterior": numbers} | {mark: {"value": value} for mark, value in marks.items()}))


def histograms(names: Sequence[str], draws: Mapping[str, Matrix], marks: Mapping[str, Marks], prefix: str = "") -> Plot:
    """Plot each of these parameters' posteriors in a panel of its own. The labels leave out `prefix`."""
    rows = math.ceil(len(names) / PANELS_ACROSS)
    figure = canvas(10, 0.5 + 1.6 * rows)
    set_margins(figure, left=0.03, hspace=0.6)
    handles: dict[object, Artist] = {}
    series = {}
    for index, name in enumerate(names):
        axes = figure.add_subplot(rows, min(len(names), PANELS_ACROSS), index + 1)
        lines, series[name] = draw_histogram(axes, draws[name], marks[name])
        series |= {f"{name}, {mark}": {"value": value} for mark, value in marks[name].items()}
        handles |= {line.get_label(): line for line in lines}
        axes.locator_params(axis="x", nbins=4)
        axes.set_yticks([])
        label = label_of(name.removeprefix(prefix))
        axes.set_xlabel(wrapped(label), fontsize=9 if len(label) < 28 else 8)
    if handles:
        figure.legend(handles=list(handles.values()), loc="outside upper center", ncols=3, frameon=False)
    return Plot(figure, stacked(series, "parameter"))
