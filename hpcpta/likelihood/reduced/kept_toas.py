"""A pulsar that keeps its TOAs, since a sampled chromatic index, delay or white noise changes its normal equations.

Throughout, N is the white-noise covariance, F the timing model, and B the pulsar's columns: its basis, its residuals,
and then any ECORR epochs. P = N^-1 - N^-1 F (F' N^-1 F)^-1 F' N^-1 is N^-1 with the timing model projected out.
"""

import copy
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.protocol import LOG_TWO_PI
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.likelihood.reduced.normal_equations import NormalEquations
from hpcpta.likelihood.reduced.recent import cached
from hpcpta.linalg.tall_products import products_with_columns
from hpcpta.model.array import PulsarModel
from hpcpta.model.signals.deterministic import Delays
from hpcpta.model.timing import TimingBasis
from hpcpta.model.white import WhiteCovariance
from hpcpta.quantities import Indices, Matrix, Vector

WHITE_CACHE_SIZE = 6  # enough for the points of the chains that one rank takes in turn, and the last proposals
LEAST_LEFT = 1e-3  # of a delay's square once the timing model is fitted, below which too many digits are lost


@dataclass(frozen=True)
class Stage:
    """A pulsar's products at given white noise and chromatic indices, before its sampled delays are taken off."""

    white: WhiteCovariance
    timing_factor: Matrix  # L, with L L' = F' N^-1 F
    timing_products: Matrix  # L^-1 F' N^-1 B
    equations: NormalEquations
    indexed: tuple[tuple[Indices, Matrix], ...] = ()  # the places and the columns of each process with a sampled index


class KeptToas:
    """Computes a pulsar's normal equations from its TOAs, in three stages: white noise, chromatic indices, delays.

    Each stage is cached for its last few values, so a change costs only the stages that depend on it. `fixed` are the
    normal equations of further TOAs that need not be kept, such as other arrays', each with the columns that it has.
    """

    def __init__(
        self,
        model: PulsarModel,
        pulsar: Pulsar,
        layout: Layout,
        timing: TimingBasis,
        columns: Matrix,
        delays: Delays,
        fixed: Sequence[tuple[NormalEquations, Indices]] = (),
    ) -> None:
        self._fixed = fixed
        self.white = model.white_noise(pulsar)
        self.delays = delays
        self._white_indices = model.white_indices
        self._radio_mhz = pulsar.radio_mhz
        self._dense = np.ascontiguousarray(np.hstack([timing.broad, columns]))
        # Not a view of `_dense`: sent to another rank that would become a copy, on which BLAS rounds differently.
        self._timing = replace(timing, broad=np.ascontiguousarray(timing.broad))
        self._epochs = sparse.csr_array((len(columns), 0))
        # Each array's TOAs, and the columns that are not zero there, where several arrays have columns of their own.
        arrays = pulsar.array_toas.values() if layout.blocks and len(pulsar.array_toas) > 1 else ()
        self._by_array = [(np.flatnonzero(toas), np.flatnonzero(self._dense[toas].any(axis=0))) for toas in arrays]
        indexed = [process for process in model.processes if process.basis.idx_parameter is not None]
        self._indexed = [
            (process.basis, process.basis.columns(process.grid, pulsar), layout.columns_of(process))
            for process in indexed
        ]
        self._idx_indices = [
            process.basis.idx_parameter for process in indexed if process.basis.idx_parameter is not None
        ]
        self._by_white: dict[Hashable, Stage | None] = {}
        self._by_index: dict[Hashable, Stage] = {}
        self._by_delays: dict[Hashable, tuple[Matrix, Matrix]] = {}

    @property
    def depends_on(self) -> frozenset[int]:
        """The parameter indices of the pulsar's white noise, sampled chromatic indices and sampled delays."""
        return frozenset([*self._white_indices, *self._idx_indices, *self.delays.indices.tolist()])

    def with_ecorr_columns(self, indices: Collection[int]) -> tuple["KeptToas", Indices]:
        """Return a copy in which these ECORRs are not white noise but basis columns, one an epoch, after the residuals.

        Also returns, for each of those columns, the index of its ECORR in the full vector.
        """
        other = copy.copy(self)
        other.white, other._epochs, ecorr_of_epoch = self.white.without(indices)
        other._white_indices = [index for index in self._white_indices if index not in indices]
        other._by_white = {}
        other._by_index = {}
        other._by_delays = {}
        return other, ecorr_of_epoch

    def products(self, values: Vector) -> NormalEquations | None:
        """Return the normal equations of the residuals less their delays, or None if white noise is not positive."""
        stage = self.stage(values)
        if stage is None:
            return None
        if not self.delays.count:
            return stage.equations
        key = tuple(values[sorted(self.depends_on)])
        products, square = cached(
            self._by_delays, key, lambda: self.delay_products(stage, self.delays.at(values)[:, None])
        )
        return stage.equations.less_delay(products[:, 0], square[0, 0])

    def stage(self, values: Vector) -> Stage | None:
        """Return the pulsar's products before its sampled delays, or None if white noise is not positive or finite."""
        key = tuple(values[self._white_indices])
        stage = cached(self._by_white, key, lambda: self._whitened(self.white.covariance(values)), WHITE_CACHE_SIZE)
        if stage is None or not self._indexed:
            return stage
        return cached(self._by_index, (*key, *values[self._idx_indices]), lambda: self._with_indices(stage, values))

    def forget(self, values: Vector) -> None:
        """Drop the cached products of white noise that a chain is leaving, lest they crowd out other chains'."""
        self._by_white.pop(tuple(values[self._white_indices]), None)

    def delay_products(self, stage: Stage, delays: Matrix) -> tuple[Matrix, Matrix]:
        """Return B'PY and Y'PY, by which the normal equations would grow with the further columns Y = `delays`.

        Y is (TOAs, k), B the pulsar's columns, and P the stage's inverse white noise without the timing model.

        Most events delay few TOAs, and the products skip the others. Subtracting the timing model's fit from a delay
        would spread it over all TOAs. So that is done only if the fit absorbs nearly all of one of the delays.
        """
        fitted, products, square = self._products(stage, delays)
        if (square.diagonal() < LEAST_LEFT * (fitted**2).sum(axis=0)).any():
            _, products, square = self._products(stage, self._timing.remove_from(delays))
        return products, square

    def left_over(self, stage: Stage, values: Vector, weights: Vector, rng: np.random.Generator) -> Vector:
        """Return, by TOA, B weights less the sampled delays and less a draw of the timing model from its conditional.

        B is the pulsar's columns. With 1 for the residuals and minus each coefficient, that leaves the white noise.
        """
        timing = self._timing
        dense_timing_count = timing.broad.shape[1]
        bin_count = timing.rank - dense_timing_count
        weights, epoch_weights = np.split(weights.copy(), [self._dense.shape[1] - dense_timing_count])
        left_s = self._epochs @ epoch_weights - self.delays.at(values)
        for places, columns in stage.indexed:
            left_s += columns @ weights[places]
            weights[places] = 0
        left_s += self._dense[:, dense_timing_count:] @ weights

        half_solved = self._timing_products(stage, stage.white.solve(left_s[:, None]))[:, 0]
        half_solved = half_solved + rng.standard_normal(timing.rank)
        offsets = linalg.solve_triangular(stage.timing_factor, half_solved, lower=True, trans="T", check_finite=False)
        return left_s - timing.bins @ offsets[:bin_count] - timing.broad @ offsets[bin_count:]

    def _whitened(self, white: WhiteCovariance) -> Stage | None:
        """Sum over the TOAs for this white noise, and integrate out the timing model. None if that is not positive."""
        bin_count = self._timing.bins.shape[1]
        rank = self._timing.rank
        dense = white.whiten(self._dense)
        products = np.zeros((dense.shape[1],) * 2) if self._by_array else dense.T @ dense
        for toas, columns in self._by_array:
            of_array = dense[np.ix_(toas, columns)]
            products[np.ix_(columns, columns)] += of_array.T @ of_array
        if bin_count + self._epochs.shape[1]:
            # The sparse columns are the timing model's bins, which go first, and the epochs, which go last.
            indicators = sparse.csr_array(white.whiten(sparse.hstack([self._timing.bins, self._epochs], format="csr")))
            mixed = indicators.T @ dense
            square = (indicators.T @ indicators).toarray()
            bins = slice(bin_count)
            epochs = slice(bin_count, None)
            products = np.block(
                [
                    [square[bins, bins], mixed[bins], square[bins, epochs]],
                    [mixed[bins].T, products, mixed[epochs].T],
                    [square[epochs, bins], mixed[epochs], square[epochs, epochs]],
                ]
            )
        factor, failed = lapack.dpotrf(products[:rank, :rank], lower=True)
        log_determinant = white.log_determinant() + 2 * np.log(factor.diagonal()).sum()
        if failed or not np.isfinite(log_determinant):
            return None
        solved = blas.dtrsm(1.0, factor, products[:rank, rank:].T, side=1, lower=True, trans_a=True).T
        degrees_of_freedom = len(dense) - rank
        constant = -0.5 * float(log_determinant + degrees_of_freedom * LOG_TWO_PI)
        equations = NormalEquations(products[rank:, rank:] - solved.T @ solved, constant, degrees_of_freedom)
        for other, columns in self._fixed:
            equations = equations.plus(other, columns)
        return Stage(white, factor, solved, equations)

    def _with_indices(self, stage: Stage, values: Vector) -> Stage:
        """Return a copy of the stage, with the columns of each process whose chromatic index is sampled made anew."""
        matrix = stage.equations.matrix.copy()
        equations = replace(stage.equations, matrix=matrix)
        stage = replace(stage, timing_products=stage.timing_products.copy(), equations=equations)
        for basis, unweighted, places in self._indexed:
            columns = self._timing.remove_from(unweighted * basis.sampled_weights(self._radio_mhz, values))
            timing_products, products, square = self._products(stage, columns)
            stage.timing_products[:, places] = timing_products
            products[places] = square
            matrix[:, places] = products
            matrix[places] = products.T
            stage = replace(stage, indexed=(*stage.indexed, (places, columns)))
        return stage

    def _products(self, stage: Stage, others: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Return L^-1 F' N^-1 Y, B'PY and Y'PY, which further columns Y = `others`, (TOAs, k), add to a stage.

        F is the timing model, L L' = F' N^-1 F, B the pulsar's columns, and P is N^-1 with F projected out.
        """
        weighted = stage.white.solve(others)
        of_broad, products = np.split(products_with_columns(weighted, self._dense).T, [self._timing.broad.shape[1]])
        solved = self._timing_products(stage, weighted, of_broad)
        if self._epochs.shape[1]:
            products = np.vstack([products, self._epochs.T @ weighted])
        for places, columns in stage.indexed:
            products[places] = columns.T @ weighted
        return solved, products - stage.timing_products.T @ solved, others.T @ weighted - solved.T @ solved

    def _timing_products(self, stage: Stage, weighted: Matrix, of_broad: Matrix | None = None) -> Matrix:
        """Return L^-1 F' `weighted`, for the timing model F and the Cholesky factor L of F' N^-1 F."""
        products = self._timing.products_with(weighted, of_broad)
        return linalg.solve_triangular(stage.timing_factor, products, lower=True, check_finite=False)
