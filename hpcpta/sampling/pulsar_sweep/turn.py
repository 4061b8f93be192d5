"""One pulsar's turn in a step of the collapsed Gibbs sampler: what its updates are given, and what they change."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcpta.likelihood.reduced.collapsed_pulsar import SharedPrior
from hpcpta.quantities import Indices, Mask, Matrix, Vector
from hpcpta.sampling.proposals.kernel_density import KernelProposals, Kernels

MOST_CANDIDATES = 8  # independent ones, in one visit to a signal
STAY_PROBABILITY = 0.12  # that a visit rejects all its independent candidates, which sets how many it makes

# The entries of a tally: independent candidates tried and accepted, random-walk steps likewise, and failed likelihoods.
TRIED, ACCEPTED, STEPS_TRIED, STEPS_ACCEPTED, FAILED = range(5)
TALLY_SIZE = 5


@dataclass(frozen=True, eq=False)
class TurnSettings:
    """How the pulsars are updated in one step. A *visit* is a few proposals for the parameters of one signal."""

    draws: Matrix  # of burn-in, to which the proposals are fitted
    block_draws: Matrix  # those about which large pulsars' blocks are built
    error_fits: Mapping[int, Matrix]  # by pulsar: of its blocks' error, once there is one
    visits: Indices  # by parameter
    block_visits: Indices  # by parameter: those of a turn on the pulsar's blocks
    coupled_visits: Indices  # by parameter: the fewest for a signal that trades off against another
    acceptance: Vector  # of a signal's independent candidates, at the position of its first parameter
    is_stuck: Mask  # by parameter: whether it has ever been found to mix very slowly
    rounds_on_blocks: Indices  # by pulsar: the fewest in a turn if it has blocks, or 0 if it is not to have any
    negligible_levels: Vector  # by pulsar: sweeps leave out columns below this multiple of what the data barely see
    walks: int  # random-walk steps in each visit
    is_adapting: bool  # the sweeps are then not corrected by the exact likelihood
    is_approximate: bool  # the pulsar's final matrix then leaves out the negligible columns too
    explores: bool  # whether to look for modes in which processes trade places
    prior_table: Matrix | None  # JointPrior.table_at of the chain's point

    def candidates_for(self, position: int) -> int:
        """Return how many independent candidates a visit makes for the signal whose first parameter this is."""
        acceptance = min(0.9, max(0.01, self.acceptance[position]))
        return min(MOST_CANDIDATES, math.ceil(math.log(STAY_PROBABILITY) / math.log1p(-acceptance)))

    def kernels(self, proposals: KernelProposals) -> Kernels:
        """Return the kernel density estimates from which these proposals draw in this step."""
        return proposals.kernels(self.draws, self.prior_table)


class BlockError(NamedTuple):
    """The gain in the exact ln L between two points, less the blocks' gain. It is either measured or fitted."""

    error: float
    sums: Matrix  # (2, BINS): the bins' sums at the two points


@dataclass
class Turn:
    """The state of one pulsar while its parameters are updated, and the statistics of those updates."""

    rng: np.random.Generator
    values: Vector  # of all the model's parameters, fixed ones too
    common: SharedPrior  # what the common processes add to this pulsar
    settings: TurnSettings
    counts: Counter[str] = field(default_factory=Counter)
    acceptance: dict[int, float] = field(default_factory=dict)  # in this turn, as in TurnSettings
    error: float = math.nan  # of the sweeps' approximate gain in ln L
    block_errors: list[BlockError] = field(default_factory=list)  # one for each exact test of sweeps on the blocks

    def record(self, positions: Sequence[int], tallies: Sequence[Sequence[int]]) -> None:
        """Add tallies of proposals to the counts, and note the acceptance of the signals that begin at `positions`.

        Any further tallies are those of joint proposals.
        """
        totals = list(map(sum, zip(*tallies, strict=True)))
        self.counts["pulsar_tried"] += totals[TRIED] + totals[STEPS_TRIED]
        self.counts["pulsar_accepted"] += totals[ACCEPTED] + totals[STEPS_ACCEPTED]
        self.counts["failed"] += totals[FAILED]
        for position, tally in zip(positions, tallies, strict=False):
            if tally[TRIED]:
                self.acceptance[position] = tally[ACCEPTED] / tally[TRIED]

    def record_test(self, kind: str, accepted: bool) -> None:
        """Count one test of some sweeps by the exact likelihood."""
        self.counts[f"{kind}_tried"] += 1
        self.counts[f"{kind}_accepted"] += int(accepted)
