"""Whether the arrays that hold a pulsar see the same slow, achromatic delay in it.

That delay, the pulsar's red noise with any background, is a sum of Fourier modes with coefficients c. With its own
timing model and noise integrated out, each array measures c: ln L = b'c - c'Pc / 2. One array's measurement is set
against the others', under a prior on c so wide that only their difference counts. So whatever all arrays see cancels,
whatever its spectrum, and what is left is an error of one array's clock, data or noise model.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import blas, lapack
from scipy.special import chdtrc, ndtri_exp

from hpcpta.findings import Finding, warning
from hpcpta.quantities import Matrix, Vector

WIDE_SLOPE = 3.0  # of the wide prior's spectrum, which also ranks the modes, so that the slow ones come first
WIDE_SIGNAL_TO_NOISE = 1e3  # the least that any mode has under the wide prior, in power
WIDE_OVER_FITTED = 100.0  # and the least by which that prior exceeds the fitted spectrum
LEAST_EIGENVALUE = 30.0  # of a mode of the difference, in units of the wide prior. Below it only one side sees the mode
STEP = 1e-5  # of a parameter, for the slope of the variances
MOST_ITERATIONS = 60  # of the fit, which only has to find the size of the noise
TOLERANCE = 0.02  # in ln L, of the gain at which it stops
SMALLEST_VARIANCE = 1e-60  # in s^2, which keeps logarithms finite
WARNING_SIGMA = 4.0  # which one of a hundred tests of sound arrays exceeds in under 1% of cases

LogPValues = Mapping[str, Mapping[str, float | None]]  # by pulsar, and by array, as `JointFit.log_p_values` has them
# The variances of each array's own columns, and last those of the shared ones, at a vector of parameters.
Variances = Callable[[Vector], list[Vector]]


@dataclass(frozen=True)
class _Measurement:
    """One array's likelihood of the shared coefficients c, and its own coefficients given those.

    The own ones are in units of their prior deviations, and have the mean root' (solved[:, -1] - solved[:, :-1] c).
    """

    constant: float
    linear: Vector
    precision: Matrix
    root: Matrix  # L^-1, where L L' is the own coefficients' posterior precision
    solved: Matrix  # L^-1 times their products with the shared columns and the residuals


class JointFit:
    """The posterior of all Fourier coefficients of one pulsar, at given variances, if the arrays share the slow delay.

    Args:
        matrices: Each array's normal equations: in its own columns, then the shared ones, and last its residuals.
        variances: Of each array's own coefficients, and last of the shared ones.
    Attributes:
        shared: The posterior mean of the shared coefficients.
        own: That of each array's own coefficients.
        slopes: The derivatives of ln L by the logarithms of `variances`.
    """

    def __init__(self, matrices: Sequence[Matrix], variances: Sequence[Vector]) -> None:
        self._matrices = matrices
        *of_arrays, self.shared_variances = variances
        self._own_variances = of_arrays
        self.measurements = [_measure(matrix, own) for matrix, own in zip(matrices, of_arrays, strict=True)]
        scales = np.sqrt(self.shared_variances)
        precision = sum(measurement.precision for measurement in self.measurements)
        root, log_determinant = _inverse_root(precision * np.outer(scales, scales))
        half_solved = root @ (scales * sum(measurement.linear for measurement in self.measurements))
        constant = sum(measurement.constant for measurement in self.measurements)
        self.log_likelihood = float(constant + (half_solved @ half_solved - log_determinant) / 2)
        unit_mean = root.T @ half_solved
        self.shared = scales * unit_mean

        self.own = []
        self.slopes = []
        for measurement, own_variances in zip(self.measurements, of_arrays, strict=True):
            lifted = _times_triangle(measurement.root, measurement.solved, is_transposed=True)
            mean = lifted[:, -1] - lifted[:, :-1] @ self.shared
            spread = np.einsum("ij,ij->j", measurement.root, measurement.root)
            spread += ((lifted[:, :-1] * scales @ root.T) ** 2).sum(axis=1)
            self.own.append(np.sqrt(own_variances) * mean)
            self.slopes.append((mean**2 + spread - 1) / 2)
        self.slopes.append((unit_mean**2 + (root**2).sum(axis=0) - 1) / 2)

    def alone(self, number: int) -> "JointFit":
        """Return the fit of one array by itself at the same variances, which the other arrays do not pull at."""
        return JointFit([self._matrices[number]], [self._own_variances[number], self.shared_variances])

    def log_p_values(self, frequencies: Vector) -> list[float | None]:
        """Return, for each array, ln of the chance that it would differ this much from the others if all were right.

        The difference is split into independent modes, the best measured slow ones first. The chi-squared of the first
        1, 2, 4, ... is tried, and the least chance is multiplied by the count of tries. It is None where the array and
        the others measure no mode in common. `frequencies` are those of the shared columns.
        """
        precision = np.sum([measurement.precision for measurement in self.measurements], axis=0)
        linear = sum(measurement.linear for measurement in self.measurements)
        shape = (frequencies / frequencies.min()) ** -WIDE_SLOPE
        seen = np.maximum(precision.diagonal(), np.median(precision.diagonal()) / 100)  # A fit may absorb a mode whole.
        wide = np.maximum(WIDE_SIGNAL_TO_NOISE * shape / (shape * seen).min(), WIDE_OVER_FITTED * self.shared_variances)
        scales = np.sqrt(wide)
        total = precision * np.outer(scales, scales) + np.eye(len(wide))

        log_p_values: list[float | None] = []
        for measurement in self.measurements:
            of_array = measurement.precision * np.outer(scales, scales)
            solved = np.linalg.solve(total, np.column_stack([total - of_array, scales * linear]))
            # The score of a further delay in this array alone, and its covariance.
            score = scales * measurement.linear - of_array @ solved[:, -1]
            covariance = of_array @ solved[:, :-1]
            eigenvalues, modes = linalg.eigh((covariance + covariance.T) / 2)
            is_measured = eigenvalues > max(LEAST_EIGENVALUE, 1e-12 * eigenvalues[-1])
            squares = ((score @ modes)[is_measured] ** 2 / eigenvalues[is_measured])[::-1]
            counts = np.unique(np.minimum(2 ** np.arange(len(squares).bit_length() + 1), len(squares)))
            chances = [_log_chi_squared_tail(squares[:count].sum(), count) for count in counts if count]
            log_p_values.append(min(0.0, min(chances) + math.log(len(chances))) if chances else None)
        return log_p_values


def fit_noise(matrices: Sequence[Matrix], variances_at: Variances, start: Vector, bounds: Matrix) -> JointFit:
    """Return the arrays' joint fit at the noise parameters of greatest likelihood within `bounds`, (parameters, 2)."""

    def variances(point: Vector) -> list[Vector]:
        return [of_columns.clip(SMALLEST_VARIANCE) for of_columns in variances_at(point)]

    at_start = JointFit(matrices, variances(start)).log_likelihood

    def loss_and_gradient(point: Vector) -> tuple[float, Vector]:
        """Return how far ln L lies below that at the start, and the derivatives of that by the parameters."""
        at_point = variances(point)
        fit = JointFit(matrices, at_point)
        steps = [np.concatenate(variances(point + step)) for step in STEP * np.eye(len(point))]
        gradient = np.log(np.array(steps) / np.concatenate(at_point)) @ np.concatenate(fit.slopes) / STEP
        return at_start - fit.log_likelihood, -gradient

    losses = [math.inf] * 3

    def stop_if_settled(intermediate_result: optimize.OptimizeResult) -> None:
        """End the search once three iterations have gained next to nothing."""
        losses.append(intermediate_result.fun)
        if losses[-4] - losses[-1] < TOLERANCE:
            raise StopIteration

    options = {"maxiter": MOST_ITERATIONS}
    best = optimize.minimize(
        loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=stop_if_settled, options=options
    )
    return JointFit(matrices, variances(best.x))


def stored_log_p_values(noise: Mapping[str, Any]) -> LogPValues:
    """Return the results of the test from the pulsars' entries in a report's noise.json."""
    return {
        pulsar: {array: view["log_p_value"] for array, view in entry["agreement"]["arrays"].items()}
        for pulsar, entry in noise.items()
        if "agreement" in entry
    }


def sigmas_by_array(log_p_values: LogPValues) -> dict[str, float]:
    """Return how far each array differs from the others in all its shared pulsars together, by Fisher's method."""
    by_array: dict[str, list[float]] = defaultdict(list)
    for of_pulsar in log_p_values.values():
        for array, log_p_value in of_pulsar.items():
            by_array[array] += [] if log_p_value is None else [log_p_value]
    tested = {array: logs for array, logs in sorted(by_array.items()) if logs}
    return {array: in_sigmas(_log_chi_squared_tail(-2 * sum(logs), 2 * len(logs))) for array, logs in tested.items()}


def disagreements(log_p_values: LogPValues) -> list[Finding]:
    """Return a warning for each pulsar whose arrays differ beyond chance, or else for each array that does in all."""
    hint = "Look for an error in an array's clock or data, or for noise that its model lacks."
    findings = []
    for pulsar, by_array in log_p_values.items():
        sigmas = {array: in_sigmas(log_p) for array, log_p in by_array.items() if log_p is not None}
        if sigmas and sigmas[worst := max(sigmas, key=sigmas.__getitem__)] > WARNING_SIGMA:
            who = (
                f"{worst} disagrees with the other arrays"
                if len(by_array) > 2
                else f"{' and '.join(by_array)} disagree"
            )
            message = f"{who} on its red noise, by {sigmas[worst]:.1f} sigma. {hint}"
            findings.append(warning("arrays_disagree", message).about(pulsar))
    return findings or [
        warning(
            "arrays_disagree", f"{array} disagrees with the other arrays on red noise, by {sigma:.1f} sigma. {hint}"
        )
        for array, sigma in sigmas_by_array(log_p_values).items()
        if sigma > WARNING_SIGMA
    ]


def in_sigmas(log_p_value: float) -> float:
    """Return how many standard deviations a Gaussian exceeds, either way, with the chance whose logarithm this is."""
    return abs(float(ndtri_exp(log_p_value - math.log(2))))


def _measure(matrix: Matrix, variances: Vector) -> _Measurement:
    """Integrate one array's own coefficients, which come first in its normal equations, out at these variances."""
    count = len(variances)
    scales = np.sqrt(variances)
    products = matrix[:count, :count] * scales
    products *= scales[:, None]
    root, log_determinant = _inverse_root(products)
    solved = _times_triangle(root, scales[:, None] * matrix[:count, count:])
    left = matrix[count:, count:] - solved.T @ solved
    return _Measurement(-(left[-1, -1] + log_determinant) / 2, left[-1, :-1], left[:-1, :-1], root, solved)


def _inverse_root(products: Matrix) -> tuple[Matrix, float]:
    """Return L^-1 and ln det(L L'), for the Cholesky factor L of I + `products`, which is overwritten.

    Rounding can leave the products of very strong noise short of positive, so their diagonal is raised by about that.
    """
    if not len(products):
        return products, 0.0
    np.fill_diagonal(products, 1 + (1 + 1e-13) * products.diagonal())
    factor, failed = lapack.dpotrf(products.T, lower=True, overwrite_a=True)
    if failed:
        raise linalg.LinAlgError("the covariance is not positive")
    log_determinant = float(2 * np.log(factor.diagonal()).sum())
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0], log_determinant


def _times_triangle(lower: Matrix, columns: Matrix, is_transposed: bool = False) -> Matrix:
    """Return a lower triangular matrix, or its transpose, times these columns, at half the cost of a full one."""
    return blas.dtrmm(1.0, lower, columns, lower=True, trans_a=is_transposed) if len(lower) else columns


def _log_chi_squared_tail(chi_squared: float, freedom: int) -> float:
    """Return ln of the chance of a chi-squared above this one, also where that chance is too small for a float."""
    if tail := float(chdtrc(freedom, chi_squared)):
        return math.log(tail)
    return (freedom / 2 - 1) * math.log(chi_squared / 2) - chi_squared / 2 - math.lgamma(freedom / 2)
