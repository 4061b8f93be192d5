"""The residuals weighted by their inverse covariance without correlations, and projected on a common process's basis.

These are the X and Z of the optimal statistic. With G = Gamma - I, correlations add
X'(I + GZ)^-1 G X / 2 - ln det(I + GZ) / 2 to ln L.

Errors of the ephemeris would correlate the pulsars even without a background. So the whitened residuals, whose
covariance they make I + VV', are multiplied by (I + VV')^(-1/2). That subtracts a fit of those errors, and leaves the
pulsars exactly independent, so every null distribution still holds. It also takes a little of a background, for which
`Filtered.mean_products` allows.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.likelihood.reduced.own_noise import OwnNoise
from hpcpta.linalg import batched
from hpcpta.model.array import Model
from hpcpta.model.signals.gaussian_process import CommonProcess
from hpcpta.model.spectra import PowerLaw
from hpcpta.quantities import YEAR_S, Array, Indices, Matrix, Vector

TOLERANCE = 1e-8  # the squared norm of the residual at which conjugate gradients stop
MAX_ITERATIONS = 200  # after which they give NaN


@dataclass(frozen=True)
class Filtered:
    """Each pulsar's X = B'Pr and Z = B'PB, for its residuals r and its inverse covariance P without correlations.

    B is the basis of one common process, scaled by that process's standard deviations.
    """

    x: Matrix  # (pulsars, columns)
    z: Array  # (pulsars, columns, columns)
    a2: float  # the process's squared amplitude
    # U, as (pulsars, columns, errors), if a fit of the ephemeris is subtracted. X then responds to the process's
    # coefficients by M = Z - UU' in place of Z, where UU' joins different pulsars too.
    absorbed: Array | None = None

    def pairs(self) -> tuple[Matrix, Matrix]:
        """Return each pair's cross-correlation X_a'X_b, and its variance tr(Z_a Z_b) if pulsars are uncorrelated.

        Both are (pulsars, pulsars), with zeros on the diagonal.
        """
        return _without_diagonal(self.x @ self.x.T), self._traces

    @cached_property
    def _traces(self) -> Matrix:
        """tr(Z_a Z_b) for each pair, with zeros on the diagonal. Every ORF that is fitted needs it."""
        flat = self.z.reshape(len(self.z), -1)
        return _without_diagonal(flat @ flat.T)

    def mean_products(self, correlation: Matrix, columns: slice = slice(None)) -> Matrix:
        """Return the mean of each pair's X_a'X_b over these columns, if the process has this ORF between the pulsars.

        That is the trace of block (a, b) of MGM, which is Gamma_ab tr(Z_a Z_b) unless the ephemeris is fitted.
        """
        count = len(self.z)
        rows = self.z[:, columns].reshape(count, -1)
        means = correlation * (self._traces if columns == slice(None) else rows @ rows.T)
        if self.absorbed is not None:
            partners = self._partners(correlation)[:, columns].reshape(count, -1)
            lost = partners @ self.absorbed[:, columns].reshape(count, -1).T
            means -= lost + lost.T
        return _without_diagonal(means)

    def covariances(self, correlation: Matrix, columns: slice = slice(None)) -> Array:
        """Return the covariance Z + MGM of these columns of X under this ORF: (pulsars, pulsars, columns, columns)."""
        z = self.z
        blocks = z[:, None, columns] @ z[:, :, columns]
        blocks *= correlation[:, :, None, None]
        blocks[np.diag_indices(len(z))] = z[:, columns, columns]
        if self.absorbed is not None:
            lost = self._partners(correlation)[:, None, columns] @ self.absorbed[:, columns].transpose(0, 2, 1)
            blocks -= lost + lost.transpose(1, 0, 3, 2)
        return blocks

    def _partners(self, correlation: Matrix) -> Array:
        """Return Y = ZGU - U U'GU / 2, with which MGM = ZGZ - YU' - UY'. G is the ORF without its diagonal."""
        assert self.absorbed is not None
        spread = np.tensordot(correlation * (1 - np.eye(len(correlation))), self.absorbed, 1)
        return self.z @ spread - self.absorbed @ np.tensordot(self.absorbed, spread, ((0, 1), (0, 1))) / 2

    def strongest(self, count: int) -> Indices:
        """Return the ascending indices of the `count` pulsars that are most sensitive to the process, by tr Z^2."""
        return np.sort(np.argsort(-np.einsum("aij,aij->a", self.z, self.z))[:count])

    def only(self, pulsars: Indices) -> "Filtered":
        """Return the optimal statistic's X and Z for these pulsars alone."""
        absorbed = None if self.absorbed is None else self.absorbed[pulsars]
        return Filtered(self.x[pulsars], self.z[pulsars], self.a2, absorbed)

    def form(self, excess: Matrix) -> float:
        """Return X'(I + GZ)^-1 G X, twice the data's term of what correlations G = `excess` = Gamma - I add to ln L.

        It solves (I + GZ) y = GX by conjugate gradients, since that matrix is symmetric in the product u'Zv. As
        y = G(X - Zy), the result is taken as X'G(X - Zy), in which whatever Z does not see of y has no part. NaN if
        the iteration does not converge.
        """

        def times_z(vectors: Matrix) -> Matrix:
            return (self.z @ vectors[:, :, None])[:, :, 0]

        side = excess @ self.x
        form = float(np.vdot(self.x, side))
        residual = direction = side
        z_residual = z_direction = times_z(residual)
        squared_norm = np.vdot(residual, z_residual)
        for _ in range(MAX_ITERATIONS):
            if squared_norm < TOLERANCE:
                return form
            product = direction + excess @ z_direction
            step = squared_norm / np.vdot(z_direction, product)
            form = form - step * np.vdot(side, z_direction)
            residual = residual - step * product
            z_residual = times_z(residual)
            previous_squared_norm = squared_norm
            squared_norm = np.vdot(residual, z_residual)
            direction = residual + squared_norm / previous_squared_norm * direction
            z_direction = z_residual + squared_norm / previous_squared_norm * z_direction
        return np.nan


class NoiseFilter:
    """Computes the optimal statistic's X and Z for one common process: the background, unless another is named.

    Attributes:
        gaussians: The pulsars' likelihoods of the shared coefficients, at the latest point.
        log_likelihood: ln L without correlations and without errors of the ephemeris, at the latest point.
        column_count: How many columns each pulsar's X has.
    """

    def __init__(self, model: Model, own_noise: OwnNoise, common: CommonProcess | None = None) -> None:
        layout = Layout(model.commons)
        self._model = model
        self._own_noise = own_noise
        self._common = common or model.background
        self._columns = [layout.columns_of(other.process) for other in model.commons]
        self._workspace = own_noise.empty_gaussians()
        self.gaussians = own_noise.empty_gaussians()
        self.log_likelihood = math.nan
        self.column_count = 2 * len(self._common.process.grid)

    def at(self, point: Vector) -> Filtered:
        """Return each pulsar's X = B'Pr and Z = B'PB at a vector of the free parameters.

        They are NaN where the covariance is not positive, and do not depend on the process's own ORF, whose diagonal
        is taken as 1.
        """
        values = self._model.parameters.expand(point)
        gaussians = self.gaussians
        out = self._workspace
        lanes = self._own_noise.lane_of
        with np.errstate(all="ignore"):
            self._own_noise.marginalise(values, gaussians)
            variances = gaussians.variances.copy()
            spectra = [common.process.sampled_variances(values).repeat(2) for common in self._model.commons]
            for common, columns, spectrum in zip(self._model.commons, self._columns, spectra, strict=True):
                if common is not self._model.ephemeris:
                    shares = 1.0 if common is self._common else common.orf(values).diagonal()
                    variances[np.ix_(columns, lanes)] += spectrum[:, None] * shares
            constants = batched.convolve(gaussians.precision, gaussians.linear, variances, out.precision, out.linear)
            self.log_likelihood = float((gaussians.constant + constants).sum())

            chosen = self._model.commons.index(self._common)
            columns = self._columns[chosen]
            scales = np.sqrt(spectra[chosen])
            linear = out.linear[:, lanes].T
            precisions = batched.unstacked(out.precision, lanes)
            x = linear[:, columns] * scales
            x[np.isnan(gaussians.constant[lanes])] = np.nan
            z = precisions.take(columns, axis=1).take(columns, axis=2)
            z *= np.outer(scales, scales)
            absorbed = None
            if self._model.ephemeris and np.isfinite(precisions).all():
                of_errors = self._columns[self._model.commons.index(self._model.ephemeris)]
                root = _root_of_fit(precisions[:, of_errors][:, :, of_errors].sum(axis=0))
                absorbed = scales[:, None] * precisions[:, columns][:, :, of_errors] @ root
                x -= absorbed @ (linear[:, of_errors].sum(axis=0) @ root)
            return Filtered(np.ascontiguousarray(x), z, self._squared_amplitude(values), absorbed)

    def _squared_amplitude(self, values: Vector) -> float:
        """Return the common process's A^2 in the community's convention, or 1 if its spectrum has no amplitude."""
        process = self._common.process
        if isinstance(process.spectrum, PowerLaw):
            return float(process.spectrum.level(values[process.indices[0]])) * 12 * math.pi**2 / YEAR_S**2
        indices = [index for index in process.indices if self._model.parameters.all[index].key == "log10_A"]
        return float(100.0 ** values[indices[0]]) if indices else 1.0


def _without_diagonal(matrix: Matrix) -> Matrix:
    """Set a matrix's diagonal to zero in place, and return the matrix."""
    matrix.flat[:: len(matrix) + 1] = 0
    return matrix


def _root_of_fit(precision: Matrix) -> Matrix:
    """Return R for which (I + VV')^(-1/2) = I - V R R' V', given the `precision` V'V of the ephemeris's errors."""
    eigenvalues, vectors = np.linalg.eigh(precision)
    roots = np.sqrt(1 + eigenvalues.clip(0))
    return vectors / np.sqrt(roots * (1 + roots))
