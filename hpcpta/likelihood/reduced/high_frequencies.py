"""The power of continuous spectra above the reduced engine's last harmonic, as fixed noise of one pulsar."""

import math
from typing import NamedTuple

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.model.array import Model
from hpcpta.model.grids import SPACING, Grid
from hpcpta.model.signals.gaussian_process import Process
from hpcpta.quantities import Matrix

# The sum of sines and cosines goes on for as many harmonics as the pulsar has TOAs, which is twice its mean Nyquist
# frequency, but for no more than this. Above that the power is as good as white.
MOST_HARMONICS = 1000


class HighFrequencies(NamedTuple):
    """Noise with the covariance `root root' + white_variance I`."""

    root: Matrix  # (TOAs, columns)
    white_variance: float


def high_frequencies(model: Model, index: int, pulsar: Pulsar, processes: tuple[Process, ...]) -> HighFrequencies:
    """Return what the quadratures leave out of this pulsar's noise, at the model's `high_frequency_values`.

    It covers the common processes, without their correlations, and those of the pulsar's own that are in `processes`.
    """
    values = model.high_frequency_values
    assert values is not None
    shares = {common.process: common.orf(values)[index, index] for common in model.commons}
    shares |= dict.fromkeys(processes, 1.0)
    continuous = {process: share for process, share in shares.items() if process.basis.continuous}
    if not continuous:
        return HighFrequencies(np.zeros((len(pulsar.toas_s), 0)), 0.0)

    first = next(iter(continuous))  # All continuous processes have one basis and one quadrature.
    width = SPACING * first.basis.harmonic_per_yr
    count = math.ceil(min(len(pulsar.toas_s), MOST_HARMONICS) / SPACING)
    grid = Grid(first.grid.end_per_yr + width * (np.arange(count) + 0.5), np.full(count, width), continuous=False)
    variances = np.zeros(count)
    white_variance = 0.0
    for process, share in continuous.items():
        variances += share * process.spectrum.variances(grid, values[process.indices])
        white_variance += share * process.spectrum.variance_above(grid.end_per_yr, values[process.indices])
    return HighFrequencies(
        first.basis.fourier_modes(grid, pulsar.toas_s) * np.sqrt(variances).repeat(2), white_variance
    )
