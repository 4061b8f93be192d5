"""A map of the sky in equatorial coordinates, with right ascension rising to the left."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from hpcpta.quantities import Array
from hpcpta.report.canvas import canvas, set_margins
from hpcpta.report.journal import IN_PRINT
from hpcpta.report.numbers import Numbers

HOURS = range(0, 25, 4)  # that have a meridian
DECLINATIONS_DEG = (-60, -30, 0, 30, 60)


def sky_map(pulsar_positions: ArrayLike, has_colours: bool) -> tuple[Figure, Axes]:
    """Return a Mollweide map with these unit vectors as stars, and room for `add_colour_bar` if it `has_colours`.

    Right ascension is linear along the equator, so its scale stands below the map, where it hides nothing.
    """
    figure = canvas(5.0, 4.3 if has_colours else 3.5)
    set_margins(figure, left=0.09, bottom=0.06 if has_colours else 0.14, right=0.97, top=0.98)
    axes = figure.add_subplot(projection="mollweide")
    x, y, z = np.reshape(pulsar_positions, (-1, 3)).T
    if len(x):
        place = on_map(z, np.arctan2(y, x))
        axes.plot(*place, "k*", markersize=7, markeredgewidth=0.4, markeredgecolor="white", zorder=3, label="pulsars")
    axes.set_xticks([math.pi - hour * math.pi / 12 for hour in HOURS[1:-1]], [])
    labels = [f"{degrees}°".replace("-", "\N{MINUS SIGN}") for degrees in DECLINATIONS_DEG]
    axes.set_yticks(np.radians(DECLINATIONS_DEG), labels)
    axes.grid(alpha=0.3)
    scale = axes.inset_axes((0, -0.05, 1, 0.001), xlim=(24, 0), xticks=HOURS, yticks=[])
    scale.set_xlabel("right ascension at the equator (h)", labelpad=1)
    scale.tick_params(top=False, direction="out")
    return figure, axes


def add_colour_bar(figure: Figure, axes: Axes, colours: ScalarMappable, label: str) -> None:
    """Put the scale of a map's colours below it."""
    pad = 0.04 if IN_PRINT.get() else 0.17  # On the page, nothing else leaves room for the scale of right ascension.
    figure.colorbar(colours, ax=axes, orientation="horizontal", shrink=0.7, pad=pad, label=label)


def on_map(costheta: Array, phi: Array) -> tuple[Array, Array]:
    """Return the map's longitude and latitude of these directions."""
    return math.pi - phi % (2 * math.pi), np.arcsin(np.clip(costheta, -1, 1))


def in_degrees(longitude: Array, latitude: Array) -> Numbers:
    """Return the right ascension and the declination of these places on the map."""
    return {"ra_deg": 180 - np.degrees(longitude), "dec_deg": np.degrees(latitude)}
