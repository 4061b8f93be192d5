"""The likelihood from compressed pulsars, in the space of Fourier coefficients."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from hpcpta.likelihood.reduced.batch import PulsarGaussians
from hpcpta.likelihood.reduced.compression import in_time_domain
from hpcpta.likelihood.reduced.correlated import CorrelatedCoefficients
from hpcpta.likelihood.reduced.own_noise import OwnNoise
from hpcpta.likelihood.reduced.pulsar_likelihood import PulsarLikelihood
from hpcpta.linalg.factoriser import Factoriser
from hpcpta.model.array import Model
from hpcpta.model.signals.gaussian_process import CommonProcess
from hpcpta.quantities import Vector

# The quadrature can leave out what lies below a cut-off only up to this share of 1/T.
MAX_CUTOFF = 0.05


class ReducedLikelihood:
    """The likelihood in two stages: each pulsar's `own_noise` is integrated out, and then the `correlated` part.

    It is exact for harmonic spectra. A continuous one is taken to the end of its quadrature, plus any correction.

    The `factoriser` works on the correlated coefficients' matrix, and may share it with a group of ranks.
    """

    def __init__(self, model: Model, pulsars: Sequence[PulsarLikelihood], factoriser: Factoriser | None = None) -> None:
        self.model = model
        self.parameters = model.parameters
        self.pulsars = pulsars
        self.own_noise = OwnNoise(model, pulsars)
        self.correlated = CorrelatedCoefficients(
            model.commons, self.own_noise.lane_of, self.own_noise.lanes, factoriser
        )
        self._gaussians = self.own_noise.empty_gaussians()

    def __call__(self, point: Vector, gaussians: PulsarGaussians | None = None) -> float:
        """Return ln L at a vector of the free parameters, or NaN where the covariance is not positive or not finite.

        `gaussians` spares the first stage. It is `gaussians_at` this point, from any engine with the same own noise.
        """
        if not self.parameters.prior.allows(point):
            return math.nan
        gaussians = gaussians or self.gaussians_at(point)
        with np.errstate(all="ignore"):
            return self.correlated.marginal(gaussians, self.correlated.common_variances(self.parameters.expand(point)))

    def gaussians_at(self, point: Vector) -> PulsarGaussians:
        """Return each pulsar's likelihood of the shared coefficients at a free vector. The next call overwrites it."""
        with np.errstate(all="ignore"):
            self.own_noise.marginalise(self.parameters.expand(point), self._gaussians)
        return self._gaussians

    def with_commons(self, commons: tuple[CommonProcess, ...]) -> Self:
        """Return an engine on the same pulsars, for common processes that differ only in correlation or correction."""
        other = copy.copy(self)
        other.model = replace(self.model, commons=commons)
        other.correlated = CorrelatedCoefficients(
            commons, self.own_noise.lane_of, self.own_noise.lanes, self.correlated.factoriser
        )
        return other

    def by_pulsar(self, point: Vector, gaussians: PulsarGaussians | None = None) -> Vector:
        """Return each pulsar's term of ln L, for a model without correlations. The arguments are those of a call."""
        gaussians = gaussians or self.gaussians_at(point)
        with np.errstate(all="ignore"):
            variances = self.correlated.common_variances(self.parameters.expand(point))
            conditional = self.correlated.conditional(gaussians, variances, np.zeros(self.correlated.shape))
            return (gaussians.constant + conditional.integrals)[self.own_noise.lane_of]


def obstacle(model: Model) -> str | None:
    """Return, in words, why the reduced engine cannot take this model, or None if it can."""
    for pulsar in model.pulsars:
        continuous = [process for process in pulsar.processes if process.basis.continuous]
        if not pulsar.has_white_noise and all(process.is_optional for process in continuous):
            when = " while its optional processes are off" if continuous else ""
            return f"pulsar {pulsar.metadata.name} has neither white nor continuous noise of its own{when}"
        if not in_time_domain(pulsar) and (confined := [process.name for process in continuous if process.basis.array]):
            return f"pulsar {pulsar.metadata.name} has {confined[0]} on only one array's TOAs, and without frequencies"
    if any(process.cutoff_per_yr > MAX_CUTOFF * process.basis.harmonic_per_yr for process in model.processes()):
        return f"cutoff_per_yr is above {MAX_CUTOFF}/T"
    return None
