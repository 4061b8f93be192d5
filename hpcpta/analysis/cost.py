"""About how much time and memory a run needs, from a few timed steps on this machine."""

import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hpcpta.analysis.approximation import MOST_TOAS_FOR_DENSE, cut_processes
from hpcpta.analysis.capacity import BASE_BYTES, DENSE_MATRICES, basis_sizes, matrix_bytes
from hpcpta.analysis.group_size import speed_up
from hpcpta.analysis.plan import Plan
from hpcpta.analysis.problem import Problem
from hpcpta.inference.evidence import least_draws
from hpcpta.likelihood.reduced.block_approximation import approximation_bytes
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.linalg.lapack import inverse_form
from hpcpta.sampling.chain import chain_rng
from hpcpta.sampling.method import Method
from hpcpta.sampling.moves import surrogate
from hpcpta.sampling.pulsar_sweep.sweep_plan import KEPT_IN_TRAINING
from hpcpta.sampling.samplers import SAMPLERS, SamplerInputs, metropolis_burn_in

FILL_S_PER_ENTRY = 1e-8  # seconds to compute one entry of a covariance matrix
GROUP_EFFICIENCY = 0.75  # the parallel efficiency of a group of ranks that shares a dense matrix
SURVEY_SHARE = 1.8  # the cost of a single source's survey over that of the draws, for two decades of frequency
# What a continuous spectrum's pilot and judge take, as seen where it is flat and strong: three rounds and the end.
PILOT_LIKELIHOODS = 32
PILOT_STEPS = 660
EVIDENCE_STEPS = 3  # cost as much as the pulsars' candidates for one draw of the evidence, on NANOGrav's array


def estimate(problem: Problem, plan: Plan, reduced: ReducedLikelihood | None, held_bytes: int) -> tuple[float, float]:
    """Return a run's estimated bytes for each rank, and its seconds, by timing a few steps on this machine.

    The time leaves out loading, and is for all the ranks that the run can keep busy. `held_bytes` is the size of the
    prepared pulsars.
    """
    settings = problem.run_file.settings.sampler
    model = problem.model
    memory_bytes = BASE_BYTES + 3 * held_bytes
    likelihood_s = 0.0
    if plan.engine == "dense":
        memory_bytes += matrix_bytes(model.toa_count, DENSE_MATRICES, plan.group_size)
        busy_ranks = 1 if plan.group_size == 1 else GROUP_EFFICIENCY * plan.group_size
        likelihood_s += _factorisation_s(model.toa_count) / busy_ranks
    if reduced and plan.sampler.needs_marginal:
        size = reduced.correlated.rows
        memory_bytes += matrix_bytes(size)
        likelihood_s += _factorisation_s(size) + 2e-4
    if plan.sampler.is_collapsed:  # One rank may have to hold every chain's approximations of the large pulsars.
        memory_bytes += min(settings.chains, KEPT_IN_TRAINING) * sum(map(approximation_bytes, basis_sizes(model)))
    if plan.method == Method.METROPOLIS:
        burn_in = metropolis_burn_in(len(model.parameters.names))
        burn_in_step_s = step_s = likelihood_s
    else:
        assert reduced
        inputs = SamplerInputs(model, reduced, reduced, problem.load)
        kind = SAMPLERS["reduced", plan.method]
        burn_in = kind.build(inputs).burn_in
        sampler = kind.build(replace(inputs, burn_in=0))
        burn_in_step_s = _least_time_s(partial(sampler.step, sampler.start(chain_rng(0, 0))))
        if plan.engine == "reduced":
            burn_in_step_s /= speed_up(model, plan)
        step_s = surrogate.CYCLES * burn_in_step_s + likelihood_s if plan.engine == "dense" else burn_in_step_s
    steps_per_sample = plan.sampler.steps_per_sample(len(model.parameters.names))
    steps_to_converge = steps_per_sample * max(settings.target_ess / settings.chains, 100)
    steps = settings.draws * settings.thin if settings.draws else steps_to_converge
    seconds = (burn_in if settings.burn_in is None else settings.burn_in) * burn_in_step_s + steps * step_s
    if model.source and reduced:
        seconds += SURVEY_SHARE * min(steps, steps_to_converge) * burn_in_step_s
    if settings.evidence:
        if reduced and not plan.sampler.needs_marginal:
            size = reduced.correlated.rows
            memory_bytes += matrix_bytes(size)
            likelihood_s += _factorisation_s(size)
        ratio_s = likelihood_s + EVIDENCE_STEPS * burn_in_step_s
        seconds += 2 * least_draws(settings.target_ess) * ratio_s / settings.chains
    cut = cut_processes(model)
    if plan.engine == "reduced" and cut and (problem.run_file.settings.data or not cut[0].grid.folds_at):
        rows = min(model.toa_count, MOST_TOAS_FOR_DENSE)  # More harmonics cost about as much as the largest dense one.
        memory_bytes += matrix_bytes(rows, DENSE_MATRICES)
        seconds += PILOT_LIKELIHOODS * _factorisation_s(rows) / settings.chains + PILOT_STEPS * burn_in_step_s
    return memory_bytes, seconds


def _factorisation_s(size: int) -> float:
    """Return the estimated seconds to fill and factorise a matrix of `size` rows, scaled from a timed smaller one."""
    trial_size = min(size, 1500) or 1
    matrix = np.eye(trial_size) + 0.5
    trial_s = _least_time_s(lambda: inverse_form(matrix.copy(), matrix[:, :1]))
    return trial_s * (size / trial_size) ** 3 + FILL_S_PER_ENTRY * size**2 / 2


def _least_time_s(work: Callable[[], object]) -> float:
    """Return the shortest time in seconds of four calls of `work`, which leaves out any compiling."""
    return min(timeit.repeat(work, number=1, repeat=4))
