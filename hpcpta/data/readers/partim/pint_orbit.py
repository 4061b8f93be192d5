"""tempo2's binary models in PINT's terms."""

import re
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
from astropy import constants

from hpcpta.data.readers.partim import par_keys
from hpcpta.data.readers.partim.exchange import USE_TEMPO2
from hpcpta.data.readers.partim.par import Line, Par
from hpcpta.quantities import DAY_S, YEAR_S, Vector

TDB_OFFSET_S = -6.5564518e-5  # of TDB from TCB at their origin, which PINT leaves out when it converts
# An orbit is refused if the two packages would differ by more than TOLERANCE_S, SPAN_S from its epoch.
TOLERANCE_S = 3e-9
SPAN_S = 10 * YEAR_S
AU_S = 499.00478
MAS_RAD = np.radians(1 / 3.6e6)
_CIRCULAR = "PB PBDOT A1 A1DOT TASC EPS1 EPS2 EPS1DOT EPS2DOT"
_ECCENTRIC = "PB PBDOT A1 A1DOT T0 ECC OM OMDOT GAMMA"
# The parameters that have the same effect in both packages, for each of PINT's models.
PARAMETERS = {
    "ELL1": rf"{_CIRCULAR} M2 SINI FB\d+",
    "ELL1H": f"{_CIRCULAR} H3 H4 STIG NHARM",
    "BT": _ECCENTRIC,
    "DD": f"{_ECCENTRIC} EDOT M2 SINI",
    "DDS": f"{_ECCENTRIC} EDOT M2 SHAPMAX",
    "DDH": f"{_ECCENTRIC} EDOT H3 STIG",
    "DDK": f"{_ECCENTRIC} EDOT M2 SINI KIN KOM",
}


@dataclass(frozen=True)
class Orbit:
    """A binary orbit of tempo2's as lines for PINT, with the corrections that make PINT's delay tempo2's."""

    model: str = ""  # PINT's name for it
    lines: list[Line] = field(default_factory=list)
    negated: tuple[str, ...] = ()  # a fit may make these negative, which PINT refuses in a par file
    harmonics: int | None = None  # of the Shapiro delay in ELL1H
    is_t2: bool = False  # whether the par file says BINARY T2

    def finish(self, model: Any) -> None:
        """Put into PINT's loaded model the values that it would not take from a par file."""
        for key in self.negated:
            model[key].value = -model[key].value
        if self.harmonics:
            model.NHARMS.value = self.harmonics  # PINT raises it to 7 on loading

    def excess_s(self, model: Any, toas: Any) -> Vector:
        """Return PINT's orbital delay minus tempo2's, for each TOA."""
        if not (self.is_t2 or self.model in ("ELL1", "ELL1H")):
            return np.zeros(toas.ntoas)
        binary = model.components[f"Binary{self.model}"]
        binary.update_binary_object(toas, None)
        orbit = binary.binary_instance
        if self.model in ("ELL1", "ELL1H"):
            return _higher_orders_s(orbit)
        return _reshaping_s(orbit) - (_parallax_s(orbit) if self.model == "DDK" else 0)


def _reshaping_s(orbit: Any) -> Vector:
    """Return the part of PINT's Roemer delay that comes from EDOT changing the shape of the ellipse.

    In tempo2's T2, EDOT changes Kepler's equation, but the ellipse keeps the eccentricity e0 of its epoch. For each TOA
    the difference is x [(sqrt(1 - e^2) - sqrt(1 - e0^2)) cos(omega) sin(E) - (e - e0) sin(omega)].
    """
    size_s = (orbit.a1() / constants.c).to_value("s")
    ecc = orbit.ecc().value
    epoch_ecc = orbit.ECC.value
    anomaly = orbit.E().to_value("rad")
    omega = orbit.omega().to_value("rad")
    narrowing = np.sqrt(1 - ecc**2) - np.sqrt(1 - epoch_ecc**2)
    delay_s = size_s * (narrowing * np.cos(omega) * np.sin(anomaly) - (ecc - epoch_ecc) * np.sin(omega))
    return np.array(delay_s, dtype=float)


def _parallax_s(orbit: Any) -> Vector:
    """Return Kopeikin's orbital parallax delay for each TOA, which tempo2 has and PINT lacks.

    It is r^2 / (2 c d), where r is the pulsar's offset in its orbit across the line of sight and d is its distance.
    """
    size_s = (orbit.a1() / constants.c).to_value("s")
    ecc = orbit.ecc().value
    anomaly = orbit.E().to_value("rad")
    omega = orbit.omega().to_value("rad")
    along = np.sin(omega) * (np.cos(anomaly) - ecc) + np.sqrt(1 - ecc**2) * np.cos(omega) * np.sin(anomaly)
    across_s2 = size_s**2 * (((1 - ecc * np.cos(anomaly)) / np.sin(orbit.KIN).value) ** 2 - along**2)
    return np.array(across_s2 * orbit.PX.to_value("rad") / (2 * AU_S), dtype=float)


def _higher_orders_s(orbit: Any) -> Vector:
    """Return PINT's ELL1 Roemer delay minus tempo2's, for each TOA.

    tempo2's is of first order in the eccentricity, and its inversion from arrival to emission time assumes a circle.
    """
    size_s = (orbit.a1() / constants.c).to_value("s")
    phase = orbit.Phi().to_value("rad")
    eps1 = orbit.eps1().value
    eps2 = orbit.eps2().value
    rate = orbit.nhat().to_value("1/s")
    roemer_s = size_s * (np.sin(phase) + (eps2 * np.sin(2 * phase) - eps1 * np.cos(2 * phase)) / 2)
    speed = rate * size_s * np.cos(phase)
    delay_s = roemer_s * (1 - speed + speed**2 - rate**2 * roemer_s * size_s * np.sin(phase) / 2)
    return np.array(orbit.delayI().to_value("s") - delay_s, dtype=float)


def orbit_of(par: Par) -> Orbit:
    """Translate the binary model of a par file in tempo2's dialect for PINT. An isolated pulsar gets an empty Orbit.

    Raises:
        InputError: PINT cannot apply the model, or one of its parameters, as tempo2 does.
    """
    stated = par.having(rf"{par_keys.ORBIT.pattern}|NHARM")
    binary = par.get("BINARY")
    if not binary:
        if stated:
            raise par.error(stated[0], f"{stated[0].key} is part of an orbit, but there is no BINARY. Add that line.")
        return Orbit()
    name = par.text("BINARY")
    model = _model_for_t2(par) if name == "T2" else name
    if model not in PARAMETERS or name == "DDK":
        raise par.error(binary, f"PINT cannot apply BINARY {name} as tempo2 does. {USE_TEMPO2}.")
    # A parameter that is held at zero has no effect in any model.
    stated = [line for line in stated if _model_has(model, line) or line.fitted or line.words[0] == "KIN" or line.value]
    for line in stated:
        if not _model_has(model, line) or _differs_from_tempo2(line, par, model):
            raise par.error(line, f"PINT cannot apply {line.key} in this BINARY {name} as tempo2 does. {USE_TEMPO2}.")
    converted = (_in_pints_convention(line, par, model) for line in stated)
    lines = [line for line in converted if line]
    fb_orders = [int(line.key[2:]) for line in lines if line.key.startswith("FB")]
    lines += [Line(f"FB{order}", ("0",)) for order in range(max(fb_orders, default=0)) if order not in fb_orders]
    negated = tuple(line.key for line in lines if line.key in ("H3", "M2") and line.value < 0 and model != "ELL1H")
    lines = [line.with_value(-line.value) if line.key in negated else line for line in lines]
    harmonics = max(4, int(par.value("NHARM"))) if par.get("H4") else None
    return Orbit(model, [Line("BINARY", (model,)), *lines], negated, harmonics, is_t2=name == "T2")


def _model_for_t2(par: Par) -> str:
    """Return the name of PINT's binary model that matches BINARY T2 with this par file's parameters."""
    if par.get("TASC"):
        return "ELL1H" if par.get("H3") and par.having("H4|STIG") else "ELL1"
    if par.get("KIN") and par.get("KOM"):
        return "DDK"
    return "DDS" if par.get("SHAPMAX") else "DD"


def _model_has(model: str, line: Line) -> bool:
    """Return whether PINT's binary model of this name has the line's parameter, with tempo2's meaning."""
    return bool(re.fullmatch(PARAMETERS[model].replace(" ", "|"), line.key))


def _differs_from_tempo2(line: Line, par: Par, model: str) -> bool:
    """Return whether an orbital parameter would act otherwise in PINT than in tempo2, in this par file.

    tempo2 applies some parameters only together with certain others, and PINT agrees on some only while they are small.
    """
    if line.key.startswith("FB"):
        return (
            par.text("BINARY") != "ELL1"
            or bool(par.get("PB") and par.get("FB0"))
            or not par.having("FB0|FB1")
            or (line.key != "FB0" and not par.get("FB1"))
        )
    if line.key == "PBDOT" and par.having(r"FB\d+"):
        return bool(line.value or line.fitted)
    if line.key == "PBDOT":  # PINT lets it slow the advance of periastron, which shows in double neutron stars
        pbdot = line.value * (1e-12 if abs(line.value) > 1e-7 else 1)
        turn = np.radians(par.value("OMDOT")) * SPAN_S / YEAR_S * pbdot * SPAN_S / DAY_S
        return model != "BT" and abs(par.value("A1") * turn) > TOLERANCE_S * par.value("PB")
    if line.key == "KOM":  # the two orbital parallaxes part at the square of the eccentricity
        return abs(par.value("PX")) * MAS_RAD * (par.value("A1") * par.value("ECC")) ** 2 / (2 * AU_S) > TOLERANCE_S
    if line.key in ("SINI", "KIN"):
        return (par.text("SINI") == "KIN") != (model == "DDK") or par.text("KIN") == "STIG"
    return line.key == "STIG" and bool(par.get("H4"))


def _in_pints_convention(line: Line, par: Par, model: str) -> Line | None:
    """Return an orbital parameter's line in PINT's units and conventions, or None if PINT must not get it."""
    if line.key == "NHARM" or (line.key == "SINI" and model == "DDK") or (line.key == "PBDOT" and par.having(r"FB\d+")):
        return None
    line = line.with_fit(line.fitted)
    if line.key == "PB" and par.having(r"FB\d+"):
        return Line("FB0", line.words).with_value(1 / (Decimal(line.words[0]) * int(DAY_S)))
    if line.key in ("T0", "TASC") and par.text("UNITS") == "TCB":
        return line.with_value(Decimal(line.words[0]) + Decimal(f"{TDB_OFFSET_S / DAY_S:.18f}"))
    if line.key in ("EPS1DOT", "EPS2DOT") and abs(line.value) <= 1e-7:  # PINT has these in units of 1e-12 alone
        return line.with_value(line.value * 1e12)
    if line.key in ("KIN", "KOM"):  # tempo2 measures them as the IAU does, and PINT as Damour and Taylor did
        return line.with_value((180 if line.key == "KIN" else 90) - line.value)
    return line.with_value(1) if line.key == "SINI" and line.value > 1 else line
