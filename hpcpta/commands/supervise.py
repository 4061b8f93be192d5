"""The process at the top of a batch job. It has the ranks save when SLURM warns it, and requeues the job."""

import logging
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpcpta.errors import InputError, OutputError
from hpcpta.parallel.slurm_job import JobState, SlurmJob, slurm_job
from hpcpta.parallel.slurm_variables import slurm_count
from hpcpta.parallel.stop_file import VARIABLE

log = logging.getLogger(__name__)

SIGNALS = (signal.SIGUSR1, signal.SIGTERM)
DONE, BAD_INPUT, STOPPED_EARLY = 0, 2, 75
MOST_FUTILE_TRIES = 3  # in a row
LAST_WORDS_S = 10.0  # for the ranks to save in once SLURM ends the job. It kills all after KillWait, 30 s by default
FAILURE = "a failure, which may be a lost node"


def supervise(command: list[str], out: Path) -> int:
    """Run the command, whose output folder is `out`. Returns the exit status for the job."""
    if not (job := slurm_job()):
        raise InputError("supervise works only in a SLURM batch script. Elsewhere, give the command by itself.")
    notes, requeued = out.absolute() / f".slurm-{job.name}", False
    with _noting_signals() as signals:
        try:
            status, requeued = _try(command, job, notes, signals)
        finally:
            if not requeued:
                shutil.rmtree(notes, ignore_errors=True)
    return status


@contextmanager
def _noting_signals() -> Iterator[list[str]]:
    signals: list[str] = []
    for number in SIGNALS:
        signal.signal(number, lambda number, frame: signals.append(signal.Signals(number).name))
    try:
        yield signals
    finally:
        for number in SIGNALS:  # Python drops its handlers as it exits, and a late warning would fail a finished job
            signal.signal(number, signal.SIG_IGN)


def _try(command: list[str], job: SlurmJob, notes: Path, signals: list[str]) -> tuple[int, bool]:
    """The exit status, and whether the job is requeued."""
    from hpcpta.store.atomic import make_folder, writing  # slow, so not before the signals are noted
    from hpcpta.store.saved_work import saved_work

    out, stop_file, futile_file = notes.parent, notes / f"stop-{job.restarts}", notes / "futile"
    make_folder(out)
    with writing(stop_file):
        _write(stop_file, "")
    before, began = saved_work(out), time.monotonic()
    if (status := _attend(command, job, stop_file, signals)) in (DONE, BAD_INPUT):
        return status, False
    advanced, seconds = bool(saved_work(out) - before), time.monotonic() - began
    try:
        if not (cause := _cause(status, signals, job.state(), advanced)):
            return status, False
        # A failure counts even after progress, which in a study may be another task's.
        earlier = futile_file.read_text().splitlines() if futile_file.exists() else []
        futile = [] if advanced and cause != FAILURE else [*earlier, f"{cause} after {seconds:.0f} s"]
        if len(futile) >= MOST_FUTILE_TRIES:
            log.warning(_giving_up(job, futile))
            return 1, False
        _write(futile_file, "\n".join(futile))
        log.info(f"Requeueing job {job.name} after {cause}{'' if advanced else ', though it saved no new work'}.")
        job.requeue()
    except OSError as error:
        raise OutputError(f"job {job.name} cannot be requeued ({error}). Submit it again, and it resumes.") from None
    return STOPPED_EARLY, True


def _attend(command: list[str], job: SlurmJob, stop_file: Path, signals: list[str]) -> int:
    """The command's exit status, as a shell would give it. No signal goes to the launcher, which might die of it."""
    try:
        launcher = subprocess.Popen(command, env=os.environ | {VARIABLE: str(stop_file)})
    except OSError as error:
        cure = "Load its module before you submit, or name another launcher."
        raise InputError(f"{command[0]}: cannot be started ({error.strerror}). {cure}") from None
    heeded, deadline = 0, float("inf")
    while (status := launcher.poll()) is None:
        if time.monotonic() > deadline:
            return 128 + signal.SIGTERM
        for name in signals[heeded:]:
            heeded += 1
            with suppress(OSError):
                _write(stop_file, name)
            with suppress(OSError):
                if name == "SIGTERM" and not job.state().running:
                    deadline = min(deadline, time.monotonic() + LAST_WORDS_S)
        time.sleep(0.1)
    return status if status >= 0 else 128 - status


def _write(note: Path, text: str) -> None:
    note.parent.mkdir(exist_ok=True)  # an earlier start, on a node that was cut off, may tidy up at any time
    note.write_text(text)


def _cause(status: int, signals: list[str], state: JobState, advanced: bool) -> str | None:
    """Why the job should go on in another try. A launcher whose ranks are signalled may return any status."""
    if state.timed_out:
        return "the time limit"
    if not state.running:
        return None
    if state.preempted:
        return "pre-emption"
    if signals:
        return "the warning of the time limit" if signals[0] == "SIGUSR1" else signals[0]
    if status == STOPPED_EARLY:
        return "an early stop"
    # A launcher may miss a node before SLURM does, and SLURM requeues no job that has already failed.
    return FAILURE if advanced and slurm_count("SLURM_JOB_NUM_NODES") > 1 else None


def _giving_up(job: SlurmJob, futile: list[str]) -> str:
    problem = f"job {job.name} is not requeued, since {len(futile)} tries in a row failed or saved no new work"
    cure = "Loading and one step must fit in before the warning: raise the time limit, and submit it again."
    if futile[-1].startswith(FAILURE):
        cure = "Mend the error that is shown above, and submit it again."
    return f"{problem}. They were ended by: {'; '.join(futile)}. {cure}"
