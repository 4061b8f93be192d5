"""A real array's positions, dates, errors and timing models, carried on into the future."""

import hashlib
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcpta.data.dictionary import NoiseDictionary, count_keys, key_of
from hpcpta.data.pulsar import DEFAULT_DISTANCE_KPC, Labels, Pulsar
from hpcpta.data.size_limits import require_within
from hpcpta.errors import InputError
from hpcpta.mock.future_settings import EvenToas, FutureSettings, NewPulsars, for_pulsar
from hpcpta.mock.future_timing import NO_ROW, ContinuedTiming
from hpcpta.mock.last_year import LastYear, telescopes_of
from hpcpta.mock.schedule import BACKEND, stream
from hpcpta.model.settings import ModelSettings
from hpcpta.quantities import DAY_S, YEAR_S, Indices, Vector

FUTURE_FLAG = "mock_observation"  # the number of a future TOA's observation. A real TOA has ""
LEAST_DATES = 8  # with which a new pulsar joins, so that a quadratic and an annual term leave something


@dataclass(frozen=True)
class RealPulsar:
    """What a mock keeps of a real pulsar."""

    pulsar: Pulsar  # without residuals, design matrix or further columns
    timing: ContinuedTiming | None  # None for a quadratic
    columns: Mapping[str, Vector]  # which [model.timing] may name
    telescopes: Labels  # of each TOA
    digest: str  # of all that its file has

    @classmethod
    def of(cls, pulsar: Pulsar) -> "RealPulsar":
        """Return the parts of a pulsar that its future is made from."""
        timing = None if pulsar.design is None else ContinuedTiming.of(pulsar)
        telescopes = telescopes_of(pulsar)
        schedule = _rescheduled(pulsar, np.arange(len(pulsar.toas_s)), pulsar.toas_s, pulsar.errors_s)
        return cls(replace(schedule, reading=pulsar.reading), timing, pulsar.columns, telescopes, pulsar.digest())

    def repeated_year(self, future: FutureSettings, name: str) -> LastYear:
        """Return the year that `future` repeats, which knows the pulsar by this name.

        Raises:
            InputError: The pulsar has no TOA by its `repeat_until_mjd`.
        """
        toas_s = self.pulsar.toas_s
        until_s = for_pulsar(future.repeat_until_mjd, name, math.inf) * DAY_S
        if until_s < toas_s.min():
            problem = f"{name} has no TOA by MJD {until_s / DAY_S:g}, since its first is at {toas_s.min() / DAY_S:.0f}"
            raise InputError(f"mock.repeat_until_mjd: {problem}. Give a later MJD, or a table by pulsar.")
        return LastYear.of(toas_s, self.telescopes, self.timing.bin_of_toas() if self.timing else None, until_s)


@dataclass(frozen=True)
class Schedule:
    """A pulsar with its future TOAs and no residuals. Its design matrix may be large, so it is made on demand."""

    pulsar: Pulsar  # without the design matrix
    real: RealPulsar | None = None  # None for a new pulsar
    rows: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # the real TOA that each future one repeats
    repeats: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # and in which repeat of the last year

    def blank(self) -> Pulsar:
        """Return the pulsar with its timing model carried on to all its TOAs."""
        if not (self.real and self.real.timing):
            return self.pulsar
        return replace(self.pulsar, design=self.real.timing.design(self.pulsar, self.rows, self.repeats))


@dataclass(frozen=True)
class RealArray:
    """A real array's pulsars and noise dictionary, from which mocks of its future are drawn."""

    members: Sequence[RealPulsar]
    dictionary: NoiseDictionary | None
    left_out: frozenset[str] = frozenset()  # the pulsars of its files that are not used

    @classmethod
    def of(cls, members: Sequence[RealPulsar], dictionary: NoiseDictionary | None) -> "RealArray":
        """Return the real array, with an EFAC of 1 for the future backend added to its noise dictionaries."""
        names = [member.pulsar.name for member in members]
        members = [
            replace(member, pulsar=replace(member.pulsar, noise=_with_future_efacs(member.pulsar.noise, [name])))
            for member, name in zip(members, names, strict=True)
        ]
        return cls(members, dictionary and replace(dictionary, entries=_with_future_efacs(dictionary.entries, names)))

    @property
    def pulsars(self) -> list[Pulsar]:
        """The real pulsars' dates and errors."""
        return [member.pulsar for member in self.members]

    @property
    def now_s(self) -> float:
        """The time of the last real TOA, at which the future begins."""
        return max(float(pulsar.toas_s.max()) for pulsar in self.pulsars)

    @property
    def span_s(self) -> float:
        """The time from the first real TOA to the last."""
        return self.now_s - min(float(pulsar.toas_s.min()) for pulsar in self.pulsars)

    def file_digests(self) -> list[str]:
        """Return a hash of each pulsar as its file has it, with its design matrix."""
        return [member.digest for member in self.members]

    def digest(self) -> str:
        """Return a hash of the real array's dates, errors and noise dictionaries, which a resumed study compares."""
        entries = [*(pulsar.noise for pulsar in self.pulsars), self.dictionary.entries if self.dictionary else {}]
        of_pulsars = [(pulsar.name, pulsar.digest()) for pulsar in self.pulsars]
        of_noise = [sorted(dictionary.items()) for dictionary in entries]
        return hashlib.sha256(repr((of_pulsars, of_noise)).encode()).hexdigest()[:32]

    def schedules(self, future: FutureSettings, names: Mapping[str, str] | None = None) -> list[Schedule]:
        """Return the real pulsars with their future TOAs, and then the new pulsars that have enough TOAs by then.

        `names` gives the names under which `future` knows the pulsars, where those are not their own.
        """
        now_s = self.now_s
        if future.replaces_schedule:
            planned = _even_toas(future.even_toas, now_s, future.extra_years)
            schedules = [_extended(member, planned) for member in self.members]
        else:
            known_as = [(names or {}).get(pulsar.name, pulsar.name) for pulsar in self.pulsars]
            schedules = [
                _carried_on(member, name, now_s, future) for member, name in zip(self.members, known_as, strict=True)
            ]
        for group_name, group in future.groups().items():
            years = future.extra_years - group.after_years
            if group.dates(years) < (LEAST_DATES if group_name else 4):
                continue
            planned = _even_toas(group, now_s + group.after_years * YEAR_S, years)
            for index, name in enumerate(group.names(group_name)):
                position = _new_position(group, group_name, index, future.seed)
                schedules.append(
                    Schedule(Pulsar(name, "[mock]", position, distance_kpc=DEFAULT_DISTANCE_KPC, **planned))
                )
        return schedules

    def model_settings(self, settings: ModelSettings, future: FutureSettings, names: Sequence[str]) -> ModelSettings:
        """Return [model] for the pulsars of these names: with new pulsars' own noise, and no table of an absent one."""
        groups = future.groups().items()
        own = {name: group.noise for key, group in groups if key for name in group.names(key)}
        absent = (self.left_out | set(future.new_names())) - set(names)
        tables = {name: table for name, table in (own | settings.pulsars).items() if name not in absent}
        return settings.model_copy(update={"pulsars": tables})


def without_counted_processes(pulsar: Pulsar, settings: ModelSettings) -> Pulsar:
    """Return a new pulsar with a dictionary that has no frequencies for any process that takes its count from one."""
    processes = settings.of_pulsar(pulsar.name).processes()
    counted = [name for name, table in processes.items() if table.frequencies == "from-noise"]
    return replace(pulsar, noise={count_keys(pulsar.name, name)[0]: None for name in counted})


def _new_position(group: NewPulsars, group_name: str, index: int, seed: int) -> Vector:
    """Return a new pulsar's unit vector: as stated, or at random within its group's band of declination."""
    if group.ra_deg is not None and not isinstance(group.dec_deg, list):
        ra = np.radians(group.ra_deg)
        dec = np.radians(group.dec_deg)
    elif group_name:
        rng = stream(seed, 0, index, zlib.crc32(group_name.encode()))
        ra = rng.uniform(0, 2 * np.pi)
        dec = np.arcsin(rng.uniform(*np.sin(np.radians(group.dec_deg))))
    else:
        direction = stream(seed, 0, index).standard_normal(3)
        return direction / np.linalg.norm(direction)
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def _even_toas(even: EvenToas, start_s: float, years: float) -> dict[str, Any]:
    """Return the columns of evenly spaced TOAs over so many years from `start_s`, by the names of Pulsar's fields."""
    dates = np.arange(1, even.dates(years) + 1).repeat(len(even.freq_mhz))
    return {
        "toas_s": start_s + even.cadence_days * DAY_S * dates,
        "residuals_s": np.zeros(len(dates)),
        "errors_s": np.full(len(dates), even.error_ns * 1e-9),
        "backends": np.full(len(dates), BACKEND),
        "radio_mhz": np.resize(np.array(even.freq_mhz, dtype=float), len(dates)),
        "flags": {FUTURE_FLAG: dates.astype(str)},
    }


def _extended(real: RealPulsar, planned: dict[str, Any]) -> Schedule:
    """Return a real pulsar with planned TOAs appended. `planned` is from `_even_toas`."""
    pulsar = real.pulsar
    count = len(planned["toas_s"])
    past = {key: getattr(pulsar, key) for key in planned.keys() - {"flags"} if getattr(pulsar, key) is not None}
    joined: dict[str, Any] = {key: np.append(values, planned[key]) for key, values in past.items()}
    flags = {name: np.append(values, np.full(count, "")) for name, values in pulsar.flags.items()}
    flags[FUTURE_FLAG] = np.append(np.full(len(pulsar.toas_s), ""), planned["flags"][FUTURE_FLAG])
    extended = replace(
        pulsar,
        **joined,
        flags=flags,
        extras={"stoas": np.append(pulsar.epoch_times_s, planned["toas_s"])},
        ecorr_toas={name: np.append(marks, np.zeros(count, bool)) for name, marks in pulsar.ecorr_toas.items()},
        columns={name: np.append(values, np.zeros(count)) for name, values in real.columns.items()},
        file_backends=pulsar.backends_in_file(),
    )
    return Schedule(extended, real, np.full(count, NO_ROW), np.zeros(count, np.intp))


def _carried_on(real: RealPulsar, name: str, now_s: float, future: FutureSettings) -> Schedule:
    """Return a real pulsar with its last year repeated from `now_s`, under the factors that `name` has in `future`."""
    pulsar = real.pulsar
    past = len(pulsar.toas_s)
    cadence_factor = for_pulsar(future.cadence_factor, name, 1.0)
    year = real.repeated_year(future, name)
    count = past + len(year.rows) * future.extra_years * cadence_factor
    require_within("TOAs in a pulsar", round(count), f"pulsar {name}", "Lower extra_years or cadence_factor.")
    copies = year.repeated(future.extra_years, cadence_factor)
    rows = np.append(np.arange(past), copies.rows)
    errors_s = np.append(pulsar.errors_s, pulsar.errors_s[copies.rows] * for_pulsar(future.error_factor, name, 1.0))
    carried = _rescheduled(pulsar, rows, np.append(pulsar.toas_s, now_s + copies.ahead_s), errors_s)
    flags = {**carried.flags, FUTURE_FLAG: np.append(np.full(past, ""), copies.observations.astype(str))}
    columns = {key: values[rows] for key, values in real.columns.items()}
    return Schedule(replace(carried, flags=flags, columns=columns), real, copies.rows, copies.repeats)


def _rescheduled(pulsar: Pulsar, rows: Indices, toas_s: Vector, errors_s: Vector) -> Pulsar:
    """Return a pulsar without residuals, whose TOAs are copies of these rows, with new times and errors."""
    radio_mhz = None if pulsar.radio_mhz is None else pulsar.radio_mhz[rows]
    observed = (toas_s, np.zeros(len(rows)), errors_s, pulsar.backends[rows], radio_mhz)
    flags = {name: values[rows] for name, values in pulsar.flags.items()}
    return Pulsar(
        pulsar.name,
        pulsar.source,
        pulsar.position,
        *observed,
        noise=pulsar.noise,
        distance_kpc=pulsar.distance_kpc,
        flags=flags,
        extras={"stoas": toas_s + (pulsar.epoch_times_s - pulsar.toas_s)[rows]},
        ecorr_toas={name: marks[rows] for name, marks in pulsar.ecorr_toas.items()},
        file_backends=pulsar.backends_in_file(),
    )


def _with_future_efacs(entries: Mapping[str, object], names: Sequence[str]) -> dict[str, object]:
    """Return a noise dictionary with an EFAC of 1 for the future backend, for each of these pulsars that it has."""
    covered = filter(NoiseDictionary("", entries).covers, names)
    return {key_of(name, BACKEND, "efac"): 1.0 for name in covered} | dict(entries)
