"""Makes a run's search for modes on all its ranks, and sets aside any draws that were made while a mode was missing."""

import logging

import numpy as np

from hpcpta.analysis.capacity import most_rows_alone
from hpcpta.analysis.engines import Engines
from hpcpta.analysis.group_size import size_for_points
from hpcpta.analysis.problem import Problem
from hpcpta.quantities import Array
from hpcpta.runner.chain_set import TEAM, ChainSet
from hpcpta.sampling.modes.mixture import BlockModes
from hpcpta.sampling.modes.search import search_for_modes
from hpcpta.sampling.sampler import RECENT_DRAWS
from hpcpta.store.atomic import writing
from hpcpta.store.draw_log import DrawLog
from hpcpta.store.report_folder import ReportFiles
from hpcpta.store.run_folder import RunFiles

log = logging.getLogger(__name__)


def find_modes(
    problem: Problem, engines: Engines, chain_set: ChainSet, journal: DrawLog, seed: int
) -> list[BlockModes]:
    """Search for modes from where the chains stand, and return those that need jumps on every rank. Collective.

    A search at its usual step starts from the chains' recent points. Any other starts from the draws in the root's
    `journal`: that of a run which has converged before that step, or which an earlier release made.
    """
    ranks = engines.ranks

    def logged_draws() -> Array:
        """Return some of the first chains' draws in the log, as (chain, draw, parameter)."""
        return journal.sample(np.arange(journal.columns - 1), RECENT_DRAWS).transpose(1, 2, 0)[:TEAM].copy()

    is_late = chain_set.steps != chain_set.search_step and ranks.broadcast(journal.draws > 0)
    draws = ranks.on_root(logged_draws) if is_late else chain_set.recent_draws()
    model = problem.model
    if not engines.reduced:
        return search_for_modes(model.parameters, engines.likelihood, draws, seed, engines.share, model)
    # The modes follow the likelihood's last bits, and the draws follow the modes, so only memory justifies ScaLAPACK.
    rows = engines.reduced.correlated.rows
    size = 1 if rows <= min(ranks.allgather(most_rows_alone())) else size_for_points(rows, ranks.size, None, ranks)
    with engines.in_groups(size, ranks.size, rows, for_speed=False) as searchers:
        return search_for_modes(
            model.parameters, engines.likelihood, draws, seed, searchers.share, model, engines.reduced
        )


def set_draws_aside(files: RunFiles, journal: DrawLog) -> None:
    """Empty the log of draws that missed a mode, and remove what was made from them. Published ones are kept aside.

    The summary goes first. So if the job is killed on the way, the folder is not taken for done, and this is redone.
    """
    report_files = ReportFiles(files.folder)
    message = f"{files.folder}: the {journal.draws:,} draws per chain so far miss a mode, so sampling begins again."
    with writing(files.folder):
        for path in (files.summary, files.contours, files.evidence_work, report_files.spectra, report_files.noise):
            path.unlink(missing_ok=True)
        if files.chains.exists():
            files.chains.replace(files.chains_missing_a_mode)
    if files.chains_missing_a_mode.exists():
        log.warning(f"{message} Those that were published are kept in {files.chains_missing_a_mode.name}.")
    else:
        log.info(message)
    journal.draws = 0
    journal.checksum = 0
