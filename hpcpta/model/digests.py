"""Digests of a model as it was built, which a resume compares.

They go by what each signal does at a few points of its prior. So they follow whatever the settings do not show, such as
a count from a noise dictionary or a variable that a user's function reads. They are rounded, to hold on any processor.
Stored runs have them, so what enters the digest of an existing model must not change.
"""

import hashlib
import json
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hpcpta.model.array import Model, PulsarModel
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.model.priors import Prior
from hpcpta.model.signals.gaussian_process import CommonProcess, Process
from hpcpta.model.signals.signal import Signal
from hpcpta.quantities import Array, Vector

PROBES = 3  # points of the prior at which each signal is evaluated
DECIMALS = 5  # that a checksum keeps
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def model_digests(model: Model) -> dict[str, str]:
    """Return a digest of the model of each common process and of each pulsar, by name."""
    contents = {
        f"the process {common.name}": [_process_content(model, common.process), _orf_content(model, common)]
        for common in model.commons
    }
    contents |= {pulsar.metadata.name: _pulsar_content(model, pulsar) for pulsar in model.pulsars}
    return {name: digest_of(content) for name, content in contents.items()}


def digest_of(content: object) -> str:
    """Return a hash, of 32 hexadecimal digits, of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def _pulsar_content(model: Model, pulsar: PulsarModel) -> list[object]:
    """Return what the digest of one pulsar's model covers: its signals, its white noise and its timing terms."""
    white = {
        f"{backend} {term}": _parameter_checksums(model, [index])
        for backend, terms in pulsar.white.items()
        for term, index in terms.items()
    }
    for backend in pulsar.metadata.regrouped_backends:
        if "log10_ecorr" in pulsar.white[backend]:
            white[f"{backend} epochs at the site"] = []
    timing = pulsar.timing.model_dump(exclude_defaults=True)
    # The data's own digest has the further columns in order, without their names.
    columns = pulsar.metadata.columns if pulsar.timing.columns else ()
    signals = [
        [signal.name, pulsar.selection_summary(signal).digest, _signal_content(model, signal)]
        for signal in pulsar.other_signals
    ]
    for array, settings in pulsar.array_timings.items():
        timing[array] = [settings.model_dump(exclude_defaults=True), pulsar.metadata.parts[array].columns]
    return [signals, white, timing, columns]


def _orf_content(model: Model, common: CommonProcess) -> object:
    """Return a checksum of a common process's ORF matrix, or one for each probe of its prior if it is sampled."""
    orf = common.correlation
    if not isinstance(orf, SampledCorrelation):
        return _checksum(orf)
    values = np.zeros(len(model.parameters.all))
    checksums = []
    for probe in range(PROBES):
        values[orf.indices] = _probe_values(model, orf.indices.tolist(), probe)
        checksums.append(_checksum(np.nan_to_num(orf.at(values), posinf=0, neginf=0)))
    return checksums


def _signal_content(model: Model, signal: Signal) -> Sequence[object]:
    """Return what a digest covers of a pulsar's signal: a process's variances, or any other's parameter values."""
    if isinstance(signal, Process):
        return _process_content(model, signal)
    return _parameter_checksums(model, list(signal.parameters()))


def _process_content(model: Model, process: Process) -> list[object]:
    """Return what a digest covers of a process: its name, size and chromatic index, and its variances at each probe."""
    values = np.zeros(len(model.parameters.all))
    checksums = []
    for probe in range(PROBES):
        values[process.indices] = _probe_values(model, process.indices.tolist(), probe)
        with np.errstate(all="ignore"):
            checksums.append(_checksum(np.log(np.nan_to_num(process.variances(values)).clip(1e-300))))
    return [process.name, len(process.grid), process.basis.chromatic_index, checksums]


def _parameter_checksums(model: Model, indices: Sequence[int]) -> list[float]:
    """Return a checksum of these parameters' values at each probe, which changes with their priors or fixed values."""
    return list(_checksums_of(tuple(model.parameters.all[index].value for index in indices)))


@lru_cache(maxsize=4096)  # A detection has dozens of models, with the same white noise.
def _checksums_of(values: tuple[Prior | float, ...]) -> tuple[float, ...]:
    """Return a checksum at each probe of parameters that have these priors or fixed values."""
    return tuple(_checksum(_at_probe(values, probe)) for probe in range(PROBES))


def _probe_values(model: Model, indices: Sequence[int], probe: int) -> Vector:
    """Return these parameters at one of the reproducible points of the prior at which a digest probes a model."""
    return _at_probe([model.parameters.all[index].value for index in indices], probe)


def _at_probe(values: Sequence[Prior | float], probe: int) -> Vector:
    """Return each fixed value as it is, and each prior at its level in this probe."""
    levels = 0.05 + 0.9 * _quasi_random(len(values), start=7 * probe + 1)
    pairs = zip(values, levels, strict=True)
    return np.array([value.quantile(level) if isinstance(value, Prior) else value for value, level in pairs])


def _checksum(numbers: Array) -> float:
    """Return one rounded number that changes with any of these, and with their order."""
    weighted_sum = float(numbers.ravel() @ (1 + _quasi_random(numbers.size, start=1)))
    return round(weighted_sum, DECIMALS) + 0.0  # Adding zero turns -0.0 into 0.0.


def _quasi_random(count: int, start: int) -> Vector:
    """Return numbers spread evenly over [0, 1): the fractional parts of successive multiples of the golden ratio."""
    return np.asarray(np.arange(start, start + count) * _GOLDEN_RATIO % 1, dtype=float)
