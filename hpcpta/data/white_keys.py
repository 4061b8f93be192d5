"""What the keys of a noise dictionary say about one pulsar's white noise.

As in enterprise, each key belongs to a signal and the signals add. So a key for the whole pulsar adds to a backend's.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

from hpcpta.data.dictionary import BARE_EQUADS, WHITE_TERMS, NoiseDictionary, key_of
from hpcpta.data.pulsar import PulsarMetadata
from hpcpta.errors import InputError, some_of

Terms = dict[str, float]  # the values of some of WHITE_TERMS
ALL_BACKENDS = "all backends"  # names the ECORR of <pulsar>_log10_ecorr. No table's name can have a space
BASIS_ECORR = "basis_ecorr"  # what enterprise puts into the name of an ECORR that it models as a Gaussian process


@dataclass(frozen=True)
class WhiteKeys:
    """A dictionary's white-noise keys, matched to the backends of one pulsar."""

    dictionary: NoiseDictionary
    pulsar: PulsarMetadata

    def terms_by_backend(self, need_efac: bool, bare_equad: str | None) -> dict[str, Terms]:
        """Return each backend's terms, with the EFAC and EQUADs of the whole pulsar added in.

        Raises:
            InputError: A value is bad, a bare EQUAD is ambiguous, or `need_efac` is set and a backend has none.
        """
        terms = {backend: self._terms(backend, bare_equad) for backend in self.pulsar.backends}
        missing = [key_of(self.pulsar.name, backend, "efac") for backend in terms if "efac" not in terms[backend]]
        if missing and need_efac:
            problem = f"pulsar {self.pulsar.name} has backends that the dictionary lacks"
            raise InputError(f"{self.dictionary.source}: {problem}. Add the keys {some_of(missing, 20)}.")
        return terms

    def shared_ecorrs(self) -> dict[str, float]:
        """Return the ECORRs that do not go by backend: the whole pulsar's, and those whose TOAs its file marks."""
        values = {name: self.dictionary.ecorr(self.pulsar.name, name) for name in self.pulsar.marked_ecorrs}
        if key := self.of_whole_pulsar.get("log10_ecorr"):
            values[ALL_BACKENDS] = self.dictionary.value(key, "log10_ecorr")
        return {name: value for name, value in values.items() if value is not None}

    @cached_property
    def of_backends(self) -> dict[str, dict[str, str]]:
        """The keys of each backend by term, with "log10_equad" for a bare EQUAD. It covers TOAs that a run cuts."""
        backends = dict.fromkeys((*self.pulsar.file_backends, *self.pulsar.backends))
        keys = {backend: self._keys(self.owners(backend)) for backend in backends if backend}
        if "" in backends:
            named = [backend for backend in self.pulsar.file_backends if backend]
            # Beside a full set of backends, keys that name none are those of the TOAs that name none.
            is_a_backend = bool(named) and all("efac" in keys[backend] for backend in named)
            keys[""] = self._keys(self.owners("")) if is_a_backend else {}
        return keys

    @cached_property
    def of_whole_pulsar(self) -> dict[str, str]:
        """The keys that hold for all TOAs, by term.

        One whose value every backend repeats is left out. It is the same parameter under both its names, as
        `hpcpta noise` writes it with by = "pulsar".
        """
        if self.of_backends.get(""):
            return {}
        entries = self.dictionary.entries
        backends = [self.of_backends[backend] for backend in self.pulsar.backends]
        return {
            term: key
            for term, key in self._keys(self.owners("")).items()
            if not all(term in keys and entries[keys[term]] == entries[key] for keys in backends)
        }

    def owners(self, backend: str) -> list[str]:
        """Return what may stand between the pulsar and the term in a key of this backend, the usual spelling first."""
        in_parameters = name_in_parameters(backend, self.pulsar.file_backends)
        return [backend, in_parameters, key_of(BASIS_ECORR, backend, "")]

    def _keys(self, owners: list[str]) -> dict[str, str]:
        """Return the dictionary's key for each white-noise term of a backend, whose name has the spellings `owners`."""
        keys = {term: self._find(owners, term) for term in ("efac", "log10_t2equad", "log10_tnequad")}
        unmarked = [owner for owner in owners if owner not in self.pulsar.marked_ecorrs]
        keys["log10_ecorr"] = self._find(unmarked, "log10_ecorr") if unmarked else None
        if not (keys["log10_t2equad"] or keys["log10_tnequad"]):
            keys["log10_equad"] = self._find(owners, *BARE_EQUADS)
        return {term: key for term, key in keys.items() if key}

    def _find(self, owners: list[str], *terms: str) -> str | None:
        """Return the first key <pulsar>_<owner>_<term> that has a value in the noise dictionary, or None."""
        # Letter case counts only where it tells two backends apart.
        heeds_case = sum(backend.lower() == owners[0].lower() for backend in self.pulsar.file_backends) > 1
        for key in (key_of(self.pulsar.name, owner, term) for owner in owners for term in terms):
            if self.dictionary.entries.get(key) is not None:
                return key
            if not heeds_case and key.lower() in self.dictionary.by_lower_case:
                return self.dictionary.by_lower_case[key.lower()]
        return None

    def _terms(self, backend: str, bare_equad: str | None) -> Terms:
        """Return a backend's EFAC, EQUADs and ECORR, from its own keys and the whole pulsar's, added in quadrature.

        `bare_equad` says whether a key that ends in a plain "equad" is a "t2equad" or a "tnequad".
        """
        backend_keys = self.of_backends[backend]
        pulsar_keys = {term: key for term, key in self.of_whole_pulsar.items() if term != "log10_ecorr"}
        if backend not in self.pulsar.file_backends and "efac" in backend_keys:  # A study has added it, with its EFAC.
            pulsar_keys.pop("efac", None)
        levels = [self._values(keys) for keys in (backend_keys, pulsar_keys)]
        efacs = [level["efac"] for level in levels if "efac" in level]
        efac = math.hypot(*efacs) if efacs else None
        for keys, level in zip((backend_keys, pulsar_keys), levels, strict=True):
            if "log10_equad" not in level:
                continue
            if bare_equad is None and level.get("efac", efac) != 1:
                choice = 'equad = "t2equad" (efac scales it) or "tnequad" (it does not, as in enterprise before 3.3)'
                place = f"{self.dictionary.source}: key '{keys['log10_equad']}'"
                raise InputError(f"{place}: which EQUAD is this? Under [data], set {choice}.")
            level[f"log10_{bare_equad or 'tnequad'}"] = level.pop("log10_equad")
        # A t2equad is scaled by the EFAC of its own signal, where that has one, and is restated for the total.
        for level in levels:
            if efac and "efac" in level and "log10_t2equad" in level:
                level["log10_t2equad"] += math.log10(level["efac"] / efac)
        terms = {} if efac is None else {"efac": efac}
        for term in WHITE_TERMS[1:]:
            if values := [level[term] for level in levels if term in level]:
                terms[term] = log10_in_quadrature(values)
        return terms

    def _values(self, keys: dict[str, str]) -> Terms:
        """Return the noise dictionary's validated value for each white-noise term, given the term's key."""
        return {term: self.dictionary.value(key, term) for term, key in keys.items()}


def log10_in_quadrature(log10_values: Iterable[float]) -> float:
    """Return the log10 of the root of the sum of squares. A single value comes back unchanged, to the last bit."""
    values = list(log10_values)
    largest = max(values)
    return largest + math.log10(sum(100 ** (value - largest) for value in values)) / 2


def name_in_parameters(backend: str, backends: Collection[str]) -> str:
    """Return a backend's name as parameters have it, without the slashes that HDF5 takes for groups.

    A slash becomes "-", or "%2F" where two backends would otherwise get one name.
    """
    with_dashes = backend.replace("/", "-")
    is_taken = any(other != backend and other.replace("/", "-") == with_dashes for other in backends)
    return backend.replace("/", "%2F") if is_taken else with_dashes
