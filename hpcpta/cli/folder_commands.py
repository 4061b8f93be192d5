"""The commands that read output folders: status, merge, compare, refit, report and export."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import hpcpta
from hpcpta.cli.app import FolderArgument, OutOption, RunFileArgument, app
from hpcpta.cli.comparison_text import comparison_text, study_text
from hpcpta.cli.text import duration, failures_text, progress_line, result_text

if TYPE_CHECKING:
    from hpcpta.commands.status import Status
    from hpcpta.store.study_tally import Tally

Tool = Literal["la_forge", "getdist", "ceffyl"]
RESUMABLE = "stopped, and can be resumed"


@app.command()
def status(folder: FolderArgument) -> None:
    """Show how the jobs in a folder are doing. Safe while they run."""
    from hpcpta.commands.status import statuses, stored_comparison, study_status

    if study := study_status(folder):
        _print_study(folder, *study)
        return
    comparison = stored_comparison(folder)
    jobs = statuses(folder)
    runs_in_subfolders = {subfolder: statuses(subfolder).get("") for subfolder in sorted(folder.glob("*/"))}
    if not (comparison or jobs or any(runs_in_subfolders.values())):
        raise hpcpta.InputError(f"{folder}: there is no run here, and no other job. Give the folder it had after -o.")
    for name, job in jobs.items():
        _print_job(folder, name, job)
    for subfolder, run in runs_in_subfolders.items():
        if run:
            _print_in_a_line(subfolder, run)
    if comparison:
        print(f"{folder}: a finished comparison\n\n{comparison_text(comparison, folder)}")


def _print_in_a_line(folder: Path, run: "Status | None") -> None:
    """Print the state of a run in a subfolder, and its progress unless it has finished."""
    progress = f" ({progress_line(run.progress)})" if run and run.progress and not run.finished else ""
    print(f"{folder}: {_state(run) if run else 'not begun'}{progress}")


def _print_study(folder: Path, tally: "Tally", running_jobs: int) -> None:
    """Print whether a study is running, how many of its cells are done, and which have failed."""
    from hpcpta.commands.status import variant_statuses

    if running_jobs:
        state = f"running in {running_jobs} job(s)"
    elif tally.finished:
        state = "finished"
    else:
        state = RESUMABLE
    print(f"{folder}: {state}")
    for name, run in variant_statuses(folder).items():
        _print_in_a_line(folder / name, run)
    print(study_text(tally) + failures_text(tally))


def _print_job(folder: Path, name: str, job: "Status") -> None:
    """Print a job's state, last start, progress and result. `name` is its kind, such as "fit", or empty for a run."""
    print(f"{folder}: {name} {_state(job)}" if name else f"{folder}: {_state(job)}")
    if job.starts:
        last = job.starts[-1]
        print(f"Last started {last['time']} on {last['ranks']} rank(s), after {len(job.starts) - 1} restart(s).")
    if job.progress and job.saved_at and not job.finished:
        print(f"Saved {duration(max(0, time.time() - job.saved_at))} ago: {progress_line(job.progress)}.")
    if job.result:
        print(f"Results are in {job.result}." if name else f"\n{result_text(hpcpta.load(folder))}")


def _state(job: "Status") -> str:
    """Return in words whether a job is running, finished or stopped."""
    if job.running:
        return "running"
    return "finished" if job.finished else RESUMABLE


@app.command()
def merge(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="The runs' output folders.")], out: OutOption
) -> None:
    """Join the chains of independent runs of one model."""
    print(f"{result_text(hpcpta.merge(folders, out))}\nThe joint result is in {out}.")


@app.command()
def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="The runs' output folders.")], out: OutOption
) -> None:
    """Set finished runs side by side: Bayes factors, tension, and posteriors laid over each other."""
    print(comparison_text(hpcpta.compare(folders, out), out))


@app.command()
def refit(folder: FolderArgument, run_file: RunFileArgument, out: OutOption) -> None:
    """Fit the run file's spectrum to the free spectrum in DIR, without the TOAs."""
    print(f"{result_text(hpcpta.refit(folder, run_file, out))}\nThe result is in {out}.")


@app.command()
def report(folder: FolderArgument) -> None:
    """Write DIR/report.html anew, with its figures as PDF, its tables as LaTeX and their numbers as CSV."""
    from hpcpta.commands.report import report

    page = report(folder)
    places = f"in {folder / 'report'}"
    # A study and `sensitivity` write theirs beside their results.
    if beside := sorted(path.name for path in folder.iterdir() if path.suffix in (".pdf", ".tex")):
        places = f"in {folder} ({', '.join(beside)}) and {places}"
    print(f"Wrote {page}. The files for a paper are {places}.")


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
    call_to_open = {
        "la_forge": f"la_forge.core.Core({str(out)!r}, burn=0)",
        "getdist": f"getdist.loadMCSamples({str(out / 'chain')!r})",
        "ceffyl": f"ceffyl.Ceffyl.ceffyl({str(out)!r})",
    }
    print(f"Wrote {len(paths)} files to {out}. Open them with {call_to_open[to]}.")
