"""The [model] tables of a run file."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import ConfigDict, Field, PlainSerializer, PlainValidator, field_validator, model_validator

from hpcpta.errors import suggest
from hpcpta.model.priors import Prior
from hpcpta.model.spectra import PowerLaw, Spectrum, spectrum_named
from hpcpta.model.timing import TimingSettings
from hpcpta.schema import Count, Positive, Section

PRIOR_KINDS = ("uniform", "normal", "lorentzian")
CHROMATIC_INDICES = {"red_noise": 0.0, "lorentzian": 0.0, "dm_gp": 2.0, "chrom_gp": 4.0}


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _parse_value(given: Any) -> Prior | float:
    if _is_number(given):
        return float(given)
    if not isinstance(given, dict):
        raise ValueError(f"{given!r} is neither a number nor a prior. Write a number, or {{ uniform = [low, high] }}.")
    for key, pair in given.items():
        if key not in (*PRIOR_KINDS, "bounds"):
            raise ValueError(f"unknown prior '{key}'. {suggest(key, PRIOR_KINDS)}")
        if not (isinstance(pair, list | tuple) and len(pair) == 2 and all(map(_is_number, pair))):
            raise ValueError(f"{key} = {pair!r} is not a pair of finite numbers. Write {key} = [a, b].")
        if key in ("uniform", "bounds") and pair[0] >= pair[1]:
            raise ValueError(f"{key} = {pair!r} is empty. Put the lower bound first.")
        if key in ("normal", "lorentzian") and pair[1] <= 0:
            raise ValueError(f"{key} = {pair!r} has no width. Write [centre, width], with a width above zero.")
    if len(kinds := [key for key in given if key != "bounds"]) != 1:
        raise ValueError(f"a prior is of one kind. Give one of: {', '.join(PRIOR_KINDS)}.")
    first, second = map(float, given[kinds[0]])
    prior = Prior("uniform", first, second) if "uniform" in given else Prior(kinds[0], centre=first, width=second)
    return _cut(prior, *given.get("bounds", (-math.inf, math.inf)))


def _cut(prior: Prior, low: float, high: float) -> Prior:
    cut = prior.within(float(low), float(high))
    if cut.low >= cut.high or cut.mass < 1e-9:
        raise ValueError(f"the prior {prior} has no weight within [{low:g}, {high:g}]. Move or widen it.")
    return cut


def _write_value(value: Prior | float) -> Any:
    if not isinstance(value, Prior):
        return value
    if value.kind == "uniform":
        return {"uniform": [value.low, value.high]}
    bounds = {"bounds": [value.low, value.high]} if math.isfinite(value.low) else {}
    return {value.kind: [value.centre, value.width]} | bounds


Value = Annotated[Prior | float, PlainValidator(_parse_value), PlainSerializer(_write_value)]


class ProcessSettings(Section):
    """Beside these keys stand the spectrum's parameters, each a number or a prior."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Value] = Field(init=False)
    common: ClassVar[bool] = False

    spectrum: Literal["power_law", "power_law_2009", "lorentzian"] = "power_law"
    frequencies: Count | Literal["from-noise"] | None = None
    cutoff_per_yr: Positive | None = None

    @classmethod
    def known_keys(cls, table: dict[str, Any]) -> list[str]:
        try:
            spectrum = spectrum_named(table.get("spectrum", cls.model_fields["spectrum"].default), cls.common)
        except (KeyError, TypeError):
            return list(table)  # the field's own check names the fault
        return [*cls.model_fields, *spectrum.defaults(cls.common)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, value in self.parameters().items():
            self.__pydantic_extra__.setdefault(name, value)
        if self.cutoff_per_yr and (self.frequencies or not isinstance(self.shape(), PowerLaw)):
            raise ValueError("cutoff_per_yr is for a continuous power law. Remove it.")
        if self.common and self.frequencies == "from-noise":
            raise ValueError('frequencies = "from-noise" is for a pulsar\'s own noise. Give a number.')
        return self

    def shape(self) -> Spectrum:
        return spectrum_named(self.spectrum, self.common)

    def parameters(self) -> dict[str, Prior | float]:
        """Every parameter of the spectrum, with defaults filled in, and priors cut to where they have meaning."""
        domains = self.shape().domains(continuous=self.frequencies is None)
        parameters: dict[str, Prior | float] = {}
        for name, default in self.shape().defaults(self.common).items():
            low, high = domains.get(name, (-math.inf, math.inf))
            value = self.__pydantic_extra__.get(name, default.within(low, high))
            if isinstance(value, Prior) and value.kind != "uniform":
                value = _cut(value, low, high)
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

    correlation: Literal["hd", "none", "monopole", "dipole"] = "hd"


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
        if isinstance(efac, Prior) and efac.kind != "uniform":
            return efac if efac.low >= 0 else _cut(efac, 0, min(efac.high, 1e6))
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
    max_harmonic: Annotated[int, Field(ge=4)] = 30
    pulsars: dict[str, PulsarSettings] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _inherit(cls, table: Any) -> Any:
        """A pulsar's own tables add to the array's, key by key. `false` in place of a table turns it off."""
        if not isinstance(table, dict) or not isinstance(table.get("pulsars"), dict):
            return table
        shared = {key: value for key, value in table.items() if key in PulsarSettings.model_fields}
        return table | {"pulsars": {name: _merged(shared, own) for name, own in table["pulsars"].items()}}

    def of_pulsar(self, name: str) -> PulsarSettings:
        return self.pulsars.get(name, self)

    def commons(self) -> dict[str, CommonSettings]:
        return {} if self.gw is None else {"gw": self.gw}


def _merged(shared: dict[str, Any], own: Any) -> Any:
    if not isinstance(own, dict):
        return own
    merged = shared | own
    for key in shared.keys() & own.keys():
        if isinstance(shared[key], dict) and isinstance(own[key], dict):
            merged[key] = shared[key] | own[key]
    return {key: value for key, value in merged.items() if value is not False}
