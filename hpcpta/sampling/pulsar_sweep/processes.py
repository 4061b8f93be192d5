"""Prepares the sweeps over a pulsar's processes and ECORRs: which parameters move together, and how often."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from hpcpta.likelihood.reduced.block_error import BINS
from hpcpta.likelihood.reduced.block_likelihood import Blocks
from hpcpta.likelihood.reduced.collapsed_pulsar import CollapsedPulsar, SharedPrior
from hpcpta.likelihood.reduced.leaf_tree import Tree
from hpcpta.model.noise_choice import ChosenSpectrum
from hpcpta.model.parameters import Parameters
from hpcpta.quantities import Indices, Matrix, Vector
from hpcpta.sampling.proposals.joint_groups import joint_groups
from hpcpta.sampling.proposals.kernel_density import Groups, KernelProposals, Kernels
from hpcpta.sampling.proposals.kernel_fit import is_too_large
from hpcpta.sampling.pulsar_sweep.block_sweeps import sweep_on_blocks
from hpcpta.sampling.pulsar_sweep.leaf_sweeps import sweep_on_tree
from hpcpta.sampling.pulsar_sweep.log_linear import State, Terms
from hpcpta.sampling.pulsar_sweep.turn import TALLY_SIZE, BlockError, Turn, TurnSettings
from hpcpta.sampling.pulsar_sweep.visits import JOINT, Effort


class Sweeps(NamedTuple):
    """The proposals that some sweeps over a pulsar's processes make, and how many of each."""

    kernels: Kernels
    effort: Effort


class ProcessUpdates:
    """Updates the parameters of a pulsar's processes and ECORRs, wherever ln of their variances is linear in them.

    That includes their switches and counts of frequencies. A signal with many parameters, such as a free spectrum,
    moves them one at a time. A process with a parameter that other pulsars share is left out.
    """

    def __init__(
        self, pulsar: CollapsedPulsar, parameters: Parameters, power_laws: Collection[tuple[int, ...]]
    ) -> None:
        self.positions: list[int] = []  # of the free parameters that it updates
        self.amplitudes: list[int] = []  # those of them that are a power law's log10 amplitude
        self._signals: list[list[int]] = []  # for each: its places in `positions`, which are proposed together
        offsets = np.full((len(pulsar.terms), pulsar.size), -np.inf)
        slopes = []
        prior = parameters.prior
        term_of: list[int] = []
        for row, term in enumerate(pulsar.terms):
            positions = parameters.free_positions(term.indices)
            is_shared = any(parameters.free[position].pulsar is None for position in positions)
            if is_shared or not (len(positions) and term.is_log_linear):
                continue
            if term.process and term.process.spectrum.has_power_law and parameters.is_free(term.indices[0]):
                self.amplitudes.append(int(positions[0]))
            # The origin and a unit step in each parameter give the offsets and the slopes, with all frequencies on.
            continuous = positions[~prior.is_discrete[positions]]
            points = np.tile(np.where(prior.is_discrete, prior.high - 0.5, 0.0), (len(continuous) + 1, 1))
            points[np.arange(len(continuous)) + 1, continuous] = 1
            log_variances = np.log([term.variances(parameters.expand(point)) for point in points])
            offsets[row, term.columns] = log_variances[0]
            for stepped in log_variances[1:]:
                slopes.append(np.zeros(pulsar.size))
                slopes[-1][term.columns] = stepped - log_variances[0]
            if term.process and isinstance(term.process.spectrum, ChosenSpectrum):
                for thresholds in term.process.spectrum.thresholds(len(term.process.grid)):
                    slopes.append(np.zeros(pulsar.size))
                    slopes[-1][term.columns] = thresholds.repeat(2)
            places = list(range(len(self.positions), len(self.positions) + len(positions)))
            one_at_a_time = is_too_large([prior.priors[position] for position in positions])
            self._signals += [[place] for place in places] if one_at_a_time else [places]
            self.positions += positions.tolist()
            term_of += [row] * len(positions)
        leaf_of = np.array([term.leaf for term in pulsar.terms], dtype=np.intp)
        self._priors = [prior.priors[position] for position in self.positions]
        is_discrete = prior.is_discrete[self.positions]
        spans = np.array([(min(term.columns), max(term.columns) + 1) for term in pulsar.terms], dtype=np.uintp)
        self._terms = Terms(
            np.array(term_of), is_discrete, leaf_of, spans, pulsar.leaf_of_column, offsets, np.array(slopes)
        )
        self._pulsar = pulsar
        self._unswept_terms = [row for row in range(len(pulsar.terms)) if row not in term_of]
        self._first_positions = [self.positions[places[0]] for places in self._signals]
        self._proposals = KernelProposals(parameters, self.positions, self._find_groups, power_laws)

    def sweeps(self, settings: TurnSettings, visits: Indices, coupled_visits: int, joint_candidates: int) -> Sweeps:
        """Return sweeps that make so many `visits`, by free parameter.

        Signals that trade off against each other get at least `coupled_visits`, and in some of those they are
        proposed together, with so many `joint_candidates`.
        """
        kernels = settings.kernels(self._proposals)
        single_count = len(self._signals)
        joint_count = len(kernels.sizes) - single_count
        visits = visits[self._proposals.positions]
        coupled = kernels.members[single_count:]
        visits[coupled] = np.maximum(visits[coupled], coupled_visits)
        single_visits = visits[kernels.members[:single_count]].max(axis=1).tolist()
        candidates = [settings.candidates_for(position) for position in self._first_positions]
        effort = Effort(
            visits=np.array(single_visits + [JOINT if joint_candidates else 0] * joint_count),
            candidates=np.array(candidates + [joint_candidates] * joint_count),
            walks=settings.walks,
        )
        return Sweeps(kernels, effort)

    def state(self, values: Vector, common: SharedPrior) -> State:
        """Return the state of sweeps that start at these values. `update` fills in the variances that it moves."""
        variances = self._pulsar.variances(values, common, self._unswept_terms)
        return State(values[self._proposals.indices], variances, variances.sum(axis=0))

    def update(self, turn: Turn, state: State, on: Tree | Blocks, sweeps: Sweeps) -> tuple[float, BlockError | None]:
        """Sweep on the whole pulsar's tree or on its blocks. The state is changed, and the turn's values with it.

        Returns the gain in the approximate ln L; and on blocks, how much of that is their fitted error.
        """
        tallies = np.zeros((len(sweeps.kernels.sizes), TALLY_SIZE), np.intp)
        fitted = None
        if isinstance(on, Blocks):
            sums = np.empty((2, BINS))
            gain, fitted_error = sweep_on_blocks(turn.rng, on, self._terms, *sweeps, state, tallies, sums)
            fitted = BlockError(fitted_error, sums)
        else:
            gain = sweep_on_tree(turn.rng, on, self._terms, *sweeps, state, tallies)
        turn.values[self._proposals.indices] = state.point
        turn.record(self._first_positions, tallies.tolist())
        return gain, fitted

    def _find_groups(self, draws: Matrix) -> Groups:
        """Return the groups of parameters to propose together: each signal's, and then joint ones."""
        return self._signals + joint_groups(self._signals, draws, self._priors)
