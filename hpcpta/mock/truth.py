"""The true value of each parameter of a mock."""

from collections.abc import Mapping

import numpy as np

from hpcpta.errors import InputError, suggest
from hpcpta.model.array import Model
from hpcpta.model.parameters import Parameter
from hpcpta.model.priors import Prior
from hpcpta.quantities import Vector


def true_values(model: Model, truth: Mapping[str, float], origin: str) -> Vector:
    """By slot. The most specific name counts. Unless named, a fixed parameter keeps its value, and an EFAC is 1."""
    names = [_names(model, parameter) for parameter in model.parameters.all]
    known = truth_names(model)
    if unknown := [name for name in truth if name not in known]:
        problem = f"the model has no parameter '{unknown[0]}'"
        raise InputError(f"{origin}: mock.truth: {problem}. {suggest(unknown[0], known)}")
    values = []
    for parameter, each in zip(model.parameters.all, names, strict=True):
        value = next((truth[name] for name in each if name in truth), parameter.value)
        if isinstance(value, Prior) and each[-1] != "efac":
            raise InputError(f"{origin}: mock.truth: {parameter.name} has no true value. Add {each[-1]} = <number>.")
        values.append(1.0 if isinstance(value, Prior) else value)
    for process in model.processes():
        for slot in process.indices:
            bounds = process.spectrum.domains(process.basis.continuous).get(model.parameters.all[slot].key)
            if bounds and not bounds[0] < values[slot] < bounds[1]:
                problem = f"{names[slot][0]} is {values[slot]:g}"
                raise InputError(f"{origin}: mock.truth: {problem}. Keep it within ({bounds[0]:g}, {bounds[1]:g}).")
    if not model.parameters.prior.allows(np.array(values, dtype=float)[model.parameters.free_indices]):
        raise InputError(f"{origin}: mock.truth: the correlation's matrix is not positive. Give it smaller values.")
    return np.array(values, dtype=float)


def truth_names(model: Model) -> dict[str, None]:
    """Every name that `truth` may have, in order."""
    return dict.fromkeys(name for parameter in model.parameters.all for name in reversed(_names(model, parameter)))


def _names(model: Model, parameter: Parameter) -> list[str]:
    """Its full name, and then without its backend, its pulsar, or both."""
    if parameter.pulsar is None:
        return [parameter.name]
    pulsar = model.pulsars[parameter.pulsar].metadata.name
    short = parameter.name.removeprefix(f"{pulsar}_")
    bare = parameter.key if parameter.backend else short
    return [parameter.name, f"{pulsar}_{bare}", short, bare]
