"""Where the Sun, the planets and the pulsar are at each TOA: as its file says, or else from an analytic theory."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.quantities import DAY_S, Array, Matrix, Vector

AU_S = 499.00478383615643  # the astronomical unit in light seconds
MJD_ZERO = 2400000.5  # as a Julian date
PLANETS = 9  # from Mercury to Pluto, as enterprise stores them
EARTH = 2  # its index among them
STEP_S = 60.0  # TOAs this close share one call of the theory, and its velocities
# In radians, and as a share of the Sun's distance. enterprise has put some B-named pulsars 0.01 from their place.
MOST_MISMATCH = 0.03
ROUGH_STEP_S = 8 * DAY_S  # Steps this long put the Earth within 0.003 au.
KEPT_DATES = 100_000  # whose states of the Earth are kept, at 300 bytes each, since loading asks for them thrice


def with_geometry(pulsar: Pulsar, all_planets: bool = True) -> Pulsar:
    """Return the pulsar with the positions of the Sun, the planets and itself at each TOA.

    Whatever its file lacks comes from ERFA, which has no Pluto, and whose direction of the Sun is within 1e-5 of
    DE440's. Without `all_planets`, ERFA supplies only the Earth and the Sun.
    """
    theory = _geometry_of_theory(pulsar, all_planets, STEP_S)
    return replace(pulsar, **_merged(pulsar, theory) or theory)


def _has_earth_and_sun(pulsar: Pulsar) -> bool:
    """Return whether the pulsar's file has the positions of the Earth and the Sun at every TOA."""
    count = len(pulsar.toas_s)
    if pulsar.sun_ls is None or pulsar.planets_ls is None:
        return False
    if pulsar.sun_ls.shape != (count, 6) or pulsar.planets_ls.shape != (count, PLANETS, 6):
        return False
    return bool(np.isfinite(pulsar.sun_ls[:, :3] + pulsar.planets_ls[:, EARTH, :3]).all())


def _geometry_of_theory(pulsar: Pulsar, all_planets: bool, step_s: float) -> dict[str, Any]:
    """Return the theory's positions of the Sun and the planets, and the pulsar's fixed one, as the fields of Pulsar."""
    sun, planets = _from_theory(pulsar, all_planets, step_s)
    return {"sun_ls": sun, "planets_ls": planets, "directions": np.tile(pulsar.position, (len(sun), 1))}


def _merged(pulsar: Pulsar, theory: dict[str, Any]) -> dict[str, Any] | None:
    """Return the file's geometry with its gaps filled from the theory's, or None if the two disagree."""
    merged = dict(theory)
    for name, from_theory in theory.items():
        from_file = getattr(pulsar, name)
        if np.shape(from_file) == from_theory.shape:
            merged[name] = np.where(np.isfinite(from_file), from_file, from_theory)
    # Some files hold zeros, or have the pulsar in ecliptic coordinates and the planets in equatorial ones.
    angles, distances_ls = _sun_seen(**merged)
    theory_angles, theory_distances_ls = _sun_seen(**theory)
    angles_agree = (abs(angles - theory_angles) < MOST_MISMATCH).all()
    distances_agree = (abs(distances_ls / theory_distances_ls - 1) < MOST_MISMATCH).all()
    return merged if angles_agree and distances_agree else None


def directions_of(pulsar: Pulsar) -> Matrix:
    """Return the pulsar's equatorial unit vector at each TOA, as (TOAs, 3).

    That is its file's `pos_t`. Where the file has none, or has zeros or another frame, it is the fixed position.
    """
    fixed = np.tile(pulsar.position, (len(pulsar.toas_s), 1))
    if pulsar.directions is None:
        return fixed
    directions = np.where(np.isfinite(pulsar.directions), pulsar.directions, fixed)
    return directions if abs(directions - fixed).max() < MOST_MISMATCH else fixed


def sun_seen(pulsar: Pulsar) -> tuple[Vector, Vector]:
    """Return, at each TOA, the pulsar's angle from the Sun in radians and the Sun's distance in light seconds."""
    if _has_earth_and_sun(pulsar):
        # The theory then only checks the file, for which a few dates will do.
        merged = _merged(pulsar, _geometry_of_theory(pulsar, False, ROUGH_STEP_S))
        if merged:
            return _sun_seen(**merged)
    completed = with_geometry(pulsar, all_planets=False)
    assert completed.sun_ls is not None and completed.planets_ls is not None and completed.directions is not None
    return _sun_seen(completed.sun_ls, completed.planets_ls, completed.directions)


def _sun_seen(sun_ls: Matrix, planets_ls: Array, directions: Matrix) -> tuple[Vector, Vector]:
    """Return the angle between Sun and pulsar, and the Sun's distance, as seen from the Earth at each TOA.

    The arguments are barycentric, with shapes (TOAs, 6), (TOAs, 9, 6) and (TOAs, 3).
    """
    to_sun = sun_ls[:, :3] - planets_ls[:, EARTH, :3]
    across = np.linalg.norm(np.cross(to_sun, directions), axis=1)
    return np.arctan2(across, np.einsum("ij,ij->i", to_sun, directions)), np.linalg.norm(to_sun, axis=1)


def _from_theory(pulsar: Pulsar, all_planets: bool, step_s: float) -> tuple[Matrix, Array]:
    """Return the barycentric position and velocity of the Sun, (TOAs, 6), and the planets, (TOAs, 9, 6), from ERFA.

    They are in light seconds, at the time when each pulse passed the Earth. A planet that is not computed has NaN.
    The theory is called at multiples of `step_s`, and its velocities lead from those to the TOAs.
    """
    from erfa import ufunc

    steps, step_of_toa = np.unique(np.round(pulsar.toas_s / step_s), return_inverse=True)
    mjds = steps * step_s / DAY_S

    def states(erfa_states: Any) -> Matrix:
        """Convert ERFA's positions and velocities, in au and days, to light seconds and seconds at each TOA."""
        return np.hstack([erfa_states["p"] * AU_S, erfa_states["v"] * AU_S / DAY_S])[step_of_toa]

    earth_from_sun, earth_from_barycentre = earth_states(mjds)
    bodies = np.full((len(step_of_toa), PLANETS + 1, 6), np.nan)  # the Sun comes last
    bodies[:, EARTH] = states(earth_from_barycentre)
    bodies[:, -1] = states(earth_from_barycentre) - states(earth_from_sun)
    if all_planets:
        for planet in range(PLANETS - 1):
            if planet != EARTH:
                bodies[:, planet] = bodies[:, -1] + states(ufunc.plan94(MJD_ZERO, mjds, planet + 1)[0])
    # The pulse passed the Earth up to eight minutes before or after it passed the barycentre.
    later_s = pulsar.toas_s - steps[step_of_toa] * step_s - bodies[:, EARTH, :3] @ pulsar.position
    bodies[..., :3] += bodies[..., 3:] * later_s[:, None, None]
    return bodies[:, -1], bodies[:, :-1]


def earth_states(mjds: Vector) -> tuple[Any, Any]:
    """Return the Earth's states from the Sun and from the barycentre, as ERFA's "p" in au and "v" in au a day."""
    states = np.frombuffer(b"".join(map(_earth_at, mjds.tolist())), [("p", float, 3), ("v", float, 3)])
    return states[0::2], states[1::2]


@lru_cache(maxsize=KEPT_DATES)
def _earth_at(mjd: float) -> bytes:
    """Return those two states of the Earth at one date, as bytes, which take the least room in the cache."""
    from erfa import ufunc

    from_sun, from_barycentre, _ = ufunc.epv00(MJD_ZERO, mjd)
    return bytes(from_sun.tobytes() + from_barycentre.tobytes())
