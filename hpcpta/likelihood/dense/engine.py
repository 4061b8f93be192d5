"""The paper's likelihood, from the whole n x n covariance."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.dense.covariance import ArrayCovariance
from hpcpta.likelihood.protocol import LOG_TWO_PI, eliminate
from hpcpta.linalg.solver import Solver
from hpcpta.model.array import Model
from hpcpta.model.delays import Delays
from hpcpta.quantities import Indices, Matrix, Vector


class DenseLikelihood:
    """ln L = -r'C'r/2 - ln det C/2 - ln det(F'C^-1 F)/2, where C' = C^-1 - C^-1 F (F'C^-1 F)^-1 F'C^-1."""

    def __init__(self, model: Model, pulsars: Sequence[Pulsar], solver: Solver) -> None:
        self._parameters, self._solver = model.parameters, solver
        self._covariance = ArrayCovariance(model.pulsars, model.commons, pulsars)
        bases = [model.timing_basis(index, pulsar) for index, pulsar in enumerate(pulsars)]
        delays = [Delays(own.delays, pulsar) for own, pulsar in zip(model.pulsars, pulsars, strict=True)]
        self._pulsars = list(zip(bases, (pulsar.residuals_s for pulsar in pulsars), delays, strict=True))
        timing = sparse.block_diag([sparse.csr_array(basis.columns()) for basis in bases])
        self._timing = sparse.hstack([timing, sparse.csr_array((model.toa_count, 1))], format="csr")

    def __call__(self, point: Vector) -> float:
        toas, rank, values = self._timing.shape[0], self._timing.shape[1] - 1, self._parameters.expand(point)

        def sides(rows: Indices, columns: Indices) -> Matrix:
            """The timing model's columns, and last the residuals less their delays."""
            return self._timing[rows][:, columns].toarray() + np.outer(residuals[rows], columns == rank)

        with np.errstate(all="ignore"):
            residuals = np.concatenate([basis.remove_from(r - delays.at(values)) for basis, r, delays in self._pulsars])
            if not (np.isfinite(residuals).all() and self._parameters.prior.allows(point)):
                return math.nan
            solved = self._solver.inverse_form(self._covariance.at(values), sides, rank + 1)
        if solved is None or (projected := eliminate(solved[1], rank)) is None:
            return math.nan
        return -0.5 * (float(projected[1][0, 0]) + solved[0] + projected[0] + (toas - rank) * LOG_TWO_PI)
