"""The [model] tables of a run file."""

import hashlib
import inspect
import math
import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import ConfigDict, Field, PlainSerializer, PlainValidator, field_validator, model_validator

from hpcpta.errors import suggest
from hpcpta.model.correlations import CORRELATIONS
from hpcpta.model.harmonic_spectra import BrokenPowerLaw, FreeSpectrum, Turnover, UserSpectrum
from hpcpta.model.priors import PEAKED, Prior
from hpcpta.model.spectra import Background2009, ContinuousSpectrum, Lorentzian, Noise2009, PowerLaw, Spectrum
from hpcpta.model.timing import TimingSettings
from hpcpta.model.values import Value, cut_prior
from hpcpta.schema import Count, Positive, Section

SPECTRA: dict[str, Spectrum] = {
    "power_law": PowerLaw(),
    "power_law_2009": Noise2009(),
    "lorentzian": Lorentzian(),
    "free": FreeSpectrum(),
    "broken_power_law": BrokenPowerLaw(),
    "turnover": Turnover(),
}
CHROMATIC_INDICES = {"red_noise": 0.0, "lorentzian": 0.0, "dm_gp": 2.0, "chrom_gp": 4.0}


def _function_name(function: Callable[..., Any]) -> str:
    """Stands for a user's function in what a run stores, and changes with its source."""
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        source = ""
    name = getattr(function, "__qualname__", type(function).__name__)
    return f"the Python function {name} ({hashlib.sha256(source.encode()).hexdigest()[:8]})"


def _name_or_function(names: Iterable[str]) -> tuple[PlainValidator, PlainSerializer]:
    def validate(given: Any) -> Any:
        if not (callable(given) or (isinstance(given, str) and given in names)):
            raise ValueError(f"{given!r} is not known. {suggest(str(given), names)}")
        return given

    return PlainValidator(validate), PlainSerializer(lambda given: _function_name(given) if callable(given) else given)


def _spectrum(given: Any, common: bool) -> Spectrum:
    if callable(given):
        return UserSpectrum(given)
    return Background2009() if common and given == "power_law_2009" else SPECTRA[given]


class ProcessSettings(Section):
    """Beside these keys stand the spectrum's parameters, each a number or a prior."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Value] = Field(init=False)
    common: ClassVar[bool] = False

    spectrum: Annotated[Any, *_name_or_function(SPECTRA)] = "power_law"
    frequencies: Count | Literal["from-noise"] | None = None
    cutoff_per_yr: Positive | None = None

    @classmethod
    def known_keys(cls, table: dict[str, Any]) -> list[str]:
        try:
            spectrum = _spectrum(table.get("spectrum", cls.model_fields["spectrum"].default), cls.common)
        except (KeyError, TypeError):
            return list(table)  # the field's own check names the fault
        return [*cls.model_fields, *spectrum.defaults(cls.common)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, value in self.parameters().items():
            self.__pydantic_extra__.setdefault(name, value)
        if self.frequencies is None and not isinstance(self.shape(), ContinuousSpectrum):
            raise ValueError("this spectrum has no continuous form. Give frequencies = <a count of harmonics>.")
        if self.cutoff_per_yr and (self.frequencies or not isinstance(self.shape(), PowerLaw)):
            raise ValueError("cutoff_per_yr is for a continuous power law. Remove it.")
        if self.common and self.frequencies == "from-noise":
            raise ValueError('frequencies = "from-noise" is for a pulsar\'s own noise. Give a number.')
        return self

    def shape(self) -> Spectrum:
        return _spectrum(self.spectrum, self.common)

    def parameters(self) -> dict[str, Prior | float]:
        """Every parameter of the spectrum, with defaults filled in, and priors cut to where they have meaning."""
        domains = self.shape().domains(continuous=self.frequencies is None)
        parameters: dict[str, Prior | float] = {}
        for name, default in self.shape().defaults(self.common).items():
            low, high = domains.get(name, (-math.inf, math.inf))
            default = default.within(low, high) if isinstance(default, Prior) else default
            value = self.__pydantic_extra__.get(name, default)
            if value is None:
                raise ValueError(f"{name} has no default. Give it a number or a prior.")
            if isinstance(value, Prior) and value.kind in PEAKED:
                value = cut_prior(value, low, high)
            elif not (low <= value.low and value.high <= high if isinstance(value, Prior) else low < value < high):
                why = ", or set frequencies: a continuous spectrum diverges beyond" if math.isfinite(high) else ""
                raise ValueError(f"{name} is {value}. Keep it within ({low:g}, {high:g}){why}.")
            parameters[name] = value
        return parameters


class LorentzianSettings(ProcessSettings):
    spectrum: Literal["lorentzian"] = "lorentzian"


class ChromaticSettings(ProcessSettings):
    frequencies: Count | Literal["from-noise"]


class CommonSettings(ProcessSettings):
    common: ClassVar[bool] = True

    correlation: Annotated[Any, *_name_or_function(CORRELATIONS)] = "hd"


class WhiteSettings(Section):
    """A term that is left out has the dictionary's value."""

    efac: Value | None = None
    log10_t2equad: Value | None = None
    log10_tnequad: Value | None = None
    log10_ecorr: Value | None = None
    by: Literal["backend", "pulsar"] = "backend"

    @field_validator("efac")
    @classmethod
    def _not_negative(cls, efac: Prior | float | None) -> Prior | float | None:
        if isinstance(efac, Prior) and efac.kind in PEAKED:
            return efac if efac.low >= 0 else cut_prior(efac, 0, min(efac.high, 1e6))
        if efac is not None and (efac.low if isinstance(efac, Prior) else efac) < 0:
            raise ValueError(f"efac is {efac}. Keep it at zero or above.")
        return efac


class PulsarSettings(Section):
    red_noise: ProcessSettings | None = None
    lorentzian: LorentzianSettings | None = None
    dm_gp: ChromaticSettings | None = None
    chrom_gp: ChromaticSettings | None = None
    white: WhiteSettings = WhiteSettings()
    timing: TimingSettings = TimingSettings()

    def processes(self) -> dict[str, ProcessSettings]:
        return {name: settings for name in CHROMATIC_INDICES if (settings := getattr(self, name)) is not None}


class ModelSettings(PulsarSettings):
    gw: CommonSettings | None = None
    common: dict[str, CommonSettings] = Field(default_factory=dict)
    max_harmonic: Annotated[int, Field(ge=4)] | None = None
    pulsars: dict[str, PulsarSettings] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _inherit(cls, table: Any) -> Any:
        """A pulsar's own tables add to the array's, key by key. `false` in place of a table turns it off."""
        if not isinstance(table, dict) or not isinstance(table.get("pulsars"), dict):
            return table
        shared = {key: value for key, value in table.items() if key in PulsarSettings.model_fields}
        return table | {"pulsars": {name: _merged(shared, own) for name, own in table["pulsars"].items()}}

    @field_validator("common")
    @classmethod
    def _plain_names(cls, common: dict[str, CommonSettings]) -> dict[str, CommonSettings]:
        for name in common:
            if name == "gw" or not re.fullmatch(r"[A-Za-z]\w*", name):
                raise ValueError(f"'{name}' cannot name a process. Use letters, digits and _, and [model.gw] for gw.")
        return common

    @property
    def has_functions(self) -> bool:
        """Whether any spectrum or correlation is a user's own."""
        own = (process for each in (self, *self.pulsars.values()) for process in each.processes().values())
        commons = self.commons().values()
        return any(map(callable, [*(each.spectrum for each in (*own, *commons)), *(c.correlation for c in commons)]))

    def of_pulsar(self, name: str) -> PulsarSettings:
        return self.pulsars.get(name, self)

    def commons(self) -> dict[str, CommonSettings]:
        return ({} if self.gw is None else {"gw": self.gw}) | dict(sorted(self.common.items()))


def _merged(shared: dict[str, Any], own: Any) -> Any:
    if not isinstance(own, dict):
        return own
    merged = shared | own
    for key in shared.keys() & own.keys():
        if isinstance(shared[key], dict) and isinstance(own[key], dict):
            merged[key] = shared[key] | own[key]
    return {key: value for key, value in merged.items() if value is not False}
