"""What every signal of a model has."""

from hpcpta.data.pulsar import Pulsar
from hpcpta.model.parameters import Role
from hpcpta.model.white import WhiteCovariance
from hpcpta.quantities import Matrix, Vector


class Signal:
    """One term in the residuals of some pulsars. A model is the sum of its signals and its timing models.

    A signal adds `delay` to the mean of each of its pulsars' residuals. Between pulsars a and b it adds

        orf[a, b] F_a diag(variances) F_b'

    to their covariance, where F is `basis_matrix`, and within one pulsar it adds `white_covariance`. A method returns
    None where the signal has no such part. `values` is always the full vector of parameters.

    These methods define the likelihood, and both engines are tested against them. To be fast, the engines work on the
    fields of five subclasses: Process, CommonProcess, Delay, MeasurementNoise and Ecorr. A new kind of table therefore
    builds its signals from those.

    Attributes:
        name: What the signal is called in parameters' names and in reports, such as "red_noise" or "dip".
        place: Its table under [model], such as "red_noise" or "events.dip".
        pulsars: The indices of the pulsars whose residuals it touches.
    """

    name: str
    place: str
    pulsars: frozenset[int]

    def parameters(self) -> dict[int, Role]:
        """Return the index of each parameter on which the signal depends, with the way in which it does."""
        raise NotImplementedError

    def delay(self, pulsar: Pulsar, values: Vector) -> Vector | None:
        """Return the signal's deterministic delay at each of the pulsar's TOAs, in seconds, if it has one."""
        return None

    def basis_matrix(self, pulsar: Pulsar, values: Vector) -> Matrix | None:
        """Return the basis F of the signal's Gaussian process as (TOAs, columns), if it has one."""
        return None

    def variances(self, values: Vector) -> Vector | None:
        """Return the prior variance of the coefficient of each column of the signal's basis, if it has one."""
        return None

    def orf(self, values: Vector) -> Matrix | None:
        """Return the coefficients' correlation as (pulsars, pulsars), or None if each pulsar's are independent."""
        return None

    def white_covariance(self, pulsar: Pulsar, values: Vector) -> WhiteCovariance | None:
        """Return the signal's part of the pulsar's white-noise covariance, if it has one."""
        return None
