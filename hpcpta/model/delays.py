"""Delays of known form: the solar wind's mean, and events. Each form is a plain function, as a user's is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.model.functions import REFERENCE_MHZ, Function, columns_for, function_name
from hpcpta.model.priors import uniform
from hpcpta.model.selection import selected
from hpcpta.model.spectra import Defaults
from hpcpta.quantities import Indices, Vector


def exponential(mjd: Vector, t0: float, log10_tau: float) -> Vector:
    # The floor keeps clear of denormal numbers, on which arithmetic crawls.
    return np.where(mjd >= t0, np.exp(np.maximum(-abs(mjd - t0) / 10**log10_tau, -200)), 0.0)


def gaussian(mjd: Vector, epoch: float, log10_sigma: float) -> Vector:
    return np.exp(np.maximum(-(((mjd - epoch) / 10**log10_sigma) ** 2) / 2, -200))


def annual(mjd: Vector, phase: float) -> Vector:
    return np.sin(2 * np.pi * mjd / 365.25 + phase)


def solar_wind(solar_wind_s: Vector, n_earth: float) -> Vector:
    return n_earth * solar_wind_s


@dataclass(frozen=True)
class Event:
    """sign x 10^log10_Amp x shape x (1400 MHz / nu)^idx. Of a sampled `sign`, only the sign counts."""

    shape: Function
    own: Defaults  # the shape's parameters
    sign: float
    date: str | None = None  # the parameter that says when it happens

    @property
    def defaults(self) -> Defaults:
        return {"log10_Amp": uniform(-10, -2), "idx": 2.0, **self.own, "sign": self.sign}

    def __call__(
        self, mjd: Vector, freq_mhz: Vector, log10_Amp: float, idx: float, sign: float, **own: float
    ) -> Vector:
        return np.sign(sign) * 10**log10_Amp * self.shape(mjd, **own) * (REFERENCE_MHZ / freq_mhz) ** idx


EVENTS = {
    "exponential": Event(exponential, {"t0": None, "log10_tau": uniform(0, 2.5)}, -1.0, "t0"),
    "gaussian": Event(gaussian, {"epoch": None, "log10_sigma": uniform(0, 3)}, 1.0, "epoch"),
    "annual": Event(annual, {"phase": uniform(0, 2 * math.pi)}, 1.0),
}


@dataclass(frozen=True, eq=False)
class Delay:
    name: str
    function: Function
    keys: tuple[str, ...]
    indices: Indices
    selection: Function | None = None
    achromatic: bool = False  # an event that needs no radio frequencies

    @property
    def slots(self) -> Indices:
        """Former name of `indices`."""
        return self.indices

    @property
    def is_linear(self) -> bool:
        """In its one parameter."""
        return self.function is solar_wind


class Delays:
    """The sum of some delays at one pulsar's TOAs, in seconds."""

    def __init__(self, delays: Sequence[Delay], pulsar: Pulsar, selecting: Pulsar | None = None) -> None:
        self._count, self._terms = len(pulsar.toas_s), []
        self.signals, self.count = delays, len(delays)
        self.indices = np.concatenate([np.zeros(0, np.intp), *(delay.indices for delay in delays)])
        self.slots, self.parts = self.indices, delays  # former names
        for delay in delays:
            given = pulsar.at_radio_frequency(REFERENCE_MHZ) if delay.achromatic else pulsar
            chosen = selected(delay.selection, selecting or pulsar)
            self._terms.append((delay, columns_for(delay.function, given), chosen))

    def at(self, values: Vector) -> Vector:
        return sum((self.one(index, values) for index in range(self.count)), np.zeros(self._count))

    def one(self, index: int, values: Vector) -> Vector:
        delay, columns, chosen = self._terms[index]
        return np.where(
            chosen, delay.function(**columns, **dict(zip(delay.keys, values[delay.indices], strict=True))), 0
        )


def probe(function: Function, parameters: dict[str, float], pulsar: Pulsar) -> Vector:
    """A user's delay at one point. Refuses a function that gives anything but a number for each TOA."""
    with np.errstate(all="ignore"):
        delays = np.asarray(function(**columns_for(function, pulsar), **parameters))
    if delays.shape != pulsar.toas_s.shape or delays.dtype.kind not in "fi":
        problem = f"{function_name(function)} gave {delays.dtype} of shape {delays.shape}"
        raise pulsar.error(f"{problem}. A delay is a number of seconds for each TOA.")
    if not np.isfinite(delays).all():
        raise pulsar.error(f"{function_name(function)} is not finite at {parameters}. Mend it, or narrow its priors.")
    return delays
