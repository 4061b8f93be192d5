"""Digests of a model as it was built, which a resume compares.

They go by what each part does at a few points of its prior. So they follow whatever the settings do not show, such as a
count from a noise dictionary or a variable that a user's function reads. They are rounded, to hold on any processor.
"""

import hashlib
import json
import math
from collections.abc import Iterable, Sequence

import numpy as np

from hpcpta.model.array import Model, Part, PulsarModel
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.model.priors import Prior
from hpcpta.model.process import CommonProcess, Process
from hpcpta.quantities import Array, Vector

PROBES = 3
DECIMALS = 5
_GOLDEN = (math.sqrt(5) - 1) / 2


def model_digests(model: Model) -> dict[str, str]:
    """Of each common process and each pulsar, by name."""
    parts = {
        f"the process {each.process.name}": [_process(model, each.process), _correlation(model, each)]
        for each in model.commons
    }
    parts |= {pulsar.metadata.name: _pulsar(model, pulsar) for pulsar in model.pulsars}
    return {name: digest_of(part) for name, part in parts.items()}


def digest_of(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def _pulsar(model: Model, pulsar: PulsarModel) -> list[object]:
    white = {
        f"{backend} {term}": [_summed(_values(model, [slot], probe)) for probe in range(PROBES)]
        for backend, terms in pulsar.white.items()
        for term, slot in terms.items()
    }
    for backend in pulsar.metadata.regrouped_backends:
        if "log10_ecorr" in pulsar.white[backend]:
            white[f"{backend} epochs at the site"] = []
    timing = pulsar.timing.model_dump(exclude_defaults=True)
    # The data's own digest has the further columns in order, without their names.
    columns = pulsar.metadata.columns if pulsar.timing.columns else ()
    parts = [[part.name, pulsar.selection_summary(part).digest, _part(model, part)] for part in pulsar.signals]
    return [parts, white, timing, columns]


def _correlation(model: Model, common: CommonProcess) -> object:
    if not isinstance(sampled := common.correlation, SampledCorrelation):
        return _summed(sampled)
    values, effects = np.zeros(len(model.parameters.all)), []
    for probe in range(PROBES):
        values[sampled.indices] = _values(model, sampled.indices.tolist(), probe)
        effects.append(_summed(np.nan_to_num(sampled.at(values), posinf=0, neginf=0)))
    return effects


def _part(model: Model, part: Part) -> list[object]:
    if isinstance(part, Process):
        return _process(model, part)
    return [_summed(_values(model, part.indices.tolist(), probe)) for probe in range(PROBES)]


def _process(model: Model, process: Process) -> list[object]:
    values, effects = np.zeros(len(model.parameters.all)), []
    for probe in range(PROBES):
        values[process.indices] = _values(model, process.indices.tolist(), probe)
        with np.errstate(all="ignore"):
            effects.append(_summed(np.log(np.nan_to_num(process.variances(values)).clip(1e-300))))
    return [process.name, len(process.grid), process.basis.chromatic_index, effects]


def _values(model: Model, slots: Sequence[int], probe: int) -> Vector:
    given: Iterable[Prior | float] = (model.parameters.all[slot].value for slot in slots)
    levels = 0.05 + 0.9 * _irregular(len(slots), start=7 * probe + 1)
    pairs = zip(given, levels, strict=True)
    return np.array([each.quantile(level) if isinstance(each, Prior) else each for each, level in pairs])


def _summed(numbers: Array) -> float:
    """One number that changes with any of these, and with their order."""
    return round(float(numbers.ravel() @ (1 + _irregular(numbers.size, start=1))), DECIMALS) + 0.0


def _irregular(count: int, start: int) -> Vector:
    return np.asarray(np.arange(start, start + count) * _GOLDEN % 1, dtype=float)
