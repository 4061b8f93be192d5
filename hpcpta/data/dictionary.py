"""Noise dictionaries: the white noise of each backend, under the community's key names."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hpcpta.data.decoding import read_json
from hpcpta.data.pulsar import DIP_MARK, Outline
from hpcpta.data.sky import usual_name
from hpcpta.errors import InputError, some_of, suggest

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
    def _by_small_letters(self) -> dict[str, str]:
        return {key.lower(): key for key, value in self.entries.items() if value is not None}

    def covers(self, pulsar: str) -> bool:
        """Whether it has any white noise for this pulsar. Its red-noise entries are never used."""
        return any(key.startswith(f"{pulsar}_") and key.endswith((*WHITE_TERMS, "equad")) for key in self.entries)

    def mentions(self, pulsar: str) -> bool:
        """Whether it has anything for this pulsar that a run can use."""
        return self.covers(pulsar) or any(key.startswith(f"{pulsar}_") and is_layout_key(key) for key in self.entries)

    def laid_over(self, pulsar: str, own: Mapping[str, object]) -> dict[str, object]:
        """Its entries for this pulsar, and those of the pulsar's own that it does not replace."""
        covered = self.covers(pulsar)
        kept = {key: value for key, value in own.items() if is_layout_key(key) or not covered}
        return kept | {key: value for key, value in self.entries.items() if key.startswith(f"{pulsar}_")}

    def ecorr(self, pulsar: str, name: str) -> float | None:
        """The value of a named ECORR."""
        key = key_of(pulsar, name, "log10_ecorr")
        return None if self.entries.get(key) is None else self._value(key, "log10_ecorr")

    def ecorr_names(self, pulsar: str) -> list[str]:
        """What stands between the pulsar and the term, in each key of an ECORR."""
        return _owners((key for key, value in self.entries.items() if value is not None), pulsar, "log10_ecorr")

    def without_ecorrs(self, pulsar: str, names: Iterable[str]) -> "NoiseDictionary":
        """A key that belongs to a named ECORR must not count for a backend of that name as well."""
        taken = {key_of(pulsar, name, "log10_ecorr") for name in names}
        return (
            NoiseDictionary(self.source, {k: v for k, v in self.entries.items() if k not in taken}) if taken else self
        )

    def strays(self, pulsar: Outline) -> tuple[str, ...]:
        """A note on the keys that start with this pulsar's name and match nothing, since they may be misspelt."""
        owners = ("", *pulsar.backends, *(f"basis_ecorr_{backend}" for backend in pulsar.backends))
        known = [key_of(pulsar.name, owner, term) for owner in owners for term in (*WHITE_TERMS, *BARE_EQUADS)]
        own = (key for key in self.entries if key.lower().startswith(f"{pulsar.name.lower()}_"))
        used = {key.lower() for key in known} if self.covers(pulsar.name) else set()
        keys = [key for key in own if not (key.lower() in used or is_layout_key(key) or _PROCESS_KEY.fullmatch(key))]
        if not keys:
            return ()
        hint = f"Its backends are {some_of(pulsar.backends)}."
        if ecorrs := _owners(keys, pulsar.name, "log10_ecorr"):
            hint += f" An ECORR of other TOAs needs a table of its name under [model.ecorr]: {some_of(ecorrs, 30)}."
        elif len(keys) == 1:
            spare = (key for key in known if key not in self.entries and key.endswith(WHITE_TERMS))
            hint = suggest(keys[0], (key for key in spare if "basis_" not in key))
        return (f"{self.source} has keys that match nothing, and are ignored: {some_of(keys)}. {hint}",)

    def white_noise(self, pulsar: Outline, need_efac: bool, bare_equad: str | None) -> dict[str, dict[str, float]]:
        """The terms that each backend has, by backend."""
        terms = {backend: self._terms(pulsar, backend, bare_equad) for backend in pulsar.backends}
        missing = [key_of(pulsar.name, backend, "efac") for backend in terms if "efac" not in terms[backend]]
        if missing and need_efac:
            problem = f"pulsar {pulsar.name} has backends that the dictionary lacks"
            raise InputError(f"{self.source}: {problem}. Add the keys {some_of(missing, 20)}.")
        return terms

    def _terms(self, pulsar: Outline, backend: str, bare_equad: str | None) -> dict[str, float]:
        keys = {term: key for term in WHITE_TERMS if (key := self._find(pulsar, backend, term))}
        terms = {term: self._value(key, term) for term, key in keys.items()}
        bare = self._find(pulsar, backend, *BARE_EQUADS)
        if bare and not terms.keys() & {"log10_t2equad", "log10_tnequad"}:
            if bare_equad is None and terms.get("efac") != 1:
                choice = 'equad = "t2equad" (efac scales it) or "tnequad" (it does not, as in enterprise before 3.3)'
                raise InputError(f"{self.source}: key '{bare}': which EQUAD is this? Under [data], set {choice}.")
            terms[f"log10_{bare_equad or 'tnequad'}"] = self._value(bare, "log10_equad")
        return terms

    def _find(self, pulsar: Outline, backend: str, *terms: str) -> str | None:
        """The key for this backend, or else the one for the whole pulsar."""
        name = pulsar.name
        # Letter case counts only where it tells two backends apart.
        ignores_case = sum(other.lower() == backend.lower() for other in pulsar.backends) == 1
        for key in (key_of(name, owner, term) for owner in (backend, f"basis_ecorr_{backend}", "") for term in terms):
            if self.entries.get(key) is not None:
                return key
            if ignores_case and key.lower() in self._by_small_letters:
                return self._by_small_letters[key.lower()]
        return None

    def _value(self, key: str, term: str) -> float:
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
            is_used = key.endswith((*WHITE_TERMS, "equad")) or is_layout_key(key)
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


def is_layout_key(key: str) -> bool:
    """Whether it says which parts a pulsar's model has: a count of frequencies, or a dip."""
    return key.endswith("_components") or DIP_MARK in key


def _owners(keys: Iterable[str], pulsar: str, term: str) -> list[str]:
    return [found[1] for key in keys if (found := re.fullmatch(rf"{re.escape(pulsar)}_(.+)_{term}", key))]


def key_of(pulsar: str, backend: str, term: str) -> str:
    return "_".join(part for part in (pulsar, backend, term) if part)
