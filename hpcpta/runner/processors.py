"""Tells whether a checkpoint was written by the same kind of processor as this job has."""

import zlib
from functools import cache

import numpy as np
from scipy import linalg

from hpcpta.parallel.ranks import Ranks

MIXED = "mixed"  # the mark of a job whose ranks differ


def rounding_of(ranks: Ranks) -> str:
    """Return a mark that is the same for jobs whose ranks all find the same eigenvectors, to the last bit."""
    marks = set(ranks.allgather(_own_rounding()))
    return marks.pop() if len(marks) == 1 else MIXED


def is_same_processor(stored_rounding: str | None, rounding: str) -> bool:
    """Return whether a job finds the very eigenvectors that a checkpoint's writer did, given the marks of both."""
    return stored_rounding == rounding != MIXED


@cache
def _own_rounding() -> str:
    """Return a checksum of the eigenvectors that this processor finds for a fixed matrix."""
    matrix = np.random.default_rng(0).integers(-99, 99, (64, 64)) / 7
    return f"{zlib.crc32(linalg.eigh(matrix)[1].tobytes()):08x}"
