"""A script that runs tempo2, in a process of its own: tempo2 exits on errors, prints, and keeps global state.

Usage: tempo2_process.py TOAS. It reads pulsar.par and pulsar.tim in its working folder, and writes timing.npz.
"""

import ctypes
import resource
import signal
import sys
from typing import Any

# tempo2 counts on its TOAs' memory being zero, as that of a block this large is.
LEAST_ROOM = 5000
CPU_LIMIT_S, CPU_LIMIT_PER_TOA_S = 120, 0.05  # some bad orbits make it loop for ever


def main(count: int) -> None:
    # A signal to the job is for the parent, which saves its work and stops.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    limit, most = int(CPU_LIMIT_S + CPU_LIMIT_PER_TOA_S * count), resource.getrlimit(resource.RLIMIT_CPU)[1]
    resource.setrlimit(resource.RLIMIT_CPU, (limit if most == resource.RLIM_INFINITY else min(limit, most), most))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    import libstempo
    import numpy as np

    class Pulsar(libstempo.tempopulsar):
        ndim = 0  # libstempo would count its parameters again for every TOA, which takes minutes

    pulsar = Pulsar("pulsar.par", "pulsar.tim", warnings=True, maxobs=max(count + 10, LEAST_ROOM))
    residuals_s = pulsar.residuals()
    design, left_out = _design(pulsar)
    ecliptic = "ELONG" in pulsar.pars("set")
    np.savez(
        "timing.npz",
        version="{0.major}.{0.minor:02}.{0.micro}".format(libstempo.libstempo.tempo2version()),
        ecliptic=ecliptic,
        angles=np.array(pulsar.vals(which=("ELONG", "ELAT") if ecliptic else ("RAJ", "DECJ")), dtype=float),
        spin_hz=float(pulsar["F0"].val),
        mjds=pulsar.toas(updatebats=False),
        site_mjds=pulsar.stoas,
        residuals_s=residuals_s,
        errors_us=pulsar.toaerrs,
        radio_hz=pulsar.ssbfreqs(),
        design=design,
        left_out=np.array(left_out, dtype=str),
    )
    ctypes.CDLL(None).fflush(None)


def _design(pulsar: Any) -> tuple[Any, list[str]]:
    """libstempo fails on a parameter that has no column, or several. Those are left out, and named."""

    def of(names: list[str]) -> Any:
        for name in fitted:
            pulsar[name].fit = name in names
        pulsar.ndim = len(names)
        try:
            return pulsar.designmatrix(updatebats=False, fixunits=False, fixsigns=False)
        except AssertionError:
            return None

    fitted = list(pulsar.pars())
    if (design := of(fitted)) is not None:
        return design, []
    suspects = [name for name in fitted if not name.startswith(("DMX_", "JUMP"))]
    left_out = [name for name in suspects if of([name]) is None]
    design = of([name for name in fitted if name not in left_out])
    if design is None:
        sys.exit("ERROR: libstempo gives no design matrix")
    return design, left_out


if __name__ == "__main__":
    main(int(sys.argv[1]))
