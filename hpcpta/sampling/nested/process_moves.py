"""Prepares the sweeps over a pulsar's processes and ECORRs: which parameters move together, and how hard they try."""

from itertools import combinations, zip_longest

import numpy as np
from scipy.special import ndtri

from hpcpta.likelihood.reduced.leaf_tree import Tree
from hpcpta.likelihood.reduced.nested_pulsar import NestedPulsar
from hpcpta.model.parameters import Parameters
from hpcpta.quantities import Matrix
from hpcpta.sampling.convergence import rank_correlations, ranks
from hpcpta.sampling.nested.proposals import Groups, Proposals
from hpcpta.sampling.nested.sweeps import JOINT, Effort, Terms, sweep_through
from hpcpta.sampling.nested.turn import Turn

MOST_TOGETHER = 6  # parameters. A longer part, such as a free spectrum, moves one parameter at a time
LEAST_COUPLING = 0.4  # the rank correlation in burn-in, from which two parts also move jointly
JOINT_CANDIDATES = 4
TAIL, FAR_OUT = 6, 1.45  # points at an end, and their mean normal score


class ProcessMoves:
    """For the spectra whose logarithm is linear in their parameters."""

    def __init__(self, pulsar: NestedPulsar, parameters: Parameters) -> None:
        self.entries: list[int] = []
        self._parts: list[list[int]] = []
        offsets, slopes, term_of = np.full((len(pulsar.terms), pulsar.size), -np.inf), [], list[int]()
        for row, term in enumerate(pulsar.terms):
            own = parameters.entries_of(term.slots)
            if not (len(own) and term.is_log_linear):
                continue
            points = np.zeros((len(own) + 1, len(parameters.free)))
            points[np.arange(len(own)) + 1, own] = 1
            logs = np.log([term.variances(parameters.expand(point)) for point in points])
            offsets[row, term.columns], places = logs[0], list(range(len(self.entries), len(self.entries) + len(own)))
            for changed in logs[1:]:
                slopes.append(np.zeros(pulsar.size))
                slopes[-1][term.columns] = changed - logs[0]
            self._parts += [places] if len(own) <= MOST_TOGETHER else [[place] for place in places]
            self.entries, term_of = self.entries + own.tolist(), term_of + [row] * len(own)
        leaves = np.array([term.leaf for term in pulsar.terms], dtype=np.intp)
        self._terms = Terms(np.array(term_of), leaves, pulsar.leaf_of_column, offsets, np.array(slopes))
        self._proposals = Proposals(parameters, self.entries, self._groups)

    def make(self, turn: Turn, tree: Tree, jointly: bool = True) -> float:
        """Changes the turn's values, and the tree's variances with them. Returns the gain in the approximate ln L."""
        kernels, tuning, slots = self._proposals.kernels(turn.tuning), turn.tuning, self._proposals.slots
        joints, firsts = len(kernels.sizes) - len(self._parts), [self.entries[part[0]] for part in self._parts]
        wanted, coupled = tuning.visits[self._proposals.entries], kernels.members[len(firsts) :]
        wanted[coupled] = np.maximum(wanted[coupled], jointly * tuning.coupled_visits[firsts[0]])
        visits = np.array([*wanted[kernels.members[: len(firsts)]].max(axis=1).tolist(), *[JOINT * jointly] * joints])
        counts = np.array([*map(tuning.count_for, firsts), *[JOINT_CANDIDATES] * joints])
        effort, point = (
            Effort(visits, counts, tuning.walks, np.zeros((len(visits), 5), np.intp)),
            turn.values[slots],
        )
        gain = sweep_through(turn.rng, tree, self._terms, kernels, effort, point)
        turn.values[slots], tally = point, effort.tally.tolist()
        for entry, row in zip_longest(firsts, tally):
            turn.note(entry, *row)
        return gain

    def _groups(self, points: Matrix) -> Groups:
        """The parts, and then joint moves for those that trade off, from the closest pair down."""
        links = np.maximum(abs(rank_correlations(points)), _tail_links(points))
        clusters: dict[int, tuple[int, ...]] = {index: (index,) for index in range(len(self._parts))}
        pairs = {(a, b): links[self._parts[a]][:, self._parts[b]].max() for a, b in combinations(clusters, 2)}
        for a, b in sorted((pair for pair in pairs if pairs[pair] > LEAST_COUPLING), key=lambda pair: -pairs[pair]):
            joined = tuple(sorted({*clusters[a], *clusters[b]}))
            if sum(len(self._parts[index]) for index in joined) <= MOST_TOGETHER:
                clusters |= dict.fromkeys(joined, joined)
        joints = sorted({cluster for cluster in clusters.values() if len(cluster) > 1})
        return self._parts + [[place for index in joint for place in self._parts[index]] for joint in joints]


def _tail_links(points: Matrix) -> Matrix:
    """Two processes may trade places in a rare mode, which hardly shows in their correlation.

    So this is how far out one parameter lies where the other is at its ends, scaled as a correlation is.
    """
    if len(points) < 10 * TAIL:
        return np.zeros((points.shape[1],) * 2)
    order, scores = np.argsort(points, axis=0), ndtri(0.5 + ranks(points) / len(points))
    links = np.maximum(*(abs(scores[ends].mean(axis=0)) for ends in (order[:TAIL], order[-TAIL:])))
    return LEAST_COUPLING * np.maximum(links, links.T) / FAR_OUT
