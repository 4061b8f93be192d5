"""Solves for the amplitudes of the correlated Fourier coefficients, without forming their precision matrix."""

import numpy as np

from hpcpta.linalg import batched
from hpcpta.linalg.compiled import compiled, helper
from hpcpta.quantities import Array, Indices, Matrix

TOLERANCE = 1e-5  # the solution's rms error, as a share of the amplitudes' own scatter
MAX_ITERATIONS = 300  # after which the caller factorises the matrix instead


@compiled
def conjugate_gradients(
    precision: Array,
    sky_modes: Matrix,
    scales: Matrix,
    side: Matrix,
    ends: Indices,
    rotations: Array,
    eigenvalues: Matrix,
) -> Matrix:
    """Return z with A z = side, by preconditioned conjugate gradients, or NaN if they do not converge.

    A = I + scales U' Z U scales. Z is the stack of the pulsars' `precision` matrices, and U' is `sky_modes`, of shape
    (sky modes, lanes). `scales`, `side`, `eigenvalues` and z are (columns, sky modes). For the sky modes from ends[k]
    to ends[k + 1], A is nearly diagonal after `rotations[k]` of the columns, with these `eigenvalues`.
    """
    shape = side.shape
    scale = scales.ravel()
    solution = np.zeros(side.size)
    residual = side.flatten()
    scaled = np.empty(side.size)
    direction = _preconditioned(side, ends, rotations, eigenvalues).ravel()
    squared_error = np.dot(residual, direction)
    for _ in range(MAX_ITERATIONS):
        # The side's own size can be huge where the signal is strong. The error must be small beside the scatter.
        if squared_error <= TOLERANCE**2 * side.size:
            return solution.reshape(shape)
        for i in range(side.size):
            scaled[i] = scale[i] * direction[i]
        image = (batched.multiply(precision, scaled.reshape(shape) @ sky_modes) @ sky_modes.T).ravel()
        for i in range(side.size):
            image[i] = direction[i] + scale[i] * image[i]  # A times the direction
        step = squared_error / np.dot(direction, image)
        for i in range(side.size):
            solution[i] += step * direction[i]
            residual[i] -= step * image[i]
        steepest = _preconditioned(residual.reshape(shape), ends, rotations, eigenvalues).ravel()
        previous_squared_error = squared_error
        squared_error = np.dot(residual, steepest)
        for i in range(side.size):
            direction[i] = steepest[i] + squared_error / previous_squared_error * direction[i]
    return np.full(shape, np.nan)


@helper
def _preconditioned(residual: Matrix, ends: Indices, rotations: Array, eigenvalues: Matrix) -> Matrix:
    """Apply the conjugate gradients' preconditioner to a residual of shape (columns, sky modes).

    For the sky modes from ends[k] to ends[k + 1] the result is R (R' residual / eigenvalues), with R = rotations[k].
    """
    out = np.empty_like(residual)
    for block in range(len(rotations)):
        rotated = rotations[block].T @ residual
        for row in range(len(out)):
            for mode in range(out.shape[1]):
                rotated[row, mode] /= eigenvalues[row, mode]
        solved = rotations[block] @ rotated
        if len(rotations) == 1:
            return solved
        for row in range(len(out)):
            for mode in range(ends[block], ends[block + 1]):
                out[row, mode] = solved[row, mode]
    return out
