"""The maximum likelihood, from several starts, and the Fisher matrix there."""

import logging
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpcpta.analysis.engines import Engines, engines_for
from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import Source, read_run_file
from hpcpta.commands.run import plan_sampling
from hpcpta.errors import InputError, some_of
from hpcpta.inference.fisher import Fisher, fisher_matrix
from hpcpta.inference.maximum import Maximum, maximise
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import Matrix, Vector
from hpcpta.runner.job import working
from hpcpta.sampling.blocked.sampler import Blocked
from hpcpta.sampling.chain import advance, chain_rng, dispersed_start
from hpcpta.store.atomic import make_folder, read_document, refuse_to_overwrite, write_document

log = logging.getLogger(__name__)
T = TypeVar("T")
R = TypeVar("R")

WARM_UP_CYCLES = 100
SAME_MAXIMUM = 0.05  # in ln L


def fit(run_file: Source, out: str | os.PathLike[str], *, starts: int = 4, comm: Any = None) -> dict[str, Any]:
    """Find the maximum likelihood within the priors' bounds. Writes fit.json in `out`, and returns its content."""
    if starts < 1:
        raise InputError(f"starts is {starts}. Ask for at least one.")
    path = Path(out) / "fit.json"
    with working(comm) as ranks:
        given = ranks.on_root(lambda: read_run_file(run_file))
        ranks.on_root(lambda: refuse_to_overwrite([path]))
        problem = load_problem(given, ranks, given.settings.sampler.ranks_per_chain)
        plan = ranks.agree(lambda: plan_sampling(problem))
        with engines_for(problem, plan, ranks, most_groups=ranks.size) as engines:
            ranks.on_root(lambda: make_folder(path.parent))
            ranks.on_root(
                lambda: log.info(f"Searching from {starts} starts, with the {plan.engine} engine ({plan.reason}).")
            )
            ranks.on_root(engines.compile)
            maxima, best, fisher = find_maximum(problem, engines, ranks, starts)
        ranks.on_root(lambda: write_document(path, _described(problem, plan.engine, maxima, best, fisher)))
        return ranks.on_root(lambda: read_document(path))


def find_maximum(
    problem: Problem, engines: Engines, ranks: Ranks, starts: int
) -> tuple[list[Maximum], Maximum, Fisher]:
    """What each start reached, the best of all, and its Fisher matrix."""
    prior = problem.model.parameters.prior

    def shared(work: Callable[[T], R], items: Sequence[T] | Matrix) -> list[R]:
        mine = range(engines.group_index or 0, len(items), engines.groups)
        done = ranks.agree(lambda: engines.lead(lambda: {index: work(items[index]) for index in mine}))
        merged = {index: result for part in ranks.allgather(done or {}) for index, result in part.items()}
        return [merged[index] for index in range(len(items))]

    searches = shared(lambda index: _search(problem, engines, index), range(starts))
    best, directions = max(searches, key=lambda search: search[0].log_likelihood)
    if engines.plan.engine == "dense" and engines.reduced:
        [best] = shared(lambda start: maximise(engines.likelihood, prior, start, directions), [best.point])
    scales = np.linalg.norm(directions, axis=1)
    fisher = fisher_matrix(lambda points: np.array(shared(engines.likelihood, points)), best, prior, scales)
    return [maximum for maximum, _ in searches], best, fisher


def _search(problem: Problem, engines: Engines, index: int) -> tuple[Maximum, Matrix]:
    """A short chain leads from a draw of the prior to the peak, and shows its scales. The reduced engine is cheaper."""
    prior, rng = problem.model.parameters.prior, chain_rng(problem.run_file.settings.sampler.seed, index)
    if not engines.reduced:
        directions = np.diag(prior.spread() / 10)
        return maximise(
            engines.likelihood, prior, dispersed_start(rng, prior, engines.likelihood).point, directions
        ), directions
    sampler = Blocked(engines.reduced, WARM_UP_CYCLES)
    draws = advance(sampler, sampler.start(rng), 2 * WARM_UP_CYCLES)[:, :-1]
    # Each process's amplitude and slope lie along a ridge, and its directions are conjugate from the start.
    parts = np.array([parameter.part for parameter in problem.model.parameters.free])
    covariance = np.cov(draws.T) * (parts[:, None] == parts) + np.diag((1e-4 * prior.spread()) ** 2)
    directions = np.linalg.cholesky(covariance)
    start: Vector = max(draws[::10], key=lambda point: np.nan_to_num(engines.reduced(point), nan=-math.inf))  # type: ignore[misc]
    return maximise(engines.reduced, prior, start, directions), directions


def _described(problem: Problem, engine: str, maxima: list[Maximum], best: Maximum, fisher: Fisher) -> dict[str, Any]:
    names, covariance = problem.model.parameters.names, fisher.covariance()
    errors = np.full(len(names), np.nan)
    if covariance is not None:
        errors[fisher.indices] = np.sqrt(covariance.diagonal())
    else:
        log.warning("The Fisher matrix is not positive, so it gives no errors: the data leave a direction free.")
    if best.on_boundary.any():
        held = some_of(name for name, there in zip(names, best.on_boundary, strict=True) if there)
        log.warning(f"The maximum is on the boundary of the prior in {held}. The Fisher matrix holds these fixed.")
    if not best.converged:
        log.warning("The search had not settled when it reached its limit of iterations.")
    reached = [maximum.log_likelihood for maximum in maxima]
    parameters = {
        name: {"value": float(best.point[i]), "error": float(errors[i]), "on_boundary": bool(best.on_boundary[i])}
        | ({"truth": problem.truth[name]} if problem.truth else {})
        for i, name in enumerate(names)
    }
    return {
        "engine": engine,
        "log_likelihood": best.log_likelihood,
        "converged": best.converged,
        "on_boundary": bool(best.on_boundary.any()),
        "starts": reached,
        "starts_at_maximum": sum(value > max(reached) - SAME_MAXIMUM for value in reached),
        "parameters": parameters,
        "fisher": {
            "names": [names[index] for index in fisher.indices],
            "positive": covariance is not None,
            "matrix": fisher.matrix.tolist(),
            "covariance": None if covariance is None else covariance.tolist(),
        },
    }
