"""enterprise and PTMCMCSampler on a case of common.py. It runs in the peers' own environment, and prints JSON."""

import json
import sys
import tempfile
import time
from pathlib import Path

import common  # isort: skip

import fastshermanmorrison  # noqa: F401  (enterprise would go on without it, more slowly)
import h5py
import numpy as np
import peer_ppta
from enterprise.pulsar import FeatherPulsar
from enterprise.signals import gp_signals, parameter, selections, signal_base, utils, white_signals


def read(path):
    if path.suffix == ".feather":
        return FeatherPulsar.read_feather(path)
    pulsar = FeatherPulsar()
    with h5py.File(path) as file:
        order = np.argsort(file["TOAs in seconds"][()], kind="stable")
        names = {"toas": "TOAs in seconds", "residuals": "Residuals", "toaerrs": "TOA uncertainties"}
        for field, name in (names | {"freqs": "Radio frequencies", "Mmat": "Design matrix"}).items():
            setattr(pulsar, field, file[name][()][order])
        pulsar.name, pulsar.pos = file["Name"][0].decode(), file["Pulsar sky position"][()]
        pulsar.backend_flags, pulsar.flags = file["Flags/f"][()].astype(str)[order], {}
    pulsar.sort_data()
    return pulsar


def power_law(lowest=-20):
    return utils.powerlaw(log10_A=parameter.Uniform(lowest, -11), gamma=parameter.Uniform(0, 7))


def own_noise(pulsar, noise, tables, span):
    by_backend, fixed = selections.Selection(selections.by_backend), parameter.Constant
    # The marginalising timing model is enterprise's fastest for fixed white noise.
    model = gp_signals.MarginalizingTimingModel(use_svd=True)
    model += white_signals.MeasurementNoise(efac=fixed(), log10_t2equad=fixed(), selection=by_backend)
    if any(key.startswith(pulsar.name) and key.endswith("ecorr") for key in noise):
        model += white_signals.EcorrKernelNoise(log10_ecorr=fixed(), selection=by_backend)
    for name, short, index in (("red_noise", "red", 0), ("dm_gp", "dm_gp", 2), ("chrom_gp", "chrom", 4)):
        count = tables.get(name, {}).get("frequencies")
        count = noise[f"{pulsar.name}_{short}_components"] if count == "from-noise" else count
        if count and index:
            model += gp_signals.BasisGP(
                power_law(), utils.createfourierdesignmatrix_chromatic(nmodes=count, idx=index), name=name
            )
        elif count:
            model += gp_signals.FourierBasisGP(power_law(), components=count, Tspan=span, name=name)
    return model


def build(case, chosen=slice(None)):
    tables = common.tables_of(case)
    pulsars = [read(Path(path)) for path in tables["data"]["files"][chosen]]
    noise = {key: value for pulsar in pulsars for key, value in getattr(pulsar, "noisedict", {}).items()}
    if "noise" in tables["data"]:
        noise = json.loads(Path(tables["data"]["noise"]).read_text())
    span = max(pulsar.toas.max() for pulsar in pulsars) - min(pulsar.toas.min() for pulsar in pulsars)
    amplitude, slope = parameter.Uniform(-18, -11)("gw_log10_A"), parameter.Uniform(0, 7)("gw_gamma")
    spectrum, gw = utils.powerlaw(log10_A=amplitude, gamma=slope), tables["model"]["gw"]
    options = {"components": gw["frequencies"], "Tspan": span, "name": "gw"}
    if gw["correlation"] == "hd":
        background = gp_signals.FourierBasisCommonGP(spectrum, utils.hd_orf(), **options)
    else:
        background = gp_signals.FourierBasisGP(spectrum, **options)
    pta = signal_base.PTA([(own_noise(p, noise, tables["model"], span) + background)(p) for p in pulsars])
    pta.set_default_params(noise)
    return pta


def chain_of(pta, start, steps, folder, empirical=None):
    """With the jump proposals of enterprise_extensions. Returns the CPU time of a step too."""
    from enterprise_extensions.sampler import setup_sampler

    sampler = setup_sampler(pta, folder, empirical_distr=empirical)
    sampler.stream, sampler.verbose = np.random.default_rng(steps), False
    began = time.process_time()
    sampler.sample(start, steps, SCAMweight=30, AMweight=15, DEweight=50, burn=steps // 10, thin=1)
    return np.loadtxt(f"{folder}/chain_1.txt")[:, : len(start)], (time.process_time() - began) / steps


def sampling(steps):
    """On the small array. A pilot, whose time is not counted, gives the start and the empirical proposals."""
    from arviz_stats.base import array_stats
    from enterprise_extensions.empirical_distr import make_empirical_distributions

    np.random.seed(1)
    pta = build("ng15_hd", common.SMALL_ARRAY)
    names = pta.param_names
    pairs = [[name, name.replace("log10_A", "gamma")] for name in names if name.endswith("log10_A")]
    with tempfile.TemporaryDirectory() as folder:
        start = np.array([-14.0 if name.endswith("log10_A") else 3.0 for name in names])
        pilot, empirical = chain_of(pta, start, steps // 4, f"{folder}/pilot")[0], f"{folder}/empirical.pkl"
        make_empirical_distributions(pta, pairs, names, pilot, len(pilot) // 4, nbins=31, filename=empirical)
        chain, step_s = chain_of(pta, pilot[-1], steps, f"{folder}/main", empirical)
    kept = chain[steps // 10 :]
    ess, background = array_stats.ess(kept.T[:, None, :]).min(), kept[:, names.index("gw_log10_A")]
    figures = {"ess": ess, "steps": len(kept) / ess, "sample_s": step_s * len(kept) / ess}
    return figures | {"amplitude": np.quantile(background, [0.05, 0.5, 0.95]).tolist()}


def likelihood(case):
    """The case is a name, or the path of PPTA's run file as JSON."""
    began = time.process_time()
    pta = peer_ppta.build(json.loads(Path(case).read_text())) if case.endswith(".json") else build(case)
    points = [np.array([point[name] for name in pta.param_names]) for point in common.points_of(pta.param_names)]
    values = [pta.get_lnlikelihood(points[0])]
    figures = {"setup_s": time.process_time() - began, "gb": common.peak_gb()}
    times = []
    for point in (points[1:] + points[:1]) * (1 if case.endswith(".json") else 3):
        began = time.process_time()
        values.append(pta.get_lnlikelihood(point))
        times.append(time.process_time() - began)
    return figures | {"likelihood_s": float(np.median(times)), "lnl": [*map(float, values[: len(points)])]}


if __name__ == "__main__":
    print(json.dumps(sampling(int(sys.argv[2])) if sys.argv[1] == "--sampling" else likelihood(sys.argv[1])))
