"""The pulsars that a [data] table means: found, read, chosen, and cut to the dates that it asks for."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from hpcpta.analysis.dictionary_checks import dictionary_findings, uses_par_white_noise, validate_dictionaries
from hpcpta.analysis.run_file import RunFile
from hpcpta.analysis.timing_checks import timing_findings, validate_timing_names, with_ephemeris_chosen
from hpcpta.data.dictionary import NoiseDictionary, read_dictionary
from hpcpta.data.pulsar import Pulsar, PulsarMetadata
from hpcpta.data.readers.partim.fit_flags import without_held_columns
from hpcpta.data.readers.partim.options import PartimOptions
from hpcpta.data.readers.partim.pairing import find_tim
from hpcpta.data.readers.partim.par import read_par
from hpcpta.data.readers.table import read_positions
from hpcpta.data.settings import DataSettings
from hpcpta.data.size_limits import require_within
from hpcpta.data.sources import ReadOptions, find_files, read_pulsars, refuse_repeats
from hpcpta.data.twins import twin_findings
from hpcpta.errors import InputError, suggest
from hpcpta.findings import Finding, merged, warning
from hpcpta.model.part_coverage import metadata_of
from hpcpta.model.settings import ModelSettings
from hpcpta.model.timing import TimingSettings, timing_basis
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import heeding
from hpcpta.quantities import DAY_S

Source = Path | Pulsar


@dataclass
class Dataset:
    """Every rank knows every outline, and can load any pulsar alone."""

    data: DataSettings
    model: ModelSettings
    read_options: ReadOptions
    dictionary: NoiseDictionary | None
    pars: dict[Path, str]  # the pulsar of each par file
    sources: dict[str, Source] = field(default_factory=dict)  # of every pulsar found, chosen or not
    outlines: list[PulsarMetadata] = field(default_factory=list)  # of those chosen, by name
    findings: list[Finding] = field(default_factory=list)
    _last: tuple[Source | None, dict[str, Pulsar]] = (None, {})  # a table holds many pulsars

    def load(self, name: str, with_design: bool = True) -> Pulsar:
        """Read one pulsar. Without `with_design` it is quicker, and may lack its design matrix."""
        source = self.sources[name]
        pulsars = self._last[1]
        if self._last[0] is not source:
            self._last = (None, {})
            pulsars = {pulsar.name: pulsar for pulsar in self._read(source, with_design)}
            if with_design or len(pulsars) > 1:  # only tables hold several, and they have no design matrix to leave out
                self._last = (source, pulsars)
        pulsar = pulsars[name]
        if self.data.mjd_range:
            pulsar = pulsar.select(self._in_range(pulsar))
        return replace(pulsar, noise=self.dictionary.merged_with(name, pulsar.noise)) if self.dictionary else pulsar

    def survey(self, source: Source) -> dict[str, PulsarMetadata | None]:
        """The pulsars in a source, with None for one that is not chosen or has too few TOAs in the range."""
        if isinstance(source, Path) and source in self.pars and not self.wants(self.pars[source]):
            return {self.pars[source]: None}
        pulsars = self._read(source, with_design=bool(self.data.mjd_range))
        return {pulsar.name: self._outline(pulsar) if self.wants(pulsar.name) else None for pulsar in pulsars}

    def wants(self, name: str) -> bool:
        return _matches(name, self.data.pulsars or ["*"]) and not _matches(name, self.data.exclude or [])

    def _read(self, source: Source, with_design: bool) -> list[Pulsar]:
        if isinstance(source, Pulsar):
            pulsars = [without_held_columns(source, self.model.of_pulsar(source.name).timing.hold)]
        else:
            read_options = (
                replace(self.read_options, partim=self._options(self.pars[source]))
                if source in self.pars
                else self.read_options
            )
            pulsars = read_pulsars(source, with_design, read_options)
        return [with_ephemeris_chosen(pulsar, self.data.ephemeris) for pulsar in pulsars]

    def _options(self, name: str) -> PartimOptions:
        uses_own = uses_par_white_noise(name, self.dictionary, self.model)
        timing = self.model.of_pulsar(name).timing
        return replace(self.read_options.partim, free=timing.free, hold=timing.hold, uses_own_white_noise=uses_own)

    def _in_range(self, pulsar: Pulsar) -> np.ndarray:
        first, last = self.data.mjd_range or (-np.inf, np.inf)
        return (pulsar.toas_s >= first * DAY_S) & (pulsar.toas_s <= last * DAY_S)

    def _outline(self, pulsar: Pulsar) -> PulsarMetadata | None:
        if self.data.mjd_range:
            try:
                timing_basis(pulsar := pulsar.select(self._in_range(pulsar)), TimingSettings(), exact_quadratic=False)
            except InputError:
                return None
        return metadata_of(pulsar, self.model)


def open_dataset(run_file: RunFile, data: DataSettings, ranks: Ranks, with_details: bool = False) -> Dataset:
    with_details = with_details or run_file.settings.model.needs_details
    sources, dataset = ranks.on_root(lambda: _prepare(run_file, data, with_details))
    sizes = ranks.on_root(lambda: [float(each.stat().st_size) if isinstance(each, Path) else 1.0 for each in sources])
    found = ranks.share_out(heeding(dataset.survey), sources, sizes)
    named = [(name, source, each[name]) for source, each in zip(sources, found, strict=True) for name in each]
    dataset.sources = {name: source for name, source, _ in sorted(named, key=lambda each: each[2] is not None)}
    outlines = (outline for each in found for outline in each.values() if outline)
    dataset.outlines = sorted(outlines, key=lambda outline: outline.name)
    ranks.agree(lambda: _validate(dataset, run_file.origin))
    dataset.findings = _findings(dataset)
    return dataset


def _prepare(run_file: RunFile, data: DataSettings, with_details: bool) -> tuple[list[Source], Dataset]:
    def find(patterns: Iterable[str], key: str) -> list[Path]:
        return find_files(patterns, run_file.folder, run_file.origin, key)

    dictionary, position_files = None, find(data.positions or [], "positions")
    if isinstance(data.noise, str):
        path = run_file.path(data.noise)
        dictionary = read_dictionary(find([data.noise], "noise") if set(data.noise) & set("*?[") else [path], str(path))
    elif data.noise:
        dictionary = NoiseDictionary(f"{run_file.origin}: data.noise", data.noise)
    if (clock := run_file.path(data.clock) if data.clock else None) and not clock.is_dir():
        raise InputError(f"{run_file.origin}: data.clock: {clock} is not a folder. Name the folder of clock files.")
    positions = {name: position for path in position_files for name, position in read_positions(path).items()}
    columns = (
        re.findall(r"[^\s,]+", data.columns.replace("\\n", " ")) if isinstance(data.columns, str) else data.columns
    )
    apart = {path.resolve() for path in position_files if path.suffix.lower() != ".par"}
    named = find((each for each in data.files if isinstance(each, str)), "files")
    paths = [path for path in named if path.resolve() not in apart]
    sources: list[Source] = [*paths, *(each for each in data.files if isinstance(each, Pulsar))]
    require_within("pulsars", len(sources), f"{run_file.origin}: data.files", "Narrow the pattern.")
    pars = {path: read_par(path).name for path in paths if path.suffix.lower() == ".par"}
    options = PartimOptions(clock, find(data.tim or [], "tim"), data.timing_package, data.ephemeris)
    dataset = Dataset(
        data, run_file.settings.model, ReadOptions(options, positions, columns, with_details), dictionary, pars
    )
    _validate_pars(dataset, run_file.origin)
    return sources, dataset


def _validate_pars(dataset: Dataset, origin: str) -> None:
    """All that can be known before any pulsar is timed, which is slow."""
    data, pars = dataset.data, {path: read_par(path) for path, name in dataset.pars.items() if dataset.wants(name)}
    if data.tim and not dataset.pars:
        raise InputError(f"{origin}: data.tim: tim files need their par files, and files names none. Name them there.")
    refuse_repeats([(par.name, par.source, par.position()) for par in pars.values()])
    for path, par in pars.items():
        find_tim(path, par.name, dataset.read_options.partim.tims)
    objects = [source for source in data.files if isinstance(source, Pulsar) and dataset.wants(source.name)]
    validate_timing_names(dataset.model, list(pars.values()), objects, dataset.wants, origin)


def _validate(dataset: Dataset, origin: str) -> None:
    data, outlines, dictionary = dataset.data, dataset.outlines, dataset.dictionary
    refuse_repeats([(outline.name, outline.source, outline.position) for outline in outlines])
    require_within("pulsars", len(outlines), f"{origin}: data.files", "Check the column of names.")
    for key, patterns in (("pulsars", data.pulsars), ("exclude", data.exclude)):
        for pattern in patterns or ():
            if not any(_matches(name, [pattern]) for name in dataset.sources):
                problem = f"the data hold no pulsar '{pattern}'"
                raise InputError(f"{origin}: data.{key}: {problem}. {suggest(pattern, dataset.sources)}")
    if not outlines:
        raise InputError(f"{origin}: data: no pulsar is left. Widen pulsars, exclude or mjd_range.")
    validate_dictionaries(outlines, dictionary)


def _findings(dataset: Dataset) -> list[Finding]:
    outlines, dictionary = dataset.outlines, dataset.dictionary
    findings = [finding.about(outline.name) for outline in outlines for finding in outline.findings]
    kept = {outline.name for outline in outlines}
    short = warning("left_out", "left out, with too few TOAs within mjd_range for the timing model.")
    findings += [short.about(name) for name in sorted(dataset.sources) if dataset.wants(name) and name not in kept]
    findings += dictionary_findings(outlines, dictionary, dataset.model)
    findings += timing_findings(outlines, dataset.sources, dataset.data.ephemeris, dataset.model)
    return merged(findings) + twin_findings(outlines)


def _matches(name: str, patterns: Iterable[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)
