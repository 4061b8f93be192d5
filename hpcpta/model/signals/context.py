"""A model while it is being built, as the code for each kind of signal sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcpta.data.dictionary import NoiseDictionary
from hpcpta.data.pulsar import PulsarMetadata, SelectionSummary
from hpcpta.data.size_limits import require_within
from hpcpta.errors import InputError
from hpcpta.model.grids import Grid, continuous_grid
from hpcpta.model.parameters import Parameter
from hpcpta.model.population import Population
from hpcpta.model.priors import Prior
from hpcpta.model.signals.checks import SignalChecks
from hpcpta.model.signals.signal import Signal
from hpcpta.quantities import Matrix

if TYPE_CHECKING:
    from hpcpta.model.settings import ModelSettings, PulsarSettings
    from hpcpta.model.signals.kind import SignalSettings

DEFAULT_MAX_HARMONIC = 30  # of 1/T, at which a continuous spectrum's quadrature ends unless the run file says otherwise
# With even sampling the quadrature ends at the Nyquist frequency instead, if that lies between these harmonics.
MIN_FOLDED_HARMONIC = 4
MAX_FOLDED_HARMONIC = 55


@dataclass
class Assembly:
    """What a model is built from, and the parameters and signals that it has so far."""

    settings: "ModelSettings"
    pulsars: Sequence[PulsarMetadata]
    origin: str = "run file"  # for messages
    dictionary: NoiseDictionary | None = None  # the run file's own, which goes before those of the pulsars' files
    bare_equad: str | None = None  # the convention of a dictionary's key that says just "equad"
    samples_shared_ecorrs: bool = False  # whether a prior on ECORR also goes to the files' ECORRs across backends
    parameters: list[Parameter] = field(default_factory=list, init=False)
    signals: list[Signal] = field(default_factory=list, init=False)
    populations: list[Population] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        self.checks = SignalChecks(self.origin)

    def add_parameter(
        self, signal: str, key: str, value: Prior | float, pulsar: int | None = None, backend: str | None = None
    ) -> int:
        """Add the parameter SIGNAL_KEY to the model, and return its index in the full vector."""
        require_within("parameters", len(self.parameters) + 1, self.origin, "Ask for fewer parts or frequencies.")
        self.parameters.append(Parameter(f"{signal}_{key}".replace("/", "-"), value, pulsar, signal, key, backend))
        return len(self.parameters) - 1

    @cached_property
    def first_s(self) -> float:
        """The time of the array's first TOA, in seconds from MJD 0."""
        return min(pulsar.first_s for pulsar in self.pulsars)

    @cached_property
    def last_s(self) -> float:
        """The time of the array's last TOA, in seconds from MJD 0."""
        return max(pulsar.last_s for pulsar in self.pulsars)

    @property
    def positions(self) -> Matrix:
        """The pulsars' equatorial unit vectors, as (pulsars, 3)."""
        return np.array([pulsar.position for pulsar in self.pulsars])

    @cached_property
    def defaults_for_pulsars(self) -> dict[str, "SignalSettings"]:
        """The tables that [model] gives to every pulsar, before any pulsar overrides them, by their places."""
        return {table.place: table.settings for table in self.settings.tables("pulsar")}

    @cached_property
    def quadrature(self) -> Grid:
        """The frequencies that all the model's continuous spectra share.

        For pulsars that share a few evenly spaced dates it ends at their Nyquist frequency, and leaves nothing out.
        """
        span_s = self.last_s - self.first_s
        max_harmonic = self.settings.max_harmonic
        ends_s = np.array([(pulsar.first_s, pulsar.last_s) for pulsar in self.pulsars])
        cadence_s = np.diff(ends_s).mean() / max(1, self.pulsars[0].toa_count - 1)
        have_one_count = len({pulsar.toa_count for pulsar in self.pulsars}) == 1
        if have_one_count and np.ptp(ends_s, axis=0).max() < cadence_s / 2:
            nyquist = span_s / (2 * cadence_s)
            if MIN_FOLDED_HARMONIC <= nyquist <= (max_harmonic or MAX_FOLDED_HARMONIC):
                return continuous_grid(nyquist, span_s, folded=True)
        return continuous_grid(max_harmonic or DEFAULT_MAX_HARMONIC, span_s)

    def dictionaries(self, pulsar: PulsarMetadata) -> list[NoiseDictionary]:
        """Return the noise dictionaries in which to look for a pulsar's key: the run file's, and then its file's."""
        of_file = NoiseDictionary(pulsar.source, pulsar.noise)
        return [self.dictionary, of_file] if self.dictionary else [of_file]


@dataclass(frozen=True)
class Context:
    """Where one table of a run file is being built: for the whole array, or for one pulsar."""

    array: Assembly
    name: str  # of the table, such as "gw" or "dip"
    place: str  # of the table under [model], such as "gw" or "events.dip"
    index: int | None = None  # of the pulsar, or None for the whole array

    @property
    def pulsars(self) -> frozenset[int]:
        """The indices of the pulsars for which the table is being built: all of them, or one."""
        return frozenset(range(len(self.array.pulsars)) if self.index is None else [self.index])

    @property
    def pulsar(self) -> PulsarMetadata:
        """The metadata of the one pulsar for which the table is being built."""
        assert self.index is not None, "this table is built for the whole array: use each_pulsar()"
        return self.array.pulsars[self.index]

    @property
    def pulsar_settings(self) -> "PulsarSettings":
        """All the tables of the one pulsar for which this table is being built."""
        return self.array.settings.of_pulsar(self.pulsar.name)

    @property
    def prefix(self) -> str:
        """The start of the names of the table's parameters: NAME for the array, and <pulsar>_NAME for one pulsar."""
        return self.name if self.index is None else f"{self.pulsar.name}_{self.name}"

    def each_pulsar(self) -> list["Context"]:
        """Return the same table's context for each pulsar, for a shared signal that has parts of a pulsar's own."""
        return [replace(self, index=index) for index in sorted(self.pulsars)]

    def add_parameters(self, values: Mapping[str, Prior | float]) -> dict[str, int]:
        """Add a parameter PREFIX_KEY for each key's number or prior, and return their parameter indices by key."""
        return {key: self.array.add_parameter(self.prefix, key, value, self.index) for key, value in values.items()}

    def selected_toas(self, table: "SignalSettings") -> SelectionSummary | None:
        """Return the summary of the pulsar's TOAs that this table selects, or None, with a finding, if it has none."""
        default = self.array.defaults_for_pulsars.get(self.place)
        is_for_this_pulsar = default is None or default.selection != table.selection
        summary = self.pulsar.reaches[self.place]
        return summary if self.array.checks.has_toas(self.pulsar, self.place, summary, is_for_this_pulsar) else None

    def error(self, text: str) -> InputError:
        """Return an error to raise about this table. The text says what is wrong, and then what to do."""
        if self.index is None:
            return InputError(f"{self.array.origin}: model.{self.place}: {text}")
        return self.array.checks.error(self.pulsar, self.place, text)
