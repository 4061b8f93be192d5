"""Prepares the sweeps over a pulsar's processes and ECORRs: which parameters move together, and how often."""

from collections.abc import Collection
from itertools import zip_longest

import numpy as np

from hpcpta.likelihood.reduced.collapsed_pulsar import CollapsedPulsar
from hpcpta.likelihood.reduced.leaf_tree import Tree
from hpcpta.model.noise_choice import ChosenSpectrum
from hpcpta.model.parameters import Parameters
from hpcpta.quantities import Matrix
from hpcpta.sampling.proposals.joint_groups import joint_groups
from hpcpta.sampling.proposals.kernel_density import Groups, KernelProposals
from hpcpta.sampling.proposals.kernel_fit import is_too_large
from hpcpta.sampling.pulsar_sweep.leaf_sweeps import JOINT, Effort, Terms, run_sweeps
from hpcpta.sampling.pulsar_sweep.turn import TALLY_SIZE, Turn

JOINT_CANDIDATES = 10  # in a visit to a joint group. Few are accepted, and it takes many to leave a minor mode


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
        self._blocks: list[list[int]] = []  # places in `positions` that are proposed together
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
            self._blocks += [[place] for place in places] if one_at_a_time else [places]
            self.positions += positions.tolist()
            term_of += [row] * len(positions)
        leaf_of = np.array([term.leaf for term in pulsar.terms], dtype=np.intp)
        self._priors = [prior.priors[position] for position in self.positions]
        is_discrete = prior.is_discrete[self.positions]
        self._terms = Terms(np.array(term_of), is_discrete, leaf_of, pulsar.leaf_of_column, offsets, np.array(slopes))
        self._proposals = KernelProposals(parameters, self.positions, self._find_groups, power_laws)

    def update(self, turn: Turn, tree: Tree, jointly: bool = True) -> float:
        """Sweep over the pulsar's processes, and return the gain in the approximate ln L.

        The turn's values are changed, and the tree's variances with them. Signals that trade off against each other
        are also proposed together, if `jointly`.
        """
        settings = turn.settings
        kernels = settings.kernels(self._proposals)
        first_positions = [self.positions[block[0]] for block in self._blocks]
        blocks = len(self._blocks)
        joint_count = len(kernels.sizes) - blocks
        visits = settings.visits[self._proposals.positions]
        if jointly:
            coupled = kernels.members[blocks:]
            visits[coupled] = np.maximum(visits[coupled], settings.coupled_visits[first_positions[0]])
        block_visits = visits[kernels.members[:blocks]].max(axis=1).tolist()
        effort = Effort(
            visits=np.array(block_visits + [JOINT if jointly else 0] * joint_count),
            candidates=np.array([*map(settings.candidates_for, first_positions), *[JOINT_CANDIDATES] * joint_count]),
            walks=settings.walks,
            tally=np.zeros((len(kernels.sizes), TALLY_SIZE), np.intp),
        )
        point = turn.values[self._proposals.indices]
        gain = run_sweeps(turn.rng, tree, self._terms, kernels, effort, point)
        turn.values[self._proposals.indices] = point
        for position, tally in zip_longest(first_positions, effort.tally.tolist()):
            turn.record(position, tally)
        return gain

    def _find_groups(self, draws: Matrix) -> Groups:
        """Return the groups of parameters to propose together: each signal's, and then joint ones."""
        return self._blocks + joint_groups(self._blocks, draws, self._priors)
