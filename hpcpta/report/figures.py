"""The report's figures of a run: its posterior, the chains' traces, and the spectra."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.ticker import MaxNLocator

from hpcpta.inference.verdict import slowest
from hpcpta.quantities import QUANTILES, Matrix
from hpcpta.report.canvas import (
    ACCENT,
    INK,
    SHADES,
    UNBOUNDED,
    Captioned,
    Plot,
    canvas,
    draw_limits,
    label_of,
    literal,
    set_margins,
)
from hpcpta.report.contours import contours
from hpcpta.report.inputs import Run, Sources
from hpcpta.report.journal import legend_above
from hpcpta.report.limits import limit_of_run, limited_parameter, spectrum_limits, unbounded_frequencies
from hpcpta.report.marginals import histogram, marks_of
from hpcpta.report.numbers import Numbers, stacked
from hpcpta.report.symbols import RHO

MOST_ARROWS = 10  # along the limit on a spectrum
MOST_TRACED_CHAINS = 8
MOST_TRACED_DRAWS = 400  # of each chain. Longer ones are thinned for the figure.
PROCESS_COLOURS = (INK, ACCENT, "#238b45", "#6a51a3")


def of_posterior(sources: Sources, draws: Mapping[str, Matrix]) -> Iterator[Captioned]:
    """Yield the figure of the first two common parameters of a report's run, or else that of the first."""
    run = sources.run
    if not (run and (names := run.result.summary["common_parameters"])):
        return
    limits = limited_parameter(limit_of_run(run, draws))
    if plot := contours(run.result, limits, run.metadata.priors):
        yield "contours", plot, ""
    else:
        marks = marks_of(names[0], draws[names[0]], run.result.parameters[names[0]].get("truth"), limits)
        yield "posterior", histogram(label_of(names[0]), draws[names[0]], marks), ""


def of_spectra(sources: Sources, draws: Mapping[str, Matrix]) -> Iterator[Captioned]:
    """Yield the figure of the common spectra of a report's run, once that has finished."""
    if (run := sources.run) and run.result.parameters and run.spectra:
        yield "spectrum", spectrum(run, draws), ""


def of_chains(sources: Sources, draws: Mapping[str, Matrix]) -> Iterator[Captioned]:
    """Yield the figure of the chains of a report's run, unless no parameter was sampled."""
    if sources.run and (result := sources.run.result).parameters:
        traced = [*result.summary["common_parameters"][:2], slowest(result.summary)]
        yield "traces", traces({name: draws[name] for name in traced}, result.parameters), ""


def traces(draws: Mapping[str, Matrix], summaries: Mapping[str, Mapping[str, float]]) -> Plot:
    """Plot each parameter's chains, and beside them every chain's mean with the bootstrap's error.

    `draws` are (chain, draw), and both arguments are by the parameter's name.
    """
    figure = canvas(10, 0.7 + 1.3 * len(draws))
    set_margins(figure, top=1 - 0.3 / figure.get_figheight(), wspace=0.24, hspace=0.3)
    rows = figure.subplots(len(draws), 2, squeeze=False, width_ratios=(4, 1))
    series: dict[str, Numbers] = {}
    for (trace_axes, mean_axes), (name, chains) in zip(rows, draws.items(), strict=True):
        stride = math.ceil(chains.shape[1] / MOST_TRACED_DRAWS)
        numbers = np.arange(0, chains.shape[1], stride)
        shown = chains[:MOST_TRACED_CHAINS, ::stride]
        trace_axes.plot(numbers, shown.T, linewidth=0.5)
        trace_axes.text(0, 1.03, literal(name), transform=trace_axes.transAxes, va="bottom")
        trace_axes.margins(x=0)
        series[name] = {"chain": 1 + np.arange(len(shown))[:, None], "draw": numbers, "value": shown}

        chain_error = (summaries[name]["mean_error"] or 0) * math.sqrt(len(chains))
        means = {"chain": 1 + np.arange(len(chains)), "value": chains.mean(axis=1), "error": chain_error}
        series[f"mean of {name}"] = means
        mean_axes.axhline(chains.mean(), color=SHADES[1])
        mean_axes.errorbar(means["chain"], means["value"], chain_error, fmt="o", markersize=3, color=INK)
        mean_axes.set(xlim=(0.5, len(chains) + 0.5))
        for axes in (trace_axes, mean_axes):
            axes.yaxis.set_major_locator(MaxNLocator(3))
            axes.set_xticks([])
    for axes, title in zip(rows[-1], ("draw", "mean of chain"), strict=True):
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.set_xlabel(title)
    return Plot(figure, stacked(series))


def spectrum(run: Run, draws: Mapping[str, Matrix]) -> Plot:
    """Plot each common process's rms residual against frequency: with 68% and 90% intervals, or as an upper limit."""
    figure = canvas()
    axes = figure.subplots()
    series: dict[str, Numbers] = {}
    for index, (name, bands) in enumerate(run.spectra.items()):
        log10_hz = np.log10(bands["hz"])
        colour = PROCESS_COLOURS[index % len(PROCESS_COLOURS)]
        is_free = run.metadata.commons[name]["spectrum"] == "free"
        limits = spectrum_limits(run, draws, name)
        is_limit = ~np.isnan(limits)
        is_unbounded = unbounded_frequencies(run, draws, name)
        levels = {key: np.where(is_limit | is_unbounded, np.nan, bands[key]) for key in QUANTILES}
        of_process = f"{name}: " if len(run.spectra) > 1 else ""
        if is_unbounded.any():
            lowest, highest = (np.array(bands[key])[is_unbounded] for key in ("q05", "q95"))
            if is_free or len(log10_hz) == 1:
                axes.vlines(log10_hz[is_unbounded], lowest, highest, linestyle=":", **UNBOUNDED)
            else:
                axes.fill_between(log10_hz, lowest, highest, alpha=0.3, linewidth=0, **UNBOUNDED)
        if not (is_limit | is_unbounded).all():
            for low, high, width in (("q05", "q95", 1.2), ("q16", "q84", 3)):
                if is_free or len(log10_hz) == 1:
                    axes.vlines(log10_hz, levels[low], levels[high], color=colour, alpha=0.4, linewidth=width)
                else:
                    axes.fill_between(log10_hz, levels[low], levels[high], color=colour, alpha=0.2, linewidth=0)
            style = "o" if is_free or len(log10_hz) == 1 else "-"
            axes.plot(log10_hz, levels["median"], style, markersize=3, color=colour, label=f"{of_process}median")
        if is_free:
            draw_limits(axes, log10_hz[is_limit], limits[is_limit], colour, f"{of_process}95% limit")
        elif is_limit.any():
            spaced = np.unique(np.searchsorted(log10_hz, np.linspace(log10_hz[0], log10_hz[-1], MOST_ARROWS)))
            axes.plot(log10_hz, limits, color=colour)
            draw_limits(axes, log10_hz[spaced], limits[spaced], colour, f"{of_process}95% limit")
        levels |= {key: np.where(is_limit, np.nan, bands[key]) for key in ("q05", "q95")}
        columns = {f"log10_rho_{key}": values for key, values in (levels | {"limit_95": limits}).items()}
        series[name] = {"freq_hz": bands["hz"]} | columns
    axes.set(xlabel="log₁₀ (frequency / Hz)", ylabel=f"log₁₀ ({RHO} / s)")
    if len(axes.get_legend_handles_labels()[0]) > 1 or (is_limit | is_unbounded).any():
        legend_above(axes, columns=2)
    return Plot(figure, stacked(series, "process"))
