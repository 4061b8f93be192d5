"""A script that runs tempo2, in a process of its own: tempo2 exits on errors, prints, and keeps global state.

Usage: tempo2_process.py TOAS. It reads pulsar.par and pulsar.tim in its working folder, and writes timing.npz.
"""

import ctypes
import resource
import signal
import sys
from typing import Any

# tempo2 counts on its TOAs' memory being zero, as that of a block this large is.
MIN_TOA_CAPACITY = 5000
# The process is given this much CPU time, since some bad orbits make tempo2 loop for ever.
CPU_LIMIT_S = 120
CPU_LIMIT_PER_TOA_S = 0.05


def main(toa_count: int) -> None:
    """Time pulsar.par and pulsar.tim with tempo2, and write the residuals and the design matrix to timing.npz."""
    # A signal to the job is for the parent, which saves its work and stops.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    limit_s = int(CPU_LIMIT_S + CPU_LIMIT_PER_TOA_S * toa_count)
    hard_limit_s = resource.getrlimit(resource.RLIMIT_CPU)[1]
    if hard_limit_s != resource.RLIM_INFINITY:
        limit_s = min(limit_s, hard_limit_s)
    resource.setrlimit(resource.RLIMIT_CPU, (limit_s, hard_limit_s))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    import libstempo
    import numpy as np

    class Pulsar(libstempo.tempopulsar):
        ndim = 0  # libstempo would count its parameters again for every TOA, which takes minutes

    pulsar = Pulsar("pulsar.par", "pulsar.tim", warnings=True, maxobs=max(toa_count + 10, MIN_TOA_CAPACITY))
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
    """Return the design matrix of a libstempo pulsar, and the names of the fitted parameters that it leaves out.

    libstempo fails on a parameter that has no column, or several. Those are found by trying each alone.
    """
    fitted = list(pulsar.pars())

    def design_for(names: list[str]) -> Any:
        """Return the design matrix with only these parameters fitted, or None if libstempo fails on them."""
        for name in fitted:
            pulsar[name].fit = name in names
        pulsar.ndim = len(names)
        try:
            return pulsar.designmatrix(updatebats=False, fixunits=False, fixsigns=False)
        except AssertionError:
            return None

    design = design_for(fitted)
    if design is not None:
        return design, []
    suspects = [name for name in fitted if not name.startswith(("DMX_", "JUMP"))]
    left_out = [name for name in suspects if design_for([name]) is None]
    design = design_for([name for name in fitted if name not in left_out])
    if design is None:
        sys.exit("ERROR: libstempo gives no design matrix")
    return design, left_out


if __name__ == "__main__":
    main(int(sys.argv[1]))
