"""A fitted term of ln L that stands for all that the reduced engine leaves out of the common continuous spectra.

What is left out depends on the common parameters only through the power above the last harmonic. So the term is a
quadratic in u = ln(1 + S(f) / noise), at one or two frequencies f up there. For a weak process ln L is nearly a
quadratic in S, and for a strong one in ln S, so one form serves an upper limit and a detection alike.
"""

from dataclasses import dataclass

import numpy as np

from hpcpta.model.array import Model
from hpcpta.model.process import Process
from hpcpta.model.spectra import ContinuousSpectrum
from hpcpta.quantities import Matrix, Vector

# Where the power is probed, as multiples of the last harmonic: just above it, and two octaves up.
PROBES = (1.3, 4.0)
# A point counts less in the fit beyond this many standard deviations from the posterior, as cubic terms grow there.
TRUSTED_RADIUS = 3.0
# A combination of the u whose variance is under this share of the largest is taken as constant.
LEAST_VARIANCE_SHARE = 1e-10


@dataclass(frozen=True, eq=False)
class HighPower:
    """Measures the power of the common continuous spectra above the last harmonic, beside the pulsars' noise."""

    probes: tuple[tuple[Process, Vector], ...]  # each process with a free parameter, and its frequencies in 1/yr
    noise_density: float  # of the most sensitive pulsars at the last harmonic, in s^2 yr

    def __call__(self, values: Vector) -> Vector:
        """Return u at each probe."""
        densities = [np.zeros(0)]
        for process, frequencies in self.probes:
            assert isinstance(process.spectrum, ContinuousSpectrum)
            densities.append(process.spectrum.density(frequencies, values[process.slots]))
        return np.log1p(np.concatenate(densities) / self.noise_density)


def probes_of(model: Model) -> tuple[tuple[Process, Vector], ...]:
    """Return the probes for `HighPower`: one frequency for each free parameter of a common continuous process."""
    processes = [common.process for common in model.commons if common.process.basis.continuous]
    counts = [sum(map(model.parameters.is_free, process.slots)) for process in processes]
    return tuple(
        (process, process.grid.end_per_yr * np.array(PROBES[:count]))
        for process, count in zip(processes, counts, strict=True)
        if count
    )


@dataclass(frozen=True, eq=False)
class Correction:
    """The term x' form x of ln L, with x = (u - centre, 1)."""

    high_power: HighPower
    centre: Vector
    form: Matrix

    def __call__(self, values: Vector) -> float:
        """Return the term at these values of all parameters."""
        x = np.append(self.high_power(values) - self.centre, 1.0)
        return float(x @ self.form @ x)


def fit_concave_quadratic(u: Matrix, gaps: Vector, u_of_posterior: Matrix) -> Matrix:
    """Fit `gaps` at the rows of `u`, and return the `form` of a Correction that is centred on the posterior's mean.

    A convex direction is made flat. It would otherwise raise a false peak far from the points, where a chain may start.
    """
    centre = u_of_posterior.mean(axis=0)
    offsets = u_of_posterior - centre
    variances, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
    varies = variances > LEAST_VARIANCE_SHARE * variances.max(initial=0)
    whitener = axes[:, varies] / np.sqrt(variances[varies])
    z = (u - centre) @ whitener
    size = z.shape[1]
    weights = 1 / (1 + (np.linalg.norm(z, axis=1) / TRUSTED_RADIUS) ** 3)

    def solve(columns: Matrix, target: Vector) -> Vector:
        return np.linalg.lstsq(columns * weights[:, None], target * weights, rcond=None)[0]

    linear = np.column_stack([z, np.ones(len(z))])
    products = (z[:, :, None] * z[:, None, :]).reshape(len(z), size**2)
    # Each product stands twice, and the solution of least norm shares its coefficient equally: it is symmetric.
    curvatures, directions = np.linalg.eigh(solve(np.hstack([products, linear]), gaps)[: size**2].reshape(size, size))
    quadratic = directions * np.minimum(curvatures, 0) @ directions.T
    coefficients = solve(linear, gaps - products @ quadratic.ravel())

    form = np.zeros((len(centre) + 1,) * 2)
    form[:-1, :-1] = whitener @ quadratic @ whitener.T
    form[-1] = np.append(whitener @ coefficients[:-1], coefficients[-1])
    return form
