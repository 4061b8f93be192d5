"""Priors on single parameters.

A *discrete* parameter takes whole numbers. Inside the samplers it is a real number, which the model rounds. Its prior
is then a density that is constant over the unit cell about each whole number, and equals that number's probability.
So any method for continuous parameters is exact for it too. Only what is stored or shown is `rounded`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from hpcpta.quantities import Array, Mask, Matrix, Vector

BOUNDED = ("uniform", "linear_exp")  # given by their bounds; linear_exp is uniform in 10^x
PEAKED = ("normal", "lorentzian")  # given by a centre and a width
DISCRETE = ("bernoulli", "integer")  # 0 or 1, with the mean `centre`; and whole numbers of equal probability
LN_10 = math.log(10)


@dataclass(frozen=True)
class Prior:
    """The prior of one parameter: of a kind in BOUNDED, PEAKED or DISCRETE, and cut to [low, high]."""

    kind: str
    low: float = -math.inf
    high: float = math.inf
    centre: float = 0.0
    width: float = 1.0

    @property
    def is_discrete(self) -> bool:
        """Whether the parameter takes whole numbers. Its bounds then lie half a unit beyond the first and the last."""
        return self.kind in DISCRETE

    @property
    def whole_numbers(self) -> range:
        """The values that a discrete parameter can take."""
        return range(math.ceil(self.low), math.ceil(self.high))

    def within(self, low: float, high: float) -> "Prior":
        """Return this prior, cut further to [low, high]."""
        return replace(self, low=max(self.low, low), high=min(self.high, high))

    def quantile(self, level: float) -> float:
        """Return the value below which the prior has this share of its weight."""
        if self.kind in ("uniform", "integer"):
            return self.low + level * (self.high - self.low)
        if self.kind == "bernoulli":
            if level < 1 - self.centre:
                return self.low + level / (1 - self.centre)
            return max(0.5, self.high - (1 - level) / self.centre)
        if self.kind == "linear_exp":
            return self.high + math.log10(level + (1 - level) * 10 ** (self.low - self.high))
        share = self._cdf(self.low) + level * self.mass
        standard = ndtri(share) if self.kind == "normal" else math.tan(math.pi * (share - 0.5))
        return float(np.clip(self.centre + self.width * standard, self.low, self.high))

    @property
    def mass(self) -> float:
        """The share of the uncut prior that lies within the bounds."""
        return self._cdf(self.high) - self._cdf(self.low) if self.kind in PEAKED else 1.0

    @property
    def log_peak(self) -> float:
        """ln of a peaked prior's density at its centre. For any other kind it is the formula's value at 0."""
        if self.kind == "bernoulli":
            return math.log1p(-self.centre)
        if self.kind == "linear_exp":
            return math.log(LN_10) - LN_10 * self.high - math.log1p(-(10 ** (self.low - self.high)))
        if self.kind in ("uniform", "integer"):
            return -math.log(self.high - self.low)
        return -math.log(self.mass * self.width * (math.sqrt(2 * math.pi) if self.kind == "normal" else math.pi))

    @property
    def slope(self) -> float:
        """By how much ln of the density rises for each unit of the parameter, apart from any peak."""
        if self.kind == "bernoulli":
            return math.log(self.centre) - math.log1p(-self.centre)
        return LN_10 if self.kind == "linear_exp" else 0.0

    def _cdf(self, value: float) -> float:
        """Return the distribution function of a normal or Lorentzian prior, before it is cut."""
        standard = (value - self.centre) / self.width
        return float(ndtr(standard)) if self.kind == "normal" else 0.5 + math.atan(standard) / math.pi

    def __str__(self) -> str:
        if self.kind == "bernoulli":
            return f"1 with probability {self.centre:g}, else 0"
        if self.kind == "integer":
            return f"whole numbers from {self.whole_numbers[0]} to {self.whole_numbers[-1]}"
        bounds = f"[{self.low:g}, {self.high:g}]"
        if self.kind in BOUNDED:
            return f"{self.kind} {bounds}"
        cut = f" within {bounds}" if math.isfinite(self.low) or math.isfinite(self.high) else ""
        return f"{self.kind} ({self.centre:g}, {self.width:g}){cut}"


def uniform(low: float, high: float) -> Prior:
    """Return a prior that is uniform between these bounds."""
    return Prior("uniform", low, high)


def bernoulli(probability: float) -> Prior:
    """Return the prior of a switch that is 1 with this probability, and otherwise 0."""
    return Prior("bernoulli", -0.5, 1.5, centre=probability)


def integers(first: int, last: int) -> Prior:
    """Return a prior that gives the same probability to each whole number from `first` to `last`, both included."""
    return Prior("integer", first - 0.5, last + 0.5)


class JointPrior:
    """The prior of a free vector whose parameters are independent."""

    def __init__(self, priors: list[Prior]) -> None:
        self.priors = priors
        self.low = np.array([prior.low for prior in priors])
        self.high = np.array([prior.high for prior in priors])
        self.is_flat = not any(prior.kind in PEAKED or prior.slope for prior in priors)
        self.is_discrete = np.array([prior.is_discrete for prior in priors], dtype=bool)
        self.is_switch = np.array([prior.kind == "bernoulli" for prior in priors], dtype=bool)
        self.has_discrete = bool(self.is_discrete.any())
        self._normal = np.array([prior.kind == "normal" for prior in priors])
        self._centre = np.array([prior.centre for prior in priors])
        self._precision = np.array([1 / prior.width**2 if prior.kind in PEAKED else 0.0 for prior in priors])
        self._slope = np.array([prior.slope for prior in priors])
        self._log_peak = np.array([prior.log_peak for prior in priors])

    def log_densities(self, point: Vector) -> Vector:
        """Return ln of each parameter's prior density, for a free vector that lies within the bounds."""
        if self.is_flat:
            return self._log_peak + np.zeros(np.shape(point))
        square = self._precision * (point - self._centre) ** 2
        return self._log_peak + self._slope * self.rounded(point) - np.where(self._normal, square / 2, np.log1p(square))

    def rounded(self, points: Array) -> Array:
        """Return free vectors, (..., parameters), with each discrete parameter at its nearest whole number."""
        if not self.has_discrete:
            return points
        return np.where(self.is_discrete, np.floor(points + 0.5).clip(self.low + 0.5, self.high - 0.5), points)

    def unrounded(self, rng: np.random.Generator, points: Array) -> Array:
        """Return free vectors, (..., parameters), with each discrete parameter drawn evenly from its unit cell.

        That turns stored draws back into draws of the continuous density that the samplers work on.
        """
        if not self.has_discrete:
            return points
        return np.where(self.is_discrete, self.rounded(points) - 0.5 + rng.random(points.shape), points)

    def log_density(self, point: Vector) -> float:
        """Return ln of the prior density of a free vector, which is -inf outside the bounds."""
        inside = ((point >= self.low) & (point <= self.high)).all()
        return float(self.log_densities(point).sum()) if inside else -math.inf

    def quantile(self, levels: Vector | float) -> Vector:
        """Return the free vector with each parameter at this level, in (0, 1), of its prior."""
        levels = np.broadcast_to(levels, len(self.priors))
        return np.array([prior.quantile(level) for prior, level in zip(self.priors, levels, strict=True)])

    def draw(self, rng: np.random.Generator) -> Vector:
        """Draw a free vector from the prior."""
        return self.made_valid(rng, self.quantile(rng.random(len(self.priors))))

    def allows(self, point: Vector) -> bool:
        """Return whether the model is defined at this free vector, whatever the bounds. Only an ORF can forbid one."""
        return True

    def ln_allowed_share(self, rng: np.random.Generator) -> tuple[float, float]:
        """Return ln of the integral of `log_density`, which is below 1 if some points are forbidden, and its error."""
        return 0.0, 0.0

    def from_unit_cube(self, levels: Vector) -> Vector:
        """Map levels in (0, 1) to a free vector, so that uniform levels give the prior."""
        return self.quantile(levels)

    def pulled_inside(self, point: Vector) -> Vector:
        """Return the free vector moved back over any curved edge of the prior. Independent priors have none."""
        return point

    def on_curved_edge(self, point: Vector) -> Mask:
        """Return which free parameters lie on a curved edge of the prior. Independent priors have none."""
        return np.zeros(len(point), dtype=bool)

    def made_valid(self, rng: np.random.Generator, point: Vector) -> Vector:
        """Return the free vector with whatever the prior forbids drawn anew. Independent priors forbid nothing."""
        return point

    def bulk(self, levels: Vector | float) -> Vector:
        """Return the free vector at these levels of the priors, with linear_exp taken as uniform between its bounds.

        This spreads starting points over the whole range in which a posterior may lie. Every optional process is on in
        them, since the data say nothing of the parameters of one that is off.
        """
        return self._flattened.quantile(levels)

    @cached_property
    def _flattened(self) -> "JointPrior":
        """This joint prior with each linear_exp prior made uniform between its bounds, and each switch held at 1."""
        priors = [replace(prior, kind="uniform") if prior.kind in BOUNDED else prior for prior in self.priors]
        return JointPrior([integers(1, 1) if prior.kind == "bernoulli" else prior for prior in priors])

    def bulks(self, rng: np.random.Generator, count: int) -> Matrix:
        """Draw `count` free vectors as rows, with linear_exp priors taken as uniform between their bounds."""
        return np.array([self.bulk(rng.random(len(self.priors))) for _ in range(count)])

    def table(self) -> Matrix:
        """Return the priors as numbers for compiled code, with a row for each free parameter.

        The columns are low, high, slope, centre, precision, is_normal, regression and is_discrete. With
        q = precision (x - mean)^2, ln prior is slope x - (q/2 if is_normal else ln(1 + q)) plus a constant. The mean is
        the centre, plus the regression times the parameter before it. A discrete x is rounded first.
        """
        terms = self._slope, self._centre, self._precision, self._normal, np.zeros(len(self.priors))
        return np.column_stack([self.low, self.high, *terms, self.is_discrete])

    def table_at(self, point: Vector) -> Matrix | None:
        """Return the priors' `table` given the populations' values at this point, or None if there are none."""
        return None

    def spread(self) -> Vector:
        """Return a width for each prior: half of its central 68%, with linear_exp taken as uniform."""
        return (self.bulk(0.84) - self.bulk(0.16)) / 2
