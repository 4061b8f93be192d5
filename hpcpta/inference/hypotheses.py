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
from hpcpta.model.array import Model
from hpcpta.model.parameters import Parameters
from hpcpta.model.priors import JointPrior
from hpcpta.model.process import CommonProcess
from hpcpta.quantities import Array, Mask, Matrix, Vector

MOST_CORRELATED = 5  # parameters of a warp. Between more, the correlations would be mostly noise


def of_background(model: Model) -> Mask:
    """Which entries of a point are the background's."""
    return np.isin(model.parameters.free_slots, model.background.process.slots)


def correlated(model: Model, correlation: Matrix) -> Model:
    return _in_place_of_background(model, [CommonProcess(model.background.process, correlation)])


def pinned(model: Model, parts: Sequence[tuple[Matrix, Vector]]) -> Model:
    """In place of the background, a sum of backgrounds, each with its correlation and its free parameters' values."""
    process, every, commons = model.background.process, list(model.parameters.every), []
    for slot in process.slots:
        every[slot] = replace(every[slot], value=math.nan)
    for correlation, pins in parts:
        point = np.zeros(len(model.parameters.free))
        point[of_background(model)] = pins
        commons.append(CommonProcess(replace(process, slots=len(every) + np.arange(len(process.slots))), correlation))
        values = model.parameters.expand(point)
        every += [replace(every[slot], value=float(values[slot])) for slot in process.slots]
    return replace(_in_place_of_background(model, commons), parameters=Parameters(every))


def _in_place_of_background(model: Model, commons: Sequence[CommonProcess]) -> Model:
    return replace(model, commons=(*commons, *(each for each in model.commons if each is not model.background)))


class Warp:
    """Opens each prior's bounds to the whole line, and then standardises the draws."""

    def __init__(self, prior: JointPrior, entries: Mask, draws: Matrix) -> None:
        self._bounded = (np.isfinite(prior.low) & np.isfinite(prior.high))[entries]
        self._low, self._width = prior.low[entries][self._bounded], (prior.high - prior.low)[entries][self._bounded]
        opened = self._opened(draws)
        self._mean = opened.mean(axis=0)
        covariance = (opened - self._mean).T @ (opened - self._mean) / len(draws)
        diagonal = np.diag(covariance.diagonal() * 1e-9 + 1e-100)
        if len(covariance) > MOST_CORRELATED:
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
    """A posterior. The integral of its density is the model's evidence."""

    def __init__(self, name: str, model: Model, likelihood: Likelihood, points: Array) -> None:
        self.name, self.model, self.likelihood, self.points = name, model, likelihood, points  # (chain, draw, entry)
        self._prior, self._entries = model.parameters.prior, of_background(model)
        own = np.concatenate(points[..., self._entries])
        self._warp, self.draws = Warp(self._prior, self._entries, own), points.copy()
        self.draws[..., self._entries] = self._warp.forward(own).reshape(*points.shape[:2], own.shape[1])
        self.centre = self._warp.back(np.zeros(own.shape[1]))[0]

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
        self, name: str, model: Model, likelihood: Likelihood, points: Array, entries: Mask, rng: np.random.Generator
    ) -> None:
        self.name, self._likelihood, self._prior, self._entries = name, likelihood, model.parameters.prior, entries
        self.draws = rng.standard_normal((*points.shape[:2], len(entries)))
        self.draws[..., ~entries] = points
        self._constant = likelihood(np.zeros(0)) if entries.all() else None

    def log_density(self, draw: Vector) -> float:
        normals, point = draw[self._entries], draw[~self._entries]
        rest = self._likelihood(point) + self._prior.log_density(point) if self._constant is None else self._constant
        return rest - float(normals @ normals + len(normals) * LOG_TWO_PI) / 2


Rung = FreeRung | PinnedRung
