"""Checks a folder from 0.1.0, which kept no digest of its model, by working out again what the folder holds."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcpta.errors import InputError
from hpcpta.sampling.chain import Chain

log = logging.getLogger(__name__)

ROUNDING = 1e-3  # in ln posterior
# Residuals that differ by a hundredth of their errors move ln L by about that times the root of their count.
# If they move it alike at all the chains' points, the posterior is the same.
SHIFT_PER_ROOT_TOA, SPREAD = 0.03, 0.3
REREAD = "0.1.0 read its par and tim files otherwise, and misread many in tempo2's dialect"


def confirm_chains(folder: Path, chains: Sequence[Chain], values: Sequence[float | None], reread_toas: int) -> None:
    """Given ln posterior at each chain's point as it is today, or None where that cannot be told.

    `reread_toas` counts the TOAs whose residuals have changed. Raises InputError if this is another posterior.
    """
    known = [(chain, value) for chain, value in zip(chains, values, strict=True) if value is not None]
    gaps = np.array([value - chain.log_posterior for chain, value in known] or [0.0])
    if abs(gaps).max() <= ROUNDING:
        return
    shift = 1 + SHIFT_PER_ROOT_TOA * math.sqrt(reread_toas)
    if not (reread_toas and abs(gaps.mean()) < shift and gaps.std() < SPREAD):
        cause = f"either its data have changed, or {REREAD}" if reread_toas else "its model has changed"
        problem = f"it holds a different run: {cause}, since ln posterior is now {abs(gaps).max():.3g} off"
        raise InputError(f"{folder}: {problem}. Its results still open. For a new run, choose another output folder.")
    log.info(f"{folder}: 0.1.0 read the par and tim files slightly otherwise. The posterior is the same.")
    for chain, value in known:
        chain.log_posterior = value
