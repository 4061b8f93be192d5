"""Which column of a pulsar's basis is which frequency of which process."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.model.basis import Basis
from hpcpta.model.grids import Grid
from hpcpta.model.signals.gaussian_process import CommonProcess, Process
from hpcpta.quantities import Indices, Matrix, Vector


class Layout:
    """The order of a pulsar's Fourier modes: first those of its own noise alone, then those of the common processes.

    A mode is two columns, its sine and its cosine. Processes with the same basis share their modes, so the lowest
    frequencies of a pulsar's red noise are among the *shared* ones. Both parts are padded to an even count of modes,
    for the tiles of the batched Cholesky.

    Attributes:
        blocks: The columns of each array's own processes, if the pulsar is `by_arrays` and two arrays or more have
            some. Between two blocks the normal equations are zero.
    """

    def __init__(self, commons: Iterable[CommonProcess], own: Iterable[Process] = (), by_arrays: bool = False) -> None:
        common_processes = [common.process for common in commons]
        shared_grids = _longest_grids(common_processes)
        self._grids = _longest_grids([*common_processes, *own])
        shared_counts = {basis: len(shared_grids.get(basis, ())) for basis in self._grids}
        own_counts = {basis: len(grid) - shared_counts[basis] for basis, grid in self._grids.items()}
        self.own_mode_count = _next_even(sum(own_counts.values()))
        self.shared_mode_count = _next_even(sum(shared_counts.values()))

        self._modes: dict[Basis, Indices] = {}  # in order of frequency
        next_own = 0
        next_shared = self.own_mode_count
        for basis in self._grids:
            shared_modes = next_shared + np.arange(shared_counts[basis])
            own_modes = next_own + np.arange(own_counts[basis])
            self._modes[basis] = np.concatenate([shared_modes, own_modes])
            next_shared += len(shared_modes)
            next_own += len(own_modes)
        arrays = dict.fromkeys(basis.array for basis in self._grids if basis.array and by_arrays)
        self.blocks = [self.columns_in([array]) for array in arrays] if len(arrays) > 1 else []

    @property
    def mode_count(self) -> int:
        """The count of all Fourier modes, own and shared, padding included. The basis has twice as many columns."""
        return self.own_mode_count + self.shared_mode_count

    def modes_of(self, process: Process) -> Indices:
        """Return the place of each of the process's frequencies among the pulsar's Fourier modes."""
        return self._modes[process.basis][: len(process.grid)]

    def columns_of(self, process: Process) -> Indices:
        """Return the places of the process's sines and cosines among the columns of the pulsar's basis."""
        return (2 * self.modes_of(process)[:, None] + np.arange(2)).ravel()

    def columns_in(self, arrays: Collection[str]) -> Indices:
        """Return the places of the columns that are confined to these arrays. "" stands for those that are to none."""
        modes = np.concatenate(
            [np.zeros(0, np.intp), *(m for basis, m in self._modes.items() if basis.array in arrays)]
        )
        return (2 * modes[:, None] + np.arange(2)).ravel()

    def basis_in(self, arrays: Collection[str], pulsar: Pulsar) -> Matrix:
        """Return the columns `columns_in(arrays)` of the basis, in that order, at the pulsar's TOAs."""
        columns = [basis.columns(grid, pulsar) for basis, grid in self._grids.items() if basis.array in arrays]
        return np.hstack([np.zeros((len(pulsar.toas_s), 0)), *columns])

    def basis(self, pulsar: Pulsar, further: Sequence[Vector] = ()) -> Matrix:
        """Return the basis of all the processes at the pulsar's TOAs, and then any `further` columns.

        The basis is (TOAs, 2 mode_count), and its padding is zero.
        """
        columns = np.zeros((len(pulsar.toas_s), 2 * self.mode_count + len(further)))
        for basis, grid in self._grids.items():
            modes = self._modes[basis]
            of_basis = basis.columns(grid, pulsar)
            shared_count = np.count_nonzero(modes >= self.own_mode_count)
            # The shared modes are neighbours and so are the own ones, and a slice is filled faster than a list.
            for run, part in zip(np.split(modes, [shared_count]), np.hsplit(of_basis, [2 * shared_count]), strict=True):
                if len(run):
                    columns[:, 2 * run[0] : 2 * run[-1] + 2] = part
        for place, column in enumerate(further, 2 * self.mode_count):
            columns[:, place] = column
        return columns


def _next_even(count: int) -> int:
    return count + count % 2


def _longest_grids(processes: Iterable[Process]) -> dict[Basis, Grid]:
    """Return, for each basis that these processes use, the longest grid of frequencies that any has on it."""
    grids: dict[Basis, Grid] = {}
    for process in processes:
        grids[process.basis] = max(grids.get(process.basis, process.grid), process.grid, key=len)
    return grids
