"""One backend's part of T' N^-1 T, for sampled white noise. T is the timing model's bins, then dense columns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hpcpta.data.pulsar import Pulsar
from hpcpta.model.white import epochs_of
from hpcpta.quantities import Matrix, Vector

REMEMBERED = 2  # the chain's own point, and the last proposal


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
        self._bin_count, self._used_bins = bins.shape[1], np.unique(bins[toas].indices)
        self._bins = bins[toas][:, self._used_bins].T.tocsr()
        epochs = epochs_of(pulsar.toas_s[toas], np.arange(len(toas))) if "log10_ecorr" in slots else []
        members, starts = np.concatenate([np.zeros(0, np.intp), *epochs]), np.cumsum([0, *map(len, epochs)])
        self._epochs = sparse.csr_array((np.ones(len(members)), members, starts), shape=(len(epochs), len(toas)))
        self._marks = sparse.vstack([self._bins, self._epochs], format="csr")
        # A TOA is in one bin and one epoch at most. This gives its cell in the matrix of epochs by bins.
        both = self._bins[:, members].T.tocoo()
        epoch_of = np.repeat(np.arange(len(epochs)), np.diff(starts))
        self._cells = epoch_of[both.row] * len(self._used_bins) + both.col, members[both.row], both.data
        self._remembered: dict[tuple[float, float], _Sums] = {}

    def add_to(self, form: Matrix, values: Vector) -> float:
        """Add to the upper triangle of the form, and to all of its dense block. Returns ln det N."""
        scale = values[self._slots["efac"]] ** 2
        t2equad, tnequad, ecorr = (
            100.0 ** values[self._slots[term]] if term in self._slots else 0.0
            for term in ("log10_t2equad", "log10_tnequad", "log10_ecorr")
        )
        if tnequad:
            sums, scale = self._sums(scale, scale * t2equad + tnequad), 1.0
        else:
            sums = self._sums(1.0, t2equad)
        used, first = self._used_bins, self._bin_count
        dense, mixed = sums.dense, sums.mixed
        form[used, used] += sums.bins / scale
        strengths = ecorr / scale * sums.epoch_weights
        if len(strengths):
            shared = sums.epochs * np.sqrt(ecorr / scale / (1 + strengths))[:, None]
            shared = shared.T @ shared
            form[np.ix_(used, used)] -= shared[: len(used), : len(used)] / scale
            dense, mixed = dense - shared[len(used) :, len(used) :], mixed - shared[: len(used), len(used) :]
        form[first:, first:] += dense / scale
        form[used, first:] += mixed / scale
        return float(sums.log_determinant + len(self._dense) * np.log(scale) + np.log1p(strengths).sum())

    def _sums(self, factor: float, floor: float) -> _Sums:
        """For the variances factor x error^2 + floor."""
        sums = self._remembered.pop((factor, floor), None) or self._summed(1 / (factor * self._squared_errors + floor))
        self._remembered[factor, floor] = sums
        if len(self._remembered) > REMEMBERED:
            del self._remembered[next(iter(self._remembered))]
        return sums

    def _summed(self, weights: Vector) -> _Sums:
        roots, marks, bins = np.sqrt(weights), self._marks.copy(), len(self._used_bins)
        scaled = self._dense * roots[:, None]
        marks.data *= roots[marks.indices]
        mixed, by_epoch = np.split(marks @ scaled, [bins])
        marks.data **= 2
        in_bins, epoch_weights = np.split(marks @ np.ones(len(weights)), [bins])
        cells, toas, entries = self._cells
        epochs_by_bins = np.bincount(cells, weights[toas] * entries, len(by_epoch) * bins).reshape(len(by_epoch), bins)
        epochs = np.hstack([epochs_by_bins, by_epoch])
        return _Sums(-np.log(weights).sum(), scaled.T @ scaled, mixed, in_bins, epochs, epoch_weights)
