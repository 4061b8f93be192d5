"""status."""

import time

from hpcpta.cli.app import FolderArgument, app
from hpcpta.cli.text import duration, progress_line, result_text


@app.command()
def status(folder: FolderArgument) -> None:
    """Show a run's progress and convergence. Safe while it runs."""
    from hpcpta.workflows.status import status

    state = status(folder)
    print(
        f"{folder}: {'running' if state.running else 'finished' if state.finished else 'stopped, and can be resumed'}"
    )
    if state.starts:
        last = state.starts[-1]
        print(f"Last started {last['time']} on {last['ranks']} rank(s), after {len(state.starts) - 1} restart(s).")
    if state.progress and state.saved_at and not state.finished:
        print(f"Saved {duration(max(0, time.time() - state.saved_at))} ago: {progress_line(state.progress)}.")
    if state.result:
        print(f"\n{result_text(state.result)}")
