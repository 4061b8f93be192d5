"""Checks that the noise dictionaries fit the pulsars and the model of a run."""

from collections.abc import Sequence

from hpcpta.data.dictionary import NoiseDictionary
from hpcpta.data.pulsar import Outline
from hpcpta.data.size_limits import require_within
from hpcpta.errors import InputError, some_of
from hpcpta.findings import Finding, warning
from hpcpta.model.settings import ModelSettings


def uses_par_white_noise(pulsar: str, dictionary: NoiseDictionary | None, model: ModelSettings) -> bool:
    """Return whether the EFACs and EQUADs of this pulsar's par file count, since nothing in the run replaces them."""
    white = model.of_pulsar(pulsar).white
    stated = any(term is not None for term in (white.efac, white.log10_t2equad, white.log10_tnequad))
    return not (stated or (dictionary and dictionary.covers(pulsar)))


def validate_dictionaries(outlines: Sequence[Outline], dictionary: NoiseDictionary | None) -> None:
    """Raise an InputError for a count of frequencies beyond the limit, or a dictionary of other pulsars altogether."""
    for source, entries in [(o.source, o.noise) for o in outlines] + [(d.source, d.entries) for d in [dictionary] if d]:
        for key, count in entries.items():
            if key.endswith("_components") and isinstance(count, int | float):
                require_within("frequencies in a process", count, f"{source}: key '{key}'", "Correct it.")
    if dictionary and not any(dictionary.mentions(outline.name) for outline in outlines):
        cure = f"Its keys should be like '{outlines[0].name}_<backend>_efac'."
        raise InputError(f"{dictionary.source}: it has white noise for none of the pulsars. {cure}")


def unused_key_findings(
    uncut: Outline, kept: Outline, dictionary: NoiseDictionary | None, model: ModelSettings
) -> tuple[Finding, ...]:
    """Return findings about a pulsar's keys that the model would leave out.

    `uncut` describes all the TOAs of its file, and `kept` those that the run uses.
    """
    if not (dictionary and dictionary.covers(kept.name)):
        dictionary = NoiseDictionary("its own dictionary", kept.noise)
    dictionary = dictionary.without_ecorrs(kept.name, model.of_pulsar(kept.name).ecorr)
    return tuple(warning("noise_keys", text) for text in dictionary.strays(uncut))


def missing_noise_findings(
    outlines: Sequence[Outline], dictionary: NoiseDictionary | None, model: ModelSettings
) -> list[Finding]:
    """Return findings about the pulsars that have no white noise, in an array whose other pulsars have."""
    if dictionary and (absent := [outline.name for outline in outlines if not dictionary.covers(outline.name)]):
        problem = f"{dictionary.source} lacks {some_of(absent)}"
        return [warning("missing_noise", f"{problem}: their own dictionaries are used, or else efac = 1.")]
    return []
