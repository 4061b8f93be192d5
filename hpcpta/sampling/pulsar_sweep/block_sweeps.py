"""Decides which turns of a large pulsar sweep over its block approximation, and keeps those approximations."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced import block_approximation
from hpcpta.likelihood.reduced.block_approximation import BlockApproximation
from hpcpta.likelihood.reduced.block_error import NO_FIT, error_and_sums
from hpcpta.likelihood.reduced.collapsed_pulsar import CollapsedPulsar, SharedPrior
from hpcpta.likelihood.reduced.leaf_tree import Tree
from hpcpta.likelihood.reduced.recent import cached
from hpcpta.likelihood.reduced.unbatched import UnbatchedPulsar
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.pulsar_sweep.delays import DelayUpdates
from hpcpta.sampling.pulsar_sweep.processes import ProcessUpdates
from hpcpta.sampling.pulsar_sweep.turn import BlockError, Turn, TurnSettings

# A chain is slow to enter and to leave wherever the blocks understate the likelihood, so some turns sweep the whole.
WHOLE_SHARE = 0.04  # of the turns, each of which visits a signal once
COUPLED_VISITS = 4  # the fewest on the blocks, for signals that trade off
STUCK_COUPLED_VISITS = 8  # if one of the pulsar's signals mixes very slowly, as between two modes
KEPT_IN_TRAINING = 8  # approximations, since the chains on a rank have one each until they pool their draws
KEPT_AFTER_TRAINING = 2
SAMPLED_ORF_SHARE = 0.5  # of a common process's variance, taken as uncorrelated in the reference if its ORF is sampled


class BlockSweeps:
    """Sweeps over a pulsar's processes: on its block approximation where that pays, and otherwise on the whole pulsar.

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
        is_large = pulsar.size > block_approximation.LEAST_BLOCKS * block_approximation.BLOCK_COLUMNS
        self._is_possible = has_fixed_products and is_large and bool(processes.positions)
        indices = [*likelihood.depends_on, *(index for common in model.commons for index in common.process.indices)]
        self._positions = np.flatnonzero(np.isin(model.parameters.free_indices, indices))
        self._approximations: dict[Hashable, BlockApproximation | None] = {}
        self._draw_count = 0  # to which those were fitted

    def approximation(self, settings: TurnSettings) -> BlockApproximation | None:
        """Return the pulsar's block approximation for a turn, or None if it has none. This may reload its matrix."""
        if settings.block_draws is None or not self._wants_blocks(settings):
            return None
        draws = settings.block_draws.take(self._positions, axis=1)
        if len(draws) != self._draw_count:  # No chain needs the earlier ones again, and they are large.
            self._approximations.clear()
            self._draw_count = len(draws)
        kept = KEPT_IN_TRAINING if settings.is_adapting else KEPT_AFTER_TRAINING
        return cached(self._approximations, draws.tobytes(), lambda: self._fit(draws), kept)

    def update(
        self, turn: Turn, whole: Tree, approximation: BlockApproximation | None
    ) -> tuple[float, BlockError | None]:
        """Sweep over the processes, and return the gain in the approximate ln L.

        If that is the blocks', the part of it that is their fitted error is returned too. The turn's values are
        changed, and the variances of the whole pulsar's tree with them.
        """
        if not self._wants_blocks(turn.settings):
            return self._processes.update(turn, whole), None
        if approximation is None:  # So few columns matter that the whole is as cheap as blocks would be.
            return self._processes.update(self._with_block_visits(turn), whole), None
        if turn.rng.random() < WHOLE_SHARE:
            settings = turn.settings
            once = replace(settings, visits=settings.visits.clip(max=1), coupled_visits=0 * settings.coupled_visits)
            return self._processes.update(replace(turn, settings=once), whole), None
        tree = approximation.tree_like(whole, turn.settings.error_fits.get(self._likelihood.index, NO_FIT))
        at_start, start = error_and_sums(tree.bins, tree.error_fit, tree.totals)
        gain = self._processes.update(self._with_block_visits(turn), tree)
        at_end, end = error_and_sums(tree.bins, tree.error_fit, tree.totals)
        return gain, BlockError(at_end - at_start, start, end)

    def _wants_blocks(self, settings: TurnSettings) -> bool:
        """Return whether the pulsar is to have blocks if they pay. Not if the exact test has rejected too many."""
        has_given_up = settings.held_counts[self._likelihood.index] > 1
        return self._is_possible and settings.block_draws is not None and not has_given_up

    def _with_block_visits(self, turn: Turn) -> Turn:
        """Return the turn with the further visits that blocks allow."""
        settings = turn.settings
        is_stuck = settings.is_stuck[self._processes.positions].any()
        rounds = 1 + settings.held_counts[self._likelihood.index]
        coupled_visits = settings.coupled_visits.clip(
            math.ceil((STUCK_COUPLED_VISITS if is_stuck else COUPLED_VISITS) / math.sqrt(rounds))
        )
        return replace(turn, settings=replace(settings, visits=settings.block_visits, coupled_visits=coupled_visits))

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
