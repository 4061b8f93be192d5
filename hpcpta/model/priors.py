"""Priors on single parameters."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from hpcpta.quantities import Matrix, Vector

BOUNDED = ("uniform", "linear_exp")  # given by their bounds; linear_exp is uniform in 10^x
PEAKED = ("normal", "lorentzian")  # given by a centre and a width
LN_10 = math.log(10)


@dataclass(frozen=True)
class Prior:
    """A density of one of those kinds, cut to [low, high]."""

    kind: str
    low: float = -math.inf
    high: float = math.inf
    centre: float = 0.0
    width: float = 1.0

    def within(self, low: float, high: float) -> "Prior":
        return replace(self, low=max(self.low, low), high=min(self.high, high))

    def quantile(self, level: float) -> float:
        if self.kind == "uniform":
            return self.low + level * (self.high - self.low)
        if self.kind == "linear_exp":
            return self.high + math.log10(level + (1 - level) * 10 ** (self.low - self.high))
        share = self._cdf(self.low) + level * self.mass
        standard = ndtri(share) if self.kind == "normal" else math.tan(math.pi * (share - 0.5))
        return float(np.clip(self.centre + self.width * standard, self.low, self.high))

    @property
    def mass(self) -> float:
        """The share of the uncut density that lies within the bounds."""
        return 1.0 if self.kind in BOUNDED else self._cdf(self.high) - self._cdf(self.low)

    @property
    def log_peak(self) -> float:
        """ln of the density at the centre, which is 0 for the bounded kinds."""
        if self.kind == "linear_exp":
            return math.log(LN_10) - LN_10 * self.high - math.log1p(-(10 ** (self.low - self.high)))
        if self.kind == "uniform":
            return -math.log(self.high - self.low)
        return -math.log(self.mass * self.width * (math.sqrt(2 * math.pi) if self.kind == "normal" else math.pi))

    def _cdf(self, value: float) -> float:
        standard = (value - self.centre) / self.width
        return float(ndtr(standard)) if self.kind == "normal" else 0.5 + math.atan(standard) / math.pi

    def __str__(self) -> str:
        bounds = f"[{self.low:g}, {self.high:g}]"
        if self.kind in BOUNDED:
            return f"{self.kind} {bounds}"
        cut = f" within {bounds}" if math.isfinite(self.low) or math.isfinite(self.high) else ""
        return f"{self.kind} ({self.centre:g}, {self.width:g}){cut}"


def uniform(low: float, high: float) -> Prior:
    return Prior("uniform", low, high)


class JointPrior:
    """Independent priors on the entries of a point."""

    def __init__(self, priors: list[Prior]) -> None:
        self.priors = priors
        self.low = np.array([prior.low for prior in priors])
        self.high = np.array([prior.high for prior in priors])
        self.is_flat = all(prior.kind == "uniform" for prior in priors)
        self._normal = np.array([prior.kind == "normal" for prior in priors])
        self._centre = np.array([prior.centre for prior in priors])
        self._precision = np.array([(prior.kind in PEAKED) / prior.width**2 for prior in priors])
        self._slope = np.array([LN_10 * (prior.kind == "linear_exp") for prior in priors])
        self._log_peak = np.array([prior.log_peak for prior in priors])

    def log_densities(self, point: Vector) -> Vector:
        """Of each entry, for a point within the bounds."""
        square = self._precision * (point - self._centre) ** 2
        return self._log_peak + self._slope * point - np.where(self._normal, square / 2, np.log1p(square))

    def log_density(self, point: Vector) -> float:
        inside = ((point >= self.low) & (point <= self.high)).all()
        return float(self.log_densities(point).sum()) if inside else -math.inf

    def quantile(self, levels: Vector | float) -> Vector:
        each = np.broadcast_to(levels, len(self.priors))
        return np.array([prior.quantile(level) for prior, level in zip(self.priors, each, strict=True)])

    def draw(self, rng: np.random.Generator) -> Vector:
        return self.made_valid(rng, self.quantile(rng.random(len(self.priors))))

    def allows(self, point: Vector) -> bool:
        """Whether the model has a meaning there, whatever the bounds."""
        return True

    def made_valid(self, rng: np.random.Generator, point: Vector) -> Vector:
        """With the entries that it does not allow drawn anew."""
        return point

    def bulk(self, levels: Vector | float) -> Vector:
        """Like `quantile`, but even between the bounds of a bounded kind, whose posterior may lie anywhere there."""
        return self._even.quantile(levels)

    @cached_property
    def _even(self) -> "JointPrior":
        return JointPrior([replace(prior, kind="uniform") if prior.kind in BOUNDED else prior for prior in self.priors])

    def bulks(self, rng: np.random.Generator, count: int) -> Matrix:
        """Points at random across the bulk."""
        return np.array([self.bulk(rng.random(len(self.priors))) for _ in range(count)])

    def table(self) -> Matrix:
        """For compiled code, a row for each entry: its bounds, and the terms of `log_densities`.

        Last comes the share of the entry before it that is added to its centre.
        """
        terms = self._slope, self._centre, self._precision, self._normal, 0 * self._slope
        return np.column_stack([self.low, self.high, *terms])

    def table_at(self, point: Vector) -> Matrix | None:
        """Given the populations' parameters there. None if that is just the `table`."""
        return None

    def spread(self) -> Vector:
        """Half the width of the central 68% of each bulk."""
        return (self.bulk(0.84) - self.bulk(0.16)) / 2
