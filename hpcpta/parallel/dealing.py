"""Hands out items to rank groups as these fall idle, and brings each result to the root at once."""

import threading
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from hpcpta.errors import EXPECTED
from hpcpta.parallel.ranks import Ranks

R = TypeVar("R")

POLL_S = 0.001  # between the root's checks for a waiting request
MAX_SERVED_WHILE_WORKING = 32  # with more single-rank groups than this to serve, the root takes no items itself


def deal(
    count: int,
    work: Callable[[int], R | None],
    keep: Callable[[R], None],
    stopping: Callable[[], bool],
    ranks: Ranks,
    group: Ranks,
) -> None:
    """Give items 0 to count - 1, in that order, to whichever rank group is idle. All `ranks` must call this.

    A second thread on the root answers the other groups, so that no rank is lost to dealing. One-sided MPI would need
    no thread, but over TCP it stalls while the root computes. Under an MPI without threads, the root only answers.

    Args:
        count: The number of items.
        work: Called with an item's index, by all ranks of the group that has it.
        keep: Called on the root with each result that is not None.
        stopping: Once it returns True on a group's root, no further item is handed out.
        ranks: All ranks.
        group: This rank's group.
    """
    other_groups = ranks.sum(int(group.is_root)) - 1
    too_many = group.size == 1 and other_groups > MAX_SERVED_WHILE_WORKING
    only_serves = group.broadcast(ranks.is_root and other_groups > 0 and (too_many or not _mpi_supports_threads()))
    groups_to_serve = other_groups if ranks.is_root else 0
    queue = _WorkQueue(count, keep, stopping)
    with ranks.split(0) as channel:  # a communicator of its own, so that no message is taken for one of the caller's

        def exchange(result: R | None) -> int | None:
            """Hand this group's last result to the root, and return its next item, or None if there is none."""
            if ranks.is_root:
                return queue.exchange(result, stopping())
            channel.messages.send((result, bool(queue.error) or stopping()), dest=0)
            return channel.messages.recv(source=0)

        if only_serves:
            queue.serve(channel.messages, groups_to_serve)
        else:
            server = threading.Thread(target=queue.serve, args=(channel.messages, groups_to_serve), daemon=True)
            server.start()
            result = None
            while (item := group.broadcast(exchange(result) if group.is_root else None)) is not None:
                try:
                    result = work(item)
                except EXPECTED as error:
                    if group.size > 1 and not error.on_every_rank:
                        raise  # the rest of the group cannot be told
                    result = None
                    queue.error = error
            server.join()
    ranks.agree(queue.raise_error)


class _WorkQueue(Generic[R]):
    """The items that are still to be handed out, shared between the root's working and serving threads."""

    def __init__(self, count: int, keep: Callable[[R], None], stopping: Callable[[], bool]) -> None:
        self._items = iter(range(count))
        self._keep = keep
        self._stopping = stopping
        self._lock = threading.Lock()
        self.error: Exception | None = None

    def exchange(self, result: R | None, stop: bool) -> int | None:
        """Store a group's result, and return the index of its next item.

        Return None once the items are used up, any group has asked to stop, or a result could not be stored.
        """
        with self._lock:
            try:
                if result is not None:
                    self._keep(result)
            except Exception as error:
                self.error = self.error or error
            if stop or self.error or self._stopping():
                self._items = iter(())
            return next(self._items, None)

    def serve(self, comm: Any, groups: int) -> None:
        """Answer other rank groups' requests for work, until each of the `groups` has been told that none is left."""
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
            if item is None:
                groups -= 1

    def raise_error(self) -> None:
        """Raise the error that this rank met while working on an item or storing a result, if any."""
        if self.error:
            raise self.error


def _mpi_supports_threads() -> bool:
    """Return whether the MPI library lets several threads send and receive at once."""
    from mpi4py import MPI

    return MPI.Query_thread() == MPI.THREAD_MULTIPLE
