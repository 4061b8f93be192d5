"""White noise: EFAC, both EQUADs, and ECORR by backend or by selection."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from hpcpta.data.dictionary import WHITE_TERMS
from hpcpta.data.epochs import epochs_of
from hpcpta.data.pulsar import Pulsar
from hpcpta.model.functions import Function
from hpcpta.model.selection import selected
from hpcpta.quantities import Indices, Mask, Matrix, Vector

ABSENT = -1
FEW_MARKS = 10_000  # TOAs x epochs, up to which a sparse product spends its time on setting out

WhiteIndices = Mapping[str, Mapping[str, int]]  # backend -> term -> slot
WhiteSlots = WhiteIndices  # its former name


@dataclass(frozen=True, eq=False)
class Ecorr:
    """A constant block for each epoch of the selected TOAs, whatever their backends."""

    name: str
    indices: Indices  # one
    selection: Function | None
    is_marked: bool = False  # whether the pulsar's file marks the TOAs, in place of a selection

    @property
    def slots(self) -> Indices:
        """Former name of `indices`."""
        return self.indices

    def toas(self, pulsar: Pulsar) -> Mask:
        """Return which of the pulsar's TOAs this term acts on."""
        return pulsar.ecorr_toas[self.name] if self.is_marked else selected(self.selection, pulsar)


@dataclass(frozen=True)
class WhiteCovariance:
    """N = diag(variances) + U diag(epoch_variances) U', where U' diag(1/variances) U is diagonal.

    U marks the TOAs of each epoch. Where epochs overlap, it holds combinations of those marks.
    """

    variances: Vector
    epochs: sparse.csr_array
    epoch_variances: Vector

    def block(self, rows: Indices, columns: Indices) -> Matrix:
        block = (rows[:, None] == columns) * self.variances[columns]
        if 0 < len(self.variances) * len(self.epoch_variances) <= FEW_MARKS:
            marks = self.epochs.toarray()
            block += marks[rows] * self.epoch_variances @ marks[columns].T
        elif len(self.epoch_variances):
            block += (self.epochs[rows] * self.epoch_variances @ self.epochs[columns].T).toarray()
        return block

    def whiten(self, columns: Matrix | sparse.csr_array) -> Matrix | sparse.csr_array:
        """W x, with W'W = N^-1. Within an epoch, W takes off a share of the weighted mean."""
        scaled = _by_rows(self.variances**-0.5, columns)
        if len(self.epoch_variances):
            shares, marks = self._whitener
            scaled -= shares @ (marks @ scaled)
        return scaled

    @cached_property
    def _whitener(self) -> tuple[sparse.sparray, ...]:
        weights, root = sparse.diags_array(self.variances**-0.5), np.sqrt(1 + self._epoch_strengths())
        marks = weights @ self.epochs
        return (marks * (self.epoch_variances / (root * (root + 1)))).tocsr(), marks.T

    def solve(self, columns: Matrix | sparse.csr_array) -> Matrix | sparse.csr_array:
        """N^-1 x"""
        weighted = _by_rows(1 / self.variances, columns)
        if len(self.epoch_variances):
            weighted -= self._pulls @ (self.epochs.T @ weighted)
        return weighted

    @cached_property
    def _pulls(self) -> sparse.csr_array:
        return sparse.csr_array(_by_rows(1 / self.variances, self.epochs) * self._epoch_shares())

    def without_jitter(self, noise: Vector, rng: np.random.Generator) -> Vector:
        """A draw of the part of this noise that each TOA has to itself: a draw of the prior, moved to fit the sum."""
        if not len(self.epoch_variances):
            return noise
        own, jitter = (
            np.sqrt(each) * rng.standard_normal(len(each)) for each in (self.variances, self.epoch_variances)
        )
        return own + self.variances * self.solve((noise - own - self.epochs @ jitter)[:, None])[:, 0]

    def inverse_diagonal(self) -> Vector:
        return 1 / self.variances - self.epochs.power(2) @ self._epoch_shares() / self.variances**2

    def log_determinant(self) -> float:
        return float(np.log(self.variances).sum() + np.log1p(self._epoch_strengths()).sum())

    def draw(self, rng: np.random.Generator) -> Vector:
        jitter = rng.normal(scale=np.sqrt(self.epoch_variances))
        return rng.normal(scale=np.sqrt(self.variances)) + self.epochs @ jitter

    def _epoch_shares(self) -> Vector:
        return self.epoch_variances / (1 + self._epoch_strengths())

    def _epoch_strengths(self) -> Vector:
        return self.epoch_variances * (self.epochs.power(2).T @ (1 / self.variances))


def _by_rows(factors: Vector, columns: Matrix | sparse.csr_array) -> Matrix | sparse.csr_array:
    return sparse.diags_array(factors) @ columns if sparse.issparse(columns) else (factors * columns.T).T


class WhiteNoise:
    """One pulsar's: efac^2 (sigma^2 + t2equad^2) + tnequad^2 for each TOA, and ecorr^2 within each epoch."""

    def __init__(self, slots: WhiteIndices, pulsar: Pulsar, ecorrs: Sequence[Ecorr] = ()) -> None:
        backends, self._backend_of_toa = np.unique(pulsar.backends, return_inverse=True)
        self._slots = np.array([[slots[backend].get(term, ABSENT) for backend in backends] for term in WHITE_TERMS])
        self._squared_errors = pulsar.errors_s**2
        terms = [(slot, self._backend_of_toa == index) for index, slot in enumerate(self._slots[-1]) if slot != ABSENT]
        terms += [(ecorr.indices[0], ecorr.toas(pulsar)) for ecorr in ecorrs]
        times_s = pulsar.epoch_times_s
        epochs = [(slot, members) for slot, toas in terms for members in epochs_of(times_s, np.flatnonzero(toas))]
        self._slot_of_epoch = np.array([slot for slot, _ in epochs], dtype=np.intp)
        members = np.concatenate([np.zeros(0, np.intp), *(members for _, members in epochs)])
        starts = np.cumsum([0, *(len(members) for _, members in epochs)])
        shape = (len(pulsar.toas_s), len(epochs))
        self._epochs = sparse.csc_array((np.ones(len(members)), members, starts), shape=shape).tocsr()
        self._clusters = _overlapping(self._epochs)

    @property
    def ecorr_indices(self) -> list[int]:
        return np.unique(self._slot_of_epoch).tolist()

    @property
    def ecorr_slots(self) -> list[int]:
        """Former name of `ecorr_indices`."""
        return self.ecorr_indices

    def without(self, slots: Collection[int]) -> tuple["WhiteNoise", sparse.csr_array, Indices]:
        """The noise without these ECORRs; the marks of their epochs; and the slot of each."""
        rest, chosen = copy.copy(self), np.isin(self._slot_of_epoch, list(slots))
        rest._epochs, rest._slot_of_epoch = self._epochs[:, ~chosen], self._slot_of_epoch[~chosen]
        rest._clusters = _overlapping(rest._epochs)
        return rest, self._epochs[:, chosen], self._slot_of_epoch[chosen]

    def by_toa(self) -> tuple[Vector, Indices]:
        """The squared errors, and the slots of the efac, the t2equad and the tnequad as (3, TOAs)."""
        return self._squared_errors, self._slots[:3, self._backend_of_toa]

    def covariance(self, values: Vector) -> WhiteCovariance:
        efac = values[self._slots[0]]
        t2equad, tnequad, _ = np.where(self._slots[1:] == ABSENT, 0, 100.0 ** values[self._slots[1:]])
        each = self._backend_of_toa
        variances = efac[each] ** 2 * (self._squared_errors + t2equad[each]) + tnequad[each]
        epoch_variances = 100.0 ** values[self._slot_of_epoch]
        if not (self._clusters and (variances > 0).all() and np.isfinite(epoch_variances).all()):
            return WhiteCovariance(variances, self._epochs, epoch_variances)
        # With V the eigenvectors of A' diag(1/variances) A, for A = U sqrt(epoch_variances), A V will do for U.
        scaled = (self._epochs * np.sqrt(epoch_variances)).tocsr()
        overlaps = (scaled.T @ (scaled / variances[:, None])).tocsr()
        parts = []
        for cluster in self._clusters:
            rows, columns = (each.ravel() for each in np.broadcast_arrays(cluster[:, :, None], cluster[:, None, :]))
            blocks = overlaps[rows, columns].reshape(*cluster.shape, -1)
            parts.append((np.linalg.eigh(blocks)[1].ravel(), rows, columns))
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        turned = scaled @ sparse.csr_array((entries, (rows, columns)), shape=overlaps.shape)
        return WhiteCovariance(variances, turned, np.ones(len(epoch_variances)))


def _overlapping(epochs: sparse.csr_array) -> list[Indices]:
    """Epochs that are linked by shared TOAs, as (clusters, size) for each size. Nothing if no TOA is in two."""
    if np.diff(epochs.indptr).max() < 2:
        return []
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(epochs.T @ epochs, directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    return [order[sizes[labels[order]] == size].reshape(-1, size) for size in np.unique(sizes)]


def has_epochs(pulsar: Pulsar, selection: Function | Literal["backends"] | None = "backends") -> bool:
    """Whether an ECORR would have anything to act on."""
    groups = (
        pulsar.backends == np.unique(pulsar.backends)[:, None]
        if isinstance(selection, str)
        else [selected(selection, pulsar)]
    )
    return any(epochs_of(pulsar.epoch_times_s, np.flatnonzero(each)) for each in groups)
