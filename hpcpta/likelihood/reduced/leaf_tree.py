"""A pulsar's likelihood as a function of one process at a time, for far less than a factorisation of all of them.

The processes are split into halves. One half is integrated out at its present variances, and the other is split again;
then the two change places. What is left at a *leaf* are the columns of one basis. A sweep of all the leaves costs under
three factorisations of the pulsar, however many there are, and every coefficient stays marginalised.

Most columns are *negligible*: their variance is far below what the data can see. The sweep leaves those out, which
makes it an approximation, for a sampler to correct by the exact likelihood.

The pulsar may be cut into independent *blocks* of columns, whose ln L add up, each with a sign and its own tree.
In every function here, leaf k has the pulsar's columns `columns[ends[k] : ends[k + 1]]`, all of one block.
"""

from typing import NamedTuple

import numpy as np

from hpcpta.likelihood.reduced.block_error import NO_BINS, NO_FIT, Bins
from hpcpta.linalg.compiled import helper
from hpcpta.linalg.panels import eliminate_in
from hpcpta.quantities import Array, Indices, Matrix, Vector

NO_COLUMN = -1  # for a row of a block's matrix that is not used


class Tree(NamedTuple):
    """All that a sweep over one pulsar's processes works on."""

    matrices: Array  # (blocks, rows, rows): each block's normal equations, whose last row is the residuals'
    columns: Indices  # (blocks, any): the pulsar's column for each of the leading rows of a block's matrix
    signs: Vector  # by block: 1, or -1 for one that takes away what two others both count
    variances: Matrix  # (terms, columns): a column's prior variance is the sum over the terms
    totals: Vector  # those sums, which whoever changes the variances keeps up to date
    negligible: Vector  # the variance up to which each column is left out
    workspace: Vector  # for `eliminate_in`
    bins: Bins = NO_BINS  # for `error_fit`
    error_fit: Matrix = NO_FIT  # what is added to the blocks' ln L, by `fitted_error`


class Node(NamedTuple):
    """The normal equations of the leaves from `first` to before `end`, with all the other leaves integrated out."""

    first: int
    end: int
    matrix: Matrix
    rows: Indices  # of the matrix: one for each of these leaves' columns, and the residuals'
    log_determinant: float  # ln det(1 + phi G) of what was integrated out


@helper
def root_of(tree: Tree, block: int, rows: Indices, ends: Indices) -> Node:
    """Return the node that has all the leaves of one of a pulsar's blocks, with nothing integrated out yet.

    Leaf k has rows[ends[k] : ends[k + 1]] of the block's matrix. Rows that will stay negligible may be omitted.
    """
    matrix = tree.matrices[block]
    with_residuals = np.empty(ends[-1] + 1, np.intp)
    for k in range(len(with_residuals)):
        with_residuals[k] = rows[k] if k < ends[-1] else len(matrix) - 1
    return Node(0, len(ends) - 1, matrix, with_residuals, 0.0)


@helper
def towards(tree: Tree, node: Node, columns: Indices, ends: Indices, leaf: int, visited_count: int) -> Node:
    """Split a node's leaves into halves of about equal size, and return the half with `leaf`, the other integrated out.

    Leaf k has columns[ends[k] : ends[k + 1]]. The leaves from `visited_count` on are never visited, so they make a
    half of their own.
    """
    first = node.first
    end = node.end
    cut = first + 1
    while cut + 1 < end and ends[cut] + ends[cut + 1] < ends[first] + ends[end]:
        cut += 1
    if end > visited_count:
        cut = visited_count
    low, high = (first, cut) if leaf < cut else (cut, end)
    order, variances = _elimination_order(
        tree, node, columns[ends[first] : ends[end]], ends[low] - ends[first], ends[high] - ends[first]
    )
    if not len(variances):
        return Node(low, high, node.matrix, order, node.log_determinant)
    log_determinant, complement = eliminate_in(tree.workspace, node.matrix, order, variances)
    rows = order[len(variances) :]
    for k in range(len(rows)):
        rows[k] = k
    return Node(low, high, complement, rows, node.log_determinant + log_determinant)


@helper
def leaf_log_likelihood(tree: Tree, node: Node, columns: Indices, ends: Indices) -> float:
    """Integrate out a node's own columns at the tree's present variances, and return its block's approximate ln L.

    It lacks a constant, which is the same at every node. Leaf k has columns[ends[k] : ends[k + 1]].
    """
    # ends[0] is zero, so no column is kept. A literal would have numba compile the callee a second time.
    order, variances = _elimination_order(tree, node, columns[ends[node.first] : ends[node.end]], ends[0], ends[0])
    log_determinant, complement = eliminate_in(tree.workspace, node.matrix, order, variances)
    return -(node.log_determinant + log_determinant + complement[0, 0]) / 2


@helper
def _elimination_order(tree: Tree, node: Node, columns: Indices, low: int, high: int) -> tuple[Indices, Vector]:
    """Choose the rows of a node's matrix for an elimination that keeps only columns[low:high] and the residuals.

    Returns the rows, with those to integrate out first and the negligible ones omitted; and the prior variances of
    those to integrate out.
    """
    order = np.empty(len(node.rows), np.intp)
    variances = np.empty(len(columns))
    count = 0
    for k in range(len(columns)):
        if not low <= k < high:
            order[count] = node.rows[k]
            variances[count] = tree.totals[columns[k]]
            count += not variances[count] <= tree.negligible[columns[k]]  # NaN is kept, so that it shows in ln L
    for k in range(low, high + 1):
        order[count + k - low] = node.rows[k if k < high else -1]
    return order[: count + high - low + 1], variances[:count]
