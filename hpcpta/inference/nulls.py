"""The null distribution of the optimal statistic's S/N, for pulsars that are not correlated: by trials, and exactly.

X and Z are each pulsar's noise-weighted residuals and basis, as `Filtered` holds them, and Gamma is the ORF.
"""

import cmath
import math
from collections.abc import Iterable

import numpy as np
from scipy import integrate, linalg, optimize

from hpcpta.inference.optimal import statistic
from hpcpta.likelihood.reduced.noise_filter import Filtered
from hpcpta.model.correlations import hellings_downs_at
from hpcpta.quantities import Array, Matrix, Vector

# Random phase factors are quicker to look up than to work out, and single precision is ample for a trial.
PHASE_FACTORS = np.exp(2j * np.pi * np.arange(1024) / 1024).astype(np.complex64)
ROUNDING = 1e-11  # the share by which the diagonal of a singular Z is raised, so that it has a Cholesky factor
RAY = cmath.exp(1j * math.pi / 3)  # the direction in which `tail` integrates, from the saddle point


def false_alarm(snr: float, null: Vector) -> float:
    """Return the false-alarm probability of an S/N: (1 + trials that reach it) / (1 + trials), for the trials `null`.

    The data count as one more trial, which makes the probability uniform under the null hypothesis, and never zero.
    """
    return (1 + int(np.count_nonzero(null >= snr))) / (1 + len(null))


def sky_scrambles(rng: np.random.Generator, filtered: Filtered, count: int) -> Vector:
    """Return the optimal statistic's S/N in `count` trials, each with the pulsars put at random places on the sky."""
    return MeanNulls([filtered], np.eye(len(filtered.x))).sky_scrambles(rng, count)


def phase_shifts(rng: np.random.Generator, filtered: Filtered, correlation: Matrix, count: int) -> Vector:
    """Return the optimal statistic's S/N in `count` trials, each with a random phase for every pulsar and frequency."""
    # As complex numbers, x = sine + i cosine, a shift is a factor, and Z falls into the means of x x* and of x x.
    sin_sin = filtered.z[:, 0::2, 0::2]
    sin_cos = filtered.z[:, 0::2, 1::2]
    cos_sin = filtered.z[:, 1::2, 0::2]
    cos_cos = filtered.z[:, 1::2, 1::2]
    with_conjugate = sin_sin + cos_cos + 1j * (cos_sin - sin_cos)
    with_itself = sin_sin - cos_cos + 1j * (cos_sin + sin_cos)
    # The one is Hermitian and the other symmetric, so their upper triangles serve, with the rest's weight added.
    rows, columns = np.triu_indices(sin_sin.shape[1])
    moments = np.stack([with_conjugate, with_itself], axis=1)[:, :, rows, columns]
    moments = np.ascontiguousarray(moments * np.where(rows == columns, math.sqrt(0.5), 1.0))
    shifted_moments = np.empty_like(moments)
    snrs = []
    for factors in np.exp(1j * rng.uniform(0, 2 * np.pi, (count, *sin_sin.shape[:2]))):
        np.multiply(moments, factors.take(rows, axis=1)[:, None], out=shifted_moments)
        shifted_moments *= np.stack([factors.conj(), factors], axis=1).take(columns, axis=2)
        shifted = Filtered((filtered.x.view(complex) * factors).view(float), shifted_moments.view(float), 1)
        snrs.append(statistic(shifted, correlation).snr)
    return np.array(snrs)


def simulations(rng: np.random.Generator, filtered: Filtered, correlation: Matrix, count: int) -> Vector:
    """Return the optimal statistic's S/N for `count` simulated data sets without correlations: X_a ~ N(0, Z_a)."""
    roots = _square_roots(filtered.z)
    weights = _pair_weights(filtered, correlation)
    # Single precision is ample for a trial. In units of each pulsar's own size, nothing is beyond its range.
    sizes = np.linalg.norm(roots, axis=(1, 2)) + 1e-300
    roots = (roots / sizes[:, None, None]).astype(np.float32)
    weights = (weights * sizes * sizes[:, None]).astype(np.float32)
    x = (roots @ _single_normals(rng, filtered.x.size, count).reshape(len(roots), -1, count)).reshape(len(roots), -1)
    return np.einsum("kt,kt->t", x.reshape(-1, count), (weights @ x).reshape(-1, count)).astype(float)


class MeanNulls:
    """Null trials of the optimal statistic's mean S/N over some points of the posterior.

    One trial changes the data in the same way at every point.
    """

    def __init__(self, points: Iterable[Filtered], correlation: Matrix) -> None:
        """Keep what the trials need of the X and Z at each point. `correlation` is the ORF of the phase shifts."""
        self._upper = np.triu_indices(len(correlation), 1)
        off_diagonal = correlation - np.diag(correlation.diagonal())
        pairs = []
        summed_form = np.zeros(1, complex)
        for filtered in points:
            products, variances = filtered.pairs()
            pairs.append([products[self._upper], variances[self._upper]])
            # A shift hardly changes the statistic's own error, so its mean square over all shifts stands for it.
            sensitivities = np.einsum("aii->ai", filtered.z).reshape(len(correlation), -1, 2).sum(axis=2)
            error = math.sqrt(np.vdot(off_diagonal**2, sensitivities @ sensitivities.T) / 4) or 1
            x = filtered.x.view(complex).T
            summed_form = summed_form + x[:, :, None] * x[:, None, :].conj() * off_diagonal / (2 * error)
        self._products, self._variances = np.transpose(pairs, (1, 2, 0))  # each (pairs, points)
        # (frequencies, pulsars, pulsars): the mean S/N is this quadratic form in the phase factors.
        self._form = summed_form / len(pairs)

    def sky_scrambles(self, rng: np.random.Generator, count: int) -> Vector:
        """Return the mean Hellings-Downs S/N in `count` trials, each with the pulsars at random places on the sky."""
        skies = rng.standard_normal((count, self._form.shape[1], 3))
        skies /= np.linalg.norm(skies, axis=2, keepdims=True)
        curves = hellings_downs_at((skies @ skies.transpose(0, 2, 1))[:, self._upper[0], self._upper[1]])
        return (curves @ self._products / np.sqrt(curves**2 @ self._variances)).mean(axis=1)

    def phase_shifts(self, rng: np.random.Generator, count: int) -> Vector:
        """Return the mean S/N in `count` trials, each with a random phase for every pulsar and frequency."""
        factors = PHASE_FACTORS[rng.integers(len(PHASE_FACTORS), size=(*self._form.shape[:2], count))]
        snrs = np.zeros(count)
        for lower_triangle, of_frequency in zip(np.tril(self._form).astype(np.complex64), factors, strict=True):
            # The form is Hermitian, so one triangle gives half of it.
            products = linalg.blas.ctrmm(2.0, lower_triangle.T, of_frequency.conj().T, side=1, overwrite_b=True)
            snrs += np.einsum("at,at->t", of_frequency, products.T).real
        return snrs


def null_eigenvalues(filtered: Filtered, correlation: Matrix) -> Vector:
    """Return the weights w_k for which the optimal statistic's S/N is sum w_k n_k^2 if pulsars are not correlated.

    The n_k are independent standard normals, one for each pulsar and basis column (Hazboun et al. 2023).
    """
    columns = filtered.x.shape[1]
    stacked_roots = _square_roots(filtered.z).transpose(0, 2, 1).reshape(-1, columns)
    form = stacked_roots @ stacked_roots.T * np.kron(_pair_weights(filtered, correlation), np.ones((columns, columns)))
    return linalg.eigvalsh(form.T, overwrite_a=True, driver="evd")


def tail(weights: Vector, level: float) -> float:
    """Return P(sum w_k n_k^2 > level) for standard normals n_k, to a small relative error however small it is.

    It is the integral of M(s) exp(-s level) / (2 pi i s), with M the moment-generating function, along a path that
    crosses the positive axis. From the saddle point, along rays that lean to the right, nothing cancels.
    """
    if level < 0:
        return 1 - tail(-weights, -level)
    if not weights.max() > 0:
        return 0.0

    def exponent(s: complex) -> complex:
        """Return ln(M(s) exp(-s level) / s), the logarithm of the tail probability's integrand."""
        real = 1 - 2 * s.real * weights
        imaginary = -2 * s.imag * weights
        # numpy's complex logarithm would take several times as long.
        logarithms = complex(np.log(real**2 + imaginary**2).sum() / 2, np.arctan2(imaginary, real).sum())
        return -logarithms / 2 - s * level - cmath.log(s)

    def slope(s: float) -> float:
        """Return the derivative of the integrand's logarithm on the real axis, which is zero at the saddle point."""
        return (weights / (1 - 2 * s * weights)).sum() - level - 1 / s

    pole = 0.5 / weights.max()
    saddle = optimize.brentq(slope, 1e-12 * pole, (1 - 1e-12) * pole)
    width = (2 * ((weights / (1 - 2 * saddle * weights)) ** 2).sum() + saddle**-2) ** -0.5
    peak = exponent(saddle).real
    along_ray = integrate.quad(
        lambda t: (RAY * cmath.exp(exponent(saddle + RAY * width * t) - peak)).imag, 0, np.inf, epsrel=1e-6
    )[0]
    return math.exp(peak) * width * along_ray / math.pi


def _pair_weights(filtered: Filtered, correlation: Matrix) -> Matrix:
    """Return the weights W, (pulsars, pulsars), for which the optimal statistic's S/N is the sum of W_ab X_a'X_b."""
    off_diagonal = correlation - np.diag(correlation.diagonal())
    _, variances = filtered.pairs()
    return off_diagonal / math.sqrt(2 * np.vdot(off_diagonal**2, variances))


def _square_roots(z: Array) -> Array:
    """Return R with R R' = Z, for each of a stack of positive semi-definite matrices Z."""
    rounding = ROUNDING * np.einsum("aii->ai", z)[:, :, None] * np.eye(z.shape[1])
    try:
        return np.linalg.cholesky(z + rounding)
    except np.linalg.LinAlgError:  # Rounding has left one indefinite. This way takes ten times as long.
        eigenvalues, vectors = np.linalg.eigh(z)
        return vectors * np.sqrt(eigenvalues.clip(0))[:, None, :]


def _single_normals(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Return standard normals in single precision, for an even count of rows, by Box and Muller's method.

    That takes a third of the time of numpy's own. The radii come from doubles, so the tails are whole.
    """
    radii = np.sqrt(-2 * np.log(1 - rng.random((rows // 2, columns))), dtype=np.float32)
    angles = 2 * math.pi * rng.random(radii.shape, np.float32)
    return np.concatenate([radii * np.cos(angles), radii * np.sin(angles)])
