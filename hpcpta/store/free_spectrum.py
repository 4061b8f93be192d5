"""The free spectrum that a run's folder holds."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpta.errors import InputError
from hpcpta.inference.bin_densities import BinDensities, bin_densities
from hpcpta.model.grids import Grid
from hpcpta.model.priors import Prior
from hpcpta.quantities import Array
from hpcpta.sampling.convergence import MIN_DRAWS
from hpcpta.store.chain_file import read_chains
from hpcpta.store.report_folder import Sketch
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result


@dataclass(frozen=True)
class FreeBins:
    name: str  # of the common process
    years: float
    draws: Array  # of log10 rho, as (frequency, draw)
    priors: list[Prior]

    def grid(self, count: int | None = None) -> Grid:
        harmonics = 1.0 + np.arange(count or len(self.priors))
        return Grid(harmonics / self.years, np.full(len(harmonics), 1 / self.years), False)

    @cached_property
    def densities(self) -> BinDensities:
        return bin_densities(list(self.draws), self.priors)


def free_bins(result: Result, sketch: Sketch, name: str = "gw") -> FreeBins | None:
    """None unless that process has a free spectrum, with some draws."""
    names = [each for each in result.parameters if re.fullmatch(rf"{re.escape(name)}_log10_rho_\d+", each)]
    if not names or sketch.commons[name]["spectrum"] != "free" or result.summary["draws"] < MIN_DRAWS:
        return None
    draws = np.array([each.ravel() for each in read_chains(RunFiles(result.folder).chains, names).values()])
    return FreeBins(name, sketch.years, draws, [sketch.priors[each] for each in names])


def require_free_bins(result: Result, sketch: Sketch) -> FreeBins:
    if not (found := free_bins(result, sketch)):
        cure = 'Give the folder of a run that has spectrum = "free" under [model.gw].'
        raise InputError(f"{result.folder}: there are no draws of a free spectrum here. {cure}")
    return found
