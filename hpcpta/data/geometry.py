"""Where the Sun, the planets and the pulsar are at each TOA: as its file says, or else from an analytic theory."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.quantities import DAY_S, Array, Matrix, Vector

AU_S = 499.00478383615643
MJD_ZERO = 2400000.5
EARTH, PLANETS = 2, 9
STEP_S = 60.0  # TOAs this close share one call of the theory, and its velocities
# In radians, and as a share of the Sun's distance. enterprise has put some B-named pulsars 0.01 from their place.
MOST_MISMATCH = 0.03


def with_geometry(pulsar: Pulsar, all_planets: bool = True) -> Pulsar:
    """Whatever its file lacks comes from ERFA, which has no Pluto. The Sun's direction is within 1e-5 of DE440's."""
    sun, planets = _from_theory(pulsar, all_planets)
    theory = {"sun_ls": sun, "planets_ls": planets, "directions": np.tile(pulsar.position, (len(sun), 1))}
    own = {name: given for name, each in theory.items() if np.shape(given := getattr(pulsar, name)) == each.shape}
    merged = theory | {name: np.where(np.isfinite(given), given, theory[name]) for name, given in own.items()}
    # Some files hold zeros, or have the pulsar in ecliptic coordinates and the planets in equatorial ones.
    (angles, distances), (wanted, wanted_ls) = _sun_seen(**merged), _sun_seen(**theory)
    agrees = (abs(angles - wanted) < MOST_MISMATCH).all() and (abs(distances / wanted_ls - 1) < MOST_MISMATCH).all()
    return replace(pulsar, **merged if agrees else theory)


def sun_seen(pulsar: Pulsar) -> tuple[Vector, Vector]:
    """From the Earth: the angle between Sun and pulsar in radians, and the Sun's distance in light seconds."""
    whole = with_geometry(pulsar, all_planets=False)
    assert whole.sun_ls is not None and whole.planets_ls is not None and whole.directions is not None
    return _sun_seen(whole.sun_ls, whole.planets_ls, whole.directions)


def _sun_seen(sun_ls: Matrix, planets_ls: Array, directions: Matrix) -> tuple[Vector, Vector]:
    to_sun = sun_ls[:, :3] - planets_ls[:, EARTH, :3]
    across = np.linalg.norm(np.cross(to_sun, directions), axis=1)
    return np.arctan2(across, np.einsum("ij,ij->i", to_sun, directions)), np.linalg.norm(to_sun, axis=1)


def _from_theory(pulsar: Pulsar, all_planets: bool) -> tuple[Matrix, Array]:
    from erfa import ufunc

    def states(found: Any) -> Matrix:
        return np.hstack([found["p"] * AU_S, found["v"] * AU_S / DAY_S])[which]

    steps, which = np.unique(np.round(pulsar.toas_s / STEP_S), return_inverse=True)
    mjds = steps * STEP_S / DAY_S
    from_sun, from_barycentre, _ = ufunc.epv00(MJD_ZERO, mjds)
    bodies = np.full((len(which), PLANETS + 1, 6), np.nan)
    bodies[:, EARTH], bodies[:, -1] = states(from_barycentre), states(from_barycentre) - states(from_sun)
    for planet in (each for each in range(PLANETS - 1) if all_planets and each != EARTH):
        bodies[:, planet] = bodies[:, -1] + states(ufunc.plan94(MJD_ZERO, mjds, planet + 1)[0])
    # The pulse passed the Earth up to eight minutes before or after it passed the barycentre.
    later_s = pulsar.toas_s - steps[which] * STEP_S - bodies[:, EARTH, :3] @ pulsar.position
    bodies[..., :3] += bodies[..., 3:] * later_s[:, None, None]
    return bodies[:, -1], bodies[:, :-1]
