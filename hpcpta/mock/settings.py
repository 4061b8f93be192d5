"""The [mock] table of a run file."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcpta.quantities import DAY_S, YEAR_S
from hpcpta.schema import Count, Positive, Section

DEFAULT_TOAS = 100


class MockSettings(Section):
    pulsars: Count = 20
    years: Positive = 5.0
    toas: Count | None = None
    cadence_days: Positive | None = None
    jitter_days: Annotated[float, Field(ge=0)] = 0.0
    error_ns: Positive = 100.0
    seed: Annotated[int, Field(ge=0)] = 1
    truth: dict[str, float] = Field(default_factory=dict)
    method: Literal["auto", "eigen", "spectral"] = "auto"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.toas and self.cadence_days:
            raise ValueError("toas and cadence_days are both given. Keep one.")
        if self.toa_count <= 3:
            raise ValueError(f"too few TOAs: a quadratic absorbs all {self.toa_count} of them. Give at least 4.")
        return self

    @property
    def toa_count(self) -> int:
        """Of each pulsar."""
        if self.cadence_days:
            return 1 + math.floor(self.years * YEAR_S / (self.cadence_days * DAY_S) + 1e-9)
        return self.toas or DEFAULT_TOAS
