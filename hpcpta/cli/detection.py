"""detect."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hpcpta.cli.app import STOPPED_EARLY, OutOption, RunFileArgument, app
from hpcpta.cli.text import table
from hpcpta.cli.watching import watching
from hpcpta.parallel.stopping import StopRequests


@app.command()
def detect(
    run_file: RunFileArgument,
    out: OutOption,
    at: Annotated[
        Path | None, typer.Option(metavar="POINT.json", help="Only the optimal statistic, at this {name: value}.")
    ] = None,
    trials: Annotated[int, typer.Option(min=1, help="How many sky scrambles, and phase shifts.")] = 10_000,
) -> None:
    """Test for the Hellings-Downs correlation. Given again, it resumes."""
    with StopRequests() as stop, watching() as watcher:
        from hpcpta.commands.detect.command import detect_watched

        found = detect_watched(run_file, out, at, trials, None, stop, watcher)
    if found is None:
        raise typer.Exit(STOPPED_EARLY)
    print(f"\n{_text(found)}\nResults are in {out / 'detection.json'}.", flush=True)


def _text(found: dict[str, Any]) -> str:
    from hpcpta.report.detection_text import bayes_rows, statistic_lines

    lines = statistic_lines(found)
    if rows := bayes_rows(found):
        lines += ["", table(["model", "over", "ln B", "error", ""], rows, left=2), ""]
    return "\n".join(lines)
