"""Finds one Bayes factor by bridge sampling, adding distributions and draws until its error is small enough."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from hpcpta.inference.bridge import Estimate, ladder, link_by_factors
from hpcpta.inference.bridging_distributions import BridgingDistribution, FixedBackgroundPosterior
from hpcpta.quantities import Array, Vector

LEAST_OVERLAP = 0.3  # between neighbours. Below it a distribution halfway gains more than further draws do.
MOST_ADDED = 24  # distributions in one ladder
PILOT_DRAWS = 64  # of each distribution, while the ladder is laid out
# More draws go to the distributions that add at least this share of the largest one's variance. There are no more once
# those that could have them add less than this share of the whole variance.
WORTHWHILE_SHARE = 0.3

# As detection.json stores it: "value" (ln B), "error", "reliable", "intermediate_chains" and "least_overlap".
BayesFactor = dict[str, Any]


class Chains(Protocol):
    """What a ladder asks of the job that samples its distributions, and that shares out and saves the work."""

    @property
    def target_ess(self) -> float:
        """The count of effective samples that the run file asks for."""

    def label(self, distribution: BridgingDistribution) -> str:
        """Return a name for saved tables that depend on this distribution, which changes when its chains grow."""

    def at_draws(self, name: str, draws: Array, count: int, work: Callable[[Vector], Sequence[float]]) -> Array:
        """Return `work` at about `count` of the draws, as (chain, draw, result), and save it as the table `name`."""

    def shared_estimate(self, work: Callable[[], Estimate]) -> Estimate:
        """Work out a ladder's estimate in one process, and give it to all, so that all decide alike."""

    def has_mixed(self, distribution: BridgingDistribution) -> bool:
        """Return whether the chains of this distribution agree with each other."""

    def can_lengthen(self, distribution: BridgingDistribution) -> bool:
        """Return whether this distribution's chains may be sampled on for a smaller error."""

    def lengthen(self, distribution: BridgingDistribution) -> None:
        """Give this distribution twice as many draws when it is next asked for."""


def ln_bayes_factor(
    chains: Chains,
    distribution_at: Callable[[float], BridgingDistribution],
    target_error: Callable[[float], float],
    *,
    before: Sequence[BridgingDistribution] = (),
    after: Sequence[BridgingDistribution] = (),
    may_lengthen: bool = True,
) -> BayesFactor:
    """Return ln B of a ladder's last model over its first, by bridge sampling, as detection.json stores it.

    A pilot first puts new distributions halfway between neighbours that overlap too little. Then the distributions
    that add most to the error get more draws. The pilot's few draws never give the result: they miss a posterior's
    tails, which makes the error look small just when the value is off. So each has at least `target_ess` in the end.

    Args:
        chains: Samples the distributions.
        distribution_at: The distribution at each place t between 0 and 1.
        target_error: The error to aim at, for each value of ln B.
        before: The distributions that come before that at t = 0.
        after: The distributions that come after that at t = 1.
        may_lengthen: Whether the chains of `distribution_at` are sampled on if their draws run out too soon.
    """
    places = [0.0, 1.0]
    least_count = PILOT_DRAWS
    final_count = max(PILOT_DRAWS, round(chains.target_ess))
    raised_counts: dict[str, int] = {}
    while True:
        inner = [distribution_at(place) for place in places]
        distributions = [*before, *inner, *after]
        counts = [
            min(_draw_count(distribution), max(least_count, raised_counts.get(distribution.name, 0)))
            for distribution in distributions
        ]
        estimate = _estimate(chains, distributions, counts)
        is_precise = estimate.error <= target_error(estimate.value)

        links = estimate.links[len(before) : len(before) + len(inner) - 1]
        worst = min(range(len(links)), key=lambda index: (links[index].overlap, -links[index].error_bound))
        if not is_precise and links[worst].overlap < LEAST_OVERLAP and len(places) < 2 + MOST_ADDED:
            places.insert(worst + 1, (places[worst] + places[worst + 1]) / 2)
            continue
        if least_count < final_count:
            least_count = final_count
            continue

        can_grow = [
            count < _draw_count(distribution)
            or (may_lengthen and distribution in inner and chains.can_lengthen(distribution))
            for distribution, count in zip(distributions, counts, strict=True)
        ]
        variances = np.where(can_grow, estimate.variances, 0)
        if is_precise or not variances.sum() > WORTHWHILE_SHARE * sum(estimate.variances):
            break
        for index in np.flatnonzero(variances >= WORTHWHILE_SHARE * variances.max()):
            raised_counts[distributions[index].name] = 2 * counts[index]
            if counts[index] == _draw_count(distributions[index]):
                chains.lengthen(distributions[index])
    return {
        "value": estimate.value,
        "error": estimate.error,
        "reliable": (estimate.bridged or is_precise) and all(map(chains.has_mixed, distributions)),
        "intermediate_chains": len(places) - 2,
        "least_overlap": min(link.overlap for link in estimate.links),
    }


def _draw_count(distribution: BridgingDistribution) -> int:
    """Return how many draws a bridging distribution has, over all its chains."""
    return distribution.draws.shape[0] * distribution.draws.shape[1]


def _estimate(chains: Chains, distributions: list[BridgingDistribution], counts: list[int]) -> Estimate:
    """Bridge each distribution to the next, from about `counts` of their draws, and return ln of the ends' ratio."""

    def log_densities(distribution: BridgingDistribution, at: int, by_pulsar: bool) -> Array:
        """Return a distribution's ln density at the draws of the ladder's number `at`, as (chain, draw, factor)."""

        def factors(draw: Vector) -> list[float]:
            """Return ln of the density at one draw: one term for each pulsar, or else a single one."""
            if by_pulsar and isinstance(distribution, FixedBackgroundPosterior):
                return distribution.by_pulsar(draw)
            return [distribution.log_density(draw)]

        table = f"{chains.label(distribution)}{' by pulsar' if by_pulsar else ''} at {chains.label(distributions[at])}"
        values = chains.at_draws(table, distributions[at].draws, counts[at], factors)
        return np.nan_to_num(values, nan=-1e300, neginf=-1e300)  # As in a chain, a failure has no weight.

    log_ratios = []
    for index, (lower, upper) in enumerate(pairwise(distributions)):
        by_pulsar = all(isinstance(end, FixedBackgroundPosterior) and end.is_separable for end in (lower, upper))
        below = log_densities(upper, index, by_pulsar) - log_densities(lower, index, by_pulsar)
        above = log_densities(upper, index + 1, by_pulsar) - log_densities(lower, index + 1, by_pulsar)
        log_ratios.append((below, above))
    return chains.shared_estimate(lambda: ladder([link_by_factors(below, above) for below, above in log_ratios]))
