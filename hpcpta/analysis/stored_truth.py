"""The true values that a mock takes from a finished run."""

import math
from collections.abc import Collection
from pathlib import Path

import numpy as np

from hpcpta.data.decoding import read_json
from hpcpta.errors import InputError
from hpcpta.findings import Finding, enforce, refusal
from hpcpta.inference.noise_models import draws_while_on, switch_names
from hpcpta.store.chain_file import read_chains
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import load


def stored_truth(path: Path, accept: Collection[str], origin: str) -> tuple[dict[str, float], list[Finding]]:
    """Return the values that `truth_from` names, and any accepted refusal.

    A run gives each parameter's median, and for an optional process that of the draws in which it is on. A file gives
    NaN for whatever is no number.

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
    return medians, findings


def _is_finite_number(value: object) -> bool:
    """Return whether a value of a JSON file is a finite number, and no truth value."""
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
