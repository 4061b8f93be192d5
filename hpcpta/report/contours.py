"""The joint posterior of two parameters."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle
from matplotlib.typing import ColorType
from scipy.ndimage import gaussian_filter

from hpcpta.model.priors import Prior
from hpcpta.quantities import Matrix, Vector
from hpcpta.report.canvas import ACCENT, INK, SHADES, Plot, canvas, label_of
from hpcpta.report.journal import legend_above
from hpcpta.report.marginals import TRUTH, draw_marginal, draw_marks, including, marks_of
from hpcpta.report.numbers import Numbers, stacked
from hpcpta.store.run_result import Result

SHARES = (0.95, 0.68)  # of the posterior, that the contours enclose
LEAST_DRAWS = 20  # in each chain, for contours to be drawn
CELLS = 120  # along each axis of the density's grid
ROOM = 0.04  # between a contour and the frame, as a share of the axis
LABEL_PAD = 1  # in points. The ticks point inwards, so the labels can stand close
LEAST_COVERAGE = 0.01  # of a kernel. It only keeps the division finite far outside the draws, where nothing is shown


def draw_contours(
    axes: Axes,
    x: Vector,
    y: Vector,
    shares: Sequence[float] = SHARES,
    shades: Sequence[ColorType] = SHADES,
    ink: str = INK,
    priors: Sequence[Prior | None] = (None, None),
) -> dict[str, Numbers]:
    """Draw the regions of two parameters' joint posterior that hold these shares of the draws, the largest first.

    Plain smoothing halves the density at a bound of the prior, so the contours would close inside it, like a limit. So
    the density is divided by the share of the kernel that lies within the `priors` of x and y. The range of the draws
    stands in for one that is not known. The axes take in the draws and the contours, which only such a bound cuts.

    Returns the vertices of each closed line, as "x" and "y", by a name such as "68% region, line 1".
    """
    x_bounds, y_bounds = (
        (prior.low, prior.high) if prior else (draws.min(), draws.max())
        for prior, draws in zip(priors, (x, y), strict=True)
    )
    # The smoothing runs along and across the ridge, so that it does not fatten a narrow one.
    slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
    points = np.array([x, y - slope * x])
    kernel = 1.3 * len(x) ** (-1 / 6) * points.std(axis=1)
    margin = np.maximum(np.ptp(points, axis=1) / 10, 2 * kernel)
    low = points.min(axis=1) - margin
    high = points.max(axis=1) + margin
    counts, edges = np.histogramdd(points.T, bins=CELLS, range=list(zip(low, high, strict=True)))
    across, up = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    up += slope * across
    cell = (high - low) / CELLS
    widths = kernel / cell
    inside = _share_within(across, cell[0], x_bounds) * _share_within(up, cell[1], y_bounds)
    coverage = gaussian_filter(inside, widths, mode="nearest").clip(LEAST_COVERAGE)
    density = gaussian_filter(counts, widths, mode="constant") / coverage
    order = np.argsort(density, axis=None)[::-1]
    enclosed = np.cumsum(counts.ravel()[order]) / len(x)
    levels = np.unique(density.ravel()[order][np.searchsorted(enclosed, shares).clip(max=order.size - 1)])
    regions = axes.contourf(across, up, density, [*levels, 2 * density.max()], colors=shades)
    lines = axes.contour(across, up, density, levels, colors=ink, linewidths=0.8)
    vertices = np.vstack([np.column_stack([x, y]), *lines.allsegs[0]])
    left, right = _frame(vertices[:, 0], x_bounds)
    bottom, top = _frame(vertices[:, 1], y_bounds)
    for contours in (regions, lines):  # The caller may widen the axes, to show a true value.
        contours.set_clip_path(Rectangle((left, bottom), right - left, top - bottom, transform=axes.transData))
    axes.set(xlim=(left, right), ylim=(bottom, top))
    return {
        f"{share:.0%} region, line {number}": {
            "x": line[:, 0].clip(left, right),
            "y": line[:, 1].clip(bottom, top),
        }
        for share, of_level in zip(shares, lines.allsegs, strict=False)
        for number, line in enumerate(of_level, 1)
    }


def _frame(values: Vector, bounds: tuple[float, float]) -> tuple[float, float]:
    """Return the limits of an axis that leave room around these values, as far as the bounds allow."""
    room = ROOM * np.ptp(values)
    return max(values.min() - room, bounds[0]), min(values.max() + room, bounds[1])


def _share_within(centres: Matrix, width: float, bounds: tuple[float, float]) -> Matrix:
    """Return the share of each cell, of this width, that lies within the bounds."""
    return (0.5 + np.minimum(centres - bounds[0], bounds[1] - centres) / width).clip(0, 1)


def contours(result: Result, limits: Mapping[str, float], priors: Mapping[str, Prior]) -> Plot | None:
    """Plot the joint posterior of a run's first two common parameters and its marginals, with the amplitude upwards.

    `limits` has any upper limit, by its parameter's name. None if there are not two parameters, if one has not moved,
    or if the chains are too short.
    """
    names = result.summary["common_parameters"][:2]
    if len(names) < 2 or result.summary["draws"] < LEAST_DRAWS:
        return None
    if not all(result.parameters[name]["sd"] for name in names):
        return None
    y_name, x_name = names
    y, x = (result.draws(name).ravel() for name in names)
    x_marks = marks_of(x_name, x, result.parameters[x_name].get("truth"), limits)
    y_marks = marks_of(y_name, y, result.parameters[y_name].get("truth"), limits)
    figure = canvas(5.0, 4.6)
    grid = figure.add_gridspec(2, 2, width_ratios=(4.5, 1), height_ratios=(1, 4.5), wspace=0.02, hspace=0.02)
    axes, above, beside = (figure.add_subplot(grid[place]) for place in ((1, 0), (0, 0), (1, 1)))
    x_prior, y_prior = priors.get(x_name), priors.get(y_name)
    series = draw_contours(axes, x, y, priors=(x_prior, y_prior))
    series[f"marginal of {x_name}"] = dict(zip(("x", "density"), draw_marginal(above, x, x_prior), strict=True))
    series[f"marginal of {y_name}"] = dict(zip(("y", "density"), draw_marginal(beside, y, y_prior, True), strict=True))
    axes.set(xlabel=label_of(x_name), xlim=including(axes.get_xlim(), x_marks))
    axes.set(ylabel=label_of(y_name), ylim=including(axes.get_ylim(), y_marks))
    axes.xaxis.labelpad = axes.yaxis.labelpad = LABEL_PAD
    above.set(xlim=axes.get_xlim(), xticks=[], yticks=[])
    beside.set(ylim=axes.get_ylim(), xticks=[], yticks=[])
    draw_marks(above, x_marks)
    draw_marks(beside, y_marks, is_upright=True)
    for label in x_marks | y_marks:
        series[label] = {"x": x_marks.get(label), "y": y_marks.get(label)}

    regions = zip(SHARES[::-1], SHADES[::-1], strict=True)
    handles: list = [Patch(facecolor=shade, edgecolor=INK, label=f"{share:.0%}") for share, shade in regions]
    if TRUTH in x_marks and TRUTH in y_marks:
        truth = x_marks.pop(TRUTH), y_marks.pop(TRUTH)
        handles += axes.plot(*truth, "+", color=ACCENT, markersize=9, markeredgewidth=1.5, label=TRUTH, zorder=5)
    handles += draw_marks(axes, x_marks, arrows=3) + draw_marks(axes, y_marks, is_upright=True, arrows=3)
    legend_above(above, handles, columns=2 if len(handles) == 4 else 3)
    return Plot(figure, stacked(series))
