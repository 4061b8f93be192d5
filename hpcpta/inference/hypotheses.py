"""The models that a detection compares, and their posteriors as rungs of a ladder.

On a rung the background's parameters are *warped*, to a mean of zero and a covariance of one, so that two posteriors
overlap even where they differ in its amplitude (Meng & Schilling 2002).
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.special import expit, log_expit

from hpcpta.likelihood.protocol import LOG_TWO_PI, Likelihood
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.model.array import Model
from hpcpta.model.correlations import SampledCorrelation, hellings_downs
from hpcpta.model.parameters import Parameters
from hpcpta.model.priors import JointPrior
from hpcpta.model.signals.gaussian_process import CommonProcess
from hpcpta.quantities import Array, Mask, Matrix, Vector

MOST_CORRELATED = 5  # parameters of a warp. Between more, the correlations would be mostly noise
# A warp is fitted to this share at the start of each chain, unless that is fewer draws in all than the least.
WARP_SHARE = 0.25
LEAST_WARP_DRAWS = 30


def of_background(model: Model) -> Mask:
    """Which entries of a point are the background's."""
    return np.isin(model.parameters.free_indices, model.background.process.indices) | of_correlation(model)


def of_correlation(model: Model) -> Mask:
    sampled = model.background.correlation
    return np.isin(model.parameters.free_indices, sampled.indices if isinstance(sampled, SampledCorrelation) else [])


def without_sampled_correlation(model: Model) -> Model:
    """Hellings-Downs in its place, if the background has one. Its parameters are then fixed, and have no effect."""
    if not isinstance(sampled := model.background.correlation, SampledCorrelation):
        return model
    old = model.parameters
    every = [replace(each, value=0.0) if slot in sampled.indices else each for slot, each in enumerate(old.all)]
    parameters = Parameters(every, old.populations, [each for each in old.sampled_orfs if each is not sampled])
    return replace(correlated(model, hellings_downs(model.positions)), parameters=parameters)


def correlated(model: Model, correlation: Matrix) -> Model:
    return _in_place_of_background(model, [CommonProcess(model.background.process, correlation)])


def pinned(model: Model, parts: Sequence[tuple[Matrix, Vector]]) -> Model:
    """In place of the background, a sum of backgrounds, each with its correlation and its free parameters' values."""
    process, every, commons = model.background.process, list(model.parameters.all), []
    for slot in process.indices:
        every[slot] = replace(every[slot], value=math.nan)
    for correlation, pins in parts:
        point = np.zeros(len(model.parameters.free))
        point[of_background(model)] = pins
        commons.append(
            CommonProcess(replace(process, indices=len(every) + np.arange(len(process.indices))), correlation)
        )
        values = model.parameters.expand(point)
        every += [replace(every[slot], value=float(values[slot])) for slot in process.indices]
    parameters = Parameters(every, model.parameters.populations, model.parameters.sampled_orfs)
    return replace(_in_place_of_background(model, commons), parameters=parameters)


def _in_place_of_background(model: Model, commons: Sequence[CommonProcess]) -> Model:
    return replace(model, commons=(*commons, *(each for each in model.commons if each is not model.background)))


class Warp:
    """Opens each prior's bounds to the whole line, and then standardises the draws."""

    def __init__(self, prior: JointPrior, entries: Mask, draws: Matrix, most: int = MOST_CORRELATED) -> None:
        self._bounded = (np.isfinite(prior.low) & np.isfinite(prior.high))[entries]
        self._low, self._width = prior.low[entries][self._bounded], (prior.high - prior.low)[entries][self._bounded]
        opened = self._opened(draws)
        self._mean = opened.mean(axis=0)
        covariance = (opened - self._mean).T @ (opened - self._mean) / len(draws)
        diagonal = np.diag(covariance.diagonal() * 1e-9 + 1e-100)
        if len(covariance) > most:
            covariance = np.diag(covariance.diagonal())
        self._root = np.linalg.cholesky(covariance + diagonal)

    def forward(self, draws: Matrix) -> Matrix:
        return linalg.solve_triangular(self._root, (self._opened(draws) - self._mean).T, lower=True).T

    def back(self, warped: Vector) -> tuple[Vector, float]:
        """The parameters, and ln of the Jacobian."""
        values = self._mean + self._root @ warped
        opened = values[self._bounded]
        values[self._bounded] = self._low + self._width * expit(opened)
        slopes = np.log(self._width) + log_expit(opened) + log_expit(-opened)
        return values, float(slopes.sum() + np.log(self._root.diagonal()).sum())

    def _opened(self, draws: Matrix) -> Matrix:
        opened, shares = draws.copy(), ((draws[:, self._bounded] - self._low) / self._width).clip(1e-15, 1 - 1e-15)
        opened[:, self._bounded] = np.log(shares) - np.log1p(-shares)
        return opened


class FreeRung:
    """A posterior. The integral of its density is the model's evidence.

    `draws` are the warped `points`, without those that the warp was fitted to. A warp suits its own draws better than
    it suits the posterior, and bridging from those would lower the evidence.
    """

    def __init__(self, name: str, model: Model, likelihood: Likelihood, points: Array) -> None:
        self.name, self.model, self.likelihood, self.points = name, model, likelihood, points  # (chain, draw, entry)
        self._prior, self._entries = model.parameters.prior, of_background(model)
        own = np.concatenate(points[..., self._entries])
        most = MOST_CORRELATED + int(of_correlation(model).sum())
        self.centre = Warp(self._prior, self._entries, own, most).back(np.zeros(own.shape[1]))[0]
        split = int(WARP_SHARE * points.shape[1])
        fitted, bridged = np.split(points, [split], axis=1)
        if split * len(points) < LEAST_WARP_DRAWS:
            fitted = bridged = points
        self._warp = Warp(self._prior, self._entries, np.concatenate(fitted[..., self._entries]), most)
        warped = self._warp.forward(np.concatenate(bridged[..., self._entries]))
        self.draws = bridged.copy()
        self.draws[..., self._entries] = warped.reshape(*bridged.shape[:2], own.shape[1])

    @property
    def power(self) -> float:
        """The background's variance at the centre, without the slowest waves of a continuous spectrum."""
        process, point = self.model.background.process, np.zeros(len(self._entries))
        point[self._entries] = self.centre
        variances = process.sampled_variances(self.model.parameters.expand(point))
        return float(variances[process.grid.frequencies > 0.8 * process.basis.harmonic_per_yr].sum())

    def point_of(self, draw: Vector) -> tuple[Vector, float]:
        """With ln of the Jacobian."""
        point = draw.copy()
        point[self._entries], log_jacobian = self._warp.back(draw[self._entries])
        return point, log_jacobian

    def log_density(self, draw: Vector) -> float:
        point, log_jacobian = self.point_of(draw)
        return self.likelihood(point) + self._prior.log_density(point) + log_jacobian


class PinnedRung:
    """The posterior of a `pinned` model. Standard normals, whose integral is 1, take the background's entries."""

    def __init__(
        self,
        name: str,
        model: Model,
        likelihood: ReducedLikelihood,
        points: Array,
        entries: Mask,
        rng: np.random.Generator,
    ) -> None:
        self.name, self._likelihood, self._prior, self._entries = name, likelihood, model.parameters.prior, entries
        self.draws = rng.standard_normal((*points.shape[:2], len(entries)))
        self.draws[..., ~entries] = points
        self._constant = likelihood(np.zeros(0)) if entries.all() else None
        is_common = any(each.pulsar is None for each in model.parameters.free)
        self.is_separable = not (is_common or likelihood.correlated.shape[1] or entries.all())

    def by_pulsar(self, draw: Vector) -> list[float]:
        """Where it is separable: ln of its density, but for terms that all such rungs share."""
        return self._likelihood.by_pulsar(draw[~self._entries]).tolist()

    def log_density(self, draw: Vector) -> float:
        normals, point = draw[self._entries], draw[~self._entries]
        rest = self._likelihood(point) + self._prior.log_density(point) if self._constant is None else self._constant
        return rest - float(normals @ normals + len(normals) * LOG_TWO_PI) / 2


class PaddedRung:
    """Another rung, with standard normals for the entries that its model lacks."""

    def __init__(self, rung: FreeRung | PinnedRung, entries: Mask, rng: np.random.Generator) -> None:
        self.name, self._rung, self._entries = f"{rung.name}, padded", rung, entries
        self.draws = rng.standard_normal((*rung.draws.shape[:2], len(entries)))
        self.draws[..., ~entries] = rung.draws

    def log_density(self, draw: Vector) -> float:
        normals = draw[self._entries]
        return self._rung.log_density(draw[~self._entries]) - float(normals @ normals + len(normals) * LOG_TWO_PI) / 2


Rung = FreeRung | PinnedRung | PaddedRung
