"""Compiled sweeps over a pulsar's processes and ECORRs, on its block approximation.

The order of the sweeps, of their groups and of a group's proposals is random. So the whole is reversible, and its end
can be accepted or rejected by the exact likelihood.
"""

import math

import numpy as np

from hpcpta.likelihood.reduced.block_error import fitted_error
from hpcpta.likelihood.reduced.block_likelihood import Blocks, blocks_log_likelihood
from hpcpta.linalg.compiled import borrowed, compiled, helper
from hpcpta.quantities import Indices, Matrix, Vector
from hpcpta.sampling.proposals.kernel_density import Kernels, fill_independent, fill_steps, group_log_weight
from hpcpta.sampling.pulsar_sweep.log_linear import State, Terms, set_group, set_terms
from hpcpta.sampling.pulsar_sweep.turn import ACCEPTED, FAILED, STEPS_ACCEPTED, STEPS_TRIED, TRIED
from hpcpta.sampling.pulsar_sweep.visits import Effort, permutation, sweep_order, visited_groups


@compiled
def sweep_on_blocks(
    rng: np.random.Generator,
    blocks: Blocks,
    terms: Terms,
    kernels: Kernels,
    effort: Effort,
    state: State,
    tallies: Indices,
    sums: Matrix,
) -> tuple[float, float]:
    """Update a pulsar's spectral parameters by Metropolis sweeps on its blocks, with their fitted error added.

    The proposals are counted in `tallies`, (groups, TALLY_SIZE). `sums`, (2, BINS), gets the bins' sums at the start
    and at the end. Returns the gain in the approximate ln L, and the part of it that is the fitted error.
    """
    blocks, terms, kernels, state = borrowed((blocks, terms, kernels, state))
    set_terms(state, terms)
    error_at_start = fitted_error(blocks.bins, blocks.error_fit, state.totals, sums[0])
    log_likelihood = at_start = blocks_log_likelihood(blocks, state.totals) + error_at_start
    for sweep in sweep_order(rng, effort):
        is_visited = visited_groups(rng, kernels, effort, sweep)
        for group in permutation(rng, len(is_visited)):
            if is_visited[group]:
                log_likelihood = _visit(
                    rng, blocks, terms, kernels, effort, state, group, log_likelihood, tallies[group], sums[1]
                )
    error_at_end = fitted_error(blocks.bins, blocks.error_fit, state.totals, sums[1])
    return log_likelihood - at_start, error_at_end - error_at_start


@helper
def _visit(
    rng: np.random.Generator,
    blocks: Blocks,
    terms: Terms,
    kernels: Kernels,
    effort: Effort,
    state: State,
    group: int,
    log_likelihood: float,
    tally: Indices,
    sums: Vector,
) -> float:
    """Make one visit's proposals for a group, from a point with this approximate ln L, and return that at the end."""
    size = kernels.sizes[group]
    rows = np.empty((2, kernels.members.shape[1]))
    old = rows[0]
    new = rows[1]
    for i in range(size):
        old[i] = state.point[kernels.members[group, i]]
    steps_before = effort.walks if rng.random() < 0.5 else 0
    weight = 0.0  # of the old values
    for number in range(effort.candidates[group] + effort.walks):
        is_independent = steps_before <= number < steps_before + effort.candidates[group]
        if not is_independent or number == steps_before:  # The candidates come in a row, and share this.
            weight = group_log_weight(kernels, group, old, is_independent)
        if not is_independent:
            fill_steps(rng, kernels, group, rows[1:])
            for i in range(size):
                new[i] += old[i]
        elif not fill_independent(rng, kernels, group, rows[1:]):
            continue
        tally[TRIED if is_independent else STEPS_TRIED] += 1
        if not set_group(state, terms, kernels, group, new):
            continue
        proposed = blocks_log_likelihood(blocks, state.totals)
        proposed += fitted_error(blocks.bins, blocks.error_fit, state.totals, sums)
        new_weight = group_log_weight(kernels, group, new, is_independent)
        tally[FAILED] += math.isnan(proposed)
        if proposed - log_likelihood + new_weight - weight > math.log1p(-rng.random()):
            log_likelihood = proposed
            weight = new_weight
            tally[ACCEPTED if is_independent else STEPS_ACCEPTED] += 1
            for i in range(size):
                old[i] = new[i]
    set_group(state, terms, kernels, group, old)
    return log_likelihood
