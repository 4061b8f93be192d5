"""Sweeps over a pulsar's processes and ECORRs, on the likelihood without its faint columns.

The order of the sweeps, of their leaves and of a leaf's moves is random. So the whole is reversible, and its end can be
accepted or not by the exact likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcpta.likelihood.reduced.leaf_tree import Tree, leaf_log_likelihood, root_of, towards
from hpcpta.linalg.compiled import compiled, helper
from hpcpta.quantities import Indices, Mask, Matrix, Vector
from hpcpta.sampling.nested.proposals import Kernels, draw, draw_steps, log_weight

JOINT = -1
JOINT_SHARE = 0.4  # of the sweeps that would visit a part which has a joint move


class Terms(NamedTuple):
    """ln of a term's variances is its offsets, plus each of its parameters times that one's slopes."""

    term_of: Indices  # each parameter's
    leaf_of: Indices  # each term's
    leaf_of_column: Indices
    offsets: Matrix  # (terms, columns)
    slopes: Matrix  # (parameters, columns)


class Effort(NamedTuple):
    """For each group of the kernels. The joint moves come last, and have JOINT for their visits."""

    visits: Indices
    counts: Indices  # of independent candidates in a visit
    walks: int  # steps of a random walk, which come before or after those
    tally: Indices  # (groups, 5): candidates and steps tried and accepted, and failures


@compiled
def sweep_through(
    rng: np.random.Generator, tree: Tree, terms: Terms, kernels: Kernels, effort: Effort, point: Vector
) -> float:
    """Changes the point, and the tree's variances with it. Returns the gain in the approximate ln L."""
    groups, most, ends = len(effort.visits), 0, np.full(2, np.nan)
    for visits in effort.visits:
        most = max(most, visits)
    for sweep in _shuffled(rng, most):
        taken = np.empty(groups, np.bool_)
        for group in range(groups):
            taken[group] = effort.visits[group] > sweep
            if effort.visits[group] == JOINT and rng.random() < JOINT_SHARE:
                for part in range(group):
                    if taken[part] and _has(kernels, group, kernels.members[part, 0]):
                        taken[group], taken[part] = True, False
        _sweep(rng, tree, terms, kernels, effort, point, taken, ends)
    return ends[1] - ends[0] if most else 0.0


@helper
def _sweep(
    rng: np.random.Generator,
    tree: Tree,
    terms: Terms,
    kernels: Kernels,
    effort: Effort,
    point: Vector,
    taken: Mask,
    log_likelihoods: Vector,
) -> None:
    """`log_likelihoods` are where the first sweep began, and now."""
    groups, most = len(taken), 0
    for count in effort.counts:
        most = max(most, count)
    points = np.empty((groups, 1 + most + effort.walks, kernels.members.shape[1]))  # the present, candidates, and steps
    counts, largest = np.zeros(groups, np.intp), np.zeros(tree.variances.shape)
    _raise(largest, tree.variances, 0, len(largest))
    for group in range(groups):
        if taken[group]:
            own = points[group]
            for i in range(kernels.sizes[group]):
                own[0, i] = point[kernels.members[group, i]]
            counts[group] = draw(rng, kernels, group, own[1 : 1 + effort.counts[group]])
            for k in range(1 + most, len(own)):
                draw_steps(rng, kernels, group, own[k : k + 1])
            # Every point that the visit can reach, with the present one last.
            for k in range(counts[group], -1, -1):
                for walked in range(2**effort.walks - 1, -1, -1):
                    _go_to(
                        tree.variances, terms, kernels, group, point, _stepped(own, k, walked, effort.walks), largest
                    )
    place_of, wanted, columns, ends = _leaves(rng, terms, kernels, taken, largest, tree.faint)
    path, order = [root_of(tree, columns, ends)], _shuffled(rng, groups)
    for leaf in range(wanted):
        while path[-1].end <= leaf:
            path.pop()
        while path[-1].end - path[-1].first > 1:
            path.append(towards(tree, path[-1], columns, ends, leaf, wanted))
        if math.isnan(log_likelihoods[0]):
            log_likelihoods[0] = log_likelihoods[1] = leaf_log_likelihood(tree, path[-1], columns, ends)
        for group in order:
            if taken[group] and place_of[terms.leaf_of[terms.term_of[kernels.members[group, 0]]]] == leaf:
                own, tally, first = points[group], effort.tally[group], effort.walks * (rng.random() < 0.5)
                for move in range(counts[group] + effort.walks):
                    is_step = not first <= move < first + counts[group]
                    walk = move if move < first else move - counts[group]
                    new = _stepped(own, 0, 1 << walk, effort.walks) if is_step else own[1 + move - first]
                    tally[2 * is_step] += 1
                    if _go_to(tree.variances, terms, kernels, group, point, new, largest):
                        there = leaf_log_likelihood(tree, path[-1], columns, ends)
                        ratio = log_weight(kernels, group, new, not is_step) - log_weight(
                            kernels, group, own[0], not is_step
                        )
                        tally[4] += math.isnan(there)
                        if there - log_likelihoods[1] + ratio > math.log1p(-rng.random()):
                            log_likelihoods[1], tally[2 * is_step + 1] = there, tally[2 * is_step + 1] + 1
                            for i in range(len(new)):
                                own[0, i] = new[i]
                _go_to(tree.variances, terms, kernels, group, point, own[0], largest)


@helper
def _leaves(
    rng: np.random.Generator, terms: Terms, kernels: Kernels, taken: Mask, largest: Matrix, faint: Vector
) -> tuple[Indices, int, Indices, Indices]:
    """Each leaf's place in this sweep, the count of places that move, and their columns as the tree takes them.

    A joint move gives its leaves one place. Those that stand still share the last.
    """
    place_of, wanted = np.full(len(terms.leaf_of) + 1, -1), 0
    rank = _shuffled(rng, len(place_of))
    for group in range(len(taken)):
        first = terms.leaf_of[terms.term_of[kernels.members[group, 0]]]
        for i in range(kernels.sizes[group] * taken[group]):
            other = rank[terms.leaf_of[terms.term_of[kernels.members[group, i]]]]
            for leaf in range(len(rank)):
                rank[leaf] = rank[first] if rank[leaf] == other else rank[leaf]
    for turn in range(len(rank)):
        moves = False
        for group in range(len(taken)):
            moves |= taken[group] and rank[terms.leaf_of[terms.term_of[kernels.members[group, 0]]]] == turn
        for leaf in range(len(rank)):
            place_of[leaf] = wanted if moves and rank[leaf] == turn else place_of[leaf]
        wanted += moves
    columns, ends, count = np.empty(len(faint), np.intp), np.zeros(wanted + 2, np.intp), 0
    for place in range(wanted + 1):
        for column in range(len(faint)):
            if place_of[terms.leaf_of_column[column]] == (place if place < wanted else -1):
                total = 0.0
                for term in range(len(largest)):
                    total += largest[term, column]
                columns[count] = column
                count += total > faint[column]
        ends[place + 1] = count
    return place_of, wanted, columns, ends


@helper
def _go_to(
    variances: Matrix, terms: Terms, kernels: Kernels, group: int, point: Vector, new: Vector, largest: Matrix
) -> bool:
    """Unless the prior forbids it."""
    if log_weight(kernels, group, new, False) == -np.inf:
        return False
    for i in range(kernels.sizes[group]):
        point[kernels.members[group, i]] = new[i]
    done = -1
    for i in range(kernels.sizes[group]):
        term = terms.term_of[kernels.members[group, i]]
        if term != done:
            row, done = variances[term], term
            for column in range(len(row)):
                row[column] = terms.offsets[term, column]
            for place in range(len(point)):
                for column in range(len(row) * (terms.term_of[place] == term)):
                    row[column] += point[place] * terms.slopes[place, column]
            for column in range(len(row)):
                row[column] = math.exp(row[column]) if row[column] > -np.inf else 0.0
            _raise(largest, variances, term, term + 1)
    return True


@helper
def _stepped(points: Matrix, start: int, walked: int, walks: int) -> Vector:
    """One of the points, plus those of the last `walks` rows that the bits of `walked` name."""
    out = points[start].copy()
    for walk in range(walks):
        for i in range(len(out) * (walked >> walk & 1)):
            out[i] += points[len(points) - walks + walk, i]
    return out


@helper
def _raise(largest: Matrix, variances: Matrix, first: int, end: int) -> None:
    for term in range(first, end):
        for column in range(largest.shape[1]):
            largest[term, column] = max(largest[term, column], variances[term, column])


@helper
def _has(kernels: Kernels, group: int, place: int) -> bool:
    for i in range(kernels.sizes[group]):  # noqa: SIM110  (numba has no generator expressions)
        if kernels.members[group, i] == place:
            return True
    return False


@helper
def _shuffled(rng: np.random.Generator, count: int) -> Indices:
    order = np.empty(count, np.intp)
    for k in range(count):
        order[k], other = k, int(rng.random() * (k + 1))
        order[k], order[other] = order[other], k
    return order
