"""loglike, fit and simulate."""

import json
import sys
from contextlib import redirect_stdout
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hpcpta.cli.app import OutOption, RunFileArgument, app
from hpcpta.cli.text import number, table


class Engine(StrEnum):
    auto = "auto"
    dense = "dense"
    reduced = "reduced"


@app.command()
def loglike(
    run_file: RunFileArgument,
    points: Annotated[Path, typer.Argument(metavar="POINTS.json", help='{"points": [{name: value}]}')],
    engine: Annotated[Engine | None, typer.Option(help="In place of the run file's.")] = None,
) -> None:
    """Print ln L at given points, as JSON."""
    from hpcpta.commands.loglike import loglike
    from hpcpta.store.atomic import strict_json

    with redirect_stdout(sys.stderr):
        values = loglike(run_file, points, engine=engine and engine.value)
    print(json.dumps({"lnl": strict_json(values)}), flush=True)


@app.command()
def fit(
    run_file: RunFileArgument,
    out: OutOption,
    starts: Annotated[int, typer.Option(min=1, help="How many searches to make.")] = 4,
) -> None:
    """Find the maximum likelihood, and the Fisher matrix there."""
    from hpcpta.commands.fit import fit

    found = fit(run_file, out, starts=starts)
    rows = [
        [name, number(each["value"]), number(each["error"]), "on its boundary" * each["on_boundary"]]
        for name, each in found["parameters"].items()
    ]
    print(f"\n{table(['parameter', 'value', 'error', ''], rows)}\n")
    print(f"ln L = {found['log_likelihood']:.3f}, reached by {found['starts_at_maximum']} of {starts} starts.")
    print(f"Results are in {out / 'fit.json'}.")


@app.command()
def simulate(run_file: RunFileArgument, out: OutOption) -> None:
    """Write the run file's mock array as feather files."""
    from hpcpta.commands.simulate import simulate

    print(f"Wrote {len(simulate(run_file, out))} pulsars and truth.json to {out}.")
