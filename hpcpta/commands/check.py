"""`hpcpta check`: validates a run file and its data, and estimates what the run needs."""

from typing import Any

from hpcpta.analysis.overview import Overview, overview
from hpcpta.analysis.repeated_years import RepeatedYear, repeated_years
from hpcpta.analysis.run_file import Source
from hpcpta.analysis.study_cells import plan_cells
from hpcpta.analysis.study_variants import read_variants
from hpcpta.runner.job import working
from hpcpta.runner.variant_checks import validate_variants


def check_variants(study_file: Source) -> list[str]:
    """Validate each variant of a study with its data, as `study` does before any work, and return their names."""
    with working(None) as ranks:
        variants = ranks.on_root(lambda: read_variants(study_file))
        validate_variants(variants, ranks)
    return list(variants.run_files)


def check_cells(study_file: Source) -> tuple[int, list[RepeatedYear]]:
    """Validate each point of a study of mocks. Return its count of cells, and any real years that they repeat."""
    with working(None) as ranks:
        cells = plan_cells(study_file, ranks, needs_study=False)
    years = repeated_years(cells.real, list(cells.points.values())) if cells.real else []
    return len(cells.points) * cells.grid.realisations, years


def check(run_file: Source, *, comm: Any = None) -> Overview:
    """Read and validate all that `run` would, and estimate its needs. No result is written.

    Args:
        run_file: The path of a run file, or its tables as a dictionary.
        comm: An mpi4py communicator, whose ranks all make the call.
    Returns:
        `pulsars`, `toas`, `years`, `priors`, `engine`, `method`, `ranks`, `gigabytes_per_rank`, `minutes`, `warnings`.
        With `[arrays]`, `arrays` lists those that hold each pulsar, and `disagreement_sigma[pulsar][array]` says how
        far that array differs from the others on a shared pulsar's red noise.
    Raises:
        InputError: The run file or its data are bad.
    """
    with working(comm) as ranks:
        return overview(run_file, ranks)
