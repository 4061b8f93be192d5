"""Positions on the sky, as people write them."""

import re

import numpy as np

from hpcpta.quantities import Vector

OBLIQUITY_DEG = 84381.406 / 3600  # of the ecliptic at J2000, by IAU 2006
# A B name has the position of 1950, and a declination cut to whole degrees.
NAME_TOLERANCE_DEG = 3.0

_SEXAGESIMAL = re.compile(r"([+-]?)\s*(\d+)\s*([:hd\u00b0 ])\s*(\d+)(?:\s*[:m'\u2032 ]\s*(\d+\.?\d*)?)?[s\"'\u2033 ]*")


def unit_vector(ra_deg: float, dec_deg: float) -> Vector:
    """Return the unit vector (cos dec cos ra, cos dec sin ra, sin dec) towards a position on the sky."""
    ra, dec = np.radians([ra_deg, dec_deg])
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def from_ecliptic(longitude_deg: float, latitude_deg: float) -> Vector:
    """Return the equatorial unit vector towards an ecliptic longitude and latitude."""
    x, y, z = unit_vector(longitude_deg, latitude_deg)
    cos = np.cos(np.radians(OBLIQUITY_DEG))
    sin = np.sin(np.radians(OBLIQUITY_DEG))
    return np.array([x, cos * y - sin * z, sin * y + cos * z])


def separation_deg(first: Vector, second: Vector) -> float:
    """Return the angle between two directions, as atan2(|a x b|, a . b), which is accurate at small angles too."""
    return float(np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second)), first @ second)))


def sexagesimal(text: str) -> tuple[float, str] | None:
    """Return the value of '-00:30:15.2' or '18h57m36s' in its leading unit, and the mark that follows that unit.

    Return None for text that is no such angle.
    """
    match = _SEXAGESIMAL.fullmatch(text.lower().replace(",", "."))
    if not match or int(match[4]) >= 60 or float(match[5] or 0) > 60:
        return None
    size = int(match[2]) + int(match[4]) / 60 + float(match[5] or 0) / 3600
    return -size if match[1] == "-" else size, match[3]


def in_b1950(position: Vector) -> Vector:
    """Return an equatorial unit vector precessed from the equinox of 2000 to that of 1950, by Newcomb's angles."""
    zeta, z, theta = np.radians(np.array([1152.4, 1152.6, 1002.3]) / 3600)
    position = _in_rotated_axes(position, 0, 1, z)
    position = _in_rotated_axes(position, 0, 2, theta)
    return _in_rotated_axes(position, 0, 1, zeta)


def _in_rotated_axes(vector: Vector, first: int, second: int, angle_rad: float) -> Vector:
    """Return a vector's components after the axis `first` is rotated towards the axis `second` by this angle."""
    cos = np.cos(angle_rad)
    sin = np.sin(angle_rad)
    rotated = vector.copy()
    rotated[first] = cos * vector[first] + sin * vector[second]
    rotated[second] = cos * vector[second] - sin * vector[first]
    return rotated


def usual_name(name: str) -> str:
    """Return text that starts with a pulsar's name, such as j1909-3744, with its J or B as a capital."""
    return re.sub(r"^[jb](?=\d{4}[+-])", lambda letter: letter[0].upper(), name)


def agrees_with_name(name: str, position: Vector) -> bool | None:
    """Return whether a name like J1857+0943 spells this position, or None if the name spells no position."""
    match = re.fullmatch(r"(?:PSR ?)?[JB](\d\d)(\d\d)([+-]\d\d)\d*[A-Za-z]*", name)
    if not match:
        return None
    named = unit_vector(15 * (int(match[1]) + int(match[2]) / 60), float(match[3]))
    return separation_deg(named, position) < NAME_TOLERANCE_DEG
