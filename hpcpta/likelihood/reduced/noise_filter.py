"""The residuals, weighed by their covariance without correlations, as one common process sees them.

With G = Gamma - I, correlations add X'(I + GZ)^-1 G X / 2 - ln det(I + GZ) / 2 to ln L.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.likelihood.reduced.own_noise import OwnNoise
from hpcpta.linalg import batched
from hpcpta.model.array import Model
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.model.process import CommonProcess
from hpcpta.model.spectra import PowerLaw
from hpcpta.quantities import YEAR_S, Array, Indices, Matrix, Vector

TOLERANCE, MOST_ITERATIONS = 1e-8, 200


@dataclass(frozen=True)
class Filtered:
    """Each pulsar's X = B'Pr and Z = B'PB, with the basis B scaled by the process's own standard deviations."""

    x: Matrix  # (pulsars, columns)
    z: Array  # (pulsars, columns, columns)
    a2: float  # the process's squared amplitude

    def pairs(self) -> tuple[Matrix, Matrix]:
        """X_a'X_b, and its variance tr(Z_a Z_b) where there are no correlations. The diagonals are zero."""
        flat, apart = self.z.reshape(len(self.z), -1), 1 - np.eye(len(self.z))
        return self.x @ self.x.T * apart, flat @ flat.T * apart

    def strongest(self, count: int) -> Indices:
        """The most sensitive pulsars, in their order."""
        return np.sort(np.argsort(-np.einsum("aij,aij->a", self.z, self.z))[:count])

    def only(self, pulsars: Indices) -> "Filtered":
        return Filtered(self.x[pulsars], self.z[pulsars], self.a2)

    def form(self, excess: Matrix) -> float:
        """X'y for (I + GZ) y = GX, by conjugate gradients: that matrix is symmetric in the product u'Zv.

        Since y = G(X - Zy), the form is taken as X'G(X - Zy), in which whatever Z does not see of y has no part.
        """

        def seen(vectors: Matrix) -> Matrix:
            return (self.z @ vectors[:, :, None])[:, :, 0]

        residual = side = excess @ self.x
        pulled = seen(residual)
        form, size = float(np.vdot(self.x, side)), np.vdot(residual, pulled)
        direction, image = residual, pulled
        for _ in range(MOST_ITERATIONS):
            if size < TOLERANCE:
                return form
            product = direction + excess @ image
            step = size / np.vdot(image, product)
            form, residual = form - step * np.vdot(side, image), residual - step * product
            size, before = np.vdot(residual, pulled := seen(residual)), size
            direction, image = residual + size / before * direction, pulled + size / before * image
        return np.nan


class NoiseFilter:
    """For the background, unless another process is named."""

    def __init__(self, model: Model, own: OwnNoise, common: CommonProcess | None = None) -> None:
        self._model, self._own, self._common, layout = model, own, common or model.background, Layout(model.commons)
        self._columns = [layout.columns_of(each.process) for each in model.commons]
        self.summary, self._wide = own.empty_summary(), own.empty_summary()  # at the latest point
        self.log_likelihood = math.nan  # likewise, and without correlations

    def at(self, point: Vector) -> Filtered:
        """NaN where the covariance is not positive. It does not depend on the parameters of any correlation."""
        values, summary, lanes = self._model.parameters.expand(point), self.summary, self._own.lane_of
        with np.errstate(all="ignore"):
            self._own.summarise(values, summary)
            variances = summary.variances.copy()
            spectra = [common.process.sampled_variances(values).repeat(2) for common in self._model.commons]
            for common, columns, spectrum in zip(self._model.commons, self._columns, spectra, strict=True):
                shares = 1.0 if isinstance(common.correlation, SampledCorrelation) else common.correlation.diagonal()
                variances[np.ix_(columns, lanes)] += spectrum[:, None] * shares
            each = batched.convolve(summary.gram, summary.linear, variances, self._wide.gram, self._wide.linear)
            self.log_likelihood = float((summary.constant + each).sum())
            chosen = self._model.commons.index(self._common)
            columns, scales = self._columns[chosen], np.sqrt(spectra[chosen])
            x = self._wide.linear[np.ix_(columns, lanes)].T * scales
            x[np.isnan(summary.constant[lanes])] = np.nan
            z = batched.unstacked(self._wide.gram, lanes).take(columns, axis=1).take(columns, axis=2)
            z *= np.outer(scales, scales)
            return Filtered(np.ascontiguousarray(x), z, self._squared_amplitude(values))

    def _squared_amplitude(self, values: Vector) -> float:
        """In the community's convention. A spectrum that has no amplitude is its own unit."""
        process = self._common.process
        if isinstance(process.spectrum, PowerLaw):
            return float(process.spectrum.level(values[process.slots[0]])) * 12 * math.pi**2 / YEAR_S**2
        slots = [slot for slot in process.slots if self._model.parameters.every[slot].key == "log10_A"]
        return float(100.0 ** values[slots[0]]) if slots else 1.0
