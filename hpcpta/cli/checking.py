"""check, convert and noise."""

import typer

from hpcpta.cli.app import STOPPED_EARLY, OutOption, RunFileArgument, app
from hpcpta.cli.text import duration, number, table


@app.command()
def check(run_file: RunFileArgument) -> None:
    """Validate a run or a study, and estimate a run's needs."""
    from hpcpta.analysis.run_file import read_tables
    from hpcpta.commands.check import check

    if "study" in read_tables(run_file)[0]:
        from hpcpta.commands.study.command import count_cells

        print(f"The study has {count_cells(run_file):,} cells, and all are valid.")
        return
    overview = check(run_file)
    print(f"Data: {len(overview.pulsars)} pulsars, {overview.toas:,} TOAs over {overview.years:.1f} years.\n")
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
    if rows := [
        [name, each.package, each.ephemeris, each.tim, each.clock] for name, each in overview._readings.items()
    ]:
        print(f"{table(['pulsar', 'timed by', 'ephemeris', 'tim file', 'clock'], rows, left=5)}\n")
    print(f"Parameters: {len(overview.priors)} free.\n")
    rows = [[name, prior, str(count)] for (name, prior), count in overview._kinds.items()]
    print(table(["parameter", "prior", "count"], rows, left=2))
    print(f"\nThe run would use the {overview._plan}.")
    print(f"Estimated memory: {overview.gigabytes_per_rank:.1f} GB a rank.")
    print(f"Estimated time: {duration(60 * overview.minutes)} on {overview.ranks} ranks, once the data are loaded.")


@app.command()
def convert(run_file: RunFileArgument, out: OutOption) -> None:
    """Write the run file's data as feather files, for enterprise and discovery."""
    from hpcpta.commands.convert import convert

    print(f"Wrote {len(convert(run_file, out))} pulsar(s) to {out}.")


@app.command()
def noise(run_file: RunFileArgument, out: OutOption) -> None:
    """Measure each pulsar's own noise, and write a noise dictionary."""
    from hpcpta.commands.noise import noise

    if noise(run_file, out) is None:
        raise typer.Exit(STOPPED_EARLY)
    print(f"The dictionary is {out / 'noise.json'}, and each pulsar's chains are in a folder beside it.")
