"""The [mock] table of a run file or a study file."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hpcpta.quantities import DAY_S, YEAR_S
from hpcpta.schema import Count, Positive, Section

DEFAULT_TOAS = 100
DEFAULT_CADENCE_DAYS = 30.0


class MockSettings(Section):
    pulsars: Count = 20
    years: Positive = 5.0
    toas: Count | None = None
    cadence_days: Positive | None = None
    jitter_days: Annotated[float, Field(ge=0)] = 0.0
    error_ns: Positive = 100.0
    freq_mhz: list[Positive] = Field([1400.0], min_length=1)  # each date has a TOA at each
    seed: Annotated[int, Field(ge=0)] = 1
    truth: dict[str, float] = Field(default_factory=dict)
    method: Literal["auto", "eigen", "spectral"] = "auto"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.toas and self.cadence_days:
            raise ValueError("toas and cadence_days are both given. Keep one.")
        if self.dates <= 3:
            raise ValueError(f"too few TOAs: a quadratic absorbs all {self.dates} of them. Give at least 4.")
        return self

    @property
    def toa_count(self) -> int:
        """Of each pulsar."""
        return self.dates * len(self.freq_mhz)

    @property
    def dates(self) -> int:
        if self.cadence_days:
            return 1 + math.floor(self.years * YEAR_S / (self.cadence_days * DAY_S) + 1e-9)
        return self.toas or DEFAULT_TOAS


class FutureSettings(Section):
    """[mock] beside [data], in a study: what is added to the real array."""

    extra_years: Annotated[float, Field(ge=0)] = 0.0
    extra_pulsars: Annotated[int, Field(ge=0)] = 0
    error_ns: Positive | None = None  # without it, each pulsar repeats its last year
    cadence_days: Positive | None = None
    seed: Annotated[int, Field(ge=0)] = 1
    truth: dict[str, float] = Field(default_factory=dict)

    @classmethod
    def known_keys(cls, table: dict[str, Any]) -> list[str]:
        if misplaced := [key for key in table if key in MockSettings.model_fields and key not in cls.model_fields]:
            cure = "Use extra_years or extra_pulsars."
            raise ValueError(f"[data] gives the array, so {misplaced[0]} has no place. {cure}")
        return super().known_keys(table)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.error_ns is None and (self.cadence_days or self.extra_pulsars):
            raise ValueError("new pulsars or a new cadence need an error for their TOAs. Add error_ns.")
        if self.extra_pulsars and self.toa_count <= 3:
            problem = f"too few TOAs for the extra pulsars: a quadratic absorbs all {self.toa_count} of them"
            raise ValueError(f"{problem}. Raise extra_years, or lower cadence_days.")
        return self

    @property
    def step_days(self) -> float:
        return self.cadence_days or DEFAULT_CADENCE_DAYS

    @property
    def toa_count(self) -> int:
        """That each pulsar gains, at an even cadence."""
        return math.floor(self.extra_years * YEAR_S / (self.step_days * DAY_S) + 1e-9)
