"""The maximum of a likelihood within a box, by Powell's conjugate directions."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from hpcpta.likelihood.protocol import Likelihood
from hpcpta.model.priors import JointPrior
from hpcpta.quantities import Mask, Matrix, Vector

TOLERANCE = 1e-4  # in ln L
MARGIN = 1e-9  # of the prior's spread: the likelihood may not exist on the very boundary


@dataclass(frozen=True)
class Maximum:
    point: Vector
    log_likelihood: float
    on_boundary: Mask
    converged: bool


def box_of(prior: JointPrior) -> tuple[Vector, Vector]:
    margin = MARGIN * prior.spread()
    return prior.low + margin, prior.high - margin


def maximise(likelihood: Likelihood, prior: JointPrior, start: Vector, directions: Matrix) -> Maximum:
    """Only the prior's bounds count, not its shape. The columns of `directions` are about one error bar long."""
    (low, high), scales = box_of(prior), np.linalg.norm(directions, axis=1)
    # Powell's tolerance is relative, so the loss is shifted to where that means TOLERANCE.
    shift, size = likelihood(start.clip(low, high)), 1e6

    def loss(steps: Vector) -> float:
        point = start + directions @ steps
        inside = point.clip(low, high)
        value = likelihood(inside)
        outside = float(np.sum(((point - inside) / scales) ** 2))
        return size + (shift - value if math.isfinite(value) else 1e12) + outside

    options = {"xtol": 1e-3, "ftol": TOLERANCE / size, "maxiter": 200}
    found = optimize.minimize(loss, np.zeros(len(start)), method="Powell", options=options)
    point, value = _onto_boundaries(likelihood, (start + directions @ found.x).clip(low, high), low, high)
    return Maximum(point, value, (point == low) | (point == high), bool(found.success))


def _onto_boundaries(likelihood: Likelihood, point: Vector, low: Vector, high: Vector) -> tuple[Vector, float]:
    """A search stops anywhere on a plateau, such as that of noise too weak to see. Its maximum is on the boundary."""
    best = value = likelihood(point)
    for index in range(len(point)):
        for bound in filter(math.isfinite, (low[index], high[index])):
            moved = np.where(np.arange(len(point)) == index, bound, point)
            if (there := likelihood(moved)) >= best - TOLERANCE:
                point, value, best = moved, there, max(best, there)
                break
    return point, value
