"""One pulsar's likelihood in the forms that the collapsed Gibbs sampler needs, given the correlated coefficients."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced.array_blocks import eliminate_by_arrays
from hpcpta.likelihood.reduced.block_approximation import BlockApproximation, blocks_would_pay
from hpcpta.likelihood.reduced.compression import LinearDelay
from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.likelihood.reduced.leaf_tree import Tree
from hpcpta.likelihood.reduced.normal_equations import NormalEquations
from hpcpta.likelihood.reduced.pulsar_likelihood import PulsarLikelihood
from hpcpta.likelihood.reduced.unbatched import UnbatchedPulsar, factor_of
from hpcpta.linalg.batched import FLOOR
from hpcpta.linalg.panels import eliminate_some, workspace_for
from hpcpta.model.signals.gaussian_process import Process
from hpcpta.quantities import Indices, Matrix, Vector

ROUNDING_THRESHOLD = 1e-7  # leaving out the columns below this threshold changes ln L no more than rounding does


@dataclass(frozen=True, eq=False)
class Term:
    """What gives some columns a prior variance: a process, or else an ECORR whose epochs are columns."""

    columns: Indices
    indices: Indices  # of its parameters, in the full vector
    leaf: int  # terms with one basis share a leaf of the tree
    process: Process | None = None

    @property
    def is_log_linear(self) -> bool:
        """Whether ln of the term's variances is linear in its parameters, as for a power law or an ECORR."""
        return not self.process or (self.process.spectrum.is_log_linear and not self.process.basis.continuous)

    def variances(self, values: Vector) -> Vector:
        """Return the prior variance of each of the term's columns: the process's spectrum, or else ECORR squared."""
        if self.process:
            return self.process.variances(values)
        return np.full(len(self.columns), 100 ** values[self.indices[0]])


@dataclass(frozen=True)
class SharedPrior:
    """What the common processes contribute to the prior of one pulsar's shared Fourier coefficients."""

    mean: Vector  # the pulsar's correlated coefficients
    variances: Vector  # of the common processes' uncorrelated part


class CollapsedPulsar:
    """Holds one matrix of products, from which it integrates out any of a pulsar's coefficients.

    The matrix has the columns of the normal equations, then one for each candidate shape of a sampled delay, and last
    a spare one for `tree`. Its *border* is the columns that have no prior: the residuals, any linear delay, and the
    candidates. The residuals less their delays are a sum of the border's columns, by its *weights*.

    Attributes:
        form: The source of the normal equations. A linear delay is a column of them, and so is each epoch of a
            sampled ECORR.
        linear_index: The index of the linear delay's parameter in the full vector, if there is one.
        size: The count of columns of the normal equations.
        terms: The pulsar's processes and sampled ECORRs.
        leaf_of_column: The leaf of the tree that each column belongs to.
    """

    def __init__(self, pulsar: UnbatchedPulsar, red_noise: Process | None) -> None:
        layout = pulsar.layout
        self.form: PulsarLikelihood = pulsar.compressed
        self.linear_index: int | None = None
        basis_size = 2 * layout.mode_count
        self._residual_column = basis_size
        if isinstance(pulsar.compressed, LinearDelay):
            self.form = pulsar.compressed.wider
            self.linear_index = pulsar.compressed.parameter_index
            self._residual_column += 1
        self._shared_span = slice(2 * layout.own_mode_count, basis_size)
        self._array_blocks = layout.blocks
        self.size = self._residual_column + 1

        bases = list(dict.fromkeys(process.basis for process in pulsar.processes))
        self.terms = [
            Term(layout.columns_of(process), process.indices, bases.index(process.basis), process)
            for process in pulsar.processes
        ]
        if isinstance(self.form, KeptToas):
            sampled_ecorrs = list(filter(pulsar.parameters.is_free, self.form.white.ecorr_indices))
            if sampled_ecorrs:
                self.form, ecorr_of_epoch = self.form.with_ecorr_columns(sampled_ecorrs)
                for leaf, index in enumerate(sampled_ecorrs, len(bases)):
                    self.terms.append(
                        Term(self.size + np.flatnonzero(ecorr_of_epoch == index), np.array([index]), leaf)
                    )
                self.size += len(ecorr_of_epoch)

        self.leaf_of_column = np.full(self.size, len(self.terms))  # a last leaf has the columns of no term
        for term in self.terms:
            self.leaf_of_column[term.columns] = term.leaf
        border = range(basis_size, self._residual_column + 1)
        self._leaves = [
            np.setdiff1d(np.flatnonzero(self.leaf_of_column == leaf), border) for leaf in np.unique(self.leaf_of_column)
        ]

        self._red_row = 0
        self._red_columns = np.zeros(0, np.intp)
        self._is_eliminated = np.append(np.ones(len(self.terms)), 0.0)  # by row of `variances`, to sum over them
        for row, term in enumerate(self.terms):
            if red_noise and term.process is red_noise:
                self._red_row = row
                self._red_columns = term.columns
                self._is_eliminated[row] = 0.0
        self._kept_columns = np.append(self._red_columns, np.arange(basis_size)[self._shared_span])

        self._equations: NormalEquations | None = None  # those that the matrix holds
        self._matrix = np.zeros((0, 0))
        self._border = np.zeros(0, np.intp)
        self._detectable_variances = np.zeros(self.size)

    def load(self, values: Vector, delays: Matrix | None = None) -> bool:
        """Fill the pulsar's matrix with the normal equations at these values, bordered by `delays`, (TOAs, k).

        The other methods then work on that matrix. Returns False if the white noise is not positive.
        """
        stage = self.form.stage(values) if isinstance(self.form, KeptToas) else None
        equations = stage.equations if stage else self.form.products(values)
        if equations is None:
            return False
        size = self.size
        end = size if delays is None else size + delays.shape[1]
        if len(self._matrix) <= end:
            self._matrix = np.zeros((end + 1, end + 1))
            self._equations = None
        if equations is not self._equations:
            self._matrix[:size, :size] = equations.matrix
            self._equations = equations
            for leaf in self._leaves:
                self._detectable_variances[leaf] = _detectable_variances(equations.matrix, leaf)
        if stage and isinstance(self.form, KeptToas) and delays is not None:
            products, square = self.form.delay_products(stage, delays)
            self._matrix[:size, size:end] = products
            self._matrix[size:end, :size] = products.T
            self._matrix[size:end, size:end] = square
        linear_columns = [] if self.linear_index is None else [self._residual_column - 1]
        self._border = np.array([self._residual_column, *linear_columns, *range(size, end)])
        return True

    def weights(self, values: Vector, delay_sizes: Sequence[float] = ()) -> Vector:
        """Return the weights by which the border's columns sum to the residuals less their delays.

        They are 1 for the residuals, minus the parameter of any linear delay, minus each of `delay_sizes` for the
        first of the loaded delays, and zero for the other candidates.
        """
        linear_sizes = [] if self.linear_index is None else [values[self.linear_index]]
        sizes = [*linear_sizes, *delay_sizes]
        return np.array([1.0] + [-size for size in sizes] + [0.0] * (len(self._border) - 1 - len(sizes)))

    def variances(self, values: Vector, shared: SharedPrior, wanted: Iterable[int] | None = None) -> Matrix:
        """Return the columns' prior variances as (terms + 1, columns). The last row is the common processes'.

        If only some terms are `wanted`, the others' rows are zero.
        """
        rows = np.zeros((len(self.terms) + 1, self.size))
        for row in range(len(self.terms)) if wanted is None else wanted:
            rows[row, self.terms[row].columns] = self.terms[row].variances(values)
        rows[-1, self._shared_span] = shared.variances
        return rows

    def eliminate_own_noise(self, variances: Matrix, threshold: float = 0.0) -> Matrix:
        """Integrate out all of the pulsar's own processes and ECORRs but its red noise, and return the matrix left.

        Its columns are the red noise's, the shared ones and the border. The residuals' diagonal entry takes the
        constants, so that ln L = -x' matrix x / 2 for x = (-coefficients, weights). A column is left out if its
        variance is below `threshold` times what the data can just detect.
        """
        assert self._equations
        total = self._is_eliminated @ variances
        [eliminated] = (~(total <= max(threshold, ROUNDING_THRESHOLD) * self._detectable_variances)).nonzero()
        order = np.concatenate([eliminated, self._kept_columns, self._border])
        log_determinant, matrix = eliminate_by_arrays(self._matrix, order, total[eliminated], self._array_blocks)
        residuals = -len(self._border)
        matrix[residuals, residuals] += log_determinant - 2 * self._equations.constant
        return matrix

    def border_form(self, reduced: Matrix, variances: Matrix, shared: SharedPrior) -> Matrix:
        """Integrate the red noise and the shared coefficients out of `reduced`, the result of `eliminate_own_noise`.

        Returns the matrix Q with ln L = -w'Qw / 2, for weights w of the residuals and the delays' columns. w[0] is 1.
        """
        residuals = len(reduced) - len(self._border)
        shared_columns = slice(len(self._red_columns), residuals)
        matrix = reduced.copy()
        matrix[residuals] -= shared.mean @ matrix[shared_columns]
        matrix[:, residuals] -= matrix[:, shared_columns] @ shared.mean
        prior_variances = np.concatenate([variances[self._red_row, self._red_columns], shared.variances])
        log_determinant, form = eliminate_some(matrix, np.arange(len(matrix)), prior_variances)
        form[0, 0] += log_determinant
        return form

    def red_noise_matrix(self, reduced: Matrix, weights: Vector) -> Matrix:
        """Return the pulsar's normal equations in its red-noise and shared coefficients alone, for `RedNoiseAlone`.

        They are `reduced`, from `eliminate_own_noise`, with its border summed by `weights` into one row of residuals.
        """
        count = len(reduced) - len(weights)
        matrix = reduced[: count + 1, : count + 1].copy()
        products = reduced[:, count:] @ weights
        products[count] = products[count:] @ weights
        matrix[count] = matrix[:, count] = products[: count + 1]
        return matrix

    def white_residuals(self, values: Vector, shared: SharedPrior, rng: np.random.Generator) -> Vector | None:
        """Draw each TOA's own white noise: the residuals less the delays, and less a draw of all other signals.

        The draw covers the processes, the timing model and ECORR. None if their conditional does not exist.
        """
        assert isinstance(self.form, KeptToas)
        stage = self.form.stage(values)
        if stage is None:
            return None
        matrix = stage.equations.matrix
        weights = np.zeros(self.size)
        weights[self._shared_span] = -shared.mean
        weights[self._residual_column] = 1
        if self.linear_index is not None:
            weights[self._residual_column - 1] = -values[self.linear_index]
        side = matrix @ weights
        if self.form.delays.count:
            side -= self.form.delay_products(stage, self.form.delays.at(values)[:, None])[0][:, 0]

        variances = self.variances(values, shared).sum(axis=0)
        columns = np.flatnonzero(variances)
        if len(columns):
            factor = factor_of(matrix[columns][:, columns], variances[columns] + FLOOR)
            if factor is None:
                return None
            half_solved = linalg.blas.dtrsv(factor, side[columns], lower=True) + rng.standard_normal(len(columns))
            weights[columns] -= linalg.blas.dtrsv(factor, half_solved, lower=True, trans=True)
        self.form.forget(values)
        return stage.white.without_jitter(self.form.left_over(stage, values, weights, rng), rng)

    def residual_row(self, weights: Vector, shared: SharedPrior) -> Vector:
        """Return all columns' products with the border by `weights`, less the correlated coefficients' signal."""
        matrix = self._matrix[:, : self.size]
        return weights @ matrix[self._border] - shared.mean @ matrix[self._shared_span]

    def tree(self, residual_row: Vector, threshold: float) -> Tree:
        """Return what a sweep over the whole pulsar works on, given its `residual_row`.

        That takes the matrix's spare last column. The residuals' own square is omitted, since it cancels in every
        difference of ln L. A column is negligible if its variance is below `threshold` times what the data can just
        detect.
        """
        self._matrix[: self.size, -1] = residual_row
        return Tree(self._matrix, threshold * self._detectable_variances, workspace_for(self.size))

    def in_blocks(self, weights: Vector, variances: Matrix) -> BlockApproximation | None:
        """Return the pulsar's block approximation, or None if it would not pay.

        It is fitted to these prior variances, (draws, columns), and to residuals that are the border by `weights`.
        """
        if not blocks_would_pay(variances, self._detectable_variances):
            return None
        columns = np.concatenate(self._leaves)
        residual_row = weights @ self._matrix[self._border]
        return BlockApproximation(
            self._matrix, residual_row, columns, self.leaf_of_column, variances, self._detectable_variances
        )


def _detectable_variances(products: Matrix, columns: Indices) -> Vector:
    """Return prior variances phi for these columns that the data can just detect, all together.

    With G = products[columns, columns], phi is in proportion to 1 / diag G, and tr (phi G)^2 = 1. Leaving out noise
    with x times those variances changes ln L by about x / sqrt(2).
    """
    block = products[columns][:, columns]
    inverse = 1 / (block.diagonal().clip(0) + FLOOR)
    return inverse / np.sqrt(max(1.0, inverse @ block**2 @ inverse))
