"""A prior whose entries depend on each other: through a population, or through a correlation that must be positive."""

import math
from collections.abc import Sequence

import numpy as np

from hpcpta.model.correlations import SampledCorrelation, is_positive
from hpcpta.model.population import Population
from hpcpta.model.priors import JointPrior, Prior
from hpcpta.quantities import Indices, Matrix, Vector

PLAIN_TRIES, WALKING_SWEEPS = 300, 40
SHARE_DRAWS, SHARE_SWEEPS, SHARE_OF_PRIOR = 20_000, 400, 0.1


class CoupledPrior(JointPrior):
    """It is zero where a correlation's matrix is not positive, and is not scaled up for that: see `valid_share`."""

    def __init__(
        self, given: Sequence[Prior | float], populations: Sequence[Population], sampled: Sequence[SampledCorrelation]
    ) -> None:
        super().__init__([each for each in given if isinstance(each, Prior)])
        self._fixed = np.array([math.nan if isinstance(each, Prior) else each for each in given])
        self._free = np.array([isinstance(each, Prior) for each in given])  # one that nothing uses is fixed at NaN
        self._entry_of = np.cumsum(self._free) - 1
        self._populations, self._sampled, self.is_flat = populations, sampled, self.is_flat and not populations

    def log_densities(self, point: Vector) -> Vector:
        """An amplitude's entry has the density of its pair."""
        densities, values = super().log_densities(point), self._values(point)
        for population in self._populations:
            amplitudes, slopes = self._entry_of[population.members]
            densities[amplitudes], densities[slopes] = population.log_densities(values), 0
        return densities

    def log_density(self, point: Vector) -> float:
        return density if (density := super().log_density(point)) > -math.inf and self.allows(point) else -math.inf

    def allows(self, point: Vector) -> bool:
        return all(is_positive(each.at(self._values(point))) for each in self._sampled)

    def quantile(self, levels: Vector | float) -> Vector:
        point, levels = super().quantile(levels), np.broadcast_to(levels, len(self.priors))
        for population in self._populations:
            entries = self._entry_of[population.members]
            point[entries] = population.quantiles(self._values(point), levels[entries])
        return point

    def table_at(self, point: Vector) -> Matrix | None:
        table = self.table()
        for population in self._populations:
            rows = zip(self._entry_of[population.members], population.conditionals(self._values(point)), strict=True)
            for entries, (centre, precision, lean) in rows:
                table[entries, 3:] = centre, precision, True, lean
        return table if self._populations else None

    def made_valid(self, rng: np.random.Generator, point: Vector) -> Vector:
        """Where few draws of a correlation are positive, a long walk among those stands in for more tries."""
        point = point.copy()
        for correlation in self._sampled:
            if not is_positive(correlation.at(self._values(point))):
                entries = self._entries(correlation)
                tries = (rng.random(len(entries)) for _ in range(PLAIN_TRIES))
                levels = next((each for each in tries if self._is_valid(correlation, each)), None)
                levels = self._walk(rng, correlation, WALKING_SWEEPS)[-1] if levels is None else levels
                point[entries] = self._at(entries, levels)
        return point

    def valid_share(self, rng: np.random.Generator, correlation: SampledCorrelation) -> tuple[float, float]:
        """ln of the share of the prior in which the matrix is positive, and its error: by importance sampling."""
        from scipy.stats import multivariate_t

        walked = self._walk(rng, correlation, SHARE_SWEEPS)
        fitted = multivariate_t(walked.mean(axis=0), np.atleast_2d(np.cov(walked.T)), df=6, seed=rng)
        levels = np.reshape(fitted.rvs(SHARE_DRAWS), (SHARE_DRAWS, -1))
        levels = np.where(rng.random((SHARE_DRAWS, 1)) < SHARE_OF_PRIOR, rng.random(levels.shape), levels)
        valid = np.array([self._is_valid(correlation, each) for each in levels])
        weights = valid / (SHARE_OF_PRIOR + (1 - SHARE_OF_PRIOR) * fitted.pdf(levels))
        return math.log(weights.mean()), float(weights.std() / weights.mean() / math.sqrt(SHARE_DRAWS))

    def valid_levels(self, correlation: SampledCorrelation) -> Vector | None:
        """Some quantiles of its free parameters at which the matrix is positive, the medians if they will do."""
        rng, count = np.random.default_rng(0), len(self._entries(correlation))
        tries = (rng.random(count) if attempt else np.full(count, 0.5) for attempt in range(10 * PLAIN_TRIES))
        return next((levels for levels in tries if self._is_valid(correlation, levels)), None)

    def _walk(self, rng: np.random.Generator, correlation: SampledCorrelation, sweeps: int) -> Matrix:
        """Slice sampling of the quantiles, one at a time."""
        levels, path = self.valid_levels(correlation), []
        assert levels is not None
        for _ in range(sweeps):
            for index, old in enumerate(levels.tolist()):
                ends, levels[index] = [0.0, 1.0], rng.random()
                while not self._is_valid(correlation, levels):
                    ends[int(levels[index] > old)] = levels[index]
                    levels[index] = rng.uniform(ends[0], ends[1])
            path.append(levels.copy())
        return np.array(path)

    def _is_valid(self, correlation: SampledCorrelation, levels: Vector) -> bool:
        if not all(0 < level < 1 for level in levels.tolist()):
            return False
        point, entries = np.zeros(len(self.priors)), self._entries(correlation)
        point[entries] = self._at(entries, levels)
        return is_positive(correlation.at(self._values(point)))

    def _at(self, entries: Indices, levels: Vector) -> list[float]:
        return [self.priors[entry].quantile(level) for entry, level in zip(entries, levels.tolist(), strict=True)]

    def _entries(self, correlation: SampledCorrelation) -> Indices:
        return self._entry_of[correlation.indices[self._free[correlation.indices]]]

    def _values(self, point: Vector) -> Vector:
        values = self._fixed.copy()
        values[self._free] = point
        return values
