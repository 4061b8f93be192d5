"""Hands out items to rank groups as these fall free, and brings each result to the root at once."""

import threading
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from hpcpta.errors import InputError
from hpcpta.parallel.ranks import Ranks

R = TypeVar("R")

POLL_S = 0.001
MOST_SERVED_IN_PASSING = 32  # with more lone ranks than this to serve, the root takes no items itself


def deal(
    count: int,
    work: Callable[[int], R | None],
    keep: Callable[[R], None],
    stopping: Callable[[], bool],
    ranks: Ranks,
    group: Ranks,
) -> None:
    """Items 0 to count - 1, in that order. A whole group calls `work`, and the root calls `keep` on its result.

    A second thread on the root answers the other groups, so that no rank is lost to dealing. One-sided MPI would need
    no thread, but over TCP it stalls while the root computes.
    """
    others = ranks.sum(int(group.is_root)) - 1
    ranks.agree(lambda: _require_threads() if others and ranks.is_root else None)
    desk = _Desk(count, keep, stopping)
    with ranks.split(0) as line:  # these messages can then meet none of the caller's

        def exchange(result: R | None) -> int | None:
            if ranks.is_root:
                return desk.exchange(result, stopping())
            line.comm.send((result, stopping()), dest=0)
            return line.comm.recv(source=0)

        server = threading.Thread(target=desk.serve, args=(line.comm, others if ranks.is_root else 0), daemon=True)
        server.start()
        if not (ranks.is_root and group.size == 1 and others > MOST_SERVED_IN_PASSING):
            result = None
            while (item := group.broadcast(exchange(result) if group.is_root else None)) is not None:
                result = work(item)
        server.join()
    ranks.agree(desk.raise_error)


class _Desk(Generic[R]):
    def __init__(self, count: int, keep: Callable[[R], None], stopping: Callable[[], bool]) -> None:
        self._items, self._keep, self._stopping = iter(range(count)), keep, stopping
        self._turn = threading.Lock()
        self._error: Exception | None = None

    def exchange(self, result: R | None, stop: bool) -> int | None:
        """Take a result, and give the next item. Once one group stops, or a result cannot be kept, there is none."""
        with self._turn:
            try:
                if result is not None:
                    self._keep(result)
            except Exception as error:
                self._error = self._error or error
            if stop or self._error or self._stopping():
                self._items = iter(())
            return next(self._items, None)

    def serve(self, comm: Any, groups: int) -> None:
        if not groups:
            return
        from mpi4py import MPI

        status = MPI.Status()
        while groups:
            if (message := comm.improbe(status=status)) is None:
                time.sleep(POLL_S)
                continue
            item = self.exchange(*message.recv())
            comm.send(item, dest=status.Get_source())
            groups -= item is None

    def raise_error(self) -> None:
        if self._error:
            raise self._error


def _require_threads() -> None:
    from mpi4py import MPI

    if MPI.Query_thread() < MPI.THREAD_MULTIPLE:
        problem = "MPI was started without MPI_THREAD_MULTIPLE, which a study on several ranks needs"
        raise InputError(f"{problem}. Leave mpi4py's thread level as it is, or share the work with --shard I/N.")
