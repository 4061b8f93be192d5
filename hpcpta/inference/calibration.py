"""Simulation-based calibration: a truth drawn from the prior has a uniform rank among draws from its posterior."""

from collections.abc import Mapping

import numpy as np

from hpcpta.quantities import Vector

RANKED_DRAWS = 99  # so that a rank runs from 0 to 99
FALSE_ALARM = 0.01  # that a right sampler is called wrong, in any quantity


def uniformity(ranks: Vector) -> float:
    """The p-value of Kolmogorov-Smirnov tests on the ranks, for a shift, and on the folded ranks, for a wrong width."""
    from scipy.stats import kstwo

    def distance(values: Vector, count: int) -> float:
        shares = np.cumsum(np.bincount(values.astype(int), minlength=count)) / len(values)
        return float(abs(shares - np.arange(1, count + 1) / count).max())

    count = RANKED_DRAWS + 1
    largest = max(distance(ranks, count), distance(np.minimum(ranks, RANKED_DRAWS - ranks), count // 2))
    return min(1.0, 2 * float(kstwo.sf(largest, len(ranks))))


def p_values(columns: Mapping[str, Vector]) -> dict[str, float]:
    """Of each column of ranks, by the name of its quantity. A cell without that quantity has NaN."""
    ranked = {name.removesuffix("_rank"): ranks for name, ranks in columns.items() if name.endswith("_rank")}
    return {name: uniformity(ranks[~np.isnan(ranks)]) for name, ranks in ranked.items()}


def are_uniform(tests: Mapping[str, float]) -> bool:
    return min(tests.values()) >= FALSE_ALARM / len(tests)
