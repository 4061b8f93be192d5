"""The observed Fisher matrix: minus the second derivatives of ln L at its maximum."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hpcpta.inference.maximum import Maximum, box_of
from hpcpta.model.priors import JointPrior
from hpcpta.quantities import Indices, Matrix, Vector

DROP = 0.002  # in ln L over one step: far above its rounding, and well within the parabola
MIN_EIGENVALUE = 1e-4  # of the matrix with a unit diagonal; finite differences cannot tell less from zero


@dataclass(frozen=True)
class Fisher:
    indices: Indices  # of the parameters that it covers: those that are not on a boundary
    matrix: Matrix

    def covariance(self) -> Matrix | None:
        """Its inverse, or None if it is not positive."""
        if not (np.isfinite(self.matrix).all() and (self.matrix.diagonal() > 0).all()):
            return None
        scale = np.sqrt(np.outer(self.matrix.diagonal(), self.matrix.diagonal()))
        if (np.linalg.eigvalsh(self.matrix / scale) < MIN_EIGENVALUE).any():
            return None
        return np.linalg.inv(self.matrix / scale) / scale


def fisher_matrix(evaluate: Callable[[Matrix], Vector], maximum: Maximum, prior: JointPrior, scales: Vector) -> Fisher:
    """By central differences. `evaluate` gives ln L for each row, and `scales` are rough error bars."""
    indices, (low, high) = np.flatnonzero(~maximum.on_boundary), box_of(prior)
    room = np.minimum(maximum.point - low, high - maximum.point)[indices]
    axes = np.eye(len(maximum.point))[indices]

    def drops(moves: Matrix) -> Vector:
        """m' F m for each row m."""
        values = evaluate(maximum.point + np.vstack([moves, -moves]))
        return 2 * maximum.log_likelihood - values.reshape(2, -1).sum(axis=0)

    steps = np.minimum(0.05 * scales[indices], room)
    for _ in range(2):
        trial = np.nan_to_num(abs(drops(steps[:, None] * axes)), nan=1.0)
        steps = np.minimum(steps * np.sqrt(2 * DROP / (trial + 1e-300)).clip(0.01, 10), room)
    moves = steps[:, None] * axes
    matrix = np.diag(diagonal := drops(moves))
    first, second = np.array(list(combinations(range(len(indices)), 2)), dtype=np.intp).reshape(-1, 2).T
    mixed = (drops(moves[first] + moves[second]) - diagonal[first] - diagonal[second]) / 2
    matrix[first, second] = matrix[second, first] = mixed
    return Fisher(indices, matrix / np.outer(steps, steps))
