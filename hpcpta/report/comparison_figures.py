"""The figures of a comparison: posteriors laid over each other."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hpcpta.model.priors import Prior
from hpcpta.quantities import Vector
from hpcpta.report.canvas import INK, Plot, label_of, literal, wrapped
from hpcpta.report.contours import draw_contours
from hpcpta.report.journal import COLUMN_IN, IN_PRINT, PAGE_IN
from hpcpta.report.marginals import BINARIES, draw_marks, smoothed
from hpcpta.report.numbers import Numbers, stacked
from hpcpta.store.compared_run import ComparedRun

# One for each run that is laid over the others. They are Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
MOST_JOINT = 4  # parameters in the triangle of contours
MOST_MARGINALS = 40  # in one figure
MOST_PULSAR_MARGINALS = 8
PANELS_ACROSS = 4
LEAST_DRAWS = 40  # of a run, for its contours to be drawn
LONGEST_LABEL = 40  # in characters


@dataclass(frozen=True)
class _Layer:
    """One of the runs that are laid over each other."""

    name: str
    colour: str
    draws: Mapping[str, Vector]
    priors: Mapping[str, Prior]


def comparison_figures(comparison: Mapping[str, Any], runs: Sequence[ComparedRun]) -> Iterator[tuple[str, Plot]]:
    """Yield the name and the plot of each figure that these runs give. Only the first few are laid over each other."""
    counts = Counter(name for run in runs for name in run.common_parameters)
    commons = sorted(counts, key=lambda name: counts[name] < 2)  # those that several runs have come first
    shifts = [shift for pair in comparison["pairs"] for shift in pair["pulsar_shifts"].items()]
    shifted = list(dict.fromkeys(name for name, _ in sorted(shifts, key=lambda shift: -abs(shift[1]))))
    wanted = [*commons[:MOST_MARGINALS], *shifted[:MOST_PULSAR_MARGINALS]]
    layers = [
        _Layer(run.name, colour, run.draws(wanted), run.priors) for run, colour in zip(runs, COLOURS, strict=False)
    ]

    def drawn(names: Sequence[str]) -> list[str]:
        """Return those of these parameters of which a run that is shown has draws."""
        return [name for name in names if any(name in layer.draws for layer in layers)]

    names = drawn(commons)
    # A parameter that no run has together with the first would leave panels of the triangle empty.
    joint = [name for name in names if any({name, names[0]} <= layer.draws.keys() for layer in layers)][:MOST_JOINT]
    if joint:
        yield "overlay", _triangle(joint, [layer for layer in layers if layer.draws.keys() & set(joint)])
    if len(names) > len(joint):
        yield "marginals", _marginals(names, layers)
    if commons and len(runs) > 2:
        yield "intervals", _intervals(commons[:MOST_JOINT], comparison["runs"])
    if names := drawn(shifted):
        yield "pulsar_marginals", _marginals(names, layers)


def _triangle(names: Sequence[str], layers: Sequence[_Layer]) -> Plot:
    """Plot each run's marginals on the diagonal, and below it the contours of each two parameters."""
    size = len(names)
    side_in = 4.2 + 1.6 * (size - 1)
    figure = _figure(side_in + 1, side_in + 0.5, is_wide=size > 2)
    series: dict[str, Numbers] = {}
    grid = figure.subplots(size, size, squeeze=False, sharex="col")
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.set_axis_off()
            continue
        if column == row:
            series |= _draw_marginals(axes, names[row], layers)
        else:
            series |= _draw_all_contours(axes, names[column], names[row], layers)
            axes.set(ylabel="" if column else label_of(names[row]), ylim=_limits(names[row], layers))
            axes.yaxis.set_major_locator(MaxNLocator(5))
            axes.tick_params(labelleft=not column)
            _draw_slope_of_binaries(axes, names[row], is_upright=True)
        axes.set(xlim=_limits(names[column], layers), xlabel=label_of(names[column]) if row == size - 1 else "")
        axes.xaxis.set_major_locator(MaxNLocator(4))
        _draw_slope_of_binaries(axes, names[column])
    _legend(figure, layers)
    return Plot(figure, stacked(series))


def _marginals(names: Sequence[str], layers: Sequence[_Layer]) -> Plot:
    """Plot each parameter's posterior in every run, in a panel of its own."""
    rows = math.ceil(len(names) / PANELS_ACROSS)
    figure = _figure(10.5, 0.7 + 1.7 * rows, is_wide=True)
    series: dict[str, Numbers] = {}
    for index, name in enumerate(names):
        axes = figure.add_subplot(rows, PANELS_ACROSS, index + 1)
        series |= _draw_marginals(axes, name, layers)
        axes.set_xlabel(wrapped(label_of(name)), fontsize=8)
        axes.set_xlim(_limits(name, layers))
        axes.xaxis.set_major_locator(MaxNLocator(4))
        _draw_slope_of_binaries(axes, name)
    _legend(figure, layers)
    return Plot(figure, stacked(series))


def _intervals(names: Sequence[str], runs: Sequence[Mapping[str, Any]]) -> Plot:
    """Plot every run's median and 90% interval of each parameter, or its upper limit, a run to a row.

    `runs` are the entries of comparison.json.
    """
    figure = _figure(2.5 + 2.2 * len(names), 0.9 + 0.24 * len(runs), is_wide=len(names) > 2)
    figure.set_figheight(max(figure.get_figheight(), 0.6 + 0.15 * len(runs)))
    panels = figure.subplots(1, len(names), squeeze=False, sharey=True)[0]
    series: dict[str, Numbers] = {}
    for axes, name in zip(panels, names, strict=True):
        for row, run in enumerate(runs):
            if name not in run["parameters"]:
                continue
            colour = COLOURS[row] if len(runs) <= len(COLOURS) else INK
            quantiles = run["parameters"][name]
            limit = quantiles.get("limit_95")
            if limit is None and "limit_95" in quantiles:
                axes.plot([quantiles["q05"], quantiles["q95"]], [row, row], ":", color=colour)
            elif limit is None:
                axes.plot([quantiles["q05"], quantiles["q95"]], [row, row], color=colour)
                axes.plot(quantiles["median"], row, "o", color=colour, markersize=4)
            else:
                axes.errorbar(limit, row, xerr=(limit - quantiles["q05"]) / 3, xuplims=True, marker="|", color=colour)
            series[f"{run['name']}: {name}"] = quantiles | {"limit_95": limit}
        axes.set_xlabel(label_of(name))
        axes.xaxis.set_major_locator(MaxNLocator(3))
        _draw_slope_of_binaries(axes, name)
    panels[0].set_yticks(range(len(runs)), [_shortened(run["name"]) for run in runs])
    panels[0].set_ylim(len(runs) - 0.5, -0.5)
    return Plot(figure, stacked(series))


def _figure(width_in: float, height_in: float, is_wide: bool) -> Figure:
    """Return an empty figure of this size, or in print of this shape, over two columns if `is_wide`."""
    scale = (PAGE_IN if is_wide else COLUMN_IN) / width_in if IN_PRINT.get() else 1
    return Figure(figsize=(scale * width_in, scale * height_in), layout="constrained")


def _draw_slope_of_binaries(axes: Axes, name: str, is_upright: bool = False) -> None:
    """Draw a dashed line at the slope that circular binaries give, if this parameter is that slope and shows it."""
    low, high = axes.get_ylim() if is_upright else axes.get_xlim()
    if name in BINARIES and low < BINARIES[name][0] < high:
        draw_marks(axes, {BINARIES[name][1]: BINARIES[name][0]}, is_upright)


def _draw_all_contours(axes: Axes, x_name: str, y_name: str, layers: Sequence[_Layer]) -> dict[str, Numbers]:
    """Draw the regions that hold 68% and 95% of each run's posterior in two parameters, and return their lines."""
    series: dict[str, Numbers] = {}
    for layer in layers:
        x = layer.draws.get(x_name, np.zeros(0))
        y = layer.draws.get(y_name, np.zeros(0))
        if min(len(x), len(y)) >= LEAST_DRAWS and min(len(np.unique(x)), len(np.unique(y))) > 2:
            shades = [to_rgba(layer.colour, 0.1), to_rgba(layer.colour, 0.3)]
            priors = layer.priors.get(x_name), layer.priors.get(y_name)
            lines = draw_contours(axes, x, y, shades=shades, ink=layer.colour, priors=priors)
            series |= {f"{layer.name}: {y_name} against {x_name}, {key}": line for key, line in lines.items()}
    return series


def _draw_marginals(axes: Axes, name: str, layers: Sequence[_Layer]) -> dict[str, Numbers]:
    """Draw and return one parameter's posterior in each run that has it, over its peak so that a wide one shows too."""
    series: dict[str, Numbers] = {}
    for layer in layers:
        if (values := layer.draws.get(name)) is None:
            continue
        # That is a switch or a count, or a chain that has not moved.
        is_discrete = np.all(values == values.round()) or not np.ptp(values)
        x, density = np.unique(values, return_counts=True) if is_discrete else smoothed(values, layer.priors.get(name))
        axes.plot(x, density / density.max(), "o:" if is_discrete else "-", color=layer.colour, markersize=4)
        series[f"{layer.name}: {name}"] = {"x": x, "density_over_peak": density / density.max()}
    axes.set(yticks=[], ylim=(0, 1.08))
    return series


def _limits(name: str, layers: Sequence[_Layer]) -> tuple[float, float]:
    """Return the range of an axis that shows all runs' draws of a parameter."""
    values = np.concatenate([layer.draws[name] for layer in layers if name in layer.draws])
    margin = np.ptp(values) / 20 or 0.5
    return values.min() - margin, values.max() + margin


def _legend(figure: Figure, layers: Sequence[_Layer]) -> None:
    """Name the runs, and any line at the slope of binaries, above the panels."""
    labels = [f" {_shortened(layer.name)}" for layer in layers]  # Without the space, a _name would be hidden.
    handles = [Line2D([], [], color=layer.colour, linewidth=3) for layer in layers]
    slopes = {label for _, label in BINARIES.values()}
    marks = {str(line.get_label()): line for axes in figure.axes for line in axes.lines if line.get_label() in slopes}
    labels += marks
    handles += marks.values()
    characters_per_in = 16 if IN_PRINT.get() else 11
    columns = max(1, int(figure.get_figwidth() * characters_per_in / (max(map(len, labels)) + 9)))
    figure.legend(handles, labels, frameon=False, loc="outside upper center", ncols=columns, handlelength=1.2)


def _shortened(name: str) -> str:
    """Return a run's name as a figure shows it: as plain text, and without its middle if it is long."""
    half = LONGEST_LABEL // 2
    return literal(name if len(name) <= LONGEST_LABEL else f"{name[:half]}…{name[-half:]}")
