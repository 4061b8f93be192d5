"""A pulsar whose columns change with its parameters: by a sampled index, a sampled event, or any white noise."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy import linalg

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.reduced.backend_sums import recalled
from hpcpta.likelihood.reduced.gram import Gram, Whitened
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.model.array import PulsarModel
from hpcpta.model.delays import Delays
from hpcpta.model.timing import TimingBasis
from hpcpta.quantities import Indices, Matrix, Vector

Stage = tuple[Whitened, list[Matrix], Gram]  # with the whitened columns of each process that has a sampled index


class KeptToas:
    """Each stage is remembered for its last few values, so a change costs only the stages that depend on it."""

    def __init__(
        self, own: PulsarModel, pulsar: Pulsar, layout: Layout, timing: TimingBasis, columns: Matrix, delays: Delays
    ) -> None:
        self._white, self._white_slots, self._timing = own.white_noise(pulsar), own.white_slots, timing
        self._columns, self.delays, self._radio_mhz = columns, delays, pulsar.radio_mhz
        indexed = [process for process in own.processes if process.basis.index_slot is not None]
        self._indexed = [(p.basis, p.basis.columns(p.grid, pulsar), layout.columns_of(p)) for p in indexed]
        self._index_slots = [slot for process in indexed if (slot := process.basis.index_slot) is not None]
        self._by_white: dict[Hashable, tuple[Whitened, Gram] | None] = {}
        self._by_index: dict[Hashable, Stage] = {}
        self._by_delays: dict[Hashable, tuple[Vector, float]] = {}

    def settle(self, values: Vector) -> None:
        """For white noise that is fixed: whiten now, and let go of the plain columns."""
        self._whitened(values)
        self._columns = self._columns[:0].copy()

    def at(self, values: Vector) -> Gram | None:
        if (stage := self.stage(values)) is None:
            return None
        gram = stage[2]
        if not self.delays.count:
            return gram
        key = tuple(values[[*self._white_slots, *self._index_slots, *self.delays.slots]])
        return gram.less(*recalled(self._by_delays, key, lambda: self.products(stage, values)))

    def stage(self, values: Vector) -> Stage | None:
        """All but the sampled delays."""
        if (found := self._whitened(values)) is None:
            return None
        key = tuple(values[[*self._white_slots, *self._index_slots]])
        return recalled(self._by_index, key, lambda: self._with_indices(*found, values))

    def products(self, stage: Stage, values: Vector) -> tuple[Vector, float]:
        """Of the sampled delays with each column, and with themselves."""
        delay = stage[0].more(self.delays.at(values)[:, None])
        return self._products(stage[0], stage[1], delay)[:, 0], float(np.vdot(delay, delay))

    def left_over(self, stage: Stage, values: Vector, coefficients: Vector) -> Vector:
        """The whitened residuals, less the delays and less the columns times these coefficients."""
        weights, left = np.append(-coefficients, 1), -stage[0].more(self.delays.at(values)[:, None])[:, 0]
        for columns, (_, _, places) in zip(stage[1], self._indexed, strict=True):
            left += columns @ weights[places]
            weights[places] = 0
        return left + stage[0].columns @ weights

    def _whitened(self, values: Vector) -> tuple[Whitened, Gram] | None:
        def whiten() -> tuple[Whitened, Gram] | None:
            try:
                whitened = Whitened(self._white.covariance(values), self._timing, self._columns)
            except (linalg.LinAlgError, ValueError):  # not positive, or not finite
                return None
            return whitened, whitened.gram()

        return recalled(self._by_white, tuple(values[self._white_slots]), whiten)

    def _with_indices(self, whitened: Whitened, gram: Gram, values: Vector) -> Stage:
        own = [
            whitened.more(waves * basis.sampled_weights(self._radio_mhz, values)) for basis, waves, _ in self._indexed
        ]
        matrix = gram.matrix.copy() if own else gram.matrix
        for columns, (_, _, places) in zip(own, self._indexed, strict=True):
            matrix[:, places] = products = self._products(whitened, own, columns)
            matrix[places] = products.T
        return whitened, own, Gram(matrix, gram.constant, gram.degrees_of_freedom)

    def _products(self, whitened: Whitened, own: Sequence[Matrix], others: Matrix) -> Matrix:
        products = whitened.columns.T @ others
        places: list[Indices] = [each[2] for each in self._indexed]
        for columns, rows in zip(own, places, strict=True):
            products[rows] = columns.T @ others
        return products
