"""Compiled sweeps over a pulsar's processes and ECORRs, on the likelihood without its negligible columns.

A *term* is a process or an ECORR. Terms with one basis share a *leaf* of the elimination tree, at which all other
leaves are integrated out. A *group* is some parameters that are proposed together.

The order of the sweeps, of their leaves and of a leaf's proposals is random. So the whole is reversible, and its end
can be accepted or rejected by the exact likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcpta.likelihood.reduced.block_error import BINS, fitted_error
from hpcpta.likelihood.reduced.leaf_tree import NO_COLUMN, Tree, leaf_log_likelihood, root_of, towards
from hpcpta.linalg.compiled import borrowed, compiled, helper, inlined
from hpcpta.quantities import Indices, Mask, Matrix, Vector
from hpcpta.sampling.proposals.kernel_density import Kernels, fill_independent, fill_steps, group_log_weight, log_prior
from hpcpta.sampling.pulsar_sweep.turn import ACCEPTED, FAILED, STEPS_ACCEPTED, STEPS_TRIED, TRIED

JOINT = -1  # in place of a count of visits: the group joins several signals, and takes over some of their visits
JOINT_SHARE = 0.4  # of those visits
SMALL_NODE = 20  # rows, up to which splitting a node of the tree costs more than it saves


class Terms(NamedTuple):
    """Log-linear spectra: ln of a term's variances is its offsets, plus each parameter times that one's slopes.

    A discrete parameter's row of `slopes` holds thresholds instead: a column has no variance while it is below them.
    """

    term_of: Indices  # by parameter
    is_discrete: Mask  # by parameter
    leaf_of: Indices  # by term
    spans: Indices  # (terms, 2), unsigned: the first and the end of the columns that hold all of a term's
    leaf_of_column: Indices
    offsets: Matrix  # (terms, columns)
    slopes: Matrix  # (parameters, columns)


class Effort(NamedTuple):
    """How many proposals each group of parameters gets. The joint groups come last."""

    visits: Indices  # by group
    candidates: Indices  # by group: independent ones in a visit
    walks: int  # random-walk steps in a visit, which come before or after those


class Outcome(NamedTuple):
    """Room for what the sweeps report."""

    tally: Indices  # (groups, TALLY_SIZE)
    sums: Matrix  # (2, BINS): those of the blocks' fitted error, at the start and at the end


@compiled
def run_sweeps(
    rng: np.random.Generator,
    tree: Tree,
    terms: Terms,
    kernels: Kernels,
    effort: Effort,
    point: Vector,
    outcome: Outcome,
) -> tuple[float, float]:
    """Update a pulsar's spectral parameters by Metropolis sweeps.

    `point` holds just those parameters, and is changed in place. The tree's variances of their terms are set to match.
    Returns the gain in the approximate ln L, and the part of it that is the blocks' fitted error.
    """
    tree, terms, kernels, effort, point = borrowed((tree, terms, kernels, effort, point))
    for term in range(len(terms.leaf_of)):
        _set_term(tree, terms, term, point)
    error_at_start = fitted_error(tree.bins, tree.error_fit, tree.totals, outcome.sums[0])
    groups = len(effort.visits)
    sweeps = 0
    for visits in effort.visits:
        sweeps = max(sweeps, visits)
    log_likelihoods = np.empty(len(tree.matrices))
    for block in range(len(log_likelihoods)):
        log_likelihoods[block] = np.nan
    gain = 0.0
    for sweep in _permutation(rng, sweeps):
        is_visited = np.empty(groups, np.bool_)
        for group in range(groups):
            is_visited[group] = effort.visits[group] > sweep
            if effort.visits[group] == JOINT and rng.random() < JOINT_SHARE:
                for single in range(group):
                    if is_visited[single] and _is_member(kernels, group, kernels.members[single, 0]):
                        is_visited[group] = True
                        is_visited[single] = False
        gain += _sweep(rng, tree, terms, kernels, effort, point, is_visited, log_likelihoods, outcome.tally)
    return gain, fitted_error(tree.bins, tree.error_fit, tree.totals, outcome.sums[1]) - error_at_start


@helper
def _sweep(
    rng: np.random.Generator,
    tree: Tree,
    terms: Terms,
    kernels: Kernels,
    effort: Effort,
    point: Vector,
    is_visited: Mask,
    log_likelihoods: Vector,
    tallies: Indices,
) -> float:
    """Visit some groups of a pulsar's spectral parameters once each, leaf by leaf, and return the gain in ln L.

    All proposals are drawn first, since they decide which columns stay negligible throughout. `log_likelihoods` holds
    each block's approximate ln L, or NaN until that is first needed. It is updated in place, as `point` is.
    """
    groups = len(is_visited)
    most_candidates = 0
    for count in effort.candidates:
        most_candidates = max(most_candidates, count)
    # A group's rows are its present values, its independent candidates, and last its random-walk steps.
    proposals = np.empty((groups, 1 + most_candidates + effort.walks, kernels.members.shape[1]))
    candidates = np.empty(groups, np.intp)
    largest_logs = np.empty(terms.offsets.shape)
    for term in range(len(largest_logs)):
        for column in range(*_span(terms, term)):
            largest_logs[term, column] = -np.inf
    logs = np.empty(len(tree.totals))
    for group in range(groups):
        if is_visited[group]:
            rows = proposals[group]
            for i in range(kernels.sizes[group]):
                rows[0, i] = point[kernels.members[group, i]]
            candidates[group] = fill_independent(rng, kernels, group, rows[1 : 1 + effort.candidates[group]])
            for k in range(1 + most_candidates, len(rows)):
                fill_steps(rng, kernels, group, rows[k : k + 1])
            # Every point that the visit can reach, with the present one last.
            for k in range(candidates[group], -1, -1):
                for step_bits in range(2**effort.walks - 1, -1, -1):
                    reachable = _with_steps(rows, k, step_bits, effort.walks)
                    _raise_largest(largest_logs, logs, terms, kernels, group, point, reachable)

    position_of, moving = _arrange_leaves(rng, terms, kernels, is_visited)
    matrix_rows, columns, ends = _arrange_columns(tree, terms, position_of, moving, largest_logs)
    blocks = len(tree.matrices)
    # Each block's path from its root: the node at depth d is paths[d * blocks + block].
    paths = []
    places = np.empty(blocks, np.intp)  # in `paths`, of each block's deepest node
    for block in range(blocks):
        paths.append(root_of(tree, block, matrix_rows[block], ends[block]))
        places[block] = block
    for place in range(moving * blocks):
        paths.append(paths[place])
    order = _permutation(rng, groups)
    proposed = np.empty(blocks)
    sums = np.empty(BINS)
    error = fitted_error(tree.bins, tree.error_fit, tree.totals, sums)
    gain = 0.0
    weight = 0.0  # of the present values of the group that is visited
    for leaf in range(moving):
        for block in range(blocks):
            if ends[block, leaf] == ends[block, leaf + 1]:
                continue
            while paths[places[block]].end <= leaf:
                places[block] -= blocks
            node = paths[places[block]]
            while node.end - node.first > 1 and len(node.rows) > SMALL_NODE:
                node = towards(tree, node, columns[block], ends[block], leaf, moving)
                places[block] += blocks
                paths[places[block]] = node
            if math.isnan(log_likelihoods[block]):
                log_likelihoods[block] = leaf_log_likelihood(tree, node, columns[block], ends[block])
        for group in order:
            if not is_visited[group] or position_of[terms.leaf_of[terms.term_of[kernels.members[group, 0]]]] != leaf:
                continue
            rows = proposals[group]
            tally = tallies[group]
            steps_before = effort.walks if rng.random() < 0.5 else 0
            for number in range(candidates[group] + effort.walks):
                is_independent = steps_before <= number < steps_before + candidates[group]
                if is_independent:
                    new = rows[1 + number - steps_before]
                else:
                    step = number if number < steps_before else number - candidates[group]
                    new = _with_steps(rows, 0, 1 << step, effort.walks)
                tally[TRIED if is_independent else STEPS_TRIED] += 1
                if not is_independent or number == steps_before:  # The candidates come in a row, and share this.
                    weight = group_log_weight(kernels, group, rows[0], is_independent)
                if not _set_group(tree, terms, kernels, group, point, new):
                    continue
                new_error = fitted_error(tree.bins, tree.error_fit, tree.totals, sums)
                change = new_error - error
                for block in range(blocks):
                    proposed[block] = log_likelihoods[block]
                    if ends[block, leaf] < ends[block, leaf + 1]:
                        proposed[block] = leaf_log_likelihood(tree, paths[places[block]], columns[block], ends[block])
                        change += tree.signs[block] * (proposed[block] - log_likelihoods[block])
                new_weight = group_log_weight(kernels, group, new, is_independent)
                tally[FAILED] += math.isnan(change)
                if change + new_weight - weight > math.log1p(-rng.random()):
                    gain += change
                    error = new_error
                    weight = new_weight
                    for block in range(blocks):
                        log_likelihoods[block] = proposed[block]
                    tally[ACCEPTED if is_independent else STEPS_ACCEPTED] += 1
                    for i in range(len(new)):
                        rows[0, i] = new[i]
            _set_group(tree, terms, kernels, group, point, rows[0])
    return gain


@helper
def _arrange_leaves(rng: np.random.Generator, terms: Terms, kernels: Kernels, is_visited: Mask) -> tuple[Indices, int]:
    """Put the leaves of a pulsar's elimination tree in a random order for one sweep.

    The leaves of a joint group share a position, and those that no visited group moves share the last. Returns each
    leaf's position (-1 for the last), and the count of positions that move.
    """
    position_of = np.empty(len(terms.leaf_of) + 1, np.intp)
    for leaf in range(len(position_of)):
        position_of[leaf] = -1
    rank_of = _permutation(rng, len(position_of))
    for group in range(len(is_visited)):
        if is_visited[group]:
            first_leaf = terms.leaf_of[terms.term_of[kernels.members[group, 0]]]
            for i in range(kernels.sizes[group]):
                merged_rank = rank_of[terms.leaf_of[terms.term_of[kernels.members[group, i]]]]
                for leaf in range(len(rank_of)):
                    if rank_of[leaf] == merged_rank:
                        rank_of[leaf] = rank_of[first_leaf]
    moving = 0
    for rank in range(len(rank_of)):
        moves = False
        for group in range(len(is_visited)):
            moves |= is_visited[group] and rank_of[terms.leaf_of[terms.term_of[kernels.members[group, 0]]]] == rank
        if moves:
            for leaf in range(len(rank_of)):
                if rank_of[leaf] == rank:
                    position_of[leaf] = moving
            moving += 1
    return position_of, moving


@helper
def _arrange_columns(
    tree: Tree, terms: Terms, position_of: Indices, moving: int, largest_logs: Matrix
) -> tuple[Indices, Indices, Indices]:
    """Sort the columns of each block by the position of their leaf, without those that stay negligible.

    `largest_logs`, (terms, columns), has ln of the greatest variances that the sweep can reach, where they can change.
    Returns, with a row for each block: the columns' rows in its matrix; their columns in the pulsar; and where each
    position's columns end.
    """
    largest = np.empty(len(tree.totals))
    for column in range(len(largest)):
        largest[column] = tree.variances[-1, column]
    for term in range(len(largest_logs)):
        for column in range(*_span(terms, term)):
            moves = largest_logs[term, column] > -np.inf
            largest[column] += math.exp(largest_logs[term, column]) if moves else tree.variances[term, column]
    matrix_rows = np.empty(tree.columns.shape, np.intp)
    columns = np.empty(tree.columns.shape, np.intp)
    ends = np.empty((len(columns), moving + 2), np.intp)
    for block in range(len(columns)):
        count = ends[block, 0] = 0
        for position in range(moving + 1):
            wanted = position if position < moving else -1
            for row in range(tree.columns.shape[1]):
                column = tree.columns[block, row]
                if column == NO_COLUMN or position_of[terms.leaf_of_column[column]] != wanted:
                    continue
                if largest[column] > tree.negligible[column]:
                    matrix_rows[block, count] = row
                    columns[block, count] = column
                    count += 1
            ends[block, position + 1] = count
    return matrix_rows, columns, ends


@helper
def _set_group(tree: Tree, terms: Terms, kernels: Kernels, group: int, point: Vector, new: Vector) -> bool:
    """Give a group of the point's parameters these new values, and update the tree's variances.

    Returns False, and changes nothing, if the prior forbids the values.
    """
    if not _set_values(kernels, group, point, new):
        return False
    for term in range(len(terms.leaf_of)):
        if _moves_term(terms, kernels, group, term):
            _set_term(tree, terms, term, point)
    return True


@helper
def _set_term(tree: Tree, terms: Terms, term: int, point: Vector) -> None:
    """Give the tree the variances that a term has at this point, unless none of the parameters is that term's."""
    is_swept = False
    for parameter in range(len(point)):
        is_swept |= terms.term_of[parameter] == term
    if not is_swept:
        return
    row = tree.variances[term]
    _fill_logs(row, terms, term, point)
    previous_log = -np.inf
    variance = 0.0
    for column in range(*_span(terms, term)):
        if row[column] != previous_log:  # A sine and its cosine share one exponential, which is slow.
            previous_log = row[column]
            variance = math.exp(previous_log)
        row[column] = variance
        tree.totals[column] = 0.0
    for other in range(len(tree.variances)):
        for column in range(*_span(terms, term)):
            tree.totals[column] += tree.variances[other, column]


@helper
def _raise_largest(
    largest_logs: Matrix, logs: Vector, terms: Terms, kernels: Kernels, group: int, point: Vector, new: Vector
) -> None:
    """Give a group of the point's parameters these new values, and raise `largest_logs` to ln of its terms' variances.

    Nothing changes if the prior forbids the values. `logs` is room for one term.
    """
    if not _set_values(kernels, group, point, new):
        return
    for term in range(len(terms.leaf_of)):
        if _moves_term(terms, kernels, group, term):
            _fill_logs(logs, terms, term, point)
            for column in range(*_span(terms, term)):
                largest_logs[term, column] = max(largest_logs[term, column], logs[column])


@helper
def _set_values(kernels: Kernels, group: int, point: Vector, new: Vector) -> bool:
    """Give a group of the point's parameters these new values and return True, unless the prior forbids them."""
    if log_prior(kernels.priors[group], new, kernels.sizes[group]) == -np.inf:
        return False
    for i in range(kernels.sizes[group]):
        point[kernels.members[group, i]] = new[i]
    return True


@helper
def _moves_term(terms: Terms, kernels: Kernels, group: int, term: int) -> bool:
    """Return whether any of a group's parameters belongs to this term."""
    moves = False
    for i in range(kernels.sizes[group]):
        moves |= terms.term_of[kernels.members[group, i]] == term
    return moves


@helper
def _fill_logs(logs: Vector, terms: Terms, term: int, point: Vector) -> None:
    """Write to `logs` ln of the variance that a term gives each column of its span at this point."""
    for column in range(*_span(terms, term)):
        logs[column] = terms.offsets[term, column]
    for parameter in range(len(point)):
        if terms.term_of[parameter] != term:
            continue
        value = point[parameter]
        if terms.is_discrete[parameter]:
            for column in range(*_span(terms, term)):
                if value < terms.slopes[parameter, column]:
                    logs[column] = -np.inf
        else:
            for column in range(*_span(terms, term)):
                logs[column] += value * terms.slopes[parameter, column]


@inlined
def _span(terms: Terms, term: int) -> tuple[int, int]:
    """Return the first and the end of the columns among which a term has variance."""
    return terms.spans[term, 0], terms.spans[term, 1]


@helper
def _with_steps(rows: Matrix, start: int, step_bits: int, walks: int) -> Vector:
    """Return rows[start] plus some random-walk steps: those of the last `walks` rows whose bits are set."""
    total = rows[start].copy()
    for step in range(walks):
        if step_bits >> step & 1:
            for i in range(len(total)):
                total[i] += rows[len(rows) - walks + step, i]
    return total


@helper
def _is_member(kernels: Kernels, group: int, parameter: int) -> bool:
    """Return whether the parameter is one of those that this group of the kernels proposes."""
    for i in range(kernels.sizes[group]):  # noqa: SIM110  (numba has no generator expressions)
        if kernels.members[group, i] == parameter:
            return True
    return False


@helper
def _permutation(rng: np.random.Generator, count: int) -> Indices:
    """Return the integers below `count` in random order."""
    order = np.empty(count, np.intp)
    for k in range(count):
        order[k] = k
        other = int(rng.random() * (k + 1))
        order[k], order[other] = order[other], order[k]
    return order
