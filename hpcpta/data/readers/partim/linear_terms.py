"""The terms of tempo2's timing model that are linear in their parameters: dispersion, profile evolution and jumps."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcpta.data.decoding import to_number
from hpcpta.data.readers.partim import par_keys
from hpcpta.data.readers.partim.masks import selected
from hpcpta.data.readers.partim.par import Line, Par
from hpcpta.data.readers.partim.tim import Tim
from hpcpta.quantities import Mask, Matrix, Vector

DISPERSION_S = 1 / 2.41e-4  # at 1 MHz, for a DM of 1
PARSEC_M = 7.436e12 * DISPERSION_S  # as tempo2's rounded constant for the solar wind has it
LIGHT_M_S = 299_792_458.0
AU_M = 1.495978707e11
SUN_M3_S2 = 1.32712440018e20  # GM of the Sun
EARTH_POTENTIAL = 6.969290134e-10  # over c^2: the IAU's L_G
MEAN_POTENTIAL = 1.55051979e-8  # over c^2: the IAU's L_B
DEFAULT_SOLAR_WIND = Line("NE_SW", ("4",))  # what tempo2 assumes, in electrons per cm^3 at 1 AU


@dataclass(frozen=True)
class Sightlines:
    """The geometry of each TOA as seen from its telescope, for the dispersive delays. Vectors are (TOAs, 3)."""

    par: Par
    tim: Tim
    mjds: Vector
    at_barycentre: Mask  # tempo2 takes such a TOA to be past every delay
    to_pulsar: Matrix  # of unit length
    to_sun_m: Matrix
    velocity_m_s: Matrix
    clock_rate: float  # of the par file's time scale, against TDB

    @cached_property
    def radio_mhz(self) -> Vector:
        """Return each TOA's radio frequency at the barycentre.

        It is Doppler shifted by the telescope's motion, f (1 - n.v / c), and with DILATEFREQ is divided by the rate of
        the telescope's clock.
        """
        site_mhz = np.array([toa.mhz for toa in self.tim.toas])
        radio_mhz = site_mhz * (1 - np.vecdot(self.to_pulsar, self.velocity_m_s) / LIGHT_M_S)
        if self.par.is_on("DILATEFREQ"):
            energy = np.vecdot(self.velocity_m_s, self.velocity_m_s) / 2 + SUN_M3_S2 / self._sun_distance_m
            radio_mhz /= self.clock_rate * (1 + energy / LIGHT_M_S**2 + EARTH_POTENTIAL - MEAN_POTENTIAL)
        return np.where(self.at_barycentre, site_mhz, radio_mhz)

    @cached_property
    def dispersion_s(self) -> Vector:
        """Return each TOA's dispersion delay for a DM of 1, which is zero for a TOA at the barycentre."""
        return np.where(self.at_barycentre, 0, DISPERSION_S / self.radio_mhz**2)

    @cached_property
    def radio_ghz(self) -> Vector:
        """Return the radio frequencies for the FD terms: 1 where a TOA has no dispersion, so that the log is 0."""
        return np.where(self.dispersion_s > 0, self.radio_mhz / 1000, 1)

    def solar_wind_dm(self) -> Vector:
        """Return the DM of the solar wind for each TOA, for one electron per cm^3 at 1 AU.

        It is AU^2 rho / (r sin rho), where r is the distance to the Sun and rho is the pulsar's angle from the
        direction opposite the Sun.
        """
        rho = np.arccos(-np.vecdot(self.to_pulsar, self.to_sun_m) / self._sun_distance_m)
        return AU_M**2 / PARSEC_M / (self._sun_distance_m * np.sinc(rho / np.pi))

    @cached_property
    def _sun_distance_m(self) -> Vector:
        return np.linalg.norm(self.to_sun_m, axis=1)


@dataclass(frozen=True)
class LinearTerms:
    """The summed effect on each TOA of the timing model's linear terms, and their design columns."""

    delays_s: Vector  # on the way from the pulsar's orbit
    advances_s: Vector  # added to the residuals
    columns: list[Vector]  # of those that are fitted


def linear_terms(par: Par, tim: Tim, sightlines: Sightlines) -> LinearTerms:
    """Evaluate DM, DMX, the solar wind, FD and the jumps as tempo2 does, with the flags -dm, -dmo and -radd."""
    lines = par.having(par_keys.LINEAR)
    if not par.get("NE_SW"):
        lines.append(DEFAULT_SOLAR_WIND)
    flag_dms, dm_offsets = np.array([_dm_from_flags(toa.flags) for toa in tim.toas]).T
    delays_s = (np.nan_to_num(flag_dms) + dm_offsets) * sightlines.dispersion_s
    advances_s = np.array([math.fsum(toa.numbers("radd")) for toa in tim.toas])
    columns = []
    for line in lines:
        # tempo2 applies a jump by TEL to the TOAs of all other sites, and a par file that it fitted counts on that.
        affected = ~selected(line, tim) if line.selector[:1] == ("TEL",) else selected(line, tim)
        column = np.where(affected, _unit_effect_s(line, par, sightlines), 0)
        if line.fitted:
            columns.append(column)
        if "JUMP" in line.key:
            advances_s += line.value * column
        elif re.fullmatch(r"DM(X_.*)?", line.key):  # a TOA's -dm flag replaces these
            delays_s += np.where(np.isnan(flag_dms), line.value * column, 0)
        else:
            delays_s += line.value * column
    return LinearTerms(delays_s, advances_s, columns)


def _dm_from_flags(flags: tuple[tuple[str, str], ...]) -> tuple[float, float]:
    """Return the DM that a TOA's -dm flag states (NaN without one), and the sum of its -dmo offsets.

    As in tempo2, a -dm flag cancels the offsets before it.
    """
    stated = math.nan
    offset = 0.0
    for name, value in flags:
        if name == "dm":
            stated = to_number(value)
            offset = 0.0
        elif name == "dmo":
            offset += to_number(value)
    return stated, offset


def _unit_effect_s(line: Line, par: Par, sightlines: Sightlines) -> Vector:
    """Return the effect on each TOA of a linear parameter (a DM, solar wind, FD or jump term) of value 1.

    It is a delay, or for a jump an addition to the residual. The line's selection of TOAs is not applied.
    """
    key = line.key
    mjds = sightlines.mjds
    if key == "JUMP":
        return np.ones(len(mjds))
    if key == "FDJUMPDM":
        return -sightlines.dispersion_s
    if key == "NE_SW":
        solar_wind_s = sightlines.dispersion_s * sightlines.solar_wind_dm()
        return solar_wind_s if par.value("IPM", 1) != 0 else np.zeros_like(solar_wind_s)
    if key.startswith("DMX_"):
        first, last = (par.value(f"DMXR{end}_{key[4:]}") for end in (1, 2))
        return np.where((mjds > first) & (mjds < last), sightlines.dispersion_s, 0)
    order = int(key[-1]) if key[-1].isdigit() else 0
    if key.startswith("FDJUMP"):
        linear = par.text("FDJUMP_SCALE") == "LINEAR"
        return -((sightlines.radio_ghz if linear else np.log(sightlines.radio_ghz)) ** order)
    if key.startswith("FD"):
        return np.log(sightlines.radio_ghz) ** order
    years = (mjds - par.value("DMEPOCH", par.value("PEPOCH"))) / 365.25
    return sightlines.dispersion_s * years**order / (1 if par.text("DM_SERIES") == "POLY" else math.factorial(order))
