"""The posteriors that a detection compares, as distributions between which bridge sampling can work.

Each has draws, and a density whose integral is its model's evidence. The background's parameters are *warped* to a mean
of zero and a covariance of one, so that two posteriors overlap even where they differ in its amplitude (Meng &
Schilling 2002). Standard normals, whose integral is 1, stand in for the parameters that a model lacks.
"""

import copy
from typing import Protocol

import numpy as np
from scipy import linalg
from scipy.special import expit, log_expit

from hpcpta.inference.hypotheses import background_mask, orf_mask
from hpcpta.likelihood.protocol import LOG_TWO_PI, Likelihood
from hpcpta.likelihood.reduced.batch import PulsarGaussians
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.model.array import Model
from hpcpta.model.priors import JointPrior
from hpcpta.quantities import Array, Mask, Matrix, Vector

MOST_CORRELATED = 5  # parameters of a spectrum in a warp. Between more, the correlations would be mostly noise.
# A warp is fitted to this share at the start of each chain, unless that is fewer draws in all than the least.
WARP_SHARE = 0.25
LEAST_WARP_DRAWS = 30
MOST_CHEAP_SKY_MODES = 3  # a dipole's. Up to this, the correlations take about as long as the pulsars' own noise


class BridgingDistribution(Protocol):
    """A distribution on a ladder of bridge sampling: its draws, and its unnormalised density."""

    name: str  # under which what is worked out from it is saved
    chains_name: str  # of the chains that its draws come from. Several distributions may share them.
    draws: Array  # (chain, draw, parameter)

    def log_density(self, draw: Vector) -> float:
        """Return ln of the unnormalised density at a draw of this distribution, or of a neighbour on the ladder."""


class Warp:
    """A change of variables that takes the draws of some parameters to a mean of zero and a covariance of one.

    It opens each bounded parameter to the whole line with a logit, and then standardises.
    """

    def __init__(self, prior: JointPrior, is_warped: Mask, draws: Matrix, most_correlated: int) -> None:
        """Fit the warp to draws, (draws, warped parameters), of the prior's parameters that `is_warped` marks.

        If there are more of them than `most_correlated`, their correlations are ignored.
        """
        self._is_bounded = (np.isfinite(prior.low) & np.isfinite(prior.high))[is_warped]
        self._low = prior.low[is_warped][self._is_bounded]
        self._width = (prior.high - prior.low)[is_warped][self._is_bounded]
        unbounded = self._unbounded(draws)
        self._mean = unbounded.mean(axis=0)
        covariance = (unbounded - self._mean).T @ (unbounded - self._mean) / len(draws)
        jitter = np.diag(covariance.diagonal() * 1e-9 + 1e-100)
        if len(covariance) > most_correlated:
            covariance = np.diag(covariance.diagonal())
        self._cholesky = np.linalg.cholesky(covariance + jitter)

    def forward(self, draws: Matrix) -> Matrix:
        """Return draws, (draws, parameters), in the warped variables, which have a mean of 0 and a covariance of 1."""
        return linalg.solve_triangular(self._cholesky, (self._unbounded(draws) - self._mean).T, lower=True).T

    def back(self, warped: Vector) -> tuple[Vector, float]:
        """Return the parameters' values at a point of the warped variables, and ln |d values / d warped| there."""
        values = self._mean + self._cholesky @ warped
        logits = values[self._is_bounded]
        values[self._is_bounded] = self._low + self._width * expit(logits)
        log_slopes = np.log(self._width) + log_expit(logits) + log_expit(-logits)
        return values, float(log_slopes.sum() + np.log(self._cholesky.diagonal()).sum())

    def _unbounded(self, draws: Matrix) -> Matrix:
        """Return the draws with each bounded parameter replaced by the logit of its place between its bounds."""
        places = ((draws[:, self._is_bounded] - self._low) / self._width).clip(1e-15, 1 - 1e-15)
        unbounded = draws.copy()
        unbounded[:, self._is_bounded] = np.log(places) - np.log1p(-places)
        return unbounded


class WarpedPosterior:
    """The posterior of a model whose background has free parameters, with those parameters warped.

    Attributes:
        points: The posterior's draws as they were sampled, (chain, draw, free parameter).
        draws: The warped `points`, without those that the warp was fitted to. A warp suits its own draws better than
            it suits the posterior, and bridging from those would lower the evidence.
        centre: The background's free parameters at the middle of the posterior.
    """

    def __init__(self, name: str, model: Model, likelihood: Likelihood, points: Array) -> None:
        """Fit a warp to the first draws of a model's posterior, (chain, draw, free parameter), and warp the rest."""
        self.name = name
        self.chains_name = name
        self.model = model
        self.likelihood = likelihood
        self.points = points
        self._prior = model.parameters.prior
        self._is_background = background_mask(model)

        def warp_of(chains: Array) -> Warp:
            """Return the warp of the background's parameters that is fitted to these draws of the posterior."""
            most_correlated = MOST_CORRELATED + int(orf_mask(model).sum())
            return Warp(
                self._prior, self._is_background, np.concatenate(chains[..., self._is_background]), most_correlated
            )

        background_size = int(self._is_background.sum())
        self.centre = warp_of(points).back(np.zeros(background_size))[0]
        split = int(WARP_SHARE * points.shape[1])
        for_warp, for_bridge = np.split(points, [split], axis=1)
        if split * len(points) < LEAST_WARP_DRAWS:
            for_warp = for_bridge = points
        self._warp = warp_of(for_warp)
        warped = self._warp.forward(np.concatenate(for_bridge[..., self._is_background]))
        self.draws = for_bridge.copy()
        self.draws[..., self._is_background] = warped.reshape(*for_bridge.shape[:2], background_size)

    @property
    def power(self) -> float:
        """The background's variance at the posterior's centre, without a continuous spectrum's modes below 1/T."""
        process = self.model.background.process
        point = np.zeros(len(self._is_background))
        point[self._is_background] = self.centre
        variances = process.sampled_variances(self.model.parameters.expand(point))
        return float(variances[process.grid.frequencies > 0.8 * process.basis.harmonic_per_yr].sum())

    def with_approximate_likelihood(self, likelihood: Likelihood) -> "WarpedPosterior":
        """Return a copy of this posterior that has the same draws, but whose density uses a cheaper likelihood."""
        approximate = copy.copy(self)
        approximate.name = f"{self.name}, quickly"
        approximate.likelihood = likelihood
        return approximate

    def point_of(self, draw: Vector) -> tuple[Vector, float]:
        """Return the model's free vector at a warped draw, and ln of the Jacobian of that change of variables."""
        point = draw.copy()
        point[self._is_background], log_jacobian = self._warp.back(draw[self._is_background])
        return point, log_jacobian

    def log_density(self, draw: Vector) -> float:
        """Return ln(likelihood x prior x Jacobian) at a warped draw. Its integral is the model's evidence."""
        point, log_jacobian = self.point_of(draw)
        return self.likelihood(point) + self._prior.log_density(point) + log_jacobian


class FixedBackgroundPosterior:
    """The posterior of a model whose background is fixed. Standard normals take the places of its parameters.

    Attributes:
        is_separable: Whether the density is a product of one factor for each pulsar.
        is_cheap: Whether much of the density's cost is that of `gaussians_at`, which all such posteriors can share.
    """

    def __init__(
        self,
        name: str,
        model: Model,
        likelihood: ReducedLikelihood,
        points: Array,
        is_background: Mask,
        rng: np.random.Generator,
    ) -> None:
        """Pad the model's draws, (chain, draw, free parameter), with normals in the places `is_background` marks."""
        self.name = name
        self.chains_name = name
        self.draws = _padded(points, is_background, rng)
        self._likelihood = likelihood
        self._prior = model.parameters.prior
        self._is_background = is_background
        has_no_parameters = is_background.all()
        self._constant = likelihood(np.zeros(0)) if has_no_parameters else None
        shares_a_parameter = any(parameter.pulsar is None for parameter in model.parameters.free)
        is_correlated = likelihood.correlated.shape[1] > 0
        self.is_separable = not (shares_a_parameter or is_correlated or has_no_parameters)
        self.is_cheap = likelihood.correlated.shape[1] <= MOST_CHEAP_SKY_MODES and not has_no_parameters
        self.pulsar_count = len(model.pulsars)

    def point_of(self, draw: Vector) -> Vector:
        """Return the model's free vector at a draw, which is the draw without its normals."""
        return draw[~self._is_background]

    def gaussians_at(self, point: Vector) -> PulsarGaussians:
        """Integrate out the pulsars' own noise at a free vector. The result is the same for every fixed background."""
        return self._likelihood.gaussians_at(point)

    def log_likelihoods(self, point: Vector, gaussians: PulsarGaussians, by_pulsar: bool) -> list[float]:
        """Return ln L at a free vector as one term, or for a separable posterior as a term for each pulsar."""
        if by_pulsar:
            return self._likelihood.by_pulsar(point, gaussians).tolist()
        return [self._likelihood(point, gaussians)]

    def log_prior(self, draw: Vector) -> float:
        """Return ln(prior x density of the normals) at a draw. It is the same for every fixed background."""
        return self._prior.log_density(self.point_of(draw)) + _log_normal_density(draw[self._is_background])

    def log_density(self, draw: Vector) -> float:
        """Return ln(likelihood x prior x density of the normals that stand for the fixed background) at a draw."""
        log_likelihood = self._likelihood(self.point_of(draw)) if self._constant is None else self._constant
        return log_likelihood + self.log_prior(draw)


class PaddedDistribution:
    """Another bridging distribution, with standard normals in the places of parameters that its model lacks."""

    def __init__(self, inner: BridgingDistribution, is_padding: Mask, rng: np.random.Generator) -> None:
        """Pad a distribution's draws with standard normals, as the parameters that `is_padding` marks."""
        self.name = f"{inner.name}, padded"
        self.chains_name = inner.chains_name
        self.draws = _padded(inner.draws, is_padding, rng)
        self._inner = inner
        self._is_padding = is_padding

    def log_density(self, draw: Vector) -> float:
        """Return ln of the inner distribution's density times that of the padding's standard normals, at a draw."""
        return self._inner.log_density(draw[~self._is_padding]) + _log_normal_density(draw[self._is_padding])


def _padded(draws: Array, is_padding: Mask, rng: np.random.Generator) -> Array:
    """Return draws, (chain, draw, parameter), with standard normals put in as the parameters `is_padding` marks."""
    padded = rng.standard_normal((*draws.shape[:2], len(is_padding)))
    padded[..., ~is_padding] = draws
    return padded


def _log_normal_density(normals: Vector) -> float:
    """Return ln of the joint density of independent standard normals at these values."""
    return -float(normals @ normals + len(normals) * LOG_TWO_PI) / 2
