"""Moves of the populations' parameters, given the pulsars' own. They touch no data."""

from hpcpta.model.parameters import Parameters
from hpcpta.model.priors import JointPrior
from hpcpta.sampling.chain import Chain

MOVES = 5
DECADES = 2.0  # that the sizes of the steps span, down from twice the prior's spread


class PopulationMoves:
    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._owners = [each for each in parameters.populations for _ in parameters.entries_of(each.slots)]
        self.entries = [int(entry) for each in parameters.populations for entry in parameters.entries_of(each.slots)]
        self._priors = [JointPrior([parameters.prior.priors[entry]]) for entry in self.entries]
        self._spreads = parameters.prior.spread()[self.entries]

    def make(self, chain: Chain, adapt: bool) -> None:
        """Random walks of one parameter at a time, in random order."""
        rng, values, slots = chain.rng, self._parameters.expand(chain.point), self._parameters.free_slots
        known = {each: each.log_densities(values).sum() for each in self._parameters.populations}
        sizes = 2 * 10 ** (-DECADES * rng.random(MOVES)) * rng.standard_normal(MOVES)
        for which, size in zip(rng.integers(len(self.entries), size=MOVES), sizes, strict=True):
            population, prior, slot, new = (
                self._owners[which],
                self._priors[which],
                slots[[self.entries[which]]],
                values.copy(),
            )
            new[slot] += size * self._spreads[which]
            if prior.low[0] < new[slot[0]] < prior.high[0]:
                there = population.log_densities(new).sum()
                gain = 0.0 if prior.is_flat else prior.log_density(new[slot]) - prior.log_density(values[slot])
                if chain.accepts(gain + there - known[population], "burn_in" if adapt else "population"):
                    values, known[population] = new, there
        chain.point = values[slots]
