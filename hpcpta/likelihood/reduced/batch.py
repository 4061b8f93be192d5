"""Pulsars whose own noise is integrated out together, one to each lane of a vector register."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.linalg import batched
from hpcpta.linalg.compiled import compiled
from hpcpta.linalg.lanes import LANES
from hpcpta.model.grids import Grid
from hpcpta.model.process import Process
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector


@dataclass(frozen=True)
class Summary:
    """By lane, ln L = constant + linear'c - c' gram c/2 in the shared coefficients c.

    The pulsar's own noise at the shared frequencies is still part of c, and has these `variances`.
    """

    constant: Vector
    linear: Matrix
    gram: Array
    variances: Matrix

    @staticmethod
    def empty(columns: int, lanes: int) -> "Summary":
        linear, variances = (batched.aligned_zeros(columns, lanes) for _ in range(2))
        return Summary(np.zeros(lanes), linear, batched.empty_stack(lanes, columns), variances)

    def take(self, other: "Summary", lanes: Mask) -> None:
        _take(lanes, other.constant, self.constant, other.linear, self.linear, other.variances, self.variances)
        batched.copy_lanes(other.gram, lanes, self.gram)


@compiled
def _take(lanes: Mask, a: Vector, to_a: Vector, b: Matrix, to_b: Matrix, c: Matrix, to_c: Matrix) -> None:
    for lane in range(len(lanes)):
        if lanes[lane]:
            to_a[lane] = a[lane]
            for row in range(len(b)):
                to_b[row, lane], to_c[row, lane] = b[row, lane], c[row, lane]


class Variances:
    """The prior variance of each column, for several pulsars with like processes: (columns, pulsars)."""

    def __init__(self, waves: int, pulsars: int) -> None:
        self.shape = (waves, pulsars)
        self._terms: list[tuple[Process, Grid, Indices, Indices]] = []

    def add(self, like: Sequence[Process], waves: Indices) -> None:
        """A process of each pulsar, at these waves. One that is shorter has zeros for the rest."""
        grids = [each.grid for each in (like if len({(p.basis, len(p.grid)) for p in like}) > 1 else like[:1])]
        frequencies, widths = np.ones((len(waves), len(grids))), np.zeros((len(waves), len(grids)))
        for lane, own in enumerate(grids):
            frequencies[: len(own), lane], widths[: len(own), lane] = own.frequencies, own.widths
        grid = Grid(frequencies, widths, like[0].basis.continuous)
        self._terms.append((like[0], grid, np.column_stack([process.slots for process in like]), waves))

    def at(self, values: Vector) -> Matrix:
        variances = np.zeros((2 * self.shape[0], self.shape[1]))
        for process, grid, slots, waves in self._terms:
            _add(process.spectrum.variances(grid, values[slots], process.cutoff_per_yr), waves, variances)
        return variances


@compiled
def _add(by_wave: Matrix, waves: Indices, by_column: Matrix) -> None:
    for row, wave in enumerate(waves):
        for lane in range(by_column.shape[1]):
            by_column[2 * wave, lane] += by_wave[row, min(lane, by_wave.shape[1] - 1)]
            by_column[2 * wave + 1, lane] = by_column[2 * wave, lane]


class Batch:
    def __init__(self, variances: Variances, own_waves: int, first_lane: int) -> None:
        waves, width = variances.shape
        self.lanes = slice(first_lane, first_lane + width)
        self._groups = slice(first_lane // LANES, (first_lane + width) // LANES)
        self._own, self._variances = 2 * own_waves, variances
        self._gram, self._linear = batched.empty_stack(width, 2 * waves), batched.aligned_zeros(2 * waves, width)
        self._constant, self._square, self._freedom = np.zeros((3, width))
        self._efac_slots: Indices | None = None

    def load(self, lane: int, matrix: Matrix, constant: float = 0.0) -> None:
        """As in a Gram. Spare lanes have no data."""
        batched.matrix_in(self._gram, lane)[:], self._linear[:, lane] = matrix[:-1, :-1], matrix[-1, :-1]
        self._constant[lane], self._square[lane] = constant, matrix[-1, -1] / 2

    def scale_by(self, efac_slots: Sequence[int], degrees_of_freedom: Sequence[int]) -> None:
        self._efac_slots = np.resize(efac_slots, len(self._freedom))
        self._freedom[: len(efac_slots)] = degrees_of_freedom

    def summarise(self, values: Vector, out: Summary) -> None:
        """As `LonePulsar.at`, with fitted = G_ro S^-1 G_or / 2 and log_root = ln det(phi S) / 2.

        An EFAC multiplies G by w = 1/efac^2, and S(w G, phi) = w S(G, w phi). The constant gains freedom ln(w) / 2.
        """
        variances = self._variances.at(values)
        own, out.variances[:, self.lanes] = variances[: self._own], variances[self._own :]
        gram, linear = out.gram[self._groups], np.empty((len(out.linear), variances.shape[1]))
        if self._efac_slots is None:
            fitted, log_root = batched.integrate_leading(self._gram, self._linear, own, gram, linear)
            out.constant[self.lanes] = self._constant + (fitted - self._square) - log_root
            out.linear[:, self.lanes] = linear
            return
        # Dividing the variances by efac^2 spares scaling the large matrices. Only what is left is scaled.
        weight = values[self._efac_slots] ** -2.0
        fitted, log_root = batched.integrate_leading(self._gram, self._linear, own * weight, gram, linear)
        constant = self._constant + self._freedom * np.log(weight) / 2
        out.constant[self.lanes] = constant + weight * (fitted - self._square) - log_root
        out.linear[:, self.lanes] = linear * weight
        gram *= weight.reshape(-1, 1, 1, LANES)
