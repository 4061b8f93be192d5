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
# The exit statuses of hpcpta's commands.
DONE = 0
BAD_INPUT = 2
STOPPED_EARLY = 75
MOST_FUTILE_TRIES = 3  # A job is not requeued after this many tries in a row that fail or save no new work.
LAST_WORDS_S = 10.0  # for the ranks to save in once SLURM ends the job. It kills all after KillWait, 30 s by default
FAILURE = "a failure, which may be a lost node"


def supervise(command: list[str], out: Path) -> int:
    """Run a command inside a SLURM job, and requeue the job if it stops unfinished. Return the job's exit status.

    `out` is the command's output folder.
    """
    if not (job := slurm_job()):
        raise InputError("supervise works only in a SLURM batch script. Elsewhere, give the command by itself.")
    notes = out.absolute() / f".slurm-{job.name}"
    requeued = False
    with _noting_signals() as signals:
        try:
            status, requeued = _run_and_requeue(command, job, notes, signals)
        finally:
            if not requeued:
                shutil.rmtree(notes, ignore_errors=True)
    return status


@contextmanager
def _noting_signals() -> Iterator[list[str]]:
    """Yield a list to which the name of each SIGUSR1 or SIGTERM is appended as it arrives."""
    signals: list[str] = []
    for number in SIGNALS:
        signal.signal(number, lambda number, frame: signals.append(signal.Signals(number).name))
    try:
        yield signals
    finally:
        for number in SIGNALS:  # Python drops its handlers as it exits, and a late warning would fail a finished job
            signal.signal(number, signal.SIG_IGN)


def _run_and_requeue(command: list[str], job: SlurmJob, notes: Path, signals: list[str]) -> tuple[int, bool]:
    """Run the command once, and requeue the SLURM job if it should go on. Return the status, and whether it was.

    The folder `notes` holds the stop file that the ranks watch, and the list of earlier tries that got nowhere.
    """
    from hpcpta.store.atomic import make_folder, writing  # slow, so not before the signals are noted
    from hpcpta.store.saved_work import saved_work

    out = notes.parent
    stop_file = notes / f"stop-{job.restarts}"
    futile_file = notes / "futile"
    make_folder(out)
    with writing(stop_file):
        _write_note(stop_file, "")
    before = saved_work(out)
    began = time.monotonic()
    status = _run_relaying_signals(command, job, stop_file, signals)
    if status in (DONE, BAD_INPUT):
        return status, False
    advanced = bool(saved_work(out) - before)
    seconds = time.monotonic() - began
    try:
        cause = _requeue_cause(status, signals, job.state(), advanced)
        if not cause:
            return status, False
        # A failure counts even after progress, which in a study may be another task's.
        earlier = futile_file.read_text().splitlines() if futile_file.exists() else []
        futile = [] if advanced and cause != FAILURE else [*earlier, f"{cause} after {seconds:.0f} s"]
        if len(futile) >= MOST_FUTILE_TRIES:
            log.warning(_giving_up_message(job, futile))
            return 1, False
        _write_note(futile_file, "\n".join(futile))
        log.info(f"Requeueing job {job.name} after {cause}{'' if advanced else ', though it saved no new work'}.")
        job.requeue()
    except OSError as error:
        raise OutputError(f"job {job.name} cannot be requeued ({error}). Submit it again, and it resumes.") from None
    return STOPPED_EARLY, True


def _run_relaying_signals(command: list[str], job: SlurmJob, stop_file: Path, signals: list[str]) -> int:
    """Run the MPI launcher's command until it ends, and return its exit status as a shell would give it.

    Each signal that arrives in `signals` is written to the stop file, which the ranks watch. None goes to the launcher,
    which might die of it.
    """
    try:
        launcher = subprocess.Popen(command, env=os.environ | {VARIABLE: str(stop_file)})
    except OSError as error:
        hint = "Load its module before you submit, or name another launcher."
        raise InputError(f"{command[0]}: cannot be started ({error.strerror}). {hint}") from None
    relayed = 0
    deadline = float("inf")
    while (status := launcher.poll()) is None:
        if time.monotonic() > deadline:
            return 128 + signal.SIGTERM
        for name in signals[relayed:]:
            relayed += 1
            with suppress(OSError):
                _write_note(stop_file, name)
            with suppress(OSError):
                if name == "SIGTERM" and not job.state().running:
                    deadline = min(deadline, time.monotonic() + LAST_WORDS_S)
        time.sleep(0.1)
    return status if status >= 0 else 128 - status


def _write_note(note: Path, text: str) -> None:
    """Write one of the supervisor's small files, making its folder if that is missing."""
    note.parent.mkdir(exist_ok=True)  # an earlier start, on a node that was cut off, may tidy up at any time
    note.write_text(text)


def _requeue_cause(status: int, signals: list[str], state: JobState, advanced: bool) -> str | None:
    """Return, in words, why a SLURM job whose command has ended should be requeued, or None if it should not.

    `advanced` says whether it saved new work. A launcher whose ranks are signalled may return any status.
    """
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


def _giving_up_message(job: SlurmJob, futile: list[str]) -> str:
    """Return the message that a SLURM job is not requeued again, with what ended each of its futile tries."""
    problem = f"job {job.name} is not requeued, since {len(futile)} tries in a row failed or saved no new work"
    hint = "Loading and one step must fit in before the warning: raise the time limit, and submit it again."
    if futile[-1].startswith(FAILURE):
        hint = "Mend the error that is shown above, and submit it again."
    return f"{problem}. They were ended by: {'; '.join(futile)}. {hint}"
