"""All that it takes to go on with a folder whose checkpoint or fingerprint an earlier release wrote.

| Release | Checkpoint | What differs from today                                                                  |
|---------|------------|------------------------------------------------------------------------------------------|
| 0.1.0   | format 1   | It kept no digest of the model, read par and tim files otherwise, and had fewer samplers |
| 0.2.0   | format 1   | Its samplers' adaptation state is not today's                                            |
| 0.3.0   | format 2   | Collapsed Gibbs had larger blocks, and moved no DM noise with the common processes       |

Such a run keeps every draw. Its chains then go through today's burn-in from their last points, and add to those draws.
"""

import logging
import math
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from hpcpta.errors import InputError
from hpcpta.findings import Finding, warning
from hpcpta.likelihood.reduced.red_noise_alone import RedNoiseAlone
from hpcpta.model.array import Model
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.chain import SavedChain
from hpcpta.sampling.method import Method
from hpcpta.store.checkpoint import FORMAT_VERSION, Checkpoint
from hpcpta.store.fingerprint import DATA_OF, MODEL_OF, Fingerprint

log = logging.getLogger(__name__)

ROUNDING = 1e-3  # in ln posterior: the most by which the same posterior may differ between releases
# Residuals that differ by a hundredth of their errors shift ln L by about that times the root of their count.
# If they shift it alike at all the chains' points, the posterior is the same.
SHIFT_PER_ROOT_TOA = 0.03
MOST_SCATTER = 0.3  # of that shift, between the chains

UNCHECKED_PAR_TIM = (
    "0.1.0 read the par and tim files otherwise, so a change in their dates or errors cannot be told."
    " If you have changed them, choose another output folder."
)


def must_adapt_afresh(checkpoint: Checkpoint) -> bool:
    """Return whether a checkpoint's adaptation state is an earlier release's, so that its chains must burn in again."""
    return checkpoint.format_version < FORMAT_VERSION


def has_other_collapsed_state(chains: Sequence[SavedChain], model: Model) -> bool:
    """Return whether collapsed Gibbs left these chains with blocks or pulsars' matrices that are not today's."""
    matrices = chains[0].arrays.get("auxiliary.pulsar_matrices")
    if matrices is None:
        return False
    return "pulsar_sweep.blocks.held_counts" in chains[0].arrays or len(matrices) != RedNoiseAlone(model).ends[-1]


def par_tim_toas(model: Model) -> dict[str, int]:
    """Return the fingerprint's keys for the pulsars that come from par and tim files, with each one's count of TOAs."""
    timed = [pulsar.metadata for pulsar in model.pulsars if pulsar.metadata.reading]
    return {DATA_OF + metadata.name: metadata.toa_count for metadata in timed}


def upgraded_fingerprint(stored: Fingerprint, current: Fingerprint, par_tim_keys: Collection[str]) -> Fingerprint:
    """Return a stored fingerprint as today's release would have written it, as far as that can be told.

    0.1.0 read par and tim files otherwise, so its digests of them, at `par_tim_keys`, say nothing and are replaced.
    """
    if not _is_from_first_release(stored):
        return stored
    return stored | {key: current[key] for key in par_tim_keys if key in stored and key in current}


def upgraded_run_fingerprint(checkpoint: Checkpoint, current: Fingerprint, model: Model) -> Fingerprint:
    """Return a checkpoint's fingerprint with today's values for all that an earlier release's run may differ in.

    Such a run burns in again, so the length of its burn-in is free. Its pulsars may now get collapsed Gibbs, which
    stores the same log density as the samplers that 0.1.0 chose for them.
    """
    stored = upgraded_fingerprint(checkpoint.fingerprint, current, par_tim_toas(model))
    if not must_adapt_afresh(checkpoint):
        return stored
    superseded = {"sampler.burn_in"}
    was_gibbs_or_sweep = stored["sampler.method"] in (Method.METROPOLIS_WITHIN_GIBBS, Method.SWEEP)
    if was_gibbs_or_sweep and current["sampler.method"] == Method.COLLAPSED_GIBBS:
        superseded.add("sampler.method")
    kept = {key: value for key, value in stored.items() if key not in superseded}
    return kept | {key: value for key, value in current.items() if key in superseded}


def points_to_confirm(checkpoint: Checkpoint) -> list[tuple[Vector, Matrix | None]]:
    """Return the chains' points at which the log density must be worked out again, to show that the model is the same.

    That is needed only for draws of 0.1.0, which kept no digest of its model. Each point comes with the whitened
    correlated coefficients, if the density that it stored is the joint one with those.
    """
    fingerprint = checkpoint.fingerprint
    if not (_is_from_first_release(fingerprint) and checkpoint.draws):
        return []
    is_joint = fingerprint["sampler.engine"] == "reduced" and fingerprint["sampler.method"] == "blocked"
    if not is_joint:
        return [(chain.point, None) for chain in checkpoint.chains]
    # The earliest checkpoints lack the coefficients, so that only their settings and data can be compared.
    return [(chain.point, chain.arrays["amplitudes"]) for chain in checkpoint.chains if "amplitudes" in chain.arrays]


def confirm_posterior(
    folder: Path, checkpoint: Checkpoint, log_densities: Sequence[float], current: Fingerprint, model: Model
) -> None:
    """Check that a run of 0.1.0 sampled today's posterior, given today's log density at its `points_to_confirm`.

    Raises:
        InputError: The stored log densities differ by more than rounding, or than a slightly other reading of par and
            tim files would explain.
    """
    gaps = np.array(log_densities) - [chain.log_posterior for chain in checkpoint.chains]
    if abs(gaps).max() <= ROUNDING:
        return
    changed_toas = sum(toas for key, toas in par_tim_toas(model).items() if checkpoint.fingerprint[key] != current[key])
    most_shift = 1 + SHIFT_PER_ROOT_TOA * math.sqrt(changed_toas)
    if changed_toas and abs(gaps.mean()) < most_shift and gaps.std() < MOST_SCATTER:
        log.info(f"{folder}: 0.1.0 read the par and tim files slightly otherwise. The posterior is the same.")
        return
    misread = "0.1.0 read its par and tim files otherwise, and misread many in tempo2's dialect"
    cause = f"either its data have changed, or {misread}" if changed_toas else "its model has changed"
    problem = f"it holds a different run: {cause}, since ln posterior is now {abs(gaps).max():.3g} off"
    raise InputError(f"{folder}: {problem}. Its results still open. For a new run, choose another output folder.")


def findings_for_merge(folder: Path, fingerprint: Fingerprint) -> list[Finding]:
    """Return a warning if a run's fingerprint is from 0.1.0, and so cannot show that its model is that of others."""
    if not _is_from_first_release(fingerprint):
        return []
    problem = "0.1.0 noted only its settings, so a changed count in a dictionary cannot be told"
    return [warning("unknown_model", f"{folder}: {problem}. Make sure that there was none.")]


def _is_from_first_release(fingerprint: Fingerprint) -> bool:
    """Return whether 0.1.0 wrote this fingerprint, which shows in its having no digest of any model."""
    return not any(key.startswith(MODEL_OF) for key in fingerprint)
