"""The search for a posterior's modes, which a run makes once, from where its chains stand part way through burn-in."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from hpcpta.likelihood.protocol import Likelihood
from hpcpta.likelihood.reduced.batch import PulsarGaussians
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.model.array import Model
from hpcpta.model.parameters import Parameters
from hpcpta.quantities import Array, Matrix, Vector
from hpcpta.sampling.modes.block_search import BlockSearch, Start
from hpcpta.sampling.modes.blocks import SearchBlock, search_blocks
from hpcpta.sampling.modes.event_scan import EventScan
from hpcpta.sampling.modes.likelihoods import HeldArray, gaussians_at, overlaps_by_likelihood, without_correlations
from hpcpta.sampling.modes.mixture import BlockModes, Coordinates
from hpcpta.sampling.modes.peaks import Probe

T = TypeVar("T")
# Maps work over items, which may have costs, on whichever ranks it likes.
Share = Callable[[Callable[[Any], Any], Sequence[Any], Sequence[float] | None], list[Any]]
# From free vectors as rows, and the pulsar of each block that is searched: ln L, with a column for each block.
LogLikelihoods = Callable[[Matrix, list[Any]], Matrix]

STREAM = 0x6D6F6465  # sets the search's random streams apart from the chains'
EVENT_AXES = 0.03  # in standard coordinates: the guess at the widths of a scanned event, but for its date
# For sharing the blocks out among ranks, on which no result depends:
ARRAY_OPERATIONS = 1e7  # about as long as a pass over all pulsars' small matrices, which every likelihood makes
SWAPS_SHARE = 0.3  # of its likelihoods that a block of swaps takes, since most end at their first test


def search_for_modes(
    parameters: Parameters,
    likelihood: Likelihood,
    draws: Array,
    seed: int,
    share: Share,
    model: Model | None = None,
    reduced: ReducedLikelihood | None = None,
) -> list[BlockModes]:
    """Search each block of parameters over its whole prior, and return the modes of those in which chains need jumps.

    The search has random streams of its own, so it changes no draw of a posterior in which it finds nothing.

    Args:
        parameters: The model's parameters.
        likelihood: The run's likelihood, which is used only if there is no `reduced` one.
        draws: Recent points of some chains, as (chain, draw, parameter).
        seed: The run's seed.
        share: Does the work on each of some items. With several ranks, all make this call with the same arguments.
        model: The model, if the likelihood is one of pulsars.
        reduced: The reduced engine, if the run has one.
    """
    with np.errstate(all="ignore"):
        costs = {}
        if reduced:
            unbatched = np.flatnonzero(reduced.own_noise.is_unbatched).tolist()
            costs = {index: reduced.own_noise.unbatched(index).cost for index in unbatched}
        blocks = search_blocks(parameters, model, costs, draws)
        if not blocks:
            return []
        rough = without_correlations(reduced, draws[0, -1]) if reduced else likelihood
        # A rank for each chain factorises every pulsar here, and the others only those whose blocks they search.
        heights, gaussians = zip(*share(partial(_height, rough, parameters), list(draws[:, -1]), None), strict=True)
        highest_first = np.argsort(-np.nan_to_num(heights, nan=-math.inf), kind="stable")
        draws = draws[highest_first]
        held = HeldArray(reduced, draws[0, -1], _rng(seed), gaussians[highest_first[0]]) if reduced else None
        search = _Search(parameters, likelihood, model, reduced, held, draws, seed)

        # The blocks of batched pulsars go together, one of each pulsar at a time. Any other goes alone.
        teams: dict[Hashable, list[SearchBlock]] = defaultdict(list)
        for number, block in enumerate(blocks):
            is_batched = reduced and block.pulsar is not None and block.pulsar not in costs
            earlier = sum(other.pulsar == block.pulsar for other in blocks[:number])
            teams[("batched", earlier) if is_batched else number].append(block)
        efforts = [_effort(team[0], costs) for team in teams.values()]
        return [modes for of_team in share(search.modes_of, list(teams.values()), efforts) for modes in of_team]


def _height(likelihood: Likelihood, parameters: Parameters, point: Vector) -> tuple[float, PulsarGaussians | None]:
    """Return ln posterior at a free vector, with the pulsars' Gaussians there if the engine is the reduced one."""
    log_prior = parameters.prior.log_density(point)
    if not isinstance(likelihood, ReducedLikelihood):
        return likelihood(point) + log_prior, None
    gaussians = gaussians_at(likelihood, point)
    return likelihood(point, gaussians) + log_prior, gaussians


def _effort(block: SearchBlock, costs: dict[int, float]) -> float:
    """Return about how many operations the search of a block takes, given the costs of the pulsars in no batch."""
    cost = ARRAY_OPERATIONS if block.pulsar is None else costs.get(block.pulsar, ARRAY_OPERATIONS)
    return (cost + ARRAY_OPERATIONS) * block.likelihoods * (SWAPS_SHARE if block.only_swaps else 1)


def _rng(seed: int, *key: int) -> np.random.Generator:
    """Return the search's random stream for this key."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(STREAM, *key)))


class _Search:
    """Searches blocks of parameters, with all the others held at the last of the first chain's `draws`."""

    def __init__(
        self,
        parameters: Parameters,
        likelihood: Likelihood,
        model: Model | None,
        reduced: ReducedLikelihood | None,
        held: HeldArray | None,
        draws: Array,
        seed: int,
    ) -> None:
        self._parameters = parameters
        self._prior = parameters.prior
        self._likelihood = likelihood
        self._model = model
        self._reduced = reduced
        self._draws = draws
        self._point = draws[0, -1]
        self._seed = seed
        self._held = held

    def modes_of(self, blocks: Sequence[SearchBlock]) -> list[BlockModes]:
        """Search one block, or one of each of several pulsars, and return the modes of those that need jumps."""
        searches = [
            BlockSearch(
                block,
                Coordinates.of(self._prior, block.positions),
                self._draws[:, :, block.positions],
                _rng(self._seed, 0, *block.positions),
            )
            for block in blocks
        ]
        rough, exact = self._likelihoods(blocks)
        scanned = {search: starts for search in searches if (starts := self._scanned_starts(search)) is not None}
        peaks = self._answer({search: search.explore(starts) for search, starts in scanned.items()}, rough)
        if exact is not rough:
            peaks = self._answer({search: search.climb_again(peaks[search]) for search in peaks}, exact)
        return list(self._answer({search: search.weigh(peaks[search]) for search in peaks}, exact).values())

    def _likelihoods(self, blocks: Sequence[SearchBlock]) -> tuple[LogLikelihoods, ...]:
        """Return the likelihood by which the blocks' peaks are found, and that by which they are weighed.

        Each takes free vectors as rows and the blocks' pulsars, and returns a column for each. The two differ for the
        common spectra of a correlated process, whose peaks are found far more cheaply without the correlations.
        """
        held = self._held
        reduced = self._reduced
        if not (held and reduced):
            return (partial(_at_each, self._likelihood),) * 2
        first = blocks[0]
        if first.pulsar is not None and reduced.own_noise.is_unbatched[first.pulsar]:
            # It is built at the first point, since the scan of an event often ends the search of its block.
            of_block = cache(partial(held.of_block, first.pulsar, first.positions + first.switches))
            return (lambda points, pulsars: of_block()(points)[:, None],) * 2
        if first.pulsar is not None:
            return (held.of_pulsars,) * 2
        rough = without_correlations(reduced, self._point)
        is_common = all(self._parameters.free[position].pulsar is None for position in first.positions)
        exact = partial(_at_each, held.of_common_spectra(reduced) if is_common else reduced)
        if rough is reduced:
            return exact, exact
        return partial(_at_each, held.of_common_spectra(rough) if is_common else rough), exact

    def _answer(
        self, probes: dict[BlockSearch, Probe[T | None]], log_likelihoods: LogLikelihoods
    ) -> dict[BlockSearch, T]:
        """Give the probes of several blocks the log densities that they ask for, until each has its result.

        Returns those results that are not empty. Each call of the likelihood serves a point of every block.
        """
        results = {}
        answers: dict[BlockSearch, Any] = dict.fromkeys(probes)
        while True:
            questions = {}
            for search, answer in answers.items():
                try:
                    questions[search] = probes[search].send(answer)
                except StopIteration as stop:
                    results[search] = stop.value
            if not questions:
                return {search: results[search] for search in probes if results[search]}
            answers = self._log_densities(questions, log_likelihoods)

    def _log_densities(
        self, questions: dict[BlockSearch, Matrix], log_likelihoods: LogLikelihoods
    ) -> dict[BlockSearch, Vector]:
        """Return ln of each block's density in standard coordinates, at the points that it asks for."""
        prior = self._prior
        points = np.tile(self._point, (max(map(len, questions.values())), 1))
        for search, standard in questions.items():
            points[: len(standard), search.block.positions] = search.coordinates.values(standard)
            points[:, search.block.switches] = 1
        is_outside = (points < prior.low) | (points > prior.high)
        points = np.where(is_outside, self._point, points)
        is_needed = ~is_outside.any(axis=1) | (len(questions) > 1)
        columns = np.full((len(questions), len(points)), -math.inf)
        if is_needed.any():
            columns[:, is_needed] = log_likelihoods(points[is_needed], [search.block.pulsar for search in questions]).T
        log_priors = np.zeros(points.shape) if prior.is_flat else np.array(list(map(prior.log_densities, points)))
        log_priors[is_outside] = -math.inf
        answers = {}
        for (search, standard), column in zip(questions.items(), columns, strict=True):
            rows = len(standard)
            log_densities = column[:rows] + log_priors[:rows, search.block.positions].sum(axis=1)
            log_densities += search.coordinates.log_jacobian(standard)
            answers[search] = np.where(np.isfinite(log_densities), log_densities, -math.inf)
            search.likelihoods += rows
        return answers

    def _scanned_starts(self, search: BlockSearch) -> list[Start] | None:
        """Scan each event of a block over its dates, and return a start for a climb wherever it fits well.

        Returns None if the scan shows that the block needs no further search.
        """
        block = search.block
        positions = np.array(block.positions)
        owners = {self._parameters.free[position].pulsar for position in positions}
        pulsars = [index for index in owners if index is not None]
        starts = []
        is_known = len(block.signals) == 1  # whether the block is one event, and every chain has been wherever it fits
        for index in sorted(pulsars) if self._model and not block.only_swaps else ():
            assert self._model
            pulsar = self._model.pulsars[index]
            for delay in pulsar.delays:
                if not EventScan.applies_to(delay, self._parameters):
                    continue
                scan = EventScan(delay, self._parameters, pulsar.metadata)
                if scan.date not in block.positions:
                    continue
                overlaps = self._held.event_overlaps(index, delay) if self._held else None
                overlaps = overlaps or overlaps_by_likelihood(partial(self._of_one_pulsar, index), scan)
                points = scan.candidates(_rng(self._seed, 1, scan.date), self._point, overlaps)
                is_known &= scan.has_visited(self._draws, points) and (len(points) == 1 or block.is_costly)
                axes = np.diag(np.where(positions == scan.date, 0.3 / scan.bins, EVENT_AXES))
                starts += [(search.coordinates.standard(point[positions]).clip(-5, 5), axes) for point in points]
        return None if starts and is_known else starts

    def _of_one_pulsar(self, index: int, points: Matrix) -> Vector:
        """Return ln L at free vectors that differ from the held one only in this pulsar's parameters."""
        return (self._held.of_pulsars(points, [index]) if self._held else _at_each(self._likelihood, points, []))[:, 0]


def _at_each(likelihood: Callable[[Vector], float], points: Matrix, pulsars: Sequence[int | None]) -> Matrix:
    """Return the whole array's ln L at each of the free vectors, as one column, whatever the pulsars."""
    return np.array([[likelihood(point)] for point in points])
