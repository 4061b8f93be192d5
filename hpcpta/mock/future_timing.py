"""Carries a real pulsar's timing model on to future TOAs.

A file's design matrix has no names and no rows for the future, so each column is recognised by its form.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpcpta.data.geometry import earth_states
from hpcpta.data.pulsar import Pulsar
from hpcpta.model.functions import REFERENCE_MHZ
from hpcpta.quantities import DAY_S, Indices, Mask, Matrix, Vector

NO_ROW = -1  # in place of the real TOA that a future one repeats, or of a TOA's DMX bin
MOST_MISFIT = 2e-3  # the share of a column's length that a form may miss. Real columns miss theirs by about 1e-4
LONGEST_BIN_S = 60 * DAY_S  # of DMX. NANOGrav's last up to 15 days
MOST_BIN_MISFIT = 0.05  # by which a DMX column may differ from the dispersion law
OBLIQUITY = math.radians(23.4393)  # of the ecliptic
# The columns of `_terms` that make each form. A column has the first form that fits it.
SPIN = [0, 1, 2]
FORMS = (SPIN, [0, 1, 2, 3], [4, 5, 6], [4, 5, 6, 7], [0, *range(8, 15)])


@dataclass(frozen=True)
class ContinuedTiming:
    """A real design matrix, with what it takes to give it rows for future TOAs.

    The columns of spin, dispersion measure, position, proper motion and parallax follow their functions of time. Each
    repeat of a DMX bin gets a parameter of its own. Any other column, such as a jump's or an orbit's, has the value
    that it has in the real TOA which the future one repeats.
    """

    is_bin: Mask  # which columns are DMX bins
    bins: sparse.csr_array  # those columns
    broad: Matrix  # the others
    coefficients: Matrix  # (terms, broad columns): zero for a column of no known form
    span_s: tuple[float, float]  # of the real TOAs

    @classmethod
    def of(cls, pulsar: Pulsar) -> "ContinuedTiming":
        """Recognise the columns of a pulsar's design matrix, which it must have."""
        assert pulsar.design is not None
        is_bin = np.array([_is_dmx_bin(column, pulsar) for column in pulsar.design.T], dtype=bool)
        broad = pulsar.design[:, ~is_bin]
        span_s = float(pulsar.toas_s.min()), float(pulsar.toas_s.max())
        terms = _terms(pulsar.toas_s, pulsar.radio_mhz, span_s)
        coefficients = _fit_forms(broad, terms, pulsar)
        return cls(is_bin, sparse.csr_array(pulsar.design[:, is_bin]), broad, coefficients, span_s)

    def bin_of_toas(self) -> Indices:
        """Return the number of each real TOA's DMX bin, or NO_ROW where it has none."""
        numbers = np.full(len(self.broad), NO_ROW)
        rows, columns = self.bins.nonzero()
        numbers[rows] = columns
        return numbers

    def design(self, pulsar: Pulsar, rows: Indices, repeats: Indices) -> Matrix:
        """Return the design matrix of a pulsar that has the real TOAs and then future ones.

        Args:
            pulsar: It gives the dates and radio frequencies.
            rows: For each future TOA, the real one that it repeats, or NO_ROW.
            repeats: For each future TOA, a number that is the same for all TOAs of one repeat of the last year.
        """
        past = len(self.broad)
        smooth = _terms(pulsar.toas_s, pulsar.radio_mhz, self.span_s) @ self.coefficients
        future = smooth[past:]
        is_repeat = rows != NO_ROW
        future[is_repeat] += (self.broad - smooth[:past])[rows[is_repeat]]

        copies = sparse.coo_array(self.bins[rows[is_repeat]])
        toas = np.flatnonzero(is_repeat)[copies.row]
        new_bins, new_bin_of_entry = np.unique(repeats[toas] * len(self.is_bin) + copies.col, return_inverse=True)
        design = np.zeros((len(pulsar.toas_s), len(self.is_bin) + len(new_bins)))
        design[:, np.flatnonzero(~self.is_bin)] = np.vstack([self.broad, future])
        design[:past, np.flatnonzero(self.is_bin)] = self.bins.toarray()
        design[past + toas, len(self.is_bin) + new_bin_of_entry] = copies.data
        return design


def _is_dmx_bin(column: Vector, pulsar: Pulsar) -> bool:
    """Return whether a design matrix's column is a dispersion delay that lasts only a short time."""
    toas = np.flatnonzero(column)
    if pulsar.radio_mhz is None or not len(toas) or np.ptp(pulsar.toas_s[toas]) > LONGEST_BIN_S:
        return False
    sizes = abs(column[toas]) * pulsar.radio_mhz[toas] ** 2
    is_jump = (abs(column[toas]) == 1).all()
    return not is_jump and bool(np.ptp(sizes) <= MOST_BIN_MISFIT * sizes.max())


def _terms(toas_s: Vector, radio_mhz: Vector | None, span_s: tuple[float, float]) -> Matrix:
    """Return the functions that the known forms are made of, as (TOAs, 15).

    They are t^0 to t^3, the same times the dispersion law, and then x, y, tx, ty, x^2, xy and y^2 of the Earth's place
    in the ecliptic. t runs from -1 to 1 over `span_s`.
    """
    t = (2 * toas_s - sum(span_s)) / (span_s[1] - span_s[0])
    powers = np.vander(t, 4, increasing=True)
    dispersion = np.ones(len(t))
    if radio_mhz is not None:  # tempo2 writes 0 for an infinite frequency.
        dispersion = (REFERENCE_MHZ / np.where(radio_mhz > 0, radio_mhz, np.inf)) ** 2
    x, y = _earth_in_ecliptic(toas_s / DAY_S)
    return np.column_stack([powers, dispersion[:, None] * powers, x, y, t * x, t * y, x * x, x * y, y * y])


def _earth_in_ecliptic(mjds: Vector) -> tuple[Vector, Vector]:
    """Return the Earth's barycentric x and y in au, interpolated between every eighth day to about 1e-6 au."""
    from scipy.interpolate import CubicHermiteSpline

    days = 8.0 * np.arange(mjds.min() // 8, mjds.max() // 8 + 2)
    states = earth_states(days)[1]
    x, y, z = CubicHermiteSpline(days, states["p"], states["v"])(mjds).T
    return x, y * math.cos(OBLIQUITY) + z * math.sin(OBLIQUITY)


def _fit_forms(columns: Matrix, terms: Matrix, pulsar: Pulsar) -> Matrix:
    """Return the coefficients, (terms, columns), of each column that has a known form, and zeros for the others."""
    coefficients = np.zeros((terms.shape[1], columns.shape[1]))
    lengths = np.linalg.norm(columns, axis=0)
    is_open = lengths > 0
    spin_columns = 0
    for form in FORMS:
        fit = np.linalg.lstsq(terms[:, form], columns, rcond=1e-6)[0]
        fits = is_open & (np.linalg.norm(columns - terms[:, form] @ fit, axis=0) <= MOST_MISFIT * lengths)
        coefficients[np.ix_(form, fits)] = fit[:, fits]
        is_open &= ~fits
        if form is SPIN:
            spin_columns = int(fits.sum())
    if spin_columns < len(SPIN):
        # The file has mixed its columns, as by making them orthonormal. So each has a part of every form.
        is_open &= np.array([len(np.unique(column)) > 2 for column in columns.T], dtype=bool)
        used = sorted({term for form in FORMS for term in form} - {3, 7})
        offsets = pulsar.backends[:, None] == np.unique(pulsar.backends)[1:]
        fit = np.linalg.lstsq(np.hstack([terms[:, used], offsets]), columns[:, is_open], rcond=1e-6)[0]
        coefficients[np.ix_(used, is_open)] = fit[: len(used)]
    return coefficients
