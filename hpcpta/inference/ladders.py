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
Density = tuple[BridgingDistribution, bool]  # a distribution, and whether its ln density is wanted pulsar by pulsar
# The terms of ln L that this process has found for cheap fixed backgrounds: by the bytes of the free vector, and then
# by the distribution's name and whether they are by pulsar. Chains that are doubled keep their first draws.
KnownTerms = dict[bytes, dict[tuple[str, bool], list[float]]]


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
    known: KnownTerms = {}
    while True:
        inner = [distribution_at(place) for place in places]
        distributions = [*before, *inner, *after]
        counts = [
            min(_draw_count(distribution), max(least_count, raised_counts.get(distribution.name, 0)))
            for distribution in distributions
        ]
        estimate = _estimate(chains, distributions, counts, known)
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


def _estimate(
    chains: Chains, distributions: list[BridgingDistribution], counts: list[int], known: KnownTerms
) -> Estimate:
    """Bridge each distribution to the next, from about `counts` of their draws, and return ln of the ends' ratio."""
    links: list[tuple[Density, Density]] = []
    for lower, upper in pairwise(distributions):
        by_pulsar = all(isinstance(end, FixedBackgroundPosterior) and end.is_separable for end in (lower, upper))
        links.append(((lower, by_pulsar), (upper, by_pulsar)))
    at_draws_of = []
    for index, (source, count) in enumerate(zip(distributions, counts, strict=True)):
        wanted = dict.fromkeys(end for link in links[max(index - 1, 0) : index + 1] for end in link)
        at_draws_of.append(_log_densities(chains, list(wanted), source, count, known))
    log_ratios = [
        (below[upper] - below[lower], above[upper] - above[lower])
        for (lower, upper), (below, above) in zip(links, pairwise(at_draws_of), strict=True)
    ]
    return chains.shared_estimate(lambda: ladder([link_by_factors(below, above) for below, above in log_ratios]))


def _log_densities(
    chains: Chains, wanted: list[Density], source: BridgingDistribution, count: int, known: KnownTerms
) -> dict[Density, Array]:
    """Return each wanted ln density at about `count` draws of the distribution `source`, as (chain, draw, factor).

    Cheap fixed backgrounds share a table, so that the pulsars' own noise is integrated out once for them all.
    """

    def table(name: str, work: Callable[[Vector], Sequence[float]]) -> Array:
        """Return `work` at the draws. As in a chain, a failure has no weight."""
        values = chains.at_draws(f"{name} at {chains.label(source)}", source.draws, count, work)
        return np.nan_to_num(values, nan=-1e300, neginf=-1e300)

    def of_one(distribution: BridgingDistribution) -> Array:
        """Return a distribution's ln density from a table of its own."""
        return table(chains.label(distribution), lambda draw: [distribution.log_density(draw)])

    cheap = [
        (end, by_pulsar) for end, by_pulsar in wanted if isinstance(end, FixedBackgroundPosterior) and end.is_cheap
    ]

    def cheap_factors(draw: Vector) -> list[float]:
        """Return the cheap ln densities at one draw, end to end: each has a term for each pulsar, or a single one."""
        first = cheap[0][0]
        point = first.point_of(draw)
        terms = known.setdefault(point.tobytes(), {})
        missing = [(end, by_pulsar) for end, by_pulsar in cheap if (end.name, by_pulsar) not in terms]
        if missing:
            gaussians = first.gaussians_at(point)
            for end, by_pulsar in missing:
                terms[end.name, by_pulsar] = end.log_likelihoods(point, gaussians, by_pulsar)
        # Between two densities by pulsar the prior cancels.
        log_prior = 0.0 if all(by_pulsar for _, by_pulsar in cheap) else first.log_prior(draw)
        factors = []
        for end, by_pulsar in cheap:
            factors += terms[end.name, True] if by_pulsar else [terms[end.name, False][0] + log_prior]
        return factors

    log_densities = {density: of_one(density[0]) for density in wanted if density not in cheap}
    if cheap:
        # A fixed background's density does not change as its chains grow, so its name serves as its label.
        name = " and ".join(end.name + (" by pulsar" if by_pulsar else "") for end, by_pulsar in cheap)
        ends = np.cumsum([end.pulsar_count if by_pulsar else 1 for end, by_pulsar in cheap])
        log_densities.update(zip(cheap, np.split(table(name, cheap_factors), ends[:-1], axis=2), strict=True))
    return log_densities
