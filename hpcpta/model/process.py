"""A stationary Gaussian process in the residuals."""

from dataclasses import dataclass

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.model.grids import Grid, continuous_grid, harmonic_grid
from hpcpta.model.spectra import ContinuousSpectrum, PowerLaw, Spectrum
from hpcpta.quantities import YEAR_S, Array, Indices, Matrix, Vector

REFERENCE_MHZ = 1400.0


@dataclass(frozen=True)
class Band:
    """Processes with equal bands have the same sines and cosines, and can share them."""

    first_s: float
    last_s: float
    continuous: bool
    chromatic_index: float = 0.0

    @property
    def span_s(self) -> float:
        return self.last_s - self.first_s

    @property
    def harmonic_per_yr(self) -> float:
        return YEAR_S / self.span_s

    def grid(self, harmonics: int) -> Grid:
        return (continuous_grid if self.continuous else harmonic_grid)(harmonics, self.span_s)

    def basis(self, grid: Grid, toas_s: Vector) -> Matrix:
        return grid.basis(toas_s - (self.first_s + self.last_s) / 2)

    def pulsar_basis(self, grid: Grid, pulsar: Pulsar) -> Matrix:
        basis = self.basis(grid, pulsar.toas_s)
        if self.chromatic_index:
            if pulsar.radio_mhz is None:
                raise pulsar.error("a chromatic process needs radio frequencies. Add the column freq_mhz.")
            pulsar.require(pulsar.radio_mhz > 0, pulsar.radio_mhz, "radio frequency", "Correct or remove that TOA.")
            basis *= ((REFERENCE_MHZ / pulsar.radio_mhz) ** self.chromatic_index)[:, None]
        return basis


@dataclass(frozen=True, eq=False)
class Process:
    name: str
    spectrum: Spectrum
    slots: Indices
    band: Band
    grid: Grid  # exact for a harmonic process, and a quadrature for a continuous one
    cutoff_per_yr: float = 0.0

    def variances(self, values: Vector) -> Vector:
        """Of each column of the basis."""
        return np.repeat(self.spectrum.variances(self.grid, values[self.slots], self.cutoff_per_yr), 2)

    def sampled_variances(self, values: Vector) -> Vector:
        """Of each wave, as the TOAs see it: with its aliases, where the grid ends at their Nyquist frequency."""
        variances = self.spectrum.variances(self.grid, values[self.slots], self.cutoff_per_yr)
        if self.grid.folds_at and isinstance(self.spectrum, ContinuousSpectrum):
            variances += self.spectrum.aliased(self.grid, values[self.slots])
        return variances

    def kernel(self, tau: Array, values: Vector) -> Array:
        kernel = self.spectrum.kernel(tau, values[self.slots])
        if self.cutoff_per_yr and isinstance(self.spectrum, PowerLaw):
            kernel -= self.spectrum.kernel_below(self.cutoff_per_yr, tau, values[self.slots])
        return kernel


@dataclass(frozen=True, eq=False)
class CommonProcess:
    process: Process
    correlation: Matrix  # between the pulsars
