"""A pulsar that is evaluated by itself, since it is too large for a batch, or unlike the other pulsars."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from hpcpta.likelihood.reduced.array_blocks import eliminate_by_arrays, summed_cubes
from hpcpta.likelihood.reduced.batch import PriorVariances
from hpcpta.likelihood.reduced.compression import in_time_domain, keeps_toas, layout_of
from hpcpta.likelihood.reduced.normal_equations import NormalEquations
from hpcpta.likelihood.reduced.pulsar_likelihood import PulsarLikelihood
from hpcpta.likelihood.reduced.recent import cached
from hpcpta.linalg.batched import FLOOR
from hpcpta.model.array import Model
from hpcpta.quantities import Matrix, Vector

OVERHEAD_OPERATIONS = 2e6  # the floating-point operations that take as long as Python's share of one evaluation


class PulsarGaussian(NamedTuple):
    """One pulsar's likelihood of its shared Fourier coefficients c: ln L = constant + linear'c - c' precision c / 2."""

    constant: float
    linear: Vector
    precision: Matrix
    variances: Vector  # of its own noise at the shared frequencies, which is still part of c


class _Elimination(NamedTuple):
    """The part of integrating out the own columns that does not depend on the residuals."""

    log_determinant: float  # ln det(1 + phi G_oo)
    factor: Matrix  # L, with L L' = G_oo + 1/phi
    solved: Matrix  # L^-1 G_os
    precision: Matrix  # of the shared coefficients


class UnbatchedPulsar:
    """Integrates out the own noise of pulsar number `index` by itself.

    Attributes:
        processes: Those of its own that have columns in its basis. In the time domain there are none.
        depends_on: The indices, in the full vector, of all the values that `at` reads.
        cost: About how many floating-point operations one evaluation takes.
    """

    def __init__(self, model: Model, index: int, compressed: PulsarLikelihood) -> None:
        pulsar = model.pulsars[index]
        self.model = model
        self.index = index
        self.parameters = model.parameters
        self.compressed = compressed
        self.layout = layout_of(model, index)
        self.processes = () if in_time_domain(pulsar) else pulsar.processes
        self._variances = PriorVariances.of(self.layout, [self.processes])
        self._own_columns = 2 * self.layout.own_mode_count
        self.cost = evaluation_cost(model, index)

        spectrum_indices = {int(i) for process in self.processes for i in process.indices}
        self.depends_on = compressed.depends_on | spectrum_indices
        delay_indices = {int(i) for delay in pulsar.delays for i in delay.indices}
        self._noise_indices = sorted(self.depends_on - delay_indices)
        self._eliminations: dict[Hashable, _Elimination | None] = {}

    def at(self, values: Vector) -> PulsarGaussian | None:
        """Integrate out the pulsar's own Fourier coefficients, and return the Gaussian in the shared ones that is left.

        For the normal equations G and the own columns' variances phi, let S = G_oo + 1/phi. What is left is
        R = G_ss - G_so S^-1 G_os, and the constant gains -(R_rr + ln det S + ln det phi) / 2. None if the noise is not
        positive.
        """
        variances = self._variances.at(values)[:, 0]
        equations = self.compressed.products(values)
        if equations is None:
            return None
        own_variances = variances[: self._own_columns] + FLOOR
        shared_variances = variances[self._own_columns :]
        if equations.delayed_row is not None and self._own_columns and not self.layout.blocks:
            return self._with_cached_factor(equations, own_variances, shared_variances, values)
        matrix = equations.whole()
        log_determinant, complement = eliminate_by_arrays(
            matrix, np.arange(len(matrix)), own_variances, self.layout.blocks
        )
        constant = equations.constant - (complement[-1, -1] + log_determinant) / 2
        if not np.isfinite(constant):
            return None
        return PulsarGaussian(constant, complement[-1, :-1], complement[:-1, :-1], shared_variances)

    def _with_cached_factor(
        self, equations: NormalEquations, own_variances: Vector, shared_variances: Vector, values: Vector
    ) -> PulsarGaussian | None:
        """Return the Gaussian in the shared coefficients of a pulsar with sampled delays, or None if there is none.

        A delay changes only the residuals' row, so the rest is factorised once for each value of the noise parameters.
        """
        own = slice(self._own_columns)
        shared = slice(self._own_columns, self._own_columns + len(shared_variances))

        def factorise() -> _Elimination | None:
            factor = factor_of(equations.matrix[own, own], own_variances)
            if factor is None:
                return None
            solved = blas.dtrsm(1.0, factor, equations.matrix[own, shared], lower=True)
            log_determinant = 2 * np.log(factor.diagonal()).sum() + np.log(own_variances).sum()
            return _Elimination(log_determinant, factor, solved, equations.matrix[shared, shared] - solved.T @ solved)

        elimination = cached(self._eliminations, tuple(values[self._noise_indices]), factorise)
        if elimination is None:
            return None
        row = equations.residual_row
        fitted = blas.dtrsv(elimination.factor, row[own], lower=True)
        constant = equations.constant - (row[-1] - fitted @ fitted + elimination.log_determinant) / 2
        linear = row[shared] - fitted @ elimination.solved
        return PulsarGaussian(constant, linear, elimination.precision, shared_variances)


def evaluation_cost(model: Model, index: int) -> float:
    """Return about how many floating-point operations it takes to integrate out one pulsar's own noise by itself."""
    pulsar = model.pulsars[index]
    layout = layout_of(model, index)
    toa_count = pulsar.metadata.toa_count
    rows = 2 * layout.mode_count + (toa_count if in_time_domain(pulsar) else 0)
    summed_toas = toa_count if keeps_toas(model, index) else 0
    return OVERHEAD_OPERATIONS + summed_cubes(rows, layout.blocks) / 3 + rows**2 * summed_toas


def factor_of(products: Matrix, variances: Vector) -> Matrix | None:
    """Return the lower Cholesky factor of the coefficients' posterior precision, products + diag(1 / variances).

    `products` is B' N^-1 B. The factor's upper triangle is not cleared. None if the sum is not positive definite.
    """
    precision = np.array(products, order="C")
    precision.reshape(-1)[:: len(precision) + 1] += 1 / variances
    factor, failed = lapack.dpotrf(precision.T, lower=True, overwrite_a=True, clean=False)
    return None if failed else factor
