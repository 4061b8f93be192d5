"""Predicts each TOA of a pulsar from all the others.

The prediction does not depend on a run's processes. It uses the timing model, the white noise times a factor, a power
law, and a second power law that goes as the dispersion. The factor and the power laws are fitted. With P the inverse
covariance once the timing model is projected out, TOA i lies (P r)_i / sqrt(P_ii) standard deviations from its
prediction.
"""

import numpy as np
from scipy import linalg, optimize, sparse

from hpcpta.data.pulsar import Pulsar
from hpcpta.model.basis import Basis
from hpcpta.model.timing import TimingBasis
from hpcpta.model.white import WhiteCovariance
from hpcpta.quantities import DAY_S, Indices, Matrix, Vector

MOST_HARMONICS = 30  # of the power laws
LN_STRENGTH_BOUNDS = (-20.0, 30.0)  # of a power law against the white noise, at the third harmonic
SLOPE_BOUNDS = (1.5, 7.0)  # of their spectral index gamma
# Scatter is put down to a power law's tail only from this slope on. A flatter one looks too much like white noise.
LEAST_TAIL_SLOPE = 2.0


class WhitePrecision:
    """The inverse of the white noise's covariance, with the timing model projected out."""

    def __init__(self, timing: TimingBasis, white: WhiteCovariance) -> None:
        """Project a pulsar's timing model out of its inverse white noise: first the bins, and then the broad terms."""
        self._white = white
        self._bins = white.solve(timing.bins)
        self._bins_inverse = np.linalg.inv((timing.bins.T @ self._bins).toarray())
        weighted = self._without_bins(timing.broad)
        self._broad = linalg.solve_triangular(np.linalg.cholesky(timing.broad.T @ weighted), weighted.T, lower=True).T
        self.unfitted_diagonal = white.inverse_diagonal()
        in_bins = (self._bins * (self._bins @ self._bins_inverse)).sum(axis=1)
        self.diagonal = self.unfitted_diagonal - in_bins - np.einsum("ij,ij->i", self._broad, self._broad)

    def times(self, columns: Matrix) -> Matrix:
        """Multiply columns, (TOAs, any), by the inverse white-noise covariance with the timing model projected out."""
        return self._without_bins(columns) - self._broad @ (self._broad.T @ columns)

    def columns(self, toas: Indices) -> Matrix:
        """Return these TOAs' columns of the inverse white-noise covariance with the timing model projected out."""
        return self.times((np.arange(len(self.diagonal))[:, None] == toas).astype(float))

    def quadratic_forms(self, marks: sparse.csr_array) -> Vector:
        """Return u' P u for each column u of `marks`, (TOAs, any). P is the white precision less the timing model."""
        on_bins = (marks.T @ self._bins).toarray()
        on_broad = marks.T @ self._broad
        unfitted = (marks * self._white.solve(marks)).sum(axis=0)
        return unfitted - (on_bins * (on_bins @ self._bins_inverse)).sum(axis=1) - (on_broad**2).sum(axis=1)

    def _without_bins(self, columns: Matrix) -> Matrix:
        """Multiply columns by the inverse white-noise covariance, with only the timing model's bins projected out."""
        return self._white.solve(columns) - self._bins @ (self._bins_inverse @ (self._bins.T @ columns))


class SlowNoise:
    """An achromatic power law and, if the radio frequencies differ enough, a dispersive one.

    The methods take `products`: X' P X for X = [basis, residuals], with P a `WhitePrecision`. A fit's parameters are
    the ln strength and the slope of each power law.
    """

    def __init__(self, pulsar: Pulsar) -> None:
        """Build the Fourier basis of each of a pulsar's slow power laws, on a grid that suits its span and cadence."""
        band = Basis(float(pulsar.toas_s.min()), float(pulsar.toas_s.max()), continuous=True)
        days = len(np.unique(pulsar.toas_s // DAY_S))
        grid = band.grid(int(np.clip(days // 4, 2, MOST_HARMONICS)))
        modes = band.fourier_modes(grid, pulsar.toas_s) * np.sqrt(grid.widths).repeat(2)
        self._radio_scales = [np.ones(len(modes))]
        radio = pulsar.radio_mhz
        if radio is not None and 0 < 1.05 * radio.min() < radio.max():
            self._radio_scales.append((radio.min() / radio) ** 2)
        self.basis = np.hstack([modes * scale[:, None] for scale in self._radio_scales])
        self.power_laws = len(self._radio_scales)
        self._pivot = 3 * band.harmonic_per_yr
        self._highest = grid.frequencies[-1] + grid.widths[-1] / 2
        ln_frequencies = np.log(grid.frequencies / self._pivot).repeat(2)
        one_power_law = np.column_stack([np.ones(len(ln_frequencies)), -ln_frequencies])
        self._terms = np.kron(np.eye(self.power_laws), one_power_law)

    def fit(self, products: Matrix, freedom: int) -> tuple[Vector, float]:
        """Fit the power laws and a factor on the white noise to a pulsar's residuals, by maximum likelihood.

        Returns the variance of each basis column, in units of the scaled white noise, and the factor on the error bars.
        `freedom` is the count of TOAs less the timing model's rank.
        """
        unit = self._units(products).repeat(len(self._terms) // self.power_laws)

        def cost(parameters: Vector) -> tuple[float, Vector, float]:
            """Return the power laws' -ln L at the best white-noise factor, its gradient, and chi-squared."""
            roots = np.sqrt(unit * np.exp(self._terms @ parameters))
            inverse_root = inverse_cholesky(products, roots)
            fitted = inverse_root @ (roots * products[-1, :-1])
            chi_squared = _chi_squared(products, fitted)
            slopes = 1 - (inverse_root**2).sum(axis=0) - freedom * (fitted @ inverse_root) ** 2 / chi_squared
            value = freedom * np.log(chi_squared) / 2 - np.log(inverse_root.diagonal()).sum()
            return value, slopes @ self._terms / 2, chi_squared

        starts = [np.tile([strength, 3.0], self.power_laws) for strength in (0, 5, 10)]
        best = optimize.minimize(
            lambda parameters: cost(parameters)[:2],
            min(starts, key=lambda parameters: cost(parameters)[0]),
            jac=True,
            bounds=[LN_STRENGTH_BOUNDS, SLOPE_BOUNDS] * self.power_laws,
            options={"gtol": 0.02, "maxfun": 60},
        )
        return unit * np.exp(self._terms @ best.x), float(np.sqrt(cost(best.x)[2] / freedom))

    def misfit(self, products: Matrix, freedom: int, white_variances: Vector, limit: float) -> float:
        """Return how much ln L falls when the white noise's factor is held at `limit`, and is not fitted.

        Where the scatter is above the limit, the power laws' tails beyond the last harmonic count towards it. A loud
        or flat spectrum is then not taken for wrong error bars.
        """
        variances, factor = self.fit(products, freedom)
        units = self._units(products)
        mean_weights = np.array([np.mean(scale**2 / white_variances) for scale in self._radio_scales])

        def cost(parameters: Vector) -> float:
            """Return -ln L of these power laws, with the white noise's factor held at the limit."""
            ln_strengths, slopes = parameters.reshape(-1, 2).T
            tails = units * np.exp(ln_strengths) * self._pivot * (self._highest / self._pivot) ** (1 - slopes)
            scale = limit**2 + (mean_weights @ (tails / (slopes - 1)) if factor > limit else 0.0)
            absolute = units.repeat(len(self._terms) // self.power_laws) * np.exp(self._terms @ parameters)
            return _minus_ln_likelihood(products, freedom, absolute / scale, scale)

        shift = 2 * np.log(factor)  # the strengths here are against the stated white noise, and not the scaled one
        bounds = [(LN_STRENGTH_BOUNDS[0] + shift, LN_STRENGTH_BOUNDS[1] + shift), (LEAST_TAIL_SLOPE, SLOPE_BOUNDS[1])]
        starts = [
            np.tile([strength + shift, slope], self.power_laws) for strength in range(0, 25, 3) for slope in (2.5, 4.5)
        ]
        held = optimize.minimize(cost, min(starts, key=cost), bounds=bounds * self.power_laws, options={"eps": 1e-4})
        return max(0.0, float(held.fun) - _minus_ln_likelihood(products, freedom, variances, factor**2))

    def _units(self, products: Matrix) -> Vector:
        """Return, for each power law, the variance at which a typical basis column is as strong as the white noise."""
        return 1 / products.diagonal()[:-1].reshape(self.power_laws, -1).mean(axis=1).clip(1e-30)


class Prediction:
    """What predicts each TOA from the others: the inverse covariance P of white and slow noise, less the timing model.

    Attributes:
        pulls: P r, for the residuals r in units of the white noise's factor.
        diagonal: The diagonal of P.
    """

    def __init__(
        self, precision: WhitePrecision, weighted: Matrix, products: Matrix, variances: Vector, scale: float
    ) -> None:
        """Add slow noise to white noise times `scale`. `variances` are its columns', in units of that white noise.

        `weighted` is the white precision times X = [basis, residuals], and `products` is X' times that.
        """
        self.precision = precision
        to_slow = inverse_cholesky(products, np.sqrt(variances)) * np.sqrt(variances)
        self._slow = linalg.blas.dtrmm(1.0, to_slow, weighted[:, :-1].T, lower=True).T
        self.pulls = (weighted[:, -1] - self._slow @ (to_slow @ products[-1, :-1])) / scale
        self.diagonal = precision.diagonal - np.einsum("ij,ij->i", self._slow, self._slow)

    def columns(self, toas: Indices) -> Matrix:
        """Return these TOAs' columns of the inverse covariance of white and slow noise, less the timing model."""
        return self.precision.columns(toas) - self._slow @ self._slow[toas].T

    def quadratic_forms(self, marks: sparse.csr_array) -> Vector:
        """Return u' P u for each column u of `marks`, with P the inverse covariance of white and slow noise."""
        return self.precision.quadratic_forms(marks) - ((marks.T @ self._slow) ** 2).sum(axis=1)

    def distances(self, toas: Indices) -> Vector:
        """Return how many standard deviations each of these TOAs lies from its prediction by the unlisted ones."""
        covariance = np.linalg.inv(self.columns(toas)[toas])
        return covariance @ self.pulls[toas] / np.sqrt(covariance.diagonal())


def inverse_cholesky(products: Matrix, roots: Vector) -> Matrix:
    """Return L^-1, for L L' = 1 + diag(roots) G diag(roots), where G is `products` without the residuals."""
    matrix = roots[:, None] * products[:-1, :-1] * roots
    # Neighbouring columns are so alike that rounding needs a margin.
    np.fill_diagonal(matrix, 1 + abs(matrix.diagonal()) * (1 + 1e-9))
    return linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]


def _chi_squared(products: Matrix, fitted: Vector) -> float:
    """Return the residuals' chi-squared r' P r less the part that slow noise fits, kept positive against rounding."""
    return max(products[-1, -1] - fitted @ fitted, 1e-14 * abs(products[-1, -1]), 1e-300)


def _minus_ln_likelihood(products: Matrix, freedom: int, variances: Vector, scale: float) -> float:
    """Return a pulsar's -ln L, less a constant, for white-noise variances times `scale` and slow noise on top.

    `variances` are those of the basis columns, in units of the scaled white noise. `products` is X' P X for
    X = [basis, residuals] and the white precision P, and `freedom` is the count of TOAs less the timing model's rank.
    """
    roots = np.sqrt(variances)
    inverse_root = inverse_cholesky(products, roots)
    chi_squared = _chi_squared(products, inverse_root @ (roots * products[-1, :-1]))
    return float((freedom * np.log(scale) + chi_squared / scale) / 2 - np.log(inverse_root.diagonal()).sum())
