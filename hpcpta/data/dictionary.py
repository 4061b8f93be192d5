"""Noise dictionaries: the white noise of each backend, under the community's key names."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from hpcpta.data.pulsar import Outline
from hpcpta.errors import InputError, some_of

WHITE_TERMS = ("efac", "log10_t2equad", "log10_tnequad", "log10_ecorr")
BARE_EQUADS = ("log10_equad", "equad")


@dataclass(frozen=True)
class NoiseDictionary:
    source: str
    entries: Mapping[str, object]

    def covers(self, pulsar: str) -> bool:
        """Whether it has any white noise for this pulsar. Its red-noise entries are never used."""
        return any(key.startswith(f"{pulsar}_") and key.endswith((*WHITE_TERMS, "equad")) for key in self.entries)

    def white_noise(self, pulsar: Outline, need_efac: bool, bare_equad: str | None) -> dict[str, dict[str, float]]:
        """The terms that each backend has, by backend."""
        terms = {backend: self._terms(pulsar.name, backend, bare_equad) for backend in pulsar.backends}
        missing = [key_of(pulsar.name, backend, "efac") for backend in terms if "efac" not in terms[backend]]
        if missing and need_efac:
            problem = f"pulsar {pulsar.name} has backends that the dictionary lacks"
            raise InputError(f"{self.source}: {problem}. Add the keys {some_of(missing, 20)}.")
        return terms

    def _terms(self, pulsar: str, backend: str, bare_equad: str | None) -> dict[str, float]:
        keys = {term: key for term in WHITE_TERMS if (key := self._find(pulsar, backend, term))}
        terms = {term: self._value(key, term) for term, key in keys.items()}
        bare = self._find(pulsar, backend, *BARE_EQUADS)
        if bare and not terms.keys() & {"log10_t2equad", "log10_tnequad"}:
            if bare_equad is None and terms.get("efac") != 1:
                choice = 'equad = "t2equad" (efac scales it) or "tnequad" (it does not, as in enterprise before 3.3)'
                raise InputError(f"{self.source}: key '{bare}': which EQUAD is this? Under [data], set {choice}.")
            terms[f"log10_{bare_equad or 'tnequad'}"] = self._value(bare, "log10_equad")
        return terms

    def _find(self, pulsar: str, backend: str, *terms: str) -> str | None:
        """The key for this backend, or else the one for the whole pulsar."""
        keys = (key_of(pulsar, owner, term) for owner in (backend, f"basis_ecorr_{backend}", "") for term in terms)
        return next((key for key in keys if self.entries.get(key) is not None), None)

    def _value(self, key: str, term: str) -> float:
        value = self.entries[key]
        if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
            raise InputError(f"{self.source}: key '{key}': {value!r} is not a finite number. Correct it.")
        if term == "efac" and value <= 0:
            raise InputError(f"{self.source}: key '{key}': an EFAC of {value} is not above zero. Correct it.")
        if term != "efac" and value >= 0:
            raise InputError(f"{self.source}: key '{key}': {value} is too large. Give the log10 of seconds, like -6.5.")
        return float(value)


def key_of(pulsar: str, backend: str, term: str) -> str:
    return "_".join(part for part in (pulsar, backend, term) if part)
