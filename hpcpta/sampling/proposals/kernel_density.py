"""Proposals for a few parameters at a time, from a kernel density estimate of the draws of burn-in.

Candidates come several at a time, and none depends on whether another is accepted. So the costly part of the
likelihood can be prepared for all of them at once.
"""

import math
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcpta.linalg.compiled import compiled, helper
from hpcpta.model.parameters import Parameters
from hpcpta.model.priors import JointPrior
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector
from hpcpta.sampling.proposals.pairs import PIVOT_PER_YR, bulk_ends

BOX_SHARE = 0.03  # of the independent candidates, which are uniform over the bulk of the prior
BROAD_SHARE = 0.3  # of them, from a Student's t about the mean. The rest come from the kernels
NEIGHBOURS = 7  # for each parameter: the draws whose scatter shapes a draw's kernel
TRIES_PER_CANDIDATE = 3  # since some fall outside the prior
BOX_LOW, BOX_HIGH, SPREAD = range(7, 10)  # the columns of Kernels.priors that follow JointPrior.table's

Groups = Sequence[Sequence[int]]


class Kernels(NamedTuple):
    """Kernel density estimates for groups of parameters. The first axis is the group, and small groups are padded."""

    sizes: Indices  # the count of parameters in each group
    members: Indices  # each parameter's place in KernelProposals.positions
    priors: Array  # a row of JointPrior.table for each parameter, and then the ends of its box and its spread
    pivots: Mask  # whether the group is a power law
    centres: Array  # the draws, and last their mean
    roots: Array  # Cholesky factors: of each kernel's covariance, and last of the covariance of all draws
    inverses: Array  # of the roots
    heights: Matrix  # each component's density at its centre, times its share


class KernelProposals:
    """Fits kernel density estimates for some free parameters, and keeps the latest fits.

    Args:
        parameters: The model's parameters.
        positions: The free parameters to propose.
        find_groups: From their draws, the groups that move together, as places in `positions`. By default all do.
        power_laws: The pairs of positions that are a log10 amplitude and a spectral index, which also pivot.
    """

    def __init__(
        self,
        parameters: Parameters,
        positions: Sequence[int],
        find_groups: Callable[[Matrix], Groups] | None = None,
        power_laws: Collection[tuple[int, ...]] = (),
    ) -> None:
        self.positions = np.array(positions, dtype=np.intp)
        self.indices = parameters.free_indices[self.positions]
        self._power_laws = power_laws
        prior = JointPrior([parameters.prior.priors[position] for position in positions])
        self._priors = np.column_stack([prior.table(), bulk_ends(prior), prior.spread()])
        self._find_groups = find_groups
        self._cached_fit = lru_cache(maxsize=16)(self._fit)  # the chains that share a rank take turns

    def kernels(self, draws: Matrix, prior_table: Matrix | None) -> Kernels:
        """Return the kernel density estimates of these (draws, free parameters).

        `prior_table` is JointPrior.table_at of the chain's point: the priors given a population's parameters, if any.
        """
        kernels = self._cached_fit(draws.take(self.positions, axis=1).tobytes())
        if prior_table is None:
            return kernels
        priors = np.column_stack([prior_table[self.positions], self._priors[:, BOX_LOW:]])
        return kernels._replace(priors=priors[kernels.members])

    def _fit(self, draws_as_bytes: bytes) -> Kernels:
        """Fit each group's kernel density estimate to the draws, which come as bytes so that the fit can be cached."""
        draws = np.frombuffer(draws_as_bytes).reshape(-1, len(self.positions))
        groups = (
            [list(group) for group in self._find_groups(draws)] if self._find_groups else [[*range(draws.shape[1])]]
        )
        largest = max(map(len, groups))
        members = np.array([group + group[:1] * (largest - len(group)) for group in groups])
        centres = np.vstack([draws, draws.mean(axis=0)])
        heights = np.zeros((len(groups), len(centres)))
        roots, inverses = np.zeros((2, *heights.shape, largest, largest))
        for number, group in enumerate(groups):
            size = len(group)
            factors = _kernel_roots(draws[:, group], self._priors[group, SPREAD])
            roots[number, :, :size, :size] = factors
            inverses[number, :, :size, :size] = np.linalg.inv(factors)
            kernel_share = (1 - BOX_SHARE - BROAD_SHARE) / len(draws)
            shares = [kernel_share] * len(draws) + [BROAD_SHARE * math.gamma(1 + size / 2)]
            heights[number] = shares / (np.einsum("pii->pi", factors).prod(axis=1) * (2 * math.pi) ** (size / 2))
        return Kernels(
            sizes=np.array([len(group) for group in groups]),
            members=members,
            priors=self._priors[members],
            pivots=np.array([tuple(self.positions[group].tolist()) in self._power_laws for group in groups]),
            centres=centres[:, members].transpose(1, 0, 2).copy(),
            roots=roots,
            inverses=inverses,
            heights=heights,
        )


def _kernel_roots(draws: Matrix, prior_spread: Vector) -> Array:
    """Return the Cholesky factor of a Gaussian kernel for each of (draws, parameters), and last of their covariance.

    A kernel's covariance is the scatter of the draw's nearest neighbours about it, with a floor that keeps it positive.
    """
    size = len(prior_spread)
    centred = draws - draws.mean(axis=0)
    covariance = centred.T @ centred / len(draws)
    floor = np.diag((1e-4 * prior_spread) ** 2) + 1e-4 * np.diag(covariance.diagonal())
    root = np.linalg.cholesky(covariance + 10 * floor)
    whitened = centred @ np.linalg.inv(root).T
    squares = (whitened**2).sum(axis=1)
    distances = squares + squares[:, None] - 2 * whitened @ whitened.T
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, : NEIGHBOURS * size + 1]
    offsets = draws[neighbours] - draws[:, None]
    scatters = offsets.transpose(0, 2, 1) @ offsets / offsets.shape[1] * min(1, 1.6 / size)
    return np.concatenate([np.linalg.cholesky(1.3 * scatters + 3e-3 * covariance + floor), root[None]])


@helper
def log_prior(table: Matrix, point: Vector, size: int) -> float:
    """Return ln prior of the first `size` entries of the point, but for a constant, from rows of JointPrior.table."""
    total = 0.0
    for i in range(size):
        if not table[i, 0] < point[i] < table[i, 1]:
            return -np.inf
        square = table[i, 4] * (point[i] - table[i, 3] - table[i, 6] * point[max(i - 1, 0)]) ** 2
        total += table[i, 2] * point[i] - (square / 2 if table[i, 5] else math.log1p(square))
    return total


@compiled
def fill_independent(rng: np.random.Generator, kernels: Kernels, group: int, candidates: Matrix) -> int:
    """Fill rows of `candidates` with independent proposals for a group of parameters, and return how many were filled.

    Each comes from a kernel, from a Student's t of two degrees of freedom, or evenly from the prior's box. Leaving out
    those that the prior forbids scales their density by a constant, which cancels.
    """
    size = kernels.sizes[group]
    priors = kernels.priors[group]
    broad = kernels.centres.shape[1] - 1  # the last component
    count = 0
    for _ in range(TRIES_PER_CANDIDATE * len(candidates)):
        kind = rng.random()
        component = int(rng.random() * broad)
        width = 1.0
        if kind > 1 - BROAD_SHARE:
            component = broad
            width = 1 / np.sqrt(-math.log1p(-rng.random()))
        candidate = candidates[count]
        _draw_normal(rng, kernels.centres[group, component], kernels.roots[group, component], width, size, candidate)
        if kind < BOX_SHARE:
            for i in range(size):
                candidate[i] = priors[i, BOX_LOW] + rng.random() * (priors[i, BOX_HIGH] - priors[i, BOX_LOW])
        if log_prior(priors, candidate, size) > -np.inf:
            count += 1
        if count == len(candidates):
            break
    return count


@compiled
def fill_steps(rng: np.random.Generator, kernels: Kernels, group: int, steps: Matrix) -> None:
    """Fill the rows of `steps` with symmetric random-walk steps for a group of parameters.

    All are of one kind, chosen at random: along a power law's ridge, scaled to the prior, or shaped like the draws.
    """
    size = kernels.sizes[group]
    kind = rng.random()
    u = rng.random()
    root = np.zeros((size, size))
    if kind > 0.75 and kernels.pivots[group]:
        pivot_per_yr = PIVOT_PER_YR[0] * (PIVOT_PER_YR[1] / PIVOT_PER_YR[0]) ** rng.random()
        root[0, 0] = u * math.log10(pivot_per_yr)
        root[1, 0] = 2 * u
    elif kind < 0.2:
        for i in range(size):
            root[i, i] = kernels.priors[group, i, SPREAD] * 10 ** (-0.5 - 1.8 * u)
    else:
        for i in range(size):
            for j in range(i + 1):
                root[i, j] = kernels.roots[group, -1, i, j] * 10 ** (0.4 - 0.8 * u) / size**0.5
    for k in range(len(steps)):
        _draw_normal(rng, np.zeros(size), root, 1.0, size, steps[k])


@helper
def _draw_normal(rng: np.random.Generator, centre: Vector, root: Matrix, width: float, size: int, out: Vector) -> None:
    """Set the first `size` entries of `out` to centre + width root n, for a vector n of standard normals."""
    for i in range(size):
        out[i] = centre[i]
    for j in range(size):
        normal = width * math.sqrt(-2 * math.log1p(-rng.random())) * math.cos(2 * math.pi * rng.random())
        for i in range(j, size):
            out[i] += root[i, j] * normal


@compiled
def log_weight(kernels: Kernels, group: int, point: Vector, is_independent: bool) -> float:
    """Return the share of a group's values in a Metropolis-Hastings ratio, apart from the likelihood.

    That is ln prior for a symmetric step, and ln(prior / proposal density) for an independent candidate.
    """
    size = kernels.sizes[group]
    priors = kernels.priors[group]
    if not is_independent:
        return log_prior(priors, point, size)
    centres = kernels.centres[group]
    inverses = kernels.inverses[group]
    density = BOX_SHARE
    for i in range(size):
        in_box = priors[i, BOX_LOW] <= point[i] <= priors[i, BOX_HIGH]
        density *= 1 / (priors[i, BOX_HIGH] - priors[i, BOX_LOW]) if in_box else 0.0
    for component in range(len(centres)):
        square = 0.0
        for i in range(size):
            whitened = 0.0
            for j in range(i + 1):
                whitened += inverses[component, i, j] * (point[j] - centres[component, j])
            square += whitened**2
        if component == len(centres) - 1:
            density += kernels.heights[group, component] * (1 + square / 2) ** (-1 - size / 2)
        elif square < 200:
            density += kernels.heights[group, component] * math.exp(-square / 2)
    return log_prior(priors, point, size) - math.log(density + 1e-300)


def draw_independent(rng: np.random.Generator, kernels: Kernels, count: int) -> Matrix:
    """Return up to `count` independent candidates for the kernels' first group, as (candidates, parameters)."""
    candidates = np.empty((count, kernels.sizes[0]))
    return candidates[: fill_independent(rng, kernels, 0, candidates)]


def draw_steps(rng: np.random.Generator, kernels: Kernels, count: int) -> Matrix:
    """Return `count` symmetric random-walk steps for the kernels' first group, as (steps, parameters)."""
    steps = np.empty((count, kernels.sizes[0]))
    fill_steps(rng, kernels, 0, steps)
    return steps
