"""The pulsars' residuals as SVG. It is written directly, since matplotlib would take seconds for an array."""

import math
from collections.abc import Sequence
from html import escape

import numpy as np

from hpcpta.report.canvas import INK, SHADES
from hpcpta.store.report_folder import ResidualSummary

# A panel's size, and its margins for labels, in the SVG's units.
WIDTH = 900
HEIGHT = 330
LEFT = 130
BOTTOM = 45
OPENING = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {} {}" font-family="sans-serif" font-size="28">'


def panels(pulsars: Sequence[ResidualSummary]) -> list[str]:
    """Return an SVG picture of each pulsar's residuals, all on the same axis of time."""
    first_mjd = min((min(pulsar.mjd) for pulsar in pulsars), default=0)
    last_mjd = max((max(pulsar.mjd) for pulsar in pulsars), default=0)
    return [f"{OPENING.format(WIDTH, HEIGHT)}{_panel(pulsar, first_mjd, last_mjd)}</svg>" for pulsar in pulsars]


def sheet(pulsars: Sequence[ResidualSummary], columns: int = 3) -> bytes:
    """Return one SVG file that has every pulsar's residuals under its name, in a grid."""
    cell_width = WIDTH + 40
    cell_height = HEIGHT + 70
    elements = []
    for index, (pulsar, panel) in enumerate(zip(pulsars, panels(pulsars), strict=True)):
        x = cell_width * (index % columns)
        y = cell_height * (index // columns) + 50
        elements.append(f'<text x="{x + LEFT}" y="{y - 8}" font-weight="bold">{escape(pulsar.name)}</text>')
        elements.append(panel.replace("<svg ", f'<svg x="{x}" y="{y}" width="{WIDTH}" height="{HEIGHT}" ', 1))
    rows = math.ceil(len(pulsars) / columns)
    return f"{OPENING.format(cell_width * columns, cell_height * rows)}{''.join(elements)}</svg>".encode()


def _panel(pulsar: ResidualSummary, first_mjd: float, last_mjd: float) -> str:
    """Return the SVG elements that plot one pulsar's residuals with their error bars, between these two dates."""
    residuals = np.array(pulsar.residuals_us)
    errors = np.array(pulsar.errors_us)
    middle = (HEIGHT - BOTTOM) // 2
    # A point that is far out only by its own large error would flatten the rest, so it is held at the frame.
    significant = abs(residuals)[abs(residuals) > 3 * errors]
    largest_us = max(significant.max(initial=0), np.quantile(abs(residuals), 0.95), np.median(errors))
    limit_us = float(f"{1.15 * largest_us:.2g}")
    days = np.array(pulsar.mjd) - first_mjd
    x = np.rint(LEFT + 10 + (WIDTH - LEFT - 20) * days / (last_mjd - first_mjd or 1)).astype(int)
    y, top, bottom = (
        np.rint(middle * (1 - values / limit_us).clip(0, 2)).astype(int).tolist()
        for values in (residuals, residuals + errors, residuals - errors)
    )
    bars = "".join(map("M{} {}V{}".format, x, top, bottom))
    dots = "".join(map("M{} {}h0".format, x, y))
    return (
        f'<path d="M{LEFT} 1H{WIDTH - 1}V{2 * middle}H{LEFT}zM{LEFT} {middle}H{WIDTH}" fill="none" stroke="#bbb"/>'
        f'<path d="{bars}" stroke="{SHADES[1]}" stroke-width="2"/>'
        f'<path d="{dots}" stroke="{INK}" stroke-width="7" stroke-linecap="round"/>'
        f'<g fill="#555" text-anchor="end"><text x="{LEFT - 10}" y="24">{limit_us:g}</text>'
        f'<text x="{LEFT - 10}" y="{middle + 10}">µs</text><text x="{LEFT - 10}" y="{2 * middle}">{-limit_us:g}</text>'
        f'<text x="{LEFT}" y="{HEIGHT - 10}" text-anchor="start">MJD {first_mjd:.0f}</text>'
        f'<text x="{WIDTH}" y="{HEIGHT - 10}">{last_mjd:.0f}</text></g>'
    )
