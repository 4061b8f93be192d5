"""Updates of a pulsar's deterministic delays, with all its noise integrated out.

A delay is an amplitude times a shape. Each candidate shape is one more column beside the residuals, so one
factorisation serves them all. With the delay taken out of the model, a shape s of amplitude a adds
a (s|r) - a^2 (s|s) / 2 to ln L, where (s|r) is its *overlap* with the residuals and (s|s) its squared *norm*. A
candidate's amplitude is mostly drawn from that Gaussian.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.likelihood.reduced.collapsed_pulsar import CollapsedPulsar
from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.model.parameters import Parameters
from hpcpta.model.priors import LN_10, JointPrior
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.proposals.kernel_density import KernelProposals, draw_independent, draw_steps, log_weight
from hpcpta.sampling.pulsar_sweep.turn import Turn, TurnSettings

# Candidates from the kernel density estimate, each of which takes a pass over the pulsar's basis at all its TOAs:
MOST_SHAPES = 8  # as many as while burn-in still searches
SHAPES_PER_VISIT = 2  # for each visit that adaptation asks for, and for one more
LOCAL_SHARE = 0.5  # candidates near the present shape, for each of those
AMPLITUDE_PROPOSALS = 3  # for the shape that is kept
DETECTED_SNR = 3.5  # below which half the amplitudes are drawn from the prior, and above which a tenth


@dataclass(frozen=True)
class _Amplitude:
    """The free parameter to which a delay is proportional, or whose power of ten it is proportional to."""

    index: int
    prior: JointPrior
    is_log10: bool

    def factor(self, value: float) -> float:
        """Return what the delay's shape is multiplied by, where its amplitude parameter has this value."""
        return 10**value if self.is_log10 else value

    def draw(self, rng: np.random.Generator, overlap: float, norm: float) -> float:
        """Propose a delay's amplitude parameter: from its prior, or from the likelihood N(overlap / norm, 1 / norm).

        Returns NaN for a negative amplitude, where the parameter is a logarithm.
        """
        if rng.random() < _prior_share(overlap, norm):
            return self.prior.priors[0].quantile(rng.random())
        factor = overlap / norm + rng.standard_normal() / math.sqrt(norm)
        if not self.is_log10:
            return factor
        return math.log10(factor) if factor > 0 else math.nan

    def log_weight(self, value: float, overlap: float, norm: float) -> float:
        """Return ln(prior / proposal density) of a delay's amplitude parameter, for the proposal that `draw` makes."""
        log_prior = self._log_prior(value)
        if log_prior == -math.inf:
            return -math.inf
        share = _prior_share(overlap, norm)
        if share == 1:
            return 0.0
        log_peak = math.log((1 - share) * math.sqrt(norm / (2 * math.pi)))
        log_gaussian = log_peak - (self.factor(value) * norm - overlap) ** 2 / norm / 2
        if self.is_log10:
            log_gaussian += LN_10 * value + math.log(LN_10)
        return -float(np.logaddexp(math.log(share), log_gaussian - log_prior))

    def _log_prior(self, value: float) -> float:
        """Return ln of the amplitude parameter's prior density. The usual, uniform prior is spared numpy's overhead."""
        prior = self.prior.priors[0]
        if prior.kind != "uniform":
            return self.prior.log_density(np.array([value]))
        return prior.log_peak if prior.low <= value <= prior.high else -math.inf


def _prior_share(overlap: float, norm: float) -> float:
    """Return the share of a delay's proposed amplitudes that come from the prior, given how well the data see it."""
    if not norm > 1e-100:
        return 1.0
    return 0.5 if overlap < DETECTED_SNR * math.sqrt(norm) else 0.1


@dataclass(frozen=True)
class _ShapedDelay:
    """The free parameters of a delay that is not linear in all of them."""

    amplitude: _Amplitude | None
    shape: KernelProposals | None  # for all the others


@dataclass(frozen=True)
class Shapes:
    """The candidates for one delay's shape: first the present one, then the local ones, then the independent ones."""

    points: Matrix  # (candidates, parameters of the shape)
    local_count: int
    log_priors: Vector
    log_weights: Vector  # ln(prior / density of the independent candidates)


_FIXED_SHAPE = Shapes(np.zeros((1, 0)), 0, np.zeros(1), np.zeros(1))


class DelayUpdates:
    """Updates the parameters of a pulsar's delays: its events, a user's functions, and one delay that is linear.

    The delays are the *border* of the pulsar's matrix. Its columns are the residuals, the linear delay if there is one,
    the present shape of each other delay, and then each delay's candidate shapes.

    Only the pulsar's own parameters move, at `own_positions`. Any that it shares with others count as fixed here.
    """

    def __init__(self, pulsar: CollapsedPulsar, parameters: Parameters, own_positions: Sequence[int]) -> None:
        """Sort the free parameters of one pulsar's delays into amplitudes and shapes, which are updated apart."""
        self._pulsar = pulsar
        self._delays = pulsar.form.delays if isinstance(pulsar.form, KeptToas) else None
        position_of: dict[int | None, int] = {
            int(parameters.free_indices[position]): position for position in own_positions
        }

        def amplitude_at(index: int | None, is_log10: bool) -> _Amplitude | None:
            if index is None or index not in position_of:
                return None
            return _Amplitude(index, JointPrior([parameters.prior.priors[position_of[index]]]), is_log10)

        self._linear = amplitude_at(pulsar.linear_index, is_log10=False)
        self._shaped: list[_ShapedDelay] = []
        self.linear_positions = [position_of[self._linear.index]] if self._linear else []
        self.positions = list(self.linear_positions)  # of all that it updates
        for delay in self._delays.signals if self._delays else ():
            positions = [position_of[index] for index in delay.indices.tolist() if index in position_of]
            self.positions += positions
            amplitude_position = position_of.get(delay.log10_amplitude_index)
            shape_positions = [position for position in positions if position != amplitude_position]
            shape = KernelProposals(parameters, shape_positions) if shape_positions else None
            self._shaped.append(_ShapedDelay(amplitude_at(delay.log10_amplitude_index, is_log10=True), shape))

    def visits(self, settings: TurnSettings) -> int:
        """Return how many times the pulsar's delays are to be updated in a turn."""
        if self._shaped and self.positions:
            return int(settings.visits[self.positions].max())
        return 1 if self._linear else 0

    def prepare(self, turn: Turn | None, values: Vector) -> list[Shapes] | None:
        """Build the pulsar's matrix at these values, with candidate shapes for its delays if a `turn` is given.

        Returns each delay's shapes, or None if the white noise is not positive.
        """
        all_shapes = [_draw_shapes(turn, values, delay.shape) for delay in self._shaped]
        present: list[Vector] = []
        candidates: list[Vector] = []
        for number, (delay, shapes) in enumerate(zip(self._shaped, all_shapes, strict=True)):
            assert self._delays
            unit_values = values.copy()
            if delay.amplitude:
                unit_values[delay.amplitude.index] = 0
            columns = []
            for point in shapes.points:
                if delay.shape:
                    unit_values[delay.shape.indices] = point
                columns.append(self._delays.one(number, unit_values))
            present.append(columns[0])
            candidates += columns[1:]
        border = np.array(present + candidates).T if all_shapes else None
        return all_shapes if self._pulsar.load(values, border) else None

    def weights(self, values: Vector) -> Vector:
        """Return the weights of the border's columns that give the residuals less the delays at these values."""
        amplitudes = [delay.amplitude for delay in self._shaped]
        factors = [amplitude.factor(values[amplitude.index]) if amplitude else 1 for amplitude in amplitudes]
        return self._pulsar.weights(values, factors)

    def update(self, turn: Turn, all_shapes: list[Shapes], form: Matrix) -> Vector:
        """Update each of the pulsar's delays among the shapes that `prepare` drew, and return the border's new weights.

        `form` gives ln L = -w' form w / 2 for the border's weights w.
        """
        weights = self.weights(turn.values)
        first_shaped = 1 if self._pulsar.linear_index is None else 2
        first_candidate = first_shaped + len(all_shapes)
        for column, (delay, shapes) in enumerate(zip(self._shaped, all_shapes, strict=True), first_shaped):
            end = first_candidate + len(shapes.points) - 1
            kept = _update_delay(turn, form, weights, [column, *range(first_candidate, end)], delay.amplitude, shapes)
            first_candidate = end
            if delay.shape:
                turn.values[delay.shape.indices] = shapes.points[kept]
        self.update_linear(turn, form, weights)
        return weights

    def update_linear(self, turn: Turn, form: Matrix, weights: Vector) -> None:
        """Update the pulsar's linear delay, if it has one. The border's `weights` are changed in place."""
        if self._linear:
            _update_delay(turn, form, weights, [1], self._linear, _FIXED_SHAPE)


def _draw_shapes(turn: Turn | None, values: Vector, proposals: KernelProposals | None) -> Shapes:
    """Return a delay's present shape, followed by local and independent candidates if a `turn` is given."""
    if not proposals:
        return _FIXED_SHAPE
    point = values[proposals.indices]
    if not turn:
        return Shapes(point[None], 0, np.zeros(1), np.zeros(1))
    kernels = turn.settings.kernels(proposals)
    count = MOST_SHAPES
    if not turn.settings.is_approximate:
        count = min(count, SHAPES_PER_VISIT * (1 + int(turn.settings.visits[proposals.positions].max())))
    # The local ones scatter about a centre as that does about the point. Given it, each is as likely a start.
    steps = draw_steps(turn.rng, kernels, math.ceil(LOCAL_SHARE * count) + 1) * math.sqrt(0.5)
    local = [near for near in point + steps[0] + steps[1:] if log_weight(kernels, near, False) > -math.inf]
    points = np.vstack([point, *local, draw_independent(turn.rng, kernels, count)])
    log_priors = np.array([log_weight(kernels, candidate, False) for candidate in points])
    log_weights = np.array([log_weight(kernels, candidate, True) for candidate in points])
    return Shapes(points, len(local), log_priors, log_weights)


def _update_delay(
    turn: Turn, form: Matrix, weights: Vector, columns: list[int], amplitude: _Amplitude | None, shapes: Shapes
) -> int:
    """Propose each candidate shape of one delay with a fresh amplitude, and then amplitudes alone.

    ln L = -w' form w / 2 for the border's `weights` w, and `columns` are the shapes' columns in that border. The
    weights and the turn's amplitude are changed in place. Returns the number of the shape that is kept.
    """
    weights[columns[0]] = 0
    overlaps = (form[columns] @ weights).tolist()
    norms = form.diagonal()[columns].tolist()

    def log_target(shape: int, value: float) -> float:
        """Return the gain in ln L from a delay of this shape and amplitude, plus the amplitude's ln weight."""
        factor = 1.0
        amplitude_weight = 0.0
        if amplitude:
            amplitude_weight = amplitude.log_weight(value, overlaps[shape], norms[shape])
            if amplitude_weight == -math.inf:
                return -math.inf
            factor = amplitude.factor(value)
        return factor * overlaps[shape] - factor**2 * norms[shape] / 2 + amplitude_weight

    kept = 0
    value = float(turn.values[amplitude.index]) if amplitude else 0.0
    current = log_target(kept, value)
    for number in range(1, len(columns) + (AMPLITUDE_PROPOSALS if amplitude else 0)):
        shape = number if number < len(columns) else kept
        candidate = amplitude.draw(turn.rng, overlaps[shape], norms[shape]) if amplitude else 0.0
        proposed = log_target(shape, candidate)
        shape_weights = shapes.log_weights if number > shapes.local_count else shapes.log_priors
        turn.counts["delay_tried"] += 1
        if proposed - current + shape_weights[shape] - shape_weights[kept] > -turn.rng.standard_exponential():
            kept = shape
            value = candidate
            current = proposed
            turn.counts["delay_accepted"] += 1
    weights[columns[kept]] = -amplitude.factor(value) if amplitude else -1
    if amplitude:
        turn.values[amplitude.index] = value
    return kept
