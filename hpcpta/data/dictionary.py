"""Noise dictionaries: the white noise of each backend, under the community's key names."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hpcpta.data.decoding import read_json
from hpcpta.data.pulsar import DIP_MARK
from hpcpta.data.sky import usual_name
from hpcpta.errors import InputError

WHITE_TERMS = ("efac", "log10_t2equad", "log10_tnequad", "log10_ecorr")
BARE_EQUADS = ("log10_equad", "equad")
# Values of red processes come in several conventions, which no key tells apart. So none is ever used.
_PROCESS_KEY = re.compile(
    r"(?i).*_(gamma|log10_A|idx|alpha|log10_rms|log10_f0|spec_ind|"
    r"log10_rho_\d+|n_earth|log10_Amp|log10_tau|log10_sigma|t0|epoch|phase|sign)"
)
_COUNTS = "(red|dm_gp|chrom|red_noise|chrom_gp)_components"
_TERM = re.compile(rf"(?i)(^|_)({'|'.join((*WHITE_TERMS, *BARE_EQUADS, _COUNTS))})$")


@dataclass(frozen=True)
class NoiseDictionary:
    source: str
    entries: Mapping[str, object]

    @cached_property
    def by_lower_case(self) -> dict[str, str]:
        """The keys that have a value, by their spelling in small letters."""
        return {key.lower(): key for key, value in self.entries.items() if value is not None}

    @cached_property
    def keys_of_pulsars_without_efac(self) -> dict[str, list[str]]:
        """The white-noise keys under each name that has no EFAC, and so may be a misspelt name."""
        keys: dict[str, list[str]] = {}
        for key in filter(is_white_key, self.by_lower_case.values()):
            keys.setdefault(key.partition("_")[0], []).append(key)
        return {name: listed for name, listed in keys.items() if not any(key.endswith("efac") for key in listed)}

    def covers(self, pulsar: str) -> bool:
        """Whether it has any white noise for this pulsar. Its red-noise entries are never used."""
        return any(key.startswith(f"{pulsar}_") and is_white_key(key) for key in self.entries)

    def mentions(self, pulsar: str) -> bool:
        """Whether it has anything for this pulsar that a run can use."""
        return self.covers(pulsar) or any(key.startswith(f"{pulsar}_") and is_layout_key(key) for key in self.entries)

    def merged_with(self, pulsar: str, own: Mapping[str, object]) -> dict[str, object]:
        """Its entries for this pulsar, and those of the pulsar's own that it does not replace."""
        covered = self.covers(pulsar)
        kept = {key: value for key, value in own.items() if is_layout_key(key) or not covered}
        return kept | {key: value for key, value in self.entries.items() if key.startswith(f"{pulsar}_")}

    def ecorr(self, pulsar: str, name: str) -> float | None:
        """The value of a named ECORR."""
        key = key_of(pulsar, name, "log10_ecorr")
        return None if self.entries.get(key) is None else self.value(key, "log10_ecorr")

    def ecorr_names(self, pulsar: str) -> list[str]:
        """What stands between the pulsar and the term, in each key of an ECORR."""
        return _owners((key for key, value in self.entries.items() if value is not None), pulsar, "log10_ecorr")

    def without_ecorrs(self, pulsar: str, names: Iterable[str]) -> "NoiseDictionary":
        """A key that belongs to a named ECORR must not count for a backend of that name as well."""
        taken = {key_of(pulsar, name, "log10_ecorr") for name in names}
        return (
            NoiseDictionary(self.source, {k: v for k, v in self.entries.items() if k not in taken}) if taken else self
        )

    def value(self, key: str, term: str) -> float:
        """Return the value of a key, or raise an InputError if this term of the white noise cannot have it."""
        value = self.entries[key]
        if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
            cure = "Write a number, without quotes." if isinstance(value, str) else "Correct it."
            raise InputError(f"{self.source}: key '{key}': {value!r} is not a finite number. {cure}")
        if term == "efac" and value <= 0:
            raise InputError(f"{self.source}: key '{key}': an EFAC of {value} is not above zero. Correct it.")
        if term != "efac" and value >= 0:
            raise InputError(f"{self.source}: key '{key}': {value} is too large. Give the log10 of seconds, like -6.5.")
        return float(value)


def read_dictionary(paths: Sequence[Path], source: str) -> NoiseDictionary:
    """From one file, or from several, as where each pulsar has its own."""
    entries: dict[str, object] = {}
    for path in paths:
        for key, value in flattened(read_json(path)):
            # Files of single pulsars may each have their own value of a common parameter, which is never used.
            is_used = is_white_key(key) or is_layout_key(key)
            if entries.setdefault(key, value) is not value and entries[key] != value and is_used:
                raise InputError(f"{path}: key '{key}': another of the dictionaries gives another value. Keep one.")
    return NoiseDictionary(str(paths[0]) if len(paths) == 1 else source, entries)


def flattened(table: Mapping[str, Any], above: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Under the community's keys, however it is nested, as in {pulsar: {"efac": 1.1}}, and whatever its letter case."""
    for key, value in ((str(key), value) for key, value in table.items()):
        path = (key,) if above and key.lower().startswith(f"{above[0].lower()}_") else (*above, key)
        if isinstance(value, Mapping):
            yield from flattened(value, path)
        else:
            joined = "_".join(sorted(path, key=lambda part: bool(_TERM.fullmatch(part))))
            yield usual_name(_TERM.sub(lambda term: term[0].lower(), joined)), value


def is_white_key(key: str) -> bool:
    """Return whether the key ends in a term of the white noise."""
    return key.endswith((*WHITE_TERMS, "equad"))


def is_process_key(key: str) -> bool:
    """Return whether the key ends in a parameter of a process, an event or the solar wind."""
    return bool(_PROCESS_KEY.fullmatch(key))


def is_layout_key(key: str) -> bool:
    """Whether it says which parts a pulsar's model has: a count of frequencies, or a dip."""
    return key.endswith("_components") or DIP_MARK in key


def _owners(keys: Iterable[str], pulsar: str, term: str) -> list[str]:
    return [found[1] for key in keys if (found := re.fullmatch(rf"{re.escape(pulsar)}_(.+)_{term}", key))]


def key_of(pulsar: str, backend: str, term: str) -> str:
    return "_".join(part for part in (pulsar, backend, term) if part)
