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
LIGHT_M_S, AU_M, SUN_M3_S2 = 299_792_458.0, 1.495978707e11, 1.32712440018e20
EARTH_POTENTIAL, MEAN_POTENTIAL = 6.969290134e-10, 1.55051979e-8  # over c^2: the IAU's L_G and L_B


@dataclass(frozen=True)
class Sightlines:
    """From each TOA's telescope. Vectors are (TOAs, 3)."""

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
        """At the barycentre: shifted by the telescope's motion and, with DILATEFREQ, by the rate of its clock."""
        site_mhz = np.array([toa.mhz for toa in self.tim.toas])
        radio_mhz = site_mhz * (1 - np.vecdot(self.to_pulsar, self.velocity_m_s) / LIGHT_M_S)
        if self.par.is_on("DILATEFREQ"):
            energy = np.vecdot(self.velocity_m_s, self.velocity_m_s) / 2 + SUN_M3_S2 / self._sun_distance_m
            radio_mhz /= self.clock_rate * (1 + energy / LIGHT_M_S**2 + EARTH_POTENTIAL - MEAN_POTENTIAL)
        return np.where(self.at_barycentre, site_mhz, radio_mhz)

    @cached_property
    def dispersion_s(self) -> Vector:
        """For a DM of 1."""
        return np.where(self.at_barycentre, 0, DISPERSION_S / self.radio_mhz**2)

    @cached_property
    def radio_ghz(self) -> Vector:
        """1 where there is no delay, so that its logarithm is 0."""
        return np.where(self.dispersion_s > 0, self.radio_mhz / 1000, 1)

    def solar_wind_dm(self) -> Vector:
        """AU^2 rho / (r sin rho) for one electron per cm^3 at 1 AU, with rho the pulsar's angle from the antisun."""
        rho = np.arccos(-np.vecdot(self.to_pulsar, self.to_sun_m) / self._sun_distance_m)
        return AU_M**2 / PARSEC_M / (self._sun_distance_m * np.sinc(rho / np.pi))

    @cached_property
    def _sun_distance_m(self) -> Vector:
        return np.linalg.norm(self.to_sun_m, axis=1)


@dataclass(frozen=True)
class LinearTerms:
    delays_s: Vector  # on the way from the pulsar's orbit
    advances_s: Vector  # added to the residuals
    columns: list[Vector]  # of those that are fitted


def linear_terms(par: Par, tim: Tim, sightlines: Sightlines) -> LinearTerms:
    lines = par.having(par_keys.LINEAR) + [Line("NE_SW", ("4",))] * (not par.get("NE_SW"))
    stated, offsets = np.array([_own_dm(toa.flags) for toa in tim.toas]).T
    delays_s = (np.nan_to_num(stated) + offsets) * sightlines.dispersion_s
    advances_s, columns = np.array([math.fsum(toa.numbers("radd")) for toa in tim.toas]), []
    for line in lines:
        # tempo2 applies a jump by TEL to the TOAs of all other sites, and a par file that it fitted counts on that.
        jumped = ~selected(line, tim) if line.selector[:1] == ("TEL",) else selected(line, tim)
        column = np.where(jumped, _column(line, par, sightlines), 0)
        columns += [column] * line.fitted
        if "JUMP" in line.key:
            advances_s += line.value * column
        else:
            delays_s += line.value * column * (np.isnan(stated) | (not re.fullmatch(r"DM(X_.*)?", line.key)))
    return LinearTerms(delays_s, advances_s, columns)


def _own_dm(flags: tuple[tuple[str, str], ...]) -> tuple[float, float]:
    """-dm replaces DM, DMX and all offsets before it, and -dmo adds to it. NaN stands for the model's."""
    stated, offset = math.nan, 0.0
    for name, value in flags:
        if name == "dm":
            stated, offset = to_number(value), 0.0
        elif name == "dmo":
            offset += to_number(value)
    return stated, offset


def _column(line: Line, par: Par, sightlines: Sightlines) -> Vector:
    """The effect of a value of 1."""
    key, mjds = line.key, sightlines.mjds
    if key == "JUMP":
        return np.ones(len(mjds))
    if key == "FDJUMPDM":
        return -sightlines.dispersion_s
    if key == "NE_SW":
        return sightlines.dispersion_s * sightlines.solar_wind_dm() * (par.value("IPM", 1) != 0)
    if key.startswith("DMX_"):
        first, last = (par.value(f"DMXR{end}_{key[4:]}") for end in (1, 2))
        return sightlines.dispersion_s * ((mjds > first) & (mjds < last))
    order = int(key[-1]) if key[-1].isdigit() else 0
    if key.startswith("FDJUMP"):
        linear = par.text("FDJUMP_SCALE") == "LINEAR"
        return -((sightlines.radio_ghz if linear else np.log(sightlines.radio_ghz)) ** order)
    if key.startswith("FD"):
        return np.log(sightlines.radio_ghz) ** order
    years = (mjds - par.value("DMEPOCH", par.value("PEPOCH"))) / 365.25
    return sightlines.dispersion_s * years**order / (1 if par.text("DM_SERIES") == "POLY" else math.factorial(order))
