"""Proposals that move a pair of parameters, such as an amplitude and its slope: many pairs at once.

A move is a random walk, or an independent draw from a histogram learnt in burn-in. The histogram's cells lie between
quantiles, of the first parameter and then of the second within each slab, so that it follows a narrow ridge as well as
a plateau. A floor covers the prior. A pulsar's power law also pivots about a low frequency, which finds the long ridge
towards steep slopes that a short burn-in can miss.
"""

import math
from collections.abc import Sequence

import numpy as np

from hpcpta.linalg.compiled import compiled, helper
from hpcpta.model.parameters import Parameters
from hpcpta.model.priors import BOUNDED, JointPrior
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector

LEVELS = np.array([0, 0.02, 0.1, 0.23, 0.41, 0.59, 0.77, 0.9, 0.98, 1])
FLOOR = 0.1
WALK_ACCEPTANCE = 0.3
PIVOT_SHARE = 0.2
PIVOT_REACH = 6.0  # in the slope
PIVOT_PER_YR = (0.07, 0.4)
UNIFORMS = 4  # that one proposal uses
Memory = dict[str, Array]


class PairMoves:
    def __init__(self, pairs: Sequence[Sequence[int]], parameters: Parameters) -> None:
        prior = parameters.prior
        # A lone parameter is paired with itself, and the second coordinate is then ignored.
        self.pairs = np.array([(pair[0], pair[-1]) for pair in pairs], dtype=np.intp).reshape(-1, 2)
        self._bounds = np.stack([prior.low, prior.high], axis=1)
        self._box = bulk_ends(prior)[self.pairs]  # (pairs, coordinate, end)
        self._spread = prior.spread()[self.pairs]
        ends = [(parameters.free[first], parameters.free[last]) for first, last in self.pairs]
        pivots = [a.pulsar is not None and (a.key, b.key) == ("log10_A", "gamma") for a, b in ends]
        self._pivot_shares = PIVOT_SHARE * np.array(pivots, dtype=float)

    def initial_memory(self) -> Memory:
        even = _between(self._box[:, :, None, :], LEVELS)
        return {
            "walk_roots": self._spread[:, :, None] * np.eye(2) / 2,
            "walk_sizes": np.ones(len(self.pairs)),
            "slabs": even[:, 0, 0].copy(),
            "cells": even[:, 1].repeat(len(LEVELS) - 1, axis=1),
        }

    def propose(
        self, rng: np.random.Generator, memory: Memory, point: Vector, which: Indices, walk_share: float
    ) -> tuple[Vector, Vector, Mask]:
        """A point with these pairs moved; for each, ln q(old | new) - ln q(new | old), and whether it walked.

        A pair that would leave the prior stays, and gets a ratio of minus infinity.
        """
        uniforms = rng.random((len(which), UNIFORMS))
        tuning = memory["walk_roots"], memory["walk_sizes"], memory["slabs"], memory["cells"]
        fixed = self._pivot_shares, self.pairs, self._bounds, self._box
        return _propose(point, which, uniforms, walk_share, *fixed, *tuning)

    def tune_walks(self, memory: Memory, which: Indices, walked: Mask, accepted: Mask) -> None:
        memory["walk_sizes"][which] *= np.exp(0.15 * walked * (accepted - WALK_ACCEPTANCE))

    def learn(self, memory: Memory, history: Matrix) -> None:
        """Fit the proposals to these points. A pair that has hardly moved keeps its own."""
        moved = np.count_nonzero(np.diff(history[:, self.pairs[:, 0]], axis=0), axis=0) >= 4
        if not moved.any():
            return
        draws, box = history[:, self.pairs[moved]].transpose(1, 2, 0), self._box[moved]  # (pairs, coordinate, draw)
        centred = draws - draws.mean(axis=2, keepdims=True)
        covariance = centred @ centred.transpose(0, 2, 1) / len(history)
        floor = 1e-3 * np.einsum("pii->pi", covariance)
        memory["walk_roots"][moved] = np.linalg.cholesky(covariance + floor[:, :, None] * np.eye(2))
        memory["walk_sizes"][moved] = 1
        memory["slabs"][moved] = _edges(draws[:, 0], box[:, 0])
        seconds = np.take_along_axis(draws[:, 1], np.argsort(draws[:, 0], kind="stable"), axis=1)
        for slab in range(len(LEVELS) - 1):
            # A thin slab borrows draws from its neighbours.
            low, high = min(LEVELS[slab], 0.9), max(LEVELS[slab + 1], 0.1)
            within = slice(math.floor(low * len(history)), math.ceil(high * len(history)))
            memory["cells"][moved, slab] = _edges(seconds[:, within], box[:, 1])


def bulk_ends(prior: JointPrior) -> Matrix:
    """(parameters, 2): the ends of a bounded prior, and of nearly all of any other."""
    ends = [(p.low, p.high) if p.kind in BOUNDED else (p.quantile(0.001), p.quantile(0.999)) for p in prior.priors]
    return np.array(ends).reshape(-1, 2)


def _between(ends: Array, shares: Vector) -> Array:
    return ends[..., :1] + shares * (ends[..., 1:] - ends[..., :1])


def _edges(draws: Matrix, box: Matrix) -> Matrix:
    """Quantiles that rise strictly, and whose outer cells reach the box."""
    edges = np.quantile(draws, LEVELS, axis=1).T
    width = np.ptp(edges, axis=1) + 1e-6 * np.ptp(box, axis=1)
    low = np.minimum(edges[:, 0], np.maximum(box[:, 0], edges[:, 0] - width))
    high = np.maximum(edges[:, -1], np.minimum(box[:, 1], edges[:, -1] + width))
    edges[:, 0], edges[:, -1] = low, high
    return 0.98 * edges + 0.02 * _between(np.stack([low, high], axis=1), LEVELS)


@helper
def _cell(edges: Vector, value: float) -> int:
    cell = 0
    while cell < len(edges) - 2 and value >= edges[cell + 1]:
        cell += 1
    return cell


@helper
def _place(edges: Vector, level: float) -> tuple[int, float]:
    """The cell and the value at this level of the histogram's distribution function."""
    cell = _cell(LEVELS, level)
    share = (level - LEVELS[cell]) / (LEVELS[cell + 1] - LEVELS[cell])
    return cell, edges[cell] + share * (edges[cell + 1] - edges[cell])


@helper
def _height(edges: Vector, value: float) -> float:
    cell = _cell(edges, value)
    inside = edges[0] <= value <= edges[-1]
    return (LEVELS[cell + 1] - LEVELS[cell]) / (edges[cell + 1] - edges[cell]) if inside else 0.0


@helper
def _density(x: float, y: float, lone: bool, box: Matrix, slabs: Vector, cells: Matrix) -> float:
    learnt, floor = _height(slabs, x), (box[0, 0] <= x <= box[0, 1]) / (box[0, 1] - box[0, 0])
    if not lone:
        learnt *= _height(cells[_cell(slabs, x)], y)
        floor *= (box[1, 0] <= y <= box[1, 1]) / (box[1, 1] - box[1, 0])
    return (1 - FLOOR) * learnt + FLOOR * floor


@compiled
def _propose(
    point: Vector,
    which: Indices,
    uniforms: Matrix,
    walk_share: float,
    pivot_shares: Vector,
    pairs: Indices,
    bounds: Matrix,
    boxes: Array,
    roots: Array,
    sizes: Vector,
    slabs: Matrix,
    cells: Array,
) -> tuple[Vector, Vector, Mask]:
    candidate, log_ratios, walked = point.copy(), np.zeros(len(which)), np.zeros(len(which), np.bool_)
    for move in range(len(which)):
        pair, u = which[move], uniforms[move]
        i, j, box = pairs[pair, 0], pairs[pair, 1], boxes[pair]
        if u[0] >= 1 - pivot_shares[pair]:
            turn, pivot = PIVOT_REACH * (2 * u[1] - 1) * u[3], PIVOT_PER_YR[0] ** u[2] * PIVOT_PER_YR[1] ** (1 - u[2])
            x, y = point[i] + turn * math.log10(pivot) / 2, point[j] + turn
        elif u[0] < walk_share * (1 - pivot_shares[pair]):
            walked[move] = True
            radius = sizes[pair] * math.sqrt(-2 * math.log1p(-u[1])) * 2.0 ** (2 * u[3] - 1)
            a, b = radius * math.cos(2 * math.pi * u[2]), radius * math.sin(2 * math.pi * u[2])
            x, y = point[i] + roots[pair, 0, 0] * a, point[j] + roots[pair, 1, 0] * a + roots[pair, 1, 1] * b
        else:
            if u[3] < FLOOR:
                x, y = box[0, 0] + u[1] * (box[0, 1] - box[0, 0]), box[1, 0] + u[2] * (box[1, 1] - box[1, 0])
            else:
                slab, x = _place(slabs[pair], u[1])
                y = _place(cells[pair, slab], u[2])[1]
            old = _density(point[i], point[j], i == j, box, slabs[pair], cells[pair])
            log_ratios[move] = np.log(old / _density(x, y, i == j, box, slabs[pair], cells[pair]))
        if i == j:
            y = x
        if bounds[i, 0] < x < bounds[i, 1] and bounds[j, 0] < y < bounds[j, 1]:
            candidate[i], candidate[j] = x, y
        else:
            log_ratios[move] = -np.inf
    return candidate, log_ratios, walked
