"""A kind of signal that the package lacks, written as a new one would be: a ramp in the residuals of all pulsars."""

import numpy as np

from hpcpta.analysis import run_file, study_file
from hpcpta.model.parameter_settings import Value
from hpcpta.model.priors import uniform
from hpcpta.model.settings import ModelSettings
from hpcpta.model.signals.deterministic import Delay
from hpcpta.model.signals.kind import Kind, SignalSettings, with_tables
from hpcpta.quantities import DAY_S


def ramp(mjd, position, log10_h, t0, gain=1.0):
    """Return a delay that grows from the date t0 at the rate h, times the sine of the pulsar's declination."""
    return gain * 10**log10_h * position[2] * np.maximum(mjd - t0, 0) * DAY_S


class RampSettings(SignalSettings):
    """The [model.ramp] table."""

    log10_h: Value = uniform(-16, -12)
    """The rate at which the delay grows."""
    t0: Value | None = None
    """Its start, as an MJD. Left out: uniform over the data."""
    gain: Value | None = None
    """A factor that each pulsar has for itself: `<pulsar>_ramp_gain`. Left out: none."""


def build_ramp(table, context):
    """Yield the ramp's delay: one for the array, or one for each pulsar if each has a gain."""
    t0 = uniform(context.array.first_s / DAY_S, context.array.last_s / DAY_S) if table.t0 is None else table.t0
    shared = context.add_parameters({"log10_h": table.log10_h, "t0": t0})
    if table.gain is None:
        yield Delay.of(context, ramp, shared)
    else:
        for pulsar in context.each_pulsar():
            yield Delay.of(pulsar, ramp, shared | pulsar.add_parameters({"gain": table.gain}))


KINDS = [Kind("ramp", RampSettings, build_ramp, "A ramp in every pulsar: `ramp_log10_h`.")]


class ModelWithRamp(with_tables(ModelSettings, KINDS)):
    """[model], as it would be with this file in the registry."""


class RunWithRamp(run_file.RunSettings):
    """A run file whose model may have a ramp."""

    model: ModelWithRamp


def register_ramp(monkeypatch):
    """Let run files and study files have [model.ramp], for one test."""
    for module in (run_file, study_file):
        monkeypatch.setattr(module, "RunSettings", RunWithRamp)
