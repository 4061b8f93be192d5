"""Finds the keys of a noise dictionary that look like white noise, and that the model would leave out."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property

from hpcpta.data.dictionary import BARE_EQUADS, WHITE_TERMS, is_layout_key, is_process_key, key_of
from hpcpta.data.white_keys import BASIS_ECORR, WhiteKeys
from hpcpta.errors import some_of, suggest
from hpcpta.findings import Finding, refusal
from hpcpta.model.settings import PulsarSettings

# How alike two words must be, by difflib's ratio, for one to pass as a slip for the other.
SLIP_IN_A_TERM = 0.7  # "eqaud" has 0.8 with "equad", and "ecor" 0.89 with "ecorr"
SLIP_IN_A_NAME = 0.85  # one wrong letter in seven or more

_KINDS = {
    **dict.fromkeys(("efac", "t2efac", "tnef"), "efac"),
    **dict.fromkeys(("equad", "t2equad", "tnequad", "tneq"), "equad"),
    **dict.fromkeys(("ecorr", "tnecorr", "jitter"), "ecorr"),
}
_WIDEBAND = re.compile(r"(?i)(^|.*_)dm_?(efac|equad|jump)")  # These belong to DM measurements, which are not used.
_OWNER_AND_TERM = re.compile(rf"(?i)(.*?)_({'|'.join((*WHITE_TERMS, *BARE_EQUADS))})")


@dataclass(frozen=True)
class UnusedKeys:
    """The keys of one pulsar that match none of its backends and terms, and what they mean for the result."""

    keys: WhiteKeys
    settings: PulsarSettings

    def refusals(self) -> Iterator[Finding]:
        """Yield a refusal of the keys whose term the model would lack, if there are any."""
        pulsar = self.keys.pulsar
        lost = [key for key in self._unmatched if self._would_count(key) and not self._is_named_ecorr(key)]
        lost += [key for key in self._under_a_misspelt_name() if self._would_count(key)]
        if not lost:
            return
        free_keys = [
            key_of(pulsar.name, backend, term)
            for backend in pulsar.backends
            for term in WHITE_TERMS
            if term not in self.keys.of_backends[backend] and _kind_of(lost[0]) in ("", _kind_of(term))
        ]
        hint = f"{suggest(lost[0], free_keys)} " if free_keys else ""
        if any(pulsar.backends):
            hint += f"Its backends are {some_of(filter(None, pulsar.backends), 20)}. "
        hint += "Correct or remove such keys."
        if any(key.endswith("_log10_ecorr") for key in lost):
            hint += " An ECORR of other TOAs needs a table of its name under [model.ecorr]."
        problem = f"{self.keys.dictionary.source} has keys that match nothing, so their noise would be left out"
        yield refusal("noise_keys", f"{problem}: {some_of(lost)}. {hint}")

    def ecorrs_without_tables(self) -> list[str]:
        """Return the names of the ECORRs by selection, such as PPTA's, that the model does not ask for."""
        keys = [key for key in self._unmatched if self._would_count(key) and self._is_named_ecorr(key)]
        return [self._tail(key).removesuffix("_log10_ecorr") for key in keys]

    @cached_property
    def _unmatched(self) -> list[str]:
        """The keys that start with the pulsar's name and look like white noise, but are not those of its file."""
        pulsar = self.keys.pulsar
        owners = [owner for backend in ("", *pulsar.file_backends) for owner in self.keys.owners(backend)]
        known = {
            key_of(pulsar.name, owner, term).lower()
            for owner in (*owners, *pulsar.marked_ecorrs)
            for term in (*WHITE_TERMS, *BARE_EQUADS)
        }
        prefix = f"{pulsar.name}_".lower()
        return [
            key
            for key, value in self.keys.dictionary.entries.items()
            if value is not None and key.lower().startswith(prefix) and key.lower() not in known and self._is_white(key)
        ]

    def _is_white(self, key: str) -> bool:
        """Return whether a key of the noise dictionary looks like an EFAC, EQUAD or ECORR, even a misspelt one."""
        tail = self._tail(key)
        if is_layout_key(key) or is_process_key(key) or _WIDEBAND.fullmatch(tail):
            return False
        of_a_backend = tuple(f"{backend}_log".lower() for backend in self.keys.pulsar.backends if backend)
        return bool(_kind_of(tail)) or tail.lower().startswith(of_a_backend)

    def _under_a_misspelt_name(self) -> Iterator[str]:
        """Yield the keys that this pulsar lacks, and that stand under a name much like its own, which has no EFAC."""
        pulsar = self.keys.pulsar
        if not any("efac" in keys for keys in (self.keys.of_whole_pulsar, *self.keys.of_backends.values())):
            return
        for name, keys in self.keys.dictionary.keys_of_pulsars_without_efac.items():
            if get_close_matches(name, [pulsar.name], cutoff=SLIP_IN_A_NAME):
                meant = {key: pulsar.name + key.removeprefix(name) for key in keys}
                yield from (key for key in keys if meant[key] not in self.keys.dictionary.entries)

    def _would_count(self, key: str) -> bool:
        """Return whether an unmatched key of the noise dictionary could change the result, were it applied."""
        kind = _kind_of(key)
        if all(self._is_settled(term) for term in ([kind] if kind else ["efac", "equad", "ecorr"])):
            return False
        return not self._is_of_another_backend(key)

    def _is_settled(self, kind: str) -> bool:
        """Return whether the run states this kind of term, or the TOAs give it nothing to act on."""
        white = self.settings.white
        if kind == "efac":
            return white.efac is not None
        if kind == "equad":
            return white.log10_t2equad is not None or white.log10_tnequad is not None
        values = [white.log10_ecorr, *(table.log10_ecorr for table in self.settings.ecorr.values())]
        return any(value is not None for value in values) or not self.keys.pulsar.has_close_toas

    def _is_of_another_backend(self, key: str) -> bool:
        """Return whether the key belongs to a backend that the run has cut, or that only the dictionary knows."""
        pulsar = self.keys.pulsar
        tail = self._tail(key)
        matching = [backend for backend in pulsar.file_backends if backend and tail.startswith(f"{backend}_")]
        parts = _OWNER_AND_TERM.fullmatch(tail)
        if not parts:
            return bool(matching) and max(matching, key=len) not in pulsar.backends
        # Unless the pulsar's own backends all have their keys, this may be one of them under another name.
        if not all("efac" in self.keys.of_backends[backend] for backend in pulsar.backends):
            return False
        efac_key = key_of(pulsar.name, parts[1].removeprefix(f"{BASIS_ECORR}_"), "efac")
        return efac_key.lower() in self.keys.dictionary.by_lower_case

    def _is_named_ecorr(self, key: str) -> bool:
        """Return whether a noise key is that of an ECORR which, in enterprise, is a signal with a selection of its own.

        Like red noise, such a signal is in the model only if the run file asks for it.
        """
        name = re.fullmatch(rf"{BASIS_ECORR}_(.+)_log10_ecorr", self._tail(key))
        lacking = [name for name in self.keys.pulsar.backends if "log10_ecorr" not in self.keys.of_backends[name]]
        return name is not None and not get_close_matches(name[1], lacking, cutoff=SLIP_IN_A_NAME)

    def _tail(self, key: str) -> str:
        """Return a key of the noise dictionary without the pulsar's name and the underscore after it."""
        return key[len(self.keys.pulsar.name) + 1 :]


def _kind_of(key: str) -> str:
    """Return "efac", "equad" or "ecorr" for a key whose last words are like one of those, and otherwise ""."""
    words = re.findall(r"[a-z][a-z0-9]*", re.sub(r"log(10)?", "_", key.lower()))
    for word in reversed(words[-2:]):
        if nearest := get_close_matches(word, _KINDS, n=1, cutoff=SLIP_IN_A_TERM):
            return _KINDS[nearest[0]]
    return ""
