"""The likelihood from compressed pulsars, in the space of sine and cosine coefficients."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from hpcpta.likelihood.reduced.compression import Compressed
from hpcpta.likelihood.reduced.earth_term import EarthTerm
from hpcpta.likelihood.reduced.own_noise import OwnNoise
from hpcpta.model.array import Model
from hpcpta.model.process import CommonProcess
from hpcpta.quantities import Vector

# The quadrature can leave out what lies below a cut-off only up to this share of 1/T.
MAX_CUTOFF = 0.05


class ReducedLikelihood:
    """Exact for harmonic spectra. A continuous one is taken to the end of its quadrature, plus any correction."""

    def __init__(self, model: Model, pulsars: Sequence[Compressed]) -> None:
        self.model, self.parameters = model, model.parameters
        self.own = OwnNoise(model, pulsars)
        self.earth = EarthTerm(model.commons, self.own.lane_of, self.own.lanes)
        self._summary = self.own.empty_summary()

    def __call__(self, point: Vector) -> float:
        if not self.parameters.prior.allows(point):
            return math.nan
        values = self.parameters.expand(point)
        with np.errstate(all="ignore"):
            self.own.summarise(values, self._summary)
            return self.earth.marginal(self._summary, self.earth.strengths(values))

    def with_commons(self, commons: tuple[CommonProcess, ...]) -> Self:
        """Return an engine on the same pulsars, for common processes that differ only in correlation or correction."""
        other = copy.copy(self)
        other.model = replace(self.model, commons=commons)
        other.earth = EarthTerm(commons, self.own.lane_of, self.own.lanes)
        return other

    def by_pulsar(self, point: Vector) -> Vector:
        """The terms of ln L, where no process is correlated."""
        values, summary = self.parameters.expand(point), self._summary
        with np.errstate(all="ignore"):
            self.own.summarise(values, summary)
            given = self.earth.given(summary, self.earth.strengths(values), np.zeros(self.earth.shape))
            return (summary.constant + given.integrals)[self.own.lane_of]


def obstacle(model: Model) -> str | None:
    """Why this engine cannot take the model, if it cannot."""
    for pulsar in model.pulsars:
        if not pulsar.has_white_noise and not any(process.basis.continuous for process in pulsar.processes):
            return f"pulsar {pulsar.outline.name} has neither white nor continuous noise of its own"
    if any(process.cutoff_per_yr > MAX_CUTOFF * process.basis.harmonic_per_yr for process in model.processes()):
        return f"cutoff_per_yr is above {MAX_CUTOFF}/T"
    return None
