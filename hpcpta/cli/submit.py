"""submit."""

from typing import Annotated

import typer

from hpcpta.cli.app import OutOption, RunFileArgument, app


@app.command()
def submit(
    run_file: RunFileArgument,
    out: OutOption,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the script, and submit nothing.")] = False,
    ranks: Annotated[int | None, typer.Option(min=1, help="Ranks, in place of all that the run can use.")] = None,
    minutes: Annotated[int | None, typer.Option(min=1, help="The time limit, in place of the estimate.")] = None,
    tasks: Annotated[int | None, typer.Option(min=1, help="Tasks in a study's job array.  [default: 16]")] = None,
    launcher: Annotated[str, typer.Option(help="Such as 'srun --mpi=pmix'.")] = "mpirun",
    sbatch: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="An option for sbatch.")] = None,
) -> None:
    """Submit a run or a study to SLURM, to requeue itself until done."""
    from hpcpta.commands.submit import Request, batch_script, submit

    script = batch_script(run_file, out, Request(ranks, minutes, tasks, launcher, sbatch or []))
    if dry_run:
        print(script, end="")
    else:
        print(f"Submitted job {submit(script, out)}. Its log is in {out}; `hpcpta status` shows how it is doing.")
