"""The model of a whole array. A pulsar's is a list of parts, beside its white noise and its timing model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpta.data.pulsar import Pulsar, PulsarMetadata, Reading, SelectionSummary
from hpcpta.findings import Finding
from hpcpta.model.delays import Delay
from hpcpta.model.parameters import Parameters
from hpcpta.model.process import CommonProcess, Process
from hpcpta.model.timing import TimingBasis, TimingSettings, timing_basis
from hpcpta.model.white import Ecorr, WhiteIndices, WhiteNoise
from hpcpta.quantities import Matrix, Vector

Part = Process | Delay | Ecorr  # each has a name, a selection, and the slots of its parameters


@dataclass(frozen=True, eq=False)
class PulsarModel:
    metadata: PulsarMetadata
    signals: tuple[Part, ...]
    white: WhiteIndices
    has_white_noise: bool
    timing: TimingSettings

    @property
    def outline(self) -> PulsarMetadata:
        """Former name of `metadata`."""
        return self.metadata

    @property
    def parts(self) -> tuple[Part, ...]:
        """Former name of `signals`."""
        return self.signals

    @property
    def white_slots(self) -> list[int]:
        """Former name of `white_indices`."""
        return self.white_indices

    @cached_property
    def processes(self) -> tuple[Process, ...]:
        return tuple(part for part in self.signals if isinstance(part, Process))

    @property
    def delays(self) -> tuple[Delay, ...]:
        return tuple(part for part in self.signals if isinstance(part, Delay))

    @property
    def ecorrs(self) -> tuple[Ecorr, ...]:
        return tuple(part for part in self.signals if isinstance(part, Ecorr))

    @property
    def white_indices(self) -> list[int]:
        by_backend = [slot for terms in self.white.values() for slot in terms.values()]
        return list(dict.fromkeys([*by_backend, *(int(ecorr.indices[0]) for ecorr in self.ecorrs)]))

    def white_noise(self, pulsar: Pulsar) -> WhiteNoise:
        return WhiteNoise(self.white, pulsar, self.ecorrs)

    def selection_summary(self, part: Part) -> SelectionSummary:
        kinds = {Process: "noise", Delay: "events", Ecorr: "ecorr"}
        return self.metadata.reaches.get(f"{kinds[type(part)]}.{part.name}") or self.metadata.reaches[part.name]

    reach = selection_summary


@dataclass(frozen=True, eq=False)
class Model:
    pulsars: tuple[PulsarModel, ...]
    commons: tuple[CommonProcess, ...]
    parameters: Parameters
    span_s: float
    findings: tuple[Finding, ...] = ()  # about parts that do not fit the data
    # The values at which the reduced engine takes the power above a continuous spectrum's last harmonic as fixed noise.
    high_frequency_values: Vector | None = None
    spectrum_followed: str = ""  # how a pilot has changed the continuous spectra's quadrature, in words

    @property
    def toa_count(self) -> int:
        return sum(pulsar.metadata.toa_count for pulsar in self.pulsars)

    @property
    def positions(self) -> Matrix:
        return np.array([pulsar.metadata.position for pulsar in self.pulsars])

    @property
    def readings(self) -> dict[str, Reading]:
        return {each.metadata.name: each.metadata.reading for each in self.pulsars if each.metadata.reading}

    @property
    def background(self) -> CommonProcess:
        """[model.gw], which a detection tests. Any other common process is noise to it."""
        return next(common for common in self.commons if common.process.name == "gw")

    def processes(self) -> list[Process]:
        own = [process for pulsar in self.pulsars for process in pulsar.processes]
        return [common.process for common in self.commons] + own

    def timing_basis(self, index: int, pulsar: Pulsar) -> TimingBasis:
        processes = [*self.pulsars[index].processes, *(common.process for common in self.commons)]
        return timing_basis(pulsar, self.pulsars[index].timing, any(p.basis.continuous for p in processes))
