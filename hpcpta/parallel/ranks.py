"""A set of ranks: an MPI communicator, or this process alone."""

import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from hpcpta.errors import EXPECTED, InputError, OutputError, StoppedError
from hpcpta.parallel.balance import by_falling_cost

T = TypeVar("T")
R = TypeVar("R")

MOST_SUMMED_BYTES = 1 << 30  # a larger array is summed in pieces, since a message ends at 2 GiB before MPI 4


class Ranks:
    """The ranks of an MPI communicator, or this process alone if there is none.

    Every method is collective: all ranks call it, in the same order.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.messages: Any = None if comm is None else _without_size_limit(comm)  # for pickled objects
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.is_root = self.rank == 0

    def broadcast(self, value: T) -> T:
        """Return the root's `value` on every rank."""
        return value if self.size == 1 else self.messages.bcast(value)

    def gather(self, value: T) -> list[T]:
        """Return the list of all ranks' values on the root, and an empty list on the other ranks."""
        return [value] if self.size == 1 else self.messages.gather(value) or []

    def allgather(self, value: T) -> list[T]:
        """Return the list of all ranks' values on every rank."""
        return self.broadcast(self.gather(value))  # pkl5's own has every rank write to every other

    def scatter(self, values: Sequence[T] | None) -> T:
        """Return this rank's item of `values`, a list with one item for each rank that only the root need give."""
        return values[0] if values and self.size == 1 else self.messages.scatter(values)

    def sum(self, value: T) -> T:
        """Return the sum of all ranks' values. It is the same on each to the last bit, unlike an MPI allreduce."""
        if self.size == 1:
            return value
        if getattr(value, "nbytes", 0) > MOST_SUMMED_BYTES:  # pkl5 has no reduce of its own
            return self._sum_in_halves(value)
        return self.comm.bcast(self.comm.reduce(value))

    def _sum_in_halves(self, array: Any) -> Any:
        """Return the sum over ranks of an array that is too large for one MPI message, half of it at a time."""
        total = array.copy()
        flat = array.ravel()
        middle = array.size // 2
        for half in (slice(middle), slice(middle, None)):
            total.ravel()[half] = self.sum(flat[half])
        return total

    @contextmanager
    def split(self, group: int) -> Iterator["Ranks"]:
        """Yield the ranks that give the same `group` number as this one, and free their communicator afterwards."""
        members = Ranks(self.comm.Split(group, self.rank) if self.size > 1 else None)
        try:
            yield members
        finally:
            if members.comm is not None:
                members.comm.Free()

    def agree(self, work: Callable[[], T]) -> T:
        """Return `work()` on each rank. If any rank meets bad input, cannot write or must stop, all raise its error."""
        error = None
        try:
            result = work()
        except EXPECTED as raised:
            error = raised
        if self.sum(error is not None):
            errors = [raised for raised in self.allgather(error) if raised]
            first = min(errors, key=lambda raised: isinstance(raised, StoppedError))  # a failure comes before a stop
            first.on_every_rank = True
            raise first
        return result

    def on_root(self, work: Callable[[], T]) -> T:
        """Call `work` on the root alone, and return its result, or raise its error, on every rank."""
        return self.broadcast(self.agree(work if self.is_root else lambda: None))  # type: ignore[return-value]

    def share_out(self, work: Callable[[T], R], items: Sequence[T], costs: Sequence[float] | None = None) -> list[R]:
        """Call `work` on each item on one rank, balancing the `costs`. Return all results in order, on every rank."""
        return self.broadcast(self.collect(work, items, costs))

    def collect(self, work: Callable[[T], R], items: Sequence[T], costs: Sequence[float] | None = None) -> list[R]:
        """Call `work` on each item on one rank. Return all results in order on the root, and an empty list elsewhere.

        The items are assigned in order of falling cost, each to the rank with the least load so far. The root has other
        duties, so the last rank gets the first item.
        """
        owners = by_falling_cost(costs or [1.0] * len(items), [0.0] * self.size)
        local_indices = [index for index, owner in enumerate(owners) if owner == self.size - 1 - self.rank]
        local_results = self.agree(lambda: {index: work(items[index]) for index in local_indices})
        merged = {index: result for results in self.gather(local_results) for index, result in results.items()}
        return [merged[index] for index in sorted(merged)]

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Abort the whole MPI job on an error that only this rank met, since the others would wait for it for ever."""
        try:
            yield
        except BaseException as error:
            if self.size == 1 or getattr(error, "on_every_rank", False):
                raise
            expected = isinstance(error, InputError | OutputError)
            print(f"rank {self.rank} failed: {error if expected else traceback.format_exc()}", file=sys.stderr)
            sys.stderr.flush()
            self.comm.Abort(2 if isinstance(error, InputError) else 1)


def _without_size_limit(comm: Any) -> Any:
    """Return a view of the communicator that can send pickled objects above 2 GiB, the limit before MPI 4."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)
