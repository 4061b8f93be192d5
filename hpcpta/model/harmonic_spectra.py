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
    """The variance at each frequency is rho^2, with rho in seconds."""

    per_frequency = is_log_linear = True

    def defaults(self, common: bool) -> Defaults:
        return {"log10_rho": uniform(-9, -4)}

    def variances(self, grid: Grid, p: Array, cutoff: float = 0.0) -> Array:
        return 100.0**p


@dataclass(frozen=True)
class Flat(Spectrum):
    """Every column has the variance rms^2. It suits a user's basis that has no frequencies."""

    is_log_linear = True

    def defaults(self, common: bool) -> Defaults:
        return {"log10_rms": uniform(-10, -4)}

    def variances(self, grid: Grid, p: Array, cutoff: float = 0.0) -> Array:
        return 100.0 ** p[0] * np.ones_like(grid.frequencies)


@dataclass(frozen=True)
class BrokenPowerLaw(Spectrum):
    """The index is gamma below f_b (in Hz) and delta above, and kappa sets the width of the bend."""

    def defaults(self, common: bool) -> Defaults:
        return PowerLaw().defaults(common) | {"log10_fb": uniform(-9, -7), "delta": 0.0, "kappa": 0.1}

    def variances(self, grid: Grid, p: Array, cutoff: float = 0.0) -> Array:
        _, gamma, log10_fb, delta, kappa = p
        bend = np.logaddexp(0, np.log(grid.frequencies / YEAR_S / 10.0**log10_fb) / kappa)
        return PowerLaw().variances(grid, p) * np.exp(kappa * (gamma - delta) * bend)


@dataclass(frozen=True)
class Turnover(Spectrum):
    """A power law divided by (1 + (f_0 / f)^kappa)^(2 beta), with lf0 the log10 of f_0 in Hz."""

    def defaults(self, common: bool) -> Defaults:
        return PowerLaw().defaults(common) | {"lf0": uniform(-9, -7), "kappa": 10 / 3, "beta": 0.5}

    def variances(self, grid: Grid, p: Array, cutoff: float = 0.0) -> Array:
        _, _, lf0, kappa, beta = p
        return PowerLaw().variances(grid, p) / (1 + (10.0**lf0 * YEAR_S / grid.frequencies) ** kappa) ** (2 * beta)


@dataclass(frozen=True)
class UserSpectrum(Spectrum):
    """function(f, **parameters) gives the one-sided spectrum of the residuals in s^2/Hz, for f in Hz."""

    function: Callable[..., Array]

    def defaults(self, common: bool) -> Defaults:
        parameters = list(inspect.signature(self.function).parameters.values())[1:]
        return {each.name: None if each.default is each.empty else float(each.default) for each in parameters}

    def variances(self, grid: Grid, p: Array, cutoff: float = 0.0) -> Array:
        density = self.function(grid.frequencies / YEAR_S, **dict(zip(self.defaults(False), p, strict=True)))
        return np.where(density >= 0, density, np.nan) * grid.widths / YEAR_S
