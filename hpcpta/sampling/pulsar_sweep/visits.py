"""How many proposals a sweep makes for each *group*, which is some parameters that are proposed together."""

from typing import NamedTuple

import numpy as np

from hpcpta.linalg.compiled import helper
from hpcpta.quantities import Indices, Mask
from hpcpta.sampling.proposals.kernel_density import Kernels

JOINT = -1  # in place of a count of visits: the group joins several signals, and takes over some of their visits
JOINT_SHARE = 0.4  # of those visits


class Effort(NamedTuple):
    """How many proposals each group of parameters gets. The joint groups come last."""

    visits: Indices  # by group
    candidates: Indices  # by group: independent ones in a visit
    walks: int  # random-walk steps in a visit, which come before or after those


@helper
def sweep_order(rng: np.random.Generator, effort: Effort) -> Indices:
    """Return the numbers of the sweeps in random order. There are as many as the most visits to any group."""
    count = 0
    for visits in effort.visits:
        count = max(count, visits)
    return permutation(rng, count)


@helper
def visited_groups(rng: np.random.Generator, kernels: Kernels, effort: Effort, sweep: int) -> Mask:
    """Return which groups the sweep of this number visits."""
    is_visited = np.empty(len(effort.visits), np.bool_)
    for group in range(len(is_visited)):
        is_visited[group] = effort.visits[group] > sweep
        if effort.visits[group] == JOINT and rng.random() < JOINT_SHARE:
            for single in range(group):
                if is_visited[single] and _is_member(kernels, group, kernels.members[single, 0]):
                    is_visited[group] = True
                    is_visited[single] = False
    return is_visited


@helper
def permutation(rng: np.random.Generator, count: int) -> Indices:
    """Return the integers below `count` in random order."""
    order = np.empty(count, np.intp)
    for k in range(count):
        order[k] = k
        other = int(rng.random() * (k + 1))
        order[k], order[other] = order[other], order[k]
    return order


@helper
def _is_member(kernels: Kernels, group: int, parameter: int) -> bool:
    """Return whether the parameter is one of those that this group of the kernels proposes."""
    for i in range(kernels.sizes[group]):  # noqa: SIM110  (numba has no generator expressions)
        if kernels.members[group, i] == parameter:
            return True
    return False
