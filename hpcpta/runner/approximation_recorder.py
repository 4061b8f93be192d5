"""Stores, in a run's summary, how well the reduced engine followed a continuous spectrum."""

import logging
from pathlib import Path

import numpy as np

from hpcpta.analysis.approximation import findings_about, is_approximate
from hpcpta.analysis.engines import Engines
from hpcpta.analysis.problem import Problem
from hpcpta.quantities import Matrix
from hpcpta.store.atomic import read_document, write_document
from hpcpta.store.chain_file import read_chains
from hpcpta.store.run_folder import RunFiles

log = logging.getLogger(__name__)

CANDIDATE_DRAWS = 2000  # in all, among which it is checked


def record_approximation(problem: Problem, engines: Engines, folder: Path, cure: str, whose: str = "") -> None:
    """Collective, once the chains in the folder have finished. It measures once, and warns at every call."""
    if not is_approximate(problem.model, engines.plan.engine):
        return
    files, ranks = RunFiles(folder), engines.ranks
    summary = ranks.on_root(lambda: read_document(files.summary))
    if "approximation" not in summary:
        summary |= findings_about(problem, engines, ranks.on_root(lambda: _candidates(files)), cure)
        ranks.on_root(lambda: write_document(files.summary, summary))
    for doubt in summary.get("doubts", []) if ranks.is_root else ():
        log.warning(f"{whose}: {doubt}" if whose else doubt)


def _candidates(files: RunFiles) -> Matrix:
    draws = np.array([each.ravel() for each in read_chains(files.chains).values()]).T
    return draws[:: -(-len(draws) // CANDIDATE_DRAWS)]
