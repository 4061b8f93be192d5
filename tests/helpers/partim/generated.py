"""Made-up par and tim files in tempo2's dialect, each with a mixture of its features."""

from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from tests.helpers.partim.real_tempo2 import real_tempo2

COUNT = 70
# Each site's longitude and latitude in degrees, under some of its names.
SITES = {
    **dict.fromkeys(("AXIS", "axi"), (0, 0)),
    **dict.fromkeys(("pks", "7", "PARKES"), (148.3, -33)),
    **dict.fromkeys(("eff", "g"), (6.9, 50.5)),
    **dict.fromkeys(("jb", "jbroach", "y"), (-2.3, 53.2)),
    **dict.fromkeys(("vla", "c"), (-107.6, 34.1)),
    "gmrt": (74.1, 19.1),
    "srt": (9.2, 39.5),
    "meerkat": (21.4, -30.7),
    "coe": (0, 0),
    "chime": (-119.6, 49.3),
}
# In a line, {x} is a random number of about that size, and ? is a random fit flag.
CIRCULAR = "PB {1.5} 1; A1 {2} 1; TASC 55500.1 1; EPS1 {3e-5} ?; EPS2 {-2e-5} ?"
ECCENTRIC = "PB {40} 1; A1 {20} 1; T0 55510.3 1; ECC {0.02} ?; OM {100} ?"
ORBITS = {
    "none": "",
    "ELL1": f"BINARY ELL1; {CIRCULAR}; M2 {{0.3}} ?; SINI 0.95 ?; PBDOT {{1e-11}} ?; XDOT {{1e-13}} ?",
    "ELL1 in old units": f"BINARY ELL1; {CIRCULAR}; PBDOT {{10}}; A1DOT {{0.1}}; EPS1DOT {{0.01}}; EPS2DOT {{1e-14}} ?",
    "ELL1 with PB and FB": f"BINARY ELL1; {CIRCULAR}; FB1 {{1e-20}} ?; FB3 {{1e-35}} ?",
    "ELL1 with FB0": "BINARY ELL1; FB0 {7e-6} 1; FB1 {1e-20} ?; A1 2 1; TASC 55500.1 1; EPS1 1e-6; EPS2 2e-6",
    "ELL1H with H3": f"BINARY ELL1H; {CIRCULAR}; H3 {{1e-6}} ?",
    "ELL1H with STIG": f"BINARY ELL1H; {CIRCULAR}; H3 {{-1e-6}} ?; STIG 0.7",
    "ELL1H with H4": f"BINARY ELL1H; {CIRCULAR}; H3 1e-6 ?; H4 {{6e-7}} ?",
    "ELL1H with NHARM": f"BINARY ELL1H; {CIRCULAR}; H3 1e-6; H4 {{6e-7}}; NHARM 6",
    "T2, circular": f"BINARY T2; {CIRCULAR}; M2 {{-0.3}} ?; SINI 0.9 ?; EPS1DOT {{1e-14}} ?",
    "T2 with STIG": f"BINARY T2; {CIRCULAR}; H3 {{1e-6}} ?; STIG 0.7",
    "T2 with H4": f"BINARY T2; {CIRCULAR}; H3 1e-6 ?; H4 {{6e-7}} ?",
    "T2, eccentric": f"BINARY T2; {ECCENTRIC}; M2 0.3 ?; SINI 0.9; OMDOT {{0.01}} ?; GAMMA {{1e-4}}; EDOT {{1e-14}} ?",
    "T2 with SHAPMAX": f"BINARY T2; {ECCENTRIC}; M2 0.3 ?; SHAPMAX {{3}}",
    "T2 with KIN": f"BINARY T2; {ECCENTRIC}; M2 0.3 ?; SINI KIN; KIN {{60}} ?; KOM {{100}} ?",
    "BT": f"BINARY BT; {ECCENTRIC}; OMDOT {{0.01}} ?; PBDOT {{1e-10}} ?; XDOT {{1e-13}} ?; GAMMA {{1e-4}}",
    "DD, held fixed": "BINARY DD; PB 0.1; A1 1.4; T0 55500.1; ECC 0.08; OM 30; OMDOT 16; M2 1.2; SINI 0.999",
    "T2, wide": "BINARY T2; PB 150; A1 60; T0 55500.1; ECC 0.01; OM 100; M2 0.2; SINI KIN; KIN 30; KOM 207",
    "DD": f"BINARY DD; {ECCENTRIC}; M2 0.3 ?; SINI 0.9; OMDOT {{0.01}} ?; PBDOT {{1e-11}} ?; EDOT {{0.01}}",
    "DDS": f"BINARY DDS; {ECCENTRIC}; M2 0.3 ?; SHAPMAX {{3}}; XDOT {{1e-13}} ?",
    "DDH": f"BINARY DDH; {ECCENTRIC}; H3 {{-5e-7}} ?; STIG 0.6; OMDOT {{0.01}} ?; XDOT {{1e-13}} ?; PBDOT {{1e-10}}",
}
PAR_FEATURES = [
    *("UNITS TDB", "UNITS SI", "EPHVER 2", "EPHEM DE440", "CLK TT(BIPM2020)", "CLK UNCORR", "TIMEEPH FB90"),
    *("T2CMETHOD TEMPO; CORRECT_TROPOSPHERE N", "DILATEFREQ N", "CORRECT_TROPOSPHERE N", "PLANET_SHAPIRO -1"),
    *("NE_SW {7} ?", "SOLARN0 0", "NE_SW 2; NE1AU 6", "IPM 0", "SWM 0", "POSEPOCH 55000; DMEPOCH 56000"),
    *("F2 {1e-26} ?", "F3 {1e-34} ?", "DM1 {1e-3} ?; DM2 {1e-4} ?", "DM3 {1e-4} ?; DM_SERIES POLY"),
    "DMX 10; DMX_0007 {1e-3} ?; DMXR1_0007 54400; DMXR2_0007 55200; DMX_12 {1e-3} ?; DMXR1_12 55000; DMXR2_12 55600",
    *("FD1 {1e-5} ?; FD3 {1e-6} ?", "FDJUMP1 -f A {1e-5} ?", "FDJUMP2 -f B {1e-6} ?; FDJUMP_SCALE LINEAR"),
    *("FDJUMPDM -f B {1e-3} ?", "JUMP -f A {1e-5} ?", "JUMP -j one {1e-5} ?; JUMP -j two {1e-5} ?", "JUMP -B x"),
    *("JUMP MJD 55000 55700 {1e-5} ?", "JUMP FREQ 430 1400 {1e-5} ?", "JUMP NAME toa1 {1e-5} ?", "JUMP -f nothing 1 1"),
    "GLEP_1 55300; GLPH_1 {0.1} ?; GLF0_1 {1e-9} ?; GLF1_1 {-1e-17} ?; GLF0D_1 {1e-9}; GLTD_1 {100}",
    *(
        "WAVE_OM 0.01; WAVE1 {1e-6} {1e-6}; WAVE2 {1e-6} {1e-6}",
        "SIFUNC 2 0; IFUNC1 54000 0 0; IFUNC2 55000 {1e-5} 0; IFUNC3 57000 0 0",
    ),
    *("T2EFAC -f A {2}; T2EQUAD -f A {0.3}", "T2EQUAD -j one {0.3}; T2EFAC -B x {2}", "TNEF -f B {2}; TNEQ -f B -6.5"),
    *("TNGlobalEF {2}; TNGlobalEQ -6.7", "TNEQ -f A -6.4; TNEF -j two {2}", "TNECORR -f A 1"),
    "TRES 1; NTOA 0; CHI2R 1 5; NITS 1; TZRMJD 55000; TZRFRQ 1400; TZRSITE AXIS; TNRedAmp -13; TNRedGam 3; TNRedC 9",
]
COMMANDS = [
    *(
        "EFAC {2}",
        "EQUAD {1}",
        "SIGMA {3}",
        "ESET {2}",
        "EFLOOR 0.6",
        "EMIN 0.3",
        "FMAX 3000",
        "FMIN 400",
        "TIME {1e-5}",
    ),
    *("TIME -1", "SKIP", "END", "GLOBAL_EFAC {2}", "T2EFAC -f A {2}", "T2EQUAD -f B {1}", "INFO 3", "MODE 1", "JUMP"),
]
FLAGS = [
    *("-to {1e-5}", "-addsat +1", "-padd {0.1}", "-radd {1e-5}", "-dmo {1e-3}", "-dm {20}", "-to {1e-6} -to {1e-6}"),
    *("-bare -other", "-bare", "-phase 0.1", "-pnadd 2", "# -padd {0.1}", "-dm 20 -dme 1e-3"),
]


@dataclass
class Case:
    """A seeded choice of the features that a made-up pair of files in tempo2's dialect has."""

    seed: int
    orbit: str = "none"
    sites: list = field(default_factory=lambda: ["AXIS"])
    features: list = field(default_factory=list)
    commands: list = field(default_factory=list)
    flags: list = field(default_factory=list)
    ecliptic: bool = False

    def write(self, folder, runtime):
        """Returns the par file. The TOAs are moved until tempo2 leaves only noise of them."""
        rng, path = np.random.default_rng(self.seed), folder / "psr.par"
        longitude, latitude = rng.uniform(0, 360), rng.uniform(3, 20)
        path.write_text(filled(self._par(longitude, latitude), rng).replace("; ", "\n") + "\n")
        sites = rng.choice(self.sites, COUNT)
        days = np.sort(rng.choice(np.arange(54500, 56500), COUNT, replace=False))
        # Within two hours of the pulsar's transit.
        ahead_deg = longitude - 100.46 - 0.985647 * (days - 51544) - np.array([SITES[site][0] for site in sites])
        mjds = [Decimal(f"{mjd:.9f}") for mjd in days + ahead_deg % 360 / 361 + rng.uniform(-0.08, 0.08, COUNT)]
        rows, noise_s = self._rows(sites, rng), rng.normal(0, 1e-7, COUNT)
        for _ in range(3):
            self._write_tim(path, rows, mjds)
            for name, residual_s, _ in zip(*real_tempo2(path, runtime), strict=True):
                mjds[int(name[3:])] += Decimal(noise_s[int(name[3:])] - residual_s) / 86400
        self._write_tim(path, rows, mjds)
        return path

    def _par(self, longitude, latitude):
        hours, minutes = divmod(longitude * 4, 60)
        place = f"RAJ {hours:02.0f}:{int(minutes):02}:10.5 1; DECJ +{int(latitude):02}:10:10 1"
        place += "; PMRA {9} ?; PMDEC {-7} ?"
        if self.ecliptic:
            place = f"ELONG {longitude} 1; ELAT {latitude / 2} ?; PMELONG {{9}} ?; PMELAT {{-7}} ?"
        spin = "F0 {300} 1; F1 {-1e-15} 1; PEPOCH 55500; DM {20} ?; PX {1} ?; EPHVER 5; EPHEM DE421; MODE 1"
        return "; ".join(filter(None, ["PSRJ J0000+0000", place, spin, ORBITS[self.orbit], *self.features]))

    def _rows(self, sites, rng):
        """Of the tim file. Those from 20 to 39 go into an included one."""
        rows = []
        for index, site in enumerate(sites):
            mhz, error_us = rng.choice([150, 430, 820, 1400, 3100]), rng.uniform(0.2, 1)
            flags = [filled(flag, rng) for flag in self.flags if rng.random() < 0.3]
            flags += [flag for flag in ("-j one", "-j two", "-B x", "-b y") if rng.random() < 0.4]
            rows.append([f" toa{index} {mhz} MJD {error_us:.3f} {site} -f {rng.choice(['A', 'B'])} {' '.join(flags)}"])
        for command in self.commands:
            ends = command in ("SKIP", "END") or command.startswith(("EMIN", "FM"))
            rows[rng.integers(30, 38) if ends else rng.integers(1, COUNT)].insert(0, filled(command, rng))
        rows[5].insert(0, "Ctoa 1400 55000.1 1 AXIS\nC toa 1400 55000.1 1 AXIS\n# a comment")
        return ["\n".join(each) for each in rows]

    @staticmethod
    def _write_tim(path, rows, mjds):
        rows = [row.replace(" MJD ", f" {mjd:.18f} ") for row, mjd in zip(rows, mjds, strict=True)]
        path.with_name("part.inc").write_text("\n".join(["FORMAT 1", *rows[20:40], ""]))
        path.with_suffix(".tim").write_text("\n".join(["FORMAT 1", *rows[:20], "INCLUDE part.inc", *rows[40:], ""]))


def filled(text, rng):
    """Return the text with each `{x}` replaced by a random value within 30% of x, and each `?` by 0 or 1."""
    words = []
    for word in text.replace(";", " ;").split():
        if word.startswith("{"):
            word = f"{float(word[1:-1]) * rng.uniform(0.7, 1.3):.12g}"
        words.append(str(rng.integers(2)) if word == "?" else word)
    return " ".join(words).replace(" ;", ";")
