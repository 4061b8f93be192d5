"""The [model] tables of a run file."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from hpcpta.errors import suggest
from hpcpta.model.correlations import CORRELATIONS, FAMILIES
from hpcpta.model.functions import Function, name_or_function, parameters_of
from hpcpta.model.harmonic_spectra import BrokenPowerLaw, Flat, FreeSpectrum, Turnover, UserSpectrum
from hpcpta.model.parameter_settings import Value, cut_prior, parse_value
from hpcpta.model.part_settings import BasisSettings, EcorrSettings, EventSettings, Every, SolarWindSettings
from hpcpta.model.plausible_values import require_plausible
from hpcpta.model.population import KEYS, MEMBERS
from hpcpta.model.priors import PEAKED, Prior, uniform
from hpcpta.model.spectra import Background2009, ContinuousSpectrum, Lorentzian, Noise2009, PowerLaw, Spectrum
from hpcpta.model.timing import TimingSettings
from hpcpta.schema import Count, Section

SPECTRA: dict[str, Spectrum] = {
    "power_law": PowerLaw(),
    "power_law_2009": Noise2009(),
    "lorentzian": Lorentzian(),
    "free": FreeSpectrum(),
    "flat": Flat(),
    "broken_power_law": BrokenPowerLaw(),
    "turnover": Turnover(),
}
# The processes that have tables of their own, with their default spans and chromatic indices.
KINDS = {
    "red_noise": ("array", 0.0),
    "lorentzian": ("array", 0.0),
    "dm_gp": ("pulsar", 2.0),
    "chrom_gp": ("pulsar", 4.0),
}
NAMED = ("noise", "ecorr", "events")  # tables of tables


def _spectrum(given: Any, common: bool) -> Spectrum:
    if callable(given):
        return UserSpectrum(given)
    return Background2009() if common and given == "power_law_2009" else SPECTRA[given]


def _every(given: Any) -> Any:
    """By itself, so that its own fault is named, and not that it is no count."""
    if isinstance(given, dict) and not (
        given.keys() == {"every_days"} and isinstance(given["every_days"], int | float) and given["every_days"] > 0
    ):
        raise ValueError(f"{given} is no count of frequencies. Give a number, or {{ every_days = 30 }}.")
    return given


def _population(given: Any) -> Any:
    """By itself, as `_every` is."""
    if not isinstance(given, bool | dict):
        raise ValueError(f"{given!r} is not allowed. Write true, or a table of the population's priors.")
    for key, value in given.items() if isinstance(given, dict) else ():
        if key not in KEYS:
            raise ValueError(f"unknown key '{key}'. {suggest(key, KEYS)}")
        low, high = (0, math.inf) if key.endswith("_sd") else (-1, 1) if key == "correlation" else (-math.inf, math.inf)
        ends = (own.low, own.high) if isinstance(own := parse_value(value), Prior) else (own, own)
        if math.isfinite(low) and not low < ends[0] <= ends[1] < high:
            raise ValueError(f"{key} is {own}. Keep it, or its bounds, strictly within ({low:g}, {high:g}).")
    return given == {} or given


class ProcessSettings(Section):
    """Beside these keys stand the spectrum's parameters, each a number or a prior."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Value] = Field(init=False)
    common: ClassVar[bool] = False
    weighted: ClassVar[bool] = False

    spectrum: Annotated[Any, *name_or_function(SPECTRA)] = "power_law"
    """The name of a spectrum; or, from Python, a function."""
    frequencies: Annotated[Count | Literal["from-noise"] | Every | None, BeforeValidator(_every)] = None
    """A count of harmonics of 1/T, or `{ every_days = D }` for floor(T / D) of them. T is the array's span for a common
    process. `"from-noise"` takes each pulsar's count from its dictionary, where null means none. Left out: the
    continuous spectrum, which only achromatic noise on all TOAs can have."""
    cutoff_per_yr: Annotated[float, Field(ge=1e-12)] | None = None
    """A low-frequency cut-off for a continuous power law. Left out: none, since the quadratics absorb it."""
    hierarchical: Annotated[bool | dict[str, Value] | None, BeforeValidator(_population)] = None
    """For a power law: `true`, or a table of priors, draws all pulsars' parameters from one population."""
    of_basis: BasisSettings = BasisSettings()
    """Its keys stand in the same table."""

    @classmethod
    def known_keys(cls, table: dict[str, Any]) -> list[str]:
        if (own := cls._spectrum_keys(table)) is None:
            return list(table)  # the field's own check names the fault
        fields = [
            name for name in cls.model_fields if name != "of_basis" and not (cls.common and name == "hierarchical")
        ]
        return [*fields, *own, *(() if cls.common else BasisSettings.model_fields)]

    @classmethod
    def arranged(cls, table: dict[str, Any]) -> dict[str, Any]:
        """A user's spectrum may have a parameter such as idx, which is then the spectrum's."""
        keys = BasisSettings.model_fields.keys() - set(cls._spectrum_keys(table) or ())
        own = {key: value for key, value in table.items() if key in keys}
        flat = {"spectrum": "flat"} if cls._is_flat(table) else {}
        return flat | {key: value for key, value in table.items() if key not in own} | {"of_basis": own}

    @classmethod
    def _is_flat(cls, table: dict[str, Any]) -> bool:
        return callable(basis := table.get("basis")) and "f" not in parameters_of(basis)

    @classmethod
    def _spectrum_keys(cls, table: dict[str, Any]) -> list[str] | None:
        name = table.get("spectrum", "flat" if cls._is_flat(table) else cls.model_fields["spectrum"].default)
        try:
            return list(_spectrum(name, cls.common).defaults(cls.common))
        except (KeyError, TypeError):
            return None

    @model_serializer(mode="wrap")
    def _as_one_table(self, dump: Callable[[Self], dict[str, Any]]) -> dict[str, Any]:
        table = dump(self)
        return table.pop("of_basis", {}) | table

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, value in self.parameters().items():
            self.__pydantic_extra__.setdefault(name, value)
            if not callable(self.spectrum):
                require_plausible(name, value, in_seconds=not (self.of_basis.basis or self.of_basis.solar_wind))
        own = self.of_basis
        if own.basis and "f" not in parameters_of(own.basis):
            if self.frequencies or own.spacing or self.spectrum != "flat":
                raise ValueError(
                    "this basis has no argument f, so it has no frequencies, spacing or spectrum. Remove them."
                )
        elif self.frequencies is None and (
            self.weighted or own.idx or own.solar_wind or own.select or own.basis or own.spacing
        ):
            raise ValueError(
                "only plain achromatic noise has a continuous form. Give frequencies = <a count of harmonics>."
            )
        elif self.frequencies is None and not isinstance(self.shape(), ContinuousSpectrum):
            raise ValueError("this spectrum has no continuous form. Give frequencies = <a count of harmonics>.")
        if self.cutoff_per_yr and (self.frequencies or not isinstance(self.shape(), PowerLaw)):
            raise ValueError("cutoff_per_yr is for a continuous power law. Remove it.")
        if self.common and self.frequencies == "from-noise":
            raise ValueError('frequencies = "from-noise" is for a pulsar\'s own noise. Give a number.')
        kinds = [getattr(self.parameters().get(key), "kind", None) for key in MEMBERS]
        if self.hierarchical and not (self.spectrum == "power_law" and kinds == ["uniform"] * 2):
            cure = "Give both such priors, or set hierarchical = false."
            raise ValueError(f"a population is cut to the uniform priors of a power law's log10_A and gamma. {cure}")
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
    """It has no other."""


class ChromaticSettings(ProcessSettings):
    weighted: ClassVar[bool] = True


class CommonSettings(ProcessSettings):
    common: ClassVar[bool] = True

    correlation: Annotated[Any, *name_or_function([*CORRELATIONS, *FAMILIES])] = "hd"
    """Between pulsars. `"spline"`, `"bins"` and `"legendre"` are sampled. `"monopole"` and `"dipole"` have exactly 1 on
    the diagonal, where enterprise has 1 + 1e-5. From Python it may be a function."""

    @classmethod
    def known_keys(cls, table: dict[str, Any]) -> list[str]:
        given, known = table.get("correlation", "hd"), super().known_keys(table)
        if callable(given):
            return known + list(_further_arguments(given))
        if isinstance(given, str) and given in FAMILIES:
            return [*known, FAMILIES[given].key, *FAMILIES[given].keys]
        return known if isinstance(given, str) and given in CORRELATIONS else list(table)

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        self.correlation_parameters()
        return self

    def correlation_parameters(self) -> dict[str, Prior | float]:
        """A family's own key stands for all its parameters. An argument that the table lacks keeps its default."""
        given = self.__pydantic_extra__
        if callable(self.correlation):
            arguments, taken = _further_arguments(self.correlation), self.parameters()
            for name in (name for name, is_needed in arguments.items() if is_needed):
                if name in taken or name not in given:
                    cure = "Rename it: the spectrum has that name." if name in taken else "Give it a number or a prior."
                    raise ValueError(f"the correlation's argument {name} has no value. {cure}")
            return {name: given[name] for name in arguments if name in given and name not in taken}
        if not (family := FAMILIES.get(self.correlation)):
            return {}
        return {key: given.get(key, given.get(family.key, uniform(-family.bound, family.bound))) for key in family.keys}


def _further_arguments(correlation: Function) -> dict[str, bool]:
    """After the two unit vectors, and whether each needs a value."""
    try:
        arguments = list(inspect.signature(correlation).parameters.values())[2:]
    except ValueError:  # a built-in, such as numpy.dot
        return {}
    return {p.name: p.default is p.empty for p in arguments if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


class WhiteSettings(Section):
    """A term that is left out has the dictionary's value."""

    efac: Value | None = None
    """Scales the error bars. 0 means no white noise."""
    log10_t2equad: Value | None = None
    """In seconds. It adds to the error bars in quadrature, before EFAC scales them."""
    log10_tnequad: Value | None = None
    """In seconds. It adds to them after that."""
    log10_ecorr: Value | None = None
    """In seconds. Noise that an epoch's TOAs share: one backend's, or with `by = "pulsar"` those of all backends. It
    replaces every ECORR of the dictionary or the par file, but for those of `[model.ecorr]`."""
    by: Literal["backend", "pulsar"] = "backend"
    """What has each parameter: `<pulsar>_<backend>_efac`, or with `"pulsar"`, `<pulsar>_efac`."""

    @field_validator("efac")
    @classmethod
    def _not_negative(cls, efac: Prior | float | None) -> Prior | float | None:
        if isinstance(efac, Prior) and efac.kind in PEAKED:
            return efac if efac.low >= 0 else cut_prior(efac, 0, min(efac.high, 1e6))
        if efac is not None and (efac.low if isinstance(efac, Prior) else efac) < 0:
            raise ValueError(f"efac is {efac}. Keep it at zero or above.")
        return efac

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, value in self:
            if isinstance(value, Prior | float):
                require_plausible(key, value)
        return self


class PulsarSettings(Section):
    red_noise: ProcessSettings | None = None
    """Each pulsar's own achromatic process: `<pulsar>_red_noise_log10_A` and so on."""
    lorentzian: LorentzianSettings | None = None
    """The same, with the Lorentzian spectrum: `<pulsar>_lorentzian_log10_rms`."""
    dm_gp: ChromaticSettings | None = None
    """Variations of the dispersion, with `idx` = 2: `<pulsar>_dm_gp_log10_A`. It needs `frequencies`."""
    chrom_gp: ChromaticSettings | None = None
    """Those of scattering, with `idx` = 4: `<pulsar>_chrom_gp_log10_A`. It needs `frequencies`."""
    noise: dict[str, ProcessSettings] = Field(default_factory=dict)
    """Any further processes of each pulsar: `<pulsar>_NAME_log10_A`."""
    white: WhiteSettings = WhiteSettings()
    """White noise that is sampled, or fixed at other values than the dictionary's."""
    ecorr: dict[str, EcorrSettings] = Field(default_factory=dict)
    """ECORRs by selection, beside those by backend: `<pulsar>_NAME_log10_ecorr`."""
    solar_wind: SolarWindSettings | None = None
    """The solar wind's mean delay: `<pulsar>_n_earth`."""
    events: dict[str, EventSettings] = Field(default_factory=dict)
    """Delays of a given shape: `<pulsar>_NAME_t0` and so on."""
    timing: TimingSettings = TimingSettings()
    """What is marginalised beside the file's design matrix, or a table's quadratic."""

    @field_validator(*NAMED, mode="before")
    @classmethod
    def _named_parts(cls, tables: Any, field: ValidationInfo) -> Any:
        if not isinstance(tables, dict):
            return tables
        for name, table in tables.items():
            if not isinstance(table, dict | Section | bool) or name in ("select", "log10_ecorr"):
                raise ValueError(f"{name} stands in no part's table. Name one, as in [model.{field.field_name}.NAME].")
            if name in KINDS or not re.fullmatch(r"[\w.+-]+", str(name)):
                cure = f"Write [model.{name}]." if name in KINDS else "Use letters, digits and _ . + -"
                raise ValueError(f"'{name}' cannot name such a part. {cure}")
        return {name: table for name, table in tables.items() if table is not False}

    def processes(self) -> dict[str, ProcessSettings]:
        return {name: own for name in KINDS if (own := getattr(self, name)) is not None} | dict(
            sorted(self.noise.items())
        )

    def place_of(self, process: str) -> str:
        return process if process in KINDS else f"noise.{process}"

    def selections(self) -> dict[str, Function | None]:
        """Of each part, by its place in the run file."""
        found: dict[str, Function | None] = {
            self.place_of(name): each.of_basis.select for name, each in self.processes().items()
        }
        found |= {f"ecorr.{name}": each.select for name, each in self.ecorr.items()}
        return found | {f"events.{name}": each.select for name, each in self.events.items()}

    @property
    def is_plain(self) -> bool:
        """Whether it needs nothing of a pulsar but its dates, errors, backends and radio frequencies."""
        shaped = any(each.of_basis != BasisSettings() for each in self.processes().values())
        return not (shaped or self.ecorr or self.solar_wind or self.events)


class ModelSettings(PulsarSettings):
    gw: CommonSettings | None = None
    """The background: `gw_log10_A` and so on."""
    common: dict[str, CommonSettings] = Field(default_factory=dict)
    """Further processes that all pulsars share, such as a clock error: `NAME_log10_A`."""
    max_harmonic: Annotated[int, Field(ge=4)] | None = None
    """Where the reduced engine's quadrature of a continuous spectrum ends, in units of 1/T. Left out: as far as the
    data need. If it is too low for a right result, the command is refused."""
    pulsars: dict[str, PulsarSettings] = Field(default_factory=dict)
    """One pulsar's own tables, which add to the array's key by key. `false` in place of a table turns it off."""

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

    @property
    def needs_details(self) -> bool:
        """Whether any part may read flags or geometry."""
        return not all(each.is_plain for each in (self, *self.pulsars.values()))

    def of_pulsar(self, name: str) -> PulsarSettings:
        return self.pulsars.get(name, self)

    def commons(self) -> dict[str, CommonSettings]:
        return ({} if self.gw is None else {"gw": self.gw}) | dict(sorted(self.common.items()))


def _merged(shared: dict[str, Any], own: Any) -> Any:
    """A misspelt key stays, for the schema to refuse."""
    if not isinstance(own, dict):
        return own
    merged = shared | own
    for key, table in own.items():
        if isinstance(table, dict) and isinstance(above := shared.get(key, {}), dict):
            merged[key] = _merged_parts(key, above, table) if key in NAMED else above | table
    return {key: value for key, value in merged.items() if value is not False or key not in PulsarSettings.model_fields}


def _merged_parts(kind: str, shared: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    merged = shared | own
    for name, table in own.items():
        if table is False and name not in shared:
            raise ValueError(f"a pulsar turns off {kind}.{name}, which [model.{kind}] lacks. {suggest(name, shared)}")
        above = shared.get(name)
        # An event of another shape has other parameters.
        if isinstance(table, dict) and isinstance(above, dict) and table.get("shape") in (None, above.get("shape")):
            merged[name] = above | table
    return merged
