"""The array as a function of its red noise alone, with each pulsar's other noise held fixed and integrated out.

Red noise trades off against the common processes, so the collapsed Gibbs sampler moves them together many times for
each sweep of the other noise.
"""

import numpy as np

from hpcpta.likelihood.reduced.batch import PriorVariances, PulsarGaussians
from hpcpta.likelihood.reduced.compression import in_time_domain
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.linalg import batched
from hpcpta.linalg.compiled import compiled
from hpcpta.linalg.lanes import LANES
from hpcpta.linalg.panels import eliminate_in, workspace_for
from hpcpta.model.array import Model
from hpcpta.model.basis import Basis
from hpcpta.model.signals.gaussian_process import Process
from hpcpta.model.spectra import PowerLaw
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector

# A longer process is not taken as the red noise, and moves only with the pulsar's other noise:
MAX_FREQUENCIES = 128
MAX_OTHER_FREQUENCIES = 50  # of one that is not plain, and so trades off less against the common processes


def red_noises(model: Model) -> list[Process | None]:
    """Return, for each pulsar, the process that is to move together with the common ones, or None.

    That is its shortest sampled power law on a plain Fourier basis. Failing that it is a short one on another fixed
    basis, such as DM noise, which looks much like red noise in data of a narrow radio band. Without common processes
    no pulsar has one.
    """

    def is_plain(basis: Basis) -> bool:
        return basis == Basis(basis.first_s, basis.last_s, continuous=False)

    def may_be_red_noise(process: Process) -> bool:
        basis = process.basis
        is_short = len(process.grid) <= (MAX_FREQUENCIES if is_plain(basis) else MAX_OTHER_FREQUENCIES)
        has_fixed_harmonics = not basis.continuous and basis.idx_parameter is None
        is_sampled = any(map(model.parameters.is_free, process.indices))
        return is_short and has_fixed_harmonics and is_sampled and type(process.plain_spectrum) is PowerLaw

    def preference(process: Process) -> tuple[bool, int]:
        return not is_plain(process.basis), len(process.grid)

    chosen = []
    for pulsar in model.pulsars:
        candidates = pulsar.processes if model.commons and not in_time_domain(pulsar) else ()
        chosen.append(min(filter(may_be_red_noise, candidates), key=preference, default=None))
    return chosen


class RedNoiseAlone:
    """Stands in for `OwnNoise`, where only the red noise of each pulsar varies.

    A pulsar is a matrix over its red noise's columns, the shared ones and its residuals. In their coefficients c,
    ln L = -[c, -1] matrix [c, -1]' / 2.

    Attributes:
        matrices: All the pulsars' matrices, flattened, end to end. The sampler fills them in.
        sizes: The rows of each pulsar's matrix.
        ends: Pulsar a's matrix is matrices[ends[a] : ends[a + 1]].
        sampled: By free parameter, whether it belongs to one of these red noises.
    """

    def __init__(self, model: Model) -> None:
        by_pulsar = red_noises(model)
        processes = [process for process in by_pulsar if process]
        self.columns = 2 * Layout(model.commons).shared_mode_count
        self.lane_of = np.arange(len(by_pulsar))
        self.lanes = batched.round_up(len(by_pulsar), LANES)
        self.is_unbatched = np.ones(len(by_pulsar), dtype=bool)
        red_indices = [index for process in processes for index in process.indices]
        self.sampled: Mask = np.isin(model.parameters.free_indices, red_indices)

        self._red_column_counts = np.array([2 * len(process.grid) if process else 0 for process in by_pulsar])
        self.sizes = self._red_column_counts + self.columns + 1
        self.ends = np.cumsum([0, *self.sizes**2])
        self.matrices = np.zeros(self.ends[-1])
        self._largest_size = int(self.sizes.max())
        self._all_lanes = np.ones(self.lanes, dtype=bool)

        mode_count = self._red_column_counts.max() // 2
        self._variances = np.zeros((len(by_pulsar), 2 * mode_count))
        self._kinds: list[tuple[Indices, PriorVariances]] = []  # the pulsars with one kind of spectrum
        for spectrum in dict.fromkeys(process.spectrum for process in processes):
            alike = {place: each for place, each in enumerate(by_pulsar) if each and each.spectrum == spectrum}
            variances = PriorVariances(mode_count, len(alike))
            variances.add(list(alike.values()), np.arange(mode_count))
            self._kinds.append((np.array(list(alike)), variances))

    def empty_gaussians(self) -> PulsarGaussians:
        """Return zeroed Gaussians of this array's shape, for `marginalise` to write to."""
        return PulsarGaussians.empty(self.columns, self.lanes)

    def marginalise(self, values: Vector, out: PulsarGaussians, wanted: Mask | None = None) -> None:
        """Integrate out the red noise of all or the `wanted` pulsars, and write the Gaussians left to `out`."""
        for pulsars, variances in self._kinds:
            self._variances[pulsars] = variances.at(values).T
        _marginalise(
            workspace_for(self._largest_size),
            np.empty(self._largest_size, np.intp),
            self.matrices,
            self._red_column_counts,
            self._variances,
            self._all_lanes if wanted is None else wanted,
            out.constant,
            out.linear,
            out.precision,
        )


@compiled
def _marginalise(
    workspace: Vector,
    order: Indices,
    matrices: Vector,
    red_column_counts: Indices,
    variances: Matrix,
    wanted: Mask,
    constant: Vector,
    linear: Matrix,
    precision: Array,
) -> None:
    """Integrate the leading, red-noise columns out of each wanted pulsar's matrix, which lie end to end in `matrices`.

    `variances` has a row for each pulsar. What is left is ln L = constant + linear'c - c' precision c / 2
    in the shared coefficients c, and is written to the pulsar's lane of those three.
    `order` is room for a pulsar's column numbers.
    """
    matrix_start = 0
    for lane in range(len(red_column_counts)):
        red_count = red_column_counts[lane]
        size = red_count + len(linear) + 1
        if wanted[lane]:
            matrix = matrices[matrix_start : matrix_start + size**2].reshape((size, size))
            red_variances = variances[lane]
            # Columns above a sampled count of frequencies, or of a process that is off, have no variance.
            used = red_count
            while used and red_variances[used - 1] == 0:
                used -= 1
            count = size - red_count + used
            for k in range(count):
                order[k] = k if k < used else k + red_count - used
            log_determinant, complement = eliminate_in(workspace, matrix, order[:count], red_variances[:used])
            constant[lane] = -(log_determinant + complement[-1, -1]) / 2
            for i in range(len(linear)):
                linear[i, lane] = complement[-1, i]
                for j in range(i + 1):
                    precision[lane // LANES, i, j, lane % LANES] = complement[i, j]
        matrix_start += size**2
