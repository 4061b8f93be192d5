"""Compiled sweeps over a pulsar's processes and ECORRs, on the likelihood without its negligible columns.

Terms with one basis share a *leaf* of the elimination tree, at which all other leaves are integrated out.

The order of the sweeps, of their leaves and of a leaf's proposals is random. So the whole is reversible, and its end
can be accepted or rejected by the exact likelihood.
"""

import math

import numpy as np

from hpcpta.likelihood.reduced.leaf_tree import Tree, leaf_log_likelihood, root_of, towards
from hpcpta.linalg.compiled import borrowed, compiled, helper
from hpcpta.quantities import Indices, Mask, Matrix, Vector
from hpcpta.sampling.proposals.kernel_density import Kernels, fill_independent, fill_steps, group_log_weight
from hpcpta.sampling.pulsar_sweep.log_linear import (
    State,
    Terms,
    fill_logs,
    moves_term,
    set_group,
    set_terms,
    set_values,
    span_of,
)
from hpcpta.sampling.pulsar_sweep.turn import ACCEPTED, FAILED, STEPS_ACCEPTED, STEPS_TRIED, TRIED
from hpcpta.sampling.pulsar_sweep.visits import Effort, permutation, sweep_order, visited_groups

SMALL_NODE = 20  # rows, up to which splitting a node of the tree costs more than it saves


@compiled
def sweep_on_tree(
    rng: np.random.Generator, tree: Tree, terms: Terms, kernels: Kernels, effort: Effort, state: State, tallies: Indices
) -> float:
    """Update a pulsar's spectral parameters by Metropolis sweeps, and return the gain in the approximate ln L.

    The proposals are counted in `tallies`, (groups, TALLY_SIZE).
    """
    tree, terms, kernels, state = borrowed((tree, terms, kernels, state))
    set_terms(state, terms)
    gain = 0.0
    log_likelihood = np.nan
    for sweep in sweep_order(rng, effort):
        is_visited = visited_groups(rng, kernels, effort, sweep)
        log_likelihood, of_sweep = _sweep(rng, tree, terms, kernels, effort, state, is_visited, log_likelihood, tallies)
        gain += of_sweep
    return gain


@helper
def _sweep(
    rng: np.random.Generator,
    tree: Tree,
    terms: Terms,
    kernels: Kernels,
    effort: Effort,
    state: State,
    is_visited: Mask,
    log_likelihood: float,
    tallies: Indices,
) -> tuple[float, float]:
    """Visit some groups once each, leaf by leaf, and return the approximate ln L at the end, and the gain in it.

    All proposals are drawn first, since they decide which columns stay negligible throughout. `log_likelihood` is NaN
    until it has first been needed.
    """
    point = state.point
    groups = len(is_visited)
    most_candidates = 0
    for count in effort.candidates:
        most_candidates = max(most_candidates, count)
    # A group's rows are its present values, its independent candidates, and last its random-walk steps.
    proposals = np.empty((groups, 1 + most_candidates + effort.walks, kernels.members.shape[1]))
    candidates = np.empty(groups, np.intp)
    largest_logs = np.empty(terms.offsets.shape)
    for term in range(len(largest_logs)):
        for column in range(*span_of(terms, term)):
            largest_logs[term, column] = -np.inf
    logs = np.empty(len(state.totals))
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
    columns, ends = _arrange_columns(tree, terms, state, position_of, moving, largest_logs)
    path = [root_of(tree, columns, ends)]  # from the root to the present node
    order = permutation(rng, groups)
    gain = 0.0
    weight = 0.0  # of the present values of the group that is visited
    for leaf in range(moving):
        while path[-1].end <= leaf:
            path.pop()
        node = path[-1]
        while node.end - node.first > 1 and len(node.rows) > SMALL_NODE:
            node = towards(tree, state.totals, node, columns, ends, leaf, moving)
            path.append(node)
        if math.isnan(log_likelihood):
            log_likelihood = leaf_log_likelihood(tree, state.totals, node, columns, ends)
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
                if not set_group(state, terms, kernels, group, new):
                    continue
                proposed = leaf_log_likelihood(tree, state.totals, node, columns, ends)
                new_weight = group_log_weight(kernels, group, new, is_independent)
                tally[FAILED] += math.isnan(proposed - log_likelihood)
                if proposed - log_likelihood + new_weight - weight > math.log1p(-rng.random()):
                    gain += proposed - log_likelihood
                    log_likelihood = proposed
                    weight = new_weight
                    tally[ACCEPTED if is_independent else STEPS_ACCEPTED] += 1
                    for i in range(len(new)):
                        rows[0, i] = new[i]
            set_group(state, terms, kernels, group, rows[0])
    return log_likelihood, gain


@helper
def _arrange_leaves(rng: np.random.Generator, terms: Terms, kernels: Kernels, is_visited: Mask) -> tuple[Indices, int]:
    """Put the leaves of a pulsar's elimination tree in a random order for one sweep.

    The leaves of a joint group share a position, and those that no visited group moves share the last. Returns each
    leaf's position (-1 for the last), and the count of positions that move.
    """
    position_of = np.empty(len(terms.leaf_of) + 1, np.intp)
    for leaf in range(len(position_of)):
        position_of[leaf] = -1
    rank_of = permutation(rng, len(position_of))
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
    tree: Tree, terms: Terms, state: State, position_of: Indices, moving: int, largest_logs: Matrix
) -> tuple[Indices, Indices]:
    """Sort the pulsar's columns by the position of their leaf, without those that stay negligible.

    `largest_logs`, (terms, columns), has ln of the greatest variances that the sweep can reach, where they can change.
    Returns the columns, and where each position's end.
    """
    largest = np.empty(len(state.totals))
    for column in range(len(largest)):
        largest[column] = state.variances[-1, column]
    for term in range(len(largest_logs)):
        for column in range(*span_of(terms, term)):
            moves = largest_logs[term, column] > -np.inf
            largest[column] += math.exp(largest_logs[term, column]) if moves else state.variances[term, column]
    columns = np.empty(len(largest), np.intp)
    ends = np.empty(moving + 2, np.intp)
    count = ends[0] = 0
    for position in range(moving + 1):
        wanted = position if position < moving else -1
        for column in range(len(largest)):
            if position_of[terms.leaf_of_column[column]] == wanted and largest[column] > tree.negligible[column]:
                columns[count] = column
                count += 1
        ends[position + 1] = count
    return columns, ends


@helper
def _raise_largest(
    largest_logs: Matrix, logs: Vector, terms: Terms, kernels: Kernels, group: int, point: Vector, new: Vector
) -> None:
    """Give a group of the point's parameters these new values, and raise `largest_logs` to ln of its terms' variances.

    Nothing changes if the prior forbids the values. `logs` is room for one term.
    """
    if not set_values(kernels, group, point, new):
        return
    for term in range(len(terms.leaf_of)):
        if moves_term(terms, kernels, group, term):
            fill_logs(logs, terms, term, point)
            for column in range(*span_of(terms, term)):
                largest_logs[term, column] = max(largest_logs[term, column], logs[column])


@helper
def _with_steps(rows: Matrix, start: int, step_bits: int, walks: int) -> Vector:
    """Return rows[start] plus some random-walk steps: those of the last `walks` rows whose bits are set."""
    total = rows[start].copy()
    for step in range(walks):
        if step_bits >> step & 1:
            for i in range(len(total)):
                total[i] += rows[len(rows) - walks + step, i]
    return total
