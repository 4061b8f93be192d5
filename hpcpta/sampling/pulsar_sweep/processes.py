"""Prepares the sweeps over a pulsar's processes and ECORRs: which parameters move together, and how often."""

from collections.abc import Collection
from itertools import combinations, zip_longest

import numpy as np
from scipy.special import ndtri

from hpcpta.likelihood.reduced.collapsed_pulsar import CollapsedPulsar
from hpcpta.likelihood.reduced.leaf_tree import Tree
from hpcpta.model.parameters import Parameters
from hpcpta.quantities import Matrix
from hpcpta.sampling.convergence import rank_correlations, ranks
from hpcpta.sampling.proposals.kernel_density import Groups, KernelProposals
from hpcpta.sampling.pulsar_sweep.leaf_sweeps import JOINT, Effort, Terms, run_sweeps
from hpcpta.sampling.pulsar_sweep.turn import TALLY_SIZE, Turn

MOST_TOGETHER = 6  # parameters in one proposal. A signal with more, such as a free spectrum, moves them one at a time
LEAST_COUPLING = 0.4  # the rank correlation in burn-in from which two signals also get joint proposals
JOINT_CANDIDATES = 4  # in a visit to a joint group
TAIL_DRAWS = 6  # that make up each tail of a parameter's draws
FAR_OUT = 1.45  # the mean normal score of another parameter at those draws, from which the two count as coupled


class ProcessUpdates:
    """Updates the parameters of a pulsar's processes and ECORRs, wherever ln of their variances is linear in them.

    A process with a parameter that other pulsars share is left out.
    """

    def __init__(
        self, pulsar: CollapsedPulsar, parameters: Parameters, power_laws: Collection[tuple[int, ...]]
    ) -> None:
        self.positions: list[int] = []  # of the free parameters that it updates
        self.amplitudes: list[int] = []  # those of them that are a power law's log10 amplitude
        self._blocks: list[list[int]] = []  # places in `positions` that are proposed together
        offsets = np.full((len(pulsar.terms), pulsar.size), -np.inf)
        slopes = []
        term_of: list[int] = []
        for row, term in enumerate(pulsar.terms):
            positions = parameters.free_positions(term.indices)
            is_shared = any(parameters.free[position].pulsar is None for position in positions)
            if is_shared or not (len(positions) and term.is_log_linear):
                continue
            if term.process and term.process.spectrum.has_power_law and parameters.is_free(term.indices[0]):
                self.amplitudes.append(int(positions[0]))
            # The origin and a unit step in each parameter give the offsets and the slopes.
            points = np.zeros((len(positions) + 1, len(parameters.free)))
            points[np.arange(len(positions)) + 1, positions] = 1
            log_variances = np.log([term.variances(parameters.expand(point)) for point in points])
            offsets[row, term.columns] = log_variances[0]
            for stepped in log_variances[1:]:
                slopes.append(np.zeros(pulsar.size))
                slopes[-1][term.columns] = stepped - log_variances[0]
            places = list(range(len(self.positions), len(self.positions) + len(positions)))
            self._blocks += [places] if len(positions) <= MOST_TOGETHER else [[place] for place in places]
            self.positions += positions.tolist()
            term_of += [row] * len(positions)
        leaf_of = np.array([term.leaf for term in pulsar.terms], dtype=np.intp)
        self._terms = Terms(np.array(term_of), leaf_of, pulsar.leaf_of_column, offsets, np.array(slopes))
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
        joint_groups = len(kernels.sizes) - blocks
        visits = settings.visits[self._proposals.positions]
        if jointly:
            coupled = kernels.members[blocks:]
            visits[coupled] = np.maximum(visits[coupled], settings.coupled_visits[first_positions[0]])
        block_visits = visits[kernels.members[:blocks]].max(axis=1).tolist()
        effort = Effort(
            visits=np.array(block_visits + [JOINT if jointly else 0] * joint_groups),
            candidates=np.array([*map(settings.candidates_for, first_positions), *[JOINT_CANDIDATES] * joint_groups]),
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
        """Return the groups of parameters to propose together: each signal's, and then joint ones.

        Signals that are coupled in the draws are joined from the closest pair down, up to MOST_TOGETHER parameters.
        """
        blocks = self._blocks
        couplings = np.maximum(abs(rank_correlations(draws)), _tail_couplings(draws))
        cluster_of: dict[int, tuple[int, ...]] = {block: (block,) for block in range(len(blocks))}
        strengths = {(a, b): couplings[blocks[a]][:, blocks[b]].max() for a, b in combinations(cluster_of, 2)}
        coupled = [pair for pair in strengths if strengths[pair] > LEAST_COUPLING]
        for a, b in sorted(coupled, key=lambda pair: -strengths[pair]):
            joined = tuple(sorted({*cluster_of[a], *cluster_of[b]}))
            if sum(len(blocks[block]) for block in joined) <= MOST_TOGETHER:
                cluster_of |= dict.fromkeys(joined, joined)
        clusters = sorted({cluster for cluster in cluster_of.values() if len(cluster) > 1})
        return blocks + [[place for block in cluster for place in blocks[block]] for cluster in clusters]


def _tail_couplings(draws: Matrix) -> Matrix:
    """Return, for each pair of parameters, how far out one lies where the other is in a tail of (draws, parameters).

    Two processes may trade places in a rare mode, which hardly shows in their correlation. The result is scaled so
    that it can be set beside a rank correlation.
    """
    if len(draws) < 10 * TAIL_DRAWS:
        return np.zeros((draws.shape[1],) * 2)
    order = np.argsort(draws, axis=0)
    scores = ndtri(0.5 + ranks(draws) / len(draws))
    in_low_tail = abs(scores[order[:TAIL_DRAWS]].mean(axis=0))
    in_high_tail = abs(scores[order[-TAIL_DRAWS:]].mean(axis=0))
    distances = np.maximum(in_low_tail, in_high_tail)
    return LEAST_COUPLING * np.maximum(distances, distances.T) / FAR_OUT
