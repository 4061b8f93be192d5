"""A small array with every kind of part, and its likelihood written out entry by entry from the manual's formulas."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from hpcpta.data.geometry import with_geometry
from tests.helpers.field import YEAR_S, design_of, plain_white
from tests.helpers.support import random_pulsar

PRIOR = {"uniform": [0.5, 5]}
MODEL = {
    "gw": {"frequencies": {"every_days": 700}},
    "red_noise": {"frequencies": {"every_days": 400}, "span": "pulsar"},
    "dm_gp": {"frequencies": 4},
    "noise": {
        "low": {"select": {"freq_mhz": [0, 1300]}, "span": "selection", "frequencies": 3, "idx": PRIOR},
        "wind": {"solar_wind": True, "frequencies": 5, "spacing": "log", "log10_A": {"uniform": [-8, -6]}},
    },
    "solar_wind": {"n_earth": {"uniform": [0, 20]}},
    "ecorr": {
        "all": {"log10_ecorr": -6.6},
        "high": {"select": {"freq_mhz": [1300, 9000], "except": {"backend": "B"}}},
    },
    "pulsars": {
        "P0": {
            "noise": {"group": {"select": {"flags": {"group": "x*"}}, "frequencies": 2, "span": "array"}},
            "events": {"dip": {"shape": "exponential", "t0": {"uniform": [55500, 56500]}, "idx": PRIOR}},
        },
        "P1": {
            "noise": {"low": {"idx": 3}, "wind": False},
            "solar_wind": {"n_earth": 4},
            "events": {
                "bump": {"shape": "gaussian", "epoch": {"uniform": [55500, 56500]}, "sign": -1},
                "yearly": {"shape": "annual", "idx": 0},
            },
        },
        "P2": {"ecorr": {"all": {"log10_ecorr": {"uniform": [-8, -6]}}}, "dm_gp": False},
    },
}


def rich_array(seed=0, epochs=24):
    """Return three random pulsars with the flags, noise dictionary and geometry that `MODEL` needs."""
    rng, pulsars = np.random.default_rng(seed), []
    for name in ("P0", "P1", "P2"):
        noise = {"A_efac": 1.2, "B_efac": 0.9, "A_log10_ecorr": -6.7, "B_log10_t2equad": -6.8, "high_log10_ecorr": -6.5}
        pulsar = random_pulsar(rng, name, epochs, 5, noise={f"{name}_{key}": value for key, value in noise.items()})
        flags = {"group": rng.choice(["x1", "x2", "X3", "y", ""], len(pulsar.toas_s))}
        pulsars.append(with_geometry(replace(pulsar, flags=flags, design=design_of(pulsar))))
    return pulsars


def moderate_point(names, rng):
    """Where every part matters, and none swamps the others."""
    ranges = {"wind_log10_A": (-7, -6.3), "log10_A": (-13.8, -13.2), "gamma": (1, 4), "idx": (1, 4), "n_earth": (1, 9)}
    ranges |= {"log10_Amp": (-6.5, -6), "t0": (55500, 56500), "epoch": (55500, 56500), "log10_tau": (1.8, 2.4)}
    ranges |= {"log10_sigma": (1.8, 2.4), "phase": (0, 6), "log10_ecorr": (-7, -6.3), "efac": (0.7, 1.5)}
    return {name: rng.uniform(*next(pair for key, pair in ranges.items() if name.endswith(key))) for name in names}


def plain_rich_lnl(pulsars, point):
    """Return ln L of `MODEL` at a point, from the explicit covariance of all the TOAs."""
    times = np.concatenate([pulsar.toas_s for pulsar in pulsars])
    span, owner = np.ptp(times), np.repeat(np.arange(3), [len(pulsar.toas_s) for pulsar in pulsars])
    x = np.clip([[(1 - a.position @ b.position) / 2 for a in pulsars] for b in pulsars], 1e-300, None)
    correlation = (1.5 * x * np.log(x) - x / 4 + 0.5 + np.eye(3) / 2)[np.ix_(owner, owner)]
    own = [_own(pulsar, point, span) for pulsar in pulsars]
    covariance = correlation * _kernel(times, _harmonics(span // (700 * 86400), span), point, "gw")
    covariance += linalg.block_diag(*(each[0] for each in own))
    null = linalg.block_diag(*(linalg.null_space(pulsar.design.T) for pulsar in pulsars))
    residuals, covariance = null.T @ np.concatenate([each[1] for each in own]), null.T @ covariance @ null
    return -0.5 * (residuals @ np.linalg.solve(covariance, residuals) + np.linalg.slogdet(2 * np.pi * covariance)[1])


def _harmonics(count, span):
    """Return the first `count` harmonics of a span in seconds, in Hz."""
    return np.arange(1, count + 1) / span


def _kernel(times, frequencies, point, name, weights=1.0):
    """Return the TOAs' covariance under the power law `name`, summed over these frequencies."""
    density = 100 ** point[f"{name}_log10_A"] / (12 * np.pi**2) * (frequencies * YEAR_S) ** -point[f"{name}_gamma"]
    variances = density * YEAR_S**3 * np.diff(frequencies, prepend=0)
    waves = np.cos(2 * np.pi * (times[:, None] - times)[..., None] * frequencies) @ variances
    return waves * np.outer(*[weights * np.ones(len(times))] * 2)


def _own(pulsar, point, array_span):
    """Return the covariance of one pulsar's own noise, and its residuals less its delays."""
    name, times, mhz = pulsar.name, pulsar.toas_s, pulsar.radio_mhz
    own = {key.removeprefix(f"{name}_"): value for key, value in point.items()}
    span, mjd, low = np.ptp(times), times / 86400, mhz <= 1300
    to_sun = pulsar.sun_ls[:, :3] - pulsar.planets_ls[:, 2, :3]
    distance = np.linalg.norm(to_sun, axis=1)
    theta = np.arccos(to_sun @ pulsar.position / distance)
    wind = 4148.808 / mhz**2 / 206264.806247 * (499.004783836 / distance) * (np.pi - theta) / np.sin(theta)
    covariance = plain_white(pulsar, pulsar.noise) + _kernel(
        times, _harmonics(span // (400 * 86400), span), own, "red_noise"
    )
    covariance += _kernel(
        times, _harmonics(3, np.ptp(times[low])), own, "low", low * (1400 / mhz) ** own.get("low_idx", 3)
    )
    for log10_ecorr, chosen in ((own.get("all_log10_ecorr", -6.6), mhz > 0), (-6.5, ~low & (pulsar.backends != "B"))):
        mates = (abs(times[:, None] - times) < 1) & np.outer(chosen, chosen)
        covariance += 100**log10_ecorr * mates * (mates.sum(axis=1) > 1)
    delay = own.get("n_earth", 4) * wind
    if name != "P2":
        covariance += _kernel(times, _harmonics(4, span), own, "dm_gp", (1400 / mhz) ** 2)
    if name != "P1":
        covariance += _kernel(times, np.geomspace(1, 5, 5) / span, own, "wind", wind)
    if name == "P0":
        covariance += _kernel(
            times, _harmonics(2, array_span), own, "group", np.isin(pulsar.flags["group"], ["x1", "x2"])
        )
        shape = (mjd > own["dip_t0"]) * np.exp(-abs(mjd - own["dip_t0"]) / 10 ** own["dip_log10_tau"])
        delay -= 10 ** own["dip_log10_Amp"] * shape * (1400 / mhz) ** own["dip_idx"]
    if name == "P1":
        shape = np.exp(-(((mjd - own["bump_epoch"]) / 10 ** own["bump_log10_sigma"]) ** 2) / 2)
        delay -= 10 ** own["bump_log10_Amp"] * shape * (1400 / mhz) ** 2
        delay += 10 ** own["yearly_log10_Amp"] * np.sin(2 * np.pi * mjd / 365.25 + own["yearly_phase"])
    return covariance, pulsar.residuals_s - delay
