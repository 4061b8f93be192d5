"""The timing model: signals of known linear form, which the likelihood marginalises."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import Field, model_validator
from scipy import linalg, sparse

from hpcpta.data.pulsar import DIP_MARK, Pulsar
from hpcpta.errors import suggest
from hpcpta.model.functions import REFERENCE_MHZ, radio_mhz
from hpcpta.model.tall_matrices import subtract_product
from hpcpta.quantities import DAY_S, YEAR_S, Mask, Matrix, Vector
from hpcpta.schema import Positive, Section

# Columns of unit length count as dependent below this singular value.
RANK_TOLERANCE = 1e-12
# A timing package's spin columns miss an exact quadratic by far less than this angle.
QUADRATIC_TOLERANCE = 1e-4


class Dip(Section):
    """A sudden change in the delay that decays as exp(-(t - mjd)/days), and goes as (radio frequency)^-index."""

    mjd: float
    """Its start."""
    days: Positive
    """Its decay time."""
    index: float = 2.0
    """Its chromatic index."""


class TimingSettings(Section):
    """The [model.timing] table: what is marginalised beside the pulsar's own design matrix."""

    annual: bool = False
    """A sine and a cosine of one year."""
    jumps_mjd: list[float] = Field(default_factory=list)
    """A step at each of these dates."""
    binary_period_days: Positive | None = None
    """A wave of this period, and an error in the period."""
    columns: list[str] = Field(default_factory=list)
    """Further columns of the table or feather file, by name."""
    dips: list[Dip] | Literal["from-noise"] = Field(default_factory=list)
    """Exponential dips, as in `[{ mjd = 57514, days = 20 }]`, or those of each pulsar's dictionary."""
    free: list[str] = Field(default_factory=list)
    """Parameters to marginalise though a par file holds them fixed, as in `["PX", "FD*"]`. Spin and DMX always are."""
    hold: list[str] = Field(default_factory=list)
    """Parameters to hold at a par file's values, even the spin or DMX, as in `["DMX_*"]`."""

    @model_validator(mode="after")
    def _not_both_free_and_held(self) -> Self:
        """Raise ValueError if a timing parameter is listed under both `free` and `hold`."""
        for name in self.hold:
            if name.upper() in map(str.upper, self.free):
                raise ValueError(f"'{name}' is in both free and hold. Remove it from one of them.")
        return self


@dataclass(frozen=True)
class TimingBasis:
    """An orthonormal basis Q of a pulsar's timing model, held as sparse columns and dense ones.

    Most columns of a real design matrix are DMX bins, which share no TOA. Kept sparse, they cost next to nothing.
    """

    bins: sparse.csr_array  # (TOAs, columns), of which no two share a TOA
    broad: Matrix  # (TOAs, columns): the rest

    @property
    def rank(self) -> int:
        """The count of independent columns in the timing model."""
        return self.bins.shape[1] + self.broad.shape[1]

    def columns(self) -> Matrix:
        """Return the timing model's orthonormal basis as one dense matrix, (TOAs, rank)."""
        return np.hstack([self.bins.toarray(), self.broad])

    def remove_from(self, columns: Matrix) -> Matrix:
        """Return x - Q Q' x: the columns x, (TOAs, any), with their projection on the timing model taken out."""
        return self.remove_in_place(np.array(columns, dtype=float, order="C"))

    def remove_in_place(self, columns: Matrix) -> Matrix:
        """Overwrite the columns with what `remove_from` gives, and return them."""
        if self.bins.shape[1]:
            subtract_product(columns, self.bins, self._bins_transposed @ columns)
        subtract_product(columns, self.broad, self.broad.T @ columns)
        return columns

    def products_with(self, columns: Matrix, of_broad: Matrix | None = None) -> Matrix:
        """Return Q'x for the columns x, (TOAs, any). The caller may have their products with the broad columns."""
        of_broad = self.broad.T @ columns if of_broad is None else of_broad
        return np.vstack([self._bins_transposed @ columns, of_broad]) if self.bins.shape[1] else of_broad

    @cached_property
    def _bins_transposed(self) -> sparse.csc_array:
        """Kept, since transposing a sparse matrix takes longer than a small pulsar's product with it."""
        return self.bins.T


# Each living pulsar's latest basis, with what it was made from. Several steps ask for it in turn.
_latest: WeakKeyDictionary[Pulsar, tuple[tuple[TimingSettings, bool], TimingBasis]] = WeakKeyDictionary()


def timing_basis(pulsar: Pulsar, settings: TimingSettings, exact_quadratic: bool) -> TimingBasis:
    """Return an orthonormal basis of the pulsar's timing model, with an exact quadratic in it if that is asked for.

    Raises InputError if the timing model leaves no degree of freedom.
    """
    if pulsar in _latest and _latest[pulsar][0] == (settings, exact_quadratic):
        return _latest[pulsar][1]
    design = design_matrix(pulsar, settings)
    lengths = np.sqrt(np.einsum("ij,ij->j", design, design))
    filled = np.ascontiguousarray((design != 0).T)
    is_bin = _disjoint_columns(filled)
    bin_numbers, rows = np.divmod(np.flatnonzero(filled[is_bin]), len(design))
    columns = np.flatnonzero(is_bin)[bin_numbers]
    entries = (design[rows, columns] / lengths[columns], (rows, bin_numbers))
    bins = sparse.csr_array(entries, shape=(len(design), int(is_bin.sum())))
    others = ~is_bin & (lengths > 0)
    basis = _extended(TimingBasis(bins, design[:, :0]), design[:, others] / lengths[others])
    if exact_quadratic:
        basis = _with_exact_quadratic(basis, pulsar.toas_s)
    if basis.rank >= len(design):
        problem = f"too few TOAs: the timing model absorbs all {len(design)} of them"
        raise pulsar.error(f"{problem}. Give it more TOAs than timing parameters, or leave it out.")
    _latest[pulsar] = (settings, exact_quadratic), basis
    return basis


def block_diagonal(bases: Sequence[TimingBasis], toas: Sequence[Mask]) -> TimingBasis:
    """Return the basis of a timing model that is each of these on its own TOAs, as that of joined arrays is."""
    rows = np.argsort(np.concatenate([np.flatnonzero(mask) for mask in toas]))
    bins = sparse.csr_array(sparse.block_diag([basis.bins for basis in bases], format="csr"))
    return TimingBasis(bins[rows], linalg.block_diag(*(basis.broad for basis in bases))[rows])


def design_matrix(pulsar: Pulsar, settings: TimingSettings) -> Matrix:
    """Return the design matrix, (TOAs, columns): the file's own or else a quadratic, then what the run file adds."""
    times_s = pulsar.toas_s - pulsar.toas_s.mean()
    extra: list[Vector] = [(pulsar.toas_s >= mjd * DAY_S).astype(float) for mjd in settings.jumps_mjd]
    if settings.annual:
        extra += _sinusoid(times_s, YEAR_S)
    if settings.binary_period_days:
        # An error in the period makes a sinusoid that grows with time.
        orbit = _sinusoid(times_s, settings.binary_period_days * DAY_S)
        extra += orbit + [times_s * column for column in orbit]
    for dip in dips_in_dictionary(pulsar) if settings.dips == "from-noise" else settings.dips:
        extra += _dip_columns(pulsar, dip)
    for name in settings.columns:
        column = pulsar.columns.get(name.lower())
        if column is None:
            raise pulsar.error(f"it has no column '{name}' for the timing model. {suggest(name, pulsar.columns)}")
        pulsar.require(np.isfinite(column), column, f"column '{name}'", "Give a number on every row of the pulsar.")
        extra.append(column)
    design = quadratic(pulsar.toas_s) if pulsar.design is None else pulsar.design
    return np.column_stack([design, *extra]) if extra else design


def quadratic(toas_s: Vector) -> Matrix:
    """Return the columns 1, t and t^2 as (TOAs, 3), with t counted from the mean TOA in units of the span."""
    return np.vander((toas_s - toas_s.mean()) / (np.ptp(toas_s) or 1.0), 3, increasing=True)


def dips_in_dictionary(pulsar: Pulsar) -> list[Dip]:
    """Return the exponential dips that the pulsar's noise dictionary lists.

    Each has a key like J1713+0747_expd-1.0_57490_57530_t0, in which 1.0 is the chromatic index, and its log10_tau.
    """
    dips = []
    for key in sorted(key for key in pulsar.noise if DIP_MARK in key and key.endswith("_t0")):
        index = re.search(rf"{DIP_MARK}-(\d+(\.\d*)?)_", key)
        mjd = pulsar.noise[key]
        log10_days = pulsar.noise.get(f"{key.removesuffix('t0')}log10_tau")
        if not (index and isinstance(mjd, int | float) and isinstance(log10_days, int | float) and abs(log10_days) < 9):
            problem = f"the dictionary's '{key}' lacks its index, its date or its log10_tau"
            raise pulsar.error(f"{problem}. Write the dip out, as in dips = [{{ mjd = 57510, days = 20, index = 1 }}].")
        dips.append(Dip(mjd=mjd, days=10.0**log10_days, index=float(index[1])))
    return dips


def _dip_columns(pulsar: Pulsar, dip: Dip) -> list[Vector]:
    """Return design-matrix columns for an exponential dip and its derivative by the decay time, or none if unseen.

    The start needs no column: a later one only changes the dip's size, until it passes a TOA.
    """
    ages = (pulsar.toas_s / DAY_S - dip.mjd) / dip.days
    shape = np.where(ages >= 0, np.exp(-abs(ages)), 0.0)
    if dip.index:
        shape *= (REFERENCE_MHZ / radio_mhz(pulsar, "a dip whose index is not 0")) ** dip.index
    # The far tail of a dip that ended before the data began must not be scaled up to a column of its own.
    return [shape, ages * shape] if np.any((ages >= 0) & (ages < 10)) else []


def _sinusoid(times_s: Vector, period_s: float) -> list[Vector]:
    """Return the sine and the cosine of this period at these times."""
    phase = 2 * np.pi * times_s / period_s
    return [np.sin(phase), np.cos(phase)]


def _disjoint_columns(filled: Mask) -> Mask:
    """Choose columns of which no two share a row, the narrowest first, given which (columns, rows) are not zero."""
    counts = np.array([np.count_nonzero(column) for column in filled])
    chosen = np.zeros(len(filled), bool)
    taken = np.zeros(filled.shape[1], bool)
    for column in np.argsort(counts, kind="stable"):
        if 0 < counts[column] < len(taken) / 2 and not (taken & filled[column]).any():
            chosen[column] = True
            taken |= filled[column]
    return chosen


def _extended(basis: TimingBasis, unit_columns: Matrix) -> TimingBasis:
    """Return the orthonormal basis, extended by whatever independent directions these columns of unit length add."""
    directions, sizes, _ = linalg.svd(basis.remove_from(unit_columns), full_matrices=False, lapack_driver="gesvd")
    # A short direction is blurred by rounding, so it is made orthogonal once more.
    added = basis.remove_from(directions[:, sizes > RANK_TOLERANCE])
    return TimingBasis(basis.bins, np.hstack([basis.broad, linalg.qr(added, mode="economic")[0]]))


def _with_exact_quadratic(basis: TimingBasis, toas_s: Vector) -> TimingBasis:
    """Return the timing basis with an exact quadratic in it, which a continuous spectrum needs to be finite.

    The quadratic replaces directions that nearly match it, so that no degree of freedom is lost.
    """
    bins = TimingBasis(basis.bins, basis.broad[:, :0])
    exact = _extended(bins, linalg.qr(quadratic(toas_s), mode="economic")[0])
    directions, sines, _ = linalg.svd(exact.remove_from(basis.broad), full_matrices=False, lapack_driver="gesvd")
    return _extended(exact, directions[:, sines > QUADRATIC_TOLERANCE])
