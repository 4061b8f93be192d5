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
SLACK_S, SPAN_S = 3e-9, 10 * YEAR_S  # by which the packages may differ, this long from the orbit's epoch
AU_S, MAS = 499.00478, np.radians(1 / 3.6e6)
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
    model: str = ""  # PINT's name for it
    lines: list[Line] = field(default_factory=list)
    negated: tuple[str, ...] = ()  # a fit may make these negative, which PINT refuses in a par file
    harmonics: int | None = None
    is_t2: bool = False

    def finish(self, model: Any) -> None:
        for key in self.negated:
            model[key].value = -model[key].value
        if self.harmonics:
            model.NHARMS.value = self.harmonics  # PINT raises it to 7 on loading

    def excess_s(self, model: Any, toas: Any) -> Vector:
        """What PINT's delay has beyond tempo2's."""
        if not (self.is_t2 or self.model in ("ELL1", "ELL1H")):
            return np.zeros(toas.ntoas)
        binary = model.components[f"Binary{self.model}"]
        binary.update_binary_object(toas, None)
        orbit = binary.binary_instance
        if self.model in ("ELL1", "ELL1H"):
            return _higher_orders_s(orbit)
        return _reshaping_s(orbit) - (_parallax_s(orbit) if self.model == "DDK" else 0)


def _reshaping_s(orbit: Any) -> Vector:
    """In tempo2's T2, EDOT changes Kepler's equation, but the ellipse keeps the shape that it had at its epoch."""
    size_s, now, then = (orbit.a1() / constants.c).to_value("s"), orbit.ecc().value, orbit.ECC.value
    anomaly, omega = orbit.E().to_value("rad"), orbit.omega().to_value("rad")
    narrowing = np.sqrt(1 - now**2) - np.sqrt(1 - then**2)
    return np.array(size_s * (narrowing * np.cos(omega) * np.sin(anomaly) - (now - then) * np.sin(omega)), dtype=float)


def _parallax_s(orbit: Any) -> Vector:
    """Kopeikin's orbital parallax, which PINT lacks: the square of the offset across the line of sight, over 2 d."""
    size_s, ecc = (orbit.a1() / constants.c).to_value("s"), orbit.ecc().value
    anomaly, omega = orbit.E().to_value("rad"), orbit.omega().to_value("rad")
    along = np.sin(omega) * (np.cos(anomaly) - ecc) + np.sqrt(1 - ecc**2) * np.cos(omega) * np.sin(anomaly)
    across_s2 = size_s**2 * (((1 - ecc * np.cos(anomaly)) / np.sin(orbit.KIN).value) ** 2 - along**2)
    return np.array(across_s2 * orbit.PX.to_value("rad") / (2 * AU_S), dtype=float)


def _higher_orders_s(orbit: Any) -> Vector:
    """tempo2's ELL1 delay is first order in the eccentricity, and inverts a circle."""
    size_s, phase = (orbit.a1() / constants.c).to_value("s"), orbit.Phi().to_value("rad")
    eps1, eps2, rate = orbit.eps1().value, orbit.eps2().value, orbit.nhat().to_value("1/s")
    roemer_s = size_s * (np.sin(phase) + (eps2 * np.sin(2 * phase) - eps1 * np.cos(2 * phase)) / 2)
    speed = rate * size_s * np.cos(phase)
    delay_s = roemer_s * (1 - speed + speed**2 - rate**2 * roemer_s * size_s * np.sin(phase) / 2)
    return np.array(orbit.delayI().to_value("s") - delay_s, dtype=float)


def orbit_of(par: Par) -> Orbit:
    """Raises InputError for a model, or a parameter of one, that PINT does not have as tempo2 has it."""
    given, binary = par.having(rf"{par_keys.ORBIT.pattern}|NHARM"), par.get("BINARY")
    if not binary:
        if given:
            raise par.error(given[0], f"{given[0].key} is part of an orbit, but there is no BINARY. Add that line.")
        return Orbit()
    name = par.text("BINARY")
    if (model := _generic(par) if name == "T2" else name) not in PARAMETERS or name == "DDK":
        raise par.error(binary, f"PINT cannot apply BINARY {name} as tempo2 does. {USE_TEMPO2}.")
    # A parameter that is held at zero has no effect in any model.
    given = [line for line in given if _has(model, line) or line.fitted or line.words[0] == "KIN" or line.value]
    if line := next((line for line in given if not _has(model, line) or _is_odd(line, par, model)), None):
        raise par.error(line, f"PINT cannot apply {line.key} in this BINARY {name} as tempo2 does. {USE_TEMPO2}.")
    lines = [new for line in given if (new := _converted(line, par, model))]
    if orders := [int(line.key[2:]) for line in lines if line.key.startswith("FB")]:
        lines += [Line(f"FB{order}", ("0",)) for order in range(max(orders)) if order not in orders]
    negated = tuple(line.key for line in lines if line.key in ("H3", "M2") and line.value < 0 and model != "ELL1H")
    lines = [line.with_value(-line.value) if line.key in negated else line for line in lines]
    harmonics = max(4, int(par.value("NHARM"))) if par.get("H4") else None
    return Orbit(model, [Line("BINARY", (model,)), *lines], negated, harmonics, name == "T2")


def _generic(par: Par) -> str:
    """tempo2's T2 goes by the parameters that it is given."""
    if par.get("TASC"):
        return "ELL1H" if par.get("H3") and par.having("H4|STIG") else "ELL1"
    return "DDK" if par.get("KIN") and par.get("KOM") else "DDS" if par.get("SHAPMAX") else "DD"


def _has(model: str, line: Line) -> bool:
    return bool(re.fullmatch(PARAMETERS[model].replace(" ", "|"), line.key))


def _is_odd(line: Line, par: Par, model: str) -> bool:
    """Parameters that tempo2 applies only in some company, or that PINT follows only while they are small."""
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
        return model != "BT" and abs(par.value("A1") * turn) > SLACK_S * par.value("PB")
    if line.key == "KOM":  # the two orbital parallaxes part at the square of the eccentricity
        return abs(par.value("PX")) * MAS * (par.value("A1") * par.value("ECC")) ** 2 / (2 * AU_S) > SLACK_S
    if line.key in ("SINI", "KIN"):
        return (par.text("SINI") == "KIN") != (model == "DDK") or par.text("KIN") == "STIG"
    return line.key == "STIG" and bool(par.get("H4"))


def _converted(line: Line, par: Par, model: str) -> Line | None:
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
