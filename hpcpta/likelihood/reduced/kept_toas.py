"""A pulsar whose columns change with its parameters: by a sampled index, a sampled event, or any white noise."""

import copy
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.protocol import LOG_TWO_PI
from hpcpta.likelihood.reduced.backend_sums import recalled
from hpcpta.likelihood.reduced.gram import Gram
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.model.array import PulsarModel
from hpcpta.model.delays import Delays
from hpcpta.model.timing import TimingBasis
from hpcpta.model.white import WhiteCovariance
from hpcpta.quantities import Indices, Matrix, Vector

REMEMBERED = 6  # the points of the chains that one rank takes in turn, and the last proposals


@dataclass(frozen=True)
class Stage:
    """All but the sampled delays. F is the timing model, and B the columns."""

    white: WhiteCovariance
    factor: Matrix  # L, with L L' = F' N^-1 F
    solved: Matrix  # L^-1 F' N^-1 B
    gram: Gram
    indexed: tuple[tuple[Indices, Matrix], ...] = ()  # the places and the columns of each process with a sampled index


class KeptToas:
    """Each stage is remembered for its last few values, so a change costs only the stages that depend on it."""

    def __init__(
        self, own: PulsarModel, pulsar: Pulsar, layout: Layout, timing: TimingBasis, columns: Matrix, delays: Delays
    ) -> None:
        self.white, self._white_slots, self.delays = own.white_noise(pulsar), own.white_slots, delays
        self._dense, self._radio_mhz = np.hstack([timing.broad, columns]), pulsar.radio_mhz
        self._timing = replace(timing, broad=self._dense[:, : timing.broad.shape[1]])
        self._epochs = sparse.csr_array((len(columns), 0))
        indexed = [process for process in own.processes if process.basis.index_slot is not None]
        self._indexed = [(p.basis, p.basis.columns(p.grid, pulsar), layout.columns_of(p)) for p in indexed]
        self._index_slots = [slot for process in indexed if (slot := process.basis.index_slot) is not None]
        self._by_white: dict[Hashable, Stage | None] = {}
        self._by_index: dict[Hashable, Stage] = {}
        self._by_delays: dict[Hashable, tuple[Matrix, Matrix]] = {}

    def with_ecorr_columns(self, slots: Collection[int]) -> tuple["KeptToas", Indices]:
        """One with these ECORRs' epochs as further columns, after the residuals'; and the slot of each."""
        other = copy.copy(self)
        other.white, other._epochs, slot_of_epoch = self.white.without(slots)
        other._white_slots = [slot for slot in self._white_slots if slot not in slots]
        other._by_white, other._by_index, other._by_delays = {}, {}, {}
        return other, slot_of_epoch

    def at(self, values: Vector) -> Gram | None:
        if (stage := self.stage(values)) is None:
            return None
        if not self.delays.count:
            return stage.gram
        key = tuple(values[[*self._white_slots, *self._index_slots, *self.delays.slots]])
        products, square = recalled(self._by_delays, key, lambda: self.products(stage, self.delays.at(values)[:, None]))
        return stage.gram.less(products[:, 0], square[0, 0])

    def stage(self, values: Vector) -> Stage | None:
        """None where the white noise is not positive, or not finite."""
        key = tuple(values[self._white_slots])
        stage = recalled(self._by_white, key, lambda: self._whitened(self.white.covariance(values)), REMEMBERED)
        if stage is None or not self._indexed:
            return stage
        return recalled(self._by_index, (*key, *values[self._index_slots]), lambda: self._with_indices(stage, values))

    def forget(self, values: Vector) -> None:
        """White noise that a chain is leaving would crowd out that of the other chains on this rank."""
        self._by_white.pop(tuple(values[self._white_slots]), None)

    def products(self, stage: Stage, others: Matrix) -> tuple[Matrix, Matrix]:
        """Of the stage's columns with these others, and of those with each other."""
        return self._products(stage, self._timing.remove_from(others))[1:]

    def left_over(self, stage: Stage, values: Vector, weights: Vector, rng: np.random.Generator) -> Vector:
        """The sum of the columns by these weights, less the sampled delays, and less a draw of the timing model."""
        timing, broad = self._timing, self._timing.broad.shape[1]
        weights, of_epochs = np.split(weights.copy(), [self._dense.shape[1] - broad])
        left = self._epochs @ of_epochs - self.delays.at(values)
        for places, columns in stage.indexed:
            left += columns @ weights[places]
            weights[places] = 0
        left += self._dense[:, broad:] @ weights
        solved = self._timing_part(stage, stage.white.solve(left[:, None]))[:, 0] + rng.standard_normal(timing.rank)
        fitted = linalg.solve_triangular(stage.factor, solved, lower=True, trans="T", check_finite=False)
        return left - timing.bins @ fitted[: timing.rank - broad] - timing.broad @ fitted[timing.rank - broad :]

    def _whitened(self, white: WhiteCovariance) -> Stage | None:
        bins, rank = self._timing.bins.shape[1], self._timing.rank
        dense = white.whiten(self._dense)
        form = dense.T @ dense
        if bins + self._epochs.shape[1]:
            marks = sparse.csr_array(white.whiten(sparse.hstack([self._timing.bins, self._epochs], format="csr")))
            mixed, square = marks.T @ dense, (marks.T @ marks).toarray()
            first, last = slice(bins), slice(bins, None)
            blocks = [[square[first, first], mixed[first], square[first, last]], [mixed[first].T, form, mixed[last].T]]
            form = np.block([*blocks, [square[last, first], mixed[last], square[last, last]]])
        factor, failed = lapack.dpotrf(form[:rank, :rank], lower=True)
        log_determinant, freedom = white.log_determinant() + 2 * np.log(factor.diagonal()).sum(), len(dense) - rank
        if failed or not np.isfinite(log_determinant):
            return None
        solved = blas.dtrsm(1.0, factor, form[:rank, rank:].T, side=1, lower=True, trans_a=True).T
        constant = -0.5 * float(log_determinant + freedom * LOG_TWO_PI)
        return Stage(white, factor, solved, Gram(form[rank:, rank:] - solved.T @ solved, constant, freedom))

    def _with_indices(self, stage: Stage, values: Vector) -> Stage:
        stage = replace(stage, solved=stage.solved.copy(), gram=replace(stage.gram, matrix=stage.gram.matrix.copy()))
        for basis, waves, places in self._indexed:
            columns = self._timing.remove_from(waves * basis.sampled_weights(self._radio_mhz, values))
            stage.solved[:, places], products, products[places] = self._products(stage, columns)
            stage.gram.matrix[:, places], stage.gram.matrix[places] = products, products.T
            stage = replace(stage, indexed=(*stage.indexed, (places, columns)))
        return stage

    def _products(self, stage: Stage, others: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        weighted = stage.white.solve(others)
        solved = self._timing_part(stage, weighted)
        products = np.vstack(
            [(weighted.T @ self._dense[:, self._timing.broad.shape[1] :]).T, self._epochs.T @ weighted]
        )
        for places, columns in stage.indexed:
            products[places] = columns.T @ weighted
        return solved, products - stage.solved.T @ solved, others.T @ weighted - solved.T @ solved

    def _timing_part(self, stage: Stage, weighted: Matrix) -> Matrix:
        products = np.vstack([self._timing.bins.T @ weighted, self._timing.broad.T @ weighted])
        return linalg.solve_triangular(stage.factor, products, lower=True, check_finite=False)
