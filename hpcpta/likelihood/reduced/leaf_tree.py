"""A pulsar's likelihood as a function of one process at a time, for far less than a factorisation of all of them.

The processes are split into halves. One half is integrated out at its present variances, and the other is split again;
then the two change places. What is left at a *leaf* are the columns of one basis. A sweep of all the leaves costs under
three factorisations of the pulsar, however many there are, and every coefficient stays marginalised.

Most columns are *negligible*: their variance is far below what the data can see. The sweep leaves those out, which
makes it an approximation, for a sampler to correct by the exact likelihood.

In every function here, leaf k has the pulsar's columns `columns[ends[k] : ends[k + 1]]`, and `variances` are the prior
variances of all its columns.
"""

from typing import NamedTuple

import numpy as np

from hpcpta.linalg.compiled import helper
from hpcpta.linalg.panels import eliminate_in
from hpcpta.quantities import Indices, Matrix, Vector


class Tree(NamedTuple):
    """All that a sweep over one pulsar's processes works on."""

    matrix: Matrix  # the normal equations, whose last column is the residuals'
    negligible: Vector  # the variance up to which each column is left out
    workspace: Vector  # for `eliminate_in`


class Node(NamedTuple):
    """The normal equations of the leaves from `first` to before `end`, with all the other leaves integrated out."""

    first: int
    end: int
    matrix: Matrix
    rows: Indices  # of the matrix: one for each of these leaves' columns, and the residuals'
    log_determinant: float  # ln det(1 + phi G) of what was integrated out


@helper
def root_of(tree: Tree, columns: Indices, ends: Indices) -> Node:
    """Return the node that has all the leaves, with nothing integrated out yet."""
    with_residuals = np.empty(ends[-1] + 1, np.intp)
    for k in range(len(with_residuals)):
        with_residuals[k] = columns[k] if k < ends[-1] else len(tree.matrix) - 1
    return Node(0, len(ends) - 1, tree.matrix, with_residuals, 0.0)


@helper
def towards(
    tree: Tree, variances: Vector, node: Node, columns: Indices, ends: Indices, leaf: int, visited_count: int
) -> Node:
    """Split a node's leaves into halves of about equal size, and return the half with `leaf`, the other integrated out.

    The leaves from `visited_count` on are never visited, so they make a half of their own.
    """
    first = node.first
    end = node.end
    cut = first + 1
    while cut + 1 < end and ends[cut] + ends[cut + 1] < ends[first] + ends[end]:
        cut += 1
    if end > visited_count:
        cut = visited_count
    low, high = (first, cut) if leaf < cut else (cut, end)
    order, eliminated = _elimination_order(
        tree, variances, node, columns[ends[first] : ends[end]], ends[low] - ends[first], ends[high] - ends[first]
    )
    if not len(eliminated):
        return Node(low, high, node.matrix, order, node.log_determinant)
    log_determinant, complement = eliminate_in(tree.workspace, node.matrix, order, eliminated)
    rows = order[len(eliminated) :]
    for k in range(len(rows)):
        rows[k] = k
    return Node(low, high, complement, rows, node.log_determinant + log_determinant)


@helper
def leaf_log_likelihood(tree: Tree, variances: Vector, node: Node, columns: Indices, ends: Indices) -> float:
    """Integrate out a node's own columns, and return the approximate ln L but for a constant that all nodes share."""
    own_columns = columns[ends[node.first] : ends[node.end]]
    # ends[0] is zero, so no column is kept. A literal would have numba compile the callee a second time.
    order, eliminated = _elimination_order(tree, variances, node, own_columns, ends[0], ends[0])
    log_determinant, complement = eliminate_in(tree.workspace, node.matrix, order, eliminated)
    return -(node.log_determinant + log_determinant + complement[0, 0]) / 2


@helper
def _elimination_order(
    tree: Tree, variances: Vector, node: Node, columns: Indices, low: int, high: int
) -> tuple[Indices, Vector]:
    """Choose the rows of a node's matrix for an elimination that keeps only columns[low:high] and the residuals.

    Returns the rows, with those to integrate out first and the negligible ones omitted; and the prior variances of
    those to integrate out.
    """
    order = np.empty(len(node.rows), np.intp)
    eliminated = np.empty(len(columns))
    count = 0
    for k in range(len(columns)):
        if not low <= k < high:
            order[count] = node.rows[k]
            eliminated[count] = variances[columns[k]]
            count += not eliminated[count] <= tree.negligible[columns[k]]  # NaN is kept, so that it shows in ln L
    for k in range(low, high + 1):
        order[count + k - low] = node.rows[k if k < high else -1]
    return order[: count + high - low + 1], eliminated[:count]
