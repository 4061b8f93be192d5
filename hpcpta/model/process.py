"""A Gaussian process in the residuals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcpta.model.basis import Basis
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.model.functions import Function
from hpcpta.model.grids import Grid
from hpcpta.model.spectra import ContinuousSpectrum, PowerLaw, Spectrum
from hpcpta.quantities import Array, Indices, Matrix, Vector


@dataclass(frozen=True, eq=False)
class Process:
    name: str
    spectrum: Spectrum
    indices: Indices  # of the spectrum's parameters
    basis: Basis
    grid: Grid  # exact for a harmonic process, and a quadrature for a continuous one
    cutoff_per_yr: float = 0.0

    @property
    def slots(self) -> Indices:
        """Former name of `indices`."""
        return self.indices

    @property
    def selection(self) -> Function | None:
        return self.basis.selection

    def variances(self, values: Vector) -> Vector:
        """Of each column of the basis."""
        return np.repeat(self.spectrum.variances(self.grid, values[self.indices], self.cutoff_per_yr), 2)

    def sampled_variances(self, values: Vector) -> Vector:
        """Of each wave, as the TOAs see it: with its aliases, where the grid ends at their Nyquist frequency."""
        variances = self.spectrum.variances(self.grid, values[self.indices], self.cutoff_per_yr)
        if self.grid.folds_at and isinstance(self.spectrum, ContinuousSpectrum):
            variances += self.spectrum.aliased(self.grid, values[self.indices])
        return variances

    def kernel(self, tau: Array, values: Vector) -> Array:
        kernel = self.spectrum.kernel(tau, values[self.indices])
        if self.cutoff_per_yr and isinstance(self.spectrum, PowerLaw):
            kernel -= self.spectrum.kernel_below(self.cutoff_per_yr, tau, values[self.indices])
        return kernel


@dataclass(frozen=True, eq=False)
class CommonProcess:
    process: Process
    correlation: Matrix | SampledCorrelation  # between the pulsars
    # A term of the reduced engine's ln L, by the values of all parameters, for what the quadratures leave out.
    correction: Callable[[Vector], float] | None = None

    def matrix(self, values: Vector) -> Matrix:
        return self.correlation.at(values) if isinstance(self.correlation, SampledCorrelation) else self.correlation

    @property
    def fixed(self) -> Matrix:
        """The correlation, where it is known to have no free parameter."""
        assert not isinstance(self.correlation, SampledCorrelation)
        return self.correlation
