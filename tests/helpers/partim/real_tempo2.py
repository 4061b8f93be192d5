"""The tempo2 program on files just as they were written, as the oracle for both timing packages."""

import os
import subprocess
from importlib.util import find_spec

import numpy as np
import pytest

from hpcpta.data.readers.partim.options import PartimOptions
from hpcpta.data.readers.partim.tempo2 import find_runtime
from hpcpta.data.sources import ReadOptions, read_pulsars

RUNTIME = find_runtime()
PROGRAM = RUNTIME and RUNTIME.parents[1] / "bin" / "tempo2"
needs_tempo2 = pytest.mark.skipif(not (PROGRAM and PROGRAM.exists()), reason="tempo2 and libstempo are not installed")
needs_pint = pytest.mark.skipif(not find_spec("pint"), reason="PINT is not installed")
PACKAGES = [pytest.param("tempo2", marks=needs_tempo2), pytest.param("pint", marks=needs_pint)]

LINKS = {
    "gps2utc": "UTC(GPS) UTC",
    "pks2gps": "UTC(PKS) UTC(GPS)",
    "eff2gps": "UTC(EFF) UTC(GPS)",
    "gmrt2gps": "UTC(GMRT) UTC(GPS)",
    "srt2gps": "UTC(GPS) UTC(SRT)",
    "jb2gps": "UTC(JB) UTC(GPS)",
    "jbroach2jb": "UTC(JBROACH) UTC(JB)",
    "mk2utc": "UTC(meerkat) UTC",
    "vla2gps": "UTC(VLA) UTC(GPS)",
    "tai2tt_bipm2020": "TAI TT(BIPM2020)",
}


def small_runtime(folder):
    """tempo2's own data, with made-up clocks that wander by microseconds. It starts a hundred times sooner."""
    (folder / "clock").mkdir()
    rng, mjds = np.random.default_rng(0), np.arange(54000, 57001, 100)
    for name, clocks in LINKS.items():
        offsets_s = rng.normal(32.184 * clocks.startswith("TAI"), 1e-6, len(mjds))
        np.savetxt(folder / "clock" / f"{name}.clk", np.column_stack([mjds, offsets_s]), fmt="%.12f", header=clocks)
    if RUNTIME:
        for part in (part for part in RUNTIME.iterdir() if part.name != "clock"):
            (folder / part.name).symlink_to(part)
        for name in ("utc2tai.clk", "tai2tt_tai.clk", "utc2ut1.clk", "leap.sec", "ut1.dat"):
            (folder / "clock" / name).symlink_to(RUNTIME / "clock" / name)
    return folder


def real_tempo2(par, runtime):
    """The name, residual and error bar of each TOA, with the par file's white noise applied."""
    output = ["-output", "general2", "-s", r"@ {file} {pre} {err}\n"]
    command = [PROGRAM, "-nobs", "5000", "-npsr", "1", "-nofit", *output, "-f", par.name, par.with_suffix(".tim").name]
    environment = os.environ | {"TEMPO2": str(runtime), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=par.parent, env=environment, capture_output=True, text=True, timeout=60)
    rows = [line.split()[1:] for line in done.stdout.split("\n") if line.startswith("@ ")]
    assert rows, done.stdout + done.stderr
    names, residuals_s, errors_us = zip(*rows, strict=True)
    return list(names), np.array(residuals_s, dtype=float), 1e-6 * np.array(errors_us, dtype=float)


def read(par, package="auto", **options):
    """Return the pulsar that hpcpta reads from a par file and its tim file, with this timing package."""
    [pulsar] = read_pulsars(par, options=ReadOptions(PartimOptions(package=package, **options), with_details=True))
    return pulsar


def said(pulsar, severity=None):
    """The messages of the pulsar's findings, or of those of one severity, as one text."""
    return " ".join(finding.message for finding in pulsar.outline().findings if severity in (None, finding.severity))


def unfitted(pulsar, values):
    """What is left of the values once the pulsar's timing model is fitted out of them."""
    design = pulsar.design[:, pulsar.design.any(axis=0)]
    design = design / abs(design).max(axis=0)
    return values - design @ np.linalg.lstsq(design, values)[0]


def errors_with_noise(pulsar):
    """Return the TOAs' errors in seconds, with the EFACs and EQUADs of the pulsar's own dictionary applied."""

    def term(name, default):
        return np.array(
            [pulsar.noise.get("_".join(filter(None, (pulsar.name, b, name))), default) for b in pulsar.backends]
        )

    t2, tn = (100 ** term(f"log10_{kind}equad", -np.inf) for kind in ("t2", "tn"))
    return np.sqrt(term("efac", 1.0) ** 2 * (pulsar.errors_s**2 + t2) + tn)
