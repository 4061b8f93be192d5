"""The report's figures of a run, each as a PNG: a posterior, the chains' traces, and the spectra."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.ticker import MaxNLocator

from hpcpta.quantities import Matrix
from hpcpta.report.canvas import ACCENT, INK, SHADES, canvas, literal, png
from hpcpta.report.contours import LABELS
from hpcpta.report.inputs import Run

MOST_TRACED_CHAINS = 8
MOST_TRACED_DRAWS = 400  # of each chain. Longer ones are thinned for the figure.
PROCESS_COLOURS = (INK, ACCENT, "#238b45", "#6a51a3")


def histogram(name: str, draws: Matrix, summary: Mapping[str, float]) -> bytes:
    """Plot one parameter's posterior as a histogram, with its true value if its summary has one. Return the PNG."""
    figure = canvas()
    axes = figure.subplots()
    axes.stairs(*np.histogram(draws, bins=30, density=True), fill=True, color=SHADES[1])
    if "truth" in summary:
        axes.axvline(summary["truth"], color=ACCENT, label="truth")
        axes.legend(frameon=False)
    axes.set(xlabel=LABELS.get(name, name), ylabel="posterior density")
    return png(figure)


def traces(draws: Mapping[str, Matrix], summaries: Mapping[str, Mapping[str, float]]) -> bytes:
    """Plot each parameter's chains, and beside them every chain's mean with the bootstrap's error. Return the PNG.

    `draws` are (chain, draw), and both arguments are by the parameter's name.
    """
    figure = canvas(10, 0.7 + 1.3 * len(draws))
    rows = figure.subplots(len(draws), 2, squeeze=False, width_ratios=(4, 1), gridspec_kw={"wspace": 0.22})
    for (trace_axes, mean_axes), (name, chains) in zip(rows, draws.items(), strict=True):
        stride = math.ceil(chains.shape[1] / MOST_TRACED_DRAWS)
        trace_axes.plot(np.arange(0, chains.shape[1], stride), chains[:MOST_TRACED_CHAINS, ::stride].T, linewidth=0.5)
        backing = {"color": "white", "alpha": 0.85, "pad": 1}
        trace_axes.text(0.008, 0.96, literal(name), transform=trace_axes.transAxes, va="top", bbox=backing)
        trace_axes.margins(x=0, y=0.15)

        chain_error = (summaries[name]["mean_error"] or 0) * math.sqrt(len(chains))
        mean_axes.axhline(chains.mean(), color=SHADES[1])
        mean_axes.errorbar(
            1 + np.arange(len(chains)), chains.mean(axis=1), chain_error, fmt="o", markersize=3, color=INK
        )
        mean_axes.set(xlim=(0.5, len(chains) + 0.5))
        for axes in (trace_axes, mean_axes):
            axes.yaxis.set_major_locator(MaxNLocator(3))
            axes.set_xticks([])
    for axes, title in zip(rows[-1], ("draw", "mean of chain"), strict=True):
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.set_xlabel(title)
    return png(figure)


def spectrum(run: Run) -> bytes:
    """Plot each common process's rms residual against frequency, with 68% and 90% intervals. Return the PNG."""
    figure = canvas()
    axes = figure.subplots()
    for index, (name, bands) in enumerate(run.spectra.items()):
        log10_hz = np.log10(bands["hz"])
        colour = PROCESS_COLOURS[index % len(PROCESS_COLOURS)]
        is_free = run.metadata.commons[name]["spectrum"] == "free"
        for low, high, width in (("q05", "q95", 1.5), ("q16", "q84", 4)):
            if is_free:
                axes.vlines(log10_hz, bands[low], bands[high], color=colour, alpha=0.4, linewidth=width)
            else:
                axes.fill_between(log10_hz, bands[low], bands[high], color=colour, alpha=0.2, linewidth=0)
        style = "o" if is_free or len(log10_hz) == 1 else "-"
        axes.plot(log10_hz, bands["median"], style, markersize=4, color=colour, label=name)
    axes.set(xlabel="log₁₀ (frequency / Hz)", ylabel="log₁₀ (\N{GREEK SMALL LETTER RHO} / s)")
    axes.legend(frameon=False, loc="upper right")
    return png(figure)
