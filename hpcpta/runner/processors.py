"""Lets chains go on from a checkpoint that another kind of processor wrote."""

import zlib
from collections.abc import Iterable
from functools import cache

import numpy as np
from scipy import linalg

from hpcpta.parallel.ranks import Ranks
from hpcpta.sampling.chain import Chain

MIXED = "mixed"
# These are in terms of the correlation's eigenvectors, whose signs another processor often gives otherwise.
# The samplers work them out again where they are absent.
BOUND_TO_PROCESSOR = ("amplitudes", "carry_means")


def rounding_of(ranks: Ranks) -> str:
    """The same for jobs whose ranks all find the same eigenvectors, to the last bit."""
    marks = set(ranks.allgather(_own_rounding()))
    return marks.pop() if len(marks) == 1 else MIXED


def carry_over(chains: Iterable[Chain], stored: str | None, current: str) -> None:
    if stored is not None and (stored != current or current == MIXED):
        for chain in chains:
            chain.memory = {key: value for key, value in chain.memory.items() if key not in BOUND_TO_PROCESSOR}


@cache
def _own_rounding() -> str:
    matrix = np.random.default_rng(0).integers(-99, 99, (64, 64)) / 7
    return f"{zlib.crc32(linalg.eigh(matrix)[1].tobytes()):08x}"
