"""Dropout factors: for each pulsar, the Bayes factor of a model over the same with that pulsar left out."""

import math
from functools import partial
from typing import Any

import numpy as np

from hpcpta.commands.detect.bayes_factors import Evidence
from hpcpta.inference.bridge import ladder, link, reweighted
from hpcpta.inference.hypotheses import FreeRung
from hpcpta.likelihood.reduced.dropout import Dropout, left_out
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.quantities import Array, Matrix

LEAST_EFFECTIVE_SHARE = 0.3  # of the draws, in a plain mean of ratios. Below it, their tail may be unseen
CHEAP_FACTOR = 10  # more draws, where there is no Earth term to factorise


def dropout_factors(evidence: Evidence, curve: Matrix) -> dict[str, dict[str, Any]]:
    """From the uncorrelated model a pulsar leaves with no background. From Hellings-Downs it keeps the spectrum."""
    names = [pulsar.outline.name for pulsar in evidence.problem.model.pulsars]
    found: dict[str, dict[str, Any]] = {name: {"bridged": [], "reliable": True} for name in names}
    for rung in (evidence.uncorrelated(), evidence.free("hd", curve, converge=True)):
        evidence.job.say(f"Dropout factors of the {rung.name} model.")
        likelihood, keeps_power = ReducedLikelihood(rung.model, evidence.pulsars), rung.name == "hd"
        count = math.ceil(evidence.job.settings.target_ess * (1 if likelihood.earth.shape[1] else CHEAP_FACTOR))
        gains_at = partial(_gains, evidence, Dropout(likelihood, keeps_power), count)
        gains = gains_at(rung)
        for index, name in enumerate(names):
            own, reliable = gains[..., index], evidence.has_mixed(rung)
            weights = np.exp(own - own.max())
            if weights.mean() ** 2 / (weights**2).mean() > LEAST_EFFECTIVE_SHARE:
                value, error = evidence.job.ranks.on_root(partial(reweighted, own))
            else:
                without = left_out(rung.model.background.fixed, index, keeps_power)
                other = evidence.free(f"between/{rung.name}-without-{index}", without)
                estimate = evidence.job.ranks.on_root(partial(ladder, [link(own, gains_at(other)[..., index])]))
                value, error = estimate.value, estimate.error
                reliable = reliable and estimate.bridged and evidence.has_mixed(other)
                found[name]["bridged"].append(rung.name)
            factor = math.exp(min(-value, 700))
            found[name] |= {f"ln_{rung.name}": -value, f"ln_{rung.name}_error": error}
            found[name] |= {rung.name: factor, f"{rung.name}_error": factor * error}
            found[name]["reliable"] &= reliable
    return found


def _gains(evidence: Evidence, dropout: Dropout, count: int, at: FreeRung) -> Array:
    gains = evidence.spread(f"dropout at {at.name}", at.points, count, lambda point: dropout(point).tolist())
    return np.nan_to_num(gains, nan=-1e300, neginf=-1e300)
