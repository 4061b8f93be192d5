"""Hands out items to rank groups as these fall free, and brings each result to the root at once."""

import threading
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from hpcpta.errors import EXPECTED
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
    no thread, but over TCP it stalls while the root computes. Under an MPI without threads, the root only answers.
    """
    others = ranks.sum(int(group.is_root)) - 1
    many = group.size == 1 and others > MOST_SERVED_IN_PASSING
    only_serves = group.broadcast(ranks.is_root and others > 0 and (many or not _has_threads()))
    desk = _Desk(count, keep, stopping)
    with ranks.split(0) as line:  # these messages can then meet none of the caller's

        def exchange(result: R | None) -> int | None:
            if ranks.is_root:
                return desk.exchange(result, stopping())
            line.messages.send((result, bool(desk.error) or stopping()), dest=0)
            return line.messages.recv(source=0)

        if only_serves:
            desk.serve(line.messages, others if ranks.is_root else 0)
        else:
            server = threading.Thread(
                target=desk.serve, args=(line.messages, others if ranks.is_root else 0), daemon=True
            )
            server.start()
            result = None
            while (item := group.broadcast(exchange(result) if group.is_root else None)) is not None:
                try:
                    result = work(item)
                except EXPECTED as error:
                    if group.size > 1 and not error.on_every_rank:
                        raise  # the rest of the group cannot be told
                    result, desk.error = None, error
            server.join()
    ranks.agree(desk.raise_error)


class _Desk(Generic[R]):
    def __init__(self, count: int, keep: Callable[[R], None], stopping: Callable[[], bool]) -> None:
        self._items, self._keep, self._stopping = iter(range(count)), keep, stopping
        self._turn = threading.Lock()
        self.error: Exception | None = None

    def exchange(self, result: R | None, stop: bool) -> int | None:
        """Take a result, and give the next item. Once one group stops, or a result cannot be kept, there is none."""
        with self._turn:
            try:
                if result is not None:
                    self._keep(result)
            except Exception as error:
                self.error = self.error or error
            if stop or self.error or self._stopping():
                self._items = iter(())
            return next(self._items, None)

    def serve(self, comm: Any, groups: int) -> None:
        if not groups:
            return
        from mpi4py import MPI

        status = MPI.Status()
        while groups:
            if not comm.Iprobe(status=status):
                time.sleep(POLL_S)
                continue
            item = self.exchange(*comm.recv(source=status.Get_source()))
            comm.send(item, dest=status.Get_source())
            groups -= item is None

    def raise_error(self) -> None:
        if self.error:
            raise self.error


def _has_threads() -> bool:
    from mpi4py import MPI

    return MPI.Query_thread() == MPI.THREAD_MULTIPLE
