"""Cholesky elimination of many small matrices at once, one matrix to each lane of a vector register.

A *stack* of symmetric matrices has the shape (groups, n, n, LANES), and only its lower triangles are used. A stack of
vectors has the shape (n, groups x LANES). Sizes are multiples of TILE. Lanes never mix, so a matrix's result does not
depend on its neighbours. One that is not positive gets NaN.
"""

import math
from typing import Any

import numpy as np

from hpcpta.linalg.compiled import compiled, helper, inlined
from hpcpta.linalg.lanes import LANES, REGISTERS, less_product, load, plus_product, select, splat, sqrt, store
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector

TILE = 4
FLOOR = 1e-100  # added to every variance, so that one of zero switches its column off
Register = Any
Four = tuple[Register, Register, Register, Register]


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def aligned_zeros(*shape: int) -> Array:
    """Zeros that begin on a cache line: a register that straddles two takes twice as long to load."""
    size = math.prod(shape)
    room = np.zeros(size + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + size].reshape(shape)


def empty_stack(lanes: int, size: int) -> Array:
    return aligned_zeros(lanes // LANES, size, size, LANES)


def matrix_in(stack: Array, lane: int) -> Matrix:
    """A view of one matrix."""
    return stack[lane // LANES, :, :, lane % LANES]


@compiled
def unstacked(stack: Array, lanes: Indices) -> Array:
    """(len(lanes), n, n): these matrices, with both triangles."""
    n = stack.shape[1]
    out = np.empty((len(lanes), n, n))
    for k in range(len(lanes)):
        group, lane = np.uintp(lanes[k] // LANES), np.uintp(lanes[k] % LANES)
        for i in range(n):
            for j in range(i + 1):
                out[k, i, j] = out[k, j, i] = stack[group, i, j, lane]
    return out


@inlined
def _load4(array: Array, at: int, step: int) -> Four:
    return load(array, at), load(array, at + step), load(array, at + 2 * step), load(array, at + 3 * step)


@inlined
def _store4(array: Array, at: int, step: int, row: Four) -> None:
    store(array, at, row[0])
    store(array, at + step, row[1])
    store(array, at + 2 * step, row[2])
    store(array, at + 3 * step, row[3])


@inlined
def _less4(row: Four, a: Register, b: Four) -> Four:
    return (
        less_product(row[0], a, b[0]),
        less_product(row[1], a, b[1]),
        less_product(row[2], a, b[2]),
        less_product(row[3], a, b[3]),
    )


@inlined
def _updated_rows(matrix: Array, factor: Array, n: int, i: int, j: int, done: int) -> tuple[Four, Four]:
    r0, r1 = _load4(matrix, i * n + j, 1), _load4(matrix, (i + 1) * n + j, 1)
    for k in range(done):
        b = _load4(factor, j * n + k, n)
        r0, r1 = _less4(r0, load(factor, i * n + k), b), _less4(r1, load(factor, (i + 1) * n + k), b)
    return r0, r1


@inlined
def _updated_tile(matrix: Array, factor: Array, n: int, i: int, j: int, done: int) -> tuple[Four, Four, Four, Four]:
    """The tile of `matrix` at (i, j), less the products of the first `done` columns of the factor."""
    at = i * n + j
    if REGISTERS < 32:  # a whole tile would spill to memory, which halves the speed
        return _updated_rows(matrix, factor, n, i, j, done) + _updated_rows(matrix, factor, n, i + 2, j, done)
    r0, r1 = _load4(matrix, at, 1), _load4(matrix, at + n, 1)
    r2, r3 = _load4(matrix, at + 2 * n, 1), _load4(matrix, at + 3 * n, 1)
    for k in range(done):
        a, b = _load4(factor, i * n + k, n), _load4(factor, j * n + k, n)
        r0, r1, r2, r3 = _less4(r0, a[0], b), _less4(r1, a[1], b), _less4(r2, a[2], b), _less4(r3, a[3], b)
    return r0, r1, r2, r3


@inlined
def _solved(row: Four, inverse: Four, below: tuple[Register, ...]) -> Four:
    """Four entries of a row of the factor, given the diagonal tile above them."""
    l10, l20, l21, l30, l31, l32 = below
    x0 = row[0] * inverse[0]
    x1 = less_product(row[1], x0, l10) * inverse[1]
    x2 = less_product(less_product(row[2], x0, l20), x1, l21) * inverse[2]
    x3 = less_product(less_product(less_product(row[3], x0, l30), x1, l31), x2, l32) * inverse[3]
    return x0, x1, x2, x3


@helper
def _factorise(matrix: Array, added: Matrix, vector: Matrix, factor: Array, pivots: Matrix) -> None:
    """The first len(added) columns of the Cholesky factor of one group's matrices plus diag(added).

    `vector` is eliminated as a further row, in place. `pivots` gets the squares of the factor's diagonal.
    """
    n, one = len(matrix), splat(1.0)
    for j in range(0, len(added), TILE):
        r0, r1, r2, r3 = _updated_tile(matrix, factor, n, j, j, j)
        last = _load4(vector, j, 1)
        for k in range(j):
            last = _less4(last, load(vector, k), _load4(factor, j * n + k, n))
        extra = _load4(added, j, 1)
        p0 = r0[0] + extra[0]
        i0 = one / sqrt(p0)
        l10, l20, l30 = r1[0] * i0, r2[0] * i0, r3[0] * i0
        p1 = less_product(r1[1] + extra[1], l10, l10)
        i1 = one / sqrt(p1)
        l21, l31 = less_product(r2[1], l20, l10) * i1, less_product(r3[1], l30, l10) * i1
        p2 = less_product(less_product(r2[2] + extra[2], l20, l20), l21, l21)
        i2 = one / sqrt(p2)
        l32 = less_product(less_product(r3[2], l30, l20), l31, l21) * i2
        p3 = less_product(less_product(less_product(r3[3] + extra[3], l30, l30), l31, l31), l32, l32)
        inverse, below, zero = (i0, i1, i2, one / sqrt(p3)), (l10, l20, l21, l30, l31, l32), splat(0.0)
        _store4(pivots, j, 1, (p0, p1, p2, p3))
        _store4(factor, j * n + j, 1, (p0 * i0, zero, zero, zero))
        _store4(factor, (j + 1) * n + j, 1, (l10, p1 * i1, zero, zero))
        _store4(factor, (j + 2) * n + j, 1, (l20, l21, p2 * i2, zero))
        _store4(factor, (j + 3) * n + j, 1, (l30, l31, l32, p3 * inverse[3]))
        _store4(vector, j, 1, _solved(last, inverse, below))
        for i in range(j + TILE, n, TILE):
            r0, r1, r2, r3 = _updated_tile(matrix, factor, n, i, j, j)
            _store4(factor, i * n + j, 1, _solved(r0, inverse, below))
            _store4(factor, (i + 1) * n + j, 1, _solved(r1, inverse, below))
            _store4(factor, (i + 2) * n + j, 1, _solved(r2, inverse, below))
            _store4(factor, (i + 3) * n + j, 1, _solved(r3, inverse, below))


@helper
def _complement(matrix: Array, factor: Array, count: int, vector: Matrix, out: Array) -> None:
    """What is left of one group's matrices, and in place of `vector`, once `count` columns are factorised."""
    n, m = len(matrix), len(out)
    for i in range(count, n, TILE):
        last = _load4(vector, i, 1)
        for k in range(count):
            last = _less4(last, load(vector, k), _load4(factor, i * n + k, n))
        _store4(vector, i, 1, last)
        for j in range(count, i + TILE, TILE):
            r0, r1, r2, r3 = _updated_tile(matrix, factor, n, i, j, count)
            at = (i - count) * m + j - count
            _store4(out, at, 1, r0)
            _store4(out, at + m, 1, r1)
            _store4(out, at + 2 * m, 1, r2)
            _store4(out, at + 3 * m, 1, r3)


@helper
def symmetric_product(matrix: Array, vector: Matrix, out: Matrix) -> None:
    """out = matrix vector, for one group: (n, n, LANES) times (n, LANES)."""
    n, zero = len(matrix), splat(0.0)
    for i in range(0, n, TILE):
        own, sums = _load4(vector, i, 1), (zero, zero, zero, zero)
        for k in range(i):
            column = _load4(matrix, i * n + k, n)
            sums = _less4(sums, load(vector, k), column)
            left = plus_product(plus_product(load(out, k), column[0], own[0]), column[1], own[1])
            store(out, k, plus_product(plus_product(left, column[2], own[2]), column[3], own[3]))
        _store4(out, i, 1, (zero - sums[0], zero - sums[1], zero - sums[2], zero - sums[3]))
        for row in range(i, i + TILE):
            total = load(out, row)
            for k in range(i, i + TILE):
                total = plus_product(total, load(matrix, max(row, k) * n + min(row, k)), load(vector, k))
            store(out, row, total)


@inlined
def take_group(vectors: Matrix, group: int, out: Matrix) -> None:
    groups = vectors.shape[1] // LANES
    for row in range(len(out)):
        store(out, row, load(vectors, row * groups + group))


@inlined
def put_group(rows: Matrix, group: int, vectors: Matrix) -> None:
    groups = vectors.shape[1] // LANES
    for row in range(len(rows)):
        store(vectors, row * groups + group, load(rows, row))


@inlined
def _scratch(n: int) -> tuple[Array, Matrix, Matrix, Matrix]:
    """Room for one group's factor and three vectors, on cache lines."""
    room = np.empty((n * n + 3 * n + 8) * LANES)
    start = -np.intp(room.ctypes.data) % 64 // 8
    rows = room[start : start + (n + 3) * n * LANES].reshape((n + 3, n, LANES))
    return rows[:n], rows[n], rows[n + 1], rows[n + 2]


@inlined
def _take_precisions(variances: Matrix, group: int, out: Matrix) -> None:
    groups = variances.shape[1] // LANES
    for row in range(len(out)):
        store(out, row, splat(1.0) / (load(variances, row * groups + group) + splat(FLOOR)))


@helper
def _add_integral(solved: Matrix, pivots: Matrix, precisions: Matrix, group: int, out: Matrix) -> None:
    """Add y'y / 2 to out[0], and ln det(1 + variances G) / 2 to out[1]."""
    count, square = len(precisions), splat(0.0)
    for row in range(count):
        square = plus_product(square, load(solved, row), load(solved, row))
    store(out, group, plus_product(load(out, group), square, splat(0.5)))
    for start in range(0, count, 12):  # twelve ratios cannot overflow, and logarithms are slow
        product = splat(1.0)
        for row in range(start, min(start + 12, count)):
            product = product * (load(pivots, row) / load(precisions, row))
        store(pivots, start, product)
        for lane in range(LANES):
            out[1, group * LANES + lane] += 0.5 * np.log(pivots[start, lane])


@compiled
def integrate_leading(gram: Array, linear: Matrix, variances: Matrix, rest: Array, rest_linear: Matrix) -> Matrix:
    """Integrate exp(d'c - c'Gc/2) over the first len(variances) entries of c, which are N(0, variances).

    The result is exp(q - h + x'c - c'Zc/2) in the other entries. Fills Z and x, and returns (q, h) by lane.
    """
    count, out = len(variances), np.zeros((2, linear.shape[1]))
    factor, vector, precisions, pivots = _scratch(gram.shape[1])
    for group in range(len(gram)):
        take_group(linear, group, vector)
        _take_precisions(variances, group, precisions[:count])
        _factorise(gram[group], precisions[:count], vector, factor, pivots)
        _add_integral(vector, pivots, precisions[:count], group, out)
        _complement(gram[group], factor, count, vector, rest[group])
        put_group(vector[count:], group, rest_linear)
    return out


@compiled
def integrate(gram: Array, linear: Matrix, means: Matrix, variances: Matrix, more: Matrix) -> Vector:
    """ln of the mean of exp(d'c - c'Gc/2) over c ~ N(means, variances + more), by lane."""
    n, out = gram.shape[1], np.zeros((2, linear.shape[1]))
    factor, vector, precisions, pivots = _scratch(n)
    for group in range(len(gram)):
        mean, at_mean = pivots, splat(0.0)
        take_group(means, group, mean)
        symmetric_product(gram[group], mean, vector)
        for row in range(n):
            d, pull = load(linear, row * len(gram) + group), load(vector, row)
            at_mean = plus_product(at_mean, load(mean, row), less_product(d, pull, splat(0.5)))
            store(vector, row, d - pull)
            total = load(variances, row * len(gram) + group) + load(more, row * len(gram) + group)
            store(precisions, row, splat(1.0) / (total + splat(FLOOR)))
        store(out, group, at_mean)
        _factorise(gram[group], precisions, vector, factor, pivots)
        _add_integral(vector, pivots, precisions, group, out)
    return out[0] - out[1]


@compiled
def widen(gram: Array, linear: Matrix, variances: Matrix, wide: Array, wide_linear: Matrix) -> Vector:
    """`integrate` as a function of the means m: it is k + x'm - m'Zm/2. Fills Z and x, and returns k by lane."""
    n, out = gram.shape[1], np.zeros((2, linear.shape[1]))
    factor, vector, precisions, pivots = _scratch(2 * n)
    joint = _scratch(2 * n)[0]
    for group in range(len(gram)):
        # With c = m + u, the exponent is a form in (u, m) whose four blocks are all G.
        matrix = gram[group]
        for i in range(n):
            for j in range(i + 1):
                entry = load(matrix, i * n + j)
                store(joint, 2 * n * i + j, entry)
                store(joint, 2 * n * (n + i) + j, entry)
                store(joint, 2 * n * (n + j) + i, entry)
                store(joint, 2 * n * (n + i) + n + j, entry)
        take_group(linear, group, vector[:n])
        take_group(linear, group, vector[n:])
        _take_precisions(variances, group, precisions[:n])
        _factorise(joint, precisions[:n], vector, factor, pivots)
        _add_integral(vector, pivots, precisions[:n], group, out)
        _complement(joint, factor, n, vector, wide[group])
        put_group(vector[n:], group, wide_linear)
    return out[0] - out[1]


@compiled
def correlate(stack: Array, jitter: Matrix, normals: Matrix) -> Matrix:
    """L normals, where L L' = matrix + diag(jitter)."""
    n, out = stack.shape[1], np.empty_like(normals)
    factor, vector, added, pivots = _scratch(n)
    for group in range(len(stack)):
        take_group(jitter, group, added)
        take_group(normals, group, vector)
        _factorise(stack[group], added, vector, factor, pivots)
        take_group(normals, group, vector)
        for i in range(n):
            total = splat(0.0)
            for k in range(i + 1):
                total = plus_product(total, load(factor, i * n + k), load(vector, k))
            store(out, i * len(stack) + group, total)
    return out


@compiled
def multiply(stack: Array, vectors: Matrix) -> Matrix:
    """Each matrix times its vector."""
    out, room = np.empty_like(vectors), np.empty((2, stack.shape[1], LANES))
    for group in range(len(stack)):
        take_group(vectors, group, room[0])
        symmetric_product(stack[group], room[0], room[1])
        put_group(room[1], group, out)
    return out


@compiled
def summed(stack: Array) -> Matrix:
    """The lower triangle of the sum of all the matrices."""
    n = stack.shape[1]
    out = np.zeros((n, n))
    for group in range(len(stack)):
        for i in range(n):
            for j in range(i + 1):
                for lane in range(LANES):
                    out[i, j] += stack[group, i, j, lane]
    return out


def diagonals(stack: Array) -> Matrix:
    return np.einsum("giil->igl", stack).reshape(stack.shape[1], len(stack) * LANES)


@compiled
def copy_lanes(source: Array, chosen: Mask, target: Array) -> None:
    n = source.shape[1]
    for group in range(len(source)):
        wanted, old, new = chosen[group * LANES : (group + 1) * LANES], target[group], source[group]
        for i in range(n if wanted.any() else 0):
            for j in range(i + 1):
                store(old, i * n + j, select(wanted, load(new, i * n + j), load(old, i * n + j)))
