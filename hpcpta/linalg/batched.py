"""Cholesky elimination of many small matrices at once, one matrix to each lane of a vector register.

A *stack* of symmetric matrices has the shape (groups, n, n, LANES), and only its lower triangles are used. Matrix
number `lane` is in group lane // LANES. A stack of vectors has the shape (n, lanes), where lanes = groups x LANES.
Sizes are multiples of TILE. Lanes never mix, so a matrix's result does not depend on its neighbours. A matrix that is
not positive definite gets NaN.
"""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np

from hpcpta.linalg.compiled import helper, inlined, non_allocating
from hpcpta.linalg.lanes import (
    LANES,
    REGISTERS,
    less_product,
    load,
    plus_product,
    prefetch,
    select,
    splat,
    sqrt,
    store,
    sum_of_lanes,
)
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector

TILE = 4  # the side of the square tiles that are held in registers. The kernels are unrolled for this size
FLOOR = 1e-100  # added to every variance, so that one of zero switches its column off
NO_VARIANCE = 1e-90  # a sum of floors stays below this
CACHE_LINE_BYTES = 64
RATIOS_PER_LOGARITHM = 12  # logarithms are slow, and a product of this many pivot ratios cannot overflow

Register = Any
Four = tuple[Register, Register, Register, Register]
Tile = tuple[Four, Four, Four, Four]  # by row


def round_up(count: int, multiple: int) -> int:
    """Return the least multiple of `multiple` that is at least `count`."""
    return -(-count // multiple) * multiple


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that begin on a cache line, since a register that straddles two takes twice as long to load."""
    size = math.prod(shape)
    buffer = np.zeros(size + CACHE_LINE_BYTES // 8)
    start = -buffer.ctypes.data % CACHE_LINE_BYTES // 8
    return buffer[start : start + size].reshape(shape)


def empty_stack(lanes: int, size: int) -> Array:
    """Return a stack of `lanes` zero matrices of size x size, with the shape (lanes / LANES, size, size, LANES)."""
    return aligned_zeros(lanes // LANES, size, size, LANES)


def matrix_in(stack: Array, lane: int) -> Matrix:
    """Return a writable (n, n) view of matrix number `lane` of a (groups, n, n, LANES) stack."""
    return stack[lane // LANES, :, :, lane % LANES]


def workspace(n: int) -> tuple[Array, Array]:
    """Return this thread's room for one group's (n, n, LANES) Cholesky factor, and for three (n, LANES) vectors."""
    return _workspace_of(threading.get_ident(), n)


@lru_cache(maxsize=16)
def _workspace_of(thread: int, n: int) -> tuple[Array, Array]:
    return aligned_zeros(n, n, LANES), aligned_zeros(3, n, LANES)


def unstacked(stack: Array, lanes: Indices) -> Array:
    """Return copies of the stack's matrices in these lanes, with both triangles filled, as (len(lanes), n, n)."""
    out = np.empty((len(lanes), *stack.shape[1:3]))
    _unstack(stack, lanes, out)
    return out


@non_allocating
def _unstack(stack: Array, lanes: Indices, out: Array) -> None:
    n = stack.shape[1]
    for k in range(len(lanes)):
        group = np.uintp(lanes[k] // LANES)
        lane = np.uintp(lanes[k] % LANES)
        for i in range(n):
            for j in range(i + 1):
                out[k, i, j] = out[k, j, i] = stack[group, i, j, lane]


@inlined
def _load4(array: Array, at: int, step: int) -> Four:
    """Return four registers of an array, from number `at`, `step` apart: part of a row (step 1) or of a column."""
    return load(array, at), load(array, at + step), load(array, at + 2 * step), load(array, at + 3 * step)


@inlined
def _store4(array: Array, at: int, step: int, row: Four) -> None:
    """Write four registers to an array, from register number `at`, `step` apart."""
    store(array, at, row[0])
    store(array, at + step, row[1])
    store(array, at + 2 * step, row[2])
    store(array, at + 3 * step, row[3])


@inlined
def _less4(row: Four, a: Register, b: Four) -> Four:
    """Return row - a b, for four registers `row` and `b` and one register `a`: a step of Cholesky's update."""
    return (
        less_product(row[0], a, b[0]),
        less_product(row[1], a, b[1]),
        less_product(row[2], a, b[2]),
        less_product(row[3], a, b[3]),
    )


@inlined
def _updated_rows(matrix: Array, factor: Array, n: int, i: int, j: int, first: int, done: int) -> tuple[Four, Four]:
    """Return the 2 x 4 block at (i, j) of A - L L', for the columns of the Cholesky factor L from `first` to `done`.

    A is `matrix` and L is `factor`, both (n, n, LANES).
    """
    r0 = _load4(matrix, i * n + j, 1)
    r1 = _load4(matrix, (i + 1) * n + j, 1)
    for k in range(first, done):
        b = _load4(factor, j * n + k, n)
        r0 = _less4(r0, load(factor, i * n + k), b)
        r1 = _less4(r1, load(factor, (i + 1) * n + k), b)
    return r0, r1


@inlined
def _updated_tile(matrix: Array, factor: Array, n: int, i: int, j: int, first: int, done: int) -> Tile:
    """Return the 4 x 4 tile at (i, j) of A - L L', for the columns of the Cholesky factor L from `first` to `done`.

    A is `matrix` and L is `factor`, both (n, n, LANES).
    """
    at = i * n + j
    if REGISTERS < 32:  # a whole tile would spill to memory, which halves the speed
        upper = _updated_rows(matrix, factor, n, i, j, first, done)
        return upper + _updated_rows(matrix, factor, n, i + 2, j, first, done)
    r0 = _load4(matrix, at, 1)
    r1 = _load4(matrix, at + n, 1)
    r2 = _load4(matrix, at + 2 * n, 1)
    r3 = _load4(matrix, at + 3 * n, 1)
    for k in range(first, done):
        a = _load4(factor, i * n + k, n)
        b = _load4(factor, j * n + k, n)
        r0 = _less4(r0, a[0], b)
        r1 = _less4(r1, a[1], b)
        r2 = _less4(r2, a[2], b)
        r3 = _less4(r3, a[3], b)
    return r0, r1, r2, r3


@inlined
def _prefetch_tile(matrix: Array, n: int, i: int, j: int) -> None:
    """Begin to fetch the tile at (i, j) of an (n, n, LANES) matrix. Rows from n on are those of the stack's next group.

    The processor does not foresee the way down a column of tiles, and a stack seldom fits in its nearer caches.
    """
    for row in range(i, i + TILE):
        for entry in range(0, TILE * LANES, CACHE_LINE_BYTES // 8):
            prefetch(matrix, (row * n + j) * LANES + entry)


@inlined
def _forward_substitute(row: Four, inverse: Four, below: tuple[Register, ...]) -> Four:
    """Return x with L x = row, by forward substitution, for a 4 x 4 diagonal tile L of a Cholesky factor.

    `inverse` has the reciprocals of L's diagonal, and `below` its six entries under the diagonal, row by row.
    """
    l10, l20, l21, l30, l31, l32 = below
    x0 = row[0] * inverse[0]
    x1 = less_product(row[1], x0, l10) * inverse[1]
    x2 = less_product(less_product(row[2], x0, l20), x1, l21) * inverse[2]
    x3 = less_product(less_product(less_product(row[3], x0, l30), x1, l31), x2, l32) * inverse[3]
    return x0, x1, x2, x3


@helper
def _factorise(matrix: Array, added: Matrix, vector: Matrix, factor: Array, pivots: Matrix, band: int) -> None:
    """Write to `factor` the first m = len(added) columns of the Cholesky factor L of matrix + diag(added).

    It works on one group: `matrix` and `factor` are (n, n, LANES), and may be the same array. The rest are (rows,
    LANES). L gets as many rows as `vector` has, whose first m are replaced by L^-1 vector. `pivots` gets the squares
    of L's diagonal. Tiles more than `band` >= m rows below the diagonal count as zero, and are not touched.
    """
    n = len(matrix)
    one = splat(1.0)
    zero = splat(0.0)
    for j in range(0, len(added), TILE):
        r0, r1, r2, r3 = _updated_tile(matrix, factor, n, j, j, 0, j)
        side = _load4(vector, j, 1)
        for k in range(j):
            side = _less4(side, load(vector, k), _load4(factor, j * n + k, n))
        _prefetch_tile(matrix, n, n + j, 0)
        # The diagonal tile, unrolled: p is a pivot, i its inverse square root, and l an entry of the factor.
        extra = _load4(added, j, 1)
        p0 = r0[0] + extra[0]
        i0 = one / sqrt(p0)
        l10 = r1[0] * i0
        l20 = r2[0] * i0
        l30 = r3[0] * i0
        p1 = less_product(r1[1] + extra[1], l10, l10)
        i1 = one / sqrt(p1)
        l21 = less_product(r2[1], l20, l10) * i1
        l31 = less_product(r3[1], l30, l10) * i1
        p2 = less_product(less_product(r2[2] + extra[2], l20, l20), l21, l21)
        i2 = one / sqrt(p2)
        l32 = less_product(less_product(r3[2], l30, l20), l31, l21) * i2
        p3 = less_product(less_product(less_product(r3[3] + extra[3], l30, l30), l31, l31), l32, l32)
        inverse = (i0, i1, i2, one / sqrt(p3))
        below = (l10, l20, l21, l30, l31, l32)
        _store4(pivots, j, 1, (p0, p1, p2, p3))
        _store4(factor, j * n + j, 1, (p0 * i0, zero, zero, zero))
        _store4(factor, (j + 1) * n + j, 1, (l10, p1 * i1, zero, zero))
        _store4(factor, (j + 2) * n + j, 1, (l20, l21, p2 * i2, zero))
        _store4(factor, (j + 3) * n + j, 1, (l30, l31, l32, p3 * inverse[3]))
        _store4(vector, j, 1, _forward_substitute(side, inverse, below))
        for i in range(j + TILE, min(len(vector), j + band + TILE), TILE):  # the tiles below it
            _prefetch_tile(matrix, n, i, j + TILE)
            r0, r1, r2, r3 = _updated_tile(matrix, factor, n, i, j, max(0, i - band), j)
            _store4(factor, i * n + j, 1, _forward_substitute(r0, inverse, below))
            _store4(factor, (i + 1) * n + j, 1, _forward_substitute(r1, inverse, below))
            _store4(factor, (i + 2) * n + j, 1, _forward_substitute(r2, inverse, below))
            _store4(factor, (i + 3) * n + j, 1, _forward_substitute(r3, inverse, below))


@helper
def _schur_complement(matrix: Array, factor: Array, count: int, vector: Matrix, out: Array) -> None:
    """Write to `out` the Schur complement A_22 - L_21 L_21' of one group's matrices A, of shape (n, n, LANES).

    `factor` has the first `count` columns of the Cholesky factor L, and `out` is (n - count, n - count, LANES).
    `vector` has y = L_11^-1 d_1 and then d_2, which is replaced by d_2 - L_21 y.
    """
    n = len(matrix)
    m = len(out)
    for i in range(count, n, TILE):
        _prefetch_tile(matrix, n, n + i, 0)
        side = _load4(vector, i, 1)
        for k in range(count):
            side = _less4(side, load(vector, k), _load4(factor, i * n + k, n))
        _store4(vector, i, 1, side)
        for j in range(count, i + TILE, TILE):
            _prefetch_tile(matrix, n, i + TILE, j + TILE)
            _prefetch_tile(out, m, i - count + TILE, j - count)
            r0, r1, r2, r3 = _updated_tile(matrix, factor, n, i, j, 0, count)
            at = (i - count) * m + j - count
            _store4(out, at, 1, r0)
            _store4(out, at + m, 1, r1)
            _store4(out, at + 2 * m, 1, r2)
            _store4(out, at + 3 * m, 1, r3)


@helper
def symmetric_product(matrix: Array, vector: Matrix, out: Matrix) -> None:
    """Write matrix times vector to `out`, for one group: (n, n, LANES) times (n, LANES).

    Only the lower triangles are read, and each entry serves both its row and its column.
    """
    n = len(matrix)
    zero = splat(0.0)
    for i in range(0, n, TILE):
        x = _load4(vector, i, 1)
        negated_sums = (zero, zero, zero, zero)
        for k in range(i):
            column = _load4(matrix, i * n + k, n)
            negated_sums = _less4(negated_sums, load(vector, k), column)
            left = plus_product(plus_product(load(out, k), column[0], x[0]), column[1], x[1])
            store(out, k, plus_product(plus_product(left, column[2], x[2]), column[3], x[3]))
        _store4(
            out, i, 1, (zero - negated_sums[0], zero - negated_sums[1], zero - negated_sums[2], zero - negated_sums[3])
        )
        for row in range(i, i + TILE):
            total = load(out, row)
            for k in range(i, i + TILE):
                total = plus_product(total, load(matrix, row * n + k if k < row else k * n + row), load(vector, k))
            store(out, row, total)


@inlined
def take_group(vectors: Matrix, group: int, out: Matrix) -> None:
    """Copy one group's lanes from the stack of vectors (n, lanes) to `out`, of shape (rows, LANES)."""
    groups = vectors.shape[1] // LANES
    for row in range(len(out)):
        store(out, row, load(vectors, row * groups + group))


@inlined
def put_group(rows: Matrix, group: int, vectors: Matrix) -> None:
    """Copy `rows`, of shape (n, LANES), into one group's lanes of the stack of vectors (n, lanes)."""
    groups = vectors.shape[1] // LANES
    for row in range(len(rows)):
        store(vectors, row * groups + group, load(rows, row))


@inlined
def _take_prior_precisions(variances: Matrix, group: int, out: Matrix) -> None:
    """Write 1 / variances for one group's lanes to `out`: from (n, lanes) to (n, LANES)."""
    groups = variances.shape[1] // LANES
    for row in range(len(out)):
        store(out, row, splat(1.0) / (load(variances, row * groups + group) + splat(FLOOR)))


@helper
def _varying_rows(variances: Matrix) -> int:
    """Return the count of rows of `variances`, (n, lanes), up to the last tile that has any variance in any lane.

    The later ones need no factorisation. They belong to signals that are wholly correlated, as an ephemeris's errors.
    """
    for row in range(len(variances) - 1, -1, -1):
        for lane in range(variances.shape[1]):
            if not variances[row, lane] < NO_VARIANCE:
                return (row // TILE + 1) * TILE
    return 0


@helper
def _add_integral(solved: Matrix, pivots: Matrix, prior_precisions: Matrix, group: int, out: Matrix) -> None:
    """Add the two terms of a Gaussian integral to one group's lanes of `out`, which is (2, lanes).

    With L L' = G + 1/phi, `solved` is y = L^-1 d, `pivots` the squared diagonal of L (overwritten), and
    `prior_precisions` 1/phi. out[0] gains y'y / 2, and out[1] gains ln det(1 + phi G) / 2.
    """
    count = len(prior_precisions)
    square = splat(0.0)
    for row in range(count):
        square = plus_product(square, load(solved, row), load(solved, row))
    store(out, group, plus_product(load(out, group), square, splat(0.5)))
    for start in range(0, count, RATIOS_PER_LOGARITHM):
        product = splat(1.0)
        for row in range(start, min(start + RATIOS_PER_LOGARITHM, count)):
            product = product * (load(pivots, row) / load(prior_precisions, row))
        store(pivots, start, product)
        for lane in range(LANES):
            out[1, group * LANES + lane] += 0.5 * np.log(pivots[start, lane])


@inlined
def _set_integral(
    precision: Array, prior_precisions: Matrix, vector: Matrix, factor: Array, pivots: Matrix, integrals: Matrix
) -> None:
    """Factorise one group as `_factorise` does, and write the two terms of `_add_integral` to `integrals`."""
    _factorise(precision, prior_precisions, vector, factor, pivots, len(vector))
    store(integrals, 0, splat(0.0))
    store(integrals, 1, splat(0.0))
    _add_integral(vector, pivots, prior_precisions, 0, integrals)


@helper
def integrate_group(
    precision: Array, prior_precisions: Matrix, vector: Matrix, factor: Array, pivots: Matrix, integrals: Matrix
) -> float:
    """Return the sum over one group's lanes of ln of the mean of exp(d'c - c'Gc/2), for c ~ N(0, 1/prior_precisions).

    G is `precision`, (n, n, LANES). `vector`, (n, LANES), has d and gets the posterior mean of c, and `factor` gets the
    Cholesky factor of its posterior precision. `pivots`, (n, LANES), and `integrals`, (2, LANES), are room to work in.
    """
    n = len(vector)
    _set_integral(precision, prior_precisions, vector, factor, pivots, integrals)
    for i in range(n - 1, -1, -1):
        mean = load(vector, i) / load(factor, i * n + i)
        store(vector, i, mean)
        for k in range(i):
            store(vector, k, less_product(load(vector, k), mean, load(factor, i * n + k)))
    return sum_of_lanes(load(integrals, 0) - load(integrals, 1))


@helper
def whitened_square(factor: Array, vector: Matrix) -> float:
    """Return the sum over one group's lanes of v' (L L')^-1 v, for Cholesky factors L and the overwritten vectors v."""
    n = len(vector)
    square = splat(0.0)
    for k in range(n):
        solved = load(vector, k) / load(factor, k * n + k)
        square = plus_product(square, solved, solved)
        for i in range(k + 1, n):
            store(vector, i, less_product(load(vector, i), solved, load(factor, i * n + k)))
    return sum_of_lanes(square)


@helper
def integrate_leading(
    precision: Array,
    prior_precisions: Matrix,
    vector: Matrix,
    rest: Array,
    factor: Array,
    pivots: Matrix,
    integrals: Matrix,
) -> None:
    """Integrate exp(d'c - c'Gc/2) in one group over the first m entries of c, which are N(0, 1/prior_precisions).

    G is `precision`, (n, n, LANES), and `vector`, (n, LANES), has d. The result is exp(q - h + x'c - c'Zc/2) in the
    other n - m entries, where q = d_1' (G_11 + prior_precisions)^-1 d_1 / 2 and
    h = ln det(1 + G_11 / prior_precisions) / 2. Z is written to `rest`, x to the end of `vector`, and q and h to
    `integrals`, (2, LANES). `factor` and `pivots` are room to work in.
    """
    _set_integral(precision, prior_precisions, vector, factor, pivots, integrals)
    _schur_complement(precision, factor, len(prior_precisions), vector, rest)


def integrate(precision: Array, linear: Matrix, means: Matrix, variances: Matrix, more_variances: Matrix) -> Vector:
    """Return, for each lane, ln of the mean of exp(d'c - c'Gc/2) over c ~ N(means, variances + more_variances).

    G is the stack `precision`, of size n, and d is `linear`. All the vectors are (n, lanes).
    """
    out = np.zeros((2, linear.shape[1]))
    _integrate(precision, linear, means, variances, more_variances, out, *workspace(precision.shape[1]))
    return out[0] - out[1]


@non_allocating
def _integrate(
    precision: Array,
    linear: Matrix,
    means: Matrix,
    variances: Matrix,
    more_variances: Matrix,
    out: Matrix,
    factor: Array,
    vectors: Array,
) -> None:
    n = precision.shape[1]
    count = max(_varying_rows(variances), _varying_rows(more_variances))
    vector = vectors[0]
    all_precisions = vectors[1]
    prior_precisions = all_precisions[:count]
    pivots = vectors[2]
    for group in range(len(precision)):
        mean = pivots  # that memory is free until the factorisation
        at_mean = splat(0.0)
        take_group(means, group, mean)
        symmetric_product(precision[group], mean, vector)
        for row in range(n):
            d = load(linear, row * len(precision) + group)
            precision_times_mean = load(vector, row)
            at_mean = plus_product(at_mean, load(mean, row), less_product(d, precision_times_mean, splat(0.5)))
            store(vector, row, d - precision_times_mean)
            total = load(variances, row * len(precision) + group) + load(more_variances, row * len(precision) + group)
            store(all_precisions, row, splat(1.0) / (total + splat(FLOOR)))
        store(out, group, at_mean)
        _factorise(precision[group], prior_precisions, vector[:count], factor, pivots, n)
        _add_integral(vector, pivots, prior_precisions, group, out)


def convolve(precision: Array, linear: Matrix, variances: Matrix, out_precision: Array, out_linear: Matrix) -> Vector:
    """Convolve each lane's Gaussian exp(d'c - c'Gc/2) with N(0, variances), which integrates out that noise.

    G is the stack `precision`, of size n, and d is `linear`, (n, lanes). The mean of the Gaussian over
    c ~ N(m, variances) is exp(k + x'm - m'Zm/2). Z is written to `out_precision` and x to `out_linear`.
    Returns k by lane.
    """
    out = np.zeros((2, linear.shape[1]))
    _convolve(precision, linear, variances, out_precision, out_linear, out, *workspace(2 * precision.shape[1]))
    return out[0] - out[1]


@non_allocating
def _convolve(
    precision: Array,
    linear: Matrix,
    variances: Matrix,
    out_precision: Array,
    out_linear: Matrix,
    out: Matrix,
    joint: Array,
    vectors: Array,
) -> None:
    """With D = 1/variances, L L' = G + D and T = D L'^-1, write Z = D - T T' and x = T L^-1 d.

    T is upper triangular, and is the lower half of the Cholesky factor of [G + D; D]. So this takes under half the
    operations of Z = G - G (G + D)^-1 G.
    """
    n = precision.shape[1]
    size = 2 * n
    zero = splat(0.0)
    vector = vectors[0]
    prior_precisions = vectors[1, :n]
    pivots = vectors[2]
    for group in range(len(precision)):
        matrix = precision[group]
        result = out_precision[group]
        take_group(linear, group, vector[:n])
        _take_prior_precisions(variances, group, prior_precisions)
        for i in range(n):
            for j in range(i + 1):
                store(joint, size * i + j, load(matrix, n * i + j))
            for j in range(i - i % TILE, n + i - i % TILE + TILE):
                store(joint, size * (n + i) + j, zero)
            store(joint, size * (n + i) + i, load(prior_precisions, i))
        _factorise(joint, prior_precisions, vector, joint, pivots, n)
        for i in range(0, n, TILE):
            for j in range(0, i + TILE, TILE):
                tile = _updated_tile(joint, joint, size, n + i, n + j, i, n)
                _store4(result, n * i + j, 1, tile[0])
                _store4(result, n * (i + 1) + j, 1, tile[1])
                _store4(result, n * (i + 2) + j, 1, tile[2])
                _store4(result, n * (i + 3) + j, 1, tile[3])
        for i in range(n):
            # D_ii - T_ii^2 would lose its digits where D is large. It is D_ii (L_ii^2 - D_ii) / L_ii^2.
            diagonal = load(matrix, n * i + i)
            for k in range(i):
                entry = load(joint, size * i + k)
                diagonal = less_product(diagonal, entry, entry)
            diagonal = diagonal * (load(prior_precisions, i) / load(pivots, i))
            x = load(joint, size * (n + i) + i) * load(vector, i)
            for k in range(i + 1, n):
                entry = load(joint, size * (n + i) + k)
                diagonal = less_product(diagonal, entry, entry)
                x = plus_product(x, entry, load(vector, k))
            store(result, n * i + i, diagonal)
            store(out_linear, i * len(precision) + group, x)
        _add_integral(vector, pivots, prior_precisions, group, out)


def correlate(stack: Array, jitter: Matrix, normals: Matrix) -> Matrix:
    """Return L normals for each lane, where L L' = matrix + diag(jitter): noise with that covariance.

    The matrices are a stack of size n, and `jitter`, `normals` and the result are (n, lanes).
    """
    out = np.empty_like(normals)
    _correlate(stack, jitter, normals, out, *workspace(stack.shape[1]))
    return out


@non_allocating
def _correlate(stack: Array, jitter: Matrix, normals: Matrix, out: Matrix, factor: Array, vectors: Array) -> None:
    n = stack.shape[1]
    vector = vectors[0]
    added = vectors[1]
    pivots = vectors[2]
    for group in range(len(stack)):
        take_group(jitter, group, added)
        take_group(normals, group, vector)
        _factorise(stack[group], added, vector, factor, pivots, n)
        take_group(normals, group, vector)
        for i in range(n):
            total = splat(0.0)
            for k in range(i + 1):
                total = plus_product(total, load(factor, i * n + k), load(vector, k))
            store(out, i * len(stack) + group, total)


@helper
def multiply(stack: Array, vectors: Matrix, out: Matrix, workspace: Array) -> None:
    """Write to `out` each symmetric matrix of the stack times its lane's vector. Both are (n, lanes).

    `workspace` is (2, n, LANES).
    """
    vector = workspace[0]
    product = workspace[1]
    for group in range(len(stack)):
        take_group(vectors, group, vector)
        symmetric_product(stack[group], vector, product)
        put_group(product, group, out)


def summed(stack: Array) -> Matrix:
    """Return the (n, n) sum of all the matrices of a stack. Only its lower triangle has a meaning."""
    return (np.ones(len(stack)) @ stack.reshape(len(stack), -1)).reshape(stack.shape[1:]) @ np.ones(LANES)


def weighted_sums(stack: Array, weights: Matrix) -> Array:
    """Return the sum of a stack's matrices for each row of `weights`, (k, lanes), as (n, n, k): lower triangles."""
    out = np.empty((*stack.shape[1:3], len(weights)))
    _weighted_sums(stack, weights, out, np.empty((len(weights), LANES)))
    return out


@non_allocating
def _weighted_sums(stack: Array, weights: Matrix, out: Array, by_lane: Matrix) -> None:
    groups = len(stack)
    n = len(out)
    for i in range(n):
        for j in range(i + 1):
            for k in range(len(weights)):
                sums = splat(0.0)
                for group in range(groups):
                    sums = plus_product(sums, load(stack, (group * n + i) * n + j), load(weights, k * groups + group))
                store(by_lane, k, sums)
            for k in range(len(weights)):
                total = 0.0
                for lane in range(LANES):
                    total += by_lane[k, lane]
                out[i, j, k] = total


def diagonals(stack: Array) -> Matrix:
    """Return the diagonal of every matrix of a (groups, n, n, LANES) stack, as (n, lanes)."""
    return np.einsum("giil->igl", stack).reshape(stack.shape[1], len(stack) * LANES)


@non_allocating
def copy_lanes(source: Array, chosen: Mask, target: Array) -> None:
    """Copy the matrices of the `chosen` lanes from the stack `source` to the stack `target`, and leave the others."""
    n = source.shape[1]
    for group in range(len(source)):
        wanted = chosen[group * LANES : (group + 1) * LANES]
        wanted_count = 0
        for lane in range(LANES):
            wanted_count += wanted[lane]
        if not wanted_count:
            continue
        old = target[group]
        new = source[group]
        for i in range(n):
            for j in range(i + 1):
                store(old, i * n + j, select(wanted, load(new, i * n + j), load(old, i * n + j)))
