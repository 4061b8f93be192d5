"""How far the reduced engine's continuous spectra are from the exact ones, over a run's own posterior."""

import logging
import math
from typing import Any

import numpy as np

from hpcpta.analysis.capacity import BASE_BYTES, matrix_bytes
from hpcpta.analysis.engines import Engines
from hpcpta.analysis.problem import Problem
from hpcpta.likelihood.dense.engine import DenseLikelihood
from hpcpta.likelihood.reduced.compression import in_time_domain
from hpcpta.linalg.lapack import LapackSolver
from hpcpta.model.array import Model
from hpcpta.parallel.memory import bytes_per_rank
from hpcpta.parallel.stopping import heeding
from hpcpta.quantities import Matrix

log = logging.getLogger(__name__)

MOST_ROWS = 10_000
FEWEST_POINTS, MOST_POINTS = 12, 48
CUBED_ROWS = 6e11  # over all points, where that allows the fewest: about ten seconds
MOST_SCATTER = 0.1  # in ln L
MATRICES = 2.3  # one for each engine
APPROXIMATES = "The reduced engine approximates a continuous spectrum"
USE_DENSE = 'For an exact result, use engine = "dense", or give the process a count of frequencies.'
COUNT_FREQUENCIES = "For an exact result, give the process a count of frequencies."  # where there is no dense engine
UNMEASURED = f"{APPROXIMATES}, and its error is not measured here, as it is after hpcpta run. {USE_DENSE}"


def is_approximate(model: Model, engine: str) -> bool:
    own = (process for pulsar in model.pulsars if not in_time_domain(pulsar) for process in pulsar.processes)
    processes = (*(common.process for common in model.commons), *own)
    return engine == "reduced" and any(process.basis.continuous for process in processes)


def findings_about(problem: Problem, engines: Engines, draws: Matrix, cure: str) -> dict[str, Any]:
    """`approximation` and any `doubts`, as a result stores them. Collective."""
    if engines.ranks.is_root:
        log.info("Checking the reduced engine's continuous spectrum against the dense one.")
    found = _measure(problem, engines, draws)
    return {"approximation": found} | ({} if found.get("acceptable") else {"doubts": [f"{_doubt(found)}. {cure}"]})


def _measure(problem: Problem, engines: Engines, draws: Matrix) -> dict[str, Any]:
    """Dense less reduced ln L, at some of the draws. Only its scatter can change a posterior."""
    model, reduced, ranks = problem.model, engines.reduced, engines.ranks
    assert reduced
    rows = max(model.toa_count, math.prod(reduced.earth.shape))
    if rows > MOST_ROWS:
        return {"measured": False, "why": f"it takes a matrix of {rows:,} rows, and the limit is {MOST_ROWS:,}"}
    if (need := BASE_BYTES + matrix_bytes(rows, MATRICES)) > bytes_per_rank(ranks):
        return {"measured": False, "why": f"it takes {need / 1e9:.1f} GB of memory on each rank"}
    pulsars = problem.each_pulsar(lambda _, pulsar: pulsar, ranks)
    dense = DenseLikelihood(model, pulsars, LapackSolver(model.toa_count))

    count = min(len(draws), MOST_POINTS, max(FEWEST_POINTS, int(CUBED_ROWS / rows**3)))
    # The error sits at one end of the ridge of amplitude and slope, so the points are spread along that.
    places = np.argsort(draws[:, 0], kind="stable")[((np.arange(count) + 0.5) * len(draws) / count).astype(int)]
    gaps = np.array(ranks.share_out(heeding(lambda point: dense(point) - reduced(point)), list(draws[places])))
    if count < 2 or not np.isfinite(gaps).all():
        return {"measured": False, "why": "there is one draw" if count < 2 else "a covariance is not positive"}
    scatter = float(gaps.std(ddof=1))
    found = {"points": count, "mean": float(gaps.mean()), "scatter": scatter, "acceptable": scatter <= MOST_SCATTER}
    return {"measured": True} | found


def _doubt(approximation: dict[str, Any]) -> str:
    if not approximation["measured"]:
        return f"{APPROXIMATES}, and its error here was not measured: {approximation['why']}"
    off = f"its ln L is off by {approximation['scatter']:.2g} (the scatter over {approximation['points']} draws)"
    return f"The reduced engine follows the continuous spectrum badly: {off}, which can shift the result"
