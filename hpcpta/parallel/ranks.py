"""A set of ranks: an MPI communicator, or this process alone."""

import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from hpcpta.errors import EXPECTED, InputError, OutputError, StoppedError

T = TypeVar("T")
R = TypeVar("R")

MOST_SUMMED_BYTES = 1 << 30  # in one message


class Ranks:
    """Every method is collective: all ranks call it, in the same order."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.messages: Any = None if comm is None else _for_any_size(comm)  # for pickled ones
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.is_root = self.rank == 0

    def broadcast(self, value: T) -> T:
        return value if self.size == 1 else self.messages.bcast(value)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on the root, and an empty list elsewhere."""
        return [value] if self.size == 1 else self.messages.gather(value) or []

    def allgather(self, value: T) -> list[T]:
        return self.broadcast(self.gather(value))  # pkl5's own has every rank write to every other

    def scatter(self, values: Sequence[T] | None) -> T:
        return values[0] if values and self.size == 1 else self.messages.scatter(values)

    def sum(self, value: T) -> T:
        """The same on every rank to the last bit, which an MPI allreduce does not promise."""
        if self.size == 1:
            return value
        if getattr(value, "nbytes", 0) > MOST_SUMMED_BYTES:  # pkl5 has no reduce of its own
            return self._sum_in_halves(value)
        return self.comm.bcast(self.comm.reduce(value))

    def _sum_in_halves(self, array: Any) -> Any:
        total, flat, half = array.copy(), array.ravel(), array.size // 2
        for part in (slice(half), slice(half, None)):
            total.ravel()[part] = self.sum(flat[part])
        return total

    @contextmanager
    def split(self, group: int) -> Iterator["Ranks"]:
        """The ranks that name the same group as this one."""
        part = Ranks(self.comm.Split(group, self.rank) if self.size > 1 else None)
        try:
            yield part
        finally:
            if part.comm is not None:
                part.comm.Free()

    def agree(self, work: Callable[[], T]) -> T:
        """Do this rank's work. If any rank meets bad input, cannot write or has to stop, all raise that error."""
        try:
            result, error = work(), None
        except EXPECTED as raised:
            error = raised
        if self.sum(error is not None):
            first = min(filter(None, self.allgather(error)), key=lambda each: isinstance(each, StoppedError))
            first.on_every_rank = True
            raise first
        return result

    def on_root(self, work: Callable[[], T]) -> T:
        """Have the root do the work, and give every rank its result or its error."""
        return self.broadcast(self.agree(work if self.is_root else lambda: None))  # type: ignore[return-value]

    def share_out(self, work: Callable[[T], R], items: Sequence[T], costs: Sequence[float] | None = None) -> list[R]:
        """Work on each item on one rank, and give every rank all the results, in order."""
        return self.broadcast(self.collect(work, items, costs))

    def collect(self, work: Callable[[T], R], items: Sequence[T], costs: Sequence[float] | None = None) -> list[R]:
        """Likewise, but for the root alone."""
        loads, mine = [0.0] * self.size, []
        costs = costs or [1.0] * len(items)
        for index in sorted(range(len(items)), key=lambda index: -costs[index]):
            idlest = loads.index(min(loads))
            loads[idlest] += costs[index]
            if idlest == self.rank:
                mine.append(index)
        results = self.agree(lambda: {index: work(items[index]) for index in sorted(mine)})
        merged = {index: result for part in self.gather(results) for index, result in part.items()}
        return [merged[index] for index in sorted(merged)]

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """End the whole job on an error that only this rank has met, since the others would wait for it for ever."""
        try:
            yield
        except BaseException as error:
            if self.size == 1 or getattr(error, "on_every_rank", False):
                raise
            expected = isinstance(error, InputError | OutputError)
            print(f"rank {self.rank} failed: {error if expected else traceback.format_exc()}", file=sys.stderr)
            sys.stderr.flush()
            self.comm.Abort(2 if isinstance(error, InputError) else 1)


def _for_any_size(comm: Any) -> Any:
    """The same communicator. Before MPI 4, a plain one's pickled messages end at 2 GiB."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)
