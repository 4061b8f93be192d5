"""What a study measures on one mock array. Each measure gives the columns of one row of results.csv."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, TypeVar

import numpy as np

from hpcpta.analysis.capacity import require_room
from hpcpta.analysis.engines import Engines, Plan, choose, engines_for
from hpcpta.analysis.problem import EIGEN_MATRICES, MAX_EIGEN_TOAS, Problem
from hpcpta.commands.fit import find_maximum
from hpcpta.commands.run import plan_sampling
from hpcpta.errors import InputError
from hpcpta.inference.amplitude import expected_snr, measured_snr
from hpcpta.inference.calibration import RANKED_DRAWS
from hpcpta.inference.fisher import Fisher, fisher_matrix
from hpcpta.inference.maximum import Maximum, box_of, maximise
from hpcpta.likelihood.eigenmodes import AlikeLikelihood, are_alike, dense_modes, reduced_modes
from hpcpta.likelihood.reduced.engine import obstacle
from hpcpta.model.array import Model
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import Array, Vector
from hpcpta.sampling.chain import advance, chain_rng
from hpcpta.sampling.convergence import diagnose, next_check
from hpcpta.store.study_folder import Values

T = TypeVar("T")

OPERATIONS_PER_TOA = 10_000
STARTS = 2  # of a search for the maximum
SCOUTS = 30  # draws from the prior, of which the best is a start
MOST_DRAWS_PER_SAMPLE = 500  # times target_ess: a cell that has not converged by then is reported as it is
QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}


class AbandonedError(InputError):
    """A cell was left unfinished, in order to stop. As an InputError, it reaches every rank of the group."""


def measure(name: str, problem: Problem, group: Ranks, stopping: Callable[[], bool]) -> Values:
    """Collective on the group. Only its leader gets the values."""

    def check() -> None:
        if stopping():
            raise AbandonedError

    if name == "snr":
        return _snr(problem)
    if name == "maximum_likelihood" and (values := group.on_root(told(lambda: _alike_maximum(problem)))):
        return values
    work = {"maximum_likelihood": _maximum, "posterior": _posterior, "calibration": _ranks}[name]
    with engines_for(problem, plan_sampling(problem), group, most_groups=1) as engines:
        try:
            return group.agree(lambda: engines.lead(told(lambda: work(problem, _Leader.of(engines, check))))) or {}
        except InputError as error:
            failure = error  # raised once the group has freed its communicator
    raise failure


def told(work: Callable[[], T]) -> Callable[[], T]:
    """The work, with any failure as an InputError. Another kind would leave the rest of the group waiting."""

    def telling() -> T:
        try:
            return work()
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{type(error).__name__}: {error}") from error

    return telling


def cost_and_ranks(name: str, problem: Problem) -> tuple[float, int]:
    """A rough count of operations, to order the cells, and the ranks that share one. Refuses what cannot be done."""
    model, plan = problem.model, _plan_snr(problem) if name == "snr" else plan_sampling(problem)
    sampler = problem.run_file.settings.sampler
    if name == "calibration" and sampler.chains * (sampler.draws or RANKED_DRAWS) < RANKED_DRAWS:
        raise InputError(f"sampler.draws: each truth is ranked among {RANKED_DRAWS} draws. Ask for several hundred.")
    cost = float(_rows(model, plan.engine == "dense") ** 3 + OPERATIONS_PER_TOA * model.toa_count)
    if name != "snr":
        return cost * len(model.parameters.names), plan.group_size
    if (mock := problem.run_file.settings.mock) and not mock.jitter_days:
        return float(mock.toa_count**3 + OPERATIONS_PER_TOA * model.toa_count), 1
    return cost, 1


def _rows(model: Model, dense: bool) -> int:
    waves = sum(2 * len(common.process.grid) for common in model.commons)
    return model.toa_count if dense else min(model.toa_count, len(model.pulsars) * waves)


def _plan_snr(problem: Problem) -> Plan:
    origin = problem.run_file.origin
    if problem.run_file.settings.model.gw is None:
        raise InputError(f"{origin}: model: the S/N is that of the background, and there is none. Add [model.gw].")
    for pulsar in problem.model.pulsars:
        if not (pulsar.has_white_noise or any(process.band.continuous for process in pulsar.processes)):
            problem_text = f"the S/N needs white or continuous noise in each pulsar, and {pulsar.outline.name} has none"
            raise InputError(f"{origin}: model.white: {problem_text}. Raise efac.")
    return choose(problem, problem.run_file.settings.sampler.engine, "auto", 1, MAX_EIGEN_TOAS)


def _true_values(problem: Problem) -> Vector:
    return np.array([problem.truth[parameter.name] for parameter in problem.model.parameters.every])


def _alike(problem: Problem, noise_may_be_free: bool) -> AlikeLikelihood | None:
    """The shortcut for pulsars that share their dates and noise, unless the file asks for an engine by name."""
    model, settings = problem.model, problem.run_file.settings
    if settings.sampler.engine != "auto" or model.pulsars[0].outline.toa_count > MAX_EIGEN_TOAS:
        return None
    if noise_may_be_free:
        values = _true_values(problem)
    elif any(each.pulsar is not None for each in model.parameters.free) or obstacle(model):
        return None
    else:
        values = model.parameters.expand(model.parameters.prior.quantile(0.5))
    pulsars = [problem.load(index) for index in range(len(model.pulsars))]
    return AlikeLikelihood(model, values, pulsars) if are_alike(model, values, pulsars) else None


def _snr(problem: Problem) -> Values:
    model, values = problem.model, _true_values(problem)
    if alike := _alike(problem, noise_may_be_free=True):
        modes = alike.modes(values)
    else:
        dense = _plan_snr(problem).engine == "dense"
        cure = 'use engine = "reduced", with fewer frequencies'
        require_room(_rows(model, dense), EIGEN_MATRICES, 1, Ranks(), problem.run_file.origin, cure)
        pulsars = [problem.load(index) for index in range(len(model.pulsars))]
        modes = (dense_modes if dense else reduced_modes)(model, values, pulsars)
    return {"snr": measured_snr(modes), "expected_snr": expected_snr(modes)}


@dataclass(frozen=True)
class _Leader(Engines):
    """The engines within `Engines.lead`, with a look for a reason to stop before each likelihood."""

    check: Callable[[], None]

    @classmethod
    def of(cls, engines: Engines, check: Callable[[], None]) -> "_Leader":
        reduced: Any = engines.reduced and _Checked(engines.reduced, check)
        return cls(**vars(engines) | {"reduced": reduced}, check=check)

    def lead(self, work: Callable[[], T]) -> T:
        return work()

    def likelihood(self, point: Vector) -> float:
        self.check()
        return super().likelihood(point)


class _Checked:
    def __init__(self, likelihood: Callable[[Vector], float], check: Callable[[], None]) -> None:
        self._likelihood, self._check = likelihood, check

    def __call__(self, point: Vector) -> float:
        self._check()
        return self._likelihood(point)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._likelihood, name)


def _maximum(problem: Problem, engines: _Leader) -> Values:
    return _fit_columns(problem, *find_maximum(problem, engines, Ranks(), STARTS)[1:])


def _alike_maximum(problem: Problem) -> Values | None:
    if (likelihood := _alike(problem, noise_may_be_free=False)) is None:
        return None
    parameters, rng = problem.model.parameters, chain_rng(problem.run_file.settings.sampler.seed, 0)
    prior, scales = parameters.prior, parameters.prior.spread() / 10
    scouts = [prior.draw(rng) for _ in range(SCOUTS)]
    scout = scouts[int(np.nanargmax([likelihood(point) for point in scouts]))]
    truth = _true_values(problem)[parameters.free_slots].clip(*box_of(prior))
    maxima = [maximise(likelihood, prior, start, np.diag(scales)) for start in (scout, truth)]
    best = max(maxima, key=lambda maximum: maximum.log_likelihood)
    fisher = fisher_matrix(lambda points: np.array([likelihood(point) for point in points]), best, prior, scales)
    return _fit_columns(problem, best, fisher)


def _fit_columns(problem: Problem, best: Maximum, fisher: Fisher) -> Values:
    """The Fisher matrix is that of the common parameters, with the pulsars' own marginalised."""
    names, free = problem.model.parameters.names, problem.model.parameters.free
    covariance, matrix = np.full((2, len(names), len(names)), np.nan)
    if (inverse := fisher.covariance()) is not None:
        covariance[np.ix_(fisher.indices, fisher.indices)] = inverse
        inner = [index for index in fisher.indices if free[index].pulsar is None]
        block, scales = np.ix_(inner, inner), np.sqrt(covariance.diagonal()[inner])
        matrix[block] = np.linalg.inv(covariance[block] / np.outer(scales, scales)) / np.outer(scales, scales)
    values: Values = {"log_likelihood": best.log_likelihood, "converged": int(best.converged)}
    common = [index for index, parameter in enumerate(free) if parameter.pulsar is None]
    values |= {
        f"fisher_{names[a]}_{names[b]}": float(matrix[a, b]) for a, b in combinations_with_replacement(common, 2)
    }
    for index, name in enumerate(names):
        values |= {name: float(best.point[index]), f"{name}_error": math.sqrt(covariance[index, index])}
    return values


def _sample(problem: Problem, engines: _Leader) -> tuple[Array, Values]:
    """Draws as (parameter, chain, draw), and their diagnosis. It stops where `hpcpta run` would."""
    settings, count = problem.run_file.settings.sampler, len(problem.model.parameters.names)
    sampler = engines.sampler(problem, settings.burn_in)
    chains = [sampler.start(chain_rng(settings.seed, index)) for index in range(settings.chains)]
    kept: list[list[Vector]] = [[] for _ in chains]
    goal = settings.draws or next_check(0)
    while True:
        for chain, rows in zip(chains, kept, strict=True):
            while len(rows) < goal:
                engines.check()
                rows.extend(advance(sampler, chain, 1, settings.thin))
        draws = np.array(kept).transpose(2, 0, 1)[:-1].copy()
        last = settings.draws or goal * len(chains) >= MOST_DRAWS_PER_SAMPLE * settings.target_ess
        converged = all(diagnose(each).passes(settings.target_ess, count) for each in draws)
        if converged or last:
            return draws, {"converged": int(converged), "ess": float(np.min([diagnose(each).ess for each in draws]))}
        goal = next_check(goal + 1)


def _posterior(problem: Problem, engines: _Leader) -> Values:
    draws, values = _sample(problem, engines)
    for name, each in zip(problem.model.parameters.names, draws, strict=True):
        values |= {f"{name}_{key}": float(np.quantile(each, level)) for key, level in QUANTILES.items()}
        values[f"{name}_sd"] = float(each.std())
    return values


def _ranks(problem: Problem, engines: _Leader) -> Values:
    """ln L is ranked too: a sampler that ignored the data would give every parameter a uniform rank."""
    parameters, (draws, values) = problem.model.parameters, _sample(problem, engines)
    pooled, truth = draws.reshape(len(draws), -1).T, _true_values(problem)[parameters.free_slots]
    picked = pooled[np.linspace(0, len(pooled) - 1, RANKED_DRAWS).round().astype(int)]
    there = engines.likelihood(truth)
    values["log_likelihood_rank"] = sum(bool(engines.likelihood(point) < there) for point in picked)
    for name, true, below in zip(parameters.names, truth.tolist(), (picked < truth).sum(axis=0).tolist(), strict=True):
        values |= {f"{name}_truth": true, f"{name}_rank": below}
    return values
