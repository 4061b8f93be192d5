"""The [mock] table beside [data]: what is added to a real array."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from hpcpta.data.size_limits import LIMITS, require_within, whole_steps
from hpcpta.mock.settings import ErrorNs, MockSettings, RadioMhz, Truth
from hpcpta.model.settings import PulsarSettings
from hpcpta.quantities import DAY_S, YEAR_S
from hpcpta.schema import Positive, Section

DEFAULT_CADENCE_DAYS = 30.0
DEFAULT_RADIO_MHZ = 1400.0

Years = Annotated[float, Field(ge=0, le=LIMITS["years"])]
Hours = Annotated[float, Field(ge=0, le=1e6)]
CadenceFactor = Annotated[float, Field(ge=0, le=1000)]
ErrorFactor = Annotated[float, Field(ge=1e-6, le=1e6)]
Declination = Annotated[float, Field(ge=-90, le=90)]


def for_pulsar(setting: float | Mapping[str, float], name: str, default: float) -> float:
    """Return one pulsar's value of a setting that is a number or a table. Its own name counts, or the first match."""
    if not isinstance(setting, Mapping):
        return setting
    matches = (value for pattern, value in setting.items() if fnmatchcase(name, pattern))
    return setting.get(name, next(matches, default))


class EvenToas(Section):
    """Evenly spaced observations, all alike."""

    error_ns: ErrorNs
    """The error bar of every TOA."""
    cadence_days: Positive = DEFAULT_CADENCE_DAYS
    """The time between dates."""
    freq_mhz: list[RadioMhz] = Field([DEFAULT_RADIO_MHZ], min_length=1)
    """Each date has a TOA at each of these radio frequencies."""

    def dates(self, years: float) -> int:
        """Return the count of dates within so many years."""
        return whole_steps(max(years, 0) * YEAR_S, self.cadence_days * DAY_S)


class NewPulsars(EvenToas):
    """A table [mock.new_pulsars.NAME]: pulsars that are timed in the future only."""

    count: Annotated[int, Field(ge=0, le=LIMITS["pulsars"])] = 1
    """How many. They are named NAME00, NAME01 and so on."""
    after_years: Years = 0.0
    """Their timing begins so long after the last real TOA. They join the array once they have 8 dates."""
    ra_deg: Annotated[float, Field(ge=0, le=360)] | None = None
    """The right ascension of a single pulsar, which is then named NAME. Left out: at random."""
    dec_deg: Declination | Annotated[list[Declination], Field(min_length=2, max_length=2)] = Field([-90.0, 90.0])
    """Its declination, or the range within which random positions lie."""
    noise: PulsarSettings = PulsarSettings()
    """All their noise, as the tables of `[model]` for a pulsar: `noise.red_noise = {...}`. They take none of
    `[model]`'s. Left out: the error bars alone."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Raise ValueError unless the position is that of one pulsar, or a range of declination."""
        if (self.ra_deg is None) != isinstance(self.dec_deg, list):
            raise ValueError("give one pulsar both ra_deg and dec_deg, or random ones a range, as dec_deg = [-90, 30].")
        if self.ra_deg is not None and self.count > 1:
            raise ValueError(f"{self.count} pulsars cannot share one position. Give each a table of its own.")
        if isinstance(self.dec_deg, list) and self.dec_deg[0] >= self.dec_deg[1]:
            raise ValueError(f"dec_deg is {self.dec_deg}. Give the lower end first.")
        if any(table.frequencies == "from-noise" for table in self.noise.processes().values()):
            raise ValueError('new pulsars have no dictionary for "from-noise". Give a number of frequencies.')
        return self

    def names(self, group: str) -> list[str]:
        """Return the names of the pulsars of the group of this name. Those of `extra_pulsars` begin with P."""
        if self.ra_deg is not None:
            return [group] * self.count
        return [f"{group or 'P'}{index:02}" for index in range(self.count)]


class HoursSettings(Section):
    """The [mock.hours] table: the telescope time that the measure "best_hours" shares among the pulsars."""

    total: Annotated[Positive, Field(le=1e9)] | None = None
    """Hours a year, for all pulsars together. Left out: what the scenario's own schedule takes."""
    per_observation: Positive | dict[str, Positive] = 1.0
    """The hours that one observation takes: for all pulsars, or by name with 1 for the others."""
    least: Hours | dict[str, Hours] = 0.0
    """The fewest hours a year that a pulsar may get, likewise."""
    most: Hours | dict[str, Hours] = Field(default_factory=dict)
    """The most, likewise. Left out: those of one observation a day."""


class FutureSettings(Section):
    """The [mock] table beside [data]: the observations and pulsars to add to a real array."""

    extra_years: Years = 0.0
    """After the array's last TOA. Each pulsar repeats its own last year of observations."""
    repeat_until_mjd: Positive | dict[str, Positive] = Field(default_factory=dict)
    """Repeats an earlier year: that which ends with the pulsar's last TOA by this date. For all pulsars, or by name as
    in `cadence_factor`. Later TOAs stay in the data."""
    cadence_factor: CadenceFactor | dict[str, CadenceFactor] = 1.0
    """Multiplies the count of future observations: of all pulsars, or by name, as `{ "J17*" = 2, J1909-3744 = 0 }`. A
    pulsar's own name counts, or else the first pattern that matches it."""
    error_factor: ErrorFactor | dict[str, ErrorFactor] = 1.0
    """Multiplies the future error bars, likewise. EQUAD and ECORR stay as they are."""
    new_pulsars: dict[str, NewPulsars] = Field(default_factory=dict)
    """Groups of further pulsars, each with its own TOAs and noise."""
    extra_pulsars: Annotated[int, Field(ge=0, le=LIMITS["pulsars"])] | None = None
    """So many further pulsars at random positions, named P00, P01 and so on, with the noise that `[model]` gives every
    pulsar. They need `error_ns`."""
    error_ns: ErrorNs | None = None
    """The error bar of the `extra_pulsars`' even TOAs. Where that key is left out, the real pulsars get such TOAs in
    place of their own future."""
    cadence_days: Positive | None = None
    """The time between those even TOAs. Left out: 30."""
    freq_mhz: list[RadioMhz] = Field([DEFAULT_RADIO_MHZ], min_length=1)
    """Their radio frequencies."""
    hours: HoursSettings = HoursSettings()
    """The telescope time, for the measure `"best_hours"`."""
    seed: Annotated[int, Field(ge=0)] = 1
    """As for any mock."""
    truth_from: str | None = None
    """The folder of a finished run, whose posterior medians are the true values; or a JSON file of `{name: value}`."""
    truth: Truth = Field(default_factory=dict)
    """As for any mock. A parameter's full name goes before `truth_from`, and a name without a pulsar after it."""

    @classmethod
    def known_keys(cls, table: dict[str, Any]) -> list[str]:
        """Return the keys of [mock] beside [data]. Raise ValueError at one that only a plain mock has."""
        for key in table:
            if key in MockSettings.model_fields and key not in cls.model_fields:
                raise ValueError(f"[data] gives the array, so {key} has no place. Use extra_years or extra_pulsars.")
        return super().known_keys(table)

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Raise ValueError if keys contradict each other or have no effect, or the future has too many TOAs."""
        if self.error_ns is None and (self.cadence_days or self.extra_pulsars or "freq_mhz" in self.model_fields_set):
            hint = "Add error_ns. To observe the real pulsars more often, use cadence_factor."
            raise ValueError(f"new pulsars or a new cadence need an error for their TOAs. {hint}")
        builds_on_schedule = self.cadence_factor != 1 or self.error_factor != 1 or self.repeat_until_mjd
        if self.replaces_schedule and (builds_on_schedule or self.new_pulsars):
            problem = "without extra_pulsars, error_ns would replace the real pulsars' future observations"
            raise ValueError(f"{problem}. Remove it: error_factor scales those, and new_pulsars have their own.")
        for name in self.new_pulsars:
            if not re.fullmatch(r"[A-Za-z][\w.+-]{0,39}", name):
                raise ValueError(f"'{name}' cannot name pulsars. Begin with a letter, and use digits and _ . + -")
        if self.error_ns:
            require_within("TOAs in a pulsar", self._toa_count(self.even_toas), "cadence_days", "Raise it.")
        groups = self.groups().values()
        for group in groups:
            require_within("TOAs in a pulsar", self._toa_count(group), "cadence_days", "Raise it.")
        new_toas = sum(group.count * self._toa_count(group) for group in groups)
        require_within(
            "TOAs in a mock", new_toas, "new_pulsars" if self.new_pulsars else "extra_pulsars", "Ask for fewer."
        )
        require_within("pulsars", sum(group.count for group in groups), "new_pulsars", "Ask for fewer.")
        return self

    def _toa_count(self, even: EvenToas) -> int:
        """Return the most TOAs that such observations give one pulsar."""
        return even.dates(self.extra_years) * len(even.freq_mhz)

    @property
    def replaces_schedule(self) -> bool:
        """Whether the real pulsars get even TOAs in place of their own last year's."""
        return self.error_ns is not None and self.extra_pulsars is None

    @property
    def even_toas(self) -> EvenToas:
        """The observations that `error_ns` describes."""
        assert self.error_ns
        cadence_days = self.cadence_days or DEFAULT_CADENCE_DAYS
        return EvenToas(error_ns=self.error_ns, cadence_days=cadence_days, freq_mhz=self.freq_mhz)

    def groups(self) -> dict[str, NewPulsars]:
        """Return the groups of new pulsars by name. That of `extra_pulsars` has the name ""."""
        extra = {"": NewPulsars(count=self.extra_pulsars, **dict(self.even_toas))} if self.extra_pulsars else {}
        return extra | {name: group for name, group in self.new_pulsars.items() if group.count}

    def new_names(self) -> list[str]:
        """Return the names of all new pulsars, whether or not they have enough TOAs yet."""
        return [name for key, group in self.groups().items() for name in group.names(key)]

    def patterns(self) -> dict[str, list[str]]:
        """Return the names or patterns of pulsars that each key has, of those that go by pulsar."""
        by_key = {"cadence_factor": self.cadence_factor, "error_factor": self.error_factor}
        by_key |= {"repeat_until_mjd": self.repeat_until_mjd}
        by_key |= {f"hours.{key}": value for key, value in self.hours}
        return {key: list(value) for key, value in by_key.items() if isinstance(value, dict)}
