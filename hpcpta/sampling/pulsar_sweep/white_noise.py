"""Updates of EFACs and EQUADs, given a draw of everything else in the residuals. They need only sums over TOAs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcpta.linalg.compiled import compiled, helper, inlined
from hpcpta.model.parameters import Parameters
from hpcpta.model.priors import JointPrior, uniform
from hpcpta.model.white import ABSENT, WhiteNoise, toa_variance
from hpcpta.quantities import Indices, Mask, Matrix, Vector
from hpcpta.sampling.proposals.kernel_density import log_prior
from hpcpta.sampling.pulsar_sweep.turn import Turn

PROPOSALS = 36  # for each backend in a turn
EFAC, T2EQUAD, TNEQUAD = range(3)  # the order of a backend's terms. The EQUADs are log10 of seconds
NEUTRAL = (1.0, -100.0, -100.0)  # values of those that add nothing to the noise

_toa_variance: Callable[..., Any] = inlined(toa_variance)


class _Backend(NamedTuple):
    """The TOAs that share their free white-noise parameters."""

    indices: Indices  # of those parameters
    is_free: Mask  # by term
    toas: Indices
    fixed: Matrix  # (3, TOAs): the fixed terms, as EFAC^2, sigma^2 + T2EQUAD^2 and TNEQUAD^2, in microseconds^2
    priors: Matrix  # a row of JointPrior.table for each term
    is_scalable: bool  # whether the free terms can scale all of the noise, as they cannot with a fixed TNEQUAD


class WhiteNoiseUpdates:
    """Updates a pulsar's free EFACs and EQUADs, backend by backend."""

    def __init__(self, white: WhiteNoise, parameters: Parameters) -> None:
        squared_errors, indices = white.by_toa()
        fixed_values = parameters.expand(np.full(len(parameters.free), np.nan))[indices]
        is_free = np.isnan(fixed_values) & (indices != ABSENT)
        efac, t2equad, tnequad = np.where(is_free | (indices == ABSENT), np.array(NEUTRAL)[:, None], fixed_values)
        # In microseconds, so that a product of several variances stays in range.
        fixed = np.array([efac**2, 1e12 * (squared_errors + 100**t2equad), 1e12 * 100**tnequad])
        indices_by_backend, backend_of = np.unique(np.where(is_free, indices, ABSENT), axis=1, return_inverse=True)
        self._backends = []
        for number, term_indices in enumerate(indices_by_backend.T):
            has_index = term_indices != ABSENT
            if not has_index.any():
                continue
            toas = np.flatnonzero(backend_of.ravel() == number)
            priors = [parameters.all[index].value if index != ABSENT else uniform(-200, 200) for index in term_indices]
            is_scalable = tnequad[toas].max() == NEUTRAL[TNEQUAD]
            table = JointPrior(priors).table()
            self._backends.append(
                _Backend(term_indices[has_index], has_index, toas, fixed[:, toas].copy(), table, is_scalable)
            )
        self.positions = np.flatnonzero(np.isin(parameters.free_indices, indices[is_free])).tolist()

    def update(self, turn: Turn, white_residuals_s: Vector) -> None:
        """Update the turn's EFACs and EQUADs, given residuals from which all but that white noise has been removed."""
        squares_us2 = 1e12 * white_residuals_s**2
        uniforms = turn.rng.random((len(self._backends), PROPOSALS, 3))
        normals = turn.rng.standard_normal((len(self._backends), PROPOSALS))
        for number, backend in enumerate(self._backends):
            terms = np.array(NEUTRAL)
            terms[backend.is_free] = turn.values[backend.indices]
            turn.counts["white_accepted"] += _update_backend(
                terms,
                backend.is_free,
                backend.is_scalable,
                squares_us2[backend.toas],
                backend.fixed,
                backend.priors,
                uniforms[number],
                normals[number],
            )
            turn.counts["white_tried"] += PROPOSALS
            turn.values[backend.indices] = terms[backend.is_free]


@helper
def _chi_squared_and_log_determinant(terms: Vector, squares_us2: Vector, fixed: Matrix) -> tuple[float, float]:
    """Return sum(r^2 / N) and sum(ln N) over a backend's TOAs, for N = EFAC^2 (sigma^2 + T2EQUAD^2) + TNEQUAD^2.

    `terms` holds the free EFAC and log10 EQUADs, and `fixed` (3, TOAs) what the errors and the fixed terms add.
    """
    efac_squared = terms[EFAC] ** 2
    t2equad_us2 = 1e12 * 100.0 ** terms[T2EQUAD]
    tnequad_us2 = 1e12 * 100.0 ** terms[TNEQUAD]
    chi_squared = 0.0
    log_determinant = 0.0
    product = 1.0  # of up to 16 variances, which then share one logarithm
    for i in range(len(squares_us2)):
        variance = _toa_variance(efac_squared * fixed[EFAC, i], fixed[T2EQUAD, i], t2equad_us2, fixed[TNEQUAD, i])
        variance += tnequad_us2
        chi_squared += squares_us2[i] / variance
        product *= variance
        if i % 16 == 15:
            log_determinant += np.log(product)
            product = 1.0
    return chi_squared, log_determinant + np.log(product)


@compiled
def _update_backend(
    terms: Vector,
    is_free: Mask,
    is_scalable: bool,
    squares_us2: Vector,
    fixed: Matrix,
    priors: Matrix,
    uniforms: Matrix,
    normals: Vector,
) -> int:
    """Make Metropolis updates of one backend's EFAC and EQUADs in `terms`, and return how many were accepted.

    An EQUAD trades off against the EFAC along a bent ridge. So most of its proposals also scale all the noise, by the
    factor that keeps chi^2. The move back then has the inverse factor, and the factor is the Jacobian.
    """
    toas = len(squares_us2)
    accepted = 0
    chi_squared, log_determinant = _chi_squared_and_log_determinant(terms, squares_us2, fixed)
    for number in range(len(normals)):
        u = uniforms[number]
        term = EFAC if u[0] < 0.2 else T2EQUAD if u[0] < 0.6 else TNEQUAD
        while not is_free[term]:
            other_equad = TNEQUAD if term == T2EQUAD else T2EQUAD
            term = other_equad if is_free[T2EQUAD] or is_free[TNEQUAD] else EFAC
        new = terms.copy()
        log_factor = 0.0
        width = 10 ** (0.4 - 2.4 * u[1] ** 1.5)
        scales_all = is_scalable and is_free[EFAC] and number % 4 > 0
        if term == EFAC:
            log_factor = normals[number] * (1.7 / math.sqrt(toas) if number % 3 else width)
            if not scales_all:
                new[EFAC] *= math.exp(log_factor)
        else:
            new[term] += width * normals[number]
        new_chi_squared, new_log_determinant = _chi_squared_and_log_determinant(new, squares_us2, fixed)
        if scales_all:
            if term != EFAC:
                log_factor = np.log(new_chi_squared / chi_squared) / 2
            new[EFAC] *= math.exp(log_factor)
            if is_free[TNEQUAD]:
                new[TNEQUAD] += log_factor / math.log(10)
            new_chi_squared *= math.exp(-2 * log_factor)
            new_log_determinant += 2 * toas * log_factor
        gain = (chi_squared + log_determinant - new_chi_squared - new_log_determinant) / 2 + log_factor
        if gain + log_prior(priors, new, 3) - log_prior(priors, terms, 3) > math.log1p(-u[2]):
            chi_squared = new_chi_squared
            log_determinant = new_log_determinant
            accepted += 1
            for i in range(3):
                terms[i] = new[i]
    return accepted
