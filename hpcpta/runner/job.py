"""What every command needs around it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before its threads can be limited)
from threadpoolctl import threadpool_limits

from hpcpta.parallel.launch import ranks_of
from hpcpta.parallel.ranks import Ranks


@contextmanager
def working(comm: Any) -> Iterator[Ranks]:
    """The ranks, which fail together. Each has one BLAS thread, so they never compete and always round alike."""
    ranks = ranks_of(comm)
    with ranks.failing_together(), threadpool_limits(1):
        yield ranks
