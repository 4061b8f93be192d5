"""The loop under every long command. The clock decides how work is sliced and when it is saved, never what is done."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before its threads can be limited)
from threadpoolctl import threadpool_limits

from hpcpta.analysis.run_file import RunFile, SamplerSettings
from hpcpta.errors import InputError, StoppedError
from hpcpta.parallel.dealing import deal
from hpcpta.parallel.launch import ranks_of
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stop_file import watching_stop_file
from hpcpta.parallel.stopping import StopRequests, extended_grace, may_outlast_grace, raise_if_signalled
from hpcpta.runner.progress import Progress, Watcher, attended
from hpcpta.runner.provenance import HeldFolder
from hpcpta.store.atomic import disk_faults
from hpcpta.store.run_folder import JobFiles

log = logging.getLogger(__name__)
T = TypeVar("T")
R = TypeVar("R")

SLICE_S = 0.25  # between looks at the clock and the signals: mpirun kills a second after it passes on SIGTERM
MAX_SAVE_INTERVAL_S = 60.0
SAVING_SHARE = 0.01  # of the time, at most
MOST_SAVE_S = 60.0  # after a signal


class Task(Protocol):
    """Work that can stop after any step. All the job's ranks call each method, but the root alone calls `progress`."""

    def done(self) -> bool: ...

    def advance(self, most_steps: int) -> int:
        """Returns the count of steps taken."""

    def save(self) -> None: ...

    def progress(self) -> Progress: ...


@dataclass
class Timings:
    began: float = field(default_factory=time.monotonic)
    saved: float = field(default_factory=time.monotonic)
    last_save_s: float = 0.0
    saving_s: float = 0.0
    slice_s: float = 0.0
    step_s: float = 0.0


@dataclass
class Job:
    """Some ranks at work. Every method is collective, and any that does work may raise StoppedError, having saved."""

    ranks: Ranks
    stop: StopRequests
    watcher: Watcher | None
    settings: SamplerSettings = field(default_factory=SamplerSettings)
    stages: tuple[str, ...] = ()
    folders: tuple[HeldFolder, ...] = ()  # whose locks the root holds
    timings: Timings = field(default_factory=Timings, init=False)
    stopped_by: str | None = None  # once `long_job` has ended early

    def say(self, note: str) -> None:
        if self.ranks.is_root:
            log.info(note)

    def part(self, stage: str, ranks: Ranks | None = None) -> "Job":
        """A stage of this job, for all its ranks or for some. Only the root's part is shown."""
        shown = self if self.ranks.is_root else replace(self, watcher=None, folders=())
        return replace(shown, ranks=ranks or self.ranks, stages=(*self.stages, stage))

    @contextmanager
    def holding(self, files: JobFiles, run_file: RunFile, recorded: bool = True, group: int = 1) -> Iterator["Job"]:
        """This job as the folder's one writer. Its first save records a start there, with groups of `group` ranks."""
        folder = HeldFolder(files, run_file if recorded else None, self.ranks, group)
        with ExitStack() as stack:
            self.ranks.agree(lambda: stack.enter_context(folder.lock) if self.ranks.is_root else None)
            yield replace(self, settings=run_file.settings.sampler, folders=(*self.folders, folder))

    def work(self, task: Task) -> None:
        stride, timings = 1, self.timings
        while not task.done():
            self.pause(task)
            began = time.perf_counter()
            steps = task.advance(stride)
            timings.slice_s = self.ranks.broadcast(time.perf_counter() - began)
            timings.step_s += (timings.slice_s / steps - timings.step_s) * (0.3 if timings.step_s else 1)
            stride = max(1, min(4 * steps, int(steps * SLICE_S / timings.slice_s)))
            self.stop.record_progress()

    def pause(self, task: Task) -> None:
        """Between two slices: show the progress, save if it is time, and stop if any rank has a reason to."""
        mine = self.stop.reason(self.settings.max_minutes, self.timings.slice_s), self._save_is_due()
        reasons, due = zip(*self.ranks.allgather(mine), strict=True)
        if self.watcher and self.ranks.is_root:
            self.watcher(self._shown(task.progress()))
        if any(reasons) or due[0]:
            self.save(task)
        self._stop_for(reasons)

    def save(self, task: Task) -> None:
        timings, began = self.timings, time.monotonic()
        with extended_grace(MOST_SAVE_S):
            self.ranks.on_root(self.confirm)
            task.save()
            self.ranks.on_root(lambda: self._note(task))
        timings.saved = time.monotonic()
        timings.last_save_s = timings.saved - began
        timings.saving_s += timings.last_save_s

    def confirm(self) -> None:
        """For the root, before it writes."""
        for folder in self.folders:
            folder.lock.confirm()

    def deal(
        self, what: str, items: Sequence[T], work: Callable[[T, "Job"], R], keep: Callable[[R], None], size: int = 1
    ) -> None:
        """Each item, in order, is a job for the next group of `size` ranks to fall free. The root keeps the results."""
        kept = 0

        def do(index: int) -> R:
            result = work(items[index], self.part(f"{kept:,} of {len(items):,} {what} done", group))
            self.stop.record_progress()
            return result

        def count(result: R) -> None:
            nonlocal kept
            keep(result)
            kept += 1
            self.stop.record_progress()
            if self.watcher:
                self.watcher(Progress(kept, len(items), stage=what))

        with self.ranks.split(self.ranks.rank // size) as group:
            deal(len(items), do, count, lambda: bool(self._reason()), self.ranks, group)
        if self.ranks.broadcast(kept) < len(items):
            self._stop_for(self.ranks.allgather(self._reason()))

    def _note(self, task: Task) -> None:
        for folder in self.folders:
            folder.note(self._shown(task.progress()))

    def _reason(self) -> str | None:
        return self.stop.reason(self.settings.max_minutes)

    def _stop_for(self, reasons: Sequence[str | None]) -> None:
        if reason := next(filter(None, reasons), None):
            error = StoppedError(reason)
            error.on_every_rank = True
            raise error

    def _save_is_due(self) -> bool:
        """Often at first, when it is cheap to lose nothing, and then once a minute. And before each long step."""
        now, timings = time.monotonic(), self.timings
        interval_s = min(max((now - timings.began) / 10, 1), MAX_SAVE_INTERVAL_S)
        interval_s = max(0 if may_outlast_grace(timings.slice_s) else interval_s, timings.last_save_s / SAVING_SHARE)
        return now - timings.saved >= (self.settings.checkpoint_seconds or interval_s)

    def _shown(self, progress: Progress) -> Progress:
        steps_left = max(0, (progress.expected_steps or progress.burn_in or 0) - progress.steps)
        stage = ", ".join(filter(None, (*self.stages, progress.stage)))
        return replace(progress, stage=stage, seconds_left=steps_left * self.timings.step_s or None)


@contextmanager
def working(comm: Any) -> Iterator[Ranks]:
    """The ranks, which fail together. Each has one BLAS thread, so they never compete and always round alike."""
    ranks = ranks_of(comm)
    with ranks.failing_together(), threadpool_limits(1), disk_faults():
        try:
            yield ranks
        except MemoryError as error:
            cure = "Ask for fewer pulsars, TOAs, frequencies or chains, or give each rank more memory."
            raise InputError(f"the work needs more memory than this rank may use. {error}. {cure}") from None


@contextmanager
def long_job(comm: Any) -> Iterator[Job]:
    """After an early stop, the caller goes on below its `with` block."""
    with attended() as (stop, watcher), watching_stop_file(), working(comm) as ranks:
        job = Job(ranks, stop, watcher)
        try:
            try:
                yield job
            except InputError as error:
                if error.on_every_rank or ranks.size == 1:
                    ranks.agree(raise_if_signalled)  # a signal ends tempo2 too, which looks like a fault of its files
                raise
        except StoppedError as reason:
            job.stopped_by = str(reason)
            job.say(f"Stopped by {reason}, and saved. The same command resumes.")
