"""What a study measures on one mock array. Each measure gives the columns of one row of results.csv."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from hpcpta.analysis.approximation import leaves_power_out
from hpcpta.analysis.capacity import require_room
from hpcpta.analysis.doubling import settle_harmonics
from hpcpta.analysis.engines import Engines, engines_for
from hpcpta.analysis.plan import Plan, plan_sampling
from hpcpta.analysis.problem import EIGEN_MATRICES, MAX_EIGEN_TOAS, Problem
from hpcpta.analysis.study_cells import matrix_rows, plan_snr, told
from hpcpta.errors import OutputError, StoppedError
from hpcpta.inference.calibration import RANKED_DRAWS
from hpcpta.inference.fisher import Fisher, fisher_matrix
from hpcpta.inference.maximum import Maximum, box_of, maximise
from hpcpta.inference.paper_snr import expected_snr, measured_snr
from hpcpta.inference.prior_edges import pressed_sides
from hpcpta.likelihood.eigenmodes import AlikeLikelihood, Modes, are_alike, dense_modes, reduced_modes
from hpcpta.likelihood.reduced.engine import obstacle
from hpcpta.model.array import Model
from hpcpta.model.digests import digest_of
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import Array, Vector
from hpcpta.runner.chains import open_chains
from hpcpta.runner.continuous_spectrum import follow_spectrum
from hpcpta.runner.job import Job
from hpcpta.runner.provenance import planned_fingerprint
from hpcpta.runner.search import find_maximum, prepare_search
from hpcpta.sampling.chain import chain_rng
from hpcpta.store.run_folder import JobFiles
from hpcpta.store.study_folder import Values

STARTS = 2  # of a search for the maximum
SCOUTS = 30  # draws from the prior, of which the best is a start
QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
MOST_DRAWS_PER_SAMPLE = 500  # times target_ess: a cell that has not converged by then is reported as it is


def measure(name: str, problem: Problem, job: Job, unfinished: Path, spent: list[Path]) -> Values:
    """Collective on the job's ranks. Checkpoints go in a folder of their own, which joins `spent` at the end."""
    if name == "snr":
        return _snr(problem)
    if name == "maximum_likelihood" and (values := job.ranks.on_root(told(lambda: _alike_maximum(problem)))):
        return values
    work = {"maximum_likelihood": _maximum, "posterior": _posterior, "calibration": _ranks}[name]
    plan = plan_sampling(problem)
    # Under this name, the checkpoints of other settings are never met.
    inputs = [planned_fingerprint(problem, plan, job.ranks), job.settings.draws, job.settings.target_ess]
    files = JobFiles(unfinished / digest_of(inputs))
    with job.holding(files, problem.run_file, recorded=False) as held, ExitStack() as cleaning:
        if job.ranks.is_root:
            cleaning.callback(spent.append, files.folder)
        try:
            return work(held, problem, plan, files.folder)
        except (StoppedError, OutputError, KeyboardInterrupt):
            cleaning.pop_all()
            raise


def _true_values(problem: Problem) -> Vector:
    return np.array([problem.truth[parameter.name] for parameter in problem.model.parameters.all])


def _alike(problem: Problem, noise_may_be_free: bool) -> AlikeLikelihood | None:
    """The shortcut for pulsars that share their dates and noise, unless the file asks for an engine by name."""
    model, settings = problem.model, problem.run_file.settings
    if settings.sampler.engine != "auto" or model.pulsars[0].metadata.toa_count > MAX_EIGEN_TOAS:
        return None
    if noise_may_be_free:
        values = _true_values(problem)
    elif (
        any(each.pulsar is not None for each in model.parameters.free)
        or model.parameters.sampled_orfs
        or obstacle(model)
    ):
        return None
    else:
        values = model.parameters.expand(model.parameters.prior.quantile(0.5))
    pulsars = problem.pulsars()
    return AlikeLikelihood(model, values, pulsars) if are_alike(model, values, pulsars) else None


def _snr(problem: Problem) -> Values:
    model, values = problem.model, _true_values(problem)
    if alike := _alike(problem, noise_may_be_free=True):
        modes = alike.modes(values)
        return {"snr": measured_snr(modes), "expected_snr": expected_snr(modes)}
    dense = plan_snr(problem).engine == "dense"

    @cache
    def modes_of(model: Model) -> Modes:
        cure = 'use engine = "reduced", with fewer frequencies'
        require_room(matrix_rows(model, dense), EIGEN_MATRICES, 1, Ranks(), problem.run_file.origin, cure)
        return (dense_modes if dense else reduced_modes)(model, values, problem.pulsars())

    def both(model: Model) -> Vector:
        return np.array([measured_snr(modes_of(model)), expected_snr(modes_of(model))])

    if not dense and leaves_power_out(problem, Ranks()):
        model = settle_harmonics(problem, both, Ranks(), correlated=True).model
    return dict(zip(("snr", "expected_snr"), both(model).tolist(), strict=True))


def _maximum(job: Job, problem: Problem, plan: Plan, folder: Path) -> Values:
    spectrum = prepare_search(job, problem, plan, folder)
    with engines_for(spectrum.problem, plan, job.ranks, most_groups=1) as engines:
        found = find_maximum(job, spectrum.problem, engines, folder, STARTS)
    problem.with_findings(spectrum.judge(found.points).findings, job.ranks)
    return _fit_columns(problem, found.best, found.fisher)


def _alike_maximum(problem: Problem) -> Values | None:
    if (likelihood := _alike(problem, noise_may_be_free=False)) is None:
        return None
    parameters, rng = problem.model.parameters, chain_rng(problem.run_file.settings.sampler.seed, 0)
    prior, scales = parameters.prior, parameters.prior.spread() / 10
    scouts = [prior.draw(rng) for _ in range(SCOUTS)]
    scout = scouts[int(np.nanargmax([likelihood(point) for point in scouts]))]
    truth = _true_values(problem)[parameters.free_indices].clip(*box_of(prior))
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
    for a, b in combinations_with_replacement(common, 2):
        values[f"fisher_{names[a]}_{names[b]}"] = float(matrix[a, b])
    for index, name in enumerate(names):
        values |= {name: float(best.point[index]), f"{name}_error": math.sqrt(covariance[index, index])}
    return values


@contextmanager
def _sampled(job: Job, problem: Problem, plan: Plan, folder: Path) -> Iterator[tuple[Array, Values, Engines]]:
    """Yield draws as (parameter, chain, draw), their diagnosis, and the engines. It stops where `hpcpta run` would."""
    spectrum = follow_spectrum(job, problem, plan, folder / "chains")
    with engines_for(spectrum.problem, plan, job.ranks, most_groups=1) as engines:
        with open_chains(job, spectrum.problem, engines, folder / "chains") as chains:
            monitor, draws = chains.monitor, chains.draws(MOST_DRAWS_PER_SAMPLE * job.settings.target_ess)
            converged, ess = job.ranks.on_root(lambda: (monitor.converged(), monitor.least_ess()))
        problem.with_findings(spectrum.judge(draws.reshape(len(draws), -1).T).findings, job.ranks)
        yield draws, {"converged": int(converged), "ess": ess}, engines


def _posterior(job: Job, problem: Problem, plan: Plan, folder: Path) -> Values:
    with _sampled(job, problem, plan, folder) as (draws, values, _):
        for name, each in zip(problem.model.parameters.names, draws, strict=True):
            values |= {f"{name}_{key}": float(np.quantile(each, level)) for key, level in QUANTILES.items()}
            values[f"{name}_sd"] = float(each.std())
    every = zip(problem.model.parameters.names, draws, problem.model.parameters.prior.priors, strict=True)
    return values | {"at_bounds": sum(bool(pressed_sides(name, each.ravel(), prior)) for name, each, prior in every)}


def _ranks(job: Job, problem: Problem, plan: Plan, folder: Path) -> Values:
    """ln L is ranked too: a sampler that ignored the data would give every parameter a uniform rank."""
    parameters = problem.model.parameters
    truth = _true_values(problem)[parameters.free_indices]
    with _sampled(job, problem, plan, folder) as (draws, values, engines):
        pooled = draws.reshape(len(draws), -1).T
        picked = pooled[np.linspace(0, len(pooled) - 1, RANKED_DRAWS).round().astype(int)]
        there, *others = engines.share(engines.likelihood, [truth, *picked])
    values["log_likelihood_rank"] = sum(bool(other < there) for other in others)
    for name, true, below in zip(parameters.names, truth.tolist(), (picked < truth).sum(axis=0).tolist(), strict=True):
        values |= {f"{name}_truth": true, f"{name}_rank": below}
    return values
