"""An array's sensitivity curves, as Hazboun, Romano & Smith (2019) define them, and the units of a background."""

import math
from collections.abc import Iterable

import numpy as np

from hpcpta.errors import InputError
from hpcpta.model.correlations import hellings_downs
from hpcpta.quantities import Array, Matrix, Vector

HUBBLE = 67.4  # in km/s/Mpc, from Planck 2018
KM_PER_MPC = 3.0856775814913673e19
PER_DECADE = 120  # of a curve's frequencies
# The mean of h+^2 + hx^2 over a binary's inclination, in units of h0^2.
MEAN_OVER_INCLINATION = 4 / 5
REFERENCE_RANGE_NHZ = (1e-3, 1e6)


def require_nanohertz(reference_nhz: Iterable[float]) -> None:
    """Raise InputError unless each of these frequencies of --reference-nhz can be meant in nanohertz."""
    for nhz in reference_nhz:
        if not REFERENCE_RANGE_NHZ[0] <= nhz <= REFERENCE_RANGE_NHZ[1]:
            raise InputError(f"--reference-nhz: {nhz:g} is out of range. Give nanohertz, such as 31.7 for 1/yr.")


def curve_frequencies(span_s: float) -> Vector:
    """Return a curve's frequencies in Hz: from 1e-9 to 1e-7, and from half a decade lower if 1/2T is below that."""
    lowest = -9.0 if span_s < 0.5e9 else -9.5
    return np.logspace(lowest, -7, round(PER_DECADE * (-7 - lowest)) + 1)


def omega_gw(hz: Vector, strain: Array, hubble: float = HUBBLE) -> Array:
    """Return Omega_GW = 2 pi^2 f^2 h_c^2 / (3 H0^2), for a Hubble constant in km/s/Mpc."""
    return 2 * math.pi**2 / 3 * (hz * strain * KM_PER_MPC / hubble) ** 2


def background_strain(hz: Vector, weights: Matrix, ends_s: Matrix, positions: Matrix) -> Vector:
    """Return the characteristic strain sqrt(f S_eff) of an array's sensitivity to a background.

    1/S_eff^2 is the sum over pairs of (T_ab / T) Gamma_ab^2 / (S_a S_b), where T_ab is the time for which both were
    timed, and S_a = 12 pi^2 f^2 N_a(f).

    Args:
        hz: The frequencies.
        weights: Each pulsar's 1/N(f), as (pulsars, frequencies).
        ends_s: Each pulsar's first and last TOA, as (pulsars, 2).
        positions: Their unit vectors.
    """
    first_s, last_s = ends_s.T
    overlaps = (np.minimum.outer(last_s, last_s) - np.maximum.outer(first_s, first_s)).clip(0) / np.ptp(ends_s)
    pairs = np.triu(overlaps * hellings_downs(positions) ** 2, 1)
    inverses = weights.clip(0) / (12 * math.pi**2 * hz**2)
    with np.errstate(divide="ignore"):
        return np.sqrt(hz / np.sqrt(np.einsum("af,af->f", inverses, pairs @ inverses)))


def source_strain(hz: Vector, weights: Matrix, ends_s: Matrix) -> Vector:
    """Return sqrt(f S_eff) for a circular binary, averaged over its place and orientation, with the pulsar terms.

    1/S_eff is 4/5 of the sum over pulsars of (T_a / T) / S_a. The arguments are those of `background_strain`.
    """
    shares = np.diff(ends_s)[:, 0] / np.ptp(ends_s)
    return np.sqrt(hz * 12 * math.pi**2 * hz**2 / (MEAN_OVER_INCLINATION * shares @ weights.clip(0)))


def source_amplitude(hz: Vector, strain: Array, span_s: float) -> Array:
    """Return the h of [model.cw] whose rms S/N is 1, given `source_strain`.

    The squared S/N is h0^2 T / S_eff, and h0 is twice the h of [model.cw] and enterprise.
    """
    return strain / np.sqrt(hz * span_s) / 2
