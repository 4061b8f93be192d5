"""Builds a model from its settings and the pulsars' outlines."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from hpcpta.data.dictionary import WHITE_TERMS, NoiseDictionary, key_of
from hpcpta.data.pulsar import PulsarMetadata, SelectionSummary
from hpcpta.data.size_limits import require_within, whole_steps
from hpcpta.data.white_keys import ALL_BACKENDS, WhiteKeys, log10_in_quadrature, name_in_parameters
from hpcpta.errors import InputError, suggest
from hpcpta.findings import Finding, refusal
from hpcpta.model.array import Model, Part, PulsarModel
from hpcpta.model.basis import Basis
from hpcpta.model.correlations import SampledCorrelation
from hpcpta.model.coupling_builder import correlation_of, population_of
from hpcpta.model.delays import Delay, Event, solar_wind
from hpcpta.model.doubts import SignalChecks
from hpcpta.model.grids import Grid, continuous_grid
from hpcpta.model.parameters import Parameter, Parameters, Role
from hpcpta.model.part_settings import Every
from hpcpta.model.population import Population
from hpcpta.model.priors import Prior
from hpcpta.model.process import CommonProcess, Process
from hpcpta.model.settings import KINDS, CommonSettings, ModelSettings, ProcessSettings, PulsarSettings
from hpcpta.model.white import Ecorr, WhiteIndices
from hpcpta.quantities import DAY_S

DEFAULT_MAX_HARMONIC = 30
MIN_FOLDED_HARMONIC, MAX_FOLDED_HARMONIC = 4, 55


@dataclass
class ModelBuilder:
    """The outlines are those of `metadata_of`."""

    settings: ModelSettings
    outlines: Sequence[PulsarMetadata]
    origin: str = "run file"
    dictionary: NoiseDictionary | None = None
    bare_equad: str | None = None
    samples_shared_ecorrs: bool = False  # whether a prior on ECORR also goes to the files' ECORRs across backends
    _parameters: list[Parameter] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._doubts = SignalChecks(self.origin)
        self._too_slow: Counter[str] = Counter()  # for each process, the pulsars whose span holds no frequency of it

    def build(self) -> Model:
        names = [outline.name for outline in self.outlines]
        if unknown := [name for name in self.settings.pulsars if name not in names]:
            problem = f"the data hold no pulsar '{unknown[0]}'"
            raise InputError(f"{self.origin}: model.pulsars: {problem}. {suggest(unknown[0], names)}")
        commons = tuple(self._common(name, settings) for name, settings in self.settings.commons().items())
        pulsars = tuple(self._pulsar(index) for index in range(len(names)))
        sampled = [each.correlation for each in commons if isinstance(each.correlation, SampledCorrelation)]
        populations, lonely = self._populations(pulsars)
        if twice := [name for name, count in Counter(each.name for each in self._parameters).items() if count > 1]:
            raise InputError(f"{self.origin}: model: two parts have the parameter {twice[0]}. Rename one of them.")
        findings = [*self._doubts.findings(), *self._ecorrs_without_values(pulsars)]
        span_s = self._array_basis(False).span_s
        for name in lonely if len(names) > 1 else ():
            problem = f"model: one pulsar alone has {name}, so it has no population"
            findings.append(refusal("unused_setting", f"{problem}. Leave out hierarchical."))
        self._note_roles(commons, pulsars, populations)
        parameters = Parameters(self._parameters, populations, sampled)
        return Model(pulsars, commons, parameters, span_s, tuple(findings))

    def _note_roles(
        self, commons: Sequence[CommonProcess], pulsars: Sequence[PulsarModel], populations: Sequence[Population]
    ) -> None:
        """Record in each parameter how it enters the posterior, and which pulsars it touches."""

        def note(indices: Iterable[int], role: Role, touched: frozenset[int]) -> None:
            for index in indices:
                self._parameters[index] = replace(self._parameters[index], role=role, pulsars=touched)

        for common in commons:
            note(common.process.indices, Role.COMMON_SPECTRUM, frozenset(range(len(pulsars))))
            if isinstance(common.correlation, SampledCorrelation):
                note(common.correlation.indices, Role.ORF, frozenset(range(len(pulsars))))
        for index, pulsar in enumerate(pulsars):
            touched = frozenset([index])
            note(pulsar.white_indices, Role.WHITE_NOISE, touched)
            for process in pulsar.processes:
                note(process.indices, Role.SPECTRUM, touched)
                if process.basis.idx_parameter is not None:
                    note([process.basis.idx_parameter], Role.BASIS, touched)
            for delay in pulsar.delays:
                note(delay.indices, Role.DELAY, touched)
        for population in populations:
            note(population.indices, Role.POPULATION, frozenset())

    def _ecorrs_without_values(self, pulsars: Sequence[PulsarModel]) -> Iterator[Finding]:
        """Refuse the array's tables that have epochs to act on, and a value in no pulsar's dictionary."""
        used = {ecorr.name for pulsar in pulsars for ecorr in pulsar.ecorrs}
        known = used | {name for outline in self.outlines for name in self._ecorr_names(outline)}
        for name, table in sorted(self.settings.ecorr.items()):
            reaches = (outline.reaches.get(f"ecorr.{name}") for outline in self.outlines)
            if table.log10_ecorr is None and name not in known and any(reach and reach.columns for reach in reaches):
                problem = f"no dictionary has a key <pulsar>_{name}_log10_ecorr, so there would be no such term"
                yield refusal("unused_setting", f"model.ecorr.{name}: {problem}. {_ecorr_cure(name, known - used)}")

    def _ecorr_names(self, outline: PulsarMetadata) -> set[str]:
        dictionary = self._white_dictionary(outline)
        return set(dictionary.ecorr_names(outline.name) if dictionary else ())

    def _add(
        self, part: str, key: str, value: Prior | float, pulsar: int | None = None, backend: str | None = None
    ) -> int:
        require_within("parameters", len(self._parameters) + 1, self.origin, "Ask for fewer parts or frequencies.")
        self._parameters.append(Parameter(f"{part}_{key}".replace("/", "-"), value, pulsar, part, key, backend))
        return len(self._parameters) - 1

    def _populations(self, pulsars: Sequence[PulsarModel]) -> tuple[list[Population], list[str]]:
        """And the names of those that have only one member."""
        members: dict[str, dict[str, tuple[Process, ProcessSettings]]] = defaultdict(dict)
        for pulsar in pulsars:
            tables = self.settings.of_pulsar(pulsar.metadata.name).processes()
            for process in (each for each in pulsar.processes if tables[each.name].hierarchical):
                members[process.name][pulsar.metadata.name] = process, tables[process.name]
        populations = [
            population_of(own, self._parameters, partial(self._add, name), f"{self.origin}: process {name}")
            for name, own in members.items()
            if len(own) > 1
        ]
        return populations, [name for name, own in members.items() if len(own) == 1]

    def _array_basis(self, continuous: bool) -> Basis:
        return Basis(min(o.first_s for o in self.outlines), max(o.last_s for o in self.outlines), continuous)

    @cached_property
    def _quadrature(self) -> Grid:
        """For pulsars that share a few even dates it ends at their Nyquist frequency, and nothing is left out."""
        span_s, asked = self._array_basis(True).span_s, self.settings.max_harmonic
        ends = np.array([(o.first_s, o.last_s) for o in self.outlines])
        cadence_s = np.diff(ends).mean() / max(1, self.outlines[0].toa_count - 1)
        shared = len({o.toa_count for o in self.outlines}) == 1 and np.ptp(ends, axis=0).max() < cadence_s / 2
        reach = asked or MAX_FOLDED_HARMONIC
        if shared and MIN_FOLDED_HARMONIC <= (nyquist := span_s / (2 * cadence_s)) <= reach:
            return continuous_grid(nyquist, span_s, folded=True)
        return continuous_grid(asked or DEFAULT_MAX_HARMONIC, span_s)

    def _pulsar(self, index: int) -> PulsarModel:
        outline = self.outlines[index]
        settings = self.settings.of_pulsar(outline.name)
        if outline.first_s == outline.last_s:
            problem = f"pulsar {outline.name}: too few TOAs: they span no time"
            raise InputError(f"{outline.source}: {problem}. Give it more TOAs, or leave it out.")
        tables = settings.processes().items()
        processes = [process for name, table in tables if (process := self._process(index, name, table))]
        has_white_noise = settings.white.efac != 0 or settings.white.log10_tnequad is not None
        if not (has_white_noise or processes or self.settings.commons()):
            problem = f"with efac = 0, pulsar {outline.name} has no noise at all"
            raise InputError(f"{self.origin}: model.white: {problem}. Add a process, or raise efac.")
        white, shared_ecorrs = self._white(index, settings)
        ecorrs = (*shared_ecorrs, *self._ecorrs(index, settings))
        parts: tuple[Part, ...] = (*processes, *ecorrs, *self._delays(index, settings))
        return PulsarModel(outline, parts, white, has_white_noise, settings.timing)

    def _reach(self, outline: PulsarMetadata, place: str) -> SelectionSummary | None:
        """None where the part does not apply."""
        own, shared = (each.selections() for each in (self.settings.of_pulsar(outline.name), self.settings))
        is_named = place not in shared or shared[place] != own[place]
        return (
            outline.reaches[place] if self._doubts.applies(outline, place, outline.reaches[place], is_named) else None
        )

    def _common(self, name: str, settings: CommonSettings) -> CommonProcess:
        basis = self._array_basis(continuous=settings.frequencies is None)
        if (count := self._harmonics(name, settings, None, basis.span_s)) == 0:
            raise InputError(f"{self.origin}: model.{name}: every_days is longer than the data. Lower it.")
        process, place = self._spectral(name, name, settings, None, basis, count), f"{self.origin}: process {name}"
        positions = np.array([outline.position for outline in self.outlines])
        return CommonProcess(process, correlation_of(settings, positions, partial(self._add, name), place))

    def _process(self, index: int, name: str, settings: ProcessSettings) -> Process | None:
        outline, own, place = self.outlines[index], settings.of_basis, self.settings.place_of(name)
        if not (reach := self._reach(outline, place)):
            return None
        span, default_index = KINDS.get(name, ("pulsar", 0.0))
        array = self._array_basis(continuous=settings.frequencies is None and not own.basis)
        spans: dict[str, Basis | PulsarMetadata | SelectionSummary] = {
            "array": array,
            "pulsar": outline,
            "selection": reach,
        }
        ends = array if array.continuous else spans[own.span or span]
        span_s = ends.last_s - ends.first_s
        count = self._harmonics(name, settings, outline, span_s) if settings.frequencies else reach.columns // 2 or None
        if span_s < DAY_S or (count == 0 and isinstance(settings.frequencies, Every)):
            problem = f"its span of {span_s / DAY_S:.0f} days holds no frequency, so the pulsar has no such process"
            # A table for the whole array may well be too slow for its newest pulsars, but not for all of them.
            shared = self.settings.processes().get(name)
            self._too_slow[name] += 1
            is_lost = settings != shared or self._too_slow[name] == len(self.outlines)
            note = self._doubts.refuse if is_lost else self._doubts.warn
            note(outline, place, f"{problem}. Lower every_days, or widen the span.")
        if count == 0 or span_s < DAY_S:
            return None
        idx = 0.0 if own.solar_wind else default_index if own.idx is None else own.idx
        self._doubts.check_chromatic(outline, place, reach, 2.0 if own.solar_wind else idx)
        if own.solar_wind:
            self._doubts.check_solar_wind(outline, place, settings.parameters().get("log10_A"))
        basis = Basis(ends.first_s, ends.last_s, array.continuous, 0.0 if isinstance(idx, Prior) else idx)
        basis = replace(basis, solar_wind=bool(own.solar_wind), selection=own.select, function=own.basis)
        basis = replace(basis, log_modes=(count or 0) * (own.spacing == "log"), owner=name * bool(own.basis))
        process = self._spectral(name, prefix := f"{outline.name}_{name}", settings, index, basis, count)
        if isinstance(idx, Prior):
            return replace(process, basis=replace(basis, idx_parameter=self._add(prefix, "idx", idx, index)))
        return process

    def _spectral(
        self, name: str, prefix: str, settings: ProcessSettings, index: int | None, basis: Basis, count: int | None
    ) -> Process:
        require_within("frequencies in a process", count or 0, f"{self.origin}: process {prefix}", "Ask for fewer.")
        parameters = settings.parameters()
        if settings.shape().per_frequency:
            parameters = {f"{key}_{k}": value for key, value in parameters.items() for k in range(count or 0)}
        slots = [self._add(prefix, key, value, index) for key, value in parameters.items()]
        grid, cutoff = basis.grid(count) if count else self._quadrature, settings.cutoff_per_yr or 0.0
        if cutoff > (highest := basis.harmonic_per_yr):
            problem = f"cutoff_per_yr = {cutoff:g} lies within the data's own band"
            raise InputError(f"{self.origin}: model.{name}: {problem}. Keep it under 1/T = {highest:.3g}.")
        return Process(name, settings.shape(), np.array(slots, dtype=np.intp), basis, grid, cutoff)

    def _ecorrs(self, index: int, settings: PulsarSettings) -> Iterator[Ecorr]:
        outline = self.outlines[index]
        dictionary = self._white_dictionary(outline)
        for name, table in sorted(settings.ecorr.items()):
            value = table.log10_ecorr
            value = dictionary.ecorr(outline.name, name) if value is None and dictionary else value
            if value is None and name not in self.settings.ecorr:
                key = key_of(outline.name, name, "log10_ecorr")
                problem = f"the dictionary has no key '{key}', so the pulsar would have no such term"
                cure = _ecorr_cure(name, self._ecorr_names(outline) - settings.ecorr.keys())
                self._doubts.refuse(outline, f"ecorr.{name}", f"{problem}. {cure}")
            if value is not None and (reach := self._reach(outline, f"ecorr.{name}")):
                if table.log10_ecorr is not None and not reach.columns:
                    problem = "no two of its TOAs lie within a second, so it has no effect"
                    self._doubts.warn(outline, f"ecorr.{name}", f"{problem}. Turn it off there.")
                slot = self._add(f"{outline.name}_{name}", "log10_ecorr", value, index, backend="")
                yield Ecorr(name, np.array([slot]), table.select)

    def _delays(self, index: int, settings: PulsarSettings) -> Iterator[Delay]:
        outline = self.outlines[index]
        if settings.solar_wind:
            value, part = settings.solar_wind.n_earth, f"{outline.name}_solar_wind"
            self._parameters.append(Parameter(f"{outline.name}_n_earth", value, index, part, "n_earth"))
            yield Delay("solar_wind", solar_wind, ("n_earth",), np.array([len(self._parameters) - 1]))
        for name, table in sorted(settings.events.items()):
            if not (reach := self._reach(outline, place := f"events.{name}")):
                continue
            function, parameters = table.function(), table.parameters()
            if isinstance(function, Event):
                self._doubts.check_chromatic(outline, place, reach, parameters["idx"])
                if function.date:
                    self._doubts.check_date(outline, place, reach, function.date, parameters[function.date])
            slots = [self._add(f"{outline.name}_{name}", key, value, index) for key, value in parameters.items()]
            achromatic = isinstance(function, Event) and parameters["idx"] == 0
            yield Delay(name, function, tuple(parameters), np.array(slots, dtype=np.intp), table.select, achromatic)

    def _harmonics(
        self, name: str, settings: ProcessSettings, outline: PulsarMetadata | None, span_s: float
    ) -> int | None:
        """None for a continuous spectrum, and 0 where the pulsar's dictionary turns the process off."""
        if isinstance(settings.frequencies, Every):
            return whole_steps(span_s / DAY_S, settings.frequencies.every_days)
        if settings.frequencies != "from-noise":
            return settings.frequencies
        assert outline is not None
        short = {"red_noise": "red", "chrom_gp": "chrom"}.get(name, name)
        keys = [f"{outline.name}_{short}_components", f"{outline.name}_{name}_components"]
        dictionaries = self._dictionaries(outline)
        for source, key, count in ((d.source, k, d.entries[k]) for d in dictionaries for k in keys if k in d.entries):
            if count is None or (isinstance(count, int | float) and count >= 0 and count % 1 == 0):
                return int(count or 0)
            raise InputError(f"{source}: key '{key}': {count!r} is not a count. Give a whole number, or null.")
        cure = f"Add it (null for none), or give model.{self.settings.place_of(name)} a number of frequencies."
        raise InputError(f"{dictionaries[0].source}: the noise dictionary has no key '{keys[0]}'. {cure}")

    def _dictionaries(self, outline: PulsarMetadata) -> list[NoiseDictionary]:
        own = NoiseDictionary(outline.source, outline.noise)
        return [self.dictionary, own] if self.dictionary else [own]

    def _white_dictionary(self, outline: PulsarMetadata) -> NoiseDictionary | None:
        return next((each for each in self._dictionaries(outline) if each.covers(outline.name)), None)

    def _white(self, index: int, own: PulsarSettings) -> tuple[WhiteIndices, list[Ecorr]]:
        """Return the slots of each backend's terms, and the ECORRs that do not go by backend and have no table."""
        outline = self.outlines[index]
        stated = {term: value for term in WHITE_TERMS if (value := getattr(own.white, term)) is not None}
        by_backend, in_dictionary = self.dictionary_terms(outline, own)
        shared: dict[str, Prior | float] = dict(in_dictionary)
        replaced = set(stated)
        if replaced & {"log10_t2equad", "log10_tnequad"}:
            replaced |= {"log10_t2equad", "log10_tnequad"}
        if (ecorr := stated.get("log10_ecorr")) is not None:
            shared = self._stated_shared_ecorrs(outline, own, ecorr, list(in_dictionary))
            if own.white.by == "pulsar" and ALL_BACKENDS in shared:
                del stated["log10_ecorr"]

        slot_of: dict[str, int] = {}
        slots: dict[str, dict[str, int]] = {backend: {} for backend in by_backend}
        for backend, terms in by_backend.items():
            values = {"efac": 1.0} | {term: value for term, value in terms.items() if term not in replaced} | stated
            # In this order an EFAC is next to its EQUAD, and the sampler moves them as a pair.
            for term, value in ((term, values[term]) for term in WHITE_TERMS if term in values):
                owner = "" if term in stated and own.white.by == "pulsar" else backend
                part = key_of(outline.name, name_in_parameters(owner, outline.file_backends), "")
                if (name := f"{part}_{term}") not in slot_of:
                    slot_of[name] = self._add(part, term, value, index, owner)
                slots[backend][term] = slot_of[name]

        ecorrs = []
        for name, value in shared.items():
            is_marked = name != ALL_BACKENDS
            part = f"{outline.name}_{name}" if is_marked else outline.name
            slot = self._add(part, "log10_ecorr", value, index, backend="")
            ecorrs.append(Ecorr(name, np.array([slot]), None, is_marked))
        return slots, ecorrs

    def dictionary_terms(
        self, outline: PulsarMetadata, own: PulsarSettings
    ) -> tuple[dict[str, dict[str, float]], dict[str, float]]:
        """Return the dictionary's terms for each backend, and by name its ECORRs that do not go by backend.

        An ECORR whose epochs are just those of some backends is added to theirs, which the engines handle faster.
        """
        dictionary = self._white_dictionary(outline)
        if not dictionary or own.white.efac == 0:
            return {backend: {} for backend in outline.backends}, {}
        turned_off = [name for name in self.settings.ecorr if name in outline.marked_ecorrs]
        keys = WhiteKeys(dictionary.without_ecorrs(outline.name, [*own.ecorr, *turned_off]), outline)
        by_backend = keys.terms_by_backend(own.white.efac is None, self.bare_equad)
        shared: dict[str, float] = {}
        for name, value in keys.shared_ecorrs().items():
            reach = outline.reaches[f"ecorr.{name}"]
            if reach.toa_count and not reach.whole_backends:
                shared[name] = value
            for terms in (by_backend[backend] for backend in reach.whole_backends):
                earlier = [terms["log10_ecorr"]] if "log10_ecorr" in terms else []
                terms["log10_ecorr"] = log10_in_quadrature([*earlier, value])
        return by_backend, shared

    def _stated_shared_ecorrs(
        self, outline: PulsarMetadata, own: PulsarSettings, ecorr: Prior | float, in_dictionary: list[str]
    ) -> dict[str, Prior | float]:
        """Return the ECORRs that do not go by backend, where [model.white] replaces those of the dictionary."""
        names = in_dictionary if self.samples_shared_ecorrs and isinstance(ecorr, Prior) else []
        if "" in outline.backends:  # The ECORR of these TOAs has the name that one for the whole pulsar would have.
            names = [name for name in names if name != ALL_BACKENDS]
        if own.white.by == "pulsar" and not outline.reaches[f"ecorr.{ALL_BACKENDS}"].whole_backends:
            names = [*names, ALL_BACKENDS]
        return dict.fromkeys(names, ecorr)


def _ecorr_cure(name: str, unused: set[str]) -> str:
    rename = f"The table must have the dictionary's name. {suggest(name, sorted(unused))} Or add" if unused else "Add"
    return f"{rename} the key, or give log10_ecorr."
