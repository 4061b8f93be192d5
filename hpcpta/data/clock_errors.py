"""Estimates how far off TOAs are where a clock was not measured, and refuses them if that matters beside their errors.

A clock file is its own best guide. What the clock did over some number of days within its record is what it may have
done over as many days beyond the record's end, or within a gap.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcpta.findings import Finding, refusal
from hpcpta.quantities import Mask, Matrix, Vector

# Missing corrections matter if they would add this much to chi-squared, which makes them a signal of two sigma.
TOLERATED_CHI_SQUARED = 4.0
# Many files start with a made-up row from before pulsars were known, or end with one far beyond the row before it.
EARLIEST_MJD = 39000
PLACEHOLDER_DAYS = 1000
# A short file whose values often repeat lists settings, such as cable delays, and each holds until the next. Those of
# Jodrell Bank and LEAP have 8 to 23 rows, of which 36 to 57% repeat the one before.
MOST_SETTINGS = 50
LEAST_SHARE_OF_REPEATS = 0.3
# Rows this far apart, and this many times further apart than is usual in their file, leave a gap. The observatories'
# records have many breaks of up to three months, across which every release interpolates.
GAP_DAYS = 100
GAP_SPACINGS = 5
# A clock's wander is measured over the nearest part of its record: this many days, or else four times the lag.
NEAREST_DAYS = 1000
PROBES = 200  # evenly spaced dates at which it is measured
# Without any file: the published offsets of the observatories' masers are 0.1 to 25 us, and that of GPS is under 10 ns.
SITE_CLOCK_ERROR_S = 1e-5
GPS_CLOCK_ERROR_S = 1e-8
# UT1 drifts from UTC by about 1 ms a day and is kept within 0.9 s of it, while a telescope moves at up to 465 m/s.
UT1_DRIFT_S_PER_DAY = 1e-3
UT1_LIMIT_S = 0.9
EQUATOR_SPEED_OVER_C = 1.55e-6

GET_CLOCKS = "Get the IPTA's latest pulsar-clock-corrections, and name their folder as clock under [data]"


@dataclass(frozen=True)
class ClockError:
    """One cause for which some TOAs lack a measured correction."""

    cause: str
    cure: str
    errors_s: Vector  # an estimate for each TOA of the pulsar, and zero for one that is not concerned

    def chi_squared(self, toa_errors_s: Vector) -> float:
        """Return what the missing clock corrections would add to chi-squared: the sum of (error / TOA error)^2."""
        return float(np.sum((self.errors_s / toa_errors_s) ** 2))


def would_matter(clock_errors: Sequence[ClockError], toa_errors_s: Vector) -> bool:
    """Return whether the missing clock corrections would add more than the tolerated amount to chi-squared."""
    return sum(error.chi_squared(toa_errors_s) for error in clock_errors) > TOLERATED_CHI_SQUARED


def clock_findings(clock_errors: Sequence[ClockError], toa_errors_s: Vector, mjds: Vector) -> list[Finding]:
    """Return one refusal if the missing clock corrections matter beside the TOAs' errors, and else nothing."""
    if not would_matter(clock_errors, toa_errors_s):
        return []
    least = min(TOLERATED_CHI_SQUARED, max(error.chi_squared(toa_errors_s) for error in clock_errors))
    culprits = [error for error in clock_errors if error.chi_squared(toa_errors_s) >= least]
    worst_s = np.max([error.errors_s for error in culprits], axis=0)
    dates = mjds[worst_s > 0]
    causes = ", and ".join(dict.fromkeys(error.cause for error in culprits))
    toas = f"{len(dates)} TOA(s), from MJD {dates.min():.0f} to {dates.max():.0f},"
    effect = f"{toas} may be off by about {1e6 * worst_s.max():.2g} us, which matters beside their errors"
    hints = ". ".join(dict.fromkeys(error.cure for error in culprits))
    otherwise = " Or leave them out with mjd_range under [data]." if len(dates) < len(mjds) else ""
    return [refusal("clock", f"{causes}. So {effect}. {hints}.{otherwise}")]


def missing_file(name: str, place: str, toas: Mask) -> ClockError:
    """Describe a clock file that these TOAs need, and that is absent. `place` says where it was looked for."""
    error_s = GPS_CLOCK_ERROR_S if name == "gps2utc.clk" else SITE_CLOCK_ERROR_S
    return ClockError(f"the clock file {name} {place}", GET_CLOCKS, np.where(toas, error_s, 0.0))


def outside_record(name: str, table: Matrix, mjds: Vector, toas: Mask, is_measured: bool = True) -> list[ClockError]:
    """Describe those of these TOAs that lie before a clock file's record, after it, or in a gap.

    `table` has the file's rows of MJD and seconds, in order. It is taken to be interpolated, and held at its ends.
    A time standard is defined and not measured, so its file has no gaps, and its last row is a true forecast.
    """
    is_measured = is_measured and not _lists_settings(table)
    record = _without_placeholders(table) if is_measured else table
    first, last = record[[0, -1], 0]
    # On the way to a placeholder, the applied correction leaves the last measured one.
    drift_s = np.interp(mjds, *table.T) - np.interp(mjds, *record.T)
    ends = (
        (f"starts at MJD {first:.0f}", first - mjds, np.column_stack([-record[::-1, 0], record[::-1, 1]])),
        (f"ends at MJD {last:.0f}", mjds - last, record),
    )
    clock_errors = []
    for what, days_beyond, leading_up in ends:
        if (beyond := toas & (days_beyond > 0)).any():
            errors_s = np.zeros(len(mjds))
            errors_s[beyond] = np.hypot(_wander_s(leading_up, days_beyond[beyond]), drift_s[beyond])
            clock_errors.append(ClockError(f"the clock file {name} {what}", GET_CLOCKS, errors_s))
    return clock_errors + (_in_gaps(name, record, mjds, toas) if is_measured and len(record) > 2 else [])


def beyond_earth_rotation(mjds: Vector, toas: Mask, last_mjd: float, cure: str) -> ClockError:
    """Describe those of these TOAs that follow the table of the Earth's rotation, whose last row is then held."""
    ut1_error_s = np.clip(UT1_DRIFT_S_PER_DAY * (mjds - last_mjd), 0, UT1_LIMIT_S)
    cause = f"the table of the Earth's rotation ends at MJD {last_mjd:.0f}"
    return ClockError(cause, cure, np.where(toas, EQUATOR_SPEED_OVER_C * ut1_error_s, 0.0))


def _lists_settings(table: Matrix) -> bool:
    """Return whether a clock file's rows of (MJD, seconds) list settings, like cable delays, and not measurements."""
    repeats = int(np.count_nonzero(np.diff(table[:, 1]) == 0))
    return len(table) <= MOST_SETTINGS and repeats >= LEAST_SHARE_OF_REPEATS * (len(table) - 1)


def _without_placeholders(table: Matrix) -> Matrix:
    """Return a clock file's rows of (MJD, seconds), without a made-up first or last row far from the others.

    A file of two rows states a constant or a drift, and has no placeholder.
    """
    if len(table) > 2 and table[-1, 0] - table[-2, 0] > PLACEHOLDER_DAYS:
        table = table[:-1]
    if len(table) > 2 and table[0, 0] < EARLIEST_MJD:
        table = table[1:]
    return table


def _wander_s(record: Matrix, lags_days: Vector) -> Vector:
    """Return how far a clock wanders over each lag: the median of |c(t + lag) - c(t)| near the end of its record.

    `record` has rows of (MJD, correction c in seconds). The median passes over a clock's rare resets.
    """
    lags = np.geomspace(lags_days.min(), lags_days.max(), 8)
    changes_s = []
    for lag in lags:
        start_s, _, end_s, scale = _stretches(record, lag)
        changes_s.append(scale * np.median(abs(end_s - start_s)))
    return np.interp(lags_days, lags, changes_s)


def _in_gaps(name: str, record: Matrix, mjds: Vector, toas: Mask) -> list[ClockError]:
    """Return a ClockError for each gap in a clock file's record that holds some of these TOAs.

    Interpolating across a gap errs as a random walk with fixed ends does: by 2 e sqrt(x (1 - x)) at the share x of the
    gap, where e is the typical error in the middle of a stretch of that length elsewhere in the record.
    """
    spacings = np.diff(record[:, 0])
    clock_errors = []
    for row in np.flatnonzero(spacings > max(GAP_DAYS, GAP_SPACINGS * np.median(spacings))):
        first, last = record[row : row + 2, 0]
        if not (inside := toas & (mjds > first) & (mjds < last)).any():
            continue
        before = record[: row + 1]
        after = np.column_stack([-record[:row:-1, 0], record[:row:-1, 1]])
        start_s, middle_s, end_s, scale = _stretches(max(before, after, key=len), last - first)
        largest_s = scale * np.median(abs(middle_s - (start_s + end_s) / 2))
        share = np.where(inside, (mjds - first) / (last - first), 0.0)
        cause = f"the clock file {name} has a gap from MJD {first:.0f} to {last:.0f}"
        clock_errors.append(ClockError(cause, GET_CLOCKS, 2 * largest_s * np.sqrt(share * (1 - share))))
    return clock_errors


def _stretches(record: Matrix, lag_days: float) -> tuple[Vector, Vector, Vector, float]:
    """Return a clock's corrections at the starts, middles and ends of stretches of `lag_days` near its record's end.

    A record that is too short gives shorter stretches. The last value scales their wander up, as a random walk's.
    """
    first, last = record[[0, -1], 0]
    length = min(lag_days, (last - first) / 2)
    starts = np.linspace(max(first, last - max(NEAREST_DAYS, 4 * length)), last - length, PROBES)
    start_s, middle_s, end_s = (np.interp(starts + share * length, *record.T) for share in (0, 0.5, 1))
    return start_s, middle_s, end_s, float(np.sqrt(lag_days / length)) if length else 1.0
