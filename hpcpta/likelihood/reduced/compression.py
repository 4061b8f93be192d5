"""Shrinks a pulsar, once, to what the reduced engine needs of it."""

from dataclasses import dataclass, replace

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.dense.covariance import PulsarCovariance
from hpcpta.likelihood.protocol import LOG_TWO_PI, eliminate
from hpcpta.likelihood.reduced.backend_sums import BackendForm
from hpcpta.likelihood.reduced.gram import Gram, Whitened
from hpcpta.likelihood.reduced.high_frequencies import HighFrequencies, high_frequencies
from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.linalg.lapack import inverse_form
from hpcpta.model.array import Model, PulsarModel
from hpcpta.model.delays import Delay, Delays
from hpcpta.model.timing import TimingBasis
from hpcpta.model.white import WhiteCovariance, WhiteSlots
from hpcpta.quantities import Matrix, Vector

# Up to this many TOAs, a pulsar's own continuous noise is treated exactly, in the time domain.
MAX_TIME_DOMAIN_TOAS = 500


@dataclass(frozen=True)
class FixedWhite:
    """White noise that is fixed, but for one EFAC that scales all of it."""

    gram: Gram
    efac_slot: int | None

    def at(self, values: Vector) -> Gram | None:
        return self.gram if self.efac_slot is None else self.gram.scaled(values[self.efac_slot])


class SampledWhite:
    """White noise whose shape is sampled. The TOAs have to be kept, and a backend's are summed again at each change."""

    def __init__(self, slots: WhiteSlots, pulsar: Pulsar, timing: TimingBasis, columns: Matrix) -> None:
        dense = np.hstack([timing.broad, columns])
        self._backends = [BackendForm(terms, pulsar, name, timing.bins, dense) for name, terms in slots.items()]
        self._rank, self._freedom = timing.rank, len(columns) - timing.rank
        self._size = timing.rank + columns.shape[1]

    def at(self, values: Vector) -> Gram | None:
        form = np.zeros((self._size, self._size))
        log_determinant = sum(backend.add_to(form, values) for backend in self._backends)
        if not np.isfinite(log_determinant) or (projected := eliminate(form, self._rank)) is None:
            return None
        return Gram(projected[1], -0.5 * (log_determinant + projected[0] + self._freedom * LOG_TWO_PI), self._freedom)


class TimeDomain:
    """All of a pulsar's own noise as one covariance matrix. Its basis has the shared columns alone."""

    def __init__(
        self,
        covariance: PulsarCovariance,
        timing: TimingBasis,
        columns: Matrix,
        delays: Delays,
        high: HighFrequencies | None = None,
    ) -> None:
        self._covariance, self._rank, self._delays = covariance, timing.rank, delays
        self._fixed = high.root @ high.root.T + high.white_variance * np.eye(len(columns)) if high else None
        self._sides = np.hstack([timing.columns(), columns])

    def at(self, values: Vector) -> Gram | None:
        toas, sides = np.arange(len(self._sides)), self._sides.copy()
        sides[:, -1] -= self._delays.at(values)
        covariance = self._covariance.at(values)(toas, toas)
        if self._fixed is not None:
            covariance += self._fixed
        solved = inverse_form(covariance, sides)
        if solved is None or (projected := eliminate(solved[1], self._rank)) is None:
            return None
        freedom = len(toas) - self._rank
        return Gram(projected[1], -0.5 * (solved[0] + projected[0] + freedom * LOG_TWO_PI), freedom)


@dataclass(frozen=True)
class LinearDelay:
    """A delay in proportion to its parameter needs no TOAs. It is one more column, just before the residuals."""

    wider: FixedWhite | SampledWhite | TimeDomain | KeptToas
    slot: int

    def at(self, values: Vector) -> Gram | None:
        if (gram := self.wider.at(values)) is None:
            return None
        size, column = values[self.slot], np.append(gram.matrix[-2, :-1], gram.last[-2])
        return replace(gram, shifted=np.delete(gram.less(size * column, size**2 * column[-2]).last, -2))


Compressed = FixedWhite | SampledWhite | TimeDomain | KeptToas | LinearDelay


def in_time_domain(pulsar: PulsarModel) -> bool:
    continuous = any(process.basis.continuous for process in pulsar.processes)
    return not pulsar.has_white_noise or (continuous and pulsar.outline.toa_count <= MAX_TIME_DOMAIN_TOAS)


def layout_of(model: Model, index: int) -> Layout:
    pulsar = model.pulsars[index]
    return Layout(model.commons, () if in_time_domain(pulsar) else pulsar.processes)


def compress(model: Model, index: int, pulsar: Pulsar, for_nested: bool = False) -> Compressed:
    """To the cheapest form that its free parameters allow. Delays that are fixed come off the residuals here.

    The nested sampler moves white noise TOA by TOA, so for it any pulsar that has some to sample keeps its TOAs.
    """
    own, timing, layout = model.pulsars[index], model.timing_basis(index, pulsar), layout_of(model, index)
    values, free = model.parameters.expand(np.ones(len(model.parameters.free))), free_delays(model, index)
    residuals = pulsar.residuals_s - Delays([each for each in own.delays if each not in free], pulsar).at(values)
    linear, shaped = [each for each in free if each.is_linear], Delays([d for d in free if not d.is_linear], pulsar)
    per_unit = [Delays([each], pulsar).at(values) for each in linear]
    columns = timing.remove_from(np.column_stack([layout.basis(pulsar), *per_unit, residuals]))
    form: FixedWhite | SampledWhite | TimeDomain | KeptToas
    has_high_frequencies = model.high_frequency_values is not None
    if in_time_domain(own):
        high = high_frequencies(model, index, pulsar, ()) if has_high_frequencies else None
        form = TimeDomain(PulsarCovariance(own, pulsar), timing, columns, shaped, high)
    elif len(shaped.slots) or has_sampled_index(own) or ((own.ecorrs or for_nested) and free_white(model, index)):
        form = KeptToas(own, pulsar, layout, timing, columns, shaped)
    elif keeps_toas(model, index):
        form = SampledWhite(own.white, pulsar, timing, columns)
    else:
        white = own.white_noise(pulsar).covariance(values)
        if has_high_frequencies:
            high = high_frequencies(model, index, pulsar, own.processes)
            # Overlapping ECORRs are factorised for their own variances, to which nothing may then be added.
            high = high._replace(white_variance=0.0) if own.ecorrs else high
            gram = _gram_with_high_frequencies(white, timing, columns, high)
        else:
            gram = Whitened(white, timing, columns).gram()
        form = FixedWhite(gram, min(free_white(model, index), default=None))
    return LinearDelay(form, int(linear[0].slots[0])) if linear else form


def _gram_with_high_frequencies(
    white: WhiteCovariance, timing: TimingBasis, columns: Matrix, high: HighFrequencies
) -> Gram:
    """Return the normal equations of the columns, with the coefficients of the high frequencies integrated out."""
    white = replace(white, variances=white.variances + high.white_variance)
    gram = Whitened(white, timing, np.hstack([high.root, columns])).gram()
    eliminated = eliminate(gram.matrix, high.root.shape[1], 1.0)
    assert eliminated is not None  # The identity plus a Gram matrix is positive.
    log_determinant, matrix = eliminated
    return Gram(matrix, gram.constant - log_determinant / 2, gram.degrees_of_freedom)


def has_fixed_gram(model: Model, index: int) -> bool:
    """Whether it compresses to FixedWhite."""
    own = model.pulsars[index]
    return not (in_time_domain(own) or keeps_toas(model, index) or free_delays(model, index) or has_sampled_index(own))


def keeps_toas(model: Model, index: int) -> bool:
    """Whether the white noise changes by more than a common factor."""
    free, own = free_white(model, index), model.pulsars[index]
    scales = (free == {terms["efac"]} and terms.keys() <= {"efac", "log10_t2equad"} for terms in own.white.values())
    return bool(free) and (bool(own.ecorrs) or not all(scales))


def free_white(model: Model, index: int) -> set[int]:
    return set(filter(model.parameters.is_free, model.pulsars[index].white_slots))


def free_delays(model: Model, index: int) -> list[Delay]:
    return [delay for delay in model.pulsars[index].delays if any(map(model.parameters.is_free, delay.slots))]


def has_sampled_index(pulsar: PulsarModel) -> bool:
    return any(process.basis.index_slot is not None for process in pulsar.processes)
