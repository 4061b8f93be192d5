"""The figures of a free spectrum, a sampled ORF and a population, each with a sentence on what it shows."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hpcpta.inference.refit_checks import cut_frequencies
from hpcpta.model.population import KEYS, MEMBERS
from hpcpta.quantities import QUANTILES, YEAR_S, Matrix
from hpcpta.report import anisotropy_figures
from hpcpta.report.canvas import ACCENT, INK, SHADES, UNBOUNDED, Captioned, Plot, canvas, draw_limits
from hpcpta.report.evidence_figures import against_hellings_downs
from hpcpta.report.inputs import Run, Sources
from hpcpta.report.journal import legend_above
from hpcpta.report.limits import limits_or_none
from hpcpta.report.numbers import Numbers, stacked
from hpcpta.report.symbols import LABELS, RHO
from hpcpta.store.free_spectrum import FreeBins, free_bins

Bands = Mapping[str, list[float]]  # a curve's quantiles by their names, and its "hz" or "angles_deg"
POPULATION_GRID = 60  # points along each axis of a population's density
POPULATION_DRAWS = 300  # at most, over which that density is averaged


def all_of(sources: Sources, draws: Mapping[str, Matrix]) -> Iterator[Captioned]:
    """Yield a name, a plot and a caption for each figure of a free spectrum, a sampled ORF or a population.

    The figures are of the folder's own run, whose chains are `draws`, and of the runs related to it.
    """
    main_run = sources.run
    if not main_run:
        return
    yield from _spectra_and_orfs(main_run, main_run)
    for number, (path, run) in enumerate(sources.related.items(), 1):
        origin = f" From the run in {path}."
        if not run.result.converged:
            origin += " Its chains have not converged."
        for name, related_plot, caption in _spectra_and_orfs(run, main_run):
            yield f"{name}_{number}", related_plot, caption + origin
    for name in (key.removesuffix(f"_{KEYS[0]}") for key in draws if key.endswith(f"_{KEYS[0]}")):
        caption = f"Each pulsar's {name} as medians with 68% ranges, over the population that they are drawn from."
        caption += " An arrow is a 95% upper limit, for a prior flat in A."
        if plot := population(main_run, name, draws):
            yield f"population_{name}", plot, caption


def _spectra_and_orfs(run: Run, main_run: Run) -> Iterator[Captioned]:
    """Yield a name, a plot and a caption for each free spectrum and each sampled ORF of a run.

    Over a free spectrum goes the spectrum that the report's main run fitted, or else a power law.
    """
    for name, bands in run.spectra.items():
        if bins := free_bins(run.result, run.metadata, name):
            is_main_free = main_run.metadata.commons.get(name, {}).get("spectrum") == "free"
            fitted = None if is_main_free else main_run.spectra.get(name)
            overlay = fitted or power_law_bands(bins)
            caption = "The posterior of the rms residual at each frequency."
            if overlay:
                source = "this page's spectrum" if fitted else "the power law that fits them, taken as independent"
                caption += f" Over them, {source}: 68% and 90% bands."
            yield f"violins_{name}", violins(bins, overlay), caption
        if "angles_deg" in bands:
            caption = "The sampled correlation, as its median with 68% and 90% bands, against Hellings-Downs."
            yield f"correlation_{name}", correlation_band(bands), caption
        if "clm_means" in bands:
            yield from anisotropy_figures.all_of(name, bands)


def violins(bins: FreeBins, bands: Bands | None) -> Plot:
    """Plot a free spectrum as a violin for each frequency, with any fitted spectrum's bands."""
    figure = canvas()
    axes = figure.subplots()
    log10_hz = np.log10(bins.grid().frequencies / YEAR_S)
    log10_rho = bins.densities.centres
    widths = 0.45 * np.log10(1 + 1 / np.arange(1, len(log10_hz) + 1)).clip(max=0.12)
    series: dict[str, Numbers] = {}
    for number, (centre, width, logs) in enumerate(zip(log10_hz, widths, bins.densities.logs, strict=True), 1):
        shape = width * np.exp(logs - logs.max())
        is_visible = shape > width / 300
        axes.fill_betweenx(log10_rho, centre - shape, centre + shape, is_visible, color=SHADES[1], linewidth=0.5)
        visible = {"log10_rho": log10_rho[is_visible], "density_over_peak": shape[is_visible] / width}
        series[f"frequency {number}"] = {"freq_hz": 10**centre} | visible
    if bands:
        _draw_bands(axes, np.log10(bands["hz"]), bands, ACCENT, "fit")
        axes.fill_between([], [], color=SHADES[1], label="free spectrum")
        legend_above(axes)
        series["fit"] = {"freq_hz": bands["hz"]} | {f"log10_rho_{key}": bands[key] for key in QUANTILES}
    axes.set(
        xlabel="log₁₀ (frequency / Hz)",
        ylabel=f"log₁₀ ({RHO} / s)",
        ylim=(bins.draws.min() - 0.02, bins.draws.max() + 0.3),
    )
    return Plot(figure, stacked(series))


def power_law_bands(bins: FreeBins) -> Bands | None:
    """Return the quantiles of the power law that fits a free spectrum, or None where such a fit would be wrong."""
    if cut_frequencies(bins.densities, bins.priors):
        return None
    fit = bins.power_law()
    levels = np.quantile(fit.log10_rho, list(QUANTILES.values()), axis=0, weights=fit.weights, method="inverted_cdf")
    return {"hz": (bins.grid().frequencies / YEAR_S).tolist()} | dict(zip(QUANTILES, levels.tolist(), strict=True))


def correlation_band(bands: Bands) -> Plot:
    """Plot a sampled ORF's median and intervals against angle, over the Hellings-Downs curve."""
    figure = canvas()
    axes = figure.subplots()
    curve = against_hellings_downs(axes)
    levels = {key: bands[f"correlation_{key}"] for key in QUANTILES}
    _draw_bands(axes, np.array(bands["angles_deg"]), levels, INK, "sampled")
    legend_above(axes)
    expected = {"angle_deg": np.arange(len(curve)), "median": curve}
    return Plot(figure, stacked({"sampled": {"angle_deg": bands["angles_deg"]} | levels, "Hellings-Downs": expected}))


def population(run: Run, name: str, draws: Mapping[str, Matrix]) -> Plot | None:
    """Plot the pulsars' amplitudes and slopes of the process `name` over their population's density.

    The density is averaged over the hyperparameters' posterior. None if any hyperparameter, or every pulsar, is fixed.
    """
    members = [[f"{pulsar.name}_{name}_{key}" for key in MEMBERS] for pulsar in run.metadata.pulsars]
    members = [pair for pair in members if all(parameter in draws for parameter in pair)]
    if not members or any(f"{name}_{key}" not in draws for key in KEYS):
        return None
    figure = canvas()
    axes = figure.subplots()

    priors = [run.metadata.priors[parameter] for parameter in members[0]]
    log10_a, gamma = np.meshgrid(*(np.linspace(prior.low, prior.high, POPULATION_GRID) for prior in priors))
    hyperparameters = np.array([draws[f"{name}_{key}"].ravel() for key in KEYS])
    stride = 1 + hyperparameters.shape[1] // POPULATION_DRAWS
    log10_a_mean, gamma_mean, log10_a_sd, gamma_sd, correlation = hyperparameters[:, ::stride, None, None]
    u = (log10_a - log10_a_mean) / log10_a_sd
    v = (gamma - gamma_mean) / gamma_sd
    densities = np.exp(-(u**2 + (v - correlation * u) ** 2 / (1 - correlation**2)) / 2)
    mean_density = (densities / densities.sum(axis=(1, 2), keepdims=True)).mean(axis=0)
    levels = mean_density.max() * np.linspace(1, 8, 8) / 8
    axes.contourf(gamma, log10_a, mean_density, levels, cmap="Blues", vmin=-levels[1], alpha=0.7)
    axes.fill_between([], [], color=SHADES[1], label="population")

    low, median, high = (
        np.array([[run.result.parameters[parameter][key] for parameter in pair] for pair in members]).T
        for key in ("q16", "median", "q84")
    )
    spreads = np.array([median - low, high - median])
    limit_by_name = limits_or_none(run, draws, [pair[0] for pair in members])
    limits = np.array([limit_by_name.get(pair[0]) for pair in members], dtype=float)
    measured = np.array([pair[0] not in limit_by_name for pair in members])
    has_limit = np.isfinite(limits)
    y_errors, x_errors = spreads[:, 0, measured], spreads[:, 1, measured]
    y, x = median[:, measured]
    if measured.any():
        axes.errorbar(x, y, y_errors, x_errors, "o", markersize=3, color=ACCENT, elinewidth=0.3, label="pulsars (68%)")
    draw_limits(axes, median[1, has_limit], limits[has_limit], ACCENT, "95% limit")
    if (is_unbounded := ~measured & ~has_limit).any():
        style: dict[str, Any] = UNBOUNDED | {"label": "no lower bound (68%)"}
        axes.vlines(median[1, is_unbounded], low[0, is_unbounded], high[0, is_unbounded], linestyle=":", **style)
    highest = np.max(limits, initial=-np.inf, where=has_limit)
    axes.set_ylim(priors[0].low, max(priors[0].high, highest + 0.2))
    legend_above(axes, columns=2)
    axes.set(xlabel=LABELS["gw_gamma"], ylabel=LABELS["gw_log10_A"])
    numbers: dict[str, object] = {"parameter": [pair[0] for pair in members], "log10_A_limit_95": limits}
    for row, key in enumerate(MEMBERS):
        numbers |= {key: median[row], f"{key}_q16": low[row], f"{key}_q84": high[row]}
    density = {"log10_A": log10_a, "gamma": gamma, "share_in_cell": mean_density}
    return Plot(figure, stacked({"pulsars": numbers, "population": density}))


def _draw_bands(axes: Axes, x: Matrix, bands: Bands, colour: str, label: str = "") -> None:
    """Draw a curve's median as a line, and its 68% and 90% intervals as shading."""
    for low, high in (("q05", "q95"), ("q16", "q84")):
        axes.fill_between(x, bands[low], bands[high], color=colour, alpha=0.2, linewidth=0)
    axes.plot(x, bands["median"], color=colour, label=label)
