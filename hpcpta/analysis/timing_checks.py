"""Checks of what a run file says about timing, against the pulsars that it can apply to."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from hpcpta.data.pulsar import Pulsar, PulsarMetadata
from hpcpta.data.readers.partim.fit_flags import columns_named_by, named_by
from hpcpta.data.readers.partim.par import Par
from hpcpta.errors import InputError, some_of, suggest
from hpcpta.findings import Finding, refusal, warning
from hpcpta.model.settings import ModelSettings


def validate_timing_names(
    model: ModelSettings, pars: Sequence[Par], objects: Sequence[Pulsar], is_chosen: Callable[[str], bool], origin: str
) -> None:
    """Raise InputError for a name in `free` or `hold` that is a parameter of none of the pulsars that it concerns.

    `objects` are the pulsars that were passed from Python.
    """
    tables = {"": model.timing} | {name: table.timing for name, table in model.pulsars.items() if is_chosen(name)}
    for name, timing in tables.items():
        concerned_pars = [par for par in pars if name in ("", par.name)]
        concerned_objects = [pulsar for pulsar in objects if name in ("", pulsar.name)]
        for key in ("free", "hold"):
            inherited = getattr(model.timing, key) if name else []
            for pattern in getattr(timing, key):
                in_par = any(named_by(par, pattern) for par in concerned_pars)
                in_object = key == "hold" and any(columns_named_by(pulsar, pattern) for pulsar in concerned_objects)
                if in_par or in_object or pattern in inherited:
                    continue
                known = [line.key for par in concerned_pars for line in named_by(par, "*")]
                if key == "hold":
                    known += [parameter for pulsar in concerned_objects for parameter in pulsar.design_names]
                hint = "Only a par file's parameters can be set free or held. Remove it."
                if known:
                    hint = suggest(pattern, dict.fromkeys(known))
                table = f'model.pulsars."{name}".timing' if name else "model.timing"
                raise InputError(f"{origin}: {table}.{key}: no par file has a parameter '{pattern}'. {hint}")


def with_ephemeris_chosen(pulsar: Pulsar, ephemeris: str | None) -> Pulsar:
    """Drop the refusal of a stand-in ephemeris from ready-made residuals, if the run file asks for that very one."""
    stand_ins = [finding for finding in pulsar.findings if finding.kind == "ephemeris"]
    if not (stand_ins and ephemeris and pulsar.reading and pulsar.reading.ephemeris == ephemeris.upper()):
        return pulsar
    return replace(pulsar, findings=tuple(finding for finding in pulsar.findings if finding not in stand_ins))


def timing_findings(
    all_metadata: Sequence[PulsarMetadata],
    sources: Mapping[str, Path | Pulsar],
    ephemeris: str | None,
    model: ModelSettings,
) -> list[Finding]:
    """Refuse settings that a pulsar's ready-made residuals cannot follow, and point out a mix of ephemerides."""
    findings = []
    for metadata in all_metadata:
        source = sources[metadata.name]
        if isinstance(source, Path) and source.suffix.lower() == ".par":
            continue
        timing = model.of_pulsar(metadata.name).timing
        unused = []
        if timing.free:
            unused.append("free under [model.timing]")
        if timing.hold and not (isinstance(source, Pulsar) and source.design_names):
            unused.append("hold under [model.timing]")
        if ephemeris and not (metadata.reading and metadata.reading.ephemeris == ephemeris.upper()):
            unused.append("ephemeris under [data]")
        for setting in unused:
            message = f"not read from a par file, so {setting} has no effect. Give its par and tim files."
            findings.append(refusal("unused_setting", message).about(metadata.name))
    return findings + _mixed_ephemerides(all_metadata)


def _mixed_ephemerides(all_metadata: Sequence[PulsarMetadata]) -> list[Finding]:
    """Return a warning if the pulsars were timed with different solar-system ephemerides."""
    pulsars: dict[str, list[str]] = defaultdict(list)
    for metadata in all_metadata:
        if metadata.reading:
            pulsars[metadata.reading.ephemeris].append(metadata.name)
    if len(pulsars) < 2:
        return []
    listed = "; ".join(f"{ephemeris} for {some_of(names, 3)}" for ephemeris, names in sorted(pulsars.items()))
    problem = f"the par files name different ephemerides, and each is applied ({listed})"
    return [warning("ephemeris", f'{problem}. To use one for all, set ephemeris = "{max(pulsars)}" under [data].')]
