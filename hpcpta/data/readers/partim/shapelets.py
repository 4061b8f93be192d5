"""TempoNest's shapelet events, which tempo2 applies to the residuals, but for which libstempo gives no columns.

A line reads: TNShapeletEvent, the number of terms, the MJD, the width in days, the power of the wavelength, a
coefficient for each term, and a fit flag.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial.hermite import hermvander

from hpcpta.data.decoding import is_number, to_number
from hpcpta.data.readers.partim.par import Line, Par
from hpcpta.quantities import Vector

KEY = "TNSHAPELETEVENT"


def with_whole_shapelets(par: Par) -> Par:
    """Return the par file with coefficients and a fit flag on every shapelet event.

    TempoNest writes no coefficients, since it samples them. Such an event is fitted, starting from zero.
    """
    return replace(par, lines=tuple(_completed(line, par) if line.key == KEY else line for line in par.lines))


def shapelet_columns(par: Par, site_mjds: Vector, barycentric_mjds: Vector, radio_mhz: Vector) -> list[Vector]:
    """Return a design column for each term of each fitted event. The frequencies are at the barycentre."""
    columns: list[Vector] = []
    for line in with_whole_shapelets(par).having(KEY):
        if line.words[-1] != "1":
            continue
        terms, epoch, width_days, power = map(to_number, line.words[:4])
        mjds = site_mjds if power else barycentric_mjds  # tempo2 dates a change of DM at the site.
        widths_away = (mjds - epoch) / width_days
        envelope = np.exp(-(widths_away**2) / 2) * radio_mhz**-power
        columns.extend(hermvander(widths_away, int(terms) - 1).T * envelope)
    return columns


def _completed(line: Line, par: Par) -> Line:
    """Return a shapelet event's line with its coefficients and fit flag. Raise InputError if it is malformed."""
    words = line.words
    if len(words) >= 4 and all(map(is_number, words)) and words[0].isdigit() and to_number(words[2]) > 0:
        terms = int(words[0])
        if len(words) == 4 and terms:
            return replace(line, words=(*words, *["0"] * terms, "1"))
        if len(words) == 4 + terms and terms:
            return replace(line, words=(*words, "0"))
        if len(words) == 5 + terms and terms:
            return line
    layout = "the number of terms, the MJD, the width, the power of the wavelength, each coefficient and a fit flag"
    raise par.error(line, f"this TNShapeletEvent cannot be read. Give {layout}.")
