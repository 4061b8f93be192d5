"""A term of ln L for how the common power above a quadrature differs from the power that was put back as fixed noise.

Each pulsar's whitened residuals are taken along the eigenvectors of that fixed power's covariance. Other parameters
change the variance of mode j from 1 to 1 + d_j, which adds [z_j^2 d_j / (1 + d_j) - ln(1 + d_j)] / 2 to ln L for the
residual z_j. This leaves out that they also couple the modes, and change the noise that the lower frequencies add to
them. A fitted term takes up that remainder. Unlike a fit, this one stays roughly right far from the posterior.
"""

from dataclasses import dataclass

import numpy as np

from hpcpta.likelihood.reduced.correction import FIT_ERROR, TRUSTED_RADIUS
from hpcpta.model.grids import Grid
from hpcpta.model.signals.gaussian_process import Process
from hpcpta.quantities import Indices, Matrix, Vector

# The lower edges of the bands in which the power is followed, as multiples of the quadrature's end. The last band has
# no upper edge. For 30 harmonics of 16 years it begins at a period of two hours.
OCTAVES = 2.0 ** np.arange(12)
# The prior width of the remainder's quadratic coefficients. It is well under the 0.5 of the posterior's own ln L.
TYPICAL_CURVATURE = 0.1


def octave_edges(grid: Grid) -> Vector:
    """Return the lower edges in 1/yr of the bands above a quadrature."""
    return grid.end_per_yr * OCTAVES


def octave_variances(processes: tuple[Process, ...], values: Vector) -> Vector:
    """Return the variance in each band of each of these processes in turn, at these values of all parameters."""
    variances = []
    for process in processes:
        above = [process.spectrum.variance_above(edge, values[process.indices]) for edge in octave_edges(process.grid)]
        variances.append(-np.diff(above, append=0.0))
    return np.concatenate(variances)


@dataclass(frozen=True, eq=False)
class ModeCorrection:
    """The term of ln L for these processes, which is zero at the parameters whose power was put back."""

    processes: tuple[Process, ...]
    fixed_variances: Vector  # the `octave_variances` that were put back
    squares: Vector  # z_j^2, for the modes of all pulsars
    shares: Matrix  # of each mode's variance that comes from each band, as (modes, bands)

    def __call__(self, values: Vector) -> float:
        """Return the term at these values of all parameters."""
        changes = self.shares @ (octave_variances(self.processes, values) / self.fixed_variances - 1)
        return float(self.squares @ (changes / (1 + changes)) - np.log1p(changes).sum()) / 2


@dataclass(frozen=True, eq=False)
class Remainder:
    """A quadratic that is fitted to what a `ModeCorrection` leaves. Beyond TRUSTED_RADIUS it rises no further."""

    indices: Indices  # of the parameters on which it depends
    centre: Vector  # their posterior mean
    whitening: Matrix  # takes offsets from that to standard deviations
    coefficients: Vector

    def __call__(self, values: Vector) -> float:
        """Return the term at these values of all parameters."""
        offsets = self.whitening @ (values[self.indices] - self.centre)
        offsets *= TRUSTED_RADIUS / max(TRUSTED_RADIUS, float(np.linalg.norm(offsets)))
        return float(_quadratic_terms(offsets) @ self.coefficients)


def _quadratic_terms(offsets: Vector) -> Vector:
    """Return 1, the offsets, and their products."""
    return np.concatenate([[1.0], offsets, np.outer(offsets, offsets)[np.triu_indices(len(offsets))]])


def fit_quadratic(offsets: Matrix, gaps: Vector) -> Vector:
    """Return a `Remainder`'s coefficients for the gaps at these offsets, which are in standard deviations."""
    weights = 1 / (FIT_ERROR * (1 + (np.linalg.norm(offsets, axis=1) / TRUSTED_RADIUS) ** 3))
    terms = np.array([_quadratic_terms(row) for row in offsets])
    prior = np.eye(terms.shape[1])[1 + offsets.shape[1] :] / TYPICAL_CURVATURE
    matrix = np.vstack([terms * weights[:, None], prior])
    return np.linalg.lstsq(matrix, np.append(gaps * weights, np.zeros(len(prior))), rcond=None)[0]
