"""The joint posterior of two parameters."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

from hpcpta.quantities import Vector
from hpcpta.store.files import replacing
from hpcpta.store.result import Result

SHARES = (0.95, 0.68)
SHADES = ("#c6dbef", "#6baed6")
INK = "#08519c"
LABELS = {
    "gw_log10_A": r"$\log_{10} A$",
    "gw_gamma": r"$\gamma$",
    "gw_A_2009": r"$A_{2009}$",
    "gw_gamma_2009": r"$\gamma_{2009}$",
}


def draw_contours(
    axes: Axes, x: Vector, y: Vector, shares: Sequence[float] = SHARES, shades: Sequence[str] = SHADES
) -> None:
    """Regions that hold these shares of the draws, the largest first."""
    # The smoothing runs along and across the ridge, so that it does not fatten a narrow one.
    slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
    points = np.array([x, y - slope * x])
    low, high, margin = points.min(axis=1), points.max(axis=1), np.ptp(points, axis=1) / 10
    counts, *edges = np.histogram2d(*points, bins=120, range=np.column_stack([low - margin, high + margin]))
    widths = 0.8 * len(x) ** (-1 / 6) * points.std(axis=1) / ((high - low + 2 * margin) / 120)
    density = gaussian_filter(counts, widths)
    order = np.argsort(density, axis=None)[::-1]
    enclosed = np.cumsum(counts.ravel()[order]) / len(x)
    levels = np.unique(density.ravel()[order][np.searchsorted(enclosed, shares).clip(max=order.size - 1)])
    across, up = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    axes.contourf(across, up + slope * across, density, [*levels, 2 * density.max()], colors=shades)
    axes.contour(across, up + slope * across, density, levels, colors=INK, linewidths=0.8)
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def save_contours(result: Result, names: Sequence[str], path: Path) -> None:
    """The amplitude, which is named first, goes up."""
    up, across = names
    figure = Figure(figsize=(5, 4), layout="constrained")
    axes = figure.subplots()
    draw_contours(axes, result.draws(across).ravel(), result.draws(up).ravel())
    handles: list = [
        Patch(facecolor=shade, edgecolor=INK, label=f"{share:.0%}") for share, shade in zip(SHARES, SHADES, strict=True)
    ][::-1]
    if "truth" in result.parameters[up]:
        x, y = (result.parameters[name]["truth"] for name in (across, up))
        handles += axes.plot(x, y, "+", color="#cb181d", markersize=12, markeredgewidth=2, label="truth")
        axes.set(xlim=_including(axes.get_xlim(), x), ylim=_including(axes.get_ylim(), y))
    axes.set(xlabel=LABELS.get(across, across), ylabel=LABELS.get(up, up))
    axes.legend(handles=handles, frameon=False)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=150)


def _including(limits: tuple[float, float], value: float) -> tuple[float, float]:
    margin = (limits[1] - limits[0]) / 20
    return min(limits[0], value - margin), max(limits[1], value + margin)
