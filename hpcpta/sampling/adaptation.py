"""When a sampler's moves adapt, and to which steps of a chain's history."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hpcpta.quantities import Indices

LEAST_STEPS = 20  # of a chain, before Metropolis-within-Gibbs adapts to them, or any chains pool them

# Metropolis-within-Gibbs, in shares of its burn-in:
GIBBS_ADAPTS_AT = (0.04, 0.07, 0.1, 0.16, 0.25, 0.4, 0.65, 1.0)
GIBBS_POOLS_FROM = 0.4

# Collapsed Gibbs:
COLLAPSED_ADAPTS_AT = (0.06, 0.12, 0.2, 0.3, 0.45, 0.7, 1, 1.25, 1.6, 2.5, 4, 6.5, 10)  # in lengths of its training
COLLAPSED_POOLS_FROM = 0.3
BLOCKS_SETTLE_AT = 0.7  # from which large pulsars keep their block approximations, so that those errors can be fitted
COLLAPSED_DRAWS = 128  # the most of one chain's to which its proposals are fitted
LEFT_OUT_STEPS = 10  # the latest, which an adaptation after the training does not see
LEAST_PATH = 30  # steps from which it judges how fast a parameter mixes


@dataclass(frozen=True)
class Window:
    """The rows of a chain's history that one adaptation uses, as the fields of `History`."""

    draws: slice | Indices
    path: slice | None


@dataclass(frozen=True)
class Adaptation:
    """The steps after which a sampler's moves adapt. They are fixed, so that no draw depends on the clock."""

    windows: Mapping[int, Window] = field(default_factory=dict)  # by the count of steps taken
    pooling_steps: frozenset[int] = frozenset()  # those of them after which the chains also pool their draws


def gibbs_adaptation(burn_in: int, pools: bool) -> Adaptation:
    """Return when Metropolis-within-Gibbs adapts: ever more rarely through burn-in, to all but the earliest steps.

    If it `pools`, its chains share their draws in the later part of burn-in. Such a burn-in is often short, and too few
    draws then harm the proposals more than a few unsettled ones do.
    """
    windows = {}
    for share in GIBBS_ADAPTS_AT:
        steps = round(share * burn_in)
        if steps >= LEAST_STEPS:
            settled = slice(max(steps // 4, 0 if pools else min(3 * steps // 5, 100)), steps)
            windows[steps] = Window(draws=settled, path=settled if steps > burn_in / 3 else None)
    pooling_steps = [steps for steps in windows if pools and steps >= GIBBS_POOLS_FROM * burn_in]
    return Adaptation(windows, frozenset(pooling_steps))


def collapsed_adaptation(training: int) -> Adaptation:
    """Return when collapsed Gibbs adapts: through its `training` steps, and a few times after them.

    Training short enough to be cheap can miss an arm of one of hundreds of posteriors, and that one would then set the
    length of the run. So the chains adapt and pool a few times more, and then never again. Those fits leave out the
    latest steps, so that they say nothing of where a chain is, which could bias its next draws.
    """
    all_steps = sorted({round(share * training) for share in COLLAPSED_ADAPTS_AT})
    windows = {}
    last_change = 0  # of the effort, which only a path brings about
    for steps in all_steps:
        first = min(steps // 2, round(0.3 * training))
        end = steps - LEFT_OUT_STEPS if steps > training else steps
        if end - first < 3:
            continue
        draws = np.linspace(first, end - 1, min(COLLAPSED_DRAWS, end - first)).astype(np.intp)
        path = slice(max(first, last_change), end)
        has_path = steps >= training and end - path.start >= LEAST_PATH
        windows[steps] = Window(draws, path if has_path else None)
        last_change = steps if has_path or steps == training else last_change
    first_pooling = max(round(COLLAPSED_POOLS_FROM * training), LEAST_STEPS)
    return Adaptation(windows, frozenset(steps for steps in windows if steps >= first_pooling))


def blocks_settled_at(adaptation: Adaptation, training: int) -> int:
    """Return the step of collapsed Gibbs after which the block approximations stay fixed. The chains pool there."""
    least = round(BLOCKS_SETTLE_AT * training)
    return min((steps for steps in adaptation.pooling_steps if steps >= least), default=training)
