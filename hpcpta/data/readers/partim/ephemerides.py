"""Chooses the solar system's ephemeris, and lends tempo2's ephemerides to PINT.

tempo2 comes with ten of JPL's ephemerides in JPL's own binary format, while PINT reads only SPICE kernels (.bsp). Both
formats hold the same Chebyshev coefficients, so one is turned into the other without any loss.
"""

import re
import struct
from collections.abc import Collection
from pathlib import Path

import numpy as np

from hpcpta.errors import InputError, some_of
from hpcpta.findings import Finding, refusal
from hpcpta.quantities import DAY_S, Array

J2000_JD = 2451545.0
# A JPL file's header: titles and names, first and last JD and days per record, count of constants, AU, the Earth's mass
# over the Moon's, and then for each body the place, count and subintervals of its coefficients.
JPL_HEADER = "2652x3didd36i"
# SPICE's numbers for the bodies that a JPL file places from the barycentre, by their order there. Number 9 is the Moon.
SPICE_BODIES = {0: 1, 1: 2, 2: 3, 3: 4, 4: 5, 5: 6, 6: 7, 7: 8, 8: 9, 10: 10}
JPL_MOON = 9
SPICE_RECORD_BYTES = 1024


def tempo2s_ephemerides(runtime: Path | None) -> dict[str, Path]:
    """Return the files of JPL's ephemerides in tempo2's folder of data, by names such as DE436."""
    paths = sorted((runtime / "ephemeris").iterdir()) if runtime else []
    return {path.name.partition(".")[0]: path for path in paths if re.fullmatch(r"DE\d+\.\d+\.\d+", path.name)}


def choose_ephemeris(
    source: str, asked: str | None, stated: str, at_hand: Collection[str], how_to_add: str
) -> tuple[str, list[Finding]]:
    """Return the ephemeris that the run file has `asked` for, or else the one that is `stated` by the par file.

    If the par file's is not at hand, the nearest by number is returned with a refusal. `how_to_add` tells a user how to
    supply one, with {name} for its name in small letters.

    Raises:
        InputError: The run file's is not at hand, or none is.
    """
    wanted = (asked or stated).upper()
    if wanted in at_hand:
        return wanted, []
    problem = f"the ephemeris {wanted} is not among those at hand ({some_of(sorted(at_hand), 12)})"
    hint = f"To use it, {how_to_add.replace('{name}', wanted.lower())}."
    numbers = {name: int(match[1]) for name in (wanted, *at_hand) if (match := re.match(r"DE(\d+)", name))}
    candidates = sorted(numbers.keys() & set(at_hand))
    if asked or not candidates:
        raise InputError(f"{source}: {problem}. {hint}")
    nearest = min(candidates, key=lambda name: abs(numbers[name] - numbers.get(wanted, 1000)))
    other_hint = f'Or choose another, as with ephemeris = "{nearest}" under [data].'
    return nearest, [refusal("ephemeris", f"{problem}, so {nearest} would stand in. {hint} {other_hint}")]


def write_spice_kernel(jpl_file: Path, kernel: Path) -> None:
    """Write the Sun, the planets and the Moon of a JPL binary ephemeris as a SPICE kernel of type 2."""
    from jplephem.daf import DAF, FTPSTR  # which comes with PINT

    first_jd, last_jd, earth_over_moon, bodies = _read_jpl_file(jpl_file)
    segments = {(0, number): bodies[index] for index, number in SPICE_BODIES.items()}
    # The Moon is given from the Earth, and SPICE places both from their barycentre.
    segments[3, 399] = -bodies[JPL_MOON] / (1 + earth_over_moon)
    segments[3, 301] = bodies[JPL_MOON] + segments[3, 399]
    segments[1, 199] = segments[2, 299] = np.zeros((1, 3, 2))  # Mercury and Venus have no moons
    first_s = (first_jd - J2000_JD) * DAY_S
    last_s = (last_jd - J2000_JD) * DAY_S
    # An empty kernel has three records: its header, and the segments' summaries and names. Its data start after them.
    first_word = 3 * SPICE_RECORD_BYTES // 8 + 1
    header = struct.pack("<8sII60sIII8s603x28s297x", b"DAF/SPK ", 2, 6, b"", 2, 2, first_word, b"LTL-IEEE", FTPSTR)
    with kernel.open("w+b") as file:
        file.write(header + bytes(2 * SPICE_RECORD_BYTES))
        daf = DAF(file)
        for (centre, target), coefficients in segments.items():
            count = len(coefficients)
            interval_s = (last_s - first_s) / count
            middles_s = first_s + interval_s * (np.arange(count) + 0.5)
            rows = np.column_stack([middles_s, np.full(count, interval_s / 2), coefficients.reshape(count, -1)])
            words = np.append(rows, [first_s, interval_s, rows.shape[1], count])
            daf.add_array(jpl_file.name.encode(), (first_s, last_s, target, centre, 1, 2), words)  # frame J2000, type 2


def _read_jpl_file(path: Path) -> tuple[float, float, float, list[Array]]:
    """Return its first and last JD, the Earth's mass over the Moon's, and 11 arrays (intervals, 3, terms) in km."""
    content = path.read_bytes()
    # Of the two byte orders, only the file's own gives the 32 days or so that a record lasts.
    order = "<" if 1 <= struct.unpack_from(f"<{JPL_HEADER}", content)[2] <= 1000 else ">"
    first_jd, last_jd, record_days, _, _, earth_over_moon, *layout = struct.unpack_from(order + JPL_HEADER, content)
    words = np.frombuffer(content, f"{order}f8", len(content) // 8)
    # The header does not give a record's length. The data start with the third record, at that record's two dates.
    start = np.flatnonzero((words[:-1] == first_jd) & (words[1:] == first_jd + record_days))[0]
    count = round((last_jd - first_jd) / record_days)
    records = words[start : start + count * (start // 2)].reshape(count, -1)
    bodies = [
        records[:, place - 1 : place - 1 + 3 * terms * parts].reshape(-1, 3, terms)
        for place, terms, parts in np.reshape(layout, (12, 3))[:11]
    ]
    return first_jd, last_jd, earth_over_moon, bodies
