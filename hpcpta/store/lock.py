"""Keeps a second writer out of an output folder, and lets one in after the first has died.

The lock file names its holder. On the holder's own host, the process table tells whether it lives. From another host a
heartbeat does, since on a cluster's file system `flock` may be missing, or reach no further than the node.
A job that SLURM has requeued takes the lock from its own earlier start, which may live on in a node that is cut off.
On SMB a flock is mandatory: nobody else can read the file then, which itself shows that its holder lives.
"""

import fcntl
import json
import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from hpcpta.errors import InputError, OutputError
from hpcpta.parallel.slurm_job import slurm_job
from hpcpta.store.atomic import make_folder, writing

HEARTBEAT_S = 2.0  # between the holder's rewrites of the lock file
GRACE_S = 3.0  # allowed for an earlier holder to exit, or to finish a write
SILENCE_S = 20.0  # without a heartbeat, after which a holder on another host counts as dead
RECORD_BYTES = 400  # Each record is padded to this length, so that it covers the one before.

Holder = dict[str, Any]  # the record in a lock file. It is empty where there is none
UNREADABLE: Holder = {"unreadable": True}  # stands for the record that somebody's flock keeps us from reading


class Lock:
    """Holds a lock file and renews its heartbeat. Entering it raises InputError if another job holds the file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        pid = os.getpid()
        self._holder = {"format_version": 1, "host": socket.gethostname(), "pid": pid, "born": _birth(pid)}
        if job := slurm_job():
            self._holder |= {"slurm_job": job.name, "restarts": job.restarts}
        self._released = threading.Event()

    def __enter__(self) -> Self:
        """Take the lock, and start the thread that renews its heartbeat."""
        make_folder(self._path.parent)
        self._depose_earlier_start()
        # A job that has just been killed may still be on its way out.
        deadline = time.monotonic() + GRACE_S
        while (
            time.monotonic() < deadline
            and _holder_of(self._path).get("host") == self._holder["host"]
            and is_held(self._path)
        ):
            time.sleep(0.1)
        with writing(self._path):
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                self._acquire()
            except BaseException:
                os.close(self._descriptor)
                raise
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()
        return self

    def __exit__(self, *exception: object) -> None:
        """Stop the heartbeat, and remove the lock file unless another job has taken it over."""
        self._released.set()
        self._heart.join()
        if self._is_mine():
            with suppress(OSError):  # on a disk that has failed, which the job itself reports
                self._path.unlink()
        os.close(self._descriptor)

    def confirm(self) -> None:
        """Raise OutputError if another job has taken the lock, as after a long stall. Call it before each write."""
        if not self._is_mine():
            raise OutputError(f"{self._path}: another job has taken over this folder, so this one ends. Let it finish.")

    def _depose_earlier_start(self) -> None:
        """Delete the lock file if an earlier start of this same, requeued SLURM job holds it.

        A new file is free of the old one's flock, which a file server may keep for a node that is gone.
        """
        holder = _holder_of(self._path)
        job = slurm_job()
        if job and holder.get("slurm_job") == job.name and holder["restarts"] < job.restarts:
            with writing(self._path):
                self._path.unlink(missing_ok=True)
            time.sleep(GRACE_S)  # for a write that it has begun. It can confirm no other

    def _acquire(self) -> None:
        """Take the flock where the file system has one, and write our record. Raise InputError if a holder lives."""
        settle_s = 0.0
        try:
            if not any(self._flock(delay_s) for delay_s in (0, 0.1, 1)):  # a dead holder's threads let go a moment late
                raise self._refusal()
        except OSError:
            settle_s = 0.5  # without flock, the later of two claims wins
        if _is_alive(self._current_holder, patience_s=SILENCE_S):
            raise self._refusal()
        self._claim()
        time.sleep(settle_s)
        if not self._is_mine():
            raise self._refusal()

    def _flock(self, delay_s: float) -> bool:
        """Wait `delay_s`, and return whether an exclusive flock on the lock file could then be taken at once."""
        time.sleep(delay_s)
        with suppress(BlockingIOError):
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        return False

    def _claim(self) -> None:
        """Write this process's record into the lock file, with the present time as its heartbeat."""
        os.pwrite(self._descriptor, json.dumps(self._holder | {"beat": time.time()}).ljust(RECORD_BYTES).encode(), 0)
        os.fsync(self._descriptor)

    def _beat(self) -> None:
        """Renew the heartbeat in the lock file every few seconds, until the lock is released."""
        while not self._released.wait(HEARTBEAT_S):
            with suppress(OSError):
                if self._is_mine():
                    self._claim()

    def _is_mine(self) -> bool:
        """Return whether the lock file still names this process as its holder."""
        # A second look, in case the first one met a heartbeat half written.
        return any(self._holder.items() <= self._current_holder().items() for _ in range(2))

    def _current_holder(self) -> Holder:
        """Return what the lock file says. On SMB, our own flock keeps out every descriptor but the one that took it."""
        holder = _holder_of(self._path)
        with suppress(OSError):
            if holder == UNREADABLE and os.path.samestat(self._path.stat(), os.fstat(self._descriptor)):
                return _parsed(os.pread(self._descriptor, RECORD_BYTES, 0))
        return holder

    def _refusal(self) -> InputError:
        """Return the InputError that tells the user which other job holds the output folder."""
        holder = _holder_of(self._path)
        who = f" (process {holder['pid']} on {holder['host']})" if "host" in holder else ""
        hint = "Wait for it, or choose another folder."
        if "host" in holder and holder["host"] != self._holder["host"]:
            hint += f" If that host is lost, delete {self._path}."
        return InputError(f"{self._path.parent}: another job{who} is writing here. {hint}")


def is_held(path: Path) -> bool:
    """Return whether a job that is still alive holds this lock."""
    return _is_alive(lambda: _holder_of(path), patience_s=0.0)


def _is_alive(read_holder: Callable[[], Holder], patience_s: float) -> bool:
    """Return whether the holder of a lock file lives: by the process table on its own host, else by its heartbeat.

    A recent heartbeat from another host counts as life, unless it expires within `patience_s`. Then this waits to see
    whether another follows.
    """
    holder = read_holder()
    if not holder:
        return False
    if holder == UNREADABLE:
        return True
    if holder["host"] == socket.gethostname():
        return _birth(holder["pid"]) == holder["born"]
    wait_s = min(SILENCE_S, holder["beat"] + SILENCE_S - time.time())
    deadline = time.monotonic() + min(wait_s, patience_s)
    while time.monotonic() < deadline:
        time.sleep(0.2)
        if (latest := read_holder()) != holder:
            return bool(latest)
    return wait_s > patience_s


def _holder_of(path: Path) -> Holder:
    """Return the record in a lock file: empty if there is none, or UNREADABLE if a mandatory flock hides it."""
    try:
        return _parsed(path.read_bytes())
    except PermissionError:
        return UNREADABLE if os.access(path, os.R_OK) else {}
    except OSError:
        return {}


def _parsed(record: bytes) -> Holder:
    """Return the holder's record from the bytes of a lock file, or an empty one if they hold no whole record."""
    try:
        holder = json.loads(record)
    except ValueError:
        return {}
    return holder if isinstance(holder, dict) and {"host", "pid", "born", "beat"} <= holder.keys() else {}


def _birth(pid: int) -> float | None:
    """Return the seconds from boot to a process's start, or None if it is dead. This tells apart reuses of one pid."""
    try:
        process = psutil.Process(pid)
        is_dead = process.status() == psutil.STATUS_ZOMBIE
        return None if is_dead else round(process.create_time() - psutil.boot_time(), 2)
    except psutil.Error:
        return None
