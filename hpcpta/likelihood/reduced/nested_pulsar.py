"""A pulsar as the nested sampler works on it: one matrix, and the terms that give its columns their variances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hpcpta.likelihood.reduced.compression import Compressed, LinearDelay
from hpcpta.likelihood.reduced.gram import Gram
from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.likelihood.reduced.leaf_tree import Tree
from hpcpta.likelihood.reduced.lone_pulsar import LonePulsar, factor_of
from hpcpta.linalg.batched import FLOOR
from hpcpta.linalg.panels import eliminate_some, room_for
from hpcpta.model.process import Process
from hpcpta.quantities import Indices, Matrix, Vector

NEGLIGIBLE = 1e-7  # a faintness that changes ln L no more than rounding does


@dataclass(frozen=True, eq=False)
class Term:
    """A process, or an ECORR whose epochs are columns."""

    columns: Indices
    slots: Indices
    leaf: int  # terms with one basis share it
    process: Process | None = None

    @property
    def is_log_linear(self) -> bool:
        return not self.process or (self.process.spectrum.is_log_linear and not self.process.basis.continuous)

    def variances(self, values: Vector) -> Vector:
        return (
            self.process.variances(values) if self.process else np.full(len(self.columns), 100 ** values[self.slots[0]])
        )


@dataclass(frozen=True)
class Surroundings:
    """What the common processes make of a pulsar's shared coefficients: their mean, and a variance to add."""

    earth: Vector
    uncorrelated: Vector


class NestedPulsar:
    """It works on one matrix, of the Gram's columns and then a border: the sampled delays' columns."""

    def __init__(self, pulsar: LonePulsar, red: Process | None) -> None:
        layout, parameters = pulsar.layout, pulsar.parameters
        linear = pulsar.compressed if isinstance(pulsar.compressed, LinearDelay) else None
        self.form: Compressed = linear.wider if linear else pulsar.compressed
        self.linear_slot = linear.slot if linear else None
        self._residuals = 2 * layout.waves + bool(linear)
        self._shared = np.arange(2 * layout.own_waves, 2 * layout.waves)
        bases = list(dict.fromkeys(process.basis for process in pulsar.processes))
        self.terms = [Term(layout.columns_of(p), p.slots, bases.index(p.basis), p) for p in pulsar.processes]
        self.size = self._residuals + 1
        if isinstance(self.form, KeptToas) and (free := list(filter(parameters.is_free, self.form.white.ecorr_slots))):
            self.form, slots = self.form.with_ecorr_columns(free)
            for leaf, slot in enumerate(free, len(bases)):
                self.terms.append(Term(self.size + np.flatnonzero(slots == slot), np.array([slot]), leaf))
            self.size += len(slots)
        self.leaf_of_column = np.full(self.size, len(self.terms))  # a last leaf has what no term has
        for term in self.terms:
            self.leaf_of_column[term.columns] = term.leaf
        leaves = (np.flatnonzero(self.leaf_of_column == leaf) for leaf in np.unique(self.leaf_of_column))
        self._leaves = [np.setdiff1d(leaf, range(2 * layout.waves, self._residuals + 1)) for leaf in leaves]
        self._red = next((row for row, term in enumerate(self.terms) if red and term.process is red), None)
        self._red_columns = np.zeros(0, np.intp) if self._red is None else self.terms[self._red].columns
        self._outer = np.array([*(row != self._red for row in range(len(self.terms))), False], dtype=float)
        self._gram: Gram | None = None
        self._matrix, self._border = np.zeros((0, 0)), np.zeros(0, np.intp)
        self._faint = np.zeros(self.size)

    def take_up(self, values: Vector, delays: Matrix | None = None) -> bool:
        """Work on the Gram at these values, and on these further delays. False if the white noise is not positive."""
        stage = self.form.stage(values) if isinstance(self.form, KeptToas) else None
        if (gram := stage.gram if stage else self.form.at(values)) is None:
            return False
        size, end = self.size, self.size + (0 if delays is None else delays.shape[1])
        if len(self._matrix) <= end:
            self._matrix, self._gram = np.zeros((end + 1, end + 1)), None
        if gram is not self._gram:
            self._matrix[:size, :size], self._gram = gram.matrix, gram
            for leaf in self._leaves:
                self._faint[leaf] = _barely_seen(gram.matrix, leaf)
        if stage and isinstance(self.form, KeptToas) and delays is not None:
            self._matrix[:size, size:end], self._matrix[size:end, size:end] = self.form.products(stage, delays)
            self._matrix[size:end, :size] = self._matrix[:size, size:end].T
        unit = [self._residuals - 1] * (self.linear_slot is not None)
        self._border = np.array([self._residuals, *unit, *range(size, end)])
        return True

    def weights(self, values: Vector, delays: Sequence[float] = ()) -> Vector:
        """Of the border's columns, for the residuals less the linear delay, and less these times the next ones."""
        weights = np.zeros(len(self._border))
        given = [-1.0, *([] if self.linear_slot is None else [values[self.linear_slot]]), *delays]
        weights[: len(given)] -= np.array(given)
        return weights

    def variances(self, values: Vector, around: Surroundings) -> Matrix:
        """A row for each term, and a last one for the common processes."""
        rows = np.zeros((len(self.terms) + 1, self.size))
        for row, term in zip(rows, self.terms, strict=False):
            row[term.columns] = term.variances(values)
        rows[-1, self._shared] = around.uncorrelated
        return rows

    def reduced(self, variances: Matrix, faintness: float = 0.0) -> Matrix:
        """Over the red noise's columns, the shared ones and the border, with all else integrated out.

        Its first entry in the border takes the constants: ln L = -x' matrix x / 2, for x = (-coefficients, weights).
        """
        assert self._gram
        others = self._outer @ variances
        gone = np.flatnonzero(~(others <= max(faintness, NEGLIGIBLE) * self._faint))
        kept = np.concatenate([self._red_columns, self._shared, self._border])
        log_determinant, rest = eliminate_some(self._matrix, np.concatenate([gone, kept]), others[gone])
        rest[-len(self._border), -len(self._border)] += log_determinant - 2 * self._gram.constant
        return rest

    def border_form(self, reduced: Matrix, variances: Matrix, around: Surroundings) -> Matrix:
        """ln L = -w' form w / 2, for the border's weights w, of which the first is 1."""
        red, count = len(self._red_columns), len(reduced) - len(self._border)
        matrix = reduced.copy()
        matrix[count] -= around.earth @ matrix[red:count]
        matrix[:, count] -= matrix[:, red:count] @ around.earth
        kept = np.concatenate([variances[self._red or 0, self._red_columns], around.uncorrelated])
        log_determinant, form = eliminate_some(matrix, np.arange(len(matrix)), kept)
        form[0, 0] += log_determinant
        return form

    def summary(self, reduced: Matrix, weights: Vector) -> Matrix:
        """This pulsar's matrix for RedNoiseAlone."""
        count = len(reduced) - len(weights)
        matrix, last = reduced[: count + 1, : count + 1].copy(), reduced[:, count:] @ weights
        matrix[count] = matrix[:, count] = np.append(last[:count], last[count:] @ weights)
        return matrix

    def white_residuals(self, values: Vector, around: Surroundings, rng: np.random.Generator) -> Vector | None:
        """The residuals less a draw of everything else from its conditional. None if there is no such conditional."""
        assert isinstance(self.form, KeptToas)
        if (stage := self.form.stage(values)) is None:
            return None
        matrix, total = stage.gram.matrix, self.variances(values, around).sum(axis=0)
        weights, columns = np.zeros(self.size), np.flatnonzero(total)
        weights[self._shared], weights[self._residuals] = -around.earth, 1
        if self.linear_slot is not None:
            weights[self._residuals - 1] = -values[self.linear_slot]
        side = matrix @ weights
        if self.form.delays.count:
            side -= self.form.products(stage, self.form.delays.at(values)[:, None])[0][:, 0]
        if len(columns):
            if (factor := factor_of(matrix[columns][:, columns], total[columns] + FLOOR)) is None:
                return None
            half = linalg.blas.dtrsv(factor, side[columns], lower=True) + rng.standard_normal(len(columns))
            weights[columns] -= linalg.blas.dtrsv(factor, half, lower=True, trans=True)
        self.form.forget(values)
        return stage.white.without_jitter(self.form.left_over(stage, values, weights, rng), rng)

    def tree(self, weights: Vector, around: Surroundings, variances: Matrix, faintness: float) -> Tree:
        """The residuals take the matrix's last row, without their own square, which changes no difference."""
        matrix = self._matrix[:, : self.size]
        matrix[-1] = self._matrix[: self.size, -1] = (
            weights @ matrix[self._border] - around.earth @ matrix[self._shared]
        )
        return Tree(self._matrix, variances, faintness * self._faint, room_for(self.size))


def _barely_seen(gram: Matrix, columns: Indices) -> Vector:
    """Variances phi with tr (phi G)^2 = 1. Leaving out x times those changes ln L by about x / sqrt(2)."""
    block = gram[columns][:, columns]
    inverse = 1 / (block.diagonal().clip(0) + 1e-100)
    return inverse / np.sqrt(max(1.0, inverse @ block**2 @ inverse))
