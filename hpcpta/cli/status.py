"""status."""

import time

from hpcpta.cli.app import FolderArgument, app
from hpcpta.cli.study import failures_text, tally_text
from hpcpta.cli.text import duration, progress_line, result_text

RESUMABLE = "stopped, and can be resumed"


@app.command()
def status(folder: FolderArgument) -> None:
    """Show a run's progress and convergence, or what is left of a study. Safe while they run."""
    from hpcpta.commands.status import status, study_status

    if found := study_status(folder):
        tally, jobs = found
        print(f"{folder}: {f'running in {jobs} job(s)' if jobs else 'finished' if tally.finished else RESUMABLE}")
        print(tally_text(tally) + failures_text(tally))
        return
    state = status(folder)
    print(f"{folder}: {'running' if state.running else 'finished' if state.finished else RESUMABLE}")
    if state.starts:
        last = state.starts[-1]
        print(f"Last started {last['time']} on {last['ranks']} rank(s), after {len(state.starts) - 1} restart(s).")
    if state.progress and state.saved_at and not state.finished:
        print(f"Saved {duration(max(0, time.time() - state.saved_at))} ago: {progress_line(state.progress)}.")
    if state.result:
        print(f"\n{result_text(state.result)}")
