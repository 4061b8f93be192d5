"""Par files as text: what can be known of them without PINT."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcpta.data.dictionary import key_of
from hpcpta.data.pulsar import Labels
from hpcpta.data.sky import from_ecliptic, sexagesimal, unit_vector
from hpcpta.data.text import read_text
from hpcpta.errors import InputError
from hpcpta.quantities import Vector

WHITE_LINES = {
    **dict.fromkeys(("EFAC", "T2EFAC", "TNEF"), "efac"),
    **dict.fromkeys(("EQUAD", "T2EQUAD"), "log10_t2equad"),
    **dict.fromkeys(("ECORR", "TNECORR"), "log10_ecorr"),
    "TNEQ": "log10_tnequad",
}
TEMPO2_DEFAULTS = {"NE_SW": "4", "PLANET_SHAPIRO": "Y", "CORRECT_TROPOSPHERE": "Y"}
_SYNONYMS = {"NE_SW": ("NE1AU", "SOLARN0")}


@dataclass(frozen=True)
class Par:
    source: str
    lines: list[list[str]]  # the words of each, the first in capitals

    @classmethod
    def parse(cls, text: str, source: str) -> "Par":
        lines = [line.partition("#")[0].split() for line in text.split("\n")]
        return cls(source, [[words[0].upper(), *words[1:]] for words in lines if words and words[0].upper() != "C"])

    def value(self, *names: str) -> str | None:
        return next((words[1] for name in names for words in self.lines if words[0] == name and words[1:]), None)

    @property
    def name(self) -> str:
        if not (name := self.value("PSRJ", "PSR", "PSRB")):
            raise InputError(f"{self.source}: it has no line PSR or PSRJ. Add one, with the pulsar's name.")
        return name

    @property
    def is_tempo2(self) -> bool:
        return self.value("EPHVER") == "5"

    def position(self) -> Vector:
        ra, dec = (sexagesimal(self.value(*names) or "") for names in (("RAJ", "RA"), ("DECJ", "DEC")))
        if ra and dec:
            return unit_vector(15 * ra[0], dec[0])
        try:
            return from_ecliptic(float(self.value("ELONG", "LAMBDA") or ""), float(self.value("ELAT", "BETA") or ""))
        except ValueError:
            raise InputError(f"{self.source}: it has no position. Give RAJ and DECJ, or ELONG and ELAT.") from None

    def time_scales(self) -> tuple[str, ...]:
        """The one that it states, or else both, the likelier first: tempo2 assumes TCB, and tempo and PINT TDB."""
        if units := self.value("UNITS"):
            return ("TCB",) if units.upper() == "SI" else (units.upper(),)
        return ("TCB", "TDB") if self.is_tempo2 else ("TDB", "TCB")

    def for_pint(self, time_scale: str, has_pulse_numbers: bool) -> str:
        """With tempo2's defaults spelt out, and without the noise or the phase's zero, which needs more clocks."""
        left_out = {"UNITS", "PSR", "PSRJ", "PSRB", "EPHVER", "RNAMP", "RNIDX", *WHITE_LINES}
        left_out |= set() if has_pulse_numbers else {"TRACK"}
        lines = [words for words in self.lines if words[0] not in left_out and not words[0].startswith(("TN", "TZR"))]
        lines += [["PSR", self.name], ["UNITS", time_scale]]
        if self.is_tempo2:
            lines += [[key, to] for key, to in TEMPO2_DEFAULTS.items() if not self.value(key, *_SYNONYMS.get(key, ()))]
        return "".join(" ".join(words) + "\n" for words in lines)

    def white_noise(self, name: str, flags: Mapping[str, Labels], backends: Labels) -> dict[str, float] | None:
        """Its EFAC, EQUAD and ECORR lines as a noise dictionary, or None if they do not go by backend."""
        entries: dict[str, float] = {}
        for words in (words for words in self.lines if words[0] in WHITE_LINES):
            if len(words) < 4 or not words[1].startswith("-"):
                return None
            chosen = flags.get(words[1][1:].lower(), np.full(len(backends), "")) == words[2]
            if not np.array_equal(chosen, np.isin(backends, backends[chosen])):
                return None
            term, value = WHITE_LINES[words[0]], float(words[3].upper().replace("D", "E"))
            if term in ("log10_t2equad", "log10_ecorr"):
                if value <= 0:
                    continue
                value = float(np.log10(value)) - 6
            entries |= dict.fromkeys(_keys(name, backends[chosen], term), value)
        return dict.fromkeys(_keys(name, backends, "efac"), 1.0) | entries if entries else {}


def read_par(path: Path) -> Par:
    return Par.parse(read_text(path), str(path))


def _keys(name: str, backends: Iterable[str], term: str) -> list[str]:
    return [key_of(name, backend, term) for backend in sorted(set(backends))]
