"""One backend's part of T' N^-1 T, for sampled white noise. T is the timing model's bins, then dense columns."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from hpcpta.data.epochs import epochs_of
from hpcpta.data.pulsar import Pulsar
from hpcpta.quantities import Matrix, Vector

T = TypeVar("T")
_Blocks = tuple[float, float, Matrix, Matrix, Matrix]  # ln det N, a divisor, and the blocks: bins, mixed and dense

REMEMBERED = 3  # the chain's own point, and the last proposals


@dataclass(frozen=True)
class _Sums:
    """Over the TOAs, weighted by their inverse variances."""

    log_determinant: float
    dense: Matrix  # dense columns by dense columns
    mixed: Matrix  # bins by dense columns
    bins: Vector  # each bin by itself
    epochs: Matrix  # epochs by all columns
    epoch_weights: Vector


class BackendForm:
    """The sums over TOAs are kept, and hold for any ECORR, and for any EFAC that scales the EQUAD too."""

    def __init__(
        self, slots: Mapping[str, int], pulsar: Pulsar, backend: str, bins: sparse.csr_array, dense: Matrix
    ) -> None:
        toas = np.flatnonzero(pulsar.backends == backend)
        self._slots, self._squared_errors, self._dense = slots, pulsar.errors_s[toas] ** 2, dense[toas]
        # Bins come in order of time, so those that a backend touches nearly fill a range.
        touched = bins[toas].indices
        self._bin_count = bins.shape[1]
        self._used_bins = slice(touched.min(), touched.max() + 1) if len(touched) else slice(0, 0)
        self._bins = bins[toas][:, self._used_bins].T.tocsr()
        epochs = epochs_of(pulsar.epoch_times_s[toas], np.arange(len(toas))) if "log10_ecorr" in slots else []
        members, starts = np.concatenate([np.zeros(0, np.intp), *epochs]), np.cumsum([0, *map(len, epochs)])
        self._epochs = sparse.csr_array((np.ones(len(members)), members, starts), shape=(len(epochs), len(toas)))
        self._marks = sparse.vstack([self._bins, self._epochs], format="csr")
        # A TOA is in one bin and one epoch at most. This gives its cell in the matrix of epochs by bins.
        both = self._bins[:, members].T.tocoo()
        epoch_of = np.repeat(np.arange(len(epochs)), np.diff(starts))
        self._cells = epoch_of[both.row] * self._bins.shape[0] + both.col, members[both.row], both.data
        self._sums: dict[Hashable, _Sums] = {}
        self._blocks: dict[Hashable, _Blocks] = {}

    def add_to(self, form: Matrix, values: Vector) -> float:
        """Add to the upper triangle of the form. Returns ln det N."""
        own = tuple(values[slot] for slot in self._slots.values())
        log_determinant, scale, bins, mixed, dense = recalled(self._blocks, own, lambda: self._blocks_at(values))
        used, rest = self._used_bins, slice(self._bin_count, None)
        for rows, columns, block in ((used, used, bins), (used, rest, mixed), (rest, rest, dense)):
            form[rows, columns] += block / scale
        return log_determinant

    def _blocks_at(self, values: Vector) -> _Blocks:
        """N = scale (D + j U U'), for D = diag(factor sigma^2 + floor), j = ecorr^2 / scale and the epochs' marks U.

        Without a tnequad, scale is efac^2 and D is free of it. With w = 1' D^-1 1 and s = T' D^-1 1 over an epoch,
        scale T' N^-1 T = T' D^-1 T - sum s s' j / (1 + j w), and ln det N = ln det(scale D) + sum ln(1 + j w).
        """
        scale = values[self._slots["efac"]] ** 2
        t2equad, tnequad, ecorr = (
            100.0 ** values[self._slots[term]] if term in self._slots else 0.0
            for term in ("log10_t2equad", "log10_tnequad", "log10_ecorr")
        )
        factor, floor, scale = (scale, scale * t2equad + tnequad, 1.0) if tnequad else (1.0, t2equad, scale)
        sums = recalled(self._sums, (factor, floor), lambda: self._summed(1 / (factor * self._squared_errors + floor)))
        bins, mixed, dense, count = np.diag(sums.bins), sums.mixed, sums.dense, len(sums.bins)
        strengths = ecorr / scale * sums.epoch_weights
        if len(strengths):
            shared = sums.epochs * np.sqrt(ecorr / scale / (1 + strengths))[:, None]
            shared = shared.T @ shared
            bins, mixed = bins - shared[:count, :count], mixed - shared[:count, count:]
            dense = dense - shared[count:, count:]
        log_determinant = sums.log_determinant + len(self._dense) * np.log(scale) + np.log1p(strengths).sum()
        return float(log_determinant), scale, bins, mixed, dense

    def _summed(self, weights: Vector) -> _Sums:
        roots, marks, bins = np.sqrt(weights), self._marks.copy(), self._bins.shape[0]
        scaled = self._dense * roots[:, None]
        marks.data *= roots[marks.indices]
        mixed, by_epoch = np.split(marks @ scaled, [bins])
        marks.data **= 2
        in_bins, epoch_weights = np.split(marks @ np.ones(len(weights)), [bins])
        cells, toas, entries = self._cells
        epochs_by_bins = np.bincount(cells, weights[toas] * entries, len(by_epoch) * bins).reshape(len(by_epoch), bins)
        epochs = np.hstack([epochs_by_bins, by_epoch])
        return _Sums(-np.log(weights).sum(), scaled.T @ scaled, mixed, in_bins, epochs, epoch_weights)


def recalled(memory: dict[Hashable, T], key: Hashable, work: Callable[[], T], most: int = REMEMBERED) -> T:
    memory[key] = memory.pop(key) if key in memory else work()
    if len(memory) > most:
        del memory[next(iter(memory))]
    return memory[key]
