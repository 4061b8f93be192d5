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
from hpcpta.quantities import Indices, Matrix, Vector


class DenseLikelihood:
    """ln L = -r'C'r/2 - ln det C/2 - ln det(F'C^-1 F)/2, where C' = C^-1 - C^-1 F (F'C^-1 F)^-1 F'C^-1."""

    def __init__(self, model: Model, pulsars: Sequence[Pulsar], solver: Solver) -> None:
        self._parameters, self._solver = model.parameters, solver
        self._covariance = ArrayCovariance(model.pulsars, model.commons, pulsars)
        bases = [model.timing_basis(index, pulsar) for index, pulsar in enumerate(pulsars)]
        residuals = [basis.remove_from(pulsar.residuals_s) for basis, pulsar in zip(bases, pulsars, strict=True)]
        timing = sparse.block_diag([sparse.csr_array(basis.columns()) for basis in bases])
        self._sides = sparse.hstack([timing, np.concatenate(residuals)[:, None]], format="csr")

    def __call__(self, point: Vector) -> float:
        toas, rank = self._sides.shape[0], self._sides.shape[1] - 1
        with np.errstate(all="ignore"):
            covariance = self._covariance.at(self._parameters.expand(point))
            solved = self._solver.inverse_form(covariance, self._side_entries, rank + 1)
        if solved is None or (projected := eliminate(solved[1], rank)) is None:
            return math.nan
        return -0.5 * (float(projected[1][0, 0]) + solved[0] + projected[0] + (toas - rank) * LOG_TWO_PI)

    def _side_entries(self, rows: Indices, columns: Indices) -> Matrix:
        return self._sides[rows][:, columns].toarray()
