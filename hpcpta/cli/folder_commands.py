"""The commands that read output folders: status, merge, refit, report and export."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import hpcpta
from hpcpta.cli.app import FolderArgument, OutOption, RunFileArgument, app
from hpcpta.cli.text import duration, failures_text, progress_line, result_text, tally_text

if TYPE_CHECKING:
    from hpcpta.commands.status import Status

Tool = Literal["la_forge", "getdist", "ceffyl"]
RESUMABLE = "stopped, and can be resumed"


@app.command()
def status(folder: FolderArgument) -> None:
    """Show how the jobs in a folder are doing. Safe while they run."""
    from hpcpta.commands.status import statuses, study_status

    if study := study_status(folder):
        tally, jobs = study
        print(f"{folder}: {f'running in {jobs} job(s)' if jobs else 'finished' if tally.finished else RESUMABLE}")
        print(tally_text(tally) + failures_text(tally))
        return
    found, within = statuses(folder), {each: statuses(each).get("") for each in sorted(folder.glob("*/"))}
    if not (found or any(within.values())):
        raise hpcpta.InputError(f"{folder}: there is no run here, and no other job. Give the folder it had after -o.")
    for name, state in found.items():
        print(f"{folder}: {name}{' ' * bool(name)}{_state(state)}")
        if state.starts:
            last = state.starts[-1]
            print(f"Last started {last['time']} on {last['ranks']} rank(s), after {len(state.starts) - 1} restart(s).")
        if state.progress and state.saved_at and not state.finished:
            print(f"Saved {duration(max(0, time.time() - state.saved_at))} ago: {progress_line(state.progress)}.")
        if state.result:
            print(f"Results are in {state.result}." if name else f"\n{result_text(hpcpta.load(folder))}")
    for each, run in within.items():
        if run:
            print(
                f"{each}: {_state(run)}"
                + (f" ({progress_line(run.progress)})" if run.progress and not run.finished else "")
            )


def _state(state: "Status") -> str:
    return "running" if state.running else "finished" if state.finished else RESUMABLE


@app.command()
def merge(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="The runs' output folders.")], out: OutOption
) -> None:
    """Join the chains of independent runs of one model."""
    print(f"{result_text(hpcpta.merge(folders, out))}\nThe joint result is in {out}.")


@app.command()
def refit(folder: FolderArgument, run_file: RunFileArgument, out: OutOption) -> None:
    """Fit the run file's spectrum to the free spectrum in DIR, without the TOAs."""
    print(f"{result_text(hpcpta.refit(folder, run_file, out))}\nThe result is in {out}.")


@app.command()
def report(folder: FolderArgument) -> None:
    """Write DIR/report.html anew, from what the folder holds."""
    from hpcpta.commands.report import report

    print(f"Wrote {report(folder)}.")


@app.command()
def export(
    folder: FolderArgument,
    out: OutOption,
    to: Annotated[Tool, typer.Option(help="The tool that will read them.")],
    accept: Annotated[
        list[str] | None, typer.Option(metavar="WORD", help="Overrule a refusal of the export to ceffyl, by its word.")
    ] = None,
) -> None:
    """Write a run's draws for la_forge or GetDist, or its free spectrum for ceffyl and PTArcade."""
    from hpcpta.commands.export import export

    paths = export(folder, to, out, accept or ())
    opening = {
        "la_forge": f"la_forge.core.Core({str(out)!r}, burn=0)",
        "getdist": f"getdist.loadMCSamples({str(out / 'chain')!r})",
        "ceffyl": f"ceffyl.Ceffyl.ceffyl({str(out)!r})",
    }
    print(f"Wrote {len(paths)} files to {out}. Open them with {opening[to]}.")
