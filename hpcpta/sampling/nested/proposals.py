"""Candidates for a few parameters, made from an archive of points from burn-in.

They come several at a time, and none depends on whether another is accepted. So the costly part of the likelihood can
be prepared for all of them at once.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcpta.linalg.compiled import compiled, helper
from hpcpta.model.parameters import Parameters
from hpcpta.model.priors import JointPrior
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector
from hpcpta.sampling.blocked.pair_moves import PIVOT_PER_YR, bulk_ends
from hpcpta.sampling.nested.turn import Tuning

BOX_SHARE, BROAD_SHARE = 0.03, 0.3  # of the independent candidates. The rest are from kernels
NEIGHBOURS = 7  # for each parameter, that shape a point's kernel
SPARE = 3  # tries for each candidate, since some fall outside the prior
BOX = 7  # the column of Kernels.priors where its box begins
Groups = Sequence[Sequence[int]]


class Kernels(NamedTuple):
    """For groups of parameters. The first axis is the group, and a small group's arrays are padded."""

    sizes: Indices
    members: Indices  # each parameter's place in `entries`
    priors: Array  # as in JointPrior.table, and then the ends of its box and its spread
    pivots: Mask  # whether it is a power law
    centres: Array  # the archived points, and last their mean
    roots: Array  # of the scatter of each point's neighbours about it, and last of the covariance
    inverses: Array
    heights: Matrix


class Proposals:
    """`groups` gives the places in `entries` that move together, from the archive's columns for them."""

    def __init__(
        self, parameters: Parameters, entries: Sequence[int], groups: Callable[[Matrix], Groups] | None = None
    ) -> None:
        self.entries, self.slots = np.array(entries, dtype=np.intp), parameters.free_slots[list(entries)]
        prior = JointPrior([parameters.prior.priors[entry] for entry in entries])
        self._priors = np.column_stack([prior.table(), bulk_ends(prior), prior.spread()])
        self._keys = [parameters.free[entry].key for entry in entries]
        self._groups = groups or (lambda points: [range(len(entries))])
        self._cached = lru_cache(maxsize=16)(self._fitted)

    def kernels(self, tuning: Tuning) -> Kernels:
        kernels = self._cached(tuning.archive.take(self.entries, axis=1).tobytes())
        if tuning.priors is None:
            return kernels
        priors = np.column_stack([tuning.priors[self.entries], self._priors[:, BOX:]])
        return kernels._replace(priors=priors[kernels.members])

    def _fitted(self, archive: bytes) -> Kernels:
        points = np.frombuffer(archive).reshape(-1, len(self.entries))
        groups = [list(group) for group in self._groups(points)]
        most = max(map(len, groups))
        members = np.array([group + group[:1] * (most - len(group)) for group in groups])
        pivots = np.array([[self._keys[place] for place in group] == ["log10_A", "gamma"] for group in groups])
        centres, heights = np.vstack([points, points.mean(axis=0)]), np.zeros((len(groups), len(points) + 1))
        roots, inverses = np.zeros((2, *heights.shape, most, most))
        for index, group in enumerate(groups):
            size, own = len(group), _scatters(points[:, group], self._priors[group, -1])
            roots[index, :, :size, :size], inverses[index, :, :size, :size] = own, np.linalg.inv(own)
            shares = [(1 - BOX_SHARE - BROAD_SHARE) / len(points)] * len(points) + [
                BROAD_SHARE * math.gamma(1 + size / 2)
            ]
            heights[index] = shares / (np.einsum("pii->pi", own).prod(axis=1) * (2 * math.pi) ** (size / 2))
        centres, sizes = centres[:, members].transpose(1, 0, 2).copy(), np.array([len(group) for group in groups])
        return Kernels(sizes, members, self._priors[members], pivots, centres, roots, inverses, heights)


def _scatters(points: Matrix, spread: Vector) -> Array:
    centred, least = points - points.mean(axis=0), np.diag((1e-4 * spread) ** 2)
    covariance = centred.T @ centred / len(points)
    least += 1e-4 * np.diag(covariance.diagonal())
    root = np.linalg.cholesky(covariance + 10 * least)
    standard = centred @ np.linalg.inv(root).T
    squares = (standard**2).sum(axis=1)
    distances = squares + squares[:, None] - 2 * standard @ standard.T
    offsets = points[np.argsort(distances, axis=1, kind="stable")[:, : NEIGHBOURS * len(spread) + 1]] - points[:, None]
    near = offsets.transpose(0, 2, 1) @ offsets / offsets.shape[1] * min(1, 1.6 / len(spread))
    return np.concatenate([np.linalg.cholesky(1.3 * near + 3e-3 * covariance + least), root[None]])


@helper
def log_prior(table: Matrix, point: Vector, size: int) -> float:
    """But for a constant, from rows of JointPrior.table."""
    total = 0.0
    for i in range(size):
        if not table[i, 0] < point[i] < table[i, 1]:
            return -np.inf
        square = table[i, 4] * (point[i] - table[i, 3] - table[i, 6] * point[max(i - 1, 0)]) ** 2
        total += table[i, 2] * point[i] - (square / 2 if table[i, 5] else math.log1p(square))
    return total


@compiled
def draw(rng: np.random.Generator, kernels: Kernels, group: int, points: Matrix) -> int:
    """Independent candidates: from a kernel, from a Student's t of two degrees of freedom, or evenly from the box.

    Returns how many rows it filled. Leaving out what the prior forbids scales the density by a constant, which cancels.
    """
    size, priors, count, last = kernels.sizes[group], kernels.priors[group], 0, kernels.centres.shape[1] - 1
    for _ in range(SPARE * len(points)):
        kind, pick, width = rng.random(), int(rng.random() * last), 1.0
        if kind > 1 - BROAD_SHARE:
            pick, width = last, 1 / np.sqrt(-math.log1p(-rng.random()))
        _scatter(rng, kernels.centres[group, pick], kernels.roots[group, pick], width, size, points[count])
        for i in range(size if kind < BOX_SHARE else 0):
            points[count, i] = priors[i, BOX] + rng.random() * (priors[i, BOX + 1] - priors[i, BOX])
        count += log_prior(priors, points[count], size) > -np.inf
        if count == len(points):
            break
    return count


@compiled
def draw_steps(rng: np.random.Generator, kernels: Kernels, group: int, steps: Matrix) -> None:
    """Symmetric, and all of one kind: like the archive's scatter, or of any size, or along a power law's ridge."""
    size, kind, u = kernels.sizes[group], rng.random(), rng.random()
    root = np.zeros((size, size))
    if kind > 0.75 and kernels.pivots[group]:
        pivot = PIVOT_PER_YR[0] * (PIVOT_PER_YR[1] / PIVOT_PER_YR[0]) ** rng.random()
        root[0, 0], root[1, 0] = u * math.log10(pivot), 2 * u
    else:
        for i in range(size):
            for j in range(i + 1):
                of_prior = (i == j) * kernels.priors[group, i, BOX + 2] * 10 ** (-0.5 - 1.8 * u)
                root[i, j] = (
                    of_prior if kind < 0.2 else kernels.roots[group, -1, i, j] * 10 ** (0.4 - 0.8 * u) / size**0.5
                )
    for k in range(len(steps)):
        _scatter(rng, np.zeros(size), root, 1.0, size, steps[k])


@helper
def _scatter(rng: np.random.Generator, centre: Vector, root: Matrix, width: float, size: int, out: Vector) -> None:
    for i in range(size):
        out[i] = centre[i]
    for j in range(size):
        normal = width * math.sqrt(-2 * math.log1p(-rng.random())) * math.cos(2 * math.pi * rng.random())
        for i in range(j, size):
            out[i] += root[i, j] * normal


@compiled
def log_weight(kernels: Kernels, group: int, point: Vector, independent: bool) -> float:
    """ln of the prior, over the density of the independent candidates if it is among those."""
    size, priors, total = kernels.sizes[group], kernels.priors[group], BOX_SHARE
    if not independent:
        return log_prior(priors, point, size)
    centres, inverses = kernels.centres[group], kernels.inverses[group]
    for i in range(size):
        total *= (priors[i, BOX] <= point[i] <= priors[i, BOX + 1]) / (priors[i, BOX + 1] - priors[i, BOX])
    for centre in range(len(centres)):
        square = 0.0
        for i in range(size):
            entry = 0.0
            for j in range(i + 1):
                entry += inverses[centre, i, j] * (point[j] - centres[centre, j])
            square += entry**2
        if centre == len(centres) - 1:
            total += kernels.heights[group, centre] * (1 + square / 2) ** (-1 - size / 2)
        elif square < 200:
            total += kernels.heights[group, centre] * math.exp(-square / 2)
    return log_prior(priors, point, size) - math.log(total + 1e-300)


def independent(rng: np.random.Generator, kernels: Kernels, count: int) -> Matrix:
    points = np.empty((count, kernels.sizes[0]))
    return points[: draw(rng, kernels, 0, points)]


def steps(rng: np.random.Generator, kernels: Kernels, count: int) -> Matrix:
    draw_steps(rng, kernels, 0, found := np.empty((count, kernels.sizes[0])))
    return found
