"""Solves for the Earth term's amplitudes without forming their precision, A = I + scales U' Z U scales."""

import numpy as np

from hpcpta.linalg import batched
from hpcpta.linalg.compiled import compiled, helper
from hpcpta.quantities import Array, Indices, Matrix

TOLERANCE = 1e-5  # of the amplitudes' own scatter
MAX_ITERATIONS = 300


@compiled
def conjugate_gradients(
    gram: Array, modes: Matrix, scales: Matrix, side: Matrix, ends: Indices, rotations: Array, eigenvalues: Matrix
) -> Matrix:
    """Solve A z = side, or give NaN. Between each two `ends` of the modes, A is nearly diagonal after a rotation."""
    shape, scale = side.shape, scales.ravel()
    solution, residual, scaled = np.zeros(side.size), side.flatten(), np.empty(side.size)
    direction = _preconditioned(side, ends, rotations, eigenvalues).ravel()
    size = np.dot(residual, direction)
    for _ in range(MAX_ITERATIONS):
        # The side's own size can be huge where the signal is strong. The error must be small beside the scatter.
        if size <= TOLERANCE**2 * side.size:
            return solution.reshape(shape)
        for i in range(side.size):
            scaled[i] = scale[i] * direction[i]
        image = (batched.multiply(gram, scaled.reshape(shape) @ modes) @ modes.T).ravel()
        for i in range(side.size):
            image[i] = direction[i] + scale[i] * image[i]
        step = size / np.dot(direction, image)
        for i in range(side.size):
            solution[i] += step * direction[i]
            residual[i] -= step * image[i]
        steepest = _preconditioned(residual.reshape(shape), ends, rotations, eigenvalues).ravel()
        size, before = np.dot(residual, steepest), size
        for i in range(side.size):
            direction[i] = steepest[i] + size / before * direction[i]
    return np.full(shape, np.nan)


@helper
def _preconditioned(residual: Matrix, ends: Indices, rotations: Array, eigenvalues: Matrix) -> Matrix:
    out = np.empty_like(residual)
    for block in range(len(rotations)):
        turned = rotations[block].T @ residual
        for row in range(len(out)):
            for mode in range(out.shape[1]):
                turned[row, mode] /= eigenvalues[row, mode]
        back = rotations[block] @ turned
        if len(rotations) == 1:
            return back
        for row in range(len(out)):
            for mode in range(ends[block], ends[block + 1]):
                out[row, mode] = back[row, mode]
    return out
