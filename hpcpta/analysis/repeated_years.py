"""Says which of a real array's observations its future repeats, and warns of telescopes that those lack."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.analysis.joined_mocks import RealArrays
from hpcpta.analysis.real_mocks import Real
from hpcpta.analysis.study_file import Point
from hpcpta.data.pulsar import Labels
from hpcpta.findings import Finding, warning
from hpcpta.mock.future import RealPulsar
from hpcpta.mock.future_settings import FutureSettings, for_pulsar
from hpcpta.quantities import DAY_S, YEAR_S, Indices

MOSTLY = 0.9  # the share of a year's TOAs from which they count as almost all
YEARS_BEFORE = 3  # with which a repeated year is compared
MUCH = 0.25  # of a pulsar's weight in those years, which is the sum of 1 / error^2
HARDLY = 0.1  # of a telescope's yearly weight in them. A year with less lacks that telescope


@dataclass(frozen=True)
class RepeatedYear:
    """The year of one pulsar's observations that its future repeats."""

    pulsar: str  # as [mock] knows it
    array: str  # "" unless arrays are joined
    last_mjd: float
    observations: int
    toas: int
    median_error_s: float
    telescopes: dict[str, float]  # each one's share of the TOAs, the largest first. A backend stands for an unnamed one
    is_from_one_telescope: bool  # whether one named telescope has almost all its TOAs
    has_lapsed: bool  # whether the pulsar's data end over a year before the array's
    lacking: dict[str, float]  # the telescopes that it lacks, with their shares of the weight before, the largest first
    better_mjd: int | None  # the end of the last year that has the first of those

    @property
    def label(self) -> str:
        """The pulsar's name, with its array's where arrays are joined."""
        return f"{self.pulsar} ({self.array})" if self.array else self.pulsar


def repeated_years(real: Real, points: Sequence[Point]) -> list[RepeatedYear]:
    """Return each year that any of these points repeats: of each pulsar, or of each joined array's part of it."""
    futures = {
        repr((mock.repeat_until_mjd, mock.cadence_factor)): mock
        for mock in (point.mock for point in points)
        if isinstance(mock, FutureSettings) and not mock.replaces_schedule
    }
    years: list[RepeatedYear] = []
    for array_name, array in (real.arrays if isinstance(real, RealArrays) else {"": real}).items():
        names = real.dataset.joined_names(array_name) if isinstance(real, RealArrays) else {}
        now_s = array.now_s
        for member in array.members:
            name = names.get(member.pulsar.name, member.pulsar.name)
            by_end = {
                for_pulsar(future.repeat_until_mjd, name, math.inf): future
                for future in futures.values()
                if for_pulsar(future.cadence_factor, name, 1.0)
            }
            distinct = (_year_of(member, future, name, array_name, now_s) for future in by_end.values())
            years += {year.last_mjd: year for year in distinct}.values()
    return years


def lacking_telescopes(real: Real, points: Sequence[Point]) -> Iterator[Finding]:
    """Yield a warning if a year that these points repeat lacks a telescope that had carried its pulsar."""
    with_future = [point for point in points if isinstance(point.mock, FutureSettings) and point.mock.extra_years]
    if not (years := [year for year in repeated_years(real, with_future) if year.lacking]):
        return
    cases = [
        f"{year.label} lacks {' and '.join(f'{name} ({share:.0%})' for name, share in year.lacking.items())}"
        for year in years
    ]
    ends = {year.pulsar: year.better_mjd for year in years}
    table = ", ".join(f"{json.dumps(name)} = {mjd}" for name, mjd in ends.items())
    problem = (
        f"The year that the future repeats lacks a telescope, or keeps under {HARDLY:.0%} of its yearly weight, though "
        f"it had this share of the pulsar's weight in the {YEARS_BEFORE} years before: {'; '.join(cases)}"
    )
    hint = f"If those telescopes still observe, put under [mock]: repeat_until_mjd = {{ {table} }}"
    yield warning("lacking_telescope", f"{problem}. {hint}")


def _year_of(member: RealPulsar, future: FutureSettings, name: str, array: str, now_s: float) -> RepeatedYear:
    """Return the summary of the year that a real pulsar repeats, in an array whose last TOA is at `now_s`."""
    pulsar = member.pulsar
    year = member.repeated_year(future, name)
    sources = np.where(member.telescopes == "", pulsar.backends, member.telescopes)
    shares = {source: count / len(year.rows) for source, count in Counter(sources[year.rows].tolist()).most_common()}
    largest = next(iter(shares))
    end_s = float(pulsar.toas_s[year.rows].max())
    ages_years = (end_s - pulsar.toas_s) / YEAR_S
    before = np.flatnonzero((ages_years >= 1) & (ages_years < 1 + YEARS_BEFORE))
    lacking = _lacking(member, sources, year.rows, before)
    of_first = before[sources[before] == next(iter(lacking))] if lacking else None
    return RepeatedYear(
        pulsar=name,
        array=array,
        last_mjd=end_s / DAY_S,
        observations=year.count,
        toas=len(year.rows),
        median_error_s=float(np.median(pulsar.errors_s[year.rows])),
        telescopes=shares,
        is_from_one_telescope=bool(largest) and shares[largest] >= MOSTLY and largest in member.telescopes,
        has_lapsed=bool(now_s - pulsar.toas_s.max() > YEAR_S),
        lacking=lacking,
        better_mjd=None if of_first is None else math.floor(pulsar.toas_s[of_first].max() / DAY_S) + 1,
    )


def _lacking(member: RealPulsar, sources: Labels, year: Indices, before: Indices) -> dict[str, float]:
    """Return the telescopes that had much of the weight of the TOAs `before` and hardly any in `year`, with that share.

    Where a backend stands for its telescope, a better one may have replaced it. So it counts only if the year has
    less weight than the years before.
    """
    weights = member.pulsar.errors_s**-2.0
    total = weights[before].sum()
    has_lost_weight = weights[year].sum() < total / YEARS_BEFORE
    lacking = {}
    for source in np.unique(sources[before]).tolist():
        then, now = (weights[rows][sources[rows] == source].sum() for rows in (before, year))
        is_gone = now < HARDLY * then / YEARS_BEFORE and (has_lost_weight or source in member.telescopes)
        if source and is_gone and then >= MUCH * total:
            lacking[source] = float(then / total)
    return dict(sorted(lacking.items(), key=lambda item: -item[1]))
