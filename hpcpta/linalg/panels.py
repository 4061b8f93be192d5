"""Cholesky elimination of some rows and columns of one matrix, which are picked out by their indices.

Up to some hundreds of columns this is twice as fast as LAPACK. The factor is held as panels of WIDTH columns, and is
made one panel after another, in tiles of four rows that stay in the registers.
"""

import math
import threading

import numpy as np

from hpcpta.linalg.batched import FLOOR, Register, aligned_zeros
from hpcpta.linalg.compiled import compiled, helper, inlined
from hpcpta.linalg.lanes import LANES, less_product, load, splat, store
from hpcpta.quantities import Array, Indices, Matrix, Vector

WIDTH = 2 * LANES
Row = tuple[Register, Register]


_rooms = threading.local()


def room_for(columns: int) -> Vector:
    """To work in. It is kept, since fresh memory is as slow to touch as a small factorisation."""
    if len(getattr(_rooms, "room", ())) < (size := (columns + 2 * WIDTH + 4) ** 2):
        _rooms.room = aligned_zeros(size)
    return _rooms.room


def eliminate_some(matrix: Matrix, columns: Indices, variances: Vector) -> tuple[float, Matrix]:
    """Of the symmetric matrix[columns, columns], let G be the leading block, with one row for each variance.

    Returns ln det(1 + variances G), and the Schur complement of G + 1/variances. NaN if that is not positive.
    """
    return eliminate_in(room_for(len(columns)), matrix, columns, variances)


@inlined
def _row(panel: Matrix, k: int) -> Row:
    return load(panel, 2 * k), load(panel, 2 * k + 1)


@inlined
def _put(panel: Matrix, k: int, row: Row) -> None:
    store(panel, 2 * k, row[0])
    store(panel, 2 * k + 1, row[1])


@inlined
def _less(row: Row, factor: float, other: Row) -> Row:
    return less_product(row[0], splat(factor), other[0]), less_product(row[1], splat(factor), other[1])


@inlined
def _times(row: Row, factor: float) -> Row:
    return row[0] * splat(factor), row[1] * splat(factor)


@helper
def _gather(matrix: Matrix, columns: Indices, variances: Vector, gap: int, panels: Array) -> None:
    """The upper triangle. A `gap` of unit rows comes first, so that the eliminated ones fill whole tiles."""
    size = panels.shape[1]
    picks = np.zeros(size, np.uintp)
    for k in range(len(columns)):
        picks[gap + k] = columns[k]
    for k in range(size):
        source = matrix[picks[k]]
        for p in range(k // WIDTH, len(panels)):
            for w in range(WIDTH):
                panels[p, k, w] = source[picks[p * WIDTH + w]]
    for k in range(gap):
        for j in range(size):
            panels[j // WIDTH, k, j % WIDTH] = j == k
    for k in range(gap, gap + len(variances)):
        panels[k // WIDTH, k, k % WIDTH] += 1 / (variances[k - gap] + FLOOR)


@helper
def _factorise_tile(tile: Matrix, at: int, out: Matrix) -> None:
    """Of the four columns from `at`. The diagonal of `out` gets the inverses of the factor's."""
    for a in range(4):
        for b in range(a, 4):
            entry = tile[a, at + b]
            for k in range(a):
                entry -= out[k, a] * out[k, b]
            out[a, b] = 1 / np.sqrt(entry) if a == b else entry * out[a, a]


@helper
def _factorise(panels: Array, count: int, tiles: Array) -> None:
    for p in range(len(panels)):
        panel = panels[p]
        for i in range(0, (p + 1) * WIDTH, 4):
            left, at = panels[i // WIDTH], np.uintp(i % WIDTH)
            r0, r1, r2, r3 = _row(panel, i), _row(panel, i + 1), _row(panel, i + 2), _row(panel, i + 3)
            for k in range(min(i, count)):
                above, four = _row(panel, k), left[np.uintp(k), at:]
                r0, r1 = _less(r0, four[0], above), _less(r1, four[1], above)
                r2, r3 = _less(r2, four[2], above), _less(r3, four[3], above)
            if i < count:
                t = tiles[i // 4]
                if i // WIDTH == p:
                    _put(panel, i, r0)
                    _put(panel, i + 1, r1)
                    _put(panel, i + 2, r2)
                    _put(panel, i + 3, r3)
                    _factorise_tile(panel[i:], i % WIDTH, t)
                r0 = _times(r0, t[0, 0])
                r1 = _times(_less(r1, t[0, 1], r0), t[1, 1])
                r2 = _times(_less(_less(r2, t[0, 2], r0), t[1, 2], r1), t[2, 2])
                r3 = _times(_less(_less(_less(r3, t[0, 3], r0), t[1, 3], r1), t[2, 3], r2), t[3, 3])
            _put(panel, i, r0)
            _put(panel, i + 1, r1)
            _put(panel, i + 2, r2)
            _put(panel, i + 3, r3)


@compiled
def eliminate_in(room: Vector, matrix: Matrix, columns: Indices, variances: Vector) -> tuple[float, Matrix]:
    gap = -len(variances) % 4
    count, kept = gap + len(variances), len(columns) - len(variances)
    size = (count + kept + WIDTH - 1) // WIDTH * WIDTH
    panels, tiles = room[: size * size].reshape((size // WIDTH, size, WIDTH)), np.empty((count // 4, 4, 4))
    _gather(matrix, columns, variances, gap, panels)
    _factorise(panels, count, tiles)
    log_determinant, product = 0.0, 1.0
    for k in range(gap, count):
        product *= (variances[k - gap] + FLOOR) / tiles[k // 4, k % 4, k % 4] ** 2
        if k % 4 == 3:
            log_determinant, product = log_determinant + math.log(product), 1.0
    rest = np.empty((kept, kept))
    for j in range(kept):
        panel, w = panels[(count + j) // WIDTH, count:], (count + j) % WIDTH
        for i in range(j + 1):
            rest[j, i] = rest[i, j] = panel[i, w]
    return log_determinant, rest
