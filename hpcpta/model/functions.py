"""Plain functions as parts of a model. An argument is filled by its name: with a column of the TOAs, or a parameter."""

import hashlib
import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from hpcpta.data.geometry import AU_S, sun_seen
from hpcpta.data.pulsar import Pulsar
from hpcpta.errors import suggest
from hpcpta.quantities import DAY_S, Vector

Function = Callable[..., Any]

REFERENCE_MHZ = 1400.0
DISPERSION_S = 4148.808  # at 1 MHz, for 1 pc/cm^3
AU_PC = np.pi / 648000


def radio_mhz(pulsar: Pulsar, what: str = "a part of its model that uses freq_mhz") -> Vector:
    if pulsar.radio_mhz is None:
        raise pulsar.error(f"{what} needs radio frequencies. Add the column freq_mhz.")
    pulsar.require(pulsar.radio_mhz > 0, pulsar.radio_mhz, "radio frequency", "Correct or remove that TOA.")
    return pulsar.radio_mhz


def solar_wind_s(pulsar: Pulsar) -> Vector:
    """The delay for 1 electron/cm^3 at 1 au: K / nu^2 x au^2 / R x (pi - theta) / sin theta."""
    angles, distances_ls = sun_seen(pulsar)
    column_pc = AU_PC * AU_S / distances_ls / np.sinc(1 - angles / np.pi)
    return DISPERSION_S / radio_mhz(pulsar, "the solar wind") ** 2 * column_pc


COLUMNS: dict[str, Callable[[Pulsar], Any]] = {
    "mjd": lambda pulsar: pulsar.toas_s / DAY_S,
    "freq_mhz": radio_mhz,
    "error_s": lambda pulsar: pulsar.errors_s,
    "backend": lambda pulsar: pulsar.backends,
    "flags": lambda pulsar: defaultdict(partial(np.full, len(pulsar.toas_s), ""), pulsar.flags),
    "position": lambda pulsar: pulsar.position,
    "solar_wind_s": solar_wind_s,
}


def columns_for(function: Function, pulsar: Pulsar) -> dict[str, Any]:
    return {name: COLUMNS[name](pulsar) for name in inspect.signature(function).parameters if name in COLUMNS}


def parameters_of(function: Function) -> dict[str, Any]:
    """Its other arguments, each with its default, or None."""
    arguments = (each for name, each in inspect.signature(function).parameters.items() if name not in COLUMNS)
    return {each.name: None if each.default is each.empty else each.default for each in arguments}


def without_parameters(function: Function, but: str = "") -> Function:
    if loose := [name for name, default in parameters_of(function).items() if default is None and name != but]:
        raise ValueError(f"the function's argument '{loose[0]}' is no column of the TOAs. {suggest(loose[0], COLUMNS)}")
    return function


def function_name(function: Function) -> str:
    """Stands for a user's function in what a run stores, and changes with its source."""
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        source = ""
    name = getattr(function, "__qualname__", type(function).__name__)
    return f"the Python function {name} ({hashlib.sha256(source.encode()).hexdigest()[:8]})"


def name_or_function(names: Iterable[str]) -> tuple[PlainValidator, PlainSerializer]:
    def validate(given: Any) -> Any:
        if not (callable(given) or (isinstance(given, str) and given in names)):
            raise ValueError(f"{given!r} is not known. {suggest(str(given), names)}")
        return given

    return PlainValidator(validate), PlainSerializer(lambda given: function_name(given) if callable(given) else given)
