"""Decides which turns of a large pulsar sweep over its block approximation, and keeps those approximations."""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced import block_approximation
from hpcpta.likelihood.reduced.block_approximation import BlockApproximation
from hpcpta.likelihood.reduced.block_error import NO_FIT
from hpcpta.likelihood.reduced.block_likelihood import Blocks
from hpcpta.likelihood.reduced.collapsed_pulsar import CollapsedPulsar, SharedPrior
from hpcpta.likelihood.reduced.leaf_tree import Tree
from hpcpta.likelihood.reduced.recent import cached
from hpcpta.likelihood.reduced.unbatched import UnbatchedPulsar
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.pulsar_sweep.delays import DelayUpdates
from hpcpta.sampling.pulsar_sweep.processes import ProcessUpdates, Sweeps
from hpcpta.sampling.pulsar_sweep.turn import TurnSettings

# A chain is slow to enter and to leave wherever the blocks understate the likelihood, so some turns sweep the whole.
WHOLE_SHARE = 0.02  # of the rounds, each of which visits a signal once
JOINT_CANDIDATES = 12  # in a visit to a joint group. Few are accepted, and it takes many to leave a minor mode
COSTLY_JOINT_CANDIDATES = 3  # in those rounds
COUPLED_BLOCK_VISITS = 5  # the fewest on the blocks, for signals that trade off
STUCK_BLOCK_VISITS = 8  # if one of the pulsar's signals mixes very slowly, as between two modes
KEPT_IN_TRAINING = 8  # approximations, since the chains on a rank have one each until they pool their draws
KEPT_AFTER_TRAINING = 2
SAMPLED_ORF_SHARE = 0.5  # of a common process's variance, taken as uncorrelated in the reference if its ORF is sampled


class SweepPlan(NamedTuple):
    """How one round of a pulsar's turn sweeps over its processes."""

    on_whole: Sweeps
    on_blocks: Sweeps | None = None  # which all but WHOLE_SHARE of the rounds make instead
    approximation: BlockApproximation | None = None
    error_fit: Matrix = NO_FIT

    def choose(
        self, rng: np.random.Generator, pulsar: CollapsedPulsar, residual_row: Vector, negligible_level: float
    ) -> tuple[Tree | Blocks, Sweeps]:
        """Return what one round sweeps on, and its sweeps."""
        if self.approximation and self.on_blocks and rng.random() >= WHOLE_SHARE:
            return self.approximation.blocks(residual_row, self.error_fit), self.on_blocks
        return pulsar.tree(residual_row, negligible_level), self.on_whole


class SweepPlanner:
    """Plans the sweeps over a pulsar's processes: on its block approximation where that pays, or else on the whole.

    The approximation follows from the draws of burn-in alone, so each kind of turn is reversible, on any rank.
    """

    def __init__(
        self, likelihood: UnbatchedPulsar, pulsar: CollapsedPulsar, processes: ProcessUpdates, delays: DelayUpdates
    ) -> None:
        model = likelihood.model
        self._likelihood = likelihood
        self._pulsar = pulsar
        self._processes = processes
        self._delays = delays
        delay_indices = {index for delay in model.pulsars[likelihood.index].delays for index in delay.indices.tolist()}
        has_fixed_products = not any(map(model.parameters.is_free, pulsar.form.depends_on - delay_indices))
        is_large = pulsar.size > block_approximation.LEAST_COLUMNS
        self._is_possible = has_fixed_products and is_large and bool(processes.positions)
        indices = [*likelihood.depends_on, *(index for common in model.commons for index in common.process.indices)]
        self._positions = np.flatnonzero(np.isin(model.parameters.free_indices, indices))
        self._approximations: dict[Hashable, BlockApproximation | None] = {}
        self._draw_count = 0  # to which those were fitted

    def approximation(self, settings: TurnSettings) -> BlockApproximation | None:
        """Return the pulsar's block approximation for a turn, or None if it has none. This may reload its matrix."""
        if not (self._is_possible and settings.rounds_on_blocks[self._likelihood.index]):
            return None
        draws = settings.block_draws.take(self._positions, axis=1)
        if len(draws) != self._draw_count:  # No chain needs the earlier ones again, and they are large.
            self._approximations.clear()
            self._draw_count = len(draws)
        kept = KEPT_IN_TRAINING if settings.is_adapting else KEPT_AFTER_TRAINING
        return cached(self._approximations, draws.tobytes(), lambda: self._fit(draws), kept)

    def plan(self, settings: TurnSettings, approximation: BlockApproximation | None, rounds: int) -> SweepPlan:
        """Return the sweeps of each of so many rounds, among which the visits of a turn are divided."""
        processes = self._processes
        visits, block_visits = np.ceil([settings.visits / rounds, settings.block_visits / rounds]).astype(np.intp)
        if approximation is None:
            coupled_visits = int(settings.coupled_visits[processes.positions[0]])
            return SweepPlan(processes.sweeps(settings, visits, coupled_visits, JOINT_CANDIDATES))
        least_coupled = STUCK_BLOCK_VISITS if settings.is_stuck[processes.positions].any() else COUPLED_BLOCK_VISITS
        return SweepPlan(
            on_whole=processes.sweeps(settings, visits.clip(max=1), 0, COSTLY_JOINT_CANDIDATES),
            on_blocks=processes.sweeps(settings, block_visits, least_coupled, JOINT_CANDIDATES),
            approximation=approximation,
            error_fit=settings.error_fits.get(self._likelihood.index, NO_FIT),
        )

    def _fit(self, draws: Matrix) -> BlockApproximation | None:
        """Return the approximation about these draws, or None if it would not pay or cannot be made.

        The draws are of the parameters that touch the pulsar.
        """
        parameters = self._likelihood.parameters
        points = np.zeros((len(draws), len(parameters.free)))
        points[:, self._positions] = draws
        variances = np.array([self._total_variances(parameters.expand(point)) for point in points])
        values = parameters.expand(points[-1])
        if self._delays.prepare(None, values) is None:
            return None
        try:
            return self._pulsar.in_blocks(self._delays.weights(values), variances)
        except linalg.LinAlgError:
            return None

    def _total_variances(self, values: Vector) -> Vector:
        """Return the prior variance of each of the pulsar's columns, given the correlated coefficients."""
        layout = self._likelihood.layout
        shared_variances = np.zeros(2 * layout.shared_mode_count)
        for common, share in zip(self._likelihood.model.commons, self._uncorrelated_shares, strict=True):
            columns = layout.columns_of(common.process) - 2 * layout.own_mode_count
            shared_variances[columns] += share * common.variances(values)
        return self._pulsar.variances(values, SharedPrior(0 * shared_variances, shared_variances)).sum(axis=0)

    @cached_property
    def _uncorrelated_shares(self) -> list[float]:
        """About how much of each common process's variance joins the pulsar's own noise: its ORF's least eigenvalue."""
        orfs = [common.correlation for common in self._likelihood.model.commons]
        return [
            SAMPLED_ORF_SHARE if isinstance(orf, SampledCorrelation) else max(0.0, linalg.eigvalsh(orf)[0])
            for orf in orfs
        ]
