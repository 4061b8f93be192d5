"""The [mock] table of a run file or a study file."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from hpcpta.data.size_limits import LIMITS, require_within, whole_steps
from hpcpta.model.plausible_values import require_plausible_truth
from hpcpta.quantities import DAY_S, YEAR_S
from hpcpta.schema import Count, Positive, Section

DEFAULT_TOAS = 100
DEFAULT_CADENCE_DAYS = 30.0


def _checked_truth(truth: dict[str, float]) -> dict[str, float]:
    """Return a mock's true values, or raise ValueError at one that cannot be meant for its parameter."""
    for name, value in truth.items():
        require_plausible_truth(name, value)
    return truth


# These ranges reach far beyond any telescope's. Well outside them, weights and chromatic delays overflow.
ErrorNs = Annotated[float, Field(ge=1e-3, le=1e9)]
RadioMhz = Annotated[float, Field(ge=1, le=1e12)]
Truth = Annotated[dict[str, float], AfterValidator(_checked_truth)]


class MockSettings(Section):
    """The [mock] table: an array to simulate, with the true values of its model."""

    pulsars: Annotated[Count, Field(le=LIMITS["pulsars"])] = 20
    """How many. They are placed at random on the sky."""
    years: Annotated[Positive, Field(le=LIMITS["years"])] = 5.0
    """The span of every pulsar."""
    toas: Count | None = None
    """The count of each pulsar's dates, evenly spaced. Without this or `cadence_days` it is 100."""
    cadence_days: Positive | None = None
    """The time between dates, in place of `toas`."""
    jitter_days: Annotated[float, Field(ge=0)] = 0.0
    """Moves each TOA at random by up to this."""
    error_ns: ErrorNs = 100.0
    """The error bar of every TOA."""
    freq_mhz: list[RadioMhz] = Field([1400.0], min_length=1)
    """Each date has a TOA at each of these radio frequencies."""
    seed: Annotated[int, Field(ge=0)] = 1
    """Of the positions, the dates and the residuals."""
    truth: Truth = Field(default_factory=dict)
    """A value for each free parameter. A name without a pulsar applies to each. An EFAC is 1 unless given."""
    method: Literal["auto", "eigen", "spectral"] = "auto"
    """`"eigen"` is the 2009 paper's eigendecomposition, by SLEPc when a group shares it. `"spectral"` sums waves, one
    pulsar at a time, and is exact for harmonic spectra. `"auto"` is `"eigen"` on one rank for a continuous spectrum of
    up to 3,000 TOAs, and else `"spectral"`."""
    accept: list[Literal["approximation", "unused_setting"]] = Field(default_factory=list)
    """The refusals to overrule, as under `[data]`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Raise ValueError if the mock's keys contradict each other, or it has too few TOAs or too many."""
        if self.toas and self.cadence_days:
            raise ValueError("toas and cadence_days are both given. Keep one.")
        if self.dates <= 3:
            raise ValueError(f"too few TOAs: a quadratic absorbs all {self.dates} of them. Give at least 4.")
        if self.jitter_days * DAY_S > self.years * YEAR_S:
            raise ValueError(f"jitter_days is {self.jitter_days:g}, which is more than the whole span. Lower it.")
        require_within("TOAs in a pulsar", self.toa_count, "toas, cadence_days or freq_mhz", "Ask for fewer.")
        require_within("TOAs in a mock", self.pulsars * self.toa_count, "pulsars and toas", "Ask for fewer.")
        return self

    @property
    def toa_count(self) -> int:
        """The count of each mock pulsar's TOAs: one for each date and radio frequency."""
        return self.dates * len(self.freq_mhz)

    @property
    def dates(self) -> int:
        """The count of dates on which each mock pulsar is observed."""
        if self.cadence_days:
            return 1 + whole_steps(self.years * YEAR_S, self.cadence_days * DAY_S)
        return self.toas or DEFAULT_TOAS


class FutureSettings(Section):
    """The [mock] table beside [data], in a study: the observations and pulsars to add to a real array."""

    extra_years: Annotated[float, Field(ge=0, le=LIMITS["years"])] = 0.0
    """After the array's last TOA."""
    extra_pulsars: Annotated[int, Field(ge=0, le=LIMITS["pulsars"])] = 0
    """At random positions, and observed in the future only. They need `error_ns`."""
    error_ns: ErrorNs | None = None
    """The future has even TOAs with this error. Left out: each pulsar repeats its own last year of observations."""
    cadence_days: Positive | None = None
    """The time between those even TOAs. Left out: 30."""
    seed: Annotated[int, Field(ge=0)] = 1
    """As for any mock."""
    truth: Truth = Field(default_factory=dict)
    """As for any mock."""

    @classmethod
    def known_keys(cls, table: dict[str, Any]) -> list[str]:
        """Return the keys of [mock] beside [data]. Raise ValueError at one that only a plain mock has."""
        for key in table:
            if key in MockSettings.model_fields and key not in cls.model_fields:
                raise ValueError(f"[data] gives the array, so {key} has no place. Use extra_years or extra_pulsars.")
        return super().known_keys(table)

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Raise ValueError if the future observations lack their error, or are too few or too many."""
        if self.error_ns is None and (self.cadence_days or self.extra_pulsars):
            raise ValueError("new pulsars or a new cadence need an error for their TOAs. Add error_ns.")
        require_within("TOAs in a pulsar", self.toa_count, "cadence_days", "Raise it.")
        require_within("TOAs in a mock", self.extra_pulsars * self.toa_count, "extra_pulsars", "Ask for fewer.")
        if self.extra_pulsars and self.toa_count <= 3:
            problem = f"too few TOAs for the extra pulsars: a quadratic absorbs all {self.toa_count} of them"
            raise ValueError(f"{problem}. Raise extra_years, or lower cadence_days.")
        return self

    @property
    def step_days(self) -> float:
        """The time between evenly spaced future TOAs."""
        return self.cadence_days or DEFAULT_CADENCE_DAYS

    @property
    def toa_count(self) -> int:
        """The count of TOAs that each pulsar gains at an even cadence."""
        return whole_steps(self.extra_years * YEAR_S, self.step_days * DAY_S)
