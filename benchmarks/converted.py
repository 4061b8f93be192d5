"""Files from `hpcpta convert`, in enterprise with its solar-wind and ephemeris models, against our ln L.

Usage: python benchmarks/converted.py PEERS_PYTHON
"""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import DATA

SOURCES = {
    "par and tim": {"files": str(DATA / "partim/ppta_dr3/J1022+1001.par"), "ephemeris": "DE440"},
    "HDF5": {"files": str(DATA / "ng15/J0030*.hdf5")},
    "feather": {"files": str(DATA / "ppta_dr3/J1730*.feather")},
}
WIND = {"solar_wind": True, "frequencies": 15, "spacing": "log", "log10_A": {"uniform": [-10, -3]}}
MODEL = {"red_noise": {"frequencies": 20}, "solar_wind": {"n_earth": {"uniform": [0, 20]}}, "noise": {"gp_sw": WIND}}
MODEL["white"] = {"efac": 1, "log10_t2equad": -6.5}
KEYS = ("red_noise_log10_A", "red_noise_gamma", "gp_sw_log10_A", "gp_sw_gamma", "n_earth")
POINTS = [(-14, 3, -7, 1, 4), (-13.2, 2, -6.2, 2, 11), (-15, 5, -9, 0.5, 0.5)]


def in_enterprise(path):
    from enterprise.pulsar import FeatherPulsar
    from enterprise.signals import deterministic_signals, gp_signals, parameter, signal_base, utils, white_signals
    from enterprise_extensions.chromatic import solar_wind

    def power_law():
        return utils.powerlaw(log10_A=parameter.Uniform(-20, -3), gamma=parameter.Uniform(0, 7))

    pulsar = FeatherPulsar.read_feather(path)
    # enterprise would turn each zero or repeated column into an arbitrary direction.
    lengths = np.linalg.norm(pulsar.Mmat, axis=0)
    directions, sizes, _ = np.linalg.svd(pulsar.Mmat[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    pulsar.Mmat = directions[:, sizes > 1e-12]
    mean = solar_wind.solar_wind(n_earth=parameter.Uniform(0, 20)(f"{pulsar.name}_n_earth"))
    model = gp_signals.MarginalizingTimingModel() + deterministic_signals.Deterministic(mean)
    model += white_signals.MeasurementNoise(efac=parameter.Constant(1), log10_t2equad=parameter.Constant(-6.5))
    model += gp_signals.FourierBasisGP(power_law(), components=20, name="red_noise")
    model += gp_signals.BasisGP(power_law(), solar_wind.createfourierdesignmatrix_solar_dm(nmodes=15), name="gp_sw")
    pta = signal_base.PTA([model(pulsar)])
    values = [float(pta.get_lnlikelihood(point)) for point in points_of(pulsar.name)]
    shift = utils.physical_ephem_delay(
        pulsar.toas, pulsar.planetssb, pulsar.pos_t, d_jupiter_mass=1e-10, d_neptune_mass=1e-10
    )
    print(json.dumps([values, float(np.ptp(shift))]))


def points_of(name):
    return [{f"{name}_{key}": value for key, value in zip(KEYS, point, strict=True)} for point in POINTS]


def compare(python):
    import hpcpta

    for kind, data in SOURCES.items():
        with TemporaryDirectory() as folder:
            [path] = hpcpta.convert({"data": data}, folder)
            done = subprocess.run([python, __file__, path], stdout=subprocess.PIPE, text=True, check=True)
        theirs, shift_s = json.loads(done.stdout.splitlines()[-1])
        ours = np.array(hpcpta.loglike({"data": data, "model": MODEL}, points_of(Path(path).stem)))
        gaps, reach = abs(np.diff(ours) - np.diff(theirs)).max(), abs(np.diff(ours)).max()
        print(
            f"{kind}: steps of up to {reach:.0f} in ln L differ by {gaps:.1e}. Its planets shift it by {shift_s:.1e} s."
        )


(in_enterprise if sys.argv[1].endswith(".feather") else compare)(sys.argv[1])
