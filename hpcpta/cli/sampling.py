"""run."""

import typer

from hpcpta.cli.app import STOPPED_EARLY, OutOption, RunFileArgument, app
from hpcpta.cli.text import result_text
from hpcpta.cli.watching import watching
from hpcpta.parallel.stopping import StopRequests


@app.command()
def run(run_file: RunFileArgument, out: OutOption) -> None:
    """Sample the posterior. Given again, it resumes or extends the run."""
    with StopRequests() as stop, watching() as watcher:
        from hpcpta.commands.run import run_watched

        result = run_watched(run_file, out, None, stop, watcher)
    if not result.finished:
        raise typer.Exit(STOPPED_EARLY)
    made = [name for name in ("chains.h5", "summary.json", "contours.png", "report.html") if (out / name).exists()]
    print(f"\n{result_text(result)}\nIn {out}: {', '.join(made)}.", flush=True)
