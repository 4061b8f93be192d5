"""tempo2's telescopes for PINT, and the delays at each that the two packages reckon differently."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import erfa
import numpy as np
from astropy import units
from astropy.utils import iers
from pint.models.troposphere_delay import TroposphereDelay
from pint.observatory.topo_obs import TopoObs

from hpcpta.data.readers.partim.linear_terms import LIGHT_M_S
from hpcpta.data.readers.partim.par import Par
from hpcpta.data.readers.partim.pint_offline import site_of
from hpcpta.quantities import Vector

# tempo2's names that PINT lacks, or gives to another site.
TEMPO2_NAMES = {
    "2": "atca",
    "5": "nanshan",
    "6": "tid43",
    "c": "vla",
    "y": "jb",
    "q": "jbdfb",
    "j": "jbmk3",
    "k": "tabley",
    "l": "darnhall",
    "n": "defford",
    "hob": "hobart",
    "arecebo": "ao",
    "p": "lapalma",
}
# tempo2's codes, which name the clocks, where PINT has several names for a site.
CODES = {
    "barycenter": "@",
    "geocenter": "coe",
    "axis": "axi",
    "arecibo": "ao",
    "parkes": "pks",
    "jodrell": "jb",
    "nancay": "ncy",
    "effelsberg": "eff",
    "effelsberg_asterix": "effix",
    "hobart": "hob",
    "most": "mo",
}
# In metres, where tempo2 2025.02.1 has a telescope at another place than PINT has. For the GMRT that is 750 m.
_JODRELL = (3822626.04, -154105.65, 5086486.04)
PLACES = {
    "gmrt": (1656342.30, 5797947.77, 2073243.16),
    "eff": (4033949.5, 486989.4, 4900430.8),
    "fast": (-1668557.2, 5506838.5, 2744934.9),
    "lapalma": (1719555.576, 5327021.651, 3051967.932),
    **dict.fromkeys(("jb", "jbdfb", "jbroach", "jbafb"), _JODRELL),
}
ZENITH_DELAY_M = 0.02268 * 101.325  # tempo2 takes the air's pressure at sea level for every site


def tempo2_sites(places: Mapping[str, str], clocks: Collection[str]) -> tuple[dict[str, str], dict[str, Any]]:
    """Return tempo2's code for each site, and an observatory of PINT's at tempo2's position for it.

    `places` has the sites' names in small letters, each with the file and line that name it.
    """
    codes = {}
    observatories = {}
    for written, place in places.items():
        name = TEMPO2_NAMES.get(written, written)
        site = site_of(name, place)
        names_with_clock = (
            alias for alias in (name, site.name, *sorted(site.aliases)) if f"UTC({alias.upper()})" in clocks
        )
        code = CODES.get(site.name) or next(names_with_clock, name if name in PLACES else site.name)
        if code in PLACES:
            site = TopoObs(f"tempo2_{code}", itrf_xyz=PLACES[code], overwrite=True)
        codes[written] = code
        observatories[written] = site
    return codes, observatories


def _earth_orientation(mjds: Vector) -> tuple[Vector, Vector, Vector]:
    """Return the pole's two angles in radians, and the dates in UT1. Beyond the table's end its last row holds."""
    table = iers.earth_orientation_table.get()
    xp, yp, _ = table.pm_xy(erfa.DJM0, mjds, return_status=True)
    ut1_ahead, _ = table.ut1_utc(erfa.DJM0, mjds, return_status=True)
    return xp.to_value("rad"), yp.to_value("rad"), mjds + ut1_ahead.to_value("day")


def local_delays_s(par: Par, sites: Sequence[Any], mjds: Vector, model: Any) -> Vector:
    """Return the air's delay, or what T2CMETHOD TEMPO adds by leaving out the motion of the pole.

    Simulated TOAs may have the pulsar on the horizon, where the air's delay changes by microseconds within arcseconds.
    So the Earth must be turned exactly as tempo2 turns it.
    """
    delays_s = np.zeros(len(mjds))
    pulsar = model.ssb_to_psb_xyz_ICRS().value
    for site in {site for site in sites if isinstance(site, TopoObs)}:
        at_site = np.array([toa_site is site for toa_site in sites])
        place = site.earth_location_itrf()
        xp, yp, ut1_mjds = _earth_orientation(mjds[at_site])
        towards = erfa.c2t00b(erfa.DJM0, mjds[at_site], erfa.DJM0, ut1_mjds, xp, yp) @ pulsar  # as the Earth turns
        if par.text("T2CMETHOD") == "TEMPO":
            x, y, z = (coordinate.to_value("m") for coordinate in place.geocentric)
            delays_s[at_site] = np.vecdot(towards, np.column_stack([-xp * z, yp * z, xp * x - yp * y])) / LIGHT_M_S
        elif par.is_on("CORRECT_TROPOSPHERE"):
            latitude = place.lat.to_value("rad")
            height_m = place.height.to_value("m")
            elevations = np.arcsin(towards @ erfa.s2c(place.lon.to_value("rad"), latitude)) * units.rad
            paths = TroposphereDelay().mapping_function(elevations, place.lat, place.height, mjds[at_site])
            zenith_m = ZENITH_DELAY_M / (1 - 0.00266 * np.cos(latitude) - 2.8e-7 * height_m)
            delays_s[at_site] = zenith_m / LIGHT_M_S * np.asarray(paths)
    return delays_s
