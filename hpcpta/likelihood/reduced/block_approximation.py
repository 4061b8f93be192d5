"""A block-diagonal approximation of a large pulsar's likelihood, on which sweeps over its processes are cheap.

The columns are cut into blocks. For each block, all other columns are integrated out once, at reference variances from
the middle of the posterior. The sum of the blocks' ln L then has the exact gradient at the reference, and lacks only
the terms that join a change in one block to a change in another. So the columns that are coupled most closely share a
block. In the largest pulsars, further blocks reach across the first ones: each is added whole, and subtracted in the
pieces that the first ones have already counted. `block_error.py` fits most of what is left, and a sampler corrects
the rest by the exact likelihood.

With the normal equations G and d, and the reference variances s^2, let W = (1 + s G s)^-1: the posterior covariance of
the coefficients, in units of s. Block b then has the normal equations (W_bb^-1 - 1) / (s s') and W_bb^-1 (W s d)_b / s.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced.block_error import bins_of
from hpcpta.likelihood.reduced.leaf_tree import NO_COLUMN, Tree
from hpcpta.quantities import Indices, Matrix, Vector

# On PPTA's ten largest pulsars, about four in five sweeps on such blocks pass the exact test. Twice the size gains a
# twentieth, at four times the cost. With the residuals' row, a block fills whole panels of `eliminate_in`.
BLOCK_COLUMNS = 124
# The rest are in multiples of the variance that the data can just detect.
NEGLIGIBLE_LEVEL = 0.3  # below which a column is left out of its block
LEAST_REFERENCE = 1e-3  # the floor of a reference variance, which keeps W_bb^-1 - 1 clear of rounding

CLIPPED_SHARE = 0.2  # of a column's variances, the largest, which are lowered before their mean is the reference
# A block that reaches across others costs as much as two, which pays only where the exact test is costly.
CROSSING_FROM = 5  # blocks, beyond which a pulsar gets any
CROSSING_SHARE = 0.6  # of one, for each block beyond those
LEAST_BLOCKS = 1.6  # that the columns must fill which are not negligible in a fifth of the draws, for a gain in speed
BYTES_PER_ENTRY = 10  # of the whole normal equations, that the blocks and their map of the residuals take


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
        self._signs = np.array([block.sign for block in blocks])
        self._negligible = NEGLIGIBLE_LEVEL * detectable
        self._block_columns = np.full((len(blocks), BLOCK_COLUMNS), NO_COLUMN)
        self._block_scales = np.ones((len(blocks), BLOCK_COLUMNS))
        self._matrices = np.zeros((len(blocks), BLOCK_COLUMNS + 1, BLOCK_COLUMNS + 1))
        # Single precision is ample for an approximation, and halves the memory that each turn reads.
        self._residual_map = np.zeros((len(blocks), BLOCK_COLUMNS, len(columns)), np.float32)
        for number, (block, pieces, _) in enumerate(blocks):
            size = len(block)
            precision = _inverse(np.where(pieces == pieces[:, None], covariance[np.ix_(block, block)], 0))
            self._block_columns[number, :size] = columns[block]
            self._block_scales[number, :size] = scales[block]
            self._matrices[number, :size, :size] = (precision - np.eye(size)) / np.outer(scales[block], scales[block])
            self._residual_map[number, :size] = precision @ covariance[block]

    def tree_like(self, whole: Tree, error_fit: Matrix) -> Tree:
        """Return the tree of the blocks, with the residuals and the variances of the whole pulsar's tree.

        `error_fit` is from `block_error.fit_error`, for these blocks.
        """
        scaled_row = (self._scales * whole.matrices[0, -1, self._columns]).astype(np.float32)
        rows = self._residual_map @ scaled_row / self._block_scales
        self._matrices[:, -1, :-1] = rows
        self._matrices[:, :-1, -1] = rows
        return whole._replace(
            matrices=self._matrices,
            columns=self._block_columns,
            signs=self._signs,
            negligible=self._negligible,
            bins=self._bins,
            error_fit=error_fit,
        )


def approximation_bytes(columns: int) -> float:
    """Return about how much memory the block approximation of a pulsar with so many columns takes, if it has one."""
    return BYTES_PER_ENTRY * columns**2 if columns > LEAST_BLOCKS * BLOCK_COLUMNS else 0.0


def blocks_would_pay(variances: Matrix, detectable: Vector) -> bool:
    """Return whether enough columns matter for blocks to save time, at these prior variances (draws, columns)."""
    counts = (variances > NEGLIGIBLE_LEVEL * detectable).sum(axis=1)
    return bool(np.quantile(counts, 0.8) > LEAST_BLOCKS * BLOCK_COLUMNS)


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
    blocks = [_Block(members, 0 * members, 1.0) for members in _closest_columns(couplings)]
    block_of = np.empty(len(couplings), np.intp)
    for number, block in enumerate(blocks):
        block_of[block.members] = number
    crossing_count = max(0, math.ceil(CROSSING_SHARE * (len(blocks) - CROSSING_FROM)))
    for members in islice(_closest_columns(np.where(block_of == block_of[:, None], 0, couplings)), crossing_count):
        blocks += [_Block(members, 0 * members, 1.0), _Block(members, block_of[members], -1.0)]
    return blocks


def _closest_columns(couplings: Matrix) -> Iterator[Indices]:
    """Yield sets of BLOCK_COLUMNS columns, and a last smaller one, that keep most of the couplings inside them.

    A set starts from the column that is coupled most to those left. It then takes, one by one, the column that is
    coupled most to the set, over the root of its coupling to all those left, so that weak columns get a place too.
    """
    is_left = np.ones(len(couplings), dtype=bool)
    while is_left.any():
        totals = couplings @ is_left + np.finfo(float).tiny
        weights = totals**-0.5
        to_members = np.where(is_left, 1e-9 * totals, -np.inf)  # the small term chooses the start
        members = []
        for _ in range(min(BLOCK_COLUMNS, is_left.sum())):
            column = (to_members * weights).argmax()
            members.append(column)
            to_members += couplings[column]
            to_members[column] = -np.inf
        is_left[members] = False
        yield np.sort(members)
