"""Follows a continuous spectrum at single points, by doubling its harmonics until the result settles."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from hpcpta.analysis.approximation import (
    MOST_ROWS,
    OutOfReachError,
    cannot_follow,
    correlated_rows,
    dense_fits,
    leaves_power_out,
)
from hpcpta.analysis.capacity import BASE_BYTES, COPIES, matrix_bytes
from hpcpta.analysis.plan import Plan, choose
from hpcpta.analysis.problem import Problem
from hpcpta.likelihood.reduced.compression import compress
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.model.array import Model
from hpcpta.model.continuous import columns_for, harmonics_of, with_harmonics, without_correlations
from hpcpta.parallel.memory import bytes_per_rank
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import Vector
from hpcpta.sampling.method import Method

# The uncorrelated likelihood looks this many times as far as the correlated one. It needs no large factorisation.
LOOK_AHEAD = 4
MOST_HARMONICS = 2000  # as for any process
STACKS = 6  # of one matrix for each pulsar, that a reduced engine holds
MOST_CHANGE = 0.1  # in ln L at a point, that the harmonics beyond the correlated ones may make
SETTLED_SHARE = 0.01  # by which a doubling may change a statistic that has settled


def plan_for_points(problem: Problem, engine: str, ranks: Ranks, max_dense: int) -> tuple[Problem, Plan | None]:
    """Choose an engine whose ln L is right anywhere in the prior, or None for a DoublingLikelihood. Collective.

    Under "auto" a continuous spectrum is dense up to `max_dense` TOAs in any case. A run file that both asks for the
    reduced engine and accepts its approximation gets that, and the problem that is returned has the finding.
    """
    model = problem.model
    is_affordable = model.toa_count <= MOST_ROWS and dense_fits(model, ranks, ranks.size)
    plan = ranks.agree(lambda: choose(problem, engine, "metropolis", ranks.size, max_dense if is_affordable else 0))
    if plan.engine == "dense" or not leaves_power_out(problem, ranks):
        return problem, plan
    if engine == "reduced" and "approximation" in problem.run_file.accept:
        cause = f"all power above harmonic {harmonics_of(model)} is left out"
        return problem.with_findings([cannot_follow(problem, cause, ranks)], ranks), plan
    if is_affordable:
        reason = "the reduced one would leave out a part of the spectrum"
        return problem, Plan("dense", Method.METROPOLIS, reason, ranks.size)
    return problem, None


def reduced_likelihood(
    problem: Problem, model: Model, ranks: Ranks, keep_white_toas: bool = False
) -> ReducedLikelihood:
    """Return the reduced engine of this model on the problem's data. Collective."""
    pulsars = problem.each_pulsar(lambda index, pulsar: compress(model, index, pulsar, keep_white_toas), ranks)
    return ReducedLikelihood(model, pulsars)


def require_reach(model: Model, harmonics: int, rows: int, ranks: Ranks, most_rows: int = MOST_ROWS) -> None:
    """Raise OutOfReachError unless a rank can take these harmonics, and factorise a matrix of `rows`. Collective."""
    if harmonics > MOST_HARMONICS:
        raise OutOfReachError(f"it takes more than {MOST_HARMONICS:,} harmonics")
    if rows > most_rows:
        raise OutOfReachError(f"following it further takes a matrix of {rows:,} rows")
    columns = columns_for(harmonics)
    basis_bytes = COPIES * 8 * columns * max(pulsar.metadata.toa_count for pulsar in model.pulsars)
    need = BASE_BYTES + max(basis_bytes, matrix_bytes(rows)) + matrix_bytes(columns, STACKS * len(model.pulsars))
    if need > bytes_per_rank(ranks):
        raise OutOfReachError(f"following it further takes {need / 1e9:.1f} GB of memory on each rank")


class DoublingLikelihood:
    """ln L of an array that is too large for the dense engine, with as many harmonics as each point needs.

    The correlations count up to some harmonic, and each pulsar's own power LOOK_AHEAD times as far. That harmonic is
    doubled until the power beyond it changes ln L by less than MOST_CHANGE. Every method is collective.
    """

    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        self._problem = problem
        self._ranks = ranks
        self._engine = cache(self._build_engine)

    def __call__(self, point: Vector) -> float:
        """Return ln L at a vector of free parameters, doubling the continuous spectrum's harmonics until it settles.

        Raises InputError if it does not settle within the harmonics that fit in memory.
        """
        model = self._problem.model
        harmonics = harmonics_of(model)
        evidence = ""
        while True:
            try:
                require_reach(model, LOOK_AHEAD * harmonics, correlated_rows(model, harmonics), self._ranks)
            except OutOfReachError as error:
                if not any(finding.kind == "approximation" for finding in self._problem.findings):
                    refused = cannot_follow(self._problem, f"{evidence}{error}", self._ranks, is_out_of_reach=True)
                    self._problem = self._problem.with_findings([refused], self._ranks)
                return self._value(harmonics_of(model), True, point)
            beyond = self._value(LOOK_AHEAD * harmonics, False, point) - self._value(harmonics, False, point)
            if math.isnan(beyond) or abs(beyond) <= MOST_CHANGE:
                return self._value(harmonics, True, point) + beyond
            evidence = f"at one point the power above harmonic {harmonics} changes ln L by {beyond:.2g}, and "
            harmonics *= 2

    def _value(self, harmonics: int, correlated: bool, point: Vector) -> float:
        """Return the reduced engine's ln L at a point, with so many harmonics, and with or without the correlations."""
        engine = self._engine(harmonics, correlated)
        return self._ranks.on_root(lambda: engine(point))

    def _build_engine(self, harmonics: int, correlated: bool) -> ReducedLikelihood:
        """Return the reduced engine with so many harmonics, and with or without the correlations between pulsars."""
        model = with_harmonics(self._problem.model, harmonics)
        return reduced_likelihood(self._problem, model if correlated else without_correlations(model), self._ranks)


def settle_harmonics(
    problem: Problem, statistics: Callable[[Model], Vector], ranks: Ranks, correlated: bool
) -> Problem:
    """Return the problem with harmonics enough that doubling them hardly changes the model's `statistics`. Collective.

    Each statistic may change by SETTLED_SHARE of its size, or of 1 if that is more. `correlated` says whether they
    take a matrix with all pulsars' coefficients.

    Raises:
        InputError: They do not settle within the harmonics that fit, or within the run file's own `max_harmonic`.
    """
    model = problem.model
    before = statistics(model)
    while True:
        harmonics = 2 * harmonics_of(model)
        rows = min(model.toa_count, correlated_rows(model, harmonics)) if correlated else 0
        try:
            require_reach(model, harmonics, rows, ranks)
        except OutOfReachError as error:
            cause = str(error)
            break
        finer = with_harmonics(model, harmonics)
        after = statistics(finer)
        change = float(np.max(abs(after - before) / np.maximum(abs(after), 1)))
        if not change > SETTLED_SHARE:  # A statistic that is no number is for the caller to judge.
            return replace(problem, model=model)
        if problem.run_file.settings.model.max_harmonic:
            cause = f"twice the harmonics change the result by {change:.0%}"
            break
        model = finer
        before = after
    problem = replace(problem, model=model)
    return problem.with_findings([cannot_follow(problem, cause, ranks, has_dense_engine=correlated)], ranks)
