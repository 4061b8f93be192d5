"""Integrates out each pulsar's own noise, which leaves a Gaussian in the coefficients that the array shares."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import numpy as np

from hpcpta.likelihood.reduced.batch import Batch, PriorVariances, PulsarGaussians
from hpcpta.likelihood.reduced.compression import (
    FixedWhite,
    free_delays,
    free_white,
    has_fixed_equations,
    has_source_tables,
    layout_of,
)
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.likelihood.reduced.pulsar_likelihood import PulsarLikelihood
from hpcpta.likelihood.reduced.source_pulsar import SourcePulsar
from hpcpta.likelihood.reduced.unbatched import UnbatchedPulsar
from hpcpta.linalg import batched
from hpcpta.linalg.lanes import LANES
from hpcpta.model.array import Model
from hpcpta.quantities import Mask, Vector

# Beyond this many columns a group of lanes overflows the cache, and each pulsar by itself is as fast.
MAX_BATCHED_COLUMNS = 200


@dataclass(frozen=True)
class PulsarRequest:
    """Work to be done on each of some pulsars, which a group of ranks may share out. It must be picklable."""

    work: Callable[[UnbatchedPulsar], Any]
    pulsars: list[int]
    costs: list[float] | None = None  # of each, in any unit. By default they are those of one evaluation


# Does a request's work, wherever it likes, and returns each pulsar's result in order.
Executor = Callable[[PulsarRequest], list[Any]]


class OwnNoise:
    """The first stage of the reduced engine. Pulsars that are alike go through the batched Cholesky, the rest singly.

    Attributes:
        columns: The count of shared columns.
        lane_of: The lane that each pulsar has in a `PulsarGaussians`.
        lanes: The count of lanes. Some are spare, and contribute nothing to ln L.
        is_unbatched: By pulsar, whether it is in no batch.
    """

    def __init__(self, model: Model, pulsars: Sequence[PulsarLikelihood]) -> None:
        self._model = model
        self._pulsars = pulsars
        self.columns = 2 * Layout(model.commons).shared_mode_count
        not_fixed = {index for index, pulsar in enumerate(pulsars) if not isinstance(pulsar, FixedWhite | SourcePulsar)}
        batches, unbatched = _sort_into_batches(model, not_fixed)

        self.lane_of = np.zeros(len(pulsars), dtype=np.intp)
        self._batches = []
        self._members = batches
        self._source_indices = model.source.all_indices if model.source else None
        self._loaded_source = b""  # the values of the source that the batches' residuals are without
        next_lane = 0
        for members in batches:
            self._batches.append(_build_batch(model, members, pulsars, next_lane))
            self.lane_of[members] = next_lane + np.arange(len(members))
            next_lane += batched.round_up(len(members), LANES)
        self.lane_of[unbatched] = next_lane + np.arange(len(unbatched))
        self.lanes = batched.round_up(next_lane + len(unbatched), LANES)
        self.is_unbatched = np.isin(np.arange(len(pulsars)), unbatched)
        self._unbatched_by_lane = {int(self.lane_of[index]): index for index in unbatched}
        self._built: dict[int, UnbatchedPulsar] = {}
        self._executor: Executor | None = None

    def unbatched(self, index: int) -> UnbatchedPulsar:
        """Return pulsar number `index` as one that is evaluated by itself, even if it is also in a batch."""
        if index not in self._built:
            self._built[index] = UnbatchedPulsar(self._model, index, self._pulsars[index])
        return self._built[index]

    def fixed_and_batched(self) -> list[FixedWhite] | None:
        """Return the compressed pulsars if all of them have fixed normal equations and are in batches, or else None."""
        fixed = [pulsar for pulsar in self._pulsars if isinstance(pulsar, FixedWhite)]
        return fixed if len(fixed) == len(self._pulsars) and not self.is_unbatched.any() else None

    def load_residual_row(self, index: int, row: Vector) -> None:
        """Give the batched pulsar number `index` other residuals r, by their products r' P [B r]."""
        lane = int(self.lane_of[index])
        batch = next(batch for batch in self._batches if lane < batch.lanes.stop)
        batch.load_residual_row(lane - batch.lanes.start, row)

    def empty_gaussians(self) -> PulsarGaussians:
        """Return zeroed Gaussians of this array's shape, for `marginalise` to write to."""
        return PulsarGaussians.empty(self.columns, self.lanes)

    def marginalise(self, values: Vector, out: PulsarGaussians, wanted: Mask | None = None) -> None:
        """Integrate out the pulsars' own noise, and write each one's Gaussian in the shared coefficients to `out`.

        With `wanted`, only those lanes need be filled. A pulsar whose noise is not positive gets a constant of NaN.
        """
        if self._source_indices is not None:
            self._load_source(values)
        for batch in self._batches:
            batch.marginalise(values, out, wanted)
        lanes = [lane for lane in self._unbatched_by_lane if wanted is None or wanted[lane]]
        if not lanes:
            return
        request = PulsarRequest(methodcaller("at", values), [self._unbatched_by_lane[lane] for lane in lanes])
        for lane, gaussian in zip(lanes, self.share(request), strict=True):
            if gaussian is None:
                out.constant[lane] = np.nan
                continue
            out.constant[lane] = gaussian.constant
            out.linear[:, lane] = gaussian.linear
            batched.matrix_in(out.precision, lane)[:] = gaussian.precision
            out.variances[:, lane] = gaussian.variances

    def _load_source(self, values: Vector) -> None:
        """Take the single source of these values off the residuals of the batches, unless they are without it."""
        source_values = values[self._source_indices].tobytes()
        if source_values == self._loaded_source:
            return
        for batch, members in zip(self._batches, self._members, strict=True):
            for lane, index in enumerate(members):
                if isinstance(pulsar := self._pulsars[index], SourcePulsar):
                    equations = pulsar.less_source(values)
                    batch.load(lane, equations.matrix, equations.constant)
        self._loaded_source = source_values

    @contextmanager
    def delegating_to(self, executor: Executor) -> Iterator[None]:
        """Within this context, hand all work on single pulsars to `executor`, which may spread it over ranks."""
        self._executor = executor
        try:
            yield
        finally:
            self._executor = None

    def share(self, request: PulsarRequest) -> list[Any]:
        """Return the result of the request's work on each of its pulsars: done here, or by any executor that is set."""
        if self._executor:
            return self._executor(request)
        with np.errstate(all="ignore"):
            return [request.work(self.unbatched(index)) for index in request.pulsars]


def unbatched_pulsars(model: Model) -> list[int]:
    """Return the indices of the pulsars that the reduced engine evaluates one by one.

    Only these are worth sharing out between ranks: a batch's results take as long to send as to compute.
    """
    return _sort_into_batches(model)[1]


def _sort_into_batches(model: Model, excluded: Collection[int] = ()) -> tuple[list[list[int]], list[int]]:
    """Group like pulsars for the batched Cholesky. Returns the indices in each batch, and those that are in none.

    The `excluded` are in none, and nor is a pulsar that is the only one of its kind beside other kinds.
    """
    by_kind: dict[Hashable, list[int]] = defaultdict(list)
    for index in range(len(model.pulsars)):
        by_kind[None if index in excluded else _batch_key(model, index)].append(index)
    unbatched = by_kind.pop(None, [])
    batches = []
    for members in by_kind.values():
        if len(members) == 1 and len(by_kind) > 1:
            unbatched += members
        else:
            batches.append(members)
    return batches, unbatched


def _batch_key(model: Model, index: int) -> Hashable:
    """Return a key that is equal for pulsars that can share a batch, or None for a pulsar that can be in none."""
    layout = layout_of(model, index)
    has_only_source = has_source_tables(model, index) and len(free_delays(model, index)) == 1
    if not (has_fixed_equations(model, index) or has_only_source) or 2 * layout.mode_count > MAX_BATCHED_COLUMNS:
        return None
    processes = [
        (process.spectrum, process.basis.continuous, process.cutoff_per_yr, *layout.modes_of(process))
        for process in model.pulsars[index].processes
    ]
    return (not free_white(model, index), *processes)


def _build_batch(model: Model, members: list[int], pulsars: Sequence[PulsarLikelihood], first_lane: int) -> Batch:
    """Load the normal equations of the like pulsars `members` into a new batch, which begins at `first_lane`."""
    layout = layout_of(model, members[0])
    padded = members + members[:1] * (-len(members) % LANES)  # spare lanes have the first member's noise
    variances = PriorVariances.of(layout, [model.pulsars[index].processes for index in padded])
    batch = Batch(variances, first_lane)
    efac_indices = []
    degrees_of_freedom = []
    for lane, index in enumerate(members):
        pulsar = pulsars[index]
        assert isinstance(pulsar, FixedWhite | SourcePulsar)
        batch.load(lane, pulsar.equations.matrix, pulsar.equations.constant)
        if pulsar.efac_index is not None:
            efac_indices.append(pulsar.efac_index)
            degrees_of_freedom.append(pulsar.equations.degrees_of_freedom)
    if efac_indices:
        batch.scale_by(efac_indices, degrees_of_freedom)
    return batch
