"""The figures of an anisotropic background: a map of its power, and its C_l beside those of the prior alone."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm

from hpcpta.model.harmonics import real_harmonics, unit_vectors
from hpcpta.quantities import QUANTILES
from hpcpta.report.canvas import INK, Captioned, Plot, canvas
from hpcpta.report.journal import legend_above
from hpcpta.report.numbers import stacked
from hpcpta.report.sky_map import add_colour_bar, in_degrees, sky_map

Summary = Mapping[str, Any]  # as `sky_summary` gives it
MAP_ROWS = 60  # of declination, with twice as many columns
PRIOR_COLOUR = "#969696"


def all_of(name: str, summary: Summary) -> Iterator[Captioned]:
    """Yield a name, a plot and a caption for each figure of the sky of the common process `name`."""
    plot, excess = power_map(summary)
    caption = "The posterior mean of the power over its isotropic level, by the direction of the sources. Stars are"
    caption += f" pulsars. The largest departure from 1 is {excess:.1f} times the posterior's standard deviation there."
    yield f"power_map_{name}", plot, caption
    limits = zip(summary["cl_q95"], summary["prior_cl_q95"], strict=True)
    listed = "; ".join(f"l = {degree}: {limit:.2g} ({prior:.2g})" for degree, (limit, prior) in enumerate(limits, 1))
    caption = "The angular spectrum, as medians with 68% and 90% intervals. Positive power alone bounds it, so the data"
    caption += f" say something only where the two differ. The 95% points, with the prior's in brackets, are {listed}."
    yield f"angular_spectrum_{name}", angular_spectrum_figure(summary), caption


def power_map(summary: Summary) -> tuple[Plot, float]:
    """Map the posterior mean of the power in equatorial coordinates, with right ascension rising to the left.

    Returns the plot, and the greatest distance of that mean from 1 in the posterior's standard deviations.
    """
    longitudes = np.linspace(-np.pi, np.pi, 2 * MAP_ROWS + 1)  # pi less the right ascension
    declinations = np.linspace(-np.pi / 2, np.pi / 2, MAP_ROWS + 1)
    directions = unit_vectors(np.pi / 2 - declinations[:, None], np.pi - longitudes)
    harmonics = real_harmonics(directions, len(summary["cl_median"]))
    excess = harmonics @ summary["clm_means"]
    variances = (harmonics @ summary["clm_mean_products"] * harmonics).sum(axis=-1) - excess**2

    figure, axes = sky_map(summary["positions"], has_colours=True)
    norm = CenteredNorm(1, halfrange=max(abs(excess).max(), 1e-3))
    mesh = axes.pcolormesh(longitudes, declinations, 1 + excess, shading="gouraud", cmap="RdBu_r", norm=norm)
    mesh.set_rasterized(True)
    add_colour_bar(figure, axes, mesh, "power / isotropic power")
    legend_above(axes)
    numbers = {**in_degrees(longitudes, declinations[:, None]), "power": 1 + excess, "sd": np.sqrt(variances.clip(0))}
    return Plot(figure, numbers), float((abs(excess) / np.sqrt(variances.clip(1e-12))).max())


def angular_spectrum_figure(summary: Summary) -> Plot:
    """Plot C_l / C_0 against l, under the posterior and under the prior alone."""
    figure = canvas()
    axes = figure.subplots()
    degrees = np.arange(1, len(summary["cl_median"]) + 1)
    series = ("cl_", -0.1, INK, "posterior"), ("prior_cl_", 0.1, PRIOR_COLOUR, "prior alone")
    for prefix, shift, colour, label in series:
        for low, high, width in (("q05", "q95", 1.5), ("q16", "q84", 5)):
            bounds = summary[prefix + low], summary[prefix + high]
            axes.vlines(degrees + shift, *bounds, color=colour, alpha=0.5, linewidth=width)
        axes.plot(degrees + shift, summary[prefix + "median"], "o", color=colour, label=label)
    axes.set(xlabel="$l$", ylabel="$C_l / C_0$", xticks=degrees, xlim=(0.4, degrees[-1] + 0.6), ylim=(0, None))
    legend_above(axes)
    numbers = {
        label: {"l": degrees} | {key: summary[prefix + key] for key in QUANTILES} for prefix, *_, label in series
    }
    return Plot(figure, stacked(numbers))
