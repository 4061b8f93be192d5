"""What each pulsar's noise model did, as SVG: the parts' delays, and the whitened residuals."""

from html import escape
from typing import Any

import numpy as np

from hpcpta.quantities import Vector
from hpcpta.report.canvas import INK, SHADES
from hpcpta.report.residual_plots import BOTTOM, LEFT, OPENING, WIDTH

HEIGHT = 250
MIDDLE = (HEIGHT - BOTTOM) // 2
FALSE_ALARM = 0.01  # that any pulsar of a right model is called not normal


def panels(pulsar: dict[str, Any]) -> list[str]:
    """From its entry in noise.json: one for each part, and then the residuals against time and radio frequency."""
    whitened, drawn = pulsar["whitened"], []
    span = min(whitened["mjd"]), max(whitened["mjd"])
    for name, curve in pulsar["curves"].items():
        reach = float(f"{1.1 * max(map(abs, [*curve['q05'], *curve['q95'], 1e-9])):.2g}")
        x = _across(np.array(curve["mjd"]), span)
        band = _points(np.r_[x, x[::-1]], np.r_[curve["q05"], curve["q95"][::-1]] / reach)
        line = _points(x, np.array(curve["median"]) / reach)
        marks = f'<path d="M{"L".join(band)}z" fill="{SHADES[0]}"/>'
        marks += f'<path d="M{"L".join(line)}" fill="none" stroke="{INK}" stroke-width="3"/>'
        drawn.append(_framed(marks, name, reach, "µs", f"MJD {span[0]:.0f}", f"{span[1]:.0f}"))
    reach = max(4.0, float(np.ceil(np.abs(whitened["values"]).max())))
    axes = [(np.array(whitened["mjd"]), f"MJD {span[0]:.0f}", f"{span[1]:.0f}")]
    if mhz := whitened["mhz"]:
        axes.append((np.log(mhz), f"{min(mhz):.0f} MHz", f"{max(mhz):.0f}"))
    for places, first, last in axes:
        dots = _points(_across(places, (places.min(), places.max())), np.array(whitened["values"]) / reach)
        marks = f'<path d="M{"h0M".join(dots)}h0" stroke="{INK}" stroke-width="6" stroke-linecap="round"/>'
        drawn.append(_framed(marks, "whitened residuals", reach, "\N{GREEK SMALL LETTER SIGMA}", first, last))
    return drawn


def abnormal(pulsars: dict[str, Any]) -> list[str]:
    return [name for name, each in pulsars.items() if each["normality_p"] < FALSE_ALARM / len(pulsars)]


def _across(places: Vector, span: tuple[float, float]) -> Vector:
    return LEFT + 10 + (WIDTH - LEFT - 20) * (places - span[0]) / (span[1] - span[0] or 1)


def _points(x: Vector, shares: Vector) -> list[str]:
    return list(map("{:.0f} {:.0f}".format, x.tolist(), (MIDDLE * (1 - shares)).tolist()))


def _framed(marks: str, title: str, reach: float, unit: str, first: str, last: str) -> str:
    frame = f'<path d="M{LEFT} 1H{WIDTH - 1}V{2 * MIDDLE}H{LEFT}zM{LEFT} {MIDDLE}H{WIDTH}" fill="none" stroke="#bbb"/>'
    labels = [(LEFT - 10, 24, f"{reach:g}"), (LEFT - 10, MIDDLE + 10, unit), (LEFT - 10, 2 * MIDDLE, f"{-reach:g}")]
    texts = "".join(f'<text x="{x}" y="{y}">{text}</text>' for x, y, text in [*labels, (WIDTH, HEIGHT - 10, last)])
    texts += f'<text x="{LEFT}" y="{HEIGHT - 10}" text-anchor="start">{first}</text>'
    texts += (
        f'<text x="{(LEFT + WIDTH) // 2}" y="{HEIGHT - 10}" text-anchor="middle" fill="#000">{escape(title)}</text>'
    )
    return f'{OPENING.format(WIDTH, HEIGHT)}{marks}{frame}<g fill="#555" text-anchor="end">{texts}</g></svg>'
