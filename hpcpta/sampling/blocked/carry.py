"""Carries the Earth term's amplitudes along with a move of the common spectra, so that they do not hold it back.

Each amplitude keeps its place within its conditional distribution, as burn-in found that to be at each strength of its
own frequency. Any such map is exact, given its Jacobian. A good one makes the move nearly a marginal one.

Under a singular correlation the data can pin an amplitude far more tightly than a table can be interpolated. But then
they weigh it alike at every strength, so one node gives all the others in closed form.
"""

import numpy as np

from hpcpta.likelihood.reduced.batch import Summary
from hpcpta.likelihood.reduced.earth_term import EarthTerm
from hpcpta.linalg.compiled import compiled, helper
from hpcpta.quantities import Array, Indices, Mask, Matrix

NODES = np.array([-5, -3, -2, -1.3, -0.65, 0, 0.7, 2])  # in ln of a standard deviation, from its usual highest
ORIGIN = NODES.tolist().index(0)


def tabulate(earth: EarthTerm, log_scales: Array, summaries: list[Summary]) -> dict[str, Array]:
    """From the common spectra at many points of a chain, and its pulsars at a few."""
    highest, tables = np.quantile(log_scales, 0.84, axis=0), np.zeros((2, len(NODES), *earth.shape))
    for node, offset in enumerate(NODES):
        tables[:, node] = np.mean([earth.moments(summary, highest + offset) for summary in summaries], axis=0)
    means, spreads = np.where(np.isfinite(tables).all(axis=0), tables, np.reshape([0.0, 1.0], (2, 1, 1, 1)))
    return {"carry_origins": highest, "carry_means": means, "carry_spreads": spreads.clip(1e-9)}


def carried(earth: EarthTerm, memory: dict[str, Array], old: Matrix, new: Matrix, z: Matrix) -> tuple[Matrix, float]:
    """The amplitudes z, from the old log scales to the new; and ln of the Jacobian."""
    tables = memory["carry_origins"], memory["carry_means"], memory["carry_spreads"]
    return _carried(*tables, earth.first_modes, earth.is_singular, old, new, z)


@helper
def _between_nodes(offset: float) -> tuple[int, float]:
    node = 0
    while node < len(NODES) - 2 and offset > NODES[node + 1]:
        node += 1
    return node, min(1.0, max(0.0, (offset - NODES[node]) / (NODES[node + 1] - NODES[node])))


@helper
def _rescaled(mean: float, spread: float, factor: float) -> tuple[float, float]:
    """An amplitude's conditional, where the process has this factor times its standard deviation."""
    widening = 1 / (spread**2 + (1 - spread**2) * factor**2)
    return mean * factor * widening, spread * np.sqrt(widening)


@compiled
def _carried(
    origins: Matrix,
    means: Array,
    spreads: Array,
    first_modes: Indices,
    is_singular: Mask,
    old: Matrix,
    new: Matrix,
    z: Matrix,
) -> tuple[Matrix, float]:
    out, ratios, log_jacobian = z.copy(), np.empty(z.shape[1]), 0.0
    for k in range(len(z)):
        for process in range(len(first_modes) - 1):
            if old[k, process] == new[k, process]:
                continue
            before, after = old[k, process] - origins[k, process], new[k, process] - origins[k, process]
            first, end, product = np.uintp(first_modes[process]), np.uintp(first_modes[process + 1]), 1.0
            if is_singular[process]:
                for j in range(first, end):
                    mean, spread = _rescaled(means[ORIGIN, k, j], spreads[ORIGIN, k, j], np.exp(before))
                    new_mean, new_spread = _rescaled(means[ORIGIN, k, j], spreads[ORIGIN, k, j], np.exp(after))
                    ratios[j] = new_spread / spread
                    out[k, j] = new_mean + ratios[j] * (z[k, j] - mean)
            else:
                (a, x), (b, y) = _between_nodes(before), _between_nodes(after)
                for j in range(first, end):
                    ratios[j] = (1 - y) * spreads[b, k, j] + y * spreads[b + 1, k, j]
                    ratios[j] /= (1 - x) * spreads[a, k, j] + x * spreads[a + 1, k, j]
                    place = z[k, j] - (1 - x) * means[a, k, j] - x * means[a + 1, k, j]
                    out[k, j] = (1 - y) * means[b, k, j] + y * means[b + 1, k, j] + ratios[j] * place
            for j in range(first, end):
                product *= ratios[j]
                if not 1e-200 < product < 1e200:
                    log_jacobian, product = log_jacobian + np.log(product), 1.0
            log_jacobian += np.log(product)
    return out, log_jacobian
