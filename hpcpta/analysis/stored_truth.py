"""The true values that a mock takes from a finished run."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from hpcpta.data.decoding import read_json
from hpcpta.errors import InputError
from hpcpta.findings import Finding, enforce, refusal
from hpcpta.inference.noise_models import draws_while_on, switch_names
from hpcpta.model.array import Model
from hpcpta.quantities import Vector
from hpcpta.store.chain_file import read_chains
from hpcpta.store.model_record import read_model_record
from hpcpta.store.report_folder import ReportFiles, read_metadata
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import load

AMPLITUDE_KEYS = ("log10_A", "N_2009")
INDEX_KEYS = ("gamma", "gamma_2009")
INDEX_TOLERANCE = 0.01  # so that 4.33 is 13/3


def stored_truth(path: Path, accept: Collection[str], origin: str) -> tuple[dict[str, float], list[Finding]]:
    """Return the values that `truth_from` names, and any accepted refusal.

    A run gives each parameter's median, and for an optional process that of the draws in which it is on. It also gives
    the spectral indices that it held fixed. A file gives NaN for whatever is no number.

    Raises:
        InputError: The path holds no values, or a run that is unfinished or has not converged.
    """
    place = f"{origin}: mock.truth_from"
    if path.is_file():
        # A noise dictionary may hold more than numbers. Such an entry is refused only if a parameter needs it.
        entries = read_json(path).items()
        values = {name: float(value) if _is_finite_number(value) else math.nan for name, value in entries}
        if all(map(math.isnan, values.values())):
            raise InputError(f'{place}: {path} has no numbers. Write it as {{"name": -14.5, ...}}, or name a run.')
        return values, []
    if not path.is_dir():
        hint = "Make it with hpcpta run, or correct the path, which is relative to this file."
        raise InputError(f"{place}: there is no {path}. {hint}")
    result = load(path)
    if not result.finished:
        raise InputError(f"{place}: the run in {path} has not finished. Give its command again.")
    findings = []
    if not result.converged:
        findings = enforce([refusal("unconverged", f"the run in {path} has not converged. Extend it.")], accept, place)
    draws = read_chains(RunFiles(result.folder).chains)
    switches = switch_names(result.summary.get("noise_models", {}))
    medians = {}
    for name, all_draws in draws.items():
        while_on = draws_while_on(name, draws.__getitem__, switches)
        # The median is one of the draws, so that a switch or a count stays whole.
        medians[name] = float(np.quantile(while_on if len(while_on) else all_draws, 0.5, method="higher"))
    return _fixed_indices(result.folder) | medians, findings


def require_their_own_indices(
    model: Model, values: Vector, stored: Mapping[str, float], overridden: Collection[str], origin: str
) -> None:
    """Raise InputError if a mock pairs an amplitude from `truth_from` with another spectral index than it had there.

    An amplitude is at 1/yr, far from where the data measure it, so with another index it is another signal.
    """
    parameters = model.parameters.all
    for process in model.processes():
        places = [place for place in process.indices if parameters[place].key in INDEX_KEYS]  # in the full vector
        if not places or not model.parameters.is_free(process.indices[0]):
            continue
        amplitude = parameters[process.indices[0]].name
        index = parameters[places[0]].name
        mock_index = values[places[0]]
        has_stored_amplitude = amplitude in stored and amplitude not in overridden
        if has_stored_amplitude and abs(stored.get(index, math.nan) - mock_index) > INDEX_TOLERANCE:
            raise InputError(
                f"{origin}: mock.truth_from: {amplitude} = {stored[amplitude]:.4g} goes with {index} = "
                f"{stored[index]:.4g} there, but the mock has {mock_index:.4g}, which makes it another signal. "
                f"Take it from a run with that index fixed, leave the index as in the run, or give {amplitude} under "
                "truth."
            )


def _fixed_indices(folder: Path) -> dict[str, float]:
    """Return the spectral indices that a run held fixed, by name, as far as its folder records them."""
    files = ReportFiles(folder)
    commons = read_metadata(files.metadata).commons if files.metadata.exists() else {}
    settings = {f"{name}_{key}": table.get(key) for name, table in commons.items() for key in INDEX_KEYS}
    record = read_model_record(files.model)
    for signal in record.signals if record else ():
        if amplitude := next((key for key in AMPLITUDE_KEYS if key in signal.parameters), None):
            prefix = str(signal.parameters[amplitude][0]).removesuffix(amplitude)
            settings |= {prefix + key: signal.parameters[key][0] for key in INDEX_KEYS if key in signal.parameters}
    return {name: float(value) for name, value in settings.items() if isinstance(value, int | float)}


def _is_finite_number(value: object) -> bool:
    """Return whether a value of a JSON file is a finite number, and no truth value."""
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
