"""The likelihood of van Haasteren et al. (2009), from the covariance of all the TOAs."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.dense.covariance import ArrayCovariance
from hpcpta.likelihood.protocol import LOG_TWO_PI, eliminate
from hpcpta.linalg.solver import Solver
from hpcpta.model.array import Model
from hpcpta.model.signals.deterministic import Delays
from hpcpta.quantities import Indices, Matrix, Vector


class DenseLikelihood:
    """The likelihood by one factorisation of the covariance C of all TOAs, with the timing model F integrated out.

    ln L = -r'Pr/2 - ln det C/2 - ln det(F'C^-1 F)/2 + constant, where P = C^-1 - C^-1 F (F'C^-1 F)^-1 F'C^-1 and r is
    the residuals less their delays.
    """

    def __init__(self, model: Model, pulsars: Sequence[Pulsar], solver: Solver) -> None:
        self._parameters = model.parameters
        self._solver = solver
        self._covariance = ArrayCovariance(model.pulsars, model.commons, pulsars)
        self._timing_bases = [model.timing_basis(index, pulsar) for index, pulsar in enumerate(pulsars)]
        self._residuals_s = [pulsar.residuals_s for pulsar in pulsars]
        self._delays = [Delays(model.pulsars[index].delays, pulsar) for index, pulsar in enumerate(pulsars)]
        timing = sparse.block_diag([sparse.csr_array(basis.columns()) for basis in self._timing_bases])
        self._toa_count, self._timing_rank = timing.shape
        # An empty last column stands where the residuals go.
        self._timing = sparse.hstack([timing, sparse.csr_array((self._toa_count, 1))], format="csr")

    def __call__(self, point: Vector) -> float:
        """Return ln L at a vector of the free parameters, or NaN where the covariance is not positive or not finite."""
        values = self._parameters.expand(point)
        rank = self._timing_rank

        def timing_and_residuals(rows: Indices, columns: Indices) -> Matrix:
            """Return a block of [F r]: the timing model's columns, and last the residuals less their delays."""
            block = self._timing[rows][:, columns].toarray()
            block[:, columns == rank] = residuals_s[rows, None]
            return block

        with np.errstate(all="ignore"):
            residuals_s = self._residuals_less_delays(values)
            if not (np.isfinite(residuals_s).all() and self._parameters.prior.allows(point)):
                return math.nan
            factor = self._solver.factor(self._covariance.at(values), self._toa_count)
            if factor is None:
                return math.nan
            products = factor.inverse_form(timing_and_residuals, rank + 1)
        eliminated = eliminate(products, rank)
        if eliminated is None:
            return math.nan
        timing_log_determinant, chi_squared = eliminated
        normalisation = (self._toa_count - rank) * LOG_TWO_PI
        return -0.5 * (float(chi_squared[0, 0]) + factor.log_determinant + timing_log_determinant + normalisation)

    def _residuals_less_delays(self, values: Vector) -> Vector:
        """Return all pulsars' residuals end to end, less their delays and less a fit of their timing models."""
        by_pulsar = zip(self._timing_bases, self._residuals_s, self._delays, strict=True)
        return np.concatenate(
            [timing.remove_from(residuals_s - delays.at(values)) for timing, residuals_s, delays in by_pulsar]
        )
