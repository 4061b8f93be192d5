"""Fits the components of a kernel density estimate to the draws of one group of parameters.

The data say nothing of a process that is off, so its parameters then follow their prior. A kernel therefore keeps the
switches of its own draw. It is flat over the prior in the parameters of the processes that are off, and is shaped by
the draws that have the same processes on. So one candidate can turn a process on at values that fit, or turn one off
as another takes its place. A short burn-in may never see that, so some draws have two like processes swapped.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hpcpta.model.noise_choice import COUNT, SWITCH
from hpcpta.model.parameters import Parameter
from hpcpta.model.priors import Prior
from hpcpta.quantities import Array, Mask, Matrix, Vector
from hpcpta.sampling.proposals.gaussian_mixtures import mixture_components

MOST_TOGETHER = 6  # parameters in one group that has a kernel for each draw, not counting switches
NEIGHBOURS = 7  # for each parameter: the draws whose scatter shapes a draw's kernel
LEAST_MIXTURE_SIZE = 3  # parameters, from which a group has mixtures of Gaussians in place of kernels about draws
LEAST_MIXTURE_DRAWS = 48
COUNT_NEIGHBOURS = 6  # the draws whose counts of frequencies give the range of a draw's kernel
LEAST_DRAWS = 8  # with the same switches, from which a scatter is taken
TURN_OFF_EVERY = 12  # kernels, one has a process turned off, so that one which was always on in burn-in is still tested
SWAP_EVERY = 5  # draws, one has two processes of one form swapped, as red and DM noise may be in data of one radio band
SWAP_SCATTER = 0.15  # that a swap adds to a log10 amplitude, since the two bases differ in scale
NARROWING = 0.5  # of the broad component, to give the width of a kernel whose draw has too few like it
# A flat density fits draws better than a Gaussian does if their standard deviation is above this share of its width.
FLAT_DEVIATION = (2 * np.pi * np.e) ** -0.5


class Components(NamedTuple):
    """The kernels of one group of parameters, and last a broad component about all the draws."""

    centres: Matrix  # (components, parameters)
    roots: Array  # Cholesky factors of their covariances, with rows and columns of zeros for the flat parameters
    half_widths: Matrix  # of a component about its centre, in the parameters in which it is flat, and otherwise 0


def is_too_large(priors: Sequence[Prior]) -> bool:
    """Return whether a group of parameters with these priors is too large for kernels about single draws."""
    return sum(prior.kind != "bernoulli" for prior in priors) > MOST_TOGETHER


def fit_components(draws: Matrix, spread: Vector, boxes: Matrix, parameters: Sequence[Parameter]) -> Components:
    """Return the components of the kernel density estimate of a group's (draws, parameters).

    Each parameter has the `spread` of its prior, and the ends of a box about that as a row of `boxes`. An optional
    process that `is_too_large` gets just two components: off, and on.
    """
    priors = [parameter.value for parameter in parameters if isinstance(parameter.value, Prior)]
    is_discrete = np.array([prior.is_discrete for prior in priors])
    if not is_discrete.any():
        return _continuous_components(draws, spread)

    is_switch = np.array([prior.kind == "bernoulli" for prior in priors])
    signals = np.array([parameter.signal for parameter in parameters])
    # By (parameter, parameter): whether the first is the switch of the second's process.
    governs = is_switch[:, None] & (signals[:, None] == signals)
    is_off = (draws < 0.5) @ governs  # by (draw, parameter)
    while_on = _while_on(draws, is_off, signals)
    # Where a component is flat, it is over the cell of its own value of a switch, some counts, or the box.
    on_ends = np.where(is_switch[:, None], [0.5, 1.5], boxes)
    off_ends = np.where(is_switch[:, None], [-0.5, 0.5], boxes)
    if is_switch.any() and is_too_large(priors):
        return _off_and_on(while_on, spread, is_switch, on_ends, off_ends)

    draws = _with_swaps(draws, boxes, parameters)
    is_off = (draws < 0.5) @ governs
    roots = np.zeros((len(draws) + 1, len(priors), len(priors)))
    for pattern in np.unique(is_off, axis=0):
        rows = np.flatnonzero((is_off == pattern).all(axis=1))
        fitted = np.flatnonzero(~(pattern | is_discrete))
        if len(rows) >= LEAST_DRAWS:
            roots[np.ix_(rows, fitted, fitted)] = _kernel_roots(draws[np.ix_(rows, fitted)], spread[fitted])[:-1]
        else:
            roots[np.ix_(rows, fitted, fitted)] = NARROWING * _covariance(while_on[:, fitted], spread[fitted])[2]
    fitted = np.flatnonzero(~is_discrete)
    roots[-1][np.ix_(fitted, fitted)] = _covariance(while_on[:, fitted], spread[fitted])[2]

    ends = np.tile(on_ends, (len(draws) + 1, 1, 1))
    for count in np.flatnonzero(is_discrete & ~is_switch):
        rows = np.flatnonzero(~is_off[:, count])
        shape = np.flatnonzero((signals == signals[count]) & ~is_discrete)
        if len(rows) > COUNT_NEIGHBOURS:
            places = draws[np.ix_(rows, shape if len(shape) else [count])]
            ends[[*rows, -1], count] = _count_ranges(draws[rows, count], places, boxes[count])

    is_off = np.vstack([is_off, np.zeros(len(priors), dtype=bool)])
    switches = np.flatnonzero(is_switch)
    for number, row in enumerate(range(0, len(draws), TURN_OFF_EVERY) if len(switches) else ()):
        is_off[row] |= governs[switches[number % len(switches)]]
    is_flat = is_off | is_discrete
    ends = np.where(is_off[:, :, None], off_ends, ends)
    return Components(
        centres=np.where(is_flat, ends.mean(axis=2), np.vstack([draws, while_on.mean(axis=0)])),
        roots=np.where(is_flat[:, :, None] | is_flat[:, None, :], 0.0, roots),
        half_widths=np.where(is_flat, np.ptp(ends, axis=2) / 2, 0.0),
    )


def _continuous_components(draws: Matrix, spread: Vector) -> Components:
    """Return the components of a group that has no discrete parameter: kernels, or mixtures if those would be few."""
    if draws.shape[1] >= LEAST_MIXTURE_SIZE and len(draws) >= LEAST_MIXTURE_DRAWS:
        _, floor, broad_root = _covariance(draws, spread)
        centres, roots = mixture_components(draws, floor.diagonal())
        roots = np.concatenate([roots, broad_root[None]])
    else:
        centres, roots = draws, _kernel_roots(draws, spread)
    centres = np.vstack([centres, draws.mean(axis=0)])
    return Components(centres, roots, np.zeros(centres.shape))


def _count_ranges(counts: Vector, places: Matrix, box: Vector) -> Matrix:
    """Return the ends of the range of counts that each draw's kernel proposes evenly, and last those of all draws.

    A flat spectrum may need few frequencies where a steep one is indifferent to them. So a range covers the counts of
    the draws that are nearest in the process's other parameters, `places`, with a margin, within the prior's `box`.
    """
    scaled = places / (places.std(axis=0) + 1e-300)
    distances = ((scaled[:, None] - scaled) ** 2).sum(axis=2)
    np.fill_diagonal(distances, -1)
    logs = np.log(counts)
    nearest = logs[np.argsort(distances, axis=1, kind="stable")[:, :COUNT_NEIGHBOURS]]
    ends = np.column_stack([[*nearest.min(axis=1), logs.min()], [*nearest.max(axis=1), logs.max()]])
    margins = np.ptp(ends, axis=1, keepdims=True) / COUNT_NEIGHBOURS * [-1, 1]
    return np.rint(np.exp(ends + margins)).clip(box[0] + 0.5, box[1] - 0.5) + np.array([-0.5, 0.5])


def _while_on(draws: Matrix, is_off: Mask, signals: Array) -> Matrix:
    """Return the draws with each process that is off given the values of draws in which it is on, if there are some."""
    filled = draws.copy()
    for signal in np.unique(signals):
        columns = np.flatnonzero(signals == signal)
        on_rows = np.flatnonzero(~is_off[:, columns[0]])
        off_rows = np.flatnonzero(is_off[:, columns[0]])
        if len(on_rows) >= LEAST_DRAWS:
            filled[np.ix_(off_rows, columns)] = draws[np.ix_(np.resize(on_rows, len(off_rows)), columns)]
    return filled


def _with_swaps(draws: Matrix, boxes: Matrix, parameters: Sequence[Parameter]) -> Matrix:
    """Return the draws, with the values of two processes exchanged in some. They must share a continuous key.

    A process that has no switch cannot be off, so it takes a lower amplitude in place of the other's being off.
    """
    columns: dict[str, dict[str, int]] = {}  # by signal, and by key
    for column, parameter in enumerate(parameters):
        columns.setdefault(parameter.signal, {})[parameter.key] = column
    pairs = [(a, b) for a, b in combinations(columns.values(), 2) if (a.keys() & b.keys()) - {SWITCH, COUNT}]
    if not pairs:
        return draws
    rng = np.random.default_rng(0)
    swapped = draws.copy()
    for number, row in enumerate(range(1, len(draws), SWAP_EVERY)):
        pair = pairs[number % len(pairs)]
        for taker, giver in (pair, pair[::-1]):
            is_giver_off = SWITCH in giver and draws[row, giver[SWITCH]] < 0.5
            for key, column in taker.items():
                if key == SWITCH:
                    swapped[row, column] = not is_giver_off
                elif key in giver and not is_giver_off:
                    scatter = SWAP_SCATTER * rng.standard_normal() if key.startswith("log10_") else 0.0
                    swapped[row, column] = np.clip(draws[row, giver[key]] + scatter, *boxes[column])
                elif key == "log10_A" and SWITCH not in taker:
                    swapped[row, column] = boxes[column, 0] + rng.random() * (draws[row, column] - boxes[column, 0])
    return swapped


def _off_and_on(while_on: Matrix, spread: Vector, is_switch: Mask, on_ends: Matrix, off_ends: Matrix) -> Components:
    """Return two components for an optional process of many parameters, such as a free spectrum: off, and on.

    While it is on, each parameter is taken by itself. One that has only an upper limit is flat over its draws.
    """
    margins = 2 * np.ptp(while_on, axis=0) / len(np.unique(while_on, axis=0)) + 1e-3 * spread
    reached = np.column_stack([while_on.min(axis=0) - margins, while_on.max(axis=0) + margins])
    reached = np.where(is_switch[:, None], on_ends, reached.clip(on_ends[:, :1], on_ends[:, 1:]))
    deviations = while_on.std(axis=0) + 1e-4 * spread
    is_flat = is_switch | ((deviations > FLAT_DEVIATION * np.ptp(reached, axis=1)) & (np.ptp(reached, axis=1) > 0))
    return Components(
        centres=np.array([off_ends.mean(axis=1), np.where(is_flat, reached.mean(axis=1), while_on.mean(axis=0))]),
        roots=np.array([np.zeros((len(spread),) * 2), np.diag(np.where(is_flat, 0.0, deviations))]),
        half_widths=np.array([np.ptp(off_ends, axis=1), np.where(is_flat, np.ptp(reached, axis=1), 0.0)]) / 2,
    )


def _covariance(draws: Matrix, prior_spread: Vector) -> tuple[Matrix, Matrix, Matrix]:
    """Return the covariance of (draws, parameters), a floor that keeps it positive, and a Cholesky factor of both."""
    centred = draws - draws.mean(axis=0)
    covariance = centred.T @ centred / len(draws)
    floor = np.diag((1e-4 * prior_spread) ** 2) + 1e-4 * np.diag(covariance.diagonal())
    return covariance, floor, np.linalg.cholesky(covariance + 10 * floor)


def _kernel_roots(draws: Matrix, prior_spread: Vector) -> Array:
    """Return the Cholesky factor of a Gaussian kernel for each of (draws, parameters), and last of their covariance.

    A kernel's covariance is the scatter of the draw's nearest neighbours about it, with a floor that keeps it positive.
    """
    size = len(prior_spread)
    covariance, floor, root = _covariance(draws, prior_spread)
    whitened = (draws - draws.mean(axis=0)) @ np.linalg.inv(root).T
    squares = (whitened**2).sum(axis=1)
    distances = squares + squares[:, None] - 2 * whitened @ whitened.T
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, : NEIGHBOURS * size + 1]
    offsets = draws[neighbours] - draws[:, None]
    scatters = offsets.transpose(0, 2, 1) @ offsets / offsets.shape[1] * min(1, 1.6 / max(1, size))
    return np.concatenate([np.linalg.cholesky(1.3 * scatters + 3e-3 * covariance + floor), root[None]])
