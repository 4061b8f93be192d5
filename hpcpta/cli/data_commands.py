"""The commands that read a run file and are soon done: check, convert, loglike and simulate."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Literal

import typer

import hpcpta
from hpcpta.cli.app import OutOption, RunFileArgument, app
from hpcpta.cli.text import duration, number, table

Engine = Literal["auto", "dense", "reduced"]


@app.command()
def check(run_file: RunFileArgument) -> None:
    """Validate a run or a study, and estimate a run's needs."""
    from hpcpta.analysis.run_file import read_tables
    from hpcpta.analysis.study_cells import count_cells
    from hpcpta.quantities import extent_text

    if "study" in read_tables(run_file)[0]:
        print(f"The study has {count_cells(run_file):,} cells, and all are valid.")
        return
    overview = hpcpta.check(run_file)
    print(f"Data: {extent_text(len(overview.pulsars), overview.toas, overview.years)}.\n")
    header = ["pulsar", "TOAs", "years", "backends", "error (us)", "rms (us)", "scatter/noise", "outliers"]
    rows = [
        [
            *(each.name, f"{each.toas:,}", f"{each.years:.1f}", str(each.backends)),
            *(number(1e6 * each.median_error_s), number(1e6 * each.rms_s)),
            *(number(each.white_factor, ".2f"), str(each.outliers)),
        ]
        for each in overview._checks
    ]
    print(f"{table(header, rows)}\n")
    if rows := [[name, r.package, r.ephemeris, r.tim, r.clock] for name, r in overview._readings.items()]:
        print(f"{table(['pulsar', 'timed by', 'ephemeris', 'tim file', 'clock'], rows, left=5)}\n")
    if overview._parts:
        print(f"{table(['pulsar', 'part', 'kind', 'TOAs'], overview._parts, left=3)}\n")
    print(f"Parameters: {len(overview.priors)} free.\n")
    rows = [[name, prior, str(count)] for (name, prior), count in overview._kinds.items()]
    print(table(["parameter", "prior", "count"], rows, left=2))
    print(f"\nThe run would use the {overview._plan}.")
    print(f"Estimated memory: {overview.gigabytes_per_rank:.1f} GB a rank.")
    seconds, ranks = 60 * overview.minutes, overview.ranks
    alone = f", or {duration(seconds * ranks)} on one" if 1 < ranks == overview._chains else ""
    print(f"Estimated time: {duration(seconds)} on {ranks} ranks{alone}, once the data are loaded.")


@app.command()
def convert(run_file: RunFileArgument, out: OutOption) -> None:
    """Write the run file's data as feather files, for enterprise and discovery."""
    print(f"Wrote {len(hpcpta.convert(run_file, out))} pulsar(s) to {out}.")


@app.command()
def loglike(
    run_file: RunFileArgument,
    points: Annotated[Path, typer.Argument(metavar="POINTS.json", help='Holds `{"points": [{name: value}]}`.')],
    engine: Annotated[Engine | None, typer.Option(help="In place of the run file's.")] = None,
) -> None:
    """Print ln L at given points, as JSON."""
    from hpcpta.store.atomic import strict_json

    with redirect_stdout(sys.stderr):
        values = hpcpta.loglike(run_file, points, engine=engine)
    print(json.dumps({"lnl": strict_json(values)}), flush=True)


@app.command()
def simulate(run_file: RunFileArgument, out: OutOption) -> None:
    """Write the run file's mock array as feather files."""
    print(f"Wrote {len(hpcpta.simulate(run_file, out))} pulsars and truth.json to {out}.")
