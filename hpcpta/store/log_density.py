"""The log density that is stored beside each draw, and whether it is the true ln posterior."""

from dataclasses import dataclass

from hpcpta.errors import InputError
from hpcpta.quantities import Matrix
from hpcpta.sampling.chain import Density
from hpcpta.sampling.method import Method
from hpcpta.store.chain_file import labelled_density, read_chains
from hpcpta.store.report_folder import ReportFiles, read_metadata
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result


@dataclass(frozen=True)
class LogDensity:
    """What a folder's chains.h5 holds under `sample_stats`."""

    kind: Density
    values: Matrix  # (chain, draw)


def read_log_density(result: Result) -> LogDensity | None:
    """Return the log density of a result's draws, or None if it has none of a known kind."""
    path = RunFiles(result.folder).chains
    stored = read_chains(path, group="sample_stats")
    if not stored:
        return None
    kind = labelled_density(path) or _kind_of_unlabelled(result)
    return LogDensity(kind, *stored.values()) if kind else None


def _kind_of_unlabelled(result: Result) -> Density | None:
    """Infer which log density a run of 0.1.0 or 0.2.0 stored as `lp`, from its engine, sampler and model.

    Return None where that cannot be told.
    """
    engine = result.summary["engine"]
    if engine != "reduced":
        return Density.REFIT if engine == "refit" else Density.POSTERIOR
    try:
        commons = read_metadata(ReportFiles(result.folder).metadata).commons
    except InputError:
        return None
    # A detection's chains are correlated, whatever the run file that their metadata shows.
    of_detection = result.folder.resolve().parent.name == "detection"
    is_correlated = of_detection or any(table["correlation"] != "none" for table in commons.values())
    if not is_correlated or result.summary["pulsars"] == 1:
        return Density.POSTERIOR
    if RunFiles(result.folder).merged.exists():
        return None  # Its summary names only the first run's sampler.
    is_gibbs = result.summary["method"] in (Method.METROPOLIS_WITHIN_GIBBS, Method.COLLAPSED_GIBBS)
    return Density.JOINT if is_gibbs else Density.POSTERIOR
