"""A block-diagonal approximation of a large pulsar's likelihood, on which sweeps over its processes are cheap.

The columns are cut into blocks. For each block, all other columns are integrated out once, at reference variances from
the middle of the posterior. The sum of the blocks' ln L then has the exact gradient at the reference, and lacks only
the terms that join a change in one block to a change in another. So the columns that are coupled most closely share a
block. In the largest pulsars, further blocks reach across the first ones: each is added whole, and subtracted in the
pieces that the first ones have already counted. `block_error.py` fits most of what is left, and a sampler corrects
the rest by the exact likelihood. The blocks are small, and are factorised side by side in the lanes of registers.

With the normal equations G and d, and the reference variances s^2, let W = (1 + s G s)^-1: the posterior covariance of
the coefficients, in units of s. Block b then has the normal equations (W_bb^-1 - 1) / (s s') and W_bb^-1 (W s d)_b / s.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from hpcpta.likelihood.reduced.block_error import Bins, bins_of
from hpcpta.linalg import batched
from hpcpta.linalg.compiled import helper
from hpcpta.linalg.lanes import LANES
from hpcpta.quantities import Array, Indices, Matrix, Vector

# Larger blocks pass the exact test a little more often, but their cost grows with the square of their size.
MOST_BLOCK_COLUMNS = 48
BLOCKS_AT_ONCE = 8  # that the widest registers factorise together, so that fewer would cost as much
LEAST_COLUMNS = 128  # that must matter in a fifth of the draws, for a gain in speed
# The next two are in multiples of the variance that the data can just detect.
NEGLIGIBLE_LEVEL = 0.3  # below which a column does not matter
LEAST_REFERENCE = 1e-3  # the floor of a reference variance, which keeps W_bb^-1 - 1 clear of rounding

CLIPPED_SHARE = 0.2  # of a column's variances, the largest, which are lowered before their mean is the reference
# A block that reaches across others costs as much as two, which pays only where the exact test is costly.
CROSSING_FROM = 16  # blocks, beyond which a pulsar gets one for each further block
BYTES_PER_ENTRY = 12  # of the whole normal equations, that the blocks and their map of the residuals take


class Blocks(NamedTuple):
    """All that a sweep on one pulsar's blocks works on. Each block is a lane, as in `linalg.batched`."""

    precision: Array  # the stack of their normal equations G
    linear: Matrix  # (rows, lanes): their d
    columns: NDArray[np.uintp]  # likewise: the pulsar's column for each row. A row that is not used has no data
    signs: Vector  # by lane: 1, or -1 for a block that takes away what two others both count
    bins: Bins  # for `error_fit`
    error_fit: Matrix  # what is to be added to the blocks' ln L, by `fitted_error`
    # Room to work in:
    variances: Matrix  # (rows, lanes)
    integrals: Matrix  # (2, lanes)
    workspace: tuple[Array, Array]


@helper
def blocks_log_likelihood(blocks: Blocks, variances: Vector) -> float:
    """Return the blocks' ln L, but for a constant, at these prior variances of the pulsar's columns."""
    for row in range(len(blocks.columns)):
        for lane in range(len(blocks.signs)):
            blocks.variances[row, lane] = variances[blocks.columns[row, lane]]
    integrals = blocks.integrals
    for lane in range(len(blocks.signs)):
        integrals[0, lane] = integrals[1, lane] = 0.0
    batched.add_integrals(blocks.precision, blocks.linear, blocks.variances, integrals, *blocks.workspace)
    total = 0.0
    for lane in range(len(blocks.signs)):
        total += blocks.signs[lane] * (integrals[0, lane] - integrals[1, lane])
    return total


class _Block(NamedTuple):
    """Some columns whose ln L is one term of the approximation."""

    members: Indices
    pieces: Indices  # by member: those with different numbers are taken as independent
    sign: float


class BlockApproximation:
    """One pulsar's normal equations as independent blocks.

    Args:
        products: The normal equations G of all the pulsar's columns, (columns, columns).
        residual_row: Typical products d of the residuals with those columns, which only guide the choice of blocks.
        columns: Those that have a prior variance.
        leaf_of_column: For each of all the columns, the leaf that it belongs to.
        variances: The prior variances of all the columns at some draws from the posterior, (draws, columns).
        detectable: For each of all the columns, the variance that the data can just detect.

    Raises:
        LinAlgError: Rounding has left the posterior precision of the coefficients not positive.
    """

    def __init__(
        self,
        products: Matrix,
        residual_row: Vector,
        columns: Indices,
        leaf_of_column: Indices,
        variances: Matrix,
        detectable: Vector,
    ) -> None:
        variances = variances[:, columns]
        clipped = np.minimum(variances, np.quantile(variances, 1 - CLIPPED_SHARE, axis=0))
        reference = np.maximum(clipped.mean(axis=0), LEAST_REFERENCE * detectable[columns])
        scales = np.sqrt(reference)
        covariance = _inverse(products[np.ix_(columns, columns)] * scales * scales[:, None] + np.eye(len(columns)))
        means = covariance @ (scales * residual_row[columns])
        data_shares = (1 - covariance.diagonal()).clip(0, 1 - 1e-9)
        blocks = _signed_blocks(_couplings(covariance, data_shares, means, variances / reference - 1))

        self._bins = bins_of(leaf_of_column, columns, reference, data_shares, variances)
        self._columns = columns
        self._scales = scales
        rows = batched.round_up(max(len(block.members) for block in blocks), batched.TILE)
        lanes = batched.round_up(len(blocks), LANES)
        self._signs = np.zeros(lanes)
        self._block_columns = np.zeros((rows, lanes), np.uintp)
        self._block_scales = np.ones((rows, lanes))
        self._precision = batched.empty_stack(lanes, rows)
        # Single precision is ample for an approximation, and halves the memory that each turn reads.
        residual_map = np.zeros((rows, lanes, len(columns)), np.float32)
        for lane, (block, pieces, sign) in enumerate(blocks):
            size = len(block)
            inverse = _inverse(np.where(pieces == pieces[:, None], covariance[np.ix_(block, block)], 0))
            self._signs[lane] = sign
            self._block_columns[:size, lane] = columns[block]
            self._block_scales[:size, lane] = scales[block]
            precision = (inverse - np.eye(size)) / np.outer(scales[block], scales[block])
            batched.matrix_in(self._precision, lane)[:size, :size] = precision
            residual_map[:size, lane] = inverse @ covariance[block]
        self._residual_map = residual_map.reshape(rows * lanes, -1)

    def blocks(self, residual_row: Vector, error_fit: Matrix) -> Blocks:
        """Return the blocks for residuals that have these products with all the pulsar's columns.

        `error_fit` is from `block_error.fit_error`, for these blocks.
        """
        scaled_row = (self._scales * residual_row[self._columns]).astype(np.float32)
        shape = self._block_scales.shape
        return Blocks(
            precision=self._precision,
            linear=(self._residual_map @ scaled_row).reshape(shape) / self._block_scales,
            columns=self._block_columns,
            signs=self._signs,
            bins=self._bins,
            error_fit=error_fit,
            variances=np.empty(shape),
            integrals=np.empty((2, shape[1])),
            workspace=batched.workspace(shape[0]),
        )


def approximation_bytes(columns: int) -> float:
    """Return about how much memory the block approximation of a pulsar with so many columns takes, if it has one."""
    return BYTES_PER_ENTRY * columns**2 if columns > LEAST_COLUMNS else 0.0


def blocks_would_pay(variances: Matrix, detectable: Vector) -> bool:
    """Return whether enough columns matter for blocks to save time, at these prior variances (draws, columns)."""
    counts = (variances > NEGLIGIBLE_LEVEL * detectable).sum(axis=1)
    return bool(np.quantile(counts, 0.8) > LEAST_COLUMNS)


def _inverse(matrix: Matrix) -> Matrix:
    """Return the inverse of a symmetric matrix, which is overwritten. Raises LinAlgError unless that is positive."""
    factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    return lower + np.tril(lower, -1).T


def _couplings(covariance: Matrix, data_shares: Vector, means: Vector, changes: Matrix) -> Matrix:
    """Return, for each pair of columns, about the variance of the error in ln L if they are in different blocks.

    `covariance` is W, `means` is x = W s d, and `changes` (draws, columns) are the variances' relative changes c from
    the reference. With Z = 1 - W, one column's change acts as u = c / (1 + c Z_ii), and the largest term that joins
    two columns is u_i x_i Z_ij u_j x_j. Since x varies with the residuals, x^2 gets its expectation Z_ii added.
    The `data_shares` are those Z_ii.
    """
    strengths = ((changes / (1 + changes * data_shares)) ** 2).mean(axis=0) * (data_shares + means**2)
    couplings = covariance**2 * strengths * strengths[:, None]
    np.fill_diagonal(couplings, 0)
    return couplings


def _signed_blocks(couplings: Matrix) -> list[_Block]:
    """Return blocks that hold each column once, and then any pairs of blocks that restore couplings between those."""
    count = batched.round_up(math.ceil(len(couplings) / MOST_BLOCK_COLUMNS), BLOCKS_AT_ONCE)
    size = min(MOST_BLOCK_COLUMNS, batched.round_up(math.ceil(len(couplings) / count), batched.TILE))
    blocks = [_Block(members, 0 * members, 1.0) for members in _closest_columns(couplings, size)]
    block_of = np.empty(len(couplings), np.intp)
    for number, block in enumerate(blocks):
        block_of[block.members] = number
    across = np.where(block_of == block_of[:, None], 0, couplings)
    for members in islice(_closest_columns(across, size), max(0, count - CROSSING_FROM)):
        blocks += [_Block(members, 0 * members, 1.0), _Block(members, block_of[members], -1.0)]
    return blocks


def _closest_columns(couplings: Matrix, size: int) -> Iterator[Indices]:
    """Yield sets of `size` columns, and a last smaller one, that keep most of the couplings inside them.

    A set starts from the column that is coupled most to those left. It then takes, one by one, the column that is
    coupled most to the set, over the root of its coupling to all those left, so that weak columns get a place too.
    """
    is_left = np.ones(len(couplings), dtype=bool)
    while is_left.any():
        totals = couplings @ is_left + np.finfo(float).tiny
        weights = totals**-0.5
        to_members = np.where(is_left, 1e-9 * totals, -np.inf)  # the small term chooses the start
        members = []
        for _ in range(min(size, is_left.sum())):
            column = (to_members * weights).argmax()
            members.append(column)
            to_members += couplings[column]
            to_members[column] = -np.inf
        is_left[members] = False
        yield np.sort(members)
