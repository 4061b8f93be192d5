"""Made-up par and tim files in PINT's dialect, and what PINT itself makes of them as they were written."""

from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import Decimal
from importlib.resources import files

import numpy as np

from tests.helpers.partim.generated import CIRCULAR, ECCENTRIC, filled

COUNT = 60
SITES = ["pks", "7", "parkes", "PARKES", "eff", "g", "effelsberg"]
# In a line, {x} is a random number of about that size, and ? is a random fit flag.
ORBITS = {
    "none": "",
    "ELL1": f"BINARY ELL1; {CIRCULAR}; M2 {{0.3}} ?; SINI 0.95 ?; PBDOT {{1e-11}} ?; XDOT 0 1",
    "ELL1 with FB": "BINARY ELL1; FB0 {7e-6} 1; FB1 {1e-20} ?; FB2 0 1; A1 2 1; TASC 55500.1 1; EPS1 0 1; EPS2 0 1",
    "ELL1H": f"BINARY ELL1H; {CIRCULAR}; H3 {{1e-6}} ?; H4 {{5e-7}} ?; NHARMS 8",
    "ELL1k": f"BINARY ELL1k; {CIRCULAR}; OMDOT {{1}} ?; LNEDOT 0 ?",
    "BT": f"BINARY BT; {ECCENTRIC}; OMDOT {{0.01}} ?; GAMMA {{1e-4}}",
    "DD": f"BINARY DD; {ECCENTRIC}; M2 0.3 ?; SINI 0.9; OMDOT 0 1; EDOT 0 ?",
    "DDH": f"BINARY DDH; {ECCENTRIC}; H3 {{5e-7}} ?; STIGMA 0.6 ?",
    "DDK": f"BINARY DDK; {ECCENTRIC}; M2 0.3 ?; KIN {{60}} ?; KOM {{100}} ?; K96 Y",
    "DDGR": f"BINARY DDGR; {ECCENTRIC}; M2 0.3 ?; MTOT 1.7 ?",
}
# At most one of these goes into a file.
PHASE_ZEROS = [
    "",
    "TZRMJD 55400.3; TZRSITE pks; TZRFRQ 1400",
    "TZRMJD 55400.3; TZRSITE parkes; TZRFRQ 820; PHOFF {0.3} 1",
    "TZRMJD 55400.3; TZRSITE eff; TZRFRQ 1400; PHOFF {0.1}",
    "TZRMJD 50000; TZRSITE @; TZRFRQ 0; PHOFF 0 0",
    "PHOFF {0.2} 1",
]
# There is no TNEQ, since PINT lets one overwrite an EQUAD that is for other TOAs.
PAR_FEATURES = [
    *("CORRECT_TROPOSPHERE Y", "PLANET_SHAPIRO Y", "T2CMETHOD TEMPO; TIMEEPH FB90; DILATEFREQ N"),
    *("SOLARN0 {5} ?; SWM 0", "F2 0 1; F3 {1e-34} 1", "DM1 0 1; DM2 {1e-4} ?; DMEPOCH 55000"),
    "DMX 10; DMX_0001 {1e-3} 1; DMXR1_0001 54400; DMXR2_0001 55200; DMX_0005 0 1; DMXR1_0005 55300; DMXR2_0005 55600",
    *("FD1 {1e-5} ?; FD2 0 1", "FD1JUMP -f A {1e-5} ?; FD2JUMP TEL g {1e-6} ?", "FDJUMPDM -f B {1e-3} ?"),
    *("JUMP -f A {1e-5} ?", "JUMP -B x 0 1", "JUMP TEL parkes {1e-5} ?", "JUMP1 -j one {1e-5} ?"),
    *("JUMP MJD 55000 55700 {1e-5} ?", "JUMP FREQ 430 1400 {1e-5} ?", "JUMP -name toa7 {1e-5} ?"),
    *("JUMP NAME toa1 {1e-5} ?", "JUMP -tim_jump 1 {1e-5} ?", "JUMP -info later {1e-5} ?"),
    "GLEP_1 55300 ?; GLF0_1 {1e-9} ?; GLF1_1 0 1; GLF0D_1 {1e-9} ?; GLTD_1 {100} ?",
    "PWEP_1 55100; PWSTART_1 55100; PWSTOP_1 55900; PWPH_1 0 ?; PWF0_1 {1e-9} 1; PWF1_1 0; PWF2_1 0",
    "EXPDIPEP_1 54450; EXPDIPAMP_1 {1e-5} 1; EXPDIPIDX_1 -2; EXPDIPTAU_1 {200} ?",
    "CM {1} ?; CM1 0 1; CMEPOCH 55000; TNCHROMIDX 3.5",
    "WXEPOCH 55000; WXFREQ_0001 0.002; WXSIN_0001 {1e-6} 1; WXCOS_0001 0 1",
    "DMWXEPOCH 55000; DMWXFREQ_0001 0.003; DMWXSIN_0001 {1e-4} 1; DMWXCOS_0001 {1e-4} 1",
    *("EFAC -f A {2}; EQUAD -f A {0.3}", "EFAC TEL effelsberg {2}; EQUAD TEL pks {0.3}", "T2EFAC -j one {2}"),
    *("EFAC MJD 55000 55700 {2}; EQUAD FREQ 430 1400 {0.3}", "TNEF -f B {2}", "EFAC1 -B x {2}"),
    *("RNAMP 0.01; RNIDX -3", "TNDMAMP -13; TNDMGAM 3; TNDMC 9"),
    "START 54000; FINISH 57000; TRES 1; CHI2 60; CHI2R 1; RM 12; INFO -f; MODE 1; NITS 1; DMDATA N",
]
COMMANDS = [
    *("EFAC {2}", "EQUAD {1}", "EMIN 0.3", "EMAX 0.9", "FMAX 3000", "FMIN 400", "TIME {1e-5}", "TIME -1", "PHASE 1"),
    *("PHASE {0.2}", "INFO later", "MODE 1", "JUMP", "JUMP\nJUMP\nJUMP", "SKIP\nTIME 1e-5\nEFAC 3\nNOSKIP"),
    *("SKIP", "END"),
]
FLAGS = [
    *("-to {1e-5}", "-to {1e-6} -to {1e-5}", "-padd {0.1}", "-PADD {0.2}", "-phase {0.1}", "-pp_dm 20 -pp_dme 1e-3"),
    "-pn",
]


@dataclass(frozen=True)
class PintsOwn:
    """What PINT makes of a par and a tim file, with a row for each TOA."""

    names: list
    residuals_s: np.ndarray
    errors_s: np.ndarray
    design: np.ndarray
    pulse_numbers: np.ndarray


@contextmanager
def offline_pint(clock_files):
    """Let PINT run quietly on DE421 and these clock files, with no network."""
    from hpcpta.data.readers.partim.pint_offline import _offline, quiet

    with (
        quiet(),
        _offline("DE421", files("skyfield_data") / "data/de421.bsp", {path.name: path for path in clock_files}),
    ):
        yield


def real_pint(par, clock_folder):
    """Read the files with PINT's own parsers, and fit a tim file's jumps, as its program pintempo does."""
    from pint.models import get_model_and_toas
    from pint.residuals import Residuals

    with offline_pint(clock_folder.iterdir()):
        model, toas = get_model_and_toas(par, par.with_suffix(".tim"), allow_name_mixing=True, allow_tcb=True)
        if any(toas["tim_jump"]):
            model.jump_flags_to_params(toas)
        return PintsOwn(
            names=list(toas["name"]),
            residuals_s=Residuals(toas, model).time_resids.to_value("s"),
            errors_s=model.scaled_toa_uncertainty(toas).to_value("s"),
            design=model.designmatrix(toas)[0],
            pulse_numbers=model.phase(toas).int.value,
        )


@dataclass
class PintCase:
    """A par file and a tim file with a mixture of PINT's features."""

    seed: int
    orbit: str = "none"
    phase_zero: str = ""
    features: list = field(default_factory=list)
    commands: list = field(default_factory=list)
    flags: list = field(default_factory=list)
    ecliptic: bool = False
    units: str = "TDB"

    def write(self, folder, clock_folder):
        """Write the files and return the par file. The TOAs are moved so that PINT leaves little of them."""
        rng = np.random.default_rng(self.seed)
        path = folder / "psr.par"
        path.write_text(filled(self._par(), rng).replace("; ", "\n") + "\n")
        mjds = [Decimal(f"{mjd:.9f}") for mjd in np.sort(rng.uniform(54500, 56500, COUNT))]
        rows = self._rows(rng)
        self._write_tim(path, rows, mjds)
        first = real_pint(path, clock_folder)
        for name, residual_s in zip(first.names, first.residuals_s, strict=True):
            mjds[int(name[3:])] += Decimal(rng.normal(0, 1e-6) - residual_s) / 86400
        self._write_tim(path, rows, mjds)
        if "-pn" in self.flags:
            moved = real_pint(path, clock_folder)
            for name, number in zip(moved.names, moved.pulse_numbers, strict=True):
                rows[int(name[3:])] += f" -pn {int(number) + (name == 'toa3')}"  # One TOA is a whole turn off.
            self._write_tim(path, rows, mjds)
        return path

    def _par(self):
        place = "RAJ 11:00:10.5 1; DECJ +05:10:10 1; PMRA {9} ?; PMDEC 0 1"
        if self.ecliptic:
            place = "LAMBDA {150} 1; BETA {10} 1; PMLAMBDA 0 1; PMBETA {-7} ?; ECL IERS2003"
        spin = "F0 {300} 1; F1 {-1e-15} 1; PEPOCH 55500; POSEPOCH 55500; DM {20} ?; PX {1} ?"
        settings = f"EPHEM DE421; CLOCK TT(TAI); UNITS {self.units}"
        parts = ["PSR J1100+0510", place, spin, settings, ORBITS[self.orbit], self.phase_zero, *self.features]
        return "; ".join(filter(None, parts))

    def _rows(self, rng):
        """Return each TOA's line, after any commands that come before it."""
        rows = []
        for index in range(COUNT):
            columns = f"toa{index} {rng.choice([150, 430, 820, 1400, 3100])} MJD {rng.uniform(0.2, 1):.3f}"
            chosen = [flag for flag in self.flags if "pp_dm" in flag or (flag != "-pn" and rng.random() < 0.3)]
            labels = [flag for flag in ("-j one", "-B x") if rng.random() < 0.4]
            flags = filled(" ".join([*chosen, *labels]), rng)
            rows.append(f"{columns} {rng.choice(SITES)} -f {rng.choice(['A', 'B'])} {flags}")
        for command in self.commands:
            index = rng.integers(35, 39) if command in ("SKIP", "END") else rng.integers(5, COUNT)
            rows[index] = "\n".join([*(filled(line, rng) for line in command.split("\n")), rows[index]])
        rows[50] = f"NOSKIP\nC toa 1400 55000.1 1 pks\n# a comment\n{rows[50]}"
        return rows

    @staticmethod
    def _write_tim(path, rows, mjds):
        """Write the tim file. The TOAs from 20 to 39 go into one that it includes."""
        rows = [row.replace(" MJD ", f" {mjd:.18f} ") for row, mjd in zip(rows, mjds, strict=True)]
        path.with_name("part.inc").write_text("\n".join(["FORMAT 1", *rows[20:40], ""]))
        path.with_suffix(".tim").write_text("\n".join(["FORMAT 1", *rows[:20], "INCLUDE part.inc", *rows[40:], ""]))
