"""Continuous spectra as the reduced engine takes them: up to some harmonic of 1/T."""

import math
from dataclasses import replace

import numpy as np

from hpcpta.model.array import Model
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.model.grids import continuous_grid
from hpcpta.model.signals.gaussian_process import CommonProcess, Process
from hpcpta.model.signals.signal import Signal


def harmonics_of(model: Model) -> int:
    """Return the harmonic of 1/T at which the quadrature of the model's continuous spectra ends."""
    process = next(process for process in model.processes() if process.basis.continuous)
    return math.floor(process.grid.end_per_yr / process.basis.harmonic_per_yr + 0.5)


def columns_for(harmonics: int) -> int:
    """Return the count of sines and cosines in a quadrature that ends at this harmonic."""
    return 2 * len(continuous_grid(harmonics, span_s=1.0))


def with_harmonics(model: Model, harmonics: int) -> Model:
    """Return the model with the quadrature of every continuous spectrum ending at this harmonic of 1/T."""
    grid = continuous_grid(harmonics, model.span_s)

    def regridded(signal: Signal) -> Signal:
        """Return a continuous process on the new quadrature, and any other signal as it is."""
        return replace(signal, grid=grid) if isinstance(signal, Process) and signal.basis.continuous else signal

    commons = tuple(
        replace(common, process=replace(common.process, grid=grid)) if common.process.basis.continuous else common
        for common in model.commons
    )
    pulsars = tuple(replace(pulsar, signals=tuple(map(regridded, pulsar.signals))) for pulsar in model.pulsars)
    return replace(model, commons=commons, pulsars=pulsars)


def without_correlations(model: Model) -> Model:
    """Return the model with each common process keeping its power in each pulsar, but no correlation between them."""

    def uncorrelated(common: CommonProcess) -> CommonProcess:
        """Return the common process with only the diagonal of its ORF, which for a sampled one is taken as 1."""
        if isinstance(common.correlation, SampledCorrelation):
            return CommonProcess(common.process, np.eye(len(model.pulsars)))
        return CommonProcess(common.process, np.diag(common.correlation.diagonal()))

    return replace(model, commons=tuple(map(uncorrelated, model.commons)))
