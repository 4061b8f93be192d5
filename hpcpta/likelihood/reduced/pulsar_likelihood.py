"""What the reduced engine needs of a pulsar, however that pulsar is held."""

from typing import Protocol

from hpcpta.likelihood.reduced.normal_equations import NormalEquations
from hpcpta.quantities import Vector


class PulsarLikelihood(Protocol):
    """A pulsar's likelihood given its Fourier coefficients, as normal equations that follow from the parameters.

    `compress` picks the cheapest way to hold a pulsar: as fixed equations, which can be batched, with its TOAs, or as a
    covariance in the time domain.
    """

    @property
    def depends_on(self) -> frozenset[int]:
        """The indices, in the full vector, of all the values that `products` reads.

        They need not be the pulsar's own parameters: all pulsars may share those of a delay.
        """

    def products(self, values: Vector) -> NormalEquations | None:
        """Return the normal equations of the pulsar's residuals less its delays, or None if noise is not positive."""
