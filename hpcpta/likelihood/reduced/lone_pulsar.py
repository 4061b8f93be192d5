"""A pulsar that goes through LAPACK by itself, since it is too large or too odd for a batch."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.linalg import blas, lapack

from hpcpta.likelihood.protocol import eliminate
from hpcpta.likelihood.reduced.backend_sums import recalled
from hpcpta.likelihood.reduced.batch import Variances
from hpcpta.likelihood.reduced.compression import Compressed, in_time_domain, keeps_toas, layout_of
from hpcpta.likelihood.reduced.gram import Gram
from hpcpta.likelihood.reduced.layout import Layout
from hpcpta.linalg.batched import FLOOR
from hpcpta.model.array import Model
from hpcpta.model.process import Process
from hpcpta.quantities import Matrix, Vector

OVERHEAD_OPERATIONS = 2e6  # that Python's share of a lone pulsar is worth

LoneSummary = tuple[float, Vector, Matrix, Vector]  # the fields of a Summary, for one lane


def variances_of(layout: Layout, processes: Sequence[Sequence[Process]]) -> Variances:
    """For pulsars with like processes."""
    variances = Variances(layout.waves, len(processes))
    for like in zip(*processes, strict=True):
        variances.add(like, layout.waves_of(like[0]))
    return variances


class LonePulsar:
    def __init__(self, model: Model, index: int, compressed: Compressed) -> None:
        own, self.layout, self.compressed = model.pulsars[index], layout_of(model, index), compressed
        self.model, self.index, self.parameters = model, index, model.parameters
        self.processes = () if in_time_domain(own) else own.processes
        self.variances, self._own = variances_of(self.layout, [self.processes]), 2 * self.layout.own_waves
        rows = 2 * self.layout.waves + own.outline.toa_count * in_time_domain(own)
        self.cost = OVERHEAD_OPERATIONS + rows**2 * (rows / 3 + own.outline.toa_count * keeps_toas(model, index))
        self.delay_slots = {slot for delay in own.delays for slot in delay.slots}
        self._other_slots = [
            s for s, p in enumerate(model.parameters.every) if p.pulsar == index and s not in self.delay_slots
        ]
        self._factors: dict[Hashable, tuple[float, Matrix, Matrix, Matrix] | None] = {}

    def at(self, values: Vector) -> LoneSummary | None:
        """For the Gram matrix G and the own columns' variances phi, let S = G_oo + 1/phi.

        What is left is R = G_ss - G_so S^-1 G_os, and the constant gains -(R_rr + ln det S + ln det phi) / 2.
        """
        variances = self.variances.at(values)[:, 0]
        if (gram := self.compressed.at(values)) is None:
            return None
        own, shared = variances[: self._own] + FLOOR, variances[self._own :]
        if gram.shifted is not None and self._own:
            return self._with_kept_factor(gram, own, shared, tuple(values[self._other_slots]))
        if (eliminated := eliminate(gram.whole(), self._own, 1 / own)) is None:
            return None
        log_determinant, rest = eliminated
        constant = gram.constant - (rest[-1, -1] + log_determinant + np.log(own).sum()) / 2
        return constant, rest[-1, :-1], rest[:-1, :-1], shared

    def _with_kept_factor(self, gram: Gram, own: Vector, shared: Vector, key: Hashable) -> LoneSummary | None:
        """A delay changes only the residuals' column, so the rest is factorised once for many of them."""
        count, size, last = self._own, self._own + len(shared), gram.last

        def factorise() -> tuple[float, Matrix, Matrix, Matrix] | None:
            if (factor := factor_of(gram.matrix[:count, :count], own)) is None:
                return None
            solved = blas.dtrsm(1.0, factor, gram.matrix[:count, count:size], lower=True)
            log_determinant = 2 * np.log(factor.diagonal()).sum() + np.log(own).sum()
            return log_determinant, factor, solved, gram.matrix[count:size, count:size] - solved.T @ solved

        if (found := recalled(self._factors, key, factorise)) is None:
            return None
        log_determinant, factor, solved, rest = found
        fitted = blas.dtrsv(factor, last[:count], lower=True)
        constant = gram.constant - (last[-1] - fitted @ fitted + log_determinant) / 2
        return constant, last[count:size] - fitted @ solved, rest, shared


def factor_of(gram: Matrix, variances: Vector) -> Matrix | None:
    """The lower Cholesky factor of G + 1/variances."""
    block = np.array(gram, order="C")
    block.reshape(-1)[:: len(block) + 1] += 1 / variances
    factor, failed = lapack.dpotrf(block.T, lower=True, overwrite_a=True, clean=False)
    return None if failed else factor
