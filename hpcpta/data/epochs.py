"""Epochs: the TOAs of one observation, which share their ECORR.

An observation's TOAs arrive at the site together. Their barycentric times have the dispersion delay taken off, which
at 150 MHz spreads them over many seconds.
"""

import numpy as np

from hpcpta.quantities import DAY_S, Indices, Vector

EPOCH_S = 1.0  # An epoch holds the TOAs that follow its first by less than this, as in enterprise and PINT.
# The next four control how the dispersion is recognised in a file that has no site arrival times.
LOW_MHZ = 600.0  # Above this, a band's sweep stays under EPOCH_S up to a DM of 87, however wide the band is.
LONGEST_STEP_S = 120.0  # between neighbouring channels: more than the sweep from 110 to 190 MHz at a DM of 500
MISFIT_S = 0.1  # allowed between such a step and the dispersion law: a few turns of a millisecond pulsar
LEAST_STEPS = 3  # that must follow the law. Any single step fits some DM


def epochs_of(times_s: Vector, members: Indices) -> list[Indices]:
    """Group these TOAs into epochs: two or more that lie within a second of the group's first."""
    order = members[np.argsort(times_s[members], kind="stable")]
    times = times_s[order] - times_s[order[:1]].sum()
    ends = np.searchsorted(times, times + EPOCH_S).tolist()
    epochs = []
    start = 0
    while start < len(order):
        if ends[start] - start > 1:
            epochs.append(order[start : ends[start]])
        start = ends[start]
    return epochs


def close_pairs(times_s: Vector) -> tuple[Indices, Indices]:
    """Return the earlier and the later TOA of each pair of neighbours in time that are under a second apart."""
    order = np.argsort(times_s, kind="stable")
    is_close = np.diff(times_s[order]) < EPOCH_S
    return order[:-1][is_close], order[1:][is_close]


def epoch_times(toas_s: Vector, site_toas_s: Vector | None, radio_mhz: Vector | None) -> Vector:
    """Return the times by which a pulsar's TOAs are grouped into epochs.

    These are the arrival times at the site, if the dispersion delay varies by a second or more within any observation.
    Otherwise they are `toas_s` itself. The two then differ only for TOAs that were recorded about a second apart, where
    either choice is arbitrary, and `toas_s` gives the epochs with which enterprise fitted the published ECORRs.
    """
    if site_toas_s is None or not _are_site_times(site_toas_s, toas_s):
        if radio_mhz is None:
            return toas_s
        site_toas_s = toas_s + _dispersion_delays_s(toas_s, radio_mhz)
    delays_s = site_toas_s - toas_s
    spread_s = max(_widest_spread_s(delays_s, site_toas_s), _widest_spread_s(delays_s, toas_s))
    return site_toas_s if spread_s >= EPOCH_S else toas_s


def _are_site_times(site_toas_s: Vector, toas_s: Vector) -> bool:
    """Return False for a column that only fills its place in a file, with zeros, NaN or a copy of the TOAs."""
    if site_toas_s.shape != toas_s.shape or np.array_equal(site_toas_s, toas_s):
        return False
    return bool((abs(site_toas_s - toas_s) < DAY_S).all())


def _widest_spread_s(delays_s: Vector, times_s: Vector) -> float:
    """Return the widest range of the delays within a run of TOAs that follow each other by under a second."""
    order = np.argsort(times_s, kind="stable")
    starts = np.flatnonzero(np.diff(times_s[order], prepend=-np.inf) >= EPOCH_S)
    return float(np.max(np.maximum.reduceat(delays_s[order], starts) - np.minimum.reduceat(delays_s[order], starts)))


def _dispersion_delays_s(toas_s: Vector, radio_mhz: Vector) -> Vector:
    """Return the delays, sweep / f^2, that were taken off the TOAs, as their own pattern shows; or else zeros.

    Dedispersed channels of one observation follow each other from the lowest frequency up, by steps of
    sweep (1 / f1^2 - 1 / f2^2). The pattern counts if most steps between low-frequency TOAs fit one sweep.
    """
    no_delays = np.zeros(len(toas_s))
    per_sweep = np.where(radio_mhz > 0, radio_mhz, np.inf) ** -2.0  # tempo2 writes 0 for an infinite frequency
    low = np.flatnonzero(per_sweep > LOW_MHZ**-2)
    low = low[np.argsort(toas_s[low], kind="stable")]
    steps_s = np.diff(toas_s[low])
    steps_per_sweep = -np.diff(per_sweep[low])
    is_step = (steps_s < LONGEST_STEP_S) & (steps_per_sweep > 0)
    steps_s = steps_s[is_step]
    steps_per_sweep = steps_per_sweep[is_step]
    if len(steps_s) < LEAST_STEPS:
        return no_delays
    fits = abs(steps_s - np.median(steps_s / steps_per_sweep) * steps_per_sweep) < MISFIT_S
    if fits.sum() < LEAST_STEPS or fits.mean() <= 0.5:
        return no_delays
    return np.asarray(steps_s[fits].sum() / steps_per_sweep[fits].sum() * per_sweep)
