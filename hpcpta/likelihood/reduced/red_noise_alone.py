"""The array with all its noise held and integrated out, but for the red noise that vies with the common processes."""

import numpy as np

from hpcpta.likelihood.reduced.batch import Summary, Variances
from hpcpta.likelihood.reduced.compression import in_time_domain
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.linalg import batched
from hpcpta.linalg.compiled import compiled
from hpcpta.linalg.lanes import LANES
from hpcpta.linalg.panels import eliminate_in, room_for
from hpcpta.model.array import Model
from hpcpta.model.basis import Basis
from hpcpta.model.process import Process
from hpcpta.model.spectra import PowerLaw
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector

MOST_WAVES = 128


def red_noises(model: Model) -> list[Process | None]:
    """Of each pulsar, the shortest plain power law that is sampled, unless there is no common process to vie with."""

    def suits(process: Process) -> bool:
        plain = process.basis == Basis(process.basis.first_s, process.basis.last_s, continuous=False)
        sampled = any(map(model.parameters.is_free, process.slots))
        return plain and sampled and type(process.spectrum) is PowerLaw and len(process.grid) <= MOST_WAVES

    own = (pulsar.processes if model.commons and not in_time_domain(pulsar) else () for pulsar in model.pulsars)
    return [min(filter(suits, each), key=lambda process: len(process.grid), default=None) for each in own]


class RedNoiseAlone:
    """Stands in for OwnNoise. A pulsar is a matrix over its red noise's columns, the shared ones and its residuals.

    In their coefficients c, ln L = -[c, -1] matrix [c, -1]'/2. All the matrices lie end to end in one vector.
    """

    def __init__(self, model: Model) -> None:
        reds, self.columns = red_noises(model), 2 * Layout(model.commons).shared_waves
        self.lane_of, self.is_alone = np.arange(len(reds)), np.ones(len(reds), dtype=bool)
        self.lanes = batched.round_up(len(reds), LANES)
        self.sampled: Mask = np.isin(model.parameters.free_slots, [slot for red in reds if red for slot in red.slots])
        self._counts = np.array([2 * len(red.grid) if red else 0 for red in reds])
        self.sizes = self._counts + self.columns + 1
        self.ends = np.cumsum([0, *self.sizes**2])
        self._largest = int(self.sizes.max())
        self._variances = Variances(self._counts.max() // 2, sum(map(bool, reds)))
        if any(reds):
            self._variances.add([red for red in reds if red], np.arange(self._counts.max() // 2))
        self.matrices, self._all = np.zeros(self.ends[-1]), np.ones(self.lanes, dtype=bool)

    def empty_summary(self) -> Summary:
        return Summary.empty(self.columns, self.lanes)

    def summarise(self, values: Vector, out: Summary, wanted: Mask | None = None) -> None:
        variances, room = self._variances.at(values).T.copy(), room_for(self._largest)
        given = room, self.matrices, self._counts, variances, self._all if wanted is None else wanted
        _summarise(*given, out.constant, out.linear, out.gram)


@compiled
def _summarise(
    room: Vector,
    matrices: Vector,
    counts: Indices,
    variances: Matrix,
    wanted: Mask,
    constant: Vector,
    linear: Matrix,
    gram: Array,
) -> None:
    start, row = 0, 0
    for lane in range(len(counts)):
        size = counts[lane] + len(linear) + 1
        if wanted[lane]:
            matrix, own = matrices[start : start + size**2].reshape((size, size)), variances.ravel()[row:]
            log_determinant, rest = eliminate_in(room, matrix, np.arange(size), own[: counts[lane]])
            constant[lane] = -(log_determinant + rest[-1, -1]) / 2
            for i in range(len(linear)):
                linear[i, lane] = rest[-1, i]
                for j in range(i + 1):
                    gram[lane // LANES, i, j, lane % LANES] = rest[i, j]
        start, row = start + size**2, row + variances.shape[1] * (counts[lane] > 0)
