"""A pulsar's likelihood as a function of one process at a time, for far less than a factorisation of all of them.

The processes are split into halves. One half is integrated out at its present variances, and the other is split again;
then the two change places. What is left at a leaf are the columns of one basis. A whole round costs under three
factorisations of the pulsar, however many leaves it has, and every coefficient stays marginalised.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from hpcpta.likelihood.reduced.lone_pulsar import FLOOR, LonePulsar, factor_of, log_integral
from hpcpta.model.basis import Basis
from hpcpta.model.process import Process
from hpcpta.quantities import Indices, Matrix, Vector

Conditional = Callable[[Vector], float]  # ln L of the values, but for a constant


@dataclass(frozen=True, eq=False)
class Leaf:
    processes: tuple[Process, ...]  # which share a basis, and so their first columns
    columns: Indices


def leaves_of(pulsar: LonePulsar) -> list[Leaf]:
    """Ordered so that each cut falls near the middle. One leaf without processes has whatever columns are left."""
    by_basis: dict[Basis, list[Process]] = {}
    for process in pulsar.processes:
        by_basis.setdefault(process.basis, []).append(process)
    leaves = [Leaf(tuple(each), max(map(pulsar.layout.columns_of, each), key=len)) for each in by_basis.values()]
    rest = np.setdiff1d(np.arange(2 * pulsar.layout.waves), [column for leaf in leaves for column in leaf.columns])
    return _balanced(leaves + [Leaf((), rest)] * bool(len(rest)))


class LeafLikelihoods:
    def __init__(self, pulsar: LonePulsar) -> None:
        self._compressed, self.leaves = pulsar.compressed, leaves_of(pulsar)
        self._order = np.concatenate([np.zeros(0, np.intp), *(leaf.columns for leaf in self.leaves)])
        self._shared = slice(2 * pulsar.layout.own_waves, 2 * pulsar.layout.waves)
        self._ordered: tuple[Matrix | None, Matrix] = None, np.zeros((0, 0))  # a Gram matrix, and it in leaves' order

    def visit(self, values: Vector, earth: Vector, uncorrelated: Vector) -> Iterator[tuple[Leaf, Conditional]]:
        """Each leaf in turn. Before asking for the next, the caller may change that leaf's `values` in place."""
        if (gram := self._compressed.at(values)) is None:
            return
        if self._ordered[0] is not gram.matrix:
            self._ordered = gram.matrix, gram.matrix[np.ix_(self._order, self._order)]
        common = np.zeros(len(self._order))
        common[self._shared] = uncorrelated
        linear = gram.last[:-1] - gram.matrix[: len(common), self._shared] @ earth

        def variances(leaf: Leaf, values: Vector) -> Vector:
            total = common[leaf.columns]
            for process in leaf.processes:
                total[: 2 * len(process.grid)] += process.variances(values)
            return total

        def descend(leaves: Sequence[Leaf], matrix: Matrix, linear: Vector) -> Iterator[tuple[Leaf, Conditional]]:
            if len(leaves) == 1:
                yield leaves[0], lambda values: log_integral(matrix, linear, variances(leaves[0], values))
                return
            cut, size = _middle(leaves)
            halves = (leaves[:cut], slice(size)), (leaves[cut:], slice(size, None))
            for (kept, rows), (gone, others) in (halves, halves[::-1]):
                theirs = np.concatenate([variances(leaf, values) for leaf in gone]) + FLOOR
                moves = any(leaf.processes for leaf in kept)
                if moves and (factor := factor_of(matrix[others, others], theirs)) is not None:
                    solved = blas.dtrsm(1.0, factor, matrix[others, rows].T, side=1, lower=True, trans_a=True)
                    fitted = solved @ blas.dtrsv(factor, linear[others], lower=True)
                    yield from descend(kept, matrix[rows, rows] - solved @ solved.T, linear[rows] - fitted)

        yield from descend(self.leaves, self._ordered[1], linear[self._order])


def _middle(leaves: Sequence[Leaf]) -> tuple[int, int]:
    """The count of leaves before the cut that is nearest to the middle, and of their columns."""
    ends = np.cumsum([len(leaf.columns) for leaf in leaves])
    cut = int(np.argmin(abs(ends[:-1] - ends[-1] / 2)))
    return cut + 1, int(ends[cut])


def _balanced(leaves: list[Leaf]) -> list[Leaf]:
    if len(leaves) < 3:
        return leaves
    halves: tuple[list[Leaf], list[Leaf]] = [], []
    for leaf in sorted(leaves, key=lambda leaf: -len(leaf.columns)):
        min(halves, key=lambda half: sum(len(each.columns) for each in half)).append(leaf)
    return _balanced(halves[0]) + _balanced(halves[1])
