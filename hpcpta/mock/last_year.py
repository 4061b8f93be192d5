"""A real pulsar's last year of observations, and its repeats at another cadence."""

import math
from dataclasses import dataclass

import numpy as np

from hpcpta.data.pulsar import Labels, Pulsar
from hpcpta.mock.future_timing import NO_ROW
from hpcpta.quantities import DAY_S, YEAR_S, Indices, Vector

LONGEST_PAUSE_S = DAY_S / 2  # within one observation
GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples, less their whole parts, spread evenly over (0, 1) at any count.


@dataclass(frozen=True)
class Repeats:
    """Future TOAs, each of which is a copy of a real one."""

    rows: Indices  # the real TOA
    ahead_s: Vector  # the time from the end of the real data
    repeats: Indices  # which repeat of the last year it belongs to
    observations: Indices  # which observation it belongs to, counted over the whole future


@dataclass(frozen=True)
class LastYear:
    """The TOAs of the year up to a pulsar's last one, or its last by some date, grouped into observations."""

    rows: Indices  # of the TOAs, in the file's order
    ages_s: Vector  # the time from each to the last of them
    observations: Indices  # each one's observation, counted in order of time

    @classmethod
    def of(cls, toas_s: Vector, telescopes: Labels, dmx_bins: Indices | None, until_s: float) -> "LastYear":
        """Return a pulsar's last year by `until_s`, given each TOA's time, telescope, and DMX bin if it has any.

        An observation is one telescope's TOAs without a pause of half a day. Those that share a DMX bin are one too,
        since the bin needs all its radio frequencies.
        """
        ages_s = toas_s[toas_s <= until_s].max() - toas_s
        rows = np.flatnonzero((ages_s >= 0) & (ages_s < YEAR_S))
        telescopes = telescopes[rows]
        times_s = toas_s[rows]
        bins = np.full(len(rows), NO_ROW) if dmx_bins is None else dmx_bins[rows]
        order = np.lexsort((times_s, telescopes))
        shares_bin = (np.diff(bins[order]) == 0) & (bins[order][1:] != NO_ROW)
        follows = (np.diff(times_s[order]) < LONGEST_PAUSE_S) | shares_bin
        begins = np.append(True, ~follows | (telescopes[order][1:] != telescopes[order][:-1]))
        place_in_time = np.argsort(np.argsort(times_s[order][begins], kind="stable"))
        observations = np.empty(len(rows), dtype=np.intp)
        observations[order] = place_in_time[np.cumsum(begins) - 1]
        return cls(rows, ages_s[rows], observations)

    @property
    def count(self) -> int:
        """The count of observations."""
        return int(self.observations.max()) + 1

    def repeated(self, years: float, cadence_factor: float) -> Repeats:
        """Return the TOAs of so many further years, with `cadence_factor` times as many observations in each.

        Further copies of an observation fall between it and the one before. A fraction of a copy keeps evenly spread
        observations. More years or a larger factor only add TOAs, and move none.
        """
        last_ages_s = np.full(self.count, YEAR_S)
        np.minimum.at(last_ages_s, self.observations, self.ages_s)
        first_ages_s = np.zeros(self.count)
        np.maximum.at(first_ages_s, self.observations, self.ages_s)
        parts = [(self.rows[:0], self.ages_s[:0], self.rows[:0], self.rows[:0])]
        for year in range(math.ceil(years)):
            draws = (year * self.count + np.arange(self.count) + 0.5) * GOLDEN % 1
            for copy in range(math.ceil(cadence_factor)):
                shifts_s = np.full(self.count, copy * GOLDEN % 1 * YEAR_S / self.count)
                # A copy that would leave its year goes to that year's end, as far as it fits there.
                wraps = first_ages_s + shifts_s >= YEAR_S
                shifts_s[wraps] = np.maximum(shifts_s - YEAR_S, -last_ages_s)[wraps]
                ahead_s = (year + 1) * YEAR_S - self.ages_s - shifts_s[self.observations]
                kept = (draws < cadence_factor - copy)[self.observations] & (ahead_s <= years * YEAR_S)
                repeat = len(parts)
                observations = repeat * self.count + self.observations[kept]
                parts.append((self.rows[kept], ahead_s[kept], np.full(kept.sum(), repeat), observations))
        return Repeats(*map(np.concatenate, zip(*parts, strict=True)))


def telescopes_of(pulsar: Pulsar) -> Labels:
    """Return each TOA's telescope: as its file says, or else the start of a backend's name like NRT.NUPPI.1484.

    The Indian array's backends, like GM_GWB_1460_200_b0, are the GMRT's. Any other TOA has "".
    """
    if "telescope" in pulsar.extras:
        return pulsar.extras["telescope"].astype(str)
    parts = np.char.partition(pulsar.backends, ".")
    named = np.where(parts[:, 1] == ".", parts[:, 0], "")
    return np.where(np.char.startswith(pulsar.backends, "GM_"), "GMRT", named)
