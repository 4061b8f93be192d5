"""report and export."""

from enum import StrEnum
from typing import Annotated

import typer

from hpcpta.cli.app import FolderArgument, OutOption, app


class Tool(StrEnum):
    la_forge = "la_forge"
    getdist = "getdist"


@app.command()
def report(folder: FolderArgument) -> None:
    """Write DIR/report.html anew, from what the folder holds."""
    from hpcpta.commands.report import report

    print(f"Wrote {report(folder)}.")


@app.command()
def export(
    folder: FolderArgument, out: OutOption, to: Annotated[Tool, typer.Option(help="The tool that will read them.")]
) -> None:
    """Write a run's draws for la_forge or GetDist."""
    from hpcpta.commands.export import export

    paths = export(folder, to.value, out)
    opening = {
        Tool.la_forge: f"la_forge.core.Core({str(out)!r}, burn=0)",
        Tool.getdist: f"getdist.loadMCSamples({str(out / 'chain')!r})",
    }
    print(f"Wrote {len(paths)} files to {out}. Open them with {opening[to]}.")
