"""Integrates out each pulsar's own noise, which leaves a Gaussian in the coefficients that the array shares."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.likelihood.compression import Compressed, FixedWhite, TimeDomain, layout_of
from hpcpta.likelihood.engine import eliminate
from hpcpta.likelihood.layout import Layout
from hpcpta.linalg import batched
from hpcpta.linalg.lanes import LANES
from hpcpta.model.array import Model
from hpcpta.model.grids import Grid
from hpcpta.model.process import Process
from hpcpta.quantities import Array, Mask, Matrix, Vector

# Beyond this many columns a group of lanes overflows the cache, and LAPACK on each pulsar is as fast.
MAX_BATCHED_COLUMNS = 200


@dataclass(frozen=True)
class Summary:
    """By lane, ln L = constant + linear'c - c' gram c/2 in the shared coefficients c.

    The pulsar's own noise at the shared frequencies is still part of c, and has these `variances`.
    """

    constant: Vector
    linear: Matrix
    gram: Array
    variances: Matrix

    def take(self, other: "Summary", lanes: Mask) -> None:
        np.copyto(self.constant, other.constant, where=lanes)
        np.copyto(self.linear, other.linear, where=lanes)
        np.copyto(self.variances, other.variances, where=lanes)
        batched.copy_lanes(other.gram, lanes, self.gram)


class OwnNoise:
    """Gives each pulsar a lane. Pulsars that are alike go through the batched Cholesky, and the others one by one."""

    def __init__(self, model: Model, pulsars: Sequence[Compressed]) -> None:
        self.columns = 2 * Layout(model.commons).shared_waves
        self.lane_of = np.zeros(len(pulsars), dtype=np.intp)
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for index, pulsar in enumerate(pulsars):
            alike[_likeness(model, index, pulsar)].append(index)
        self._parts: list[_Batch | _Single] = []
        lane, alone = 0, alike.pop(None, [])
        for members in alike.values():
            if len(members) == 1 and len(alike) > 1:
                alone += members
                continue
            self._parts.append(_Batch(model, members, pulsars, lane))
            self.lane_of[members] = lane + np.arange(len(members))
            lane += batched.round_up(len(members), LANES)
        for index in alone:
            self._parts.append(_Single(model, index, pulsars[index], lane))
            self.lane_of[index] = lane
            lane += 1
        self.lanes = batched.round_up(lane, LANES)
        self.is_alone = np.isin(np.arange(len(pulsars)), alone)

    def empty_summary(self) -> Summary:
        linear, variances = (batched.aligned_zeros(self.columns, self.lanes) for _ in range(2))
        return Summary(np.zeros(self.lanes), linear, batched.empty_stack(self.lanes, self.columns), variances)

    def summarise(self, values: Vector, out: Summary, wanted: Mask | None = None) -> None:
        """Fill in at least the `wanted` lanes. One whose noise is not positive gets a constant of NaN."""
        for part in self._parts:
            if wanted is None or wanted[part.lanes].any():
                part.summarise(values, out)


def _likeness(model: Model, index: int, pulsar: Compressed) -> Hashable:
    """Equal for pulsars that can share a batch, and None for one that cannot be in any."""
    layout = layout_of(model, index)
    if not isinstance(pulsar, FixedWhite) or 2 * layout.waves > MAX_BATCHED_COLUMNS:
        return None
    processes = model.pulsars[index].processes
    kinds = [(p.spectrum, p.band.continuous, p.cutoff_per_yr, *layout.waves_of(p)) for p in processes]
    return (pulsar.efac_slot is None, *kinds)


class _Variances:
    """The prior variance of each column, for several pulsars with like processes: (columns, pulsars)."""

    def __init__(self, layout: Layout, processes: Sequence[Sequence[Process]]) -> None:
        self._shape = (layout.waves, len(processes))
        self._terms = []
        for like in zip(*processes, strict=True):
            grids = [p.grid for p in (like if len({p.band for p in like}) > 1 else like[:1])]
            frequencies, widths = np.transpose([(grid.frequencies, grid.widths) for grid in grids], (1, 2, 0)).copy()
            grid = Grid(frequencies, widths, like[0].band.continuous)
            self._terms.append((like[0], grid, np.column_stack([p.slots for p in like]), layout.waves_of(like[0])))

    def at(self, values: Vector) -> Matrix:
        variances = np.zeros(self._shape)
        for process, grid, slots, waves in self._terms:
            variances[waves] += process.spectrum.variances(grid, values[slots], process.cutoff_per_yr)
        return variances.repeat(2, axis=0)


class _Batch:
    def __init__(self, model: Model, members: list[int], pulsars: Sequence[Compressed], first_lane: int) -> None:
        width, layout = batched.round_up(len(members), LANES), layout_of(model, members[0])
        self.lanes = slice(first_lane, first_lane + width)
        self._groups = slice(first_lane // LANES, (first_lane + width) // LANES)
        self._own = 2 * layout.own_waves
        # Spare lanes have the first member's noise and no data.
        padded = members + members[:1] * (width - len(members))
        self._variances = _Variances(layout, [model.pulsars[index].processes for index in padded])
        self._gram = batched.empty_stack(width, 2 * layout.waves)
        self._linear = batched.aligned_zeros(2 * layout.waves, width)
        self._constant, self._square, self._freedom = np.zeros((3, width))
        self._efac_slots = np.zeros(width, dtype=np.intp)
        for lane, index in enumerate(padded):
            pulsar = pulsars[index]
            assert isinstance(pulsar, FixedWhite)
            self._scaled, self._efac_slots[lane] = pulsar.efac_slot is not None, pulsar.efac_slot or 0
            if lane < len(members):
                gram = pulsar.gram
                batched.matrix_in(self._gram, lane)[:], self._linear[:, lane] = (
                    gram.matrix[:-1, :-1],
                    gram.matrix[-1, :-1],
                )
                self._constant[lane], self._square[lane] = gram.constant, gram.matrix[-1, -1] / 2
                self._freedom[lane] = gram.degrees_of_freedom

    def summarise(self, values: Vector, out: Summary) -> None:
        variances = self._variances.at(values)
        own, out.variances[:, self.lanes] = variances[: self._own], variances[self._own :]
        gram, linear = out.gram[self._groups], np.empty((len(out.linear), variances.shape[1]))
        if not self._scaled:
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


class _Single:
    def __init__(self, model: Model, index: int, pulsar: Compressed, lane: int) -> None:
        self.lanes, self._lane, self._pulsar = slice(lane, lane + 1), lane, pulsar
        layout = layout_of(model, index)
        self._own = 2 * layout.own_waves
        self._variances = _Variances(layout, [() if isinstance(pulsar, TimeDomain) else model.pulsars[index].processes])

    def summarise(self, values: Vector, out: Summary) -> None:
        variances = self._variances.at(values)[:, 0]
        out.constant[self._lane] = np.nan
        if (gram := self._pulsar.at(values)) is None:
            return
        own, matrix = variances[: self._own] + 1e-100, gram.matrix.copy()
        matrix[np.diag_indices(self._own)] += 1 / own
        if (eliminated := eliminate(matrix, self._own)) is None:
            return
        log_determinant, rest = eliminated
        out.constant[self._lane] = gram.constant - (rest[-1, -1] + log_determinant + np.log(own).sum()) / 2
        out.linear[:, self._lane], out.variances[:, self._lane] = rest[-1, :-1], variances[self._own :]
        batched.matrix_in(out.gram, self._lane)[:] = rest[:-1, :-1]
