"""Which column of a pulsar's basis is which frequency of which process."""

from collections.abc import Iterable

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.model.basis import Basis
from hpcpta.model.grids import Grid
from hpcpta.model.process import CommonProcess, Process
from hpcpta.quantities import Indices, Matrix


class Layout:
    """First the waves that only the pulsar's own noise uses, then those that it shares with the common processes.

    A wave is two columns: its sine and its cosine. Both parts are padded to an even count of waves, for the tiles of
    the batched Cholesky.
    """

    def __init__(self, commons: Iterable[CommonProcess], own: Iterable[Process] = ()) -> None:
        shared = _longest_grids(common.process for common in commons)
        self._grids = _longest_grids([*(common.process for common in commons), *own])
        shared_counts = np.array([len(shared.get(kind, ())) for kind in self._grids], dtype=np.intp)
        own_counts = np.array([len(grid) for grid in self._grids.values()], dtype=np.intp) - shared_counts
        self.own_waves, self.shared_waves = (int(n.sum() + n.sum() % 2) for n in (own_counts, shared_counts))
        shared_ends, own_ends = self.own_waves + np.cumsum(shared_counts), np.cumsum(own_counts)
        self._waves = {
            kind: np.r_[shared_ends[i] - shared_counts[i] : shared_ends[i], own_ends[i] - own_counts[i] : own_ends[i]]
            for i, kind in enumerate(self._grids)
        }

    @property
    def waves(self) -> int:
        return self.own_waves + self.shared_waves

    def waves_of(self, process: Process) -> Indices:
        return self._waves[process.basis][: len(process.grid)]

    def columns_of(self, process: Process) -> Indices:
        return (2 * self.waves_of(process)[:, None] + np.arange(2)).ravel()

    def basis(self, pulsar: Pulsar) -> Matrix:
        basis = np.zeros((len(pulsar.toas_s), self.waves, 2))
        for kind, grid in self._grids.items():
            basis[:, self._waves[kind]] = kind.columns(grid, pulsar).reshape(len(basis), -1, 2)
        return basis.reshape(len(basis), -1)


def _longest_grids(processes: Iterable[Process]) -> dict[Basis, Grid]:
    grids: dict[Basis, Grid] = {}
    for process in processes:
        grids[process.basis] = max(grids.get(process.basis, process.grid), process.grid, key=len)
    return grids
