"""Chooses how many ranks share the work of one chain, or of one likelihood, from the model and the job."""

import math
from dataclasses import replace
from importlib.util import find_spec

from hpcpta.analysis.capacity import ranks_for_memory
from hpcpta.analysis.plan import Plan
from hpcpta.likelihood.reduced.correlated import amplitude_count
from hpcpta.likelihood.reduced.own_noise import unbatched_pulsars
from hpcpta.likelihood.reduced.unbatched import evaluation_cost
from hpcpta.linalg.scalapack import has_scalapack
from hpcpta.model.array import Model
from hpcpta.parallel.ranks import Ranks

SERIAL_SHARE = 0.2  # of a step's work, that a group's leader does alone
LEAST_OPERATIONS = 2e7  # in a rank's share of the pulsars. Fewer take hardly longer than the messages do
# Two ranks are as fast as one at 2,000 rows, and a fifth faster at 5,000 (benchmarks/dense.py).
LEAST_SHARED_ROWS = 4000  # from which a group that is there anyway shares a matrix
ROWS_PER_RANK = 4250  # A group grows for a matrix's sake only while each rank has a square of this side.
# The times of collapsed pulsars' turns stray from their estimates, and are packed unevenly. So a group grows as if the
# costliest took this share of its estimate.
COSTLIEST_SHARE = 0.5
CLOSE_ENOUGH = 1.02  # times the least time, within which the smallest groups are preferred


def with_group_size(plan: Plan, model: Model, asked: int | None, chains: int, ranks: Ranks) -> Plan:
    """Return the plan with the size of group that runs the chains soonest on these ranks. Collective.

    A size that is `asked` for rules, unless a group would have nothing to share.
    """
    rows = factorised_rows(model, plan)
    if asked or ranks.size == 1:
        return replace(plan, group_size=_as_asked(plan, model, asked or 1, rows))
    shares_matrix = _ranks_for_speed(plan, rows) > 1 and has_scalapack(ranks)
    most_speed_up = max(
        _pulsars_speed_up(model, plan, COSTLIEST_SHARE), _ranks_for_speed(plan, rows) if shares_matrix else 1
    )
    least = min(ranks_for_memory(rows, ranks), ranks.size)
    times = {
        size: math.ceil(chains / (ranks.size // size)) / _by_amdahl(min(size, most_speed_up))
        for size in range(least, ranks.size + 1)
    }
    good_enough = CLOSE_ENOUGH * min(times.values())
    return replace(plan, group_size=next(size for size, time in times.items() if time <= good_enough))


def with_largest_group(plan: Plan, model: Model, asked: int | None, ranks: Ranks) -> Plan:
    """Return the plan with the size of group that a job with ranks to spare would have, if each is like these."""
    rows = factorised_rows(model, plan)
    if asked:
        return replace(plan, group_size=_as_asked(plan, model, asked, rows))
    for_matrix = _ranks_for_speed(plan, rows) if find_spec("petsc4py") else 1
    most_speed_up = max(_pulsars_speed_up(model, plan, COSTLIEST_SHARE), for_matrix)
    good_enough = _by_amdahl(most_speed_up) / CLOSE_ENOUGH
    size = next(size for size in range(1, math.ceil(most_speed_up) + 1) if _by_amdahl(size) >= good_enough)
    return replace(plan, group_size=max(size, ranks_for_memory(rows, ranks)))


def size_for_points(rows: int, points: int, asked: int | None, ranks: Ranks) -> int:
    """Return the size of the groups that take turns at so many points, each with a matrix of `rows`. Collective.

    Single ranks lose no time on messages, so groups are only for want of memory, or of points.
    """
    for_speed = 1
    if rows >= LEAST_SHARED_ROWS:
        for_speed = min(asked, ranks.size) if asked else min(_ranks_for_matrix(rows), ranks.size // points)
    if for_speed > 1 and not has_scalapack(ranks):
        for_speed = 1
    return min(ranks.size, max(for_speed, ranks_for_memory(rows, ranks)))


def speed_up(model: Model, plan: Plan) -> float:
    """Return about how many times faster than one rank the plan's group takes a step on the reduced engine."""
    most_speed_up = max(_pulsars_speed_up(model, plan), _ranks_for_speed(plan, factorised_rows(model, plan)))
    return _by_amdahl(min(plan.group_size, most_speed_up))


def factorised_rows(model: Model, plan: Plan) -> int:
    """Return the rows of the large matrix that every step of the plan's sampler factorises, or 0 if it has none."""
    if plan.engine == "dense":
        return model.toa_count
    return amplitude_count(model) if plan.sampler.needs_marginal or model.parameters.sampled_orfs else 0


def _as_asked(plan: Plan, model: Model, size: int, rows: int) -> int:
    """Return the size that was asked for, or 1 if a group would have neither a matrix nor pulsars to share."""
    has_work = plan.engine == "dense" or rows >= LEAST_SHARED_ROWS or len(_shared_pulsars(model, plan)) > 1
    return size if has_work else 1


def _ranks_for_speed(plan: Plan, rows: int) -> int:
    """Return how many ranks pay for a chain's matrix.

    Plain Metropolis on the reduced engine gets one, since its draws would otherwise follow ScaLAPACK's rounding.
    """
    return _ranks_for_matrix(rows) if plan.engine == "dense" or plan.sampler.is_gibbs else 1


def _ranks_for_matrix(rows: int) -> int:
    """Return how many ranks pay for the factorisation of a matrix of so many rows."""
    return max(1, int((rows / ROWS_PER_RANK) ** 2))


def _shared_pulsars(model: Model, plan: Plan) -> list[int]:
    """Return the indices of the pulsars that the plan's sampler takes one by one, and that a group can share out."""
    if plan.engine == "dense":
        return []
    return list(range(len(model.pulsars))) if plan.sampler.is_collapsed else unbatched_pulsars(model)


def _pulsars_speed_up(model: Model, plan: Plan, costliest_share: float = 1.0) -> float:
    """Return the most by which any count of ranks speeds up the work on single pulsars, given the costliest one.

    Collapsed Gibbs gives a cheap pulsar more updates, so that its time grows more slowly than its cost. With that
    sampler, the costliest pulsar counts for `costliest_share` of its estimate.
    """
    power = 0.75 if plan.sampler.is_collapsed else 1.0
    efforts = [evaluation_cost(model, index) ** power for index in _shared_pulsars(model, plan)]
    longest = max(efforts, default=0) * (costliest_share if plan.sampler.is_collapsed else 1)
    return max(1.0, min(len(efforts), sum(efforts) / max(LEAST_OPERATIONS**power, longest)))


def _by_amdahl(shared_speed_up: float) -> float:
    """Return how many times faster a whole step is, if the work that a group shares is so many times faster."""
    return 1 / (SERIAL_SHARE + (1 - SERIAL_SHARE) / shared_speed_up)
