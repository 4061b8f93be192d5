"""Spectra that exist only at harmonics of 1/T, with the community's parameters and conventions."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcpta.model.grids import Grid
from hpcpta.model.priors import uniform
from hpcpta.model.spectra import Defaults, PowerLaw, Spectrum
from hpcpta.quantities import YEAR_S, Array


@dataclass(frozen=True)
class FreeSpectrum(Spectrum):
    """A free spectrum: the variance at each frequency is its own rho^2, with rho in seconds."""

    per_frequency = True
    is_log_linear = True

    def defaults(self, common: bool) -> Defaults:
        """Return the default prior of a free spectrum's log10_rho, which holds for each frequency."""
        return {"log10_rho": uniform(-9, -4)}

    def variances(self, grid: Grid, p: Array, cutoff: float = 0.0) -> Array:
        """Return rho^2 at each frequency, given each one's log10_rho as `p`."""
        return 100.0**p


@dataclass(frozen=True)
class Flat(Spectrum):
    """A flat spectrum: every column has the variance rms^2. It suits a user's basis that has no frequencies."""

    is_log_linear = True

    def defaults(self, common: bool) -> Defaults:
        """Return the default prior of a flat spectrum's one parameter, log10_rms."""
        return {"log10_rms": uniform(-10, -4)}

    def variances(self, grid: Grid, p: Array, cutoff: float = 0.0) -> Array:
        """Return rms^2 for every frequency of the grid, given p = (log10_rms,)."""
        return 100.0 ** p[0] * np.ones_like(grid.frequencies)


@dataclass(frozen=True)
class BrokenPowerLaw(Spectrum):
    """A power law whose index is gamma below f_b (in Hz) and delta above. kappa sets the width of the bend."""

    has_power_law = True

    def defaults(self, common: bool) -> Defaults:
        """Return a broken power law's parameters, with their default priors or values."""
        return PowerLaw().defaults(common) | {"log10_fb": uniform(-9, -7), "delta": 0.0, "kappa": 0.1}

    def variances(self, grid: Grid, p: Array, cutoff: float = 0.0) -> Array:
        """Return a power law's variance at each frequency, times (1 + (f/f_b)^(1/kappa))^(kappa (gamma - delta))."""
        _, gamma, log10_fb, delta, kappa = p
        bend = np.logaddexp(0, np.log(grid.frequencies / YEAR_S / 10.0**log10_fb) / kappa)
        return PowerLaw().variances(grid, p) * np.exp(kappa * (gamma - delta) * bend)


@dataclass(frozen=True)
class Turnover(Spectrum):
    """A power law divided by (1 + (f_0 / f)^kappa)^(2 beta), with lf0 the log10 of f_0 in Hz."""

    has_power_law = True

    def defaults(self, common: bool) -> Defaults:
        """Return the parameters of a power law with a turnover, with their default priors or values."""
        return PowerLaw().defaults(common) | {"lf0": uniform(-9, -7), "kappa": 10 / 3, "beta": 0.5}

    def variances(self, grid: Grid, p: Array, cutoff: float = 0.0) -> Array:
        """Return a power law's variance at each frequency, divided by (1 + (f_0/f)^kappa)^(2 beta)."""
        _, _, lf0, kappa, beta = p
        return PowerLaw().variances(grid, p) / (1 + (10.0**lf0 * YEAR_S / grid.frequencies) ** kappa) ** (2 * beta)


@dataclass(frozen=True)
class UserSpectrum(Spectrum):
    """A user's spectrum: function(f, **parameters) is the residuals' one-sided density in s^2/Hz, for f in Hz."""

    function: Callable[..., Array]

    def defaults(self, common: bool) -> Defaults:
        """Return the arguments of the user's spectrum after the frequency, each with its default or None."""
        arguments = list(inspect.signature(self.function).parameters.values())[1:]
        return {
            argument.name: None if argument.default is argument.empty else float(argument.default)
            for argument in arguments
        }

    def variances(self, grid: Grid, p: Array, cutoff: float = 0.0) -> Array:
        """Return the user's spectral density times the width of each band, or NaN where it is negative."""
        density = self.function(grid.frequencies / YEAR_S, **dict(zip(self.defaults(False), p, strict=True)))
        return np.where(density >= 0, density, np.nan) * grid.widths / YEAR_S
