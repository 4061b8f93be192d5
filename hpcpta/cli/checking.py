"""check."""

from hpcpta.cli.app import RunFileArgument, app
from hpcpta.cli.text import duration, table


@app.command()
def check(run_file: RunFileArgument) -> None:
    """Validate a run file and its data, and estimate the run's needs."""
    from hpcpta.workflows.check import check

    overview = check(run_file)
    print(f"Data: {len(overview.pulsars)} pulsars, {overview.toas:,} TOAs over {overview.years:.1f} years.")
    print(f"Parameters: {len(overview.priors)} free.\n")
    rows = [[name, prior, str(count)] for (name, prior), count in overview._kinds.items()]
    print(table(["parameter", "prior", "count"], rows, left=2))
    print(f"\nThe run would use the {overview._plan}.")
    print(f"Estimated memory: {overview.gigabytes_per_rank:.1f} GB a rank.")
    print(f"Estimated time: {duration(60 * overview.minutes)} on {overview.ranks} ranks, once the data are loaded.")
