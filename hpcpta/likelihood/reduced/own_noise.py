"""Integrates out each pulsar's own noise, which leaves a Gaussian in the coefficients that the array shares."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, TypeVar

import numpy as np

from hpcpta.likelihood.reduced.compression import (
    Compressed,
    FixedWhite,
    free_white,
    has_fixed_gram,
    layout_of,
)
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.likelihood.reduced.lone_pulsar import LonePulsar, Variances
from hpcpta.linalg import batched
from hpcpta.linalg.lanes import LANES
from hpcpta.model.array import Model
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import Array, Mask, Matrix, Vector

# Beyond this many columns a group of lanes overflows the cache, and LAPACK on each pulsar is as fast.
MAX_BATCHED_COLUMNS = 200
T = TypeVar("T")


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
    """Work on some lone pulsars, for a rank group to share. It must be picklable."""

    work: Callable[[LonePulsar], Any]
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
        self._singles = {int(self.lane_of[index]): LonePulsar(model, index, pulsars[index]) for index in alone}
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
        for lane, single in zip(lanes, self.for_lone_pulsars(methodcaller("at", values), lanes), strict=True):
            out.constant[lane] = np.nan
            if single:
                out.constant[lane], out.linear[:, lane], batched.matrix_in(out.gram, lane)[:] = single[:3]
                out.variances[:, lane] = single[3]

    @contextmanager
    def shared_by(self, group: Ranks) -> Iterator[None]:
        """Meanwhile this is for the group's root, and broadcasts requests for the other ranks to `serve`."""
        self._group = group
        try:
            yield
        finally:
            self._group = Ranks()

    def for_lone_pulsars(self, work: Callable[[LonePulsar], T], lanes: list[int] | None = None) -> list[T]:
        return self.serve(self._group.broadcast(PulsarRequest(work, list(self._singles) if lanes is None else lanes)))

    def serve(self, request: PulsarRequest) -> list[Any]:
        singles = [self._singles[lane] for lane in request.lanes]
        with np.errstate(all="ignore"):
            if self._group.size == 1:
                return [request.work(single) for single in singles]
            return self._group.share_out(request.work, singles, [single.cost for single in singles])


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


class _Batch:
    def __init__(self, model: Model, members: list[int], pulsars: Sequence[Compressed], first_lane: int) -> None:
        width, layout = batched.round_up(len(members), LANES), layout_of(model, members[0])
        self.lanes = slice(first_lane, first_lane + width)
        self._groups = slice(first_lane // LANES, (first_lane + width) // LANES)
        self._own = 2 * layout.own_waves
        # Spare lanes have the first member's noise and no data.
        padded = members + members[:1] * (width - len(members))
        self._variances = Variances(layout, [model.pulsars[index].processes for index in padded])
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
        """As `LonePulsar.at`, with fitted = G_ro S^-1 G_or / 2 and log_root = ln det(phi S) / 2.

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
