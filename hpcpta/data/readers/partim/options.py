"""What a run file says of how to read one pulsar's par and tim files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

Package = Literal["auto", "tempo2", "pint"]


@dataclass(frozen=True)
class PartimOptions:
    """The run file's settings for reading one pulsar's par and tim files."""

    clock: Path | None = None  # the folder of clock files, in place of the one that would be searched for
    tims: Sequence[Path] = ()  # to choose from, in place of those near the par file
    package: Package = "auto"
    ephemeris: str | None = None  # in place of the par file's
    free: Sequence[str] = ()  # names or globs of timing parameters to marginalise
    hold: Sequence[str] = ()  # names or globs of timing parameters to keep fixed
    uses_own_white_noise: bool = True  # whether the run takes its white noise from the par file
