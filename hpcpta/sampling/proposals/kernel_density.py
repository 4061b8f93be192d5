"""Proposals for a few parameters at a time, from a kernel density estimate of the draws of burn-in.

Candidates come several at a time, and none depends on whether another is accepted. So the costly part of the
likelihood can be prepared for all of them at once.

A group may have switches and counts of frequencies. A component of its estimate is then *flat* in some parameters, such
as those of a process that it turns off, and Gaussian only in the rest. `kernel_fit.py` chooses which.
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
from hpcpta.sampling.proposals.kernel_fit import Components, fit_components
from hpcpta.sampling.proposals.pairs import PIVOT_PER_YR, bulk_ends

BOX_SHARE = 0.03  # of the independent candidates, which are uniform over the bulk of the prior
BROAD_SHARE = 0.3  # of them, from a Student's t about the mean. The rest come from the kernels
DISCRETE_STEP_SHARE = 0.4  # of the random-walk steps of a group with discrete parameters, which move just one of those
TRIES_PER_CANDIDATE = 3  # since some fall outside the prior
IS_DISCRETE = 7  # the last column of JointPrior.table
BOX_LOW, BOX_HIGH, SPREAD = range(8, 11)  # the columns of Kernels.priors that follow it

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
    heights: Matrix  # each component's density at its centre, times its share. A repeat's is added to the first
    has_flats: Mask  # whether any component of the group is flat in any parameter
    half_widths: Array  # of each component about its centre, in the parameters in which it is flat, and otherwise 0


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
        self._prior = prior
        self._parameters = [parameters.free[position] for position in positions]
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
        fits = [
            fit_components(
                draws[:, group],
                self._priors[group, SPREAD],
                self._priors[group, BOX_LOW:SPREAD],
                [self._parameters[place] for place in group],
            )
            for group in groups
        ]
        kernel_count = len(fits[0].centres) - 1
        heights = np.zeros((len(groups), kernel_count + 1))
        centres, half_widths = np.zeros((2, *heights.shape, largest))
        roots, inverses = np.zeros((2, *heights.shape, largest, largest))
        for number, fit in enumerate(fits):
            size = fit.centres.shape[1]
            is_flat = fit.half_widths > 0
            gaussian_sizes = size - is_flat.sum(axis=1)
            centres[number, :, :size] = fit.centres
            half_widths[number, :, :size] = fit.half_widths
            roots[number, :, :size, :size] = fit.roots
            # A flat parameter has a row and a column of zeros. It stands in as one of unit width.
            factors = fit.roots + np.where(is_flat[:, :, None], np.eye(size), 0.0)
            inverses[number, :, :size, :size] = np.where(is_flat[:, :, None], 0.0, np.linalg.inv(factors))
            volumes = np.where(is_flat, 2 * fit.half_widths, np.einsum("pii->pi", factors)).prod(axis=1)
            kernel_share = (1 - BOX_SHARE - BROAD_SHARE) / kernel_count
            shares = [kernel_share] * kernel_count + [BROAD_SHARE * math.gamma(1 + gaussian_sizes[-1] / 2)]
            heights[number] = shares / (volumes * (2 * math.pi) ** (gaussian_sizes / 2))
            _merge_repeats(fit, heights[number])
        return Kernels(
            sizes=np.array([len(group) for group in groups]),
            members=members,
            priors=self._priors[members],
            pivots=np.array([self._is_power_law(group) for group in groups]),
            centres=centres,
            roots=roots,
            inverses=inverses,
            heights=heights,
            has_flats=half_widths.max(axis=(1, 2)) > 0,
            half_widths=half_widths,
        )

    def _is_power_law(self, group: list[int]) -> bool:
        """Return whether a group is a log10 amplitude and a spectral index, followed by discrete parameters at most."""
        is_pair = tuple(self.positions[group[:2]].tolist()) in self._power_laws
        return is_pair and bool(self._prior.is_discrete[group[2:]].all())


def _merge_repeats(components: Components, heights: Vector) -> None:
    """Give the first of each run of equal kernels the height of them all, so that its density is found just once."""
    rows = np.column_stack([part.reshape(len(heights), -1) for part in components])[:-1]
    firsts = np.flatnonzero(np.diff(rows, axis=0, prepend=np.nan).any(axis=1))
    merged = np.add.reduceat(heights[:-1], firsts)
    heights[:-1] = 0
    heights[firsts] = merged


@helper
def log_prior(table: Matrix, point: Vector, size: int) -> float:
    """Return ln prior of the first `size` entries of the point, but for a constant, from rows of JointPrior.table."""
    total = 0.0
    for i in range(size):
        if not table[i, 0] < point[i] < table[i, 1]:
            return -np.inf
        square = table[i, 4] * (point[i] - table[i, 3] - table[i, 6] * point[max(i - 1, 0)]) ** 2
        value = np.floor(point[i] + 0.5) if table[i, IS_DISCRETE] else point[i]
        total += table[i, 2] * value - (square / 2 if table[i, 5] else math.log1p(square))
    return total


@helper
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
        if kernels.has_flats[group]:
            for i in range(size):
                candidate[i] += kernels.half_widths[group, component, i] * (2 * rng.random() - 1)
        if kind < BOX_SHARE:
            for i in range(size):
                candidate[i] = priors[i, BOX_LOW] + rng.random() * (priors[i, BOX_HIGH] - priors[i, BOX_LOW])
        if log_prior(priors, candidate, size) > -np.inf:
            count += 1
        if count == len(candidates):
            break
    return count


@helper
def fill_steps(rng: np.random.Generator, kernels: Kernels, group: int, steps: Matrix) -> None:
    """Fill the rows of `steps` with symmetric random-walk steps for a group of parameters.

    All are of one kind, chosen at random: along a power law's ridge, scaled to the prior, shaped like the draws, or
    in one discrete parameter.
    """
    size = kernels.sizes[group]
    if _fill_discrete_steps(rng, kernels.priors[group], size, steps):
        return
    kind = rng.random()
    u = rng.random()
    root = np.zeros((size + 1, size))  # Its last row stays zero, as the steps' centre.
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
        _draw_normal(rng, root[size], root, 1.0, size, steps[k])


@helper
def _fill_discrete_steps(rng: np.random.Generator, priors: Matrix, size: int, steps: Matrix) -> bool:
    """At times fill `steps` with whole steps up or down in one of a group's discrete parameters, and return True.

    Their lengths are spread evenly in the logarithm, from 1 to the parameter's whole range. Half the steps of a switch
    that has others beside it also move one of those the opposite way, which swaps two processes.
    """
    discrete_count = 0
    switch_count = 0
    for i in range(size):
        discrete_count += priors[i, IS_DISCRETE] > 0
        switch_count += _is_switch(priors[i])
    if not discrete_count or rng.random() >= DISCRETE_STEP_SHARE:
        return False
    chosen = int(rng.random() * size)
    while not priors[chosen, IS_DISCRETE]:
        chosen = int(rng.random() * size)
    partner = chosen
    if switch_count > 1 and _is_switch(priors[chosen]) and rng.random() < 0.5:
        while partner == chosen or not _is_switch(priors[partner]):
            partner = int(rng.random() * size)
    for k in range(len(steps)):
        length = np.floor((priors[chosen, BOX_HIGH] - priors[chosen, BOX_LOW]) ** rng.random())
        for i in range(size):
            steps[k, i] = 0.0
        step = length if rng.random() < 0.5 else -length
        steps[k, partner] = -step
        steps[k, chosen] = step
    return True


@helper
def _is_switch(prior: Vector) -> bool:
    """Return whether a row of Kernels.priors is that of a switch: the one discrete parameter that can be 0."""
    return prior[IS_DISCRETE] > 0 and prior[BOX_LOW] < 0


@helper
def _is_within_flats(centre: Vector, half_widths: Vector, point: Vector, size: int) -> bool:
    """Return whether the point lies within a component's reach in every parameter in which that is flat."""
    for i in range(size):  # noqa: SIM110  (numba has no generator expressions)
        if 0 < half_widths[i] < abs(point[i] - centre[i]):
            return False
    return True


@helper
def _draw_normal(rng: np.random.Generator, centre: Vector, root: Matrix, width: float, size: int, out: Vector) -> None:
    """Set the first `size` entries of `out` to centre + width root n, for a vector n of standard normals."""
    for i in range(size):
        out[i] = centre[i]
    for j in range(size):
        normal = width * math.sqrt(-2 * math.log1p(-rng.random())) * math.cos(2 * math.pi * rng.random())
        for i in range(j, size):
            out[i] += root[i, j] * normal


@helper
def group_log_weight(kernels: Kernels, group: int, point: Vector, is_independent: bool) -> float:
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
    half_widths = kernels.half_widths[group]
    has_flats = kernels.has_flats[group]
    broad_size = 0  # the count of parameters in which the last component is a Student's t
    for i in range(size):
        broad_size += half_widths[-1, i] == 0
    for component in range(len(centres)):
        if not kernels.heights[group, component]:
            continue
        if has_flats and not _is_within_flats(centres[component], half_widths[component], point, size):
            continue
        square = 0.0
        for i in range(size):
            whitened = 0.0
            for j in range(i + 1):
                whitened += inverses[component, i, j] * (point[j] - centres[component, j])
            square += whitened**2
        if component == len(centres) - 1:
            density += kernels.heights[group, component] * (1 + square / 2) ** (-1 - broad_size / 2)
        elif square < 80:  # Any further kernel is lost in the rounding of the broad component.
            density += kernels.heights[group, component] * math.exp(-square / 2)
    return log_prior(priors, point, size) - math.log(density + 1e-300)


@compiled
def propose_groups(
    rng: np.random.Generator, kernels: Kernels, groups: Indices, point: Vector, walk_share: float
) -> tuple[Vector, Vector]:
    """Move each of these groups of the point's parameters: by a step with probability `walk_share`, or independently.

    Returns the point with all of them moved, and for each ln q(old | new) - ln q(new | old). A group that would leave
    the prior stays, and gets minus infinity.
    """
    candidate = point.copy()
    log_ratios = np.full(len(groups), -np.inf)
    old = np.zeros(kernels.members.shape[1])
    new = np.zeros((1, len(old)))
    for row, group in enumerate(groups):
        size = kernels.sizes[group]
        for i in range(size):
            old[i] = point[kernels.members[group, i]]
        is_independent = rng.random() >= walk_share
        if is_independent:
            if not fill_independent(rng, kernels, group, new):
                continue
        else:
            fill_steps(rng, kernels, group, new)
            for i in range(size):
                new[0, i] += old[i]
        prior_gain = log_prior(kernels.priors[group], new[0], size) - log_prior(kernels.priors[group], old, size)
        if not math.isfinite(prior_gain):
            continue
        weight_gain = group_log_weight(kernels, group, new[0], is_independent) - group_log_weight(
            kernels, group, old, is_independent
        )
        log_ratios[row] = weight_gain - prior_gain
        for i in range(size):
            candidate[kernels.members[group, i]] = new[0, i]
    return candidate, log_ratios


# Python calls the helpers through these, which are compiled only for a model that needs them.


def draw_independent(rng: np.random.Generator, kernels: Kernels, count: int) -> Matrix:
    """Return up to `count` independent candidates for the kernels' first group, as (candidates, parameters)."""
    candidates = np.empty((count, kernels.sizes[0]))
    return candidates[: _fill_first_group(rng, kernels, candidates, True)]


def draw_steps(rng: np.random.Generator, kernels: Kernels, count: int) -> Matrix:
    """Return `count` symmetric random-walk steps for the kernels' first group, as (steps, parameters)."""
    steps = np.empty((count, kernels.sizes[0]))
    _fill_first_group(rng, kernels, steps, False)
    return steps


@compiled
def _fill_first_group(rng: np.random.Generator, kernels: Kernels, rows: Matrix, is_independent: bool) -> int:
    """Fill rows with independent candidates or with steps for the kernels' first group, and return how many."""
    if is_independent:
        return fill_independent(rng, kernels, 0, rows)
    fill_steps(rng, kernels, 0, rows)
    return len(rows)


@compiled
def log_weight(kernels: Kernels, point: Vector, is_independent: bool) -> float:
    """Return `group_log_weight` for the kernels' first group."""
    return group_log_weight(kernels, 0, point, is_independent)
