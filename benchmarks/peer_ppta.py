"""PPTA's model in enterprise, built from the tables of our run file. It runs in the peers' own environment.

Its ECORRs overlap, which enterprise allows only for those of the basis kind. PPTA's own analysis used those too.
"""

from fnmatch import fnmatchcase

import numpy as np
from enterprise.pulsar import FeatherPulsar
from enterprise.signals import deterministic_signals, gp_signals, parameter, selections, signal_base, utils
from enterprise.signals.white_signals import MeasurementNoise, TNEquadNoise
from enterprise_extensions.chromatic.solar_wind import solar_wind

DAY_S = 86400.0
INDICES = {"dm_gp": 2, "chrom_gp": 4}


def mask_of(pulsar, select):
    """The TOAs that a `select` table picks."""
    mask = np.ones(len(pulsar.toas), dtype=bool)
    low, high = select.get("freq_mhz", (0, np.inf))
    mask &= (low < pulsar.freqs) & (pulsar.freqs <= high)
    mask &= [fnmatchcase(backend, select.get("backend", "*")) for backend in pulsar.backend_flags]
    for flag, pattern in select.get("flags", {}).items():
        mask &= [fnmatchcase(value, pattern) for value in pulsar.flags[flag]]
    return mask & ~mask_of(pulsar, select["except"]) if "except" in select else mask


def wind_delays(pulsar):
    return solar_wind(pulsar.toas, pulsar.freqs, pulsar.planetssb, pulsar.sunssb, pulsar.pos_t, n_earth=1.0)


def any_value():
    """A free parameter. Only the likelihood is timed, so its prior does not matter."""
    return parameter.Uniform(-1e5, 1e5)


def process(pulsar, name, table):
    mask = mask_of(pulsar, table.get("select", {}))
    span_s = np.ptp(pulsar.toas[mask] if table.get("span") == "selection" else pulsar.toas)
    count = table["frequencies"]
    count = count if isinstance(count, int) else int(span_s / DAY_S / count["every_days"])
    harmonics = np.geomspace(1, count, count) if table.get("spacing") == "log" else np.arange(1, count + 1)
    weights = mask * (wind_delays(pulsar) if table.get("solar_wind") else (1400 / pulsar.freqs) ** INDICES.get(name, 0))

    @signal_base.function
    def basis(toas):
        columns, frequencies = utils.createfourierdesignmatrix_red(toas, modes=harmonics / span_s)
        return columns * weights[:, None], frequencies

    return gp_signals.BasisGP(utils.powerlaw(log10_A=any_value(), gamma=any_value()), basis(), name=name)


@signal_base.function
def exponential(toas, freqs, log10_Amp=-7, t0=0, log10_tau=1, idx=2):
    days = toas / DAY_S - t0
    return -(10**log10_Amp) * (days >= 0) * np.exp(-abs(days) / 10**log10_tau) * (1400 / freqs) ** idx


@signal_base.function
def gaussian(toas, freqs, log10_Amp=-7, epoch=0, log10_sigma=1):
    return 10**log10_Amp * np.exp(-(((toas / DAY_S - epoch) / 10**log10_sigma) ** 2) / 2) * (1400 / freqs) ** 2


@signal_base.function
def annual(toas, freqs, log10_Amp=-7, phase=0):
    return 10**log10_Amp * np.sin(2 * np.pi * toas / DAY_S / 365.25 + phase) * (1400 / freqs) ** 2


EVENTS = {
    "exponential": (exponential, ("t0", "log10_tau", "idx")),
    "gaussian": (gaussian, ("epoch", "log10_sigma")),
    "annual": (annual, ("phase",)),
}


def mean_wind(pulsar, n_earth):
    delays = wind_delays(pulsar)

    @signal_base.function
    def delay(toas, n_earth=1):
        return n_earth * delays

    value = any_value()(f"{pulsar.name}_n_earth") if isinstance(n_earth, dict) else n_earth
    return deterministic_signals.Deterministic(delay(n_earth=value), name="wind")


def ecorr(pulsar, name, table):
    mask = mask_of(pulsar, table["select"])
    selection = selections.Selection(lambda toas: {"": mask})
    return gp_signals.EcorrBasisModel(log10_ecorr=parameter.Constant(), selection=selection, name=name)


def own_noise(pulsar, model):
    own = model["pulsars"].get(pulsar.name, {})
    by_backend = selections.Selection(selections.by_backend)
    signals = gp_signals.MarginalizingTimingModel(use_svd=True)
    signals += MeasurementNoise(efac=parameter.Constant(), selection=by_backend)
    signals += TNEquadNoise(log10_tnequad=parameter.Constant(), selection=by_backend)
    for name, table in (model["ecorr"] | own.get("ecorr", {})).items():
        if f"{pulsar.name}_{name}_log10_ecorr" in pulsar.noisedict:
            signals += ecorr(pulsar, name, table)
    tables = {name: (model | own)[name] for name in ("red_noise", "dm_gp", "chrom_gp") if name in model | own}
    for name, table in (tables | own.get("noise", {})).items():
        signals += process(pulsar, name, table)
    for name, table in own.get("events", {}).items():
        shape, keys = EVENTS[table["shape"]]
        signals += deterministic_signals.Deterministic(
            shape(**{key: any_value() for key in ("log10_Amp", *keys)}), name=name
        )
    return signals + mean_wind(pulsar, (model | own)["solar_wind"]["n_earth"])


def build(tables):
    pulsars = [FeatherPulsar.read_feather(path) for path in tables["data"]["files"]]
    for pulsar in pulsars:  # enterprise would turn a zero or a repeated column into an arbitrary direction
        pulsar.Mmat = np.unique(pulsar.Mmat[:, pulsar.Mmat.any(axis=0)], axis=1)
    span_s = max(pulsar.toas.max() for pulsar in pulsars) - min(pulsar.toas.min() for pulsar in pulsars)
    spectrum = utils.powerlaw(log10_A=any_value()("gw_log10_A"), gamma=any_value()("gw_gamma"))
    count = tables["model"]["gw"]["frequencies"]
    background = gp_signals.FourierBasisCommonGP(spectrum, utils.hd_orf(), components=count, Tspan=span_s, name="gw")
    pta = signal_base.PTA([(own_noise(pulsar, tables["model"]) + background)(pulsar) for pulsar in pulsars])
    pta.set_default_params({key: value for pulsar in pulsars for key, value in pulsar.noisedict.items()})
    return pta
