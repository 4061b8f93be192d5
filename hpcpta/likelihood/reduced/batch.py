"""Pulsars whose own noise is integrated out together, one to each lane of a vector register."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.linalg import batched
from hpcpta.linalg.compiled import non_allocating
from hpcpta.linalg.lanes import LANES, load, splat, store
from hpcpta.model.grids import Grid
from hpcpta.model.signals.gaussian_process import Process
from hpcpta.quantities import Array, Indices, Mask, Matrix, Vector


@dataclass(frozen=True)
class PulsarGaussians:
    """Each pulsar's likelihood of its shared Fourier coefficients c: ln L = constant + linear'c - c' precision c / 2.

    A pulsar is one lane. Its own noise is integrated out, except at the shared frequencies: there it is still part of
    c, and has the prior `variances`.
    """

    constant: Vector  # (lanes,)
    linear: Matrix  # (columns, lanes)
    precision: Array  # a stack, as in `linalg.batched`
    variances: Matrix  # (columns, lanes)

    @staticmethod
    def empty(columns: int, lanes: int) -> "PulsarGaussians":
        """Return Gaussians of all zeros, to be filled in, for so many shared columns and lanes."""
        linear = batched.aligned_zeros(columns, lanes)
        variances = batched.aligned_zeros(columns, lanes)
        return PulsarGaussians(np.zeros(lanes), linear, batched.empty_stack(lanes, columns), variances)

    def take(self, other: "PulsarGaussians", lanes: Mask) -> None:
        """Overwrite the Gaussians in these lanes with those of `other`, as when pulsars' proposals are accepted."""
        _copy_lanes(lanes, other.constant, self.constant, other.linear, self.linear, other.variances, self.variances)
        batched.copy_lanes(other.precision, lanes, self.precision)


@non_allocating
def _copy_lanes(lanes: Mask, a: Vector, to_a: Vector, b: Matrix, to_b: Matrix, c: Matrix, to_c: Matrix) -> None:
    """Copy the chosen lanes of a (lanes,) vector `a`, and of two (rows, lanes) matrices `b` and `c`, to their `to_`."""
    for lane in range(len(lanes)):
        if lanes[lane]:
            to_a[lane] = a[lane]
            for row in range(len(b)):
                to_b[row, lane] = b[row, lane]
                to_c[row, lane] = c[row, lane]


class PriorVariances:
    """Computes the prior variance of every basis column, for several pulsars that have the same kinds of process."""

    def __init__(self, mode_count: int, pulsar_count: int) -> None:
        self.shape = (mode_count, pulsar_count)
        self._terms: list[tuple[Process, Grid, Indices, Indices]] = []

    @staticmethod
    def of(layout: Layout, processes_by_pulsar: Sequence[Sequence[Process]]) -> "PriorVariances":
        """Return the prior variances of pulsars that have this layout, and list like processes in the same order."""
        variances = PriorVariances(layout.mode_count, len(processes_by_pulsar))
        for processes in zip(*processes_by_pulsar, strict=True):
            variances.add(processes, layout.modes_of(processes[0]))
        return variances

    def add(self, processes: Sequence[Process], modes: Indices) -> None:
        """Include one process of each pulsar, all with one kind of spectrum, at these Fourier modes of the basis.

        A process with fewer frequencies than `modes` has no variance at the rest.
        """
        have_one_grid = len({(process.basis, len(process.grid)) for process in processes}) == 1
        grids = [process.grid for process in (processes[:1] if have_one_grid else processes)]
        frequencies = np.ones((len(modes), len(grids)))
        widths = np.zeros((len(modes), len(grids)))
        for lane, grid in enumerate(grids):
            frequencies[: len(grid), lane] = grid.frequencies
            widths[: len(grid), lane] = grid.widths
        joint_grid = Grid(frequencies, widths, processes[0].basis.continuous)
        indices = np.column_stack([process.indices for process in processes])
        self._terms.append((processes[0], joint_grid, indices, modes))

    def at(self, values: Vector) -> Matrix:
        """Return each column's prior variance, summed over the processes, as (columns, pulsars)."""
        mode_count, pulsar_count = self.shape
        variances = np.zeros((2 * mode_count, pulsar_count))
        for process, grid, indices, modes in self._terms:
            _add_to_columns(process.spectrum.variances(grid, values[indices], process.cutoff_per_yr), modes, variances)
        return variances


@non_allocating
def _add_to_columns(by_mode: Matrix, modes: Indices, by_column: Matrix) -> None:
    """Add the variances of Fourier modes, (modes, lanes or 1), to their sine's and cosine's rows of `by_column`."""
    is_shared = by_mode.shape[1] == 1
    for row in range(len(modes)):
        sines = by_column[2 * modes[row]]
        cosines = by_column[2 * modes[row] + 1]
        for lane in range(len(sines)):
            sines[lane] += by_mode[row, 0] if is_shared else by_mode[row, lane]
            cosines[lane] = sines[lane]


class Batch:
    """Pulsars with the same layout and fixed normal equations, in adjacent lanes from `first_lane` on."""

    def __init__(self, variances: PriorVariances, first_lane: int) -> None:
        mode_count, width = variances.shape
        self.lanes = slice(first_lane, first_lane + width)
        self._variances = variances
        self._precision = batched.empty_stack(width, 2 * mode_count)  # B'PB
        self._linear = batched.aligned_zeros(2 * mode_count, width)  # B'Pr
        self._half_square = np.zeros(width)  # r'Pr / 2
        self._constant = np.zeros(width)
        self._degrees_of_freedom = np.zeros(width)
        self._efac_indices: Indices | None = None
        self._ones = np.ones(width)
        self._all_lanes = np.ones(width, dtype=bool)

    def load(self, lane: int, matrix: Matrix, constant: float = 0.0) -> None:
        """Put the matrix and the constant of one pulsar's normal equations into a lane. Other lanes have no data."""
        batched.matrix_in(self._precision, lane)[:] = matrix[:-1, :-1]
        self.load_residual_row(lane, matrix[-1])
        self._constant[lane] = constant

    def load_residual_row(self, lane: int, row: Vector) -> None:
        """Put the last row of one pulsar's normal equations, r' P [B r], into a lane."""
        self._linear[:, lane] = row[:-1]
        self._half_square[lane] = row[-1] / 2

    def scale_by(self, efac_indices: Sequence[int], degrees_of_freedom: Sequence[int]) -> None:
        """Have each pulsar's white noise scaled by a sampled EFAC, whose index in the full vector is given."""
        self._efac_indices = np.resize(efac_indices, len(self._degrees_of_freedom))
        self._degrees_of_freedom[: len(efac_indices)] = degrees_of_freedom

    def marginalise(self, values: Vector, out: PulsarGaussians, wanted: Mask | None = None) -> None:
        """Integrate out these pulsars' own Fourier coefficients, and write the Gaussians that are left to `out`.

        If only some of the lanes of `out` are `wanted`, the groups of lanes that have none of them are left alone.
        """
        weights = self._ones
        constants = self._constant
        if self._efac_indices is not None:
            weights = values[self._efac_indices] ** -2.0
            constants = constants + self._degrees_of_freedom * np.log(weights) / 2
        _marginalise(
            self._precision,
            self._linear,
            self._half_square,
            constants,
            weights,
            self._variances.at(values),
            self._all_lanes if wanted is None else wanted[self.lanes],
            self.lanes.start // LANES,
            out.constant,
            out.linear,
            out.precision,
            out.variances,
            *batched.workspace(len(self._linear)),
            np.empty((2, LANES)),
        )


@non_allocating
def _marginalise(
    precision: Array,
    linear: Matrix,
    half_squares: Vector,
    constants: Vector,
    weights: Vector,
    variances: Matrix,
    wanted: Mask,
    first_group: int,
    out_constant: Vector,
    out_linear: Matrix,
    out_precision: Array,
    out_variances: Matrix,
    factor: Array,
    vectors: Array,
    integrals: Matrix,
) -> None:
    """Integrate the leading, own columns out of a batch, and write what is left to the groups from `first_group` on.

    With the normal equations G and the own columns' variances phi, let S = G_oo + 1/phi. The constant gains
    G_ro S^-1 G_or / 2 - G_rr / 2 - ln det(phi S) / 2. An EFAC multiplies G by the weight w = 1/efac^2, and
    S(w G, phi) = w S(G, w phi). So the variances are scaled, and then the small matrices that are left, but never the
    large ones.
    """
    shared_count = len(out_linear)
    own_count = len(linear) - shared_count
    vector = vectors[0]
    prior_precisions = vectors[1, :own_count]
    for group in range(len(precision)):
        is_wanted = is_scaled = False
        for lane in range(group * LANES, (group + 1) * LANES):
            is_wanted |= wanted[lane]
            is_scaled |= weights[lane] != 1
        if not is_wanted:
            continue
        weight = load(weights, group)
        batched.take_group(linear, group, vector)
        for row in range(own_count):
            store(prior_precisions, row, splat(1.0) / (load(variances[row], group) * weight + splat(batched.FLOOR)))
        place = first_group + group
        rest = out_precision[place]
        batched.integrate_leading(precision[group], prior_precisions, vector, rest, factor, vectors[2], integrals)
        fitted = weight * (load(integrals, 0) - load(half_squares, group))
        store(out_constant, place, load(constants, group) + fitted - load(integrals, 1))
        for row in range(shared_count):
            store(out_linear[row], place, load(vector, own_count + row) * weight)
            store(out_variances[row], place, load(variances[own_count + row], group))
        if is_scaled:
            for entry in range(shared_count**2):
                store(rest, entry, load(rest, entry) * weight)
