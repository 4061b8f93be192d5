"""The timing model: signals of known linear form, which the likelihood marginalises."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field
from scipy import linalg, sparse

from hpcpta.data.pulsar import Pulsar
from hpcpta.errors import suggest
from hpcpta.quantities import DAY_S, YEAR_S, Mask, Matrix, Vector
from hpcpta.schema import Positive, Section

# Columns of unit length count as dependent below this singular value.
RANK_TOLERANCE = 1e-12
# A timing package's spin columns miss an exact quadratic by far less than this angle.
QUADRATIC_TOLERANCE = 1e-4


class TimingSettings(Section):
    annual: bool = False
    jumps_mjd: list[float] = Field(default_factory=list)
    binary_period_days: Positive | None = None
    columns: list[str] = Field(default_factory=list)


@dataclass(frozen=True)
class TimingBasis:
    """An orthonormal basis in two parts.

    Most columns of a real design matrix are DMX bins, which share no TOA. Kept sparse, they cost next to nothing.
    """

    bins: sparse.csr_array
    broad: Matrix

    @property
    def rank(self) -> int:
        return self.bins.shape[1] + self.broad.shape[1]

    def columns(self) -> Matrix:
        return np.hstack([self.bins.toarray(), self.broad])

    def remove_from(self, columns: Matrix) -> Matrix:
        columns = columns - self.bins @ (self.bins.T @ columns)
        return columns - self.broad @ (self.broad.T @ columns)


def timing_basis(pulsar: Pulsar, settings: TimingSettings, exact_quadratic: bool) -> TimingBasis:
    design = design_matrix(pulsar, settings)
    lengths = np.sqrt(np.einsum("ij,ij->j", design, design))
    is_bin = _disjoint_columns(design != 0)
    rows, columns = np.nonzero((design != 0) & is_bin)
    entries = (design[rows, columns] / lengths[columns], (rows, np.cumsum(is_bin)[columns] - 1))
    bins = sparse.csr_array(entries, shape=(len(design), int(is_bin.sum())))
    others = ~is_bin & (lengths > 0)
    basis = _extended(TimingBasis(bins, design[:, :0]), design[:, others] / lengths[others])
    if exact_quadratic:
        basis = _with_exact_quadratic(basis, pulsar.toas_s)
    if basis.rank >= len(design):
        problem = f"too few TOAs: the timing model absorbs all {len(design)} of them"
        raise pulsar.error(f"{problem}. Give it more TOAs than timing parameters, or leave it out.")
    return basis


def design_matrix(pulsar: Pulsar, settings: TimingSettings) -> Matrix:
    """The file's own columns, or else a quadratic, and then those that the run file adds."""
    times_s = pulsar.toas_s - pulsar.toas_s.mean()
    extra = [pulsar.toas_s >= mjd * DAY_S for mjd in settings.jumps_mjd]
    if settings.annual:
        extra += _wave(times_s, YEAR_S)
    if settings.binary_period_days:
        # An error in the period makes a wave that grows with time.
        wave = _wave(times_s, settings.binary_period_days * DAY_S)
        extra += wave + [times_s * column for column in wave]
    for name in settings.columns:
        if (column := pulsar.columns.get(name.lower())) is None:
            raise pulsar.error(f"it has no column '{name}' for the timing model. {suggest(name, pulsar.columns)}")
        pulsar.require(np.isfinite(column), column, f"column '{name}'", "Give a number on every row of the pulsar.")
        extra.append(column)
    own = quadratic(pulsar.toas_s) if pulsar.design is None else pulsar.design
    return np.column_stack([own, *extra]) if extra else own


def quadratic(toas_s: Vector) -> Matrix:
    return np.vander((toas_s - toas_s.mean()) / (np.ptp(toas_s) or 1.0), 3, increasing=True)


def _wave(times_s: Vector, period_s: float) -> list[Vector]:
    phase = 2 * np.pi * times_s / period_s
    return [np.sin(phase), np.cos(phase)]


def _disjoint_columns(filled: Mask) -> Mask:
    """Columns of which no two share a row, the narrowest first."""
    filled = np.ascontiguousarray(filled.T)
    counts = filled.sum(axis=1)
    chosen, taken = np.zeros(len(filled), bool), np.zeros(filled.shape[1], bool)
    for column in np.argsort(counts, kind="stable"):
        if 0 < counts[column] < len(taken) / 2 and not (taken & filled[column]).any():
            chosen[column] = True
            taken |= filled[column]
    return chosen


def _extended(basis: TimingBasis, unit_columns: Matrix) -> TimingBasis:
    """The basis, with whatever these columns add to it."""
    directions, sizes, _ = linalg.svd(basis.remove_from(unit_columns), full_matrices=False, lapack_driver="gesvd")
    # A short direction is blurred by rounding, so it is made orthogonal once more.
    added = basis.remove_from(directions[:, sizes > RANK_TOLERANCE])
    return TimingBasis(basis.bins, np.hstack([basis.broad, linalg.qr(added, mode="economic")[0]]))


def _with_exact_quadratic(basis: TimingBasis, toas_s: Vector) -> TimingBasis:
    """A continuous spectrum needs one. It replaces directions that nearly match it, so that no data are lost."""
    bins = TimingBasis(basis.bins, basis.broad[:, :0])
    exact = _extended(bins, linalg.qr(quadratic(toas_s), mode="economic")[0])
    directions, sines, _ = linalg.svd(exact.remove_from(basis.broad), full_matrices=False, lapack_driver="gesvd")
    return _extended(exact, directions[:, sines > QUADRATIC_TOLERANCE])
