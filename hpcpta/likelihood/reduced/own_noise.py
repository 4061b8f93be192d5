"""Integrates out each pulsar's own noise, which leaves a Gaussian in the coefficients that the array shares."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from operator import methodcaller
from typing import Any

import numpy as np

from hpcpta.likelihood.reduced.batch import Batch, Summary
from hpcpta.likelihood.reduced.compression import (
    Compressed,
    FixedWhite,
    free_white,
    has_fixed_gram,
    layout_of,
)
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.likelihood.reduced.lone_pulsar import LonePulsar, variances_of
from hpcpta.linalg import batched
from hpcpta.linalg.lanes import LANES
from hpcpta.model.array import Model
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import Mask, Vector

# Beyond this many columns a group of lanes overflows the cache, and LAPACK on each pulsar is as fast.
MAX_BATCHED_COLUMNS = 200


@dataclass(frozen=True)
class PulsarRequest:
    """Work on some pulsars, for a rank group to share. It must be picklable."""

    work: Callable[[LonePulsar], Any]
    pulsars: list[int]
    costs: list[float] | None = None


class OwnNoise:
    """Gives each pulsar a lane. Pulsars that are alike go through the batched Cholesky, and the others one by one."""

    def __init__(self, model: Model, pulsars: Sequence[Compressed]) -> None:
        self.columns = 2 * Layout(model.commons).shared_waves
        self.lane_of = np.zeros(len(pulsars), dtype=np.intp)
        batches, alone = _sorted_out(model, {i for i, each in enumerate(pulsars) if not isinstance(each, FixedWhite)})
        self._batches, lane = [], 0
        for members in batches:
            self._batches.append(_batch(model, members, pulsars, lane))
            self.lane_of[members] = lane + np.arange(len(members))
            lane += batched.round_up(len(members), LANES)
        self.lane_of[alone] = lane + np.arange(len(alone))
        self._alone = {int(self.lane_of[index]): index for index in alone}
        self.single = cache(lambda index: LonePulsar(model, index, pulsars[index]))
        self.lanes = batched.round_up(lane + len(alone), LANES)
        self.is_alone = np.isin(np.arange(len(pulsars)), alone)
        self._group = Ranks()

    def empty_summary(self) -> Summary:
        return Summary.empty(self.columns, self.lanes)

    def summarise(self, values: Vector, out: Summary, wanted: Mask | None = None) -> None:
        """Fill in at least the `wanted` lanes. One whose noise is not positive gets a constant of NaN."""
        for batch in self._batches:
            if wanted is None or wanted[batch.lanes].any():
                batch.summarise(values, out)
        if not (lanes := [lane for lane in self._alone if wanted is None or wanted[lane]]):
            return
        request = PulsarRequest(methodcaller("at", values), [self._alone[lane] for lane in lanes])
        for lane, single in zip(lanes, self.share(request), strict=True):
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

    def share(self, request: PulsarRequest) -> list[Any]:
        return self.serve(self._group.broadcast(request))

    def serve(self, request: PulsarRequest) -> list[Any]:
        singles = [self.single(index) for index in request.pulsars]
        with np.errstate(all="ignore"):
            if self._group.size == 1:
                return [request.work(single) for single in singles]
            return self._group.collect(request.work, singles, request.costs or [each.cost for each in singles])


def lone_pulsars(model: Model) -> list[int]:
    """Those that go one by one. Only these are worth sharing out: a batch's results take as long to send as to make."""
    return _sorted_out(model)[1]


def _sorted_out(model: Model, unbatched: Collection[int] = ()) -> tuple[list[list[int]], list[int]]:
    """The members of each batch, and the pulsars that are in none."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for index in range(len(model.pulsars)):
        alike[None if index in unbatched else _likeness(model, index)].append(index)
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


def _batch(model: Model, members: list[int], pulsars: Sequence[Compressed], first_lane: int) -> Batch:
    layout, own = layout_of(model, members[0]), [pulsars[index] for index in members]
    padded = members + members[:1] * (-len(members) % LANES)  # spare lanes have the first member's noise
    batch = Batch(variances_of(layout, [model.pulsars[i].processes for i in padded]), layout.own_waves, first_lane)
    fixed = [each for each in own if isinstance(each, FixedWhite)]
    for lane, each in enumerate(fixed):
        batch.load(lane, each.gram.matrix, each.gram.constant)
    if slots := [each.efac_slot for each in fixed if each.efac_slot is not None]:
        batch.scale_by(slots, [each.gram.degrees_of_freedom for each in fixed])
    return batch
