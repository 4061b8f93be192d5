"""The figures of a free spectrum, a sampled correlation and a population, each with a sentence on what it shows."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.axes import Axes

from hpcpta.inference.refit_checks import cut_frequencies
from hpcpta.model.population import KEYS, MEMBERS
from hpcpta.quantities import QUANTILES, YEAR_S, Matrix
from hpcpta.report.canvas import ACCENT, INK, SHADES, canvas, png
from hpcpta.report.contours import LABELS
from hpcpta.report.evidence_figures import against_hellings_downs
from hpcpta.report.inputs import Run, Sources
from hpcpta.store.free_spectrum import FreeBins, free_bins

Bands = Mapping[str, list[float]]
RHO = "log₁₀ (\N{GREEK SMALL LETTER RHO} / s)"


def all_of(sources: Sources, draws: Mapping[str, Matrix]) -> Iterator[tuple[str, bytes, str]]:
    """A name, a PNG and a caption, for the folder's own run and then for those related to it."""
    if not (own := sources.run):
        return
    for number, (path, run) in enumerate(({"": own} | sources.related).items()):
        suffix, origin = f"_{number}" * bool(number), f" From the run in {path}." * bool(path)
        origin += "" if run.result.converged or not path else " Its chains have not converged."
        for name, bands in run.spectra.items():
            if bins := free_bins(run.result, run.metadata, name):
                fitted = own.spectra.get(name) if own.metadata.commons.get(name, {}).get("spectrum") != "free" else None
                over = "this page's spectrum" if fitted else "the power law that fits them, taken as independent"
                overlay = fitted or power_law_bands(bins)
                caption = "The posterior of the rms residual at each frequency."
                caption += f" Over them, {over}: 68% and 90% bands." if overlay else ""
                yield f"violins_{name}{suffix}", violins(bins, overlay), caption + origin
            if "angles_deg" in bands:
                caption = "The sampled correlation, as its median with 68% and 90% bands, against Hellings-Downs."
                yield f"correlation_{name}{suffix}", correlation_band(bands), caption + origin
    for name in (key.removesuffix(f"_{KEYS[0]}") for key in draws if key.endswith(f"_{KEYS[0]}")):
        caption = f"Each pulsar's {name} as medians with 68% ranges, over the population that they are drawn from."
        if picture := population(own, name, draws):
            yield f"population_{name}", picture, caption


def violins(bins: FreeBins, bands: Bands | None) -> bytes:
    figure, x, y = canvas(), np.log10(bins.grid().frequencies / YEAR_S), bins.densities.centres
    axes, widths = figure.subplots(), 0.45 * np.log10(1 + 1 / np.arange(1, len(x) + 1)).clip(max=0.12)
    for centre, width, logs in zip(x, widths, bins.densities.logs, strict=True):
        shape = width * np.exp(logs - logs.max())
        axes.fill_betweenx(y, centre - shape, centre + shape, shape > width / 300, color=SHADES[1], linewidth=0.5)
    if bands:
        _band(axes, np.log10(bands["hz"]), bands, ACCENT)
    axes.set(xlabel="log₁₀ (frequency / Hz)", ylabel=RHO, ylim=(bins.draws.min() - 0.02, bins.draws.max() + 0.3))
    return png(figure)


def power_law_bands(bins: FreeBins) -> Bands | None:
    """Return the quantiles of the power law that fits the frequencies, or None where such a fit would be wrong."""
    if cut_frequencies(bins.densities, bins.priors):
        return None
    fit = bins.power_law()
    levels = np.quantile(fit.log10_rho, list(QUANTILES.values()), axis=0, weights=fit.weights, method="inverted_cdf")
    return {"hz": (bins.grid().frequencies / YEAR_S).tolist()} | dict(zip(QUANTILES, levels.tolist(), strict=True))


def correlation_band(bands: Bands) -> bytes:
    figure = canvas()
    against_hellings_downs(axes := figure.subplots())
    _band(axes, np.array(bands["angles_deg"]), {key: bands[f"correlation_{key}"] for key in QUANTILES}, INK)
    axes.legend(frameon=False, loc="upper center")
    return png(figure)


def population(run: Run, name: str, draws: Mapping[str, Matrix]) -> bytes | None:
    """The shading is the population's density, averaged over its posterior."""
    members = [[f"{pulsar.name}_{name}_{key}" for key in MEMBERS] for pulsar in run.metadata.pulsars]
    members = [pair for pair in members if all(each in draws for each in pair)]
    if not members or any(f"{name}_{key}" not in draws for key in KEYS):
        return None
    figure, priors = canvas(), [run.metadata.priors[each] for each in members[0]]
    axes, (y, x) = figure.subplots(), np.meshgrid(*(np.linspace(each.low, each.high, 60) for each in priors))
    own = np.array([draws[f"{name}_{key}"].ravel() for key in KEYS])
    mean_y, mean_x, sd_y, sd_x, rho = own[:, :: 1 + own.shape[1] // 300, None, None]
    u, v = (y - mean_y) / sd_y, (x - mean_x) / sd_x
    densities = np.exp(-(u**2 + (v - rho * u) ** 2 / (1 - rho**2)) / 2)
    axes.contourf(x, y, (densities / densities.sum(axis=(1, 2), keepdims=True)).mean(axis=0), cmap="Blues", alpha=0.6)
    low, middle, high = (
        np.array([[run.result.parameters[each][key] for each in pair] for pair in members]).T
        for key in ("q16", "median", "q84")
    )
    spreads = np.array([middle - low, high - middle])
    axes.errorbar(middle[1], middle[0], spreads[:, 0], spreads[:, 1], "o", markersize=3, color=ACCENT, elinewidth=0.3)
    axes.set(xlabel=LABELS["gw_gamma"], ylabel=LABELS["gw_log10_A"])
    return png(figure)


def _band(axes: Axes, x: Matrix, bands: Bands, colour: str) -> None:
    for low, high in (("q05", "q95"), ("q16", "q84")):
        axes.fill_between(x, bands[low], bands[high], color=colour, alpha=0.2, linewidth=0)
    axes.plot(x, bands["median"], color=colour)
