"""The move of the populations' parameters, given the pulsars' own. It touches no data."""

from hpcpta.model.parameters import Parameters
from hpcpta.model.priors import JointPrior
from hpcpta.sampling.chain import Chain
from hpcpta.sampling.moves.move import Move, NoTuning

PROPOSALS = 5  # each time that the move is made
DECADES = 2.0  # that the sizes of the steps span, down from twice the prior's spread


class PopulationMove(Move[NoTuning]):
    """Random walks of the parameters of hierarchical priors, such as the mean of the pulsars' red-noise amplitudes."""

    name = "population"
    tuning_type = NoTuning

    def __init__(self, parameters: Parameters, burn_in: int) -> None:
        self._parameters = parameters
        self._burn_in = burn_in
        self._population_of = {
            int(position): population
            for population in parameters.populations
            for position in parameters.free_positions(population.indices)
        }
        self.positions = list(self._population_of)
        self._priors = {position: JointPrior([parameters.prior.priors[position]]) for position in self.positions}
        self._spreads = parameters.prior.spread()

    def step(self, chain: Chain, tuning: NoTuning) -> None:
        """Make a few Metropolis updates, each of one of the populations' parameters, chosen at random."""
        rng = chain.rng
        counted_as = "burn_in" if chain.steps < self._burn_in else "population"
        values = self._parameters.expand(chain.point)
        log_densities = {
            population: population.log_densities(values).sum() for population in self._parameters.populations
        }
        sizes = 2 * 10 ** (-DECADES * rng.random(PROPOSALS)) * rng.standard_normal(PROPOSALS)
        for choice, size in zip(rng.integers(len(self.positions), size=PROPOSALS), sizes, strict=True):
            position = self.positions[choice]
            index = self._parameters.free_indices[position]
            prior = self._priors[position]
            candidate = values.copy()
            candidate[index] += size * self._spreads[position]
            if not prior.low[0] < candidate[index] < prior.high[0]:
                continue
            population = self._population_of[position]
            log_density = population.log_densities(candidate).sum()
            prior_gain = (
                0.0 if prior.is_flat else prior.log_density(candidate[[index]]) - prior.log_density(values[[index]])
            )
            if chain.accepts(prior_gain + log_density - log_densities[population], counted_as):
                values = candidate
                log_densities[population] = log_density
        chain.point = values[self._parameters.free_indices]
