"""Cholesky elimination of some rows and columns of one matrix, which are picked out by their indices.

Up to some hundreds of columns this is twice as fast as LAPACK. The factor is held as panels of WIDTH columns, and is
made one panel after another, in tiles of four rows that stay in the registers.
"""

import math
import threading

import numpy as np

from hpcpta.linalg.batched import FLOOR, Register, aligned_zeros
from hpcpta.linalg.compiled import compiled, helper, inlined
from hpcpta.linalg.lanes import LANES, less_product, load, load_some, prefetch, splat, store
from hpcpta.quantities import Array, Indices, Matrix, Vector

WIDTH = 2 * LANES  # a panel's columns, which fill two registers
DEPTH = 192  # rows that are eliminated in one pass, and rows that this updates at a time. They stay in the cache
ROWS_AHEAD = 3  # of the one that is being copied, that are fetched from memory meanwhile
Row = tuple[Register, Register]  # one row of a panel

# What is noted of a run of columns: the column that would be in the first lane of its register, the lanes that it
# fills, and that register's place in the panels' first row.
START, LANE_BITS, TARGET = range(3)

_per_thread = threading.local()


def workspace_for(columns: int) -> Vector:
    """Return this thread's workspace for `eliminate_in`, large enough for a matrix of so many columns.

    It is kept between calls, since fresh memory is as slow to touch as a small matrix is to factorise.
    """
    size = (columns + 2 * WIDTH + 4) ** 2
    if len(getattr(_per_thread, "workspace", ())) < size:
        _per_thread.workspace = aligned_zeros(size)
    return _per_thread.workspace


def eliminate_some(matrix: Matrix, columns: Indices, variances: Vector) -> tuple[float, Matrix]:
    """Integrate coefficients with these prior variances out of the symmetric A = matrix[columns, columns].

    Let G be A's leading block, with one row for each variance. Returns ln det(1 + variances G), and the Schur
    complement A_22 - A_21 (G + 1/variances)^-1 A_12. Both are NaN if G + 1/variances is not positive definite.
    """
    return eliminate_in(workspace_for(len(columns)), np.ascontiguousarray(matrix), columns, variances)


@inlined
def _load_row(panel: Matrix, k: int) -> Row:
    """Return row k of a (rows, WIDTH) panel, as two registers."""
    return load(panel, 2 * k), load(panel, 2 * k + 1)


@inlined
def _store_row(panel: Matrix, k: int, row: Row) -> None:
    """Write two registers to row k of a (rows, WIDTH) panel."""
    store(panel, 2 * k, row[0])
    store(panel, 2 * k + 1, row[1])


@inlined
def _minus(row: Row, factor: float, other: Row) -> Row:
    """Return row - factor * other, for two rows of a panel."""
    return less_product(row[0], splat(factor), other[0]), less_product(row[1], splat(factor), other[1])


@inlined
def _scaled(row: Row, factor: float) -> Row:
    """Return a row of a panel times a number."""
    return row[0] * splat(factor), row[1] * splat(factor)


@helper
def _gather(matrix: Matrix, columns: Indices, variances: Vector, gap: int, panels: Array) -> None:
    """Copy the upper triangle of matrix[columns, columns] to `panels`, and add 1/variances to its leading diagonal.

    `panels` is (size / WIDTH, size, WIDTH). The first `gap` rows are those of the identity, so that the rows to be
    eliminated fill whole tiles of four.
    """
    size = panels.shape[1]
    # Most columns follow one another in the matrix too. So a row is copied in runs, each within one register.
    runs = np.empty((size, 3), np.intp)
    first_runs = np.empty(size // LANES, np.intp)  # by register
    count = 0
    for j in range(size):
        is_column = gap <= j < gap + len(columns)
        lane = j % LANES
        start = columns[j - gap] - lane if is_column else 0
        if lane == 0:
            first_runs[j // LANES] = count
        if lane == 0 or (is_column and start != runs[count - 1, START]):
            runs[count, START] = start
            runs[count, LANE_BITS] = 0
            runs[count, TARGET] = j // WIDTH * 2 * size + j // LANES % 2
            count += 1
        runs[count - 1, LANE_BITS] |= is_column << lane
    register = splat(0.0)
    for k in range(gap, gap + len(columns)):
        row_start = columns[k - gap] * matrix.shape[1]
        later_start = columns[min(k - gap + ROWS_AHEAD, len(columns) - 1)] * matrix.shape[1]
        for run in range(np.uintp(first_runs[k // WIDTH * 2]), np.uintp(count)):
            prefetch(matrix, later_start + runs[run, START])
            register = load_some(matrix, row_start + runs[run, START], runs[run, LANE_BITS], register)
            store(panels, runs[run, TARGET] + 2 * k, register)
    for k in range(gap):
        for p in range(len(panels)):
            _store_row(panels[p], k, (splat(0.0), splat(0.0)))
        panels[0, k, k] = 1
    for k in range(gap, gap + len(variances)):
        panels[k // WIDTH, k, k % WIDTH] += 1 / (variances[k - gap] + FLOOR)


@helper
def _factorise_tile(tile: Matrix, at: int, out: Matrix) -> None:
    """Write to `out` the upper Cholesky factor of tile[:4, at : at + 4], with its diagonal inverted."""
    for a in range(4):
        for b in range(a, 4):
            entry = tile[a, at + b]
            for k in range(a):
                entry -= out[k, a] * out[k, b]
            out[a, b] = 1 / np.sqrt(entry) if a == b else entry * out[a, a]


@helper
def _factorise(panels: Array, first: int, end: int, top: int, bottom: int, tiles: Array) -> None:
    """Eliminate a symmetric matrix's rows `first:end` from its rows `top:bottom` by Cholesky, in place.

    The earlier rows must have been eliminated, and those above `top` updated. That leaves the Schur complement.
    `panels`, (size / WIDTH, size, WIDTH), has the upper triangle. `tiles`, (eliminated rows / 4, 4, 4), gets the
    factor's diagonal tiles, with their own diagonals inverted.
    """
    for p in range(top // WIDTH, len(panels)):
        panel = panels[p]
        for i in range(top, min(bottom, (p + 1) * WIDTH), 4):
            left = panels[i // WIDTH]
            at = np.uintp(i % WIDTH)
            r0 = _load_row(panel, i)
            r1 = _load_row(panel, i + 1)
            r2 = _load_row(panel, i + 2)
            r3 = _load_row(panel, i + 3)
            for k in range(first, min(i, end)):
                above = _load_row(panel, k)
                factors = left[np.uintp(k), at:]
                r0 = _minus(r0, factors[0], above)
                r1 = _minus(r1, factors[1], above)
                r2 = _minus(r2, factors[2], above)
                r3 = _minus(r3, factors[3], above)
            if i < end:
                t = tiles[i // 4]
                if i // WIDTH == p:
                    _store_row(panel, i, r0)
                    _store_row(panel, i + 1, r1)
                    _store_row(panel, i + 2, r2)
                    _store_row(panel, i + 3, r3)
                    _factorise_tile(panel[i:], i % WIDTH, t)
                # Forward substitution by the diagonal tile.
                r0 = _scaled(r0, t[0, 0])
                r1 = _scaled(_minus(r1, t[0, 1], r0), t[1, 1])
                r2 = _scaled(_minus(_minus(r2, t[0, 2], r0), t[1, 2], r1), t[2, 2])
                r3 = _scaled(_minus(_minus(_minus(r3, t[0, 3], r0), t[1, 3], r1), t[2, 3], r2), t[3, 3])
            _store_row(panel, i, r0)
            _store_row(panel, i + 1, r1)
            _store_row(panel, i + 2, r2)
            _store_row(panel, i + 3, r3)


@compiled
def eliminate_in(workspace: Vector, matrix: Matrix, columns: Indices, variances: Vector) -> tuple[float, Matrix]:
    """Integrate coefficients with these prior variances out of A = matrix[columns, columns], from compiled code.

    Let G be A's leading block, with one row for each variance. Returns ln det(1 + variances G), and the Schur
    complement A_22 - A_21 (G + 1/variances)^-1 A_12. `workspace` is from `workspace_for(len(columns))`.
    """
    gap = -len(variances) % 4
    count = gap + len(variances)
    kept = len(columns) - len(variances)
    size = (count + kept + WIDTH - 1) // WIDTH * WIDTH
    panels = workspace[: size * size].reshape((size // WIDTH, size, WIDTH))
    tiles = np.empty((count // 4, 4, 4))
    _gather(matrix, columns, variances, gap, panels)
    for first in range(0, count, DEPTH):
        for top in range(first, count + kept, DEPTH):
            _factorise(panels, first, min(first + DEPTH, count), top, min(top + DEPTH, count + kept), tiles)

    log_determinant = 0.0
    product = 1.0
    for k in range(gap, count):
        product *= (variances[k - gap] + FLOOR) / tiles[k // 4, k % 4, k % 4] ** 2
        if product > 1e100:  # Logarithms are slow, so one serves many factors.
            log_determinant += math.log(product)
            product = 1.0
    log_determinant += math.log(product)

    complement = np.empty((kept, kept))
    for j in range(np.uintp(kept)):
        panel = panels[(count + np.intp(j)) // WIDTH, count:]
        w = np.uintp((count + np.intp(j)) % WIDTH)
        for i in range(j + np.uintp(1)):
            complement[j, i] = complement[i, j] = panel[i, w]
    return log_determinant, complement
