"""The ln L of a pulsar's block approximation, at any prior variances of its columns.

The coefficients are in units of their reference standard deviations, and W is their posterior covariance at the
reference, as `block_approximation.py` sets out. A column has the prior variance r, which is 1 at the reference, and
g = 1 - 1/r says how far it is from there.

The sum of the blocks' ln L lacks the terms that join a change in one block to a change in another. Most of those come
from the residuals, and form a series in the *couplings* E, which are the entries of W between blocks. Let m be the
coefficients' posterior mean, as each block finds it alone, and y = E g m. The first two terms of the series are

    (g m)' y / 2    and    y' (g + g K^-1 g) y / 2,    where K is the blocks' own posterior precision.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcpta.likelihood.reduced.block_error import Bins
from hpcpta.linalg import batched
from hpcpta.linalg.compiled import helper
from hpcpta.linalg.lanes import LANES
from hpcpta.linalg.triangle_product import multiply_by_triangle
from hpcpta.quantities import Array, Matrix, Vector

LEAST_VARIANCE = 1e-9  # that a column is given, lest g + g K^-1 g be lost in rounding
# Where many blocks fit the same part of the residuals, the series alternates and diverges, which would make false
# modes. So the second term is damped and kept from far outgrowing the first, and their sum is limited.
SECOND_WEIGHT = 0.75
MOST_EXCESS = 2.0  # in ln L, by which the second term may be larger in size than the first
MOST_CORRECTION = 8.0  # to ln L


class Workspace(NamedTuple):
    """The arrays that `blocks_log_likelihood` works in."""

    prior_precisions: Array  # 1/r, as (groups, rows, LANES)
    vectors: Array  # likewise
    factors: Array  # the stack of the Cholesky factors of K
    pivots: Matrix  # (rows, LANES)
    integrals: Matrix  # (2, LANES)
    changes: Vector  # g m, by coupled column
    shifts: Vector  # y, likewise

    @staticmethod
    def of(groups: int, rows: int, coupled_count: int) -> "Workspace":
        """Return the arrays for so many groups of blocks of so many rows, and for so many coupled columns."""
        prior_precisions, vectors = batched.aligned_zeros(2, groups, rows, LANES)
        changes, shifts = batched.aligned_zeros(2, coupled_count)
        factors = batched.empty_stack(groups * LANES, rows)
        pivots = batched.aligned_zeros(rows, LANES)
        return Workspace(prior_precisions, vectors, factors, pivots, np.zeros((2, LANES)), changes, shifts)


class Blocks(NamedTuple):
    """All that a sweep on one pulsar's blocks works on. Each block is a lane, as in `linalg.batched`."""

    precision: Array  # the stack of their normal equations G
    linear: Array  # (groups, rows, LANES): their d
    columns: NDArray[np.uintp]  # likewise: the pulsar's column for each row. A row that is not used has no data
    inverse_references: Array  # likewise: 1 / that column's reference variance
    coupled: NDArray[np.uintp]  # (columns, 3): the group, the row and the lane of those whose couplings are kept
    couplings: NDArray[np.float32]  # E between those, below the diagonal
    bins: Bins  # for `error_fit`
    error_fit: Matrix  # what is to be added to the blocks' ln L, by `fitted_error`
    workspace: Workspace


@helper
def blocks_log_likelihood(blocks: Blocks, variances: Vector) -> float:
    """Return the blocks' ln L, but for a constant, at these prior variances of the pulsar's columns."""
    workspace = blocks.workspace
    groups, rows, _ = blocks.linear.shape
    log_likelihood = 0.0
    for group in range(groups):
        for row in range(rows):
            for lane in range(LANES):
                variance = variances[blocks.columns[group, row, lane]] * blocks.inverse_references[group, row, lane]
                workspace.prior_precisions[group, row, lane] = 1 / (variance + LEAST_VARIANCE)
                workspace.vectors[group, row, lane] = blocks.linear[group, row, lane]
        log_likelihood += batched.integrate_group(
            blocks.precision[group],
            workspace.prior_precisions[group],
            workspace.vectors[group],
            workspace.factors[group],
            workspace.pivots,
            workspace.integrals,
        )
    return log_likelihood + _between_blocks(blocks)


@helper
def _between_blocks(blocks: Blocks) -> float:
    """Return the series' correction to the blocks' ln L. The workspace must hold the factors of K and the means m."""
    workspace = blocks.workspace
    coupled = blocks.coupled
    for k in range(len(coupled)):
        place = coupled[k, 0], coupled[k, 1], coupled[k, 2]
        workspace.changes[k] = (1 - workspace.prior_precisions[place]) * workspace.vectors[place]
    multiply_by_triangle(blocks.couplings, workspace.changes, workspace.shifts)

    groups, rows, _ = workspace.vectors.shape
    for group in range(groups):
        for row in range(rows):
            for lane in range(LANES):
                workspace.vectors[group, row, lane] = 0.0
    first = second = 0.0
    for k in range(len(coupled)):
        place = coupled[k, 0], coupled[k, 1], coupled[k, 2]
        workspace.vectors[place] = (1 - workspace.prior_precisions[place]) * workspace.shifts[k]
        first += workspace.shifts[k] * workspace.changes[k]
        second += workspace.shifts[k] * workspace.vectors[place]
    for group in range(groups):
        second += batched.whitened_square(workspace.factors[group], workspace.vectors[group])
    limit = abs(first / 2) + MOST_EXCESS
    correction = first / 2 + SECOND_WEIGHT * min(max(second / 2, -limit), limit)
    return min(max(correction, -MOST_CORRECTION), MOST_CORRECTION)
