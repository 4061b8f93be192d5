"""A fitted term of ln L that stands for all that the reduced engine leaves out of the common continuous spectra.

A band of n independent modes adds -[n ln(1 + x) + d / (1 + x)] / 2 to ln L, where x is the spectrum's power in that
band and d the data's sum of squares, both in units of the noise. What is left out is close to a sum of such bands
(Whittle's likelihood), so the term has that form, with n and d fitted and never negative. One form thus serves an
upper limit and a detection alike.
"""

from dataclasses import dataclass

import numpy as np

from hpcpta.model.array import Model
from hpcpta.model.signals.gaussian_process import Process
from hpcpta.model.spectra import ContinuousSpectrum
from hpcpta.quantities import Matrix, Vector

# The bands' frequencies, as multiples of the last harmonic. Uneven dates spread power to below that harmonic too.
FREQUENCIES = 2.0 ** np.arange(-2, 5.5, 0.5)
# Their noise, as multiples of the best pulsars': correlations lower it for some modes, and other pulsars have more.
NOISE_LEVELS = np.array([0.25, 1.0, 8.0])
# A point counts less in the fit beyond this many standard deviations from the posterior.
TRUSTED_RADIUS = 3.0
FIT_ERROR = 0.1  # in ln L, that a point within that radius is taken to have
# The term may pass the largest gap that was measured by this much, so a flaw of the fit can raise no distant peak.
HEADROOM = 8.0


@dataclass(frozen=True, eq=False)
class Bands:
    """Bands around and above the last harmonic of each common continuous process that has a free parameter."""

    processes: tuple[Process, ...]
    noise_density: float  # of the most sensitive pulsars at the last harmonic, in s^2 yr

    def terms(self, values: Vector) -> Vector:
        """Return the functions of the spectra from which the correction to ln L is summed, at these parameter values.

        They are -ln(1 + x) for every band, then x / (1 + x), and last 1, where x is the band's power over its noise.
        """
        densities = []
        for process in self.processes:
            assert isinstance(process.spectrum, ContinuousSpectrum)
            densities.append(process.spectrum.density(FREQUENCIES * process.grid.end_per_yr, values[process.indices]))
        x = np.outer(densities, 1 / (self.noise_density * NOISE_LEVELS)).ravel()
        return np.concatenate([-np.log1p(x), x / (1 + x), [1.0]])


@dataclass(frozen=True, eq=False)
class Correction:
    """The term of ln L that is the sum of the bands' terms by these coefficients, up to a ceiling."""

    bands: Bands
    coefficients: Vector
    ceiling: float

    def __call__(self, values: Vector) -> float:
        """Return the fitted correction to the reduced engine's ln L, at these values of all parameters."""
        return min(float(self.bands.terms(values) @ self.coefficients), self.ceiling)


def corrected_processes(model: Model) -> tuple[Process, ...]:
    """Return the common continuous processes that have a free parameter."""
    processes = (common.process for common in model.commons if common.process.basis.continuous)
    return tuple(process for process in processes if any(map(model.parameters.is_free, process.indices)))


def fit_coefficients(terms: Matrix, gaps: Vector, radii: Vector, toa_count: int) -> Vector:
    """Fit `gaps` by least squares with the `Bands.terms` of each point. Only the last coefficient may be negative.

    `radii` are the points' distances from the posterior, in its standard deviations. There are more terms than points,
    so each coefficient has a Gaussian prior, as wide as it would be if all `toa_count` modes lay in its band.
    """
    from scipy import optimize  # It is slow to import, and most runs never need it.

    weights = 1 / (FIT_ERROR * (1 + (radii / TRUSTED_RADIUS) ** 3))
    mean_terms = np.average(terms[:, :-1], axis=0, weights=weights**2)
    mean_gap = np.average(gaps, weights=weights**2)
    logarithms = np.split(mean_terms, 2)[0]
    widths = toa_count / 2 * np.concatenate([np.ones(len(logarithms)), np.exp(-logarithms)])  # d is about n (1 + x)
    matrix = np.vstack([(terms[:, :-1] - mean_terms) * widths * weights[:, None], np.eye(len(widths))])
    target = np.append((gaps - mean_gap) * weights, np.zeros(len(widths)))
    coefficients = widths * optimize.lsq_linear(matrix, target, (0, np.inf), "bvls").x
    return np.append(coefficients, mean_gap - mean_terms @ coefficients)
