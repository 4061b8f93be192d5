"""All the moves of one pulsar, given the Earth term."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.likelihood.reduced.lone_pulsar import LonePulsar
from hpcpta.likelihood.reduced.nested_pulsar import NestedPulsar, Surroundings
from hpcpta.likelihood.reduced.red_noise_alone import red_noises
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.nested.delay_moves import DelayMoves
from hpcpta.sampling.nested.process_moves import MOST_TOGETHER, ProcessMoves
from hpcpta.sampling.nested.proposals import Proposals, independent, log_weight, steps
from hpcpta.sampling.nested.turn import Turn
from hpcpta.sampling.nested.white_moves import WhiteMoves

LEAST_TO_TRADE, EXPLORING_SWEEPS = 3, 5  # processes; and sweeps in which others may take the place of one
CLOSE, HOPELESS = 6.0, 300.0  # in ln L
OFF_LEVEL = 0.1  # the quantile of an amplitude's prior
STUCK_CANDIDATES = 3
MOST_COSTLY_VISITS = 3  # for moves that each need the whole pulsar


class PulsarMoves:
    def __init__(self, lone: LonePulsar) -> None:
        parameters, index = lone.parameters, lone.index
        self._index, self.rng = index, np.random.Generator(np.random.PCG64(0))  # whoever takes a turn reseeds it
        self._pulsar = pulsar = NestedPulsar(lone, red_noises(lone.model)[index])
        self._processes, self._delays = ProcessMoves(pulsar, parameters), DelayMoves(pulsar, parameters)
        self._white = WhiteMoves(pulsar.form.white, parameters) if isinstance(pulsar.form, KeptToas) else None
        self.entries = [entry for entry, parameter in enumerate(parameters.free) if parameter.pulsar == index]
        self.slots = parameters.free_slots[self.entries]
        self._parameters = parameters
        self._amplitudes = [entry for entry in self._processes.entries if parameters.free[entry].key == "log10_A"]
        cheap = {*self._processes.entries, *self._delays.entries, *(self._white.entries if self._white else ())}
        parts = defaultdict(list)
        for entry in self.entries:
            parts[parameters.free[entry].part].append(entry)
        backends = ([entry for entry in own if self._white and entry in self._white.entries] for own in parts.values())
        self._backends = [Proposals(parameters, own) for own in backends if own]
        # A sampled index trades off against its process's amplitude, so they move together.
        costly = [(own, [entry for entry in own if entry not in cheap]) for own in parts.values()]
        self._costly = [
            Proposals(parameters, own if len(own) <= MOST_TOGETHER else rest) for own, rest in costly if rest
        ]

    def summary(self, values: Vector, around: Surroundings) -> tuple[Matrix, float] | None:
        """Its matrix for RedNoiseAlone, and ln L. None where the white noise is not positive."""
        if self._delays.prepare(None, values) is None:
            return None
        variances, weights = self._pulsar.variances(values, around), self._delays.weights(values)
        reduced = self._pulsar.reduced(variances)
        form = self._pulsar.border_form(reduced, variances, around)
        return self._pulsar.summary(reduced, weights), -float(weights @ form @ weights) / 2

    def make(self, turn: Turn, now: float) -> tuple[Matrix, float] | None:
        """Takes ln L at the turn's values, and returns the `summary` where they end, or None if they are to stay."""
        pulsar, values, around, rough = self._pulsar, turn.values, turn.around, turn.tuning.is_rough
        faintness = turn.tuning.faintness[self._index]
        if self._white and self._white.entries:
            if (residuals := pulsar.white_residuals(values, around, turn.rng)) is None:
                return None
            self._white.make(turn, residuals)
            now = math.nan if rough and not self._costly else self._log_likelihood(values, around)
            # A TOA that the model fits by itself holds its EQUAD in place, unless all else is integrated out.
            for proposals in (each for each in self._backends if turn.tuning.is_stuck[each.entries].any()):
                now = self._move_costly(turn, proposals, now, STUCK_CANDIDATES)
        for proposals in self._costly:
            for _ in range(min(MOST_COSTLY_VISITS, turn.tuning.visits[proposals.entries].max())):
                now = self._move_costly(turn, proposals, now, turn.tuning.count_for(int(proposals.entries[0])))
        if turn.tuning.explores and len(self._amplitudes) >= LEAST_TO_TRADE:
            now = self._explore(turn, self._log_likelihood(values, around))
        if (shapes := self._delays.prepare(turn, values)) is None:
            return None
        before, weights, variances = values.copy(), self._delays.weights(values), pulsar.variances(values, around)
        gain = 0.0
        if self._processes.entries:
            gain = self._processes.make(turn, pulsar.tree(weights, around, variances, faintness))
        reduced = pulsar.reduced(variances, faintness * rough)
        form = pulsar.border_form(reduced, variances, around)
        error = -float(weights @ form @ weights) / 2 - now - gain
        passes = error > -turn.rng.standard_exponential()
        if not rough and self._processes.entries:
            turn.counts.update(exact_tried=1, exact_accepted=int(passes))
            turn.error = error
        if not (np.isfinite(form[0, 0]) if turn.tuning.is_learning else passes):
            values[:] = before
            variances = pulsar.variances(values, around)
            form = pulsar.border_form(reduced := pulsar.reduced(variances), variances, around)
        for left in range(min(MOST_COSTLY_VISITS, self._delays.rounds(turn)) - 1, -1, -1):
            weights = self._delays.make(turn, shapes, form)
            if left and (shapes := self._delays.prepare(turn, values) or []):
                form = pulsar.border_form(reduced := pulsar.reduced(variances, faintness * rough), variances, around)
        return pulsar.summary(reduced, weights), -float(weights @ form @ weights) / 2

    def _log_likelihood(self, values: Vector, around: Surroundings) -> float:
        return found[1] if (found := self.summary(values, around)) else math.nan

    def _explore(self, turn: Turn, now: float) -> float:
        """For training alone. Switches off a process that is needed, and stays if the others can take its place.

        Moves of one process at a time seldom reach such a mode. Once the archive has it, joint moves do.
        """
        pulsar, parameters, around = self._pulsar, self._parameters, turn.around
        for entry in turn.rng.permutation(self._amplitudes).tolist():
            values, visits = turn.values.copy(), turn.tuning.visits.clip(1)
            values[parameters.free_slots[entry]] = parameters.prior.priors[entry].quantile(OFF_LEVEL)
            if not CLOSE < now - self._log_likelihood(values, around) < HOPELESS:
                continue
            visits[[other for other in self.entries if parameters.free[other].part == parameters.free[entry].part]] = 0
            trial = Turn(
                turn.rng, values, around, replace(turn.tuning, visits=EXPLORING_SWEEPS * visits.clip(max=1), walks=3)
            )
            tree = pulsar.tree(
                self._delays.weights(values),
                around,
                pulsar.variances(values, around),
                turn.tuning.faintness[self._index],
            )
            self._processes.make(trial, tree, jointly=False)
            if (there := self._log_likelihood(values, around)) > now - CLOSE:
                turn.values[:] = values
                return there
        return now

    def _move_costly(self, turn: Turn, proposals: Proposals, now: float, candidates: int) -> float:
        rng, values, tuning, first = turn.rng, turn.values, turn.tuning, int(proposals.entries[0])
        kernels, point, tally = proposals.kernels(tuning), values[proposals.slots], [0] * 5
        moves = [(False, each) for each in independent(rng, kernels, candidates)]
        for is_step, drawn in moves + [(True, steps(rng, kernels, 1)[0]) for _ in range(tuning.walks)]:
            values[proposals.slots] = new = drawn + point * is_step
            ratio = log_weight(kernels, 0, new, not is_step) - log_weight(kernels, 0, point, not is_step)
            there = self._log_likelihood(values, turn.around) if ratio > -math.inf else -math.inf
            if there - now + ratio > -rng.standard_exponential():
                point, now = new, there
            tally[2 * is_step] += 1
            tally[2 * is_step + 1] += point is new
            tally[4] += math.isnan(there)
        values[proposals.slots] = point
        turn.note(first, *tally)
        return now
