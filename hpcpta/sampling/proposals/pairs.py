"""Proposals for pairs of parameters, such as an amplitude and its spectral index: many pairs at once.

A proposal is a random walk, or an independent draw from a histogram fitted in burn-in. The histogram's cells lie
between quantiles, of the first parameter and then of the second within each slab, so that it follows a narrow ridge as
well as a plateau. A uniform floor covers the prior. A pulsar's power law also pivots about a low frequency, which finds
the long ridge towards steep spectra that a short burn-in can miss.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.linalg.compiled import helper, non_allocating
from hpcpta.model.priors import PEAKED, JointPrior
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector

LEVELS = np.array([0, 0.02, 0.1, 0.23, 0.41, 0.59, 0.77, 0.9, 0.98, 1])  # the quantiles that bound the cells
FLOOR_SHARE = 0.1  # of the independent draws, which are uniform over the bulk of the prior
WALK_ACCEPTANCE = 0.3  # to which the size of each random walk adapts
PIVOT_SHARE = 0.2  # of the proposals for a pulsar's power law
PIVOT_REACH = 6.0  # the most that a pivot changes the spectral index
PIVOT_PER_YR = (0.07, 0.4)  # the range of the frequency whose power a pivot keeps
UNIFORMS = 4  # random numbers that one proposal uses


@dataclass
class PairTuning:
    """The adaptation state of the proposals for some pairs of parameters. The first axis is the pair."""

    walk_roots: Array  # (pairs, 2, 2): the Cholesky factor of the random walk's covariance
    walk_sizes: Vector  # a factor on that
    slabs: Matrix  # (pairs, levels): the histogram's edges in the first parameter
    cells: Array  # (pairs, slabs, levels): its edges in the second, within each slab


class PairProposals:
    """Makes and adapts the proposals for some pairs of free parameters. A "pair" may also be a single parameter.

    Those pairs that are among the `power_laws`, as a log10 amplitude and a spectral index, also pivot.
    """

    def __init__(
        self, pairs: Sequence[Sequence[int]], prior: JointPrior, power_laws: Collection[tuple[int, ...]] = ()
    ) -> None:
        # A single parameter is paired with itself, and the second coordinate is then ignored.
        self.pairs = np.array([(pair[0], pair[-1]) for pair in pairs], dtype=np.intp).reshape(-1, 2)
        self._bounds = np.stack([prior.low, prior.high], axis=1)
        self._boxes = bulk_ends(prior)[self.pairs]  # (pairs, coordinate, end)
        self._spread = prior.spread()[self.pairs]
        pivots = [tuple(pair) in power_laws for pair in pairs]
        self._pivot_shares = np.where(pivots, PIVOT_SHARE, 0.0)

    def initial_tuning(self) -> PairTuning:
        """Return proposals that follow the prior: walks of half its spread, and a flat histogram."""
        even_edges = _between(self._boxes[:, :, None, :], LEVELS)
        return PairTuning(
            walk_roots=self._spread[:, :, None] * np.eye(2) / 2,
            walk_sizes=np.ones(len(self.pairs)),
            slabs=even_edges[:, 0, 0].copy(),
            cells=even_edges[:, 1].repeat(len(LEVELS) - 1, axis=1),
        )

    def propose(
        self, rng: np.random.Generator, tuning: PairTuning, point: Vector, chosen: Indices, walk_share: float
    ) -> tuple[Vector, Vector, Mask]:
        """Propose new values for the `chosen` pairs, each by a random walk with probability `walk_share`.

        Returns the point with all those pairs moved; for each, ln q(old | new) - ln q(new | old); and whether it
        walked. A pair that would leave the prior stays, and gets a ratio of minus infinity.
        """
        candidate = point.copy()
        log_ratios = np.zeros(len(chosen))
        walked = np.zeros(len(chosen), dtype=bool)
        _propose(
            point,
            chosen,
            rng.random((len(chosen), UNIFORMS)),
            walk_share,
            self._pivot_shares,
            self.pairs,
            self._bounds,
            self._boxes,
            tuning.walk_roots,
            tuning.walk_sizes,
            tuning.slabs,
            tuning.cells,
            candidate,
            log_ratios,
            walked,
        )
        return candidate, log_ratios, walked

    def adapt_walks(self, tuning: PairTuning, chosen: Indices, walked: Mask, accepted: Mask) -> None:
        """Lengthen the random walks of the `chosen` pairs that were accepted, and shorten those that were not."""
        tuning.walk_sizes[chosen] *= np.exp(np.where(walked, 0.15 * (accepted - WALK_ACCEPTANCE), 0.0))

    def fit(self, tuning: PairTuning, draws: Matrix) -> None:
        """Fit the random walks and the histograms to (draws, parameters). A pair that has hardly moved is skipped."""
        has_moved = np.count_nonzero(np.diff(draws[:, self.pairs[:, 0]], axis=0), axis=0) >= 4
        if not has_moved.any():
            return
        by_pair = draws[:, self.pairs[has_moved]].transpose(1, 2, 0)  # (pairs, coordinate, draw)
        boxes = self._boxes[has_moved]
        centred = by_pair - by_pair.mean(axis=2, keepdims=True)
        covariance = centred @ centred.transpose(0, 2, 1) / len(draws)
        jitter = 1e-3 * np.einsum("pii->pi", covariance)
        tuning.walk_roots[has_moved] = np.linalg.cholesky(covariance + jitter[:, :, None] * np.eye(2))
        tuning.walk_sizes[has_moved] = 1
        tuning.slabs[has_moved] = _edges(by_pair[:, 0], boxes[:, 0])
        second_by_first = np.take_along_axis(by_pair[:, 1], np.argsort(by_pair[:, 0], kind="stable"), axis=1)
        for slab in range(len(LEVELS) - 1):
            # A thin slab borrows draws from its neighbours.
            low = min(LEVELS[slab], 0.9)
            high = max(LEVELS[slab + 1], 0.1)
            within = slice(math.floor(low * len(draws)), math.ceil(high * len(draws)))
            tuning.cells[has_moved, slab] = _edges(second_by_first[:, within], boxes[:, 1])


def bulk_ends(prior: JointPrior) -> Matrix:
    """Return a box around each prior, as (parameters, 2): its bounds, or its central 99.8% if it is a peaked one."""
    ends = [(p.quantile(0.001), p.quantile(0.999)) if p.kind in PEAKED else (p.low, p.high) for p in prior.priors]
    return np.array(ends).reshape(-1, 2)


def _between(ends: Array, shares: Vector) -> Array:
    """Return low + shares (high - low), for intervals whose last axis is (low, high)."""
    return ends[..., :1] + shares * (ends[..., 1:] - ends[..., :1])


def _edges(draws: Matrix, boxes: Matrix) -> Matrix:
    """Return strictly rising histogram edges near the LEVELS quantiles of each row of (pairs, draws).

    The outer cells reach out by the range of the draws, but not beyond the prior's `boxes` (pairs, 2).
    """
    ordered = np.sort(draws, axis=1)  # which is far quicker than np.quantile at so many levels
    shares, below = np.modf(LEVELS * (draws.shape[1] - 1))
    edges = ordered.take(below.astype(int), axis=1)
    edges += shares * (ordered.take(below.astype(int) + 1, axis=1, mode="clip") - edges)
    width = np.ptp(edges, axis=1) + 1e-6 * np.ptp(boxes, axis=1)
    low = np.minimum(edges[:, 0], np.maximum(boxes[:, 0], edges[:, 0] - width))
    high = np.maximum(edges[:, -1], np.minimum(boxes[:, 1], edges[:, -1] + width))
    edges[:, 0] = low
    edges[:, -1] = high
    return 0.98 * edges + 0.02 * _between(np.stack([low, high], axis=1), LEVELS)


@helper
def _cell(edges: Vector, value: float) -> int:
    """Return the index of the histogram cell that holds the value, or of the nearest cell if none does."""
    cell = 0
    for edge in range(1, len(edges) - 1):  # Counting them all is quicker than a branch that cannot be foreseen.
        cell += value >= edges[edge]
    return cell


@helper
def _quantile(edges: Vector, level: float) -> tuple[int, float]:
    """Return the cell and the value at which a histogram's distribution function reaches this level."""
    cell = _cell(LEVELS, level)
    share = (level - LEVELS[cell]) / (LEVELS[cell + 1] - LEVELS[cell])
    return cell, edges[cell] + share * (edges[cell + 1] - edges[cell])


@helper
def _height(edges: Vector, value: float) -> float:
    """Return the density at this value of the histogram whose edges are its LEVELS quantiles."""
    cell = _cell(edges, value)
    inside = edges[0] <= value <= edges[-1]
    return (LEVELS[cell + 1] - LEVELS[cell]) / (edges[cell + 1] - edges[cell]) if inside else 0.0


@helper
def _uniform_density(ends: Vector, value: float) -> float:
    return 1 / (ends[1] - ends[0]) if ends[0] <= value <= ends[1] else 0.0


@helper
def _density(x: float, y: float, is_single: bool, box: Matrix, slabs: Vector, cells: Matrix) -> float:
    """Return the density at (x, y) of a pair's independent proposal: its histogram, mixed with a uniform floor."""
    histogram = _height(slabs, x)
    floor = _uniform_density(box[0], x)
    if not is_single:
        histogram *= _height(cells[_cell(slabs, x)], y)
        floor *= _uniform_density(box[1], y)
    return (1 - FLOOR_SHARE) * histogram + FLOOR_SHARE * floor


@non_allocating
def _propose(
    point: Vector,
    chosen: Indices,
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
    candidate: Vector,
    log_ratios: Vector,
    walked: Mask,
) -> None:
    """Move each chosen pair of the point by a pivot, a random walk or an independent draw, using a row of `uniforms`.

    It writes to `candidate`, which starts as the point, and to `log_ratios` and `walked`, which start as zeros.
    """
    for row in range(len(chosen)):
        pair = chosen[row]
        u = uniforms[row]
        i = pairs[pair, 0]
        j = pairs[pair, 1]
        box = boxes[pair]
        if u[0] >= 1 - pivot_shares[pair]:
            tilt = PIVOT_REACH * (2 * u[1] - 1) * u[3]
            pivot_per_yr = PIVOT_PER_YR[0] ** u[2] * PIVOT_PER_YR[1] ** (1 - u[2])
            x = point[i] + tilt * math.log10(pivot_per_yr) / 2
            y = point[j] + tilt
        elif u[0] < walk_share * (1 - pivot_shares[pair]):
            walked[row] = True
            # Two normals by Box and Muller's method, times a random factor between 1/2 and 2.
            radius = sizes[pair] * math.sqrt(-2 * math.log1p(-u[1])) * 2.0 ** (2 * u[3] - 1)
            first_normal = radius * math.cos(2 * math.pi * u[2])
            second_normal = radius * math.sin(2 * math.pi * u[2])
            x = point[i] + roots[pair, 0, 0] * first_normal
            y = point[j] + roots[pair, 1, 0] * first_normal + roots[pair, 1, 1] * second_normal
        else:
            if u[3] < FLOOR_SHARE:
                x = box[0, 0] + u[1] * (box[0, 1] - box[0, 0])
                y = box[1, 0] + u[2] * (box[1, 1] - box[1, 0])
            else:
                slab, x = _quantile(slabs[pair], u[1])
                y = _quantile(cells[pair, slab], u[2])[1]
            old_density = _density(point[i], point[j], i == j, box, slabs[pair], cells[pair])
            log_ratios[row] = np.log(old_density / _density(x, y, i == j, box, slabs[pair], cells[pair]))
        if i == j:
            y = x
        if bounds[i, 0] < x < bounds[i, 1] and bounds[j, 0] < y < bounds[j, 1]:
            candidate[i] = x
            candidate[j] = y
        else:
            log_ratios[row] = -np.inf
