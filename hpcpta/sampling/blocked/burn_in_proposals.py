"""Metropolis moves of one part's parameters, with proposals made from points of the burn-in.

A move is an independent draw from kernels on those points, mixed with the prior; or a step along the difference
between two of them; or a step of any size in one parameter, which still gets on where the points lie close together.
A decaying event also slides: it starts later and smaller, which changes nothing until its start passes a TOA.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from hpcpta.model.parameters import Parameters
from hpcpta.model.priors import JointPrior
from hpcpta.quantities import Matrix, Vector

INDEPENDENT_SHARE, DIFFERENCE_SHARE = 0.6, 0.25
PRIOR_SHARE = 0.2  # of the independent draws
SLIDE_SHARE = 0.3  # of a decaying event's moves
DECAY = ("t0", "log10_tau", "log10_Amp")
BANDWIDTH = 0.35  # of the points' own scatter


class KernelMoves:
    def __init__(self, parameters: Parameters, entries: Sequence[int]) -> None:
        self.entries, self._slots = np.array(entries), parameters.free_slots[list(entries)]
        self._prior = JointPrior([parameters.prior.priors[entry] for entry in entries])
        self._spread, keys = self._prior.spread(), [parameters.free[entry].key for entry in entries]
        self._decay = [keys.index(key) for key in DECAY] if set(DECAY) <= set(keys) else None

    def move(
        self,
        rng: np.random.Generator,
        values: Vector,
        points: Matrix,
        likelihood: Callable[[Vector], float],
        count: int,
        now: float,
        counts: Counter[str],
    ) -> float:
        """Changes `values` in place. Takes ln L there, and returns it for where the moves end."""
        centres, prior, size = points[:, self.entries], self._prior, len(self.entries)
        spread = centres - centres.mean(axis=0)
        covariance = spread.T @ spread / len(centres)
        floor = 1e-3 * covariance.diagonal() + (1e-4 * self._spread) ** 2
        root = BANDWIDTH * np.linalg.cholesky(covariance + np.diag(floor))
        inverse = np.linalg.inv(root).T
        standard = centres @ inverse
        height = (1 - PRIOR_SHARE) / (len(centres) * (2 * math.pi) ** (size / 2) * root.diagonal().prod())

        def log_proposal(point: Vector, log_prior: float) -> float:
            squares = ((standard - point @ inverse) ** 2).sum(axis=1)
            return math.log(height * np.exp(-squares / 2).sum() + PRIOR_SHARE * math.exp(log_prior) + 1e-300)

        point = values[self._slots]
        log_prior = prior.log_density(point)
        picks, normals = rng.integers(len(centres), size=(count, 2)), rng.standard_normal((count, size))
        for (kind, u, chance), (a, b), normal in zip(rng.random((count, 3)).tolist(), picks, normals, strict=True):
            if self._decay and rng.random() < SLIDE_SHARE:
                kind, candidate, (start, tau, amplitude) = 1.0, point.copy(), self._decay
                candidate[start] += (later := 10 ** (-1.5 * u) * self._spread[start] / 2 * normal[0])
                candidate[amplitude] -= later / 10 ** point[tau] / math.log(10)
            elif kind < INDEPENDENT_SHARE:
                candidate = prior.draw(rng) if u < PRIOR_SHARE else centres[a] + root @ normal
            elif kind < INDEPENDENT_SHARE + DIFFERENCE_SHARE:
                candidate = point + 10**-u * (centres[a] - centres[b])
            else:
                candidate, axis = point.copy(), a % size
                candidate[axis] += 10 ** (-2.5 * u) * self._spread[axis] * normal[0]
            counts["pulsar_tried"] += 1
            if (new_prior := prior.log_density(candidate)) == -math.inf:
                continue
            values[self._slots] = candidate
            gain = (there := likelihood(values)) - now + new_prior - log_prior
            if kind < INDEPENDENT_SHARE:
                gain += log_proposal(point, log_prior) - log_proposal(candidate, new_prior)
            counts["failed"] += math.isnan(there)
            if math.log1p(-chance) < gain:
                point, log_prior, now = candidate, new_prior, there
                counts["pulsar_accepted"] += 1
        values[self._slots] = point
        return now
