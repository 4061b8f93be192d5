"""Moves of a sampled correlation, with the Earth term integrated out.

The exact likelihood needs a large factorisation. So a short reversible chain runs on a rough one that does not, and the
exact one accepts or rejects where it ends.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.noise_filter import Filtered, NoiseFilter
from hpcpta.model.correlations import SampledCorrelation, is_positive
from hpcpta.model.priors import JointPrior
from hpcpta.model.process import CommonProcess
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.chain import Chain

MOVES_PER_PARAMETER = 3
STRONG = 0.5  # a sum of Z over the pulsars, which bounds GZ, and so the error of a series in it
FREEDOM, TRIES = 4, 12  # of the Student's t that gives independent candidates
WALK_ACCEPTANCE = 0.25
FIRST_WEIGHT = 5  # in draws: of the first guess at the posterior's shape


def correlation_moves(likelihood: ReducedLikelihood) -> list["CorrelationMoves"]:
    every = ((common, common.correlation) for common in likelihood.model.commons)
    return [CorrelationMoves(likelihood, each, own) for each, own in every if isinstance(own, SampledCorrelation)]


def rough_gain(filtered: Filtered) -> Callable[[Matrix], float]:
    """What a correlation adds to ln L. Only the determinant is rough.

    It is taken to second order in G. In the strongest combinations of columns, each alone, it is taken in full.
    """
    z, traces = filtered.z, np.einsum("aii->a", filtered.z)
    strengths, combinations = np.linalg.eigh(z.sum(axis=0))
    strongest = combinations[:, strengths > STRONG]
    alone, flat, identity = (z @ strongest * strongest).sum(axis=1).T, z.reshape(len(z), -1), np.eye(len(z))
    firsts, seconds = traces - alone.sum(axis=0), flat @ flat.T - alone.T @ alone

    def gain(correlation: Matrix) -> float:
        excess = correlation - identity
        log_determinant = np.linalg.slogdet(identity + excess * alone[:, None, :])[1].sum()
        log_determinant += excess.diagonal() @ firsts - np.vdot(excess**2, seconds) / 2
        return (filtered.form(excess) - float(log_determinant)) / 2

    return gain


class CorrelationMoves:
    def __init__(self, likelihood: ReducedLikelihood, common: CommonProcess, correlation: SampledCorrelation) -> None:
        self._earth, self._parameters, self._correlation = likelihood.correlated, likelihood.parameters, correlation
        self._filter, self._name = NoiseFilter(likelihood.model, likelihood.own_noise, common), common.process.name
        self._entries = self._parameters.entries_of(correlation.slots)
        self._prior = JointPrior([self._parameters.prior.priors[entry] for entry in self._entries])
        self._slots, self._spread = self._parameters.free_slots[self._entries], self._prior.spread()

    def make(self, chain: Chain, adapt: bool) -> None:
        values, filtered = self._parameters.expand(chain.point), self._filter.at(chain.point)
        if not np.isfinite(filtered.z).all():
            return
        gain, old = rough_gain(filtered), values[self._slots]

        def allows(own: Vector) -> bool:
            values[self._slots] = own
            return bool(((own > self._prior.low) & (own < self._prior.high)).all()) and is_positive(
                self._correlation.at(values)
            )

        def rough(own: Vector) -> float:
            return self._prior.log_density(own) + gain(self._correlation.at(values)) if allows(own) else -math.inf

        def exact(own: Vector) -> float:
            values[self._slots] = own
            chain.counts["likelihoods"] += 1
            return self._prior.log_density(own) + self._earth.marginal(
                self._filter.gaussians, self._earth.common_variances(values)
            )

        with np.errstate(all="ignore"):
            # A draw from the prior often lies near the tip of the cone, which a short burn-in would not leave.
            inner, is_first = (old + 3 * self._prior.quantile(0.5)) / 4, f"{self._name}_moments" not in chain.memory
            new, gained = self._explore(
                chain, allows, rough, inner if adapt and is_first and allows(inner) else old, adapt
            )
            # Burn-in need not be exact.
            if new is not old and (adapt or chain.accepts(exact(new) - exact(old) - gained, "correlation")):
                chain.point = chain.point.copy()
                chain.point[self._entries] = new

    def _explore(
        self,
        chain: Chain,
        allows: Callable[[Vector], bool],
        log_density: Callable[[Vector], float],
        point: Vector,
        adapt: bool,
    ) -> tuple[Vector, float]:
        """By walks, scalings and independent draws, shaped by the moments of burn-in. Returns the end and the gain."""
        rng, count, first = chain.rng, len(point), log_density(point)
        guess = np.outer(*[np.append(point, 1)] * 2) + np.diag(np.append(self._spread / 4, 0) ** 2)
        moments = chain.memory.setdefault(f"{self._name}_moments", FIRST_WEIGHT * guess)
        size = chain.memory.setdefault(f"{self._name}_walk", np.array([2.4 / math.sqrt(count)]))
        mean, now = moments[-1, :-1] / moments[-1, -1], first
        covariance = moments[:-1, :-1] / moments[-1, -1] - np.outer(mean, mean)
        root = np.linalg.cholesky(covariance + np.diag(1e-4 * self._spread) ** 2)
        inverse = linalg.solve_triangular(root, np.eye(count), lower=True)

        def log_t(own: Vector) -> float:
            return -(FREEDOM + count) / 2 * math.log1p(np.sum((inverse @ (own - mean)) ** 2) / FREEDOM)

        moments *= 1 - adapt * 3 / (chain.steps + 4)
        for kind in rng.integers(3, size=MOVES_PER_PARAMETER * (count + 1)):
            if walks := kind == 0:
                new, ratio = point + size * 2 ** rng.uniform(-1, 1) * root @ rng.standard_normal(count), 0.0
            elif kind == 1:
                # The positive matrices narrow to a cone, from whose tip only a move towards the middle gets away.
                log_factor = rng.normal(0, 1.2 / math.sqrt(count))
                new, ratio = mean + math.exp(log_factor) * (point - mean), count * log_factor
            else:
                # Leaving out those that the prior forbids scales their density by a constant, which cancels.
                offsets = (
                    rng.standard_normal((TRIES, count)) @ root.T * np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (TRIES, 1)))
                )
                new = next(filter(allows, mean + offsets), point)
                ratio = log_t(point) - log_t(new) if new is not point else -math.inf
            there = log_density(new)
            if accepted := there - now + ratio > -rng.standard_exponential():
                point, now = new, there
            if adapt:
                size *= math.exp(0.1 * walks * (accepted - WALK_ACCEPTANCE))
                moments += np.outer(*[np.append(point, 1)] * 2)
        return point, now - first
