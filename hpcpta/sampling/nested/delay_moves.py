"""Moves of a pulsar's delays, with all its noise integrated out.

Each candidate shape is one more column beside the residuals, so one factorisation serves them all. ln L is quadratic in
the size of a delay, and a candidate's size is mostly drawn from that Gaussian.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.likelihood.reduced.nested_pulsar import NestedPulsar
from hpcpta.model.delays import Event
from hpcpta.model.parameters import Parameters
from hpcpta.model.priors import LN_10, JointPrior
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.nested.proposals import Proposals, independent, log_weight, steps
from hpcpta.sampling.nested.turn import Turn

LOCAL, INDEPENDENT = 4, 8  # candidates for a shape
SIZE_MOVES = 3
SEEN_SIGMA = 3.5  # below which half the sizes are drawn from the prior, and above which a tenth


@dataclass(frozen=True)
class _Size:
    slot: int
    prior: JointPrior
    is_log10: bool

    def factor(self, value: float) -> float:
        return 10**value if self.is_log10 else value

    def draw(self, rng: np.random.Generator, pull: float, square: float) -> float:
        """NaN for one that cannot be."""
        if rng.random() < _prior_share(pull, square):
            return self.prior.priors[0].quantile(rng.random())
        factor = pull / square + rng.standard_normal() / math.sqrt(square)
        return factor if not self.is_log10 else math.log10(factor) if factor > 0 else math.nan

    def log_weight(self, value: float, pull: float, square: float) -> float:
        """ln of the prior over the density of `draw`."""
        if (log_prior := self.prior.log_density(np.array([value]))) == -math.inf:
            return -math.inf
        if (share := _prior_share(pull, square)) == 1:
            return 0.0
        factor = self.factor(value)
        fitted = math.log((1 - share) * math.sqrt(square / (2 * math.pi))) - (factor * square - pull) ** 2 / square / 2
        fitted += LN_10 * value + math.log(LN_10) if self.is_log10 else 0.0
        return -float(np.logaddexp(math.log(share), fitted - log_prior))


def _prior_share(pull: float, square: float) -> float:
    return 1.0 if not square > 1e-100 else 0.5 if pull < SEEN_SIGMA * math.sqrt(square) else 0.1


@dataclass(frozen=True)
class _Shapes:
    """One delay's candidates. The first is where the chain is, and the local ones come next."""

    points: Matrix
    local: int
    log_priors: Vector
    log_weights: Vector


class DelayMoves:
    def __init__(self, pulsar: NestedPulsar, parameters: Parameters) -> None:
        self._pulsar, self._delays = pulsar, pulsar.form.delays if isinstance(pulsar.form, KeptToas) else None
        entry_of = {int(slot): entry for entry, slot in enumerate(parameters.free_slots)}

        def size(slot: int, is_log10: bool) -> _Size:
            return _Size(slot, JointPrior([parameters.prior.priors[entry_of[slot]]]), is_log10)

        self._linear = None if pulsar.linear_slot is None else size(pulsar.linear_slot, False)
        self._events: list[tuple[_Size | None, Proposals | None]] = []
        self.entries = [entry_of[self._linear.slot]] if self._linear else []
        for delay in self._delays.parts if self._delays else ():
            free = {key: int(slot) for key, slot in zip(delay.keys, delay.slots, strict=True) if slot in entry_of}
            self.entries += [entry_of[slot] for slot in free.values()]
            amplitude = free.pop("log10_Amp", None) if isinstance(delay.function, Event) else None
            shape = Proposals(parameters, [entry_of[slot] for slot in free.values()]) if free else None
            self._events.append((None if amplitude is None else size(amplitude, True), shape))

    def rounds(self, turn: Turn) -> int:
        return int(turn.tuning.visits[self.entries].max()) if self._events else int(bool(self._linear))

    def prepare(self, turn: Turn | None, values: Vector) -> list[_Shapes] | None:
        """Has the pulsar take up these values, with candidates if it is a turn. None if it cannot."""
        shapes = [self._shapes(turn if shape else None, values, shape) for _, shape in self._events]
        present, others = list[Vector](), list[Vector]()
        for index, ((size, shape), each) in enumerate(zip(self._events, shapes, strict=True)):
            assert self._delays
            unit = values.copy()
            unit[[size.slot] if size else []] = 0
            for number, point in enumerate(each.points):
                unit[shape.slots if shape else []] = point
                (others if number else present).append(self._delays.one(index, unit))
        delays = np.array(present + others).T if shapes else None
        return shapes if self._pulsar.take_up(values, delays) else None

    def weights(self, values: Vector) -> Vector:
        """Of the border, where `prepare` left the shapes."""
        return self._pulsar.weights(values, [size.factor(values[size.slot]) if size else 1 for size, _ in self._events])

    def make(self, turn: Turn, shapes: list[_Shapes], form: Matrix) -> Vector:
        """Given the pulsar's `border_form`. Returns the border's weights where the moves end."""
        weights, first = self.weights(turn.values), 1 + bool(self._linear)
        end = first + len(shapes)
        for column, ((size, shape), each) in enumerate(zip(self._events, shapes, strict=True), first):
            columns = [column, *range(end, end := end + len(each.points) - 1)]
            chosen = _move(turn, form, weights, columns, size, each)
            turn.values[shape.slots if shape else []] = each.points[chosen]
        if self._linear:
            _move(turn, form, weights, [1], self._linear, self._shapes(None, turn.values, None))
        return weights

    @staticmethod
    def _shapes(turn: Turn | None, values: Vector, shape: Proposals | None) -> _Shapes:
        point = values[shape.slots if shape else []]
        if not (turn and shape):
            return _Shapes(point[None], 0, np.zeros(1), np.zeros(1))
        kernels = shape.kernels(turn.tuning)
        # The local ones scatter about a centre as that does about the point. Given it, each is as likely a start.
        walked = steps(turn.rng, kernels, LOCAL + 1) * math.sqrt(0.5)
        near = [each for each in point + walked[0] + walked[1:] if log_weight(kernels, 0, each, False) > -math.inf]
        points = np.vstack([point, *near, independent(turn.rng, kernels, INDEPENDENT)])
        weights = (np.array([log_weight(kernels, 0, each, among) for each in points]) for among in (False, True))
        return _Shapes(points, len(near), *weights)


def _move(turn: Turn, form: Matrix, weights: Vector, columns: list[int], size: _Size | None, shapes: _Shapes) -> int:
    """Without this delay, ln L gains s pull - s^2 square / 2 from a shape of size s. Returns the shape that is kept."""
    weights[columns[0]] = 0
    pulls, squares = (form[columns] @ weights).tolist(), form.diagonal()[columns].tolist()

    def weighed(shape: int, value: float) -> float:
        factor, weight = 1.0, 0.0
        if size:
            if (weight := size.log_weight(value, pulls[shape], squares[shape])) == -math.inf:
                return weight
            factor = size.factor(value)
        return factor * pulls[shape] - factor**2 * squares[shape] / 2 + weight

    chosen, value = 0, float(turn.values[size.slot]) if size else 0.0
    now = weighed(chosen, value)
    for number in range(1, len(columns) + SIZE_MOVES * bool(size)):
        shape = number if number < len(columns) else chosen
        candidate = size.draw(turn.rng, pulls[shape], squares[shape]) if size else 0.0
        there, of_shape = (
            weighed(shape, candidate),
            shapes.log_weights if number > shapes.local else shapes.log_priors,
        )
        turn.counts["delay_tried"] += 1
        if there - now + of_shape[shape] - of_shape[chosen] > -turn.rng.standard_exponential():
            chosen, value, now = shape, candidate, there
            turn.counts["delay_accepted"] += 1
    weights[columns[chosen]] = -size.factor(value) if size else -1
    turn.values[[size.slot] if size else []] = value
    return chosen
