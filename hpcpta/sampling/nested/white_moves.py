"""Moves of EFACs and EQUADs, given a draw of everything else in the residuals. They need only sums over TOAs."""

import math

import numpy as np

from hpcpta.linalg.compiled import compiled, helper
from hpcpta.model.parameters import Parameters
from hpcpta.model.priors import JointPrior, uniform
from hpcpta.model.white import ABSENT, WhiteNoise
from hpcpta.quantities import Mask, Matrix, Vector
from hpcpta.sampling.nested.proposals import log_prior
from hpcpta.sampling.nested.turn import Turn

MOVES = 36  # of each backend
NEUTRAL = (1.0, -100.0, -100.0)  # an efac, a t2equad and a tnequad that change nothing


class WhiteMoves:
    def __init__(self, white: WhiteNoise, parameters: Parameters) -> None:
        squared_errors, slots = white.by_toa()
        given = parameters.expand(np.full(len(parameters.free), np.nan))[slots]
        is_free, neutral = np.isnan(given) & (slots != ABSENT), np.array(NEUTRAL)[:, None]
        efac, t2equad, tnequad = np.where(is_free | (slots == ABSENT), neutral, given)
        # In microseconds, so that a product of several variances stays in range.
        fixed = np.array([efac**2, 1e12 * (squared_errors + 100**t2equad), 1e12 * 100**tnequad])
        kinds, kind_of = np.unique(np.where(is_free, slots, ABSENT), axis=1, return_inverse=True)
        self._groups = []
        for index, own in enumerate(kinds.T):
            if (free := own != ABSENT).any():
                toas = np.flatnonzero(kind_of.ravel() == index)
                priors = [parameters.every[slot].value if slot != ABSENT else uniform(-200, 200) for slot in own]
                table = JointPrior(priors).table()
                self._groups.append((own[free], free, toas, fixed[:, toas].copy(), table, tnequad[toas].max() == -100))
        self.entries = np.flatnonzero(np.isin(parameters.free_slots, slots[is_free])).tolist()

    def make(self, turn: Turn, residuals: Vector) -> None:
        squares, shape = 1e12 * residuals**2, (len(self._groups), MOVES)
        uniforms, normals = turn.rng.random((*shape, 3)), turn.rng.standard_normal(shape)
        for (slots, free, toas, fixed, priors, scales), u, normal in zip(self._groups, uniforms, normals, strict=True):
            point = np.array(NEUTRAL)
            point[free] = turn.values[slots]
            turn.counts["white_accepted"] += _moves(point, free, scales, squares[toas], fixed, priors, u, normal)
            turn.counts["white_tried"] += MOVES
            turn.values[slots] = point[free]


@helper
def _sums(point: Vector, squares: Vector, fixed: Matrix) -> tuple[float, float]:
    """chi^2, and ln det N."""
    scale, t2equad, tnequad = point[0] ** 2, 1e12 * 100.0 ** point[1], 1e12 * 100.0 ** point[2]
    chi_squared, log_determinant, product = 0.0, 0.0, 1.0
    for i in range(len(squares)):
        variance = scale * fixed[0, i] * (fixed[1, i] + t2equad) + fixed[2, i] + tnequad
        chi_squared, product = chi_squared + squares[i] / variance, product * variance
        if i % 16 == 15:
            log_determinant, product = log_determinant + np.log(product), 1.0
    return chi_squared, log_determinant + np.log(product)


@compiled
def _moves(
    point: Vector, free: Mask, scales: bool, squares: Vector, fixed: Matrix, priors: Matrix, u: Matrix, normals: Vector
) -> int:
    """An EQUAD trades off against the EFAC along a bent ridge. So most of its moves also scale all the noise, by the
    factor that keeps chi^2. The move back then has the inverse factor, and the factor is the Jacobian.
    """
    count, accepted, (chi_squared, log_determinant) = len(squares), 0, _sums(point, squares, fixed)
    for move in range(len(normals)):
        which = 0 if u[move, 0] < 0.2 else 1 if u[move, 0] < 0.6 else 2
        while not free[which]:
            which = 1 + which % 2 if free[1] or free[2] else 0
        new, log_factor, width = point.copy(), 0.0, 10 ** (0.4 - 2.4 * u[move, 1] ** 1.5)
        together = scales and free[0] and move % 4 > 0
        if which:
            new[which] += width * normals[move]
        else:
            log_factor = normals[move] * (1.7 / math.sqrt(count) if move % 3 else width)
            new[0] *= 1.0 if together else math.exp(log_factor)
        new_chi_squared, new_log_determinant = _sums(new, squares, fixed)
        if together:
            log_factor = np.log(new_chi_squared / chi_squared) / 2 if which else log_factor
            new[0], new[2] = new[0] * math.exp(log_factor), new[2] + free[2] * log_factor / math.log(10)
            new_chi_squared *= math.exp(-2 * log_factor)
            new_log_determinant += 2 * count * log_factor
        gain = (chi_squared + log_determinant - new_chi_squared - new_log_determinant) / 2 + log_factor
        if gain + log_prior(priors, new, 3) - log_prior(priors, point, 3) > math.log1p(-u[move, 2]):
            chi_squared, log_determinant, accepted = new_chi_squared, new_log_determinant, accepted + 1
            for i in range(3):
                point[i] = new[i]
    return accepted
