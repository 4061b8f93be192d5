"""The columns of a process: waves over a span of time, times a weight for each TOA."""

from dataclasses import dataclass

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.model.functions import (
    REFERENCE_MHZ,
    Function,
    columns_for,
    function_name,
    parameters_of,
    radio_mhz,
    solar_wind_s,
)
from hpcpta.model.grids import Grid, continuous_grid, harmonic_grid, log_grid
from hpcpta.model.selection import selected
from hpcpta.quantities import YEAR_S, Matrix, Vector


@dataclass(frozen=True)
class Basis:
    """Processes with equal bases have the same first columns, and can share them."""

    first_s: float
    last_s: float
    continuous: bool
    chromatic_index: float = 0.0
    idx_parameter: int | None = None  # of an index that is sampled
    solar_wind: bool = False
    selection: Function | None = None
    log_modes: int = 0  # their count, where they are spaced in the logarithm
    function: Function | None = None  # a user's, in place of sines and cosines
    owner: str = ""  # the process of such a function, whose columns no other shares

    @property
    def index_slot(self) -> int | None:
        """Former name of `idx_parameter`."""
        return self.idx_parameter

    @property
    def log_waves(self) -> int:
        """Former name of `log_modes`."""
        return self.log_modes

    @property
    def span_s(self) -> float:
        return self.last_s - self.first_s

    @property
    def harmonic_per_yr(self) -> float:
        return YEAR_S / self.span_s

    def grid(self, harmonics: int) -> Grid:
        kind = continuous_grid if self.continuous else log_grid if self.log_modes else harmonic_grid
        return kind(harmonics, self.span_s)

    def fourier_modes(self, grid: Grid, toas_s: Vector) -> Matrix:
        return grid.basis(toas_s - (self.first_s + self.last_s) / 2)

    waves = fourier_modes

    def columns(self, grid: Grid, pulsar: Pulsar) -> Matrix:
        """(TOAs, 2 x waves), without the weights of a sampled index."""
        columns = own_columns(self.function, pulsar, grid) if self.function else self.fourier_modes(grid, pulsar.toas_s)
        if self.chromatic_index:
            columns *= ((REFERENCE_MHZ / radio_mhz(pulsar)) ** self.chromatic_index)[:, None]
        if self.solar_wind:
            columns *= solar_wind_s(pulsar)[:, None]
        if self.selection:
            columns[~selected(self.selection, pulsar)] = 0
        return columns

    def sampled_weights(self, radio: Vector | None, values: Vector) -> Matrix | float:
        """What the columns are still to be multiplied by, at these radio frequencies."""
        if self.idx_parameter is None or radio is None:
            return 1.0
        return ((REFERENCE_MHZ / radio) ** values[self.idx_parameter])[:, None]


def own_columns(function: Function, pulsar: Pulsar, grid: Grid | None) -> Matrix:
    """What a user's function gives, with a column of zeros if their count is odd."""
    hertz = {"f": grid.frequencies / YEAR_S} if grid and "f" in parameters_of(function) else {}
    columns = np.array(function(**columns_for(function, pulsar), **hertz), dtype=float)
    width = columns.shape[-1] if columns.ndim == 2 and not hertz else 2 * len(grid or ())
    if columns.shape != (len(pulsar.toas_s), width) or not width:
        wanted = "two columns for each frequency" if hertz else "at least one column"
        problem = f"{function_name(function)} gave an array of shape {columns.shape}"
        raise pulsar.error(f"{problem}. A basis has a row for each TOA and {wanted}.")
    if not np.isfinite(columns).all():
        raise pulsar.error(f"{function_name(function)} gave numbers that are not finite. Mend it.")
    return np.pad(columns, ((0, 0), (0, width % 2)))
