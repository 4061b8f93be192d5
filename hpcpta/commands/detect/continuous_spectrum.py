"""Gives a detection as many harmonics as its continuous spectra need.

A correction that is fitted to one posterior would not hold for the others that a detection compares. So here the
harmonics are doubled until the reduced engine is right as it stands.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcpta.analysis.approximation import leaves_power_out
from hpcpta.analysis.doubling import reduced_likelihood, settle_harmonics
from hpcpta.analysis.plan import Plan
from hpcpta.analysis.problem import Problem
from hpcpta.inference.hypotheses import correlated, without_sampled_correlation
from hpcpta.inference.optimal import statistic
from hpcpta.likelihood.reduced.noise_filter import NoiseFilter
from hpcpta.model.array import Model
from hpcpta.model.continuous import harmonics_of, with_harmonics, without_correlations
from hpcpta.model.correlations import hellings_downs
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import Vector
from hpcpta.runner.continuous_spectrum import FollowedSpectrum, follow_spectrum
from hpcpta.runner.job import Job
from hpcpta.sampling.method import Method
from hpcpta.store.atomic import read_document, write_document
from hpcpta.store.chain_file import read_chains
from hpcpta.store.job_folders import DetectionFiles
from hpcpta.store.run_folder import RunFiles

JUDGED_DRAWS = 2000  # of the Hellings-Downs posterior, among which the error is measured


def with_enough_harmonics(
    job: Job, problem: Problem, point: Vector | None, files: DetectionFiles
) -> tuple[Problem, FollowedSpectrum]:
    """Return the problem with the harmonics that it needs, and the judge of its Hellings-Downs chains. Collective.

    At a point, the optimal statistic must have settled. Otherwise ln L must be right over the Hellings-Downs posterior.

    Raises:
        InputError: That takes more harmonics than can be afforded.
    """
    curve = hellings_downs(problem.model.positions)
    tested = replace(problem, model=correlated(without_sampled_correlation(problem.model), curve))
    if point is None:
        plan = Plan("reduced", Method.METROPOLIS_WITHIN_GIBBS, "detect", 1)
        spectrum = follow_spectrum(job, tested, plan, files.folder, compares_models=True, has_dense_engine=False)
    else:
        spectrum = FollowedSpectrum(_settled_at(point, tested, job.ranks))
    model = problem.model
    if spectrum.problem.model is not tested.model:
        harmonics = harmonics_of(spectrum.problem.model)
        model = replace(with_harmonics(model, harmonics), spectrum_followed=f"cut at harmonic {harmonics}")
    return replace(problem, model=model, findings=spectrum.problem.findings), spectrum


def judge_spectrum(
    spectrum: FollowedSpectrum, problem: Problem, files: DetectionFiles, ranks: Ranks
) -> tuple[Problem, dict[str, Any]]:
    """Return the problem with any finding about its spectrum, and the entry "approximation" if it has one. Collective.

    The summary of the Hellings-Downs chains gets that entry too.

    Raises:
        InputError: The error over those chains is too large.
    """
    chains = RunFiles(files.chains("hd"))
    if not spectrum.judges:
        return problem, {}
    if problem.model.parameters.names:
        draws = ranks.on_root(lambda: np.array([column.ravel() for column in read_chains(chains.chains).values()]).T)
    else:
        draws = np.zeros((1, 0))
    judgement = spectrum.judge(draws[:: 1 + len(draws) // JUDGED_DRAWS])
    problem = problem.with_findings(judgement.findings, ranks)
    if problem.model.parameters.names:
        ranks.on_root(lambda: write_document(chains.summary, read_document(chains.summary) | judgement.entries))
    return problem, judgement.entries


def _settled_at(point: Vector, problem: Problem, ranks: Ranks) -> Problem:
    """Return the problem with enough harmonics for the optimal statistic at this point to have settled. Collective."""
    if not leaves_power_out(problem, ranks):
        return problem

    def optimal_statistic(model: Model) -> Vector:
        """Return the optimal statistic's S/N and ln of its error at the point, with this model's harmonics."""
        noise_filter = NoiseFilter(model, reduced_likelihood(problem, without_correlations(model), ranks).own_noise)
        with np.errstate(all="ignore"):
            optimal = ranks.on_root(lambda: statistic(noise_filter.at(point), model.background.fixed))
            # The error's logarithm is counted from the point's own A^2, so that a change in it is a relative one.
            return np.array([optimal.snr, np.log(optimal.sigma / noise_filter.at(point).a2)])

    return settle_harmonics(problem, optimal_statistic, ranks, correlated=False)
