"""Finds one Bayes factor by bridge sampling, adding models and draws until its error is small enough."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from hpcpta.commands.detect.posteriors import Posteriors
from hpcpta.inference.bridge import Estimate, ladder, link_by_parts
from hpcpta.inference.hypotheses import PinnedRung, Rung
from hpcpta.quantities import Array, Vector

LEAST_OVERLAP = 0.3  # between neighbours. Below it a model halfway gains more than further draws do
MOST_ADDED = 24  # models in one ladder
PILOT_DRAWS = 64  # of each model, while the ladder is laid out
# More draws go to the models that add at least this share of the largest one's variance. There are no more once the
# models that could have them add less than this share of the whole variance.
WORTHWHILE_SHARE = 0.3


def climb(
    posteriors: Posteriors,
    first: Sequence[Rung],
    rung_at: Callable[[float], Rung],
    last: Sequence[Rung],
    goal: Callable[[float], float],
    lengthens: bool = True,
) -> dict[str, Any]:
    """Return ln B of the ladder's last model over its first, as detection.json stores it. Collective.

    The pilot's few draws never give the result. They miss a posterior's tails, which makes the error look small just
    when the value is off, so every model has at least `target_ess` draws in the end.

    Args:
        posteriors: Samples the models.
        first: The models that come before `rung_at(0)`.
        rung_at: The model at each place between 0 and 1.
        last: The models that come after `rung_at(1)`.
        goal: The error to aim at, for each value of ln B.
        lengthens: Whether the chains of `rung_at` are sampled on where their draws run out before the goal is met.
    """
    places = [0.0, 1.0]
    least_count = PILOT_DRAWS
    final_count = max(PILOT_DRAWS, round(posteriors.job.settings.target_ess))
    raised_counts: dict[str, int] = {}
    while True:
        inner = [rung_at(place) for place in places]
        rungs = [*first, *inner, *last]
        counts = [min(_size(rung), max(least_count, raised_counts.get(rung.name, 0))) for rung in rungs]
        estimate = _estimate(posteriors, rungs, counts)
        is_precise = estimate.error <= goal(estimate.value)
        links = estimate.links[len(first) : len(first) + len(inner) - 1]
        worst = min(range(len(links)), key=lambda index: (links[index].overlap, -links[index].doubt))
        if not is_precise and links[worst].overlap < LEAST_OVERLAP and len(places) < 2 + MOST_ADDED:
            places.insert(worst + 1, (places[worst] + places[worst + 1]) / 2)
            continue
        if least_count < final_count:
            least_count = final_count
            continue
        can_grow = [
            count < _size(rung) or (lengthens and rung in inner and posteriors.can_lengthen(rung))
            for rung, count in zip(rungs, counts, strict=True)
        ]
        variances = np.where(can_grow, estimate.variances, 0)
        if is_precise or not variances.sum() > WORTHWHILE_SHARE * sum(estimate.variances):
            break
        for index in np.flatnonzero(variances >= WORTHWHILE_SHARE * variances.max()):
            raised_counts[rungs[index].name] = 2 * counts[index]
            if counts[index] == _size(rungs[index]):
                posteriors.lengthen(rungs[index])
    return {
        "value": estimate.value,
        "error": estimate.error,
        "reliable": (estimate.bridged or is_precise) and all(map(posteriors.has_mixed, rungs)),
        "intermediate_chains": len(places) - 2,
        "least_overlap": min(link.overlap for link in estimate.links),
    }


def _size(rung: Rung) -> int:
    return rung.draws.shape[0] * rung.draws.shape[1]


def _estimate(posteriors: Posteriors, rungs: list[Rung], counts: list[int]) -> Estimate:
    """Bridge each model to the next, from about `counts` of their draws."""

    def ln_density(rung: Rung, at: int, by_pulsar: bool) -> Array:
        def work(draw: Vector) -> list[float]:
            return rung.by_pulsar(draw) if by_pulsar and isinstance(rung, PinnedRung) else [rung.log_density(draw)]

        name = f"{posteriors.label(rung)}{' by pulsar' if by_pulsar else ''} at {posteriors.label(rungs[at])}"
        values = posteriors.spread(name, rungs[at].draws, counts[at], work)
        return np.nan_to_num(values, nan=-1e300, neginf=-1e300)  # As in a chain, a failure has no weight.

    gains = []
    for index, (lower, upper) in enumerate(pairwise(rungs)):
        by_pulsar = all(isinstance(rung, PinnedRung) and rung.is_separable for rung in (lower, upper))
        gains.append([ln_density(upper, at, by_pulsar) - ln_density(lower, at, by_pulsar) for at in (index, index + 1)])
    return posteriors.job.ranks.on_root(lambda: ladder([link_by_parts(below, above) for below, above in gains]))
