"""What the arrays' analyses share: finding their files, running them, and setting out a figure with its error."""

import math
from pathlib import Path
from typing import Any

import numpy as np

import hpcpta

Row = tuple[str, str, str]  # the figure, ours, and the published one
BINARIES = 13 / 3


class StoppedError(Exception):
    """By a signal. The same command goes on."""


def data_in(folder: Path, prefix: str) -> dict[str, Any]:
    """A [data] table, from the folders within this one whose names begin with the prefix, or else from itself.

    NANOGrav's release has its files one level down, in hdf5. Of any noise dictionaries there, it takes the last.
    """
    folders = sorted(folder.glob(f"{prefix}*/")) or [folder, folder / "hdf5"]
    files = [path for each in folders for path in sorted(each.glob("*")) if path.suffix in (".hdf5", ".feather")]
    if not files:
        raise hpcpta.InputError(f"{folder}: there are no .hdf5 or .feather files here. Give their folder as DATA.")
    dictionaries = [path for each in folders for path in sorted(each.glob("*.json")) if '_efac"' in path.read_text()]
    noise = {"noise": str(dictionaries[-1])} if dictionaries else {}
    return {"files": [*map(str, files)]} | noise


def finished(tables: dict[str, Any], out: Path) -> hpcpta.Result:
    if not (result := hpcpta.run(tables, out)).finished:
        raise StoppedError
    return result


def quantiles(result: hpcpta.Result, name: str, levels: tuple[float, ...] = (0.05, 0.5, 0.95), digits: int = 2) -> str:
    """Each with its Monte Carlo error."""
    from arviz_stats.base import array_stats

    draws = result.draws(name)
    errors = [float(array_stats.mcse(draws, method="quantile", prob=level)) for level in levels]
    return ", ".join(with_error(*each, digits) for each in zip(np.quantile(draws, levels), errors, strict=True))


def with_error(value: float, error: float, digits: int = 2) -> str:
    """An error is never shown as zero."""
    return f"{value:.{digits}f} ± {max(error, 10.0**-digits):.{digits}f}"


def moments(result: hpcpta.Result, name: str) -> str:
    each = result.parameters[name]
    return f"{each['median']:.2f} (68%: {each['q16']:.2f} to {each['q84']:.2f})"


def amplitude_of_binaries(result: hpcpta.Result) -> str:
    """From the fifth of the draws whose slope is nearest to 13/3, moved there along their ridge."""
    amplitudes, offsets = result.draws("gw_log10_A").ravel(), result.draws("gw_gamma").ravel() - BINARIES
    near = np.argsort(abs(offsets))[: math.ceil(len(offsets) / 5)]
    moved = 10 ** (amplitudes[near] - np.polyfit(offsets[near], amplitudes[near], 1)[0] * offsets[near])
    return "{1:.2e} (68%: {0:.2e} to {2:.2e})".format(*np.quantile(moved, [0.16, 0.5, 0.84]))
