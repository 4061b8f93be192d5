"""study."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpcpta.cli.app import STOPPED_EARLY, OutOption, app
from hpcpta.cli.text import MOST_ROWS, duration, table
from hpcpta.parallel.launch import launched_as_root
from hpcpta.parallel.stopping import StopRequests

if TYPE_CHECKING:
    from hpcpta.commands.status import Tally

SHARD_HELP = "Do only share I of N, counted from 0. In a SLURM job array, the default is the task's share."


@app.command()
def study(
    study_file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    out: OutOption,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help=SHARD_HELP)] = None,
) -> None:
    """Measure mock arrays over a grid of settings. Given again, it does the cells that are left."""
    with StopRequests() as stop:
        from hpcpta.commands.study.command import study_until

        tally = study_until(study_file, out, shard, None, stop)
    if launched_as_root():
        print(tally_text(tally), flush=True)
    if tally.stopped_by:
        print(f"Stopped by {tally.stopped_by}. The same command goes on from here.", flush=True)
        raise typer.Exit(STOPPED_EARLY)
    if tally._own_failures:
        if launched_as_root():
            print(f"error: {study_file}: {failures_text(tally).strip()}", file=sys.stderr, flush=True)
        raise typer.Exit(1)


def tally_text(tally: "Tally") -> str:
    from hpcpta.commands.status import rank_tests
    from hpcpta.inference.calibration import are_uniform

    spent = f", in {duration(tally._seconds)} of work" if tally.done else ""
    lines = [f"{tally.done:,} of {tally.cells:,} cells are done{spent}."]
    if tally.finished:
        lines.append(f"Results are in {tally.folder / 'results.csv'}, with a figure in results.png.")
    else:
        rows = [[point or "all", f"{count:,}"] for point, count in tally._left.items()]
        lines += ["", table(["grid point", "realisations left"], rows[:MOST_ROWS]), *_the_rest(len(rows))]
    if tests := rank_tests(tally):
        worst = min(tests, key=tests.__getitem__)
        verdict = "uniform" if are_uniform(tests) else "NOT uniform"
        lines.append(f"The ranks are {verdict}: the least of {len(tests)} p-values is {tests[worst]:.2g}, for {worst}.")
    return "\n".join(lines)


def failures_text(tally: "Tally") -> str:
    if not (count := len(tally.failures)):
        return ""
    lines = [f"  {cell}: {error}" for cell, error in list(tally.failures.items())[:MOST_ROWS]]
    return "\n".join([f"\n\n{count:,} cell(s) failed, and the next call tries them again:", *lines, *_the_rest(count)])


def _the_rest(count: int) -> list[str]:
    return [f"and {count - MOST_ROWS:,} more"] if count > MOST_ROWS else []
