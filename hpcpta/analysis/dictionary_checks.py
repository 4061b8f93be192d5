"""Checks that the noise dictionaries fit the pulsars and the model of a run."""

import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches

from hpcpta.analysis.unused_keys import UnusedKeys
from hpcpta.data.dictionary import NoiseDictionary, is_white_key
from hpcpta.data.pulsar import PulsarMetadata
from hpcpta.data.size_limits import require_within
from hpcpta.data.white_keys import WhiteKeys
from hpcpta.errors import InputError, some_of
from hpcpta.findings import Finding, refusal, warning
from hpcpta.model.settings import ModelSettings

NEGLIGIBLE_LOG10_S = -12.0  # An EQUAD or ECORR of a picosecond or less only fills its place in a dictionary.
# The sources of residuals that a collaboration releases, or that enterprise holds. Their white noise is fitted apart.
_RELEASED = re.compile(r"(?i).*\.(hdf5?|h5|feather|arrow)|<(?!PINT).*>")


def uses_par_white_noise(pulsar: str, dictionary: NoiseDictionary | None, model: ModelSettings) -> bool:
    """Return whether the EFACs and EQUADs of this pulsar's par file count, since nothing in the run replaces them."""
    white = model.of_pulsar(pulsar).white
    stated = any(term is not None for term in (white.efac, white.log10_t2equad, white.log10_tnequad))
    return not (stated or (dictionary and dictionary.covers(pulsar)))


def validate_dictionaries(pulsars: Sequence[PulsarMetadata], dictionary: NoiseDictionary | None) -> None:
    """Raise an InputError for a count of frequencies beyond the limit, or a dictionary of other pulsars altogether."""
    dictionaries = [_file_dictionary(metadata) for metadata in pulsars] + ([dictionary] if dictionary else [])
    for checked in dictionaries:
        for key, count in checked.entries.items():
            if key.endswith("_components") and isinstance(count, int | float):
                require_within("frequencies in a process", count, f"{checked.source}: key '{key}'", "Correct it.")
    if dictionary and not any(dictionary.mentions(metadata.name) for metadata in pulsars):
        hint = f"Its keys should be like '{pulsars[0].name}_<backend>_efac'."
        raise InputError(f"{dictionary.source}: it has white noise for none of the pulsars. {hint}")


def dictionary_findings(
    pulsars: Sequence[PulsarMetadata], dictionary: NoiseDictionary | None, model: ModelSettings
) -> list[Finding]:
    """Return the findings about white noise that a pulsar lacks, and about keys that the model would leave out."""
    if dictionary and not any(map(is_white_key, dictionary.entries)):  # It may hold counts of frequencies alone.
        sources = [dictionary]
        dictionary = None
    else:
        sources = [dictionary] if dictionary else []
    findings = list(_missing_noise(pulsars, dictionary, model))
    without_tables: dict[str, list[str]] = {}
    for metadata in pulsars:
        settings = model.of_pulsar(metadata.name)
        if settings.white.efac == 0:
            continue
        is_covered = dictionary is not None and dictionary.covers(metadata.name)
        for source in sources if is_covered else [*sources, _file_dictionary(metadata)]:
            keys = WhiteKeys(source.without_ecorrs(metadata.name, [*model.ecorr, *settings.ecorr]), metadata)
            unused = UnusedKeys(keys, settings)
            findings += [finding.about(metadata.name) for finding in unused.refusals()]
            if settings.white.efac is None:
                findings += [finding.about(metadata.name) for finding in _two_efacs(keys)]
            if names := unused.ecorrs_without_tables():
                without_tables[metadata.name] = names
        if dictionary and is_covered and settings.white.log10_ecorr is None and not settings.ecorr:
            findings += [finding.about(metadata.name) for finding in _ecorr_replaced(metadata, dictionary)]
    names = sorted({name for names in without_tables.values() for name in names})
    problem = f"the dictionary has ECORRs by selection that the model has no table for: {some_of(names, 30)}"
    absent = warning("absent_part", f"{problem}. To apply them, give each its TOAs under [model.ecorr].")
    return findings + [absent.about(name) for name in without_tables]


def _missing_noise(
    pulsars: Sequence[PulsarMetadata], dictionary: NoiseDictionary | None, model: ModelSettings
) -> Iterator[Finding]:
    """Find the pulsars that would get an EFAC of 1 and nothing else, where the others have their white noise."""
    hint = "or state the white noise with efac under [model.white], for all pulsars or for this one."
    array_has_noise = any(_has_white_noise(metadata) for metadata in pulsars)
    for metadata in pulsars:
        if model.of_pulsar(metadata.name).white.efac is not None or (dictionary and dictionary.covers(metadata.name)):
            continue
        has_keys = _file_dictionary(metadata).covers(metadata.name)
        is_released = bool(_RELEASED.fullmatch(metadata.source))
        if dictionary and (_has_white_noise(metadata) or (has_keys and not is_released)):
            text = f"not in {dictionary.source}, so the white noise is that of the pulsar's own file."
            yield warning("own_noise", text).about(metadata.name)
        elif dictionary:
            problem = f"not in {dictionary.source}, so it would get efac = 1, and no EQUAD or ECORR"
            text = f"{problem}.{_other_name(metadata, pulsars, dictionary)} Add its keys, {hint}"
            yield refusal("missing_noise", text).about(metadata.name)
        elif array_has_noise and not has_keys:
            problem = "other pulsars' files have white noise, and this one's has none"
            if is_released:
                text = f"{problem}, so it would get efac = 1. Name its dictionary as noise under [data], {hint}"
                yield refusal("missing_noise", text).about(metadata.name)
            else:
                yield warning("own_noise", f"{problem}, so its error bars are taken as they are.").about(metadata.name)


def _other_name(metadata: PulsarMetadata, pulsars: Sequence[PulsarMetadata], dictionary: NoiseDictionary) -> str:
    """Return a sentence that suggests a similar, unused pulsar name in the dictionary, or "" if there is none."""
    spare = {key.partition("_")[0] for key in dictionary.entries} - {other.name for other in pulsars}
    nearest = get_close_matches(metadata.name, sorted(spare), n=1, cutoff=0.75)
    return f" Is it there as {nearest[0]}?" if nearest else ""


def _two_efacs(keys: WhiteKeys) -> Iterator[Finding]:
    """Warn where a whole-pulsar EFAC adds to a backend's, since its author may have meant it as a default."""
    if "efac" in keys.of_whole_pulsar and any("efac" in keys.of_backends[name] for name in keys.pulsar.backends):
        problem = "there is an EFAC for the whole pulsar and one for a backend. Their variances add, as in enterprise"
        yield warning("two_efacs", f"{problem}. If the first is only a default, give each backend a key in its place.")


def _ecorr_replaced(metadata: PulsarMetadata, dictionary: NoiseDictionary) -> Iterator[Finding]:
    """Warn where the run's dictionary has no ECORR, and stands in place of a file's own that has."""
    prefix = f"{metadata.name}_"
    has_ecorr = any(key.startswith(prefix) and key.endswith("log10_ecorr") for key in dictionary.entries)
    if metadata.has_close_toas and not has_ecorr and _has_white_noise(metadata, "log10_ecorr"):
        problem = f"{dictionary.source} replaces the white noise in the pulsar's own file, and has none of its ECORRs"
        yield warning("own_noise", f"{problem}. To keep them, add them to the dictionary.")


def _has_white_noise(metadata: PulsarMetadata, ending: str = "") -> bool:
    """Return whether the pulsar's own file has a key with this ending that changes its error bars."""
    for key, value in metadata.noise.items():
        is_term = key.startswith(f"{metadata.name}_") and is_white_key(key) and key.endswith(ending)
        if is_term and isinstance(value, int | float):
            changes_errors = value != 1 if key.endswith("efac") else value > NEGLIGIBLE_LOG10_S
            if changes_errors:
                return True
    return False


def _file_dictionary(metadata: PulsarMetadata) -> NoiseDictionary:
    """Return the noise dictionary that is stored in the pulsar's own data file."""
    return NoiseDictionary(metadata.source, metadata.noise)
