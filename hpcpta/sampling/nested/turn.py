"""One pulsar's turn in a step: what its moves are given, and what they change."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from hpcpta.likelihood.reduced.nested_pulsar import Surroundings
from hpcpta.quantities import Indices, Mask, Matrix, Vector

MOST_CANDIDATES = 8
STAY = 0.12  # the chance that a visit moves nothing, which sets the count of its candidates


@dataclass(frozen=True)
class Tuning:
    """What the sampler has learnt. Visits and acceptance are by parameter."""

    archive: Matrix
    visits: Indices  # in each step
    coupled_visits: Indices  # the least, for a part that trades off against another
    acceptance: Vector  # of the independent candidates, at the first entry of their part
    is_stuck: Mask  # whether it has ever been found very slow
    faintness: Vector  # by pulsar
    walks: int  # steps of a random walk in each visit
    is_learning: bool  # the sweeps are then not corrected
    is_rough: bool  # the summaries then leave out the faint columns too
    explores: bool  # whether to look for modes in which processes trade places
    priors: Matrix | None  # as in JointPrior.table_at

    def count_for(self, entry: int) -> int:
        """Of the candidates in a visit."""
        acceptance = min(0.9, max(0.01, self.acceptance[entry]))
        return min(MOST_CANDIDATES, math.ceil(math.log(STAY) / math.log1p(-acceptance)))


@dataclass
class Turn:
    rng: np.random.Generator
    values: Vector
    around: Surroundings
    tuning: Tuning
    counts: Counter[str] = field(default_factory=Counter)
    acceptance: dict[int, float] = field(default_factory=dict)  # in this turn, as in Tuning
    error: float = math.nan  # of the sweeps' gain in ln L

    def note(self, entry: int | None, tried: int, accepted: int, steps: int, steps_accepted: int, failed: int) -> None:
        self.counts["pulsar_tried"] += tried + steps
        self.counts["pulsar_accepted"] += accepted + steps_accepted
        self.counts["failed"] += failed
        if tried and entry is not None:
            self.acceptance[entry] = accepted / tried
