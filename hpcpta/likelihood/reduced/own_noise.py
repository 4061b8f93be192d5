"""Integrates out each pulsar's own noise, which leaves a Gaussian in the coefficients that the array shares."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from hpcpta.likelihood.protocol import eliminate
from hpcpta.likelihood.reduced.compression import (
    Compressed,
    FixedWhite,
    free_white,
    has_fixed_gram,
    in_time_domain,
    keeps_toas,
    layout_of,
)
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.linalg import batched
from hpcpta.linalg.lanes import LANES
from hpcpta.model.array import Model
from hpcpta.model.grids import Grid
from hpcpta.model.process import Process
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import Array, Mask, Matrix, Vector

# Beyond this many columns a group of lanes overflows the cache, and LAPACK on each pulsar is as fast.
MAX_BATCHED_COLUMNS = 200
OVERHEAD_OPERATIONS = 2e6  # that Python's share of a lone pulsar is worth

_LoneSummary = tuple[float, Vector, Matrix, Vector]  # the fields of a Summary, for one lane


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


@dataclass(frozen=True)
class PulsarRequest:
    """Lone pulsars for a rank group to summarise."""

    values: Vector
    lanes: list[int]


class OwnNoise:
    """Gives each pulsar a lane. Pulsars that are alike go through the batched Cholesky, and the others one by one."""

    def __init__(self, model: Model, pulsars: Sequence[Compressed]) -> None:
        self.columns = 2 * Layout(model.commons).shared_waves
        self.lane_of = np.zeros(len(pulsars), dtype=np.intp)
        batches, alone = _sorted_out(model)
        self._batches, lane = [], 0
        for members in batches:
            self._batches.append(_Batch(model, members, pulsars, lane))
            self.lane_of[members] = lane + np.arange(len(members))
            lane += batched.round_up(len(members), LANES)
        self.lane_of[alone] = lane + np.arange(len(alone))
        self._singles = {int(self.lane_of[index]): _Single(model, index, pulsars[index]) for index in alone}
        self.lanes = batched.round_up(lane + len(alone), LANES)
        self.is_alone = np.isin(np.arange(len(pulsars)), alone)
        self._group = Ranks()

    def empty_summary(self) -> Summary:
        linear, variances = (batched.aligned_zeros(self.columns, self.lanes) for _ in range(2))
        return Summary(np.zeros(self.lanes), linear, batched.empty_stack(self.lanes, self.columns), variances)

    def summarise(self, values: Vector, out: Summary, wanted: Mask | None = None) -> None:
        """Fill in at least the `wanted` lanes. One whose noise is not positive gets a constant of NaN."""
        for batch in self._batches:
            if wanted is None or wanted[batch.lanes].any():
                batch.summarise(values, out)
        if not (lanes := [lane for lane in self._singles if wanted is None or wanted[lane]]):
            return
        for lane, single in zip(lanes, self.serve(self._group.broadcast(PulsarRequest(values, lanes))), strict=True):
            out.constant[lane] = np.nan
            if single:
                out.constant[lane], out.linear[:, lane], batched.matrix_in(out.gram, lane)[:] = single[:3]
                out.variances[:, lane] = single[3]

    @contextmanager
    def shared_by(self, group: Ranks) -> Iterator[None]:
        """Meanwhile `summarise` is for the group's root, and broadcasts requests for the other ranks to `serve`."""
        self._group = group
        try:
            yield
        finally:
            self._group = Ranks()

    def serve(self, request: PulsarRequest) -> list[_LoneSummary | None]:
        singles = [self._singles[lane] for lane in request.lanes]
        with np.errstate(all="ignore"):
            if self._group.size == 1:
                return [single.at(request.values) for single in singles]
            return self._group.share_out(lambda single: single.at(request.values), singles, [s.cost for s in singles])


def lone_pulsars(model: Model) -> list[int]:
    """Those that go one by one. Only these are worth sharing out: a batch's results take as long to send as to make."""
    return _sorted_out(model)[1]


def _sorted_out(model: Model) -> tuple[list[list[int]], list[int]]:
    """The members of each batch, and the pulsars that are in none."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index in range(len(model.pulsars)):
        alike[_likeness(model, index)].append(index)
    alone = alike.pop(None, [])
    odd = [members[0] for members in alike.values() if len(members) == 1 and len(alike) > 1]
    return [members for members in alike.values() if members[0] not in odd], alone + odd


def _likeness(model: Model, index: int) -> Hashable:
    """Equal for pulsars that can share a batch, and None for one that cannot be in any."""
    pulsar, layout = model.pulsars[index], layout_of(model, index)
    if not has_fixed_gram(model, index) or 2 * layout.waves > MAX_BATCHED_COLUMNS:
        return None
    kinds = [(p.spectrum, p.basis.continuous, p.cutoff_per_yr, *layout.waves_of(p)) for p in pulsar.processes]
    return (not free_white(model, index), *kinds)


class _Variances:
    """The prior variance of each column, for several pulsars with like processes: (columns, pulsars)."""

    def __init__(self, layout: Layout, processes: Sequence[Sequence[Process]]) -> None:
        self._shape = (layout.waves, len(processes))
        self._terms = []
        for like in zip(*processes, strict=True):
            grids = [p.grid for p in (like if len({p.basis for p in like}) > 1 else like[:1])]
            frequencies, widths = np.transpose([(grid.frequencies, grid.widths) for grid in grids], (1, 2, 0)).copy()
            grid = Grid(frequencies, widths, like[0].basis.continuous)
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
                batched.matrix_in(self._gram, lane)[:] = gram.matrix[:-1, :-1]
                self._linear[:, lane] = gram.matrix[-1, :-1]
                self._constant[lane], self._square[lane] = gram.constant, gram.matrix[-1, -1] / 2
                self._freedom[lane] = gram.degrees_of_freedom

    def summarise(self, values: Vector, out: Summary) -> None:
        """As `_Single.at`, with fitted = G_ro S^-1 G_or / 2 and log_root = ln det(phi S) / 2.

        An EFAC multiplies G by w = 1/efac^2, and S(w G, phi) = w S(G, w phi). The constant gains freedom ln(w) / 2.
        """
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
    def __init__(self, model: Model, index: int, pulsar: Compressed) -> None:
        layout, toas = layout_of(model, index), model.pulsars[index].outline.toa_count
        self._pulsar, self._own = pulsar, 2 * layout.own_waves
        timed = in_time_domain(model.pulsars[index])
        self._variances = _Variances(layout, [() if timed else model.pulsars[index].processes])
        rows = 2 * layout.waves + toas * timed
        self.cost = OVERHEAD_OPERATIONS + rows**2 * (rows / 3 + toas * keeps_toas(model, index))

    def at(self, values: Vector) -> _LoneSummary | None:
        """For the Gram matrix G and the own columns' variances phi, let S = G_oo + 1/phi.

        What is left is R = G_ss - G_so S^-1 G_os, and the constant gains -(R_rr + ln det S + ln det phi) / 2.
        """
        variances = self._variances.at(values)[:, 0]
        if (gram := self._pulsar.at(values)) is None:
            return None
        own = variances[: self._own] + 1e-100
        if (eliminated := eliminate(gram.matrix, self._own, 1 / own)) is None:
            return None
        log_determinant, rest = eliminated
        constant = gram.constant - (rest[-1, -1] + log_determinant + np.log(own).sum()) / 2
        return constant, rest[-1, :-1], rest[:-1, :-1], variances[self._own :]
