"""The report's figures, each as a PNG."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.ticker import MaxNLocator

from hpcpta.quantities import Matrix
from hpcpta.report.canvas import ACCENT, INK, SHADES, canvas, literal, png
from hpcpta.report.contours import LABELS
from hpcpta.report.inputs import Run

MOST_TRACED_CHAINS, MOST_TRACED_DRAWS = 8, 400


def histogram(name: str, draws: Matrix, summary: Mapping[str, float]) -> bytes:
    figure = canvas()
    axes = figure.subplots()
    axes.stairs(*np.histogram(draws, bins=30, density=True), fill=True, color=SHADES[1])
    if "truth" in summary:
        axes.axvline(summary["truth"], color=ACCENT, label="truth")
        axes.legend(frameon=False)
    axes.set(xlabel=LABELS.get(name, name), ylabel="posterior density")
    return png(figure)


def traces(draws: Mapping[str, Matrix], summaries: Mapping[str, Mapping[str, float]]) -> bytes:
    """Beside each trace, every chain's mean with the bootstrap's error."""
    figure = canvas(10, 0.7 + 1.3 * len(draws))
    rows = figure.subplots(len(draws), 2, squeeze=False, width_ratios=(4, 1), gridspec_kw={"wspace": 0.22})
    for (trace, means), (name, chains) in zip(rows, draws.items(), strict=True):
        stride, numbers = math.ceil(chains.shape[1] / MOST_TRACED_DRAWS), 1 + np.arange(len(chains))
        trace.plot(np.arange(0, chains.shape[1], stride), chains[:MOST_TRACED_CHAINS, ::stride].T, linewidth=0.5)
        label = {"transform": trace.transAxes, "va": "top", "bbox": {"color": "white", "alpha": 0.85, "pad": 1}}
        trace.text(0.008, 0.96, literal(name), **label)
        trace.margins(x=0, y=0.15)
        error = (summaries[name]["mean_error"] or 0) * math.sqrt(len(chains))
        means.axhline(chains.mean(), color=SHADES[1])
        means.errorbar(numbers, chains.mean(axis=1), error, fmt="o", markersize=3, color=INK)
        means.set(xlim=(0.5, len(chains) + 0.5))
        for axes in (trace, means):
            axes.yaxis.set_major_locator(MaxNLocator(3))
            axes.set_xticks([])
    for axes, title in zip(rows[-1], ("draw", "mean of chain"), strict=True):
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.set_xlabel(title)
    return png(figure)


def spectrum(run: Run) -> bytes:
    figure = canvas()
    axes = figure.subplots()
    for index, (name, bands) in enumerate(run.spectra.items()):
        x, colour = np.log10(bands["hz"]), (INK, ACCENT, "#238b45", "#6a51a3")[index % 4]
        free = run.metadata.commons[name]["spectrum"] == "free"
        for low, high, width in (("q05", "q95", 1.5), ("q16", "q84", 4)):
            if free:
                axes.vlines(x, bands[low], bands[high], color=colour, alpha=0.4, linewidth=width)
            else:
                axes.fill_between(x, bands[low], bands[high], color=colour, alpha=0.2, linewidth=0)
        axes.plot(x, bands["median"], "o" if free or len(x) == 1 else "-", markersize=4, color=colour, label=name)
    axes.set(xlabel="log₁₀ (frequency / Hz)", ylabel="log₁₀ (\N{GREEK SMALL LETTER RHO} / s)")
    axes.legend(frameon=False, loc="upper right")
    return png(figure)
