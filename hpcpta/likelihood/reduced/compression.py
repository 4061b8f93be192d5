"""Shrinks a pulsar, once, to what the reduced engine needs of it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.dense.covariance import PulsarCovariance
from hpcpta.likelihood.protocol import LOG_TWO_PI, eliminate
from hpcpta.likelihood.reduced.backend_sums import BackendForm
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.linalg.lapack import inverse_form
from hpcpta.model.array import Model, PulsarModel
from hpcpta.model.timing import TimingBasis
from hpcpta.model.white import WhiteCovariance, WhiteNoise, WhiteSlots
from hpcpta.quantities import Matrix, Vector

# Up to this many TOAs, a pulsar's own continuous noise is treated exactly, in the time domain.
MAX_TIME_DOMAIN_TOAS = 500


@dataclass(frozen=True)
class Gram:
    """ln L = constant - [c, -1] matrix [c, -1]'/2, for coefficients c of the basis B: matrix = [B r]' N' [B r]."""

    matrix: Matrix
    constant: float
    degrees_of_freedom: int

    def scaled(self, factor: float) -> "Gram":
        """With all white noise `factor` times as large."""
        constant = self.constant - self.degrees_of_freedom * float(np.log(factor))
        return Gram(self.matrix / factor**2, constant, self.degrees_of_freedom)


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

    def __init__(self, covariance: PulsarCovariance, timing: TimingBasis, columns: Matrix) -> None:
        self._covariance, self._rank = covariance, timing.rank
        self._sides = np.hstack([timing.columns(), columns])

    def at(self, values: Vector) -> Gram | None:
        toas = np.arange(len(self._sides))
        solved = inverse_form(self._covariance.at(values)(toas, toas), self._sides)
        if solved is None or (projected := eliminate(solved[1], self._rank)) is None:
            return None
        freedom = len(toas) - self._rank
        return Gram(projected[1], -0.5 * (solved[0] + projected[0] + freedom * LOG_TWO_PI), freedom)


Compressed = FixedWhite | SampledWhite | TimeDomain


def in_time_domain(pulsar: PulsarModel) -> bool:
    continuous = any(process.band.continuous for process in pulsar.processes)
    return not pulsar.has_white_noise or (continuous and pulsar.outline.toa_count <= MAX_TIME_DOMAIN_TOAS)


def layout_of(model: Model, index: int) -> Layout:
    pulsar = model.pulsars[index]
    return Layout(model.commons, () if in_time_domain(pulsar) else pulsar.processes)


def compress(model: Model, index: int, pulsar: Pulsar) -> Compressed:
    own, timing = model.pulsars[index], model.timing_basis(index, pulsar)
    columns = timing.remove_from(np.column_stack([layout_of(model, index).basis(pulsar), pulsar.residuals_s]))
    if in_time_domain(own):
        return TimeDomain(PulsarCovariance(own, pulsar), timing, columns)
    if keeps_toas(model, index):
        return SampledWhite(own.white, pulsar, timing, columns)
    white = WhiteNoise(own.white, pulsar)
    values = model.parameters.expand(np.ones(len(model.parameters.free)))
    return FixedWhite(_gram(white.covariance(values), timing, columns), min(free_white(model, index), default=None))


def keeps_toas(model: Model, index: int) -> bool:
    """Whether the white noise changes by more than a common factor."""
    free = free_white(model, index)
    return bool(free) and not all(
        free == {terms["efac"]} and terms.keys() <= {"efac", "log10_t2equad"}
        for terms in model.pulsars[index].white.values()
    )


def free_white(model: Model, index: int) -> set[int]:
    slots = (slot for terms in model.pulsars[index].white.values() for slot in terms.values())
    return {slot for slot in slots if model.parameters.is_free(slot)}


def _gram(white: WhiteCovariance, timing: TimingBasis, columns: Matrix) -> Gram:
    """Whiten, and project out the timing model: first its sparse bins, and then the rest."""
    log_determinant = white.log_determinant()
    whitened = white.whiten(np.hstack([timing.broad, columns]))
    if timing.bins.shape[1]:
        bins = sparse.csr_array(white.whiten(timing.bins))
        factor = linalg.cho_factor((bins.T @ bins).toarray())
        whitened -= bins @ linalg.cho_solve(factor, bins.T @ whitened)
        log_determinant += 2 * np.log(factor[0].diagonal()).sum()
    broad, rest = np.hsplit(whitened, [timing.broad.shape[1]])
    directions, triangle = linalg.qr(broad, mode="economic")
    rest = rest - directions @ (directions.T @ rest)
    log_determinant += 2 * np.log(abs(triangle.diagonal())).sum()
    freedom = len(columns) - timing.rank
    return Gram(rest.T @ rest, -0.5 * (float(log_determinant) + freedom * LOG_TWO_PI), freedom)
