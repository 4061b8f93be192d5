"""A pulsar's likelihood as a function of one process at a time, for far less than a factorisation of all of them.

The processes are split into halves. One half is integrated out at its present variances, and the other is split again;
then the two change places. What is left at a leaf are the columns of one basis. A whole round costs under three
factorisations of the pulsar, however many leaves it has, and every coefficient stays marginalised.

Most columns are *faint*: their variance is far below what the data can see. The round leaves those out, which makes it
an approximation, for a sampler to correct by the exact likelihood.
"""

from typing import NamedTuple

import numpy as np

from hpcpta.linalg.compiled import helper
from hpcpta.linalg.panels import eliminate_in
from hpcpta.quantities import Indices, Matrix, Vector


class Tree(NamedTuple):
    matrix: Matrix  # whose last row is the residuals'
    variances: Matrix  # a row for each term, of which a column has the sum
    faint: Vector  # the variance up to which each column is left out
    room: Vector


class Node(NamedTuple):
    """Some leaves, with all the others integrated out."""

    first: int
    end: int
    matrix: Matrix
    rows: Indices  # of the matrix: one for each of these leaves' columns, and the residuals'
    log_determinant: float  # of the others


@helper
def root_of(tree: Tree, columns: Indices, ends: Indices) -> Node:
    """Leaf k has the columns from ends[k] to ends[k + 1]. It need only have those that will not be faint."""
    rows = np.empty(ends[-1] + 1, np.intp)
    for k in range(len(rows)):
        rows[k] = columns[k] if k < ends[-1] else len(tree.matrix) - 1
    return Node(0, len(ends) - 1, tree.matrix, rows, 0.0)


@helper
def towards(tree: Tree, node: Node, columns: Indices, ends: Indices, leaf: int, wanted: int) -> Node:
    """The half that has this leaf. The leaves from `wanted` on are never visited, so they make a half of their own."""
    first, end, cut = node.first, node.end, node.first + 1
    while cut + 1 < end and ends[cut] + ends[cut + 1] < ends[first] + ends[end]:
        cut += 1
    cut = wanted if end > wanted else cut
    low, high = (first, cut) if leaf < cut else (cut, end)
    order, variances = _seen(
        tree, node, columns[ends[first] : ends[end]], ends[low] - ends[first], ends[high] - ends[first]
    )
    if not len(variances):
        return Node(low, high, node.matrix, order, node.log_determinant)
    log_determinant, rest = eliminate_in(tree.room, node.matrix, order, variances)
    return Node(low, high, rest, np.arange(len(rest)), node.log_determinant + log_determinant)


@helper
def leaf_log_likelihood(tree: Tree, node: Node, columns: Indices, ends: Indices) -> float:
    """At the tree's present variances, but for a constant that is the same at every leaf."""
    order, variances = _seen(tree, node, columns[ends[node.first] : ends[node.end]], ends[0], ends[0])
    log_determinant, rest = eliminate_in(tree.room, node.matrix, order, variances)
    return -(node.log_determinant + log_determinant + rest[0, 0]) / 2


@helper
def _seen(tree: Tree, node: Node, columns: Indices, low: int, high: int) -> tuple[Indices, Vector]:
    """The rows to eliminate, then those from low to high and the residuals'; and the variances of the former."""
    order, variances, count = np.empty(len(node.rows), np.intp), np.empty(len(columns)), 0
    for k in range(len(columns)):
        if not low <= k < high:
            order[count], variances[count] = node.rows[k], 0.0
            for term in range(len(tree.variances)):
                variances[count] += tree.variances[term, columns[k]]
            count += not variances[count] <= tree.faint[columns[k]]
    for k in range(low, high + 1):
        order[count + k - low] = node.rows[k if k < high else -1]
    return order[: count + high - low + 1], variances[:count]
