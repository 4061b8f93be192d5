"""The model of a whole array, built from its settings and the pulsars' outlines."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpcpta.data.dictionary import WHITE_TERMS, NoiseDictionary, key_of
from hpcpta.data.pulsar import Outline, Pulsar, Reading
from hpcpta.errors import InputError, suggest
from hpcpta.model.correlations import CORRELATIONS
from hpcpta.model.grids import Grid, continuous_grid
from hpcpta.model.parameters import Parameter, Parameters
from hpcpta.model.priors import Prior
from hpcpta.model.process import Band, CommonProcess, Process
from hpcpta.model.settings import CHROMATIC_INDICES, CommonSettings, ModelSettings, ProcessSettings, WhiteSettings
from hpcpta.model.timing import TimingBasis, TimingSettings, timing_basis
from hpcpta.model.white import WhiteSlots
from hpcpta.quantities import Matrix

DEFAULT_MAX_HARMONIC = 30
MIN_FOLDED_HARMONIC, MAX_FOLDED_HARMONIC = 4, 55


@dataclass(frozen=True, eq=False)
class PulsarModel:
    outline: Outline
    processes: tuple[Process, ...]
    white: WhiteSlots
    has_white_noise: bool
    timing: TimingSettings


@dataclass(frozen=True, eq=False)
class Model:
    pulsars: tuple[PulsarModel, ...]
    commons: tuple[CommonProcess, ...]
    parameters: Parameters
    span_s: float

    @property
    def toa_count(self) -> int:
        return sum(pulsar.outline.toa_count for pulsar in self.pulsars)

    @property
    def positions(self) -> Matrix:
        return np.array([pulsar.outline.position for pulsar in self.pulsars])

    @property
    def readings(self) -> dict[str, Reading]:
        return {each.outline.name: each.outline.reading for each in self.pulsars if each.outline.reading}

    @property
    def background(self) -> CommonProcess:
        """[model.gw], which a detection tests. Any other common process is noise to it."""
        return next(common for common in self.commons if common.process.name == "gw")

    def processes(self) -> list[Process]:
        own = [process for pulsar in self.pulsars for process in pulsar.processes]
        return [common.process for common in self.commons] + own

    def timing_basis(self, index: int, pulsar: Pulsar) -> TimingBasis:
        processes = [*self.pulsars[index].processes, *(common.process for common in self.commons)]
        return timing_basis(pulsar, self.pulsars[index].timing, any(p.band.continuous for p in processes))


@dataclass
class ModelBuilder:
    settings: ModelSettings
    outlines: Sequence[Outline]
    origin: str = "run file"
    dictionary: NoiseDictionary | None = None
    bare_equad: str | None = None
    _parameters: list[Parameter] = field(default_factory=list)

    def build(self) -> Model:
        names = [outline.name for outline in self.outlines]
        if unknown := [name for name in self.settings.pulsars if name not in names]:
            problem = f"the data hold no pulsar '{unknown[0]}'"
            raise InputError(f"{self.origin}: model.pulsars: {problem}. {suggest(unknown[0], names)}")
        positions = np.array([outline.position for outline in self.outlines])
        commons = tuple(
            CommonProcess(self._process(name, settings, None), self._correlation(name, settings, positions))
            for name, settings in self.settings.commons().items()
        )
        pulsars = tuple(self._pulsar(index) for index in range(len(names)))
        return Model(pulsars, commons, Parameters(self._parameters), self._array_band(False).span_s)

    def _add(self, part: str, key: str, value: Prior | float, pulsar: int | None, backend: str | None = None) -> int:
        self._parameters.append(Parameter(f"{part}_{key}".replace("/", "-"), value, pulsar, part, key, backend))
        return len(self._parameters) - 1

    def _correlation(self, name: str, settings: CommonSettings, positions: Matrix) -> Matrix:
        if not callable(settings.correlation):
            return CORRELATIONS[settings.correlation](positions)
        matrix = np.array([[settings.correlation(a, b) for b in positions] for a in positions], dtype=float)
        if not (np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > -1e-10 and matrix.any()):
            problem = "the correlation's matrix is not symmetric and positive semi-definite"
            raise InputError(f"{self.origin}: process {name}: {problem}. Check its value for a pulsar with itself.")
        return matrix

    def _array_band(self, continuous: bool) -> Band:
        return Band(min(o.first_s for o in self.outlines), max(o.last_s for o in self.outlines), continuous)

    @cached_property
    def _quadrature(self) -> Grid:
        """For pulsars that share a few even dates it ends at their Nyquist frequency, and nothing is left out."""
        span_s, asked = self._array_band(True).span_s, self.settings.max_harmonic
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
        processes = tuple(
            self._process(name, process, index)
            for name, process in settings.processes().items()
            if self._harmonics(name, process, outline) != 0
        )
        has_white_noise = settings.white.efac != 0 or settings.white.log10_tnequad is not None
        if not (has_white_noise or processes or self.settings.commons()):
            problem = f"with efac = 0, pulsar {outline.name} has no noise at all"
            raise InputError(f"{self.origin}: model.white: {problem}. Add a process, or raise efac.")
        return PulsarModel(outline, processes, self._white(index, settings.white), has_white_noise, settings.timing)

    def _process(self, name: str, settings: ProcessSettings, index: int | None) -> Process:
        outline = None if index is None else self.outlines[index]
        prefix = name if outline is None else f"{outline.name}_{name}"
        harmonics, parameters = self._harmonics(name, settings, outline), settings.parameters()
        if settings.shape().per_frequency:
            parameters = {f"{key}_{k}": value for key, value in parameters.items() for k in range(harmonics or 0)}
        slots = [self._add(prefix, key, value, index) for key, value in parameters.items()]
        band = self._array_band(continuous=harmonics is None)
        if outline and CHROMATIC_INDICES[name]:
            band = Band(outline.first_s, outline.last_s, False, CHROMATIC_INDICES[name])
        grid = band.grid(harmonics) if harmonics else self._quadrature
        cutoff = settings.cutoff_per_yr or 0.0
        if cutoff > (highest := band.harmonic_per_yr):
            problem = f"cutoff_per_yr = {cutoff:g} lies within the data's own band"
            raise InputError(f"{self.origin}: model.{name}: {problem}. Keep it under 1/T = {highest:.3g}.")
        return Process(name, settings.shape(), np.array(slots, dtype=np.intp), band, grid, cutoff)

    def _harmonics(self, name: str, settings: ProcessSettings, outline: Outline | None) -> int | None:
        """None for a continuous spectrum, and 0 where the pulsar's dictionary turns the process off."""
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
        cure = f"Add it (null for none), or give model.{name} a number of frequencies."
        raise InputError(f"{dictionaries[0].source}: the noise dictionary has no key '{keys[0]}'. {cure}")

    def _dictionaries(self, outline: Outline) -> list[NoiseDictionary]:
        own = NoiseDictionary(outline.source, outline.noise)
        return [self.dictionary, own] if self.dictionary else [own]

    def _white(self, index: int, settings: WhiteSettings) -> WhiteSlots:
        outline = self.outlines[index]
        given = {term: value for term in WHITE_TERMS if (value := getattr(settings, term)) is not None}
        dictionary = next((d for d in self._dictionaries(outline) if d.covers(outline.name)), None)
        known: dict[str, dict[str, float]] = {backend: {} for backend in outline.backends}
        if dictionary and settings.efac != 0:
            known = dictionary.white_noise(outline, settings.efac is None, self.bare_equad)
        slot_of: dict[str, int] = {}
        slots: dict[str, dict[str, int]] = {backend: {} for backend in known}
        for backend, terms in known.items():
            if given.keys() & {"log10_t2equad", "log10_tnequad"}:
                terms = {term: value for term, value in terms.items() if not term.endswith("equad")}
            values = {"efac": 1.0} | terms | given
            # In this order an EFAC is next to its EQUAD, and the sampler moves them as a pair.
            for term, value in ((term, values[term]) for term in WHITE_TERMS if term in values):
                owner = "" if term in given and settings.by == "pulsar" else backend
                if (name := key_of(outline.name, owner, term)) not in slot_of:
                    slot_of[name] = self._add(name.removesuffix(f"_{term}"), term, value, index, owner)
                slots[backend][term] = slot_of[name]
        return slots
