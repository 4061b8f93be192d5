"""The tables of a pulsar's parts beside its processes, and the keys that shape a process's basis."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, field_validator, model_validator

from hpcpta.model.delays import EVENTS
from hpcpta.model.functions import Function, name_or_function, parameters_of, without_parameters
from hpcpta.model.parameter_settings import Value
from hpcpta.model.plausible_values import require_plausible
from hpcpta.model.priors import Prior
from hpcpta.model.selection import Selection
from hpcpta.model.spectra import Defaults
from hpcpta.schema import Positive, Section


class Every(Section):
    every_days: Positive
    """The count of frequencies is floor(T / this)."""


class BasisSettings(Section):
    """What is left out has the default of the process's kind."""

    span: Literal["array", "pulsar", "selection"] | None = None
    """Whose span is T. Left out: the `"pulsar"`'s, but the `"array"`'s for `red_noise` and `lorentzian`."""
    spacing: Literal["linear", "log"] | None = None
    """`"log"` gives f = geomspace(1, n, n) / T. A frequency's variance is then S(f) times its distance from the one
    below, or from 0. Left out: `"linear"`."""
    idx: Value | None = None
    """The basis carries (1400 MHz / radio frequency)^idx. Left out: 0, but 2 for `dm_gp` and 4 for `chrom_gp`."""
    solar_wind: bool | None = None
    """The basis carries the solar wind's delay at `n_earth` = 1 instead."""
    select: Selection | None = None
    """The TOAs that it touches. Elsewhere its basis is zero. Left out: all."""
    basis: Annotated[Any, *name_or_function(()), AfterValidator(lambda given: without_parameters(given, "f"))] = None
    """From Python, a function that gives the columns in place of sines and cosines."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.solar_wind and self.idx not in (None, 0):
            raise ValueError("the solar wind has its own dependence on radio frequency. Remove idx.")
        if self.span == "selection" and not self.select:
            raise ValueError('span = "selection" needs a selection. Add select, or remove span.')
        if self.idx is not None:
            require_plausible("idx", self.idx)
        return self


class EcorrSettings(Section):
    select: Selection | None = None
    """The TOAs whose epochs get the term. Left out: all."""
    log10_ecorr: Value | None = None
    """In seconds. Left out: the dictionary's `<pulsar>_NAME_log10_ecorr`, and no term for a pulsar that lacks it."""

    @field_validator("log10_ecorr")
    @classmethod
    def _in_seconds(cls, value: Prior | float | None) -> Prior | float | None:
        if isinstance(value, float) and value >= 0:
            raise ValueError(f"{value:g} is too large. Give the log10 of seconds, like -6.5.")
        if value is not None:
            require_plausible("log10_ecorr", value)
        return value


class SolarWindSettings(Section):
    n_earth: Value
    """Electrons per cm^3 at 1 au, beyond what the par file's `NE_SW` has taken out."""


class EventSettings(Section):
    """Beside these keys stand the shape's parameters, each a number or a prior."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Value] = Field(init=False)

    shape: Annotated[Any, *name_or_function(EVENTS)]
    """`"exponential"`, `"gaussian"` or `"annual"`; or, from Python, a function."""
    select: Selection | None = None
    """The TOAs that it delays. Left out: all."""

    @classmethod
    def known_keys(cls, table: dict[str, Any]) -> list[str]:
        try:
            return [*cls.model_fields, *_defaults(table["shape"])]
        except (KeyError, TypeError):
            return list(table)  # the field's own check names the fault

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, default in _defaults(self.shape).items():
            if name not in self.__pydantic_extra__ and default is None:
                raise ValueError(f"{name} has no default. Give it a number or a prior.")
            self.__pydantic_extra__.setdefault(name, default if isinstance(default, Prior) else float(default or 0))
            if not callable(self.shape):
                require_plausible(name, self.__pydantic_extra__[name])
        sign = self.parameters().get("sign")
        if not callable(self.shape) and isinstance(sign, float) and not math.isclose(abs(sign), 1):
            raise ValueError(f"sign is {sign:g}. Give 1 or -1, or a prior such as {{ uniform = [-1, 1] }}.")
        return self

    def function(self) -> Function:
        return self.shape if callable(self.shape) else EVENTS[self.shape]

    def parameters(self) -> dict[str, Prior | float]:
        return {name: self.__pydantic_extra__[name] for name in _defaults(self.shape)}


def _defaults(shape: Any) -> Defaults:
    return parameters_of(shape) if callable(shape) else EVENTS[shape].defaults
