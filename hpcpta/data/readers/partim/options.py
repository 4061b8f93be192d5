"""What a run file says of how to read one pulsar's par and tim files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

Package = Literal["auto", "tempo2", "pint"]


@dataclass(frozen=True)
class PartimOptions:
    clock: Path | None = None
    tims: Sequence[Path] = ()  # to choose from, in place of those near the par file
    package: Package = "auto"
    ephemeris: str | None = None
    free: Sequence[str] = ()
    hold: Sequence[str] = ()
    uses_own_white_noise: bool = True
