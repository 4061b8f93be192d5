"""The samplers, each a list of moves that one function builds, and the table from which a method picks one."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.protocol import Likelihood
from hpcpta.likelihood.reduced.compression import free_white
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.likelihood.reduced.given_ephemeris import can_condition_on_ephemeris
from hpcpta.model.array import Model
from hpcpta.model.priors import JointPrior
from hpcpta.sampling.adaptation import blocks_settled_at, collapsed_adaptation, gibbs_adaptation
from hpcpta.sampling.chain import Density
from hpcpta.sampling.method import Method
from hpcpta.sampling.moves import ephemeris
from hpcpta.sampling.moves.common_spectrum import CommonSpectrumMove
from hpcpta.sampling.moves.correlation import correlation_moves
from hpcpta.sampling.moves.differential_evolution import DifferentialEvolutionMove
from hpcpta.sampling.moves.gibbs_cycle import GibbsCycle
from hpcpta.sampling.moves.mode_jump import ArrayModeJumpMove, ModeJumpMove, PulsarModeJumpMove
from hpcpta.sampling.moves.move import Move
from hpcpta.sampling.moves.noise_choice import MarginalChoiceMove, PulsarChoicesMove
from hpcpta.sampling.moves.population import PopulationMove
from hpcpta.sampling.moves.pulsar_pairs import ROUNDS, PulsarPairsMove
from hpcpta.sampling.moves.pulsar_sweep import PulsarSweepMove
from hpcpta.sampling.moves.random_walk import RandomWalkMove
from hpcpta.sampling.moves.shared_parameters import SharedParametersMove
from hpcpta.sampling.moves.single_parameter import SingleParameterMove
from hpcpta.sampling.moves.source import source_moves
from hpcpta.sampling.moves.surrogate import SETTLING_STEPS, SurrogateMove
from hpcpta.sampling.sampler import Sampler
from hpcpta.sampling.schedule import Block, blocks_by_signal, in_pairs, schedule_of, without_discrete
from hpcpta.sampling.targets import CollapsedPosterior, JointPosterior, MarginalPosterior

GIBBS_BURN_IN = 500  # cycles
CYCLES_PER_CORRELATION = 4  # between the moves of a sampled correlation, which cost far more than a cycle
COMMON_MOVES = 3  # after each round of the pulsars, unless the common spectra have more pairs than that
POOLED_ROUNDS = 3  # in place of ROUNDS, for chains that pool their burn-in and have no common parameters
CHOICES_PER_PROCESS = 2  # proposals in a cycle or a sweep, for each process with a switch or a sampled count

COLLAPSED_TRAINING = 80  # steps
COLLAPSED_CYCLES = 6  # in each step
COLLAPSED_COMMON_MOVES = 2  # in place of COMMON_MOVES
COLLAPSED_SOURCE_ROUNDS = 4  # of a single source's updates, which then take about as long as factorising the pulsars
# With this many sampled processes in one pulsar, they trade places and mix the slowest. A step then has half as many
# cycles, and burn-in goes on after the training, so that a chain can leave a minor mode by the pooled proposals.
MANY_PROCESSES = 4
LONGER_BURN_IN = 1.25  # in lengths of the training

SWEEP_BURN_IN = 200  # steps

# Modes are sought after this share of burn-in, or of the default burn-in if that is longer. The chains have settled by
# then, and the moves adapt once more. A random walk is better off with the shape of one mode, so there it comes later.
SEARCH_AT = 0.6
METROPOLIS_SEARCH_AT = 0.8
# The jumps between modes that one block of parameters tries in a step. They take about a third of the step's time.
GIBBS_JUMPS = 2
COLLAPSED_JUMPS = 5
SWEEP_JUMPS = 4
METROPOLIS_JUMPS = 0.4

Moves = list[Move[Any]]


def metropolis_within_gibbs(
    likelihood: ReducedLikelihood, burn_in: int | None = None, pools: bool = False, is_reversible: bool = False
) -> Sampler:
    """Return the sampler for arrays of simple pulsars: exact for the reduced likelihood, with no large factorisation.

    A step is a Gibbs cycle. If it `pools`, the chains share their draws of burn-in, so each depends on their count.
    If it `is_reversible`, it has only moves that surrogate transitions can run backwards.
    """
    cycles = CYCLES_PER_CORRELATION if likelihood.parameters.sampled_orfs else 1
    burn_in = GIBBS_BURN_IN // cycles if burn_in is None else burn_in
    schedule = schedule_of(likelihood.model)
    is_large = len(likelihood.model.pulsars) >= ephemeris.LEAST_PULSARS
    draws_ephemeris = is_large and not is_reversible and can_condition_on_ephemeris(likelihood)
    target = ephemeris.PosteriorGivenEphemeris(likelihood) if draws_ephemeris else JointPosterior(likelihood)
    rounds = POOLED_ROUNDS if pools and not schedule.common_blocks else ROUNDS
    in_cycle = _rounds(
        target, schedule.pulsar_blocks, schedule.common_blocks, burn_in, COMMON_MOVES, CHOICES_PER_PROCESS, rounds
    )
    in_cycle[:0] = source_moves(target, likelihood, burn_in)  # first, lest the noise adapt to a source from the prior
    if schedule.shared_blocks:
        in_cycle.append(SharedParametersMove(target, schedule.shared_blocks, burn_in))
    in_cycle.append(PulsarModeJumpMove(target, GIBBS_JUMPS, burn_in))
    jumps = ArrayModeJumpMove(target, likelihood, GIBBS_JUMPS, burn_in)
    cycle = GibbsCycle(target, in_cycle, burn_in, is_replaced=jumps.replaces_cycle)
    moves: Moves = [jumps, *correlation_moves(likelihood, burn_in), *[cycle] * cycles]
    if isinstance(target, ephemeris.PosteriorGivenEphemeris):  # after all moves that integrate the errors out
        moves.insert(-cycles, ephemeris.EphemerisMove(target, burn_in))
    search_step = round(SEARCH_AT * max(burn_in, GIBBS_BURN_IN // cycles))
    return Sampler(target, moves, burn_in, gibbs_adaptation(burn_in, pools), search_step=search_step)


def collapsed_gibbs(likelihood: ReducedLikelihood, burn_in: int | None = None) -> Sampler:
    """Return the sampler for pulsars with many signals, which is exact for the reduced likelihood.

    A step makes several Gibbs cycles of the common processes and the red noise alone, with all other noise integrated
    out. Then each pulsar that has other parameters takes a turn at all of its own.
    """
    model = likelihood.model
    has_many = _most_sampled_processes(model) >= MANY_PROCESSES
    stretch = LONGER_BURN_IN if has_many else 1
    burn_in = round(stretch * COLLAPSED_TRAINING) if burn_in is None else burn_in
    training = int(burn_in / stretch)
    schedule = schedule_of(model)
    # A common power law forgets its past in three cycles. More are worth it only beside the dear turns of white noise.
    has_fixed_white = not any(free_white(model, index) for index in range(len(model.pulsars)))
    is_light = has_fixed_white and len(in_pairs(schedule.common_blocks)) <= 1
    cycles = COLLAPSED_CYCLES // (2 if has_many or is_light else 1) if model.commons else 1
    target = CollapsedPosterior(likelihood)

    is_red = target.red_noise.sampled
    red_blocks = {}
    swept_blocks = {}
    for pulsar, blocks in schedule.pulsar_blocks.items():
        positions = [position for block in blocks for position in block]
        if is_red[positions].any():
            red_blocks[pulsar] = [[position for position in positions if is_red[position]]]
        if not is_red[positions].all():
            swept_blocks[pulsar] = blocks

    in_cycle = _rounds(
        target, red_blocks, schedule.common_blocks, training, COLLAPSED_COMMON_MOVES, choices_per_process=1
    )
    cycle = GibbsCycle(target, in_cycle, training, pools_table=True)
    moves: Moves = [ArrayModeJumpMove(target, likelihood, COLLAPSED_JUMPS, training)]
    moves += [*correlation_moves(likelihood, training), *[cycle] * cycles]
    moves.append(PulsarModeJumpMove(target, COLLAPSED_JUMPS, training))
    moves += source_moves(target, likelihood, training, COLLAPSED_SOURCE_ROUNDS)
    if schedule.shared_blocks:  # outside the cycles, since each proposal factorises whole pulsars
        moves.append(SharedParametersMove(target, schedule.shared_blocks, training))
    adaptation = collapsed_adaptation(training)
    moves.append(PulsarSweepMove(target, swept_blocks, training, blocks_settled_at(adaptation, training)))
    search_step = round(SEARCH_AT * max(training, COLLAPSED_TRAINING))
    return Sampler(target, moves, burn_in, adaptation, search_step=search_step)


def surrogate_transitions(exact: Likelihood, reduced: ReducedLikelihood, burn_in: int | None = None) -> Sampler:
    """Return the sampler that explores with Metropolis-within-Gibbs on `reduced`, and is exact for `exact`."""
    gibbs = metropolis_within_gibbs(reduced, burn_in, is_reversible=True)
    move = SurrogateMove(exact, reduced, gibbs.moves, gibbs.burn_in)
    burn_in = gibbs.burn_in + SETTLING_STEPS
    return Sampler(gibbs.target, [move], burn_in, gibbs.adaptation, Density.POSTERIOR, gibbs.search_step)


def metropolis(
    likelihood: Likelihood, prior: JointPrior, burn_in: int | None = None, model: Model | None = None
) -> Sampler:
    """Return the 2009 paper's sampler, which takes any likelihood: an adaptive random walk of all parameters.

    Discrete parameters have a move of their own, which needs the `model`.
    """
    target = MarginalPosterior(likelihood, prior)
    if not prior.priors:  # A model without free parameters is run only for its evidence.
        return Sampler(target, [], 0)
    burn_in = metropolis_burn_in(len(prior.priors)) if burn_in is None else burn_in
    moves: Moves = [] if prior.is_discrete.all() else [RandomWalkMove(target, burn_in)]
    moves.append(ModeJumpMove(target, METROPOLIS_JUMPS, burn_in))
    search_step = round(METROPOLIS_SEARCH_AT * max(burn_in, metropolis_burn_in(len(prior.priors))))
    if not (model and prior.has_discrete):
        return Sampler(target, moves, burn_in, search_step=search_step)
    moves.append(MarginalChoiceMove(target, model, burn_in))
    return Sampler(target, moves, burn_in, gibbs_adaptation(burn_in, pools=False), search_step=search_step)


def metropolis_burn_in(parameters: int) -> int:
    """Return the default count of burn-in steps of the random-walk sampler, for this many free parameters."""
    return 1000 + 500 * parameters


def sweep(likelihood: Likelihood, model: Model, pulsar: Pulsar, burn_in: int | None = None) -> Sampler:
    """Return the sampler for one pulsar in the time domain: each parameter alone, and then each signal's together."""
    burn_in = SWEEP_BURN_IN if burn_in is None else burn_in
    target = MarginalPosterior(likelihood, model.parameters.prior)
    not_white = [position for position, parameter in enumerate(model.parameters.free) if parameter.backend is None]
    blocks = without_discrete(target.prior, blocks_by_signal(model.parameters, not_white))
    moves: Moves = [
        SingleParameterMove(target, model, pulsar, burn_in),
        DifferentialEvolutionMove(target, blocks, burn_in),
        ModeJumpMove(target, SWEEP_JUMPS, burn_in),
    ]
    search_step = round(SEARCH_AT * max(burn_in, SWEEP_BURN_IN))
    if not target.prior.has_discrete:
        return Sampler(target, moves, burn_in, search_step=search_step)
    choice = MarginalChoiceMove(target, model, burn_in)
    moves += [choice] * (CHOICES_PER_PROCESS * choice.most_processes)
    return Sampler(target, moves, burn_in, gibbs_adaptation(burn_in, pools=False), search_step=search_step)


def _rounds(
    target: JointPosterior,
    pulsar_blocks: Mapping[int, Sequence[Block]],
    common_blocks: Sequence[Block],
    burn_in: int,
    least_common_moves: int,
    choices_per_process: int,
    usual_rounds: int = ROUNDS,
) -> Moves:
    """Return the moves inside a Gibbs cycle: rounds of the pulsars' pairs, the first few with common moves.

    Before those rounds come the proposals for any processes that have switches or sampled counts.
    """
    common_moves: Moves = []
    pairs = in_pairs(common_blocks)
    if pairs:
        spectrum = CommonSpectrumMove(target, pairs, burn_in)
        common_moves += [spectrum.of_pair(number) for number in range(len(pairs))] * math.ceil(
            least_common_moves / len(pairs)
        )
    population = PopulationMove(target.parameters, burn_in)
    if population.positions:
        common_moves.append(population)
    choices = PulsarChoicesMove(target, pulsar_blocks, burn_in)
    moves: Moves = [choices] * (choices_per_process * choices.most_processes)
    for number, pulsar_round in enumerate(PulsarPairsMove(target, pulsar_blocks, burn_in, usual_rounds).rounds()):
        moves.append(pulsar_round)
        if number < usual_rounds:
            moves += common_moves
    return moves


def _most_sampled_processes(model: Model) -> int:
    """Return the largest count of Gaussian processes with free parameters that any one pulsar has."""
    is_free = model.parameters.is_free
    return max(sum(any(map(is_free, process.indices)) for process in pulsar.processes) for pulsar in model.pulsars)


@dataclass(frozen=True)
class SamplerInputs:
    """All that any sampler is built from."""

    model: Model
    likelihood: Likelihood  # of the run's engine
    reduced_or_none: ReducedLikelihood | None
    load_pulsar: Callable[[int], Pulsar] | None = None  # only the sweep needs a pulsar's TOAs
    burn_in: int | None = None  # None for the sampler's own choice
    pools: bool = False  # whether chains of Metropolis-within-Gibbs share their draws of burn-in

    @property
    def reduced(self) -> ReducedLikelihood:
        """The reduced likelihood, which is there for every kind of sampler that is `is_gibbs`."""
        assert self.reduced_or_none
        return self.reduced_or_none

    def first_pulsar(self) -> Pulsar:
        """Read the TOAs of the model's first pulsar."""
        assert self.load_pulsar
        return self.load_pulsar(0)


@dataclass(frozen=True)
class SamplerKind:
    """How to build one of the samplers, and what the planning of a run needs to know of it."""

    description: str
    build: Callable[[SamplerInputs], Sampler]
    steps_per_sample: Callable[[int], float]  # by the count of parameters, as seen in converged reference cases
    history_rows: Callable[[int, int], int]  # points that a chain holds, by its burn-in and its count of parameters
    is_gibbs: bool = False  # it draws the correlated coefficients, so it needs the reduced engine and its kernels
    is_collapsed: bool = False  # it takes the pulsars one by one, and needs the TOAs of any with sampled white noise
    needs_marginal: bool = False  # it evaluates the whole likelihood, and so factorises all correlated coefficients


_GIBBS = SamplerKind(
    'Metropolis-within-Gibbs ("blocked")',
    lambda inputs: metropolis_within_gibbs(inputs.reduced, inputs.burn_in, inputs.pools),
    steps_per_sample=lambda parameters: 10.0,
    history_rows=lambda burn_in, parameters: burn_in,
    is_gibbs=True,
)
_COLLAPSED = SamplerKind(
    'collapsed Gibbs ("nested")',
    lambda inputs: collapsed_gibbs(inputs.reduced, inputs.burn_in),
    steps_per_sample=lambda parameters: 5.0,
    history_rows=lambda burn_in, parameters: 5 * burn_in,
    is_gibbs=True,
    is_collapsed=True,
)
_SURROGATE = SamplerKind(
    "surrogate transitions from the reduced model",
    lambda inputs: surrogate_transitions(inputs.likelihood, inputs.reduced, inputs.burn_in),
    steps_per_sample=lambda parameters: 2.5,
    history_rows=lambda burn_in, parameters: burn_in,
    is_gibbs=True,
    needs_marginal=True,
)
_METROPOLIS = SamplerKind(
    "plain Metropolis",
    lambda inputs: metropolis(inputs.likelihood, inputs.model.parameters.prior, inputs.burn_in, inputs.model),
    steps_per_sample=lambda parameters: 25.0 * parameters,
    history_rows=lambda burn_in, parameters: 2 * parameters,
    needs_marginal=True,
)
_SWEEP = SamplerKind(
    "one parameter at a time",
    lambda inputs: sweep(inputs.likelihood, inputs.model, inputs.first_pulsar(), inputs.burn_in),
    steps_per_sample=lambda parameters: 10.0,
    history_rows=lambda burn_in, parameters: burn_in,
)

# By the engine and the method.
SAMPLERS: dict[tuple[str, Method], SamplerKind] = {
    ("reduced", Method.METROPOLIS_WITHIN_GIBBS): _GIBBS,
    ("dense", Method.METROPOLIS_WITHIN_GIBBS): _SURROGATE,
    ("reduced", Method.COLLAPSED_GIBBS): _COLLAPSED,
    ("reduced", Method.METROPOLIS): _METROPOLIS,
    ("dense", Method.METROPOLIS): _METROPOLIS,
    ("reduced", Method.SWEEP): _SWEEP,
}
