"""All the updates of one pulsar's parameters, given the correlated Fourier coefficients."""

import math
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hpcpta.likelihood.reduced.collapsed_pulsar import CollapsedPulsar, SharedPrior
from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.likelihood.reduced.red_noise_alone import red_noises
from hpcpta.likelihood.reduced.unbatched import UnbatchedPulsar
from hpcpta.linalg.compiled import KernelGenerator
from hpcpta.quantities import Matrix, Vector
from hpcpta.sampling.proposals.kernel_density import KernelProposals, draw_independent, draw_steps, log_weight
from hpcpta.sampling.proposals.kernel_fit import is_too_large
from hpcpta.sampling.pulsar_sweep.delays import DelayUpdates
from hpcpta.sampling.pulsar_sweep.processes import ProcessUpdates
from hpcpta.sampling.pulsar_sweep.sweep_plan import SweepPlan, SweepPlanner
from hpcpta.sampling.pulsar_sweep.turn import (
    ACCEPTED,
    FAILED,
    STEPS_ACCEPTED,
    STEPS_TRIED,
    TALLY_SIZE,
    TRIED,
    BlockError,
    Turn,
    TurnSettings,
)
from hpcpta.sampling.pulsar_sweep.white_noise import WhiteNoiseUpdates
from hpcpta.sampling.schedule import blocks_by_signal, power_laws

MOST_COSTLY_VISITS = 3  # in a turn, for updates that each factorise the whole pulsar
LARGE_COLUMNS = 200  # beyond which a further update of a pulsar's delays in one turn is costly
VISITS_PER_COSTLY = 5  # that adaptation must ask for, for each such update
VISITS_PER_ROUND = 3  # that adaptation must ask for, for each further round of a turn
MOST_TRIES = 3  # at the exact test, in one round
STUCK_CANDIDATES = 3  # for white noise that mixes slowly, each of which factorises the whole pulsar
TRAINING_ALLOWANCE = 3.0  # the error in the blocks' ln L that always passes in training, which need not be exact

# The search in burn-in for modes in which processes trade places:
LEAST_TO_EXPLORE = 3  # sampled processes in the pulsar
OFF_QUANTILE = 0.1  # of an amplitude's prior, at which its process counts as switched off
EXPLORING_SWEEPS = 5  # in which the other processes may take its place
CLOSE = 6.0  # a loss in ln L that is small enough to stay at
HOPELESS = 300.0  # a loss in ln L that no other process is asked to make up


class _Factorised(NamedTuple):
    """A pulsar's matrix with its noise integrated out."""

    reduced: Matrix  # by `CollapsedPulsar.eliminate_own_noise`
    form: Matrix  # by `CollapsedPulsar.border_form`

    def log_likelihood(self, weights: Vector) -> float:
        """Return ln L of the residuals less their delays, which are the border's columns by these weights."""
        return -float(weights @ self.form @ weights) / 2


class _Plan(NamedTuple):
    """What follows for a pulsar's turn from its settings."""

    rounds: int
    linear_rounds: int  # the first so many of those end with an update of the linear delay
    sweeps: SweepPlan | None  # in each round, if the pulsar has processes to sweep over
    delay_visits: int


class PulsarUpdates:
    """Updates all of one pulsar's own parameters, each kind in the cheapest way that it allows.

    White noise, log-linear spectra and delays have fast updates. Any other parameter is *costly*: each proposal for it
    factorises the whole pulsar.
    """

    def __init__(self, likelihood: UnbatchedPulsar) -> None:
        parameters = likelihood.parameters
        self.rng = KernelGenerator(np.random.PCG64(0))  # whoever takes a turn reseeds it
        self.positions = [i for i, parameter in enumerate(parameters.free) if parameter.noise_of == likelihood.index]
        self.indices = parameters.free_indices[self.positions]
        self._parameters = parameters
        self._pulsar_index = likelihood.index
        self._pulsar = CollapsedPulsar(likelihood, red_noises(likelihood.model)[likelihood.index])
        pivoting = power_laws(likelihood.model)
        self._processes = ProcessUpdates(self._pulsar, parameters, pivoting)
        self._delays = DelayUpdates(self._pulsar, parameters, self.positions)
        self._planner = SweepPlanner(likelihood, self._pulsar, self._processes, self._delays)
        self._plans: WeakKeyDictionary[TurnSettings, _Plan] = WeakKeyDictionary()
        form = self._pulsar.form
        self._white = WhiteNoiseUpdates(form.white, parameters) if isinstance(form, KeptToas) else None
        if self._white and not set(self._white.positions) <= set(self.positions):
            self._white = None  # it would move white noise that other pulsars share

        white_positions = self._white.positions if self._white else []
        fast_positions = {*self._processes.positions, *self._delays.positions, *white_positions}
        self._blocks = blocks_by_signal(parameters, self.positions)
        self._backend_proposals = []
        self._costly_proposals = []
        for block in self._blocks:
            if white := [position for position in block if position in white_positions]:
                self._backend_proposals.append(KernelProposals(parameters, white))
            is_large = is_too_large([parameters.prior.priors[position] for position in block])
            costly = [position for position in block if position not in fast_positions]
            if is_large and parameters.prior.is_switch[block].any():
                # Such a process can be turned on only with all its parameters at once.
                self._costly_proposals.append(KernelProposals(parameters, block))
                costly = [position for position in costly if not parameters.prior.is_switch[position]]
            if costly:
                # A sampled chromatic index trades off against its process's amplitude, so they move together.
                together = costly if is_large else block
                self._costly_proposals.append(KernelProposals(parameters, together, power_laws=pivoting))

    def evaluate(self, values: Vector, common: SharedPrior, level: float = 0.0) -> tuple[Matrix, float] | None:
        """Return the pulsar's collapsed matrix and its ln L at these values, or None if its noise is not positive.

        The collapsed matrix has all noise integrated out but the red noise and the common processes. It leaves out
        the columns whose variance is below `level` times what the data can just detect.
        """
        if self._delays.prepare(None, values) is None:
            return None
        variances = self._pulsar.variances(values, common)
        weights = self._delays.weights(values)
        reduced = self._pulsar.eliminate_own_noise(variances, level)
        form = self._pulsar.border_form(reduced, variances, common)
        return self._pulsar.red_noise_matrix(reduced, weights), -float(weights @ form @ weights) / 2

    def update(self, turn: Turn, log_likelihood: float) -> tuple[Matrix, float] | None:
        """Update all the pulsar's own parameters in the turn's values, at which ln L is `log_likelihood`.

        Returns the pulsar's collapsed matrix and ln L at the new values, or None if a factorisation failed and the old
        values are to stay.
        """
        settings = turn.settings
        if self._white and self._white.positions:
            white_residuals_s = self._pulsar.white_residuals(turn.values, turn.common, turn.rng)
            if white_residuals_s is None:
                return None
            self._white.update(turn, white_residuals_s)
            is_needed = self._costly_proposals or not settings.is_approximate
            log_likelihood = self._log_likelihood(turn.values, turn.common) if is_needed else math.nan
            # A TOA that the model fits by itself holds its EQUAD in place, unless all else is integrated out.
            for proposals in self._backend_proposals:
                if settings.is_stuck[proposals.positions].any():
                    log_likelihood = self._update_costly(turn, proposals, log_likelihood, STUCK_CANDIDATES)
        for proposals in self._costly_proposals:
            candidates = settings.candidates_for(int(proposals.positions[0]))
            for _ in range(min(MOST_COSTLY_VISITS, settings.visits[proposals.positions].max())):
                log_likelihood = self._update_costly(turn, proposals, log_likelihood, candidates)
        if settings.explores and len(self._processes.amplitudes) >= LEAST_TO_EXPLORE:
            log_likelihood = self._explore(turn)
        return self._update_processes_and_delays(turn, log_likelihood)

    def _update_processes_and_delays(self, turn: Turn, log_likelihood: float) -> tuple[Matrix, float] | None:
        """Sweep over the pulsar's processes in one or more rounds, and then update its delays.

        Each round ends with a test by the exact likelihood. That one factorisation also serves the delays and the
        result: the collapsed matrix and the new ln L.
        """
        if turn.settings not in self._plans:
            self._plans[turn.settings] = self._plan(turn.settings)
        plan = self._plans[turn.settings]
        shapes = self._delays.prepare(turn, turn.values)
        if shapes is None:
            return None

        weights = self._delays.weights(turn.values)
        factorised = None  # at the turn's values, once that is known
        for number in range(plan.rounds):
            if plan.sweeps:
                factorised = self._sweep_and_test(turn, weights, log_likelihood, plan.sweeps) or factorised
            if number < plan.linear_rounds:
                factorised = factorised or self._factorise(turn)
                self._delays.update_linear(turn, factorised.form, weights)
            if factorised and number + 1 < plan.rounds:
                log_likelihood = factorised.log_likelihood(weights)
        factorised = factorised or self._factorise(turn)

        for visit in range(plan.delay_visits):
            if visit:
                shapes = self._delays.prepare(turn, turn.values) or []
                if shapes:
                    factorised = self._factorise(turn)
            weights = self._delays.update(turn, shapes, factorised.form)
        return self._pulsar.red_noise_matrix(factorised.reduced, weights), factorised.log_likelihood(weights)

    def _plan(self, settings: TurnSettings) -> _Plan:
        """Divide the visits that these settings ask for among the rounds of a turn. This may reload the matrix.

        More visits in one round cannot help a linear delay that trades off against a process, as the solar wind does
        against DM noise. Nor can they where the exact test rejects the end of the sweeps on the blocks.
        """
        approximation = self._planner.approximation(settings)
        linear_rounds = 0
        if not settings.is_approximate:
            linear_rounds = int(settings.visits[self._delays.linear_positions].max(initial=0)) // VISITS_PER_ROUND
        rounds = max(1 + linear_rounds, int(settings.rounds_on_blocks[self._pulsar_index]) if approximation else 0)
        sweeps = self._planner.plan(settings, approximation, rounds) if self._processes.positions else None

        # Each further update of the delays factorises the whole pulsar again.
        delay_visits = math.ceil(self._delays.visits(settings) / rounds)
        if self._pulsar.size > LARGE_COLUMNS:
            delay_visits = min(delay_visits, 1 + delay_visits // VISITS_PER_COSTLY)
        return _Plan(rounds, linear_rounds, sweeps, min(MOST_COSTLY_VISITS, delay_visits))

    def _sweep_and_test(
        self, turn: Turn, weights: Vector, log_likelihood: float, plan: SweepPlan
    ) -> _Factorised | None:
        """Sweep over the pulsar's processes from a point with this ln L, and test the end by the exact likelihood.

        If it fails, the same sweeps go on from there, and the first end to pass the same threshold is taken. Such
        sequential proposals are reversible too (Park & Atchadé 2020). Returns the pulsar at the new values. If no end
        passes, it puts back the old and returns None.
        """
        settings = turn.settings
        old_values = turn.values.copy()
        state = self._processes.state(turn.values, turn.common)
        residual_row = self._pulsar.residual_row(weights, turn.common)
        on, sweeps = plan.choose(turn.rng, self._pulsar, residual_row, settings.negligible_levels[self._pulsar_index])
        margin = turn.rng.standard_exponential()
        for _ in range(1 if settings.is_adapting else MOST_TRIES):
            approximate_gain, fitted = self._processes.update(turn, state, on, sweeps)
            factorised = self._factorise(turn, state.variances)
            before, log_likelihood = log_likelihood, factorised.log_likelihood(weights)
            error = log_likelihood - before - approximate_gain
            margin += error
            accepted = margin > 0
            if fitted:
                turn.record_test("blocks", accepted)
                turn.block_errors.append(BlockError(fitted.error + error, fitted.sums))
            elif not settings.is_approximate:
                turn.record_test("exact", accepted)
                turn.error = error
            if settings.is_adapting and not accepted:  # burn-in need not be exact
                accepted = error > -TRAINING_ALLOWANCE if fitted else math.isfinite(log_likelihood)
            if accepted:
                return factorised
        turn.values[:] = old_values
        return None

    def _factorise(self, turn: Turn, variances: Matrix | None = None) -> _Factorised:
        """Integrate out all the pulsar's noise at the turn's values, whose `variances` the caller may have."""
        if variances is None:
            variances = self._pulsar.variances(turn.values, turn.common)
        level = turn.settings.negligible_levels[self._pulsar_index] if turn.settings.is_approximate else 0.0
        reduced = self._pulsar.eliminate_own_noise(variances, level)
        return _Factorised(reduced, self._pulsar.border_form(reduced, variances, turn.common))

    def _log_likelihood(self, values: Vector, common: SharedPrior, level: float = 0.0) -> float:
        """Return the pulsar's ln L given the common processes, as `evaluate` does, or NaN if that fails."""
        evaluated = self.evaluate(values, common, level)
        return evaluated[1] if evaluated else math.nan

    def _explore(self, turn: Turn) -> float:
        """Switch off a process that the data need, and stay there if the pulsar's other processes can take its place.

        Updates of one process at a time seldom reach such a mode. Once the draws of burn-in have it, joint proposals
        do. This is not exact, so it is for burn-in alone. Returns the approximate ln L where the turn's values end.
        """
        parameters = self._parameters
        level = turn.settings.negligible_levels[self._pulsar_index]
        log_likelihood = self._log_likelihood(turn.values, turn.common, level)
        for amplitude in turn.rng.permutation(self._processes.amplitudes).tolist():
            values = turn.values.copy()
            values[parameters.free_indices[amplitude]] = parameters.prior.priors[amplitude].quantile(OFF_QUANTILE)
            if not CLOSE < log_likelihood - self._log_likelihood(values, turn.common, level) < HOPELESS:
                continue
            visits = np.full_like(turn.settings.visits, EXPLORING_SWEEPS)
            visits[next(block for block in self._blocks if amplitude in block)] = 0
            trial = Turn(turn.rng, values, turn.common, replace(turn.settings, walks=3))
            tree = self._pulsar.tree(self._pulsar.residual_row(self._delays.weights(values), turn.common), level)
            sweeps = self._processes.sweeps(trial.settings, visits, coupled_visits=0, joint_candidates=0)
            self._processes.update(trial, self._processes.state(values, turn.common), tree, sweeps)
            trial_log_likelihood = self._log_likelihood(values, turn.common, level)
            if trial_log_likelihood > log_likelihood - CLOSE:
                turn.values[:] = values
                return trial_log_likelihood
        return log_likelihood

    def _update_costly(self, turn: Turn, proposals: KernelProposals, log_likelihood: float, candidates: int) -> float:
        """Make Metropolis updates of a few parameters, factorising the whole pulsar for each, and return the new ln L.

        Some independent candidates come first, and then the turn's random-walk steps.
        """
        rng = turn.rng
        kernels = turn.settings.kernels(proposals)
        point = turn.values[proposals.indices]
        tally = [0] * TALLY_SIZE
        drawn = [(True, candidate) for candidate in draw_independent(rng, kernels, candidates)]
        drawn += [(False, draw_steps(rng, kernels, 1)[0]) for _ in range(turn.settings.walks)]
        for is_independent, candidate_or_step in drawn:
            candidate = candidate_or_step if is_independent else candidate_or_step + point
            turn.values[proposals.indices] = candidate
            log_ratio = log_weight(kernels, candidate, is_independent) - log_weight(kernels, point, is_independent)
            proposed = self._log_likelihood(turn.values, turn.common) if log_ratio > -math.inf else -math.inf
            tally[TRIED if is_independent else STEPS_TRIED] += 1
            tally[FAILED] += math.isnan(proposed)
            if proposed - log_likelihood + log_ratio > -rng.standard_exponential():
                point = candidate
                log_likelihood = proposed
                tally[ACCEPTED if is_independent else STEPS_ACCEPTED] += 1
        turn.values[proposals.indices] = point
        turn.record([int(proposals.positions[0])], [tally])
        return log_likelihood
