"""A block-diagonal approximation of a large pulsar's likelihood, on which sweeps over its processes are cheap.

The columns are cut into blocks. For each block, all other columns are integrated out once, at reference variances from
the middle of the posterior. The sum of the blocks' ln L then has the exact gradient at the reference, and lacks only
the terms that join a change in one block to a change in another. So the columns that are coupled most closely share a
block. `block_likelihood.py` adds the largest of those terms, `block_error.py` fits most of what is left, and a sampler
corrects the rest by the exact likelihood. The blocks are small, and are factorised side by side.

With the normal equations G and d, and the reference variances s^2, let W = (1 + s G s)^-1: the posterior covariance of
the coefficients, in units of s. In those units, block b has the normal equations W_bb^-1 - 1 and W_bb^-1 (W s d)_b.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from hpcpta.likelihood.reduced.block_error import NO_FIT, bins_of
from hpcpta.likelihood.reduced.block_likelihood import Blocks, Workspace
from hpcpta.linalg import batched
from hpcpta.linalg.lanes import LANES
from hpcpta.linalg.triangle_product import SIZE_MULTIPLE
from hpcpta.quantities import Indices, Matrix, Vector

# Larger blocks pass the exact test a little more often, but their cost grows with the square of their size.
MOST_BLOCK_COLUMNS = 32
BLOCKS_AT_ONCE = 8  # that the widest registers factorise together, so that fewer would cost as much
LEAST_COLUMNS = 128  # that must matter in a fifth of the draws, for a gain in speed
# The next two are in multiples of the variance that the data can just detect.
NEGLIGIBLE_LEVEL = 0.3  # below which a column does not matter
LEAST_REFERENCE = 1e-3  # the floor of a reference variance, which keeps W_bb^-1 - 1 clear of rounding

CLIPPED_SHARE = 0.2  # of a column's variances, the largest, which are lowered before their mean is the reference
# The couplings between blocks are kept for the columns in which they are strongest. The rest would gain little.
COUPLED_SHARE = 0.97
BYTES_PER_ENTRY = 6  # of the whole normal equations, that the blocks, their couplings and the residuals' map take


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
        strengths = _coupling_strengths(covariance, data_shares, means, variances / reference - 1)
        blocks = list(_closest_columns(strengths, _block_size(len(columns))))

        rows = batched.round_up(max(map(len, blocks)), batched.TILE)
        groups = math.ceil(len(blocks) / LANES)
        precision = batched.empty_stack(groups * LANES, rows)
        places = np.zeros((len(columns), 3), np.uintp)
        # Single precision is ample for an approximation, and halves the memory that each turn reads.
        residual_map = np.zeros((groups, rows, LANES, len(columns)), np.float32)
        for number, block in enumerate(blocks):
            size = len(block)
            group, lane = divmod(number, LANES)
            inverse = _inverse(covariance[np.ix_(block, block)])
            precision[group, :size, :size, lane] = inverse - np.eye(size)
            residual_map[group, :size, lane] = inverse @ covariance[block]
            places[block] = [(group, row, lane) for row in range(size)]
        for block in blocks:  # Only the entries between different blocks count as couplings.
            covariance[np.ix_(block, block)] = strengths[np.ix_(block, block)] = 0
        coupled = _most_coupled(strengths.sum(axis=1))
        couplings = np.zeros((batched.round_up(len(coupled), SIZE_MULTIPLE),) * 2, np.float32)
        couplings[: len(coupled), : len(coupled)] = np.tril(covariance[np.ix_(coupled, coupled)])

        def by_place(by_column: NDArray[Any]) -> NDArray[Any]:
            """Return one number for each column as (groups, rows, LANES), with zeros in the rows that are not used."""
            laid_out = np.zeros((groups, rows, LANES), by_column.dtype)
            laid_out[*places.T] = by_column
            return laid_out

        self._columns = columns
        self._scales = scales
        self._residual_map = residual_map.reshape(-1, len(columns))
        self._blocks = Blocks(
            precision=precision,
            linear=np.zeros((groups, rows, LANES)),
            columns=by_place(columns.astype(np.uintp)),
            inverse_references=by_place(1 / reference),
            coupled=places[coupled],
            couplings=couplings,
            bins=bins_of(leaf_of_column, columns, reference, data_shares, variances),
            error_fit=NO_FIT,
            workspace=Workspace.of(groups, rows, len(couplings)),
        )

    def blocks(self, residual_row: Vector, error_fit: Matrix) -> Blocks:
        """Return the blocks for residuals that have these products with all the pulsar's columns.

        `error_fit` is from `block_error.fit_error`, for these blocks.
        """
        scaled_row = (self._scales * residual_row[self._columns]).astype(np.float32)
        linear = (self._residual_map @ scaled_row).astype(float).reshape(self._blocks.linear.shape)
        return self._blocks._replace(linear=linear, error_fit=error_fit)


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


def _coupling_strengths(covariance: Matrix, data_shares: Vector, means: Vector, changes: Matrix) -> Matrix:
    """Return, for each pair of columns, about the variance of the error in ln L if they are in different blocks.

    `covariance` is W, `means` is x = W s d, and `changes` (draws, columns) are the variances' relative changes c from
    the reference. With Z = 1 - W, one column's change acts as u = c / (1 + c Z_ii), and the largest term that joins
    two columns is u_i x_i Z_ij u_j x_j. Since x varies with the residuals, x^2 gets its expectation Z_ii added.
    The `data_shares` are those Z_ii.
    """
    of_columns = ((changes / (1 + changes * data_shares)) ** 2).mean(axis=0) * (data_shares + means**2)
    strengths = covariance**2 * of_columns * of_columns[:, None]
    np.fill_diagonal(strengths, 0)
    return strengths


def _block_size(columns: int) -> int:
    """Return the columns in a block: as few as can be, without needing more groups than the largest blocks would."""
    count = batched.round_up(math.ceil(columns / MOST_BLOCK_COLUMNS), BLOCKS_AT_ONCE)
    return min(MOST_BLOCK_COLUMNS, batched.round_up(math.ceil(columns / count), batched.TILE))


def _most_coupled(strengths: Vector) -> Indices:
    """Return the fewest columns that have COUPLED_SHARE of these strengths of their couplings to other blocks."""
    strongest_first = np.argsort(-strengths, kind="stable")
    count = np.searchsorted(strengths[strongest_first].cumsum(), COUPLED_SHARE * strengths.sum())
    return np.sort(strongest_first[: count + 1])


def _closest_columns(strengths: Matrix, size: int) -> Iterator[Indices]:
    """Yield sets of `size` columns, and a last smaller one, that keep the strongest pairs inside them.

    A set starts from the column that is coupled most to those left. It then takes, one by one, the column that is
    coupled most to the set, over the root of its coupling to all those left, so that weak columns get a place too.
    """
    is_left = np.ones(len(strengths), dtype=bool)
    while is_left.any():
        totals = strengths @ is_left + np.finfo(float).tiny
        weights = totals**-0.5
        to_members = np.where(is_left, 1e-9 * totals, -np.inf)  # the small term chooses the start
        members = []
        for _ in range(min(size, is_left.sum())):
            column = (to_members * weights).argmax()
            members.append(column)
            to_members += strengths[column]
            to_members[column] = -np.inf
        is_left[members] = False
        yield np.sort(members)
