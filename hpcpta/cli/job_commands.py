"""The long commands, which resume: run, fit, noise, detect, study and sensitivity. And submit and supervise."""

import sys
from pathlib import Path
from typing import Annotated, Literal, TypeVar

import typer

import hpcpta
from hpcpta.cli.app import OutOption, RunFileArgument, app
from hpcpta.cli.comparison_text import study_text
from hpcpta.cli.forecast_text import CELL_HELP, cell_of, sensitivity_text
from hpcpta.cli.text import failures_text, noise_models_text, number, result_text, table
from hpcpta.cli.watching import watching
from hpcpta.parallel.launch import launched_as_root
from hpcpta.parallel.watchdog import STOPPED_EARLY

T = TypeVar("T")

SHARD_HELP = "Do only share I of N, counted from 0. In a SLURM job array, the default is the task's share."
Command = Literal["run", "fit", "noise", "detect", "sensitivity"]


def _finished(result: T | None) -> T:
    """Return a long command's result, or exit with status 75 if it stopped early and so has none."""
    if result is None:
        raise typer.Exit(STOPPED_EARLY)
    return result


@app.command()
def run(run_file: RunFileArgument, out: OutOption) -> None:
    """Sample the posterior. Given again, it resumes or extends the run."""
    with watching():
        result = hpcpta.run(run_file, out)
    if not result.finished:
        raise typer.Exit(STOPPED_EARLY)
    written = [name for name in ("chains.h5", "summary.json", "contours.png", "report.html") if (out / name).exists()]
    print(f"\n{result_text(result)}\nIn {out}: {', '.join(written)}.", flush=True)


@app.command()
def fit(
    run_file: RunFileArgument,
    out: OutOption,
    starts: Annotated[int, typer.Option(min=1, help="How many searches to make.")] = 4,
) -> None:
    """Find the maximum likelihood, and the Fisher matrix there. Given again, it resumes or extends."""
    with watching():
        result = _finished(hpcpta.fit(run_file, out, starts=starts))
    rows = [
        [
            name,
            number(estimate["value"]),
            number(estimate["error"]),
            "on its boundary" if estimate["on_boundary"] else "",
        ]
        for name, estimate in result["parameters"].items()
    ]
    print(f"\n{table(['parameter', 'value', 'error', ''], rows)}\n")
    reached = f"{result['starts_at_maximum']} of {len(result['starts'])} starts"
    print(f"ln L = {result['log_likelihood']:.3f}, reached by {reached}.")
    print(f"Results are in {out / 'fit.json'}.")


@app.command()
def noise(run_file: RunFileArgument, out: OutOption) -> None:
    """Measure each pulsar's own noise, and write a noise dictionary. Given again, it resumes or extends."""
    with watching():
        entries = _finished(hpcpta.noise(run_file, out))
    from hpcpta.store.atomic import read_document
    from hpcpta.store.job_folders import NoiseFiles

    files = NoiseFiles(out)
    if any(key.endswith(("_on", "_frequencies")) for key in entries) and files.models.exists():
        print(noise_models_text(read_document(files.models)["noise_models"]))
        if files.most_probable.exists():  # Joined arrays have none.
            print(f"The most probable model is the run file {files.most_probable}.")
    print(f"The dictionary is {out / 'noise.json'}, and each pulsar's chains are in a folder beside it.")


@app.command()
def detect(
    run_file: RunFileArgument,
    out: OutOption,
    at: Annotated[Path | None, typer.Option(metavar="POINT.json", help="Only the optimal statistic, here.")] = None,
    trials: Annotated[int, typer.Option(min=1, help="How many sky scrambles, and phase shifts.")] = 10_000,
    dropout: Annotated[bool, typer.Option("--dropout", help="Find every pulsar's dropout factors too.")] = False,
    only_hd: Annotated[
        bool, typer.Option("--only-hd", help="Leave out the Bayes factors of a monopole, a dipole and no background.")
    ] = False,
) -> None:
    """Test for the Hellings-Downs correlation. Given again, it resumes or extends."""
    with watching():
        detection = _finished(hpcpta.detect(run_file, out, at=at, trials=trials, dropout=dropout, only_hd=only_hd))
    from hpcpta.report.detection_text import bayes_rows, statistic_lines

    print("", *statistic_lines(detection), sep="\n")
    if rows := bayes_rows(detection):
        print(f"\n{table(['model', 'over', 'ln B', 'error', ''], rows, left=2)}\n")
    print(f"Results are in {out / 'detection.json'}.", flush=True)


@app.command()
def study(
    study_file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    out: OutOption,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help=SHARD_HELP)] = None,
) -> None:
    """Measure mock arrays over a grid, or sample and compare a run's variants. Given again, it does what is left."""
    with watching():
        tally = hpcpta.study(study_file, out, shard=shard)
    if launched_as_root() and tally.cells:
        print(study_text(tally), flush=True)
    if tally.stopped_by:
        print(f"Stopped by {tally.stopped_by}. The same command goes on from here.", flush=True)
        raise typer.Exit(STOPPED_EARLY)
    if tally._own_failures:
        if launched_as_root():
            print(f"error: {study_file}: {failures_text(tally).strip()}", file=sys.stderr, flush=True)
        raise typer.Exit(1)


@app.command()
def sensitivity(
    run_file: RunFileArgument,
    out: OutOption,
    at: Annotated[Path | None, typer.Option(metavar="POINT.json", help="Here, in place of over the posterior.")] = None,
    cell: Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help=CELL_HELP)] = None,
    reference_nhz: Annotated[
        list[float] | None, typer.Option(metavar="F", help="Give the background's amplitude at this frequency too.")
    ] = None,
) -> None:
    """Write sensitivity curves, and the background as strain and Omega_GW. It uses a finished run in its folder."""
    with watching():
        result = hpcpta.sensitivity(run_file, out, at=at, cell=cell_of(cell), reference_nhz=reference_nhz or ())
    print(f"\n{sensitivity_text(_finished(result), out)}", flush=True)


@app.command()
def submit(
    run_file: RunFileArgument,
    out: OutOption,
    command: Annotated[Command | None, typer.Option(help="For a run file.  [default: run]")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the script, and submit nothing.")] = False,
    ranks: Annotated[int | None, typer.Option(min=1, help="Ranks, in place of all that the run can use.")] = None,
    minutes: Annotated[int | None, typer.Option(min=1, help="The time limit, in place of the estimate.")] = None,
    tasks: Annotated[int | None, typer.Option(min=1, help="Tasks in a study's job array.  [default: 16]")] = None,
    starts: Annotated[int | None, typer.Option(min=1, help="Passed to fit.")] = None,
    trials: Annotated[int | None, typer.Option(min=1, help="Passed to detect.")] = None,
    dropout: Annotated[bool, typer.Option("--dropout", help="Passed to detect.")] = False,
    only_hd: Annotated[bool, typer.Option("--only-hd", help="Passed to detect.")] = False,
    reference_nhz: Annotated[list[float] | None, typer.Option(metavar="F", help="Passed to sensitivity.")] = None,
    launcher: Annotated[str, typer.Option(help="Such as 'srun --mpi=pmix'.")] = "mpirun",
    sbatch: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="An option for sbatch.")] = None,
) -> None:
    """Submit a long command to SLURM, to requeue itself until done."""
    from hpcpta.commands.submit import Request, batch_job, submit

    passed_on = starts, trials, dropout, only_hd, reference_nhz or []
    request = Request(ranks, minutes, tasks, launcher, sbatch or [], command, *passed_on)
    job = batch_job(run_file, out, request)
    if dry_run:
        print(job.script, end="")
    else:
        print(f"Submitted job {submit(job, out)}. Its log is in {out}; `hpcpta status` shows how it is doing.")
        print(f"Up to {job.paying_ranks} rank(s) would pay.")


@app.command(context_settings={"allow_interspersed_args": False})
def supervise(
    command: Annotated[list[str], typer.Argument(metavar="COMMAND...", help="A long command, with its launcher.")],
    out: OutOption,
) -> None:
    """In a batch script: run a command, and requeue the job until it is done."""
    from hpcpta.commands.supervise import supervise

    raise typer.Exit(supervise(command, out))
