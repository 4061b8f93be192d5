"""The pulsars' residuals as SVG. It is written directly, since matplotlib would take seconds for an array."""

from collections.abc import Sequence
from html import escape

import numpy as np

from hpcpta.report.canvas import INK, SHADES
from hpcpta.store.report_folder import ResidualSummary

WIDTH, HEIGHT, LEFT, BOTTOM = 900, 330, 130, 45
OPENING = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {} {}" font-family="sans-serif" font-size="28">'


def panels(pulsars: Sequence[ResidualSummary]) -> list[str]:
    """One picture for each pulsar, all on one axis of time."""
    first, last = min((min(p.mjd) for p in pulsars), default=0), max((max(p.mjd) for p in pulsars), default=0)
    return [f"{OPENING.format(WIDTH, HEIGHT)}{_panel(pulsar, first, last)}</svg>" for pulsar in pulsars]


def sheet(pulsars: Sequence[ResidualSummary], columns: int = 3) -> bytes:
    """All the panels under their pulsars' names, as one file."""
    across, down, parts = WIDTH + 40, HEIGHT + 70, []
    for index, (pulsar, panel) in enumerate(zip(pulsars, panels(pulsars), strict=True)):
        x, y = across * (index % columns), down * (index // columns) + 50
        parts.append(f'<text x="{x + LEFT}" y="{y - 8}" font-weight="bold">{escape(pulsar.name)}</text>')
        parts.append(panel.replace("<svg ", f'<svg x="{x}" y="{y}" width="{WIDTH}" height="{HEIGHT}" ', 1))
    return f"{OPENING.format(across * columns, down * -(-len(pulsars) // columns))}{''.join(parts)}</svg>".encode()


def _panel(pulsar: ResidualSummary, first: float, last: float) -> str:
    residuals, errors, middle = np.array(pulsar.residuals_us), np.array(pulsar.errors_us), (HEIGHT - BOTTOM) // 2
    # A point that is far out only by its own large error would flatten the rest, so it is held at the frame.
    sizes = abs(residuals)[abs(residuals) > 3 * errors]
    reach = float(f"{1.15 * max(sizes.max(initial=0), np.quantile(abs(residuals), 0.95), np.median(errors)):.2g}")
    x = np.rint(LEFT + 10 + (WIDTH - LEFT - 20) * (np.array(pulsar.mjd) - first) / (last - first or 1)).astype(int)
    y, top, bottom = (
        np.rint(middle * (1 - each / reach).clip(0, 2)).astype(int).tolist()
        for each in (residuals, residuals + errors, residuals - errors)
    )
    bars, dots = "".join(map("M{} {}V{}".format, x, top, bottom)), "".join(map("M{} {}h0".format, x, y))
    return (
        f'<path d="M{LEFT} 1H{WIDTH - 1}V{2 * middle}H{LEFT}zM{LEFT} {middle}H{WIDTH}" fill="none" stroke="#bbb"/>'
        f'<path d="{bars}" stroke="{SHADES[1]}" stroke-width="2"/>'
        f'<path d="{dots}" stroke="{INK}" stroke-width="7" stroke-linecap="round"/>'
        f'<g fill="#555" text-anchor="end"><text x="{LEFT - 10}" y="24">{reach:g}</text>'
        f'<text x="{LEFT - 10}" y="{middle + 10}">µs</text><text x="{LEFT - 10}" y="{2 * middle}">{-reach:g}</text>'
        f'<text x="{LEFT}" y="{HEIGHT - 10}" text-anchor="start">MJD {first:.0f}</text>'
        f'<text x="{WIDTH}" y="{HEIGHT - 10}">{last:.0f}</text></g>'
    )
