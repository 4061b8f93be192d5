"""Small mocks with each kind of free noise parameter, and the collapsed Gibbs sampler on them."""

from hpcpta.likelihood.reduced.compression import compress
from hpcpta.likelihood.reduced.engine import ReducedLikelihood
from hpcpta.mock.schedule import blank_pulsar
from hpcpta.mock.settings import MockSettings
from hpcpta.sampling.samplers import collapsed_gibbs
from tests.helpers.support import (
    load_array,
    model_of,
)

MOCK = {"pulsars": 1, "toas": 24, "jitter_days": 20, "freq_mhz": [900, 1400, 1600], "error_ns": 200}


def uniform(low, high):
    """Return a uniform prior, as a run file writes it."""
    return {"uniform": [low, high]}


def power_law(log10_a, gamma=2.0, **more):
    """Return the table of a power law on eight frequencies."""
    return {"frequencies": 8, "log10_A": log10_a, "gamma": gamma} | more


def nested(model, pulsars, burn_in=40):
    """Return the collapsed Gibbs sampler of this model and these pulsars."""
    forms = [compress(model, index, pulsar, keep_white_toas=True) for index, pulsar in enumerate(pulsars)]
    return collapsed_gibbs(ReducedLikelihood(model, forms), burn_in)


def mock_of(settings, truth, **mock):
    """Each free parameter takes the truth that its name ends with."""
    blanks = [blank_pulsar(MockSettings(**MOCK | mock), index) for index in range((MOCK | mock)["pulsars"])]
    names = model_of(blanks, settings).parameters.names
    truth = {name: value for name in names for end, value in truth.items() if name.endswith(end)}
    return load_array({"mock": MOCK | mock | {"truth": truth}, "model": settings})


DIP = {"shape": "exponential", "t0": 55700, "log10_tau": 2.3, "log10_Amp": -6.3}
RED = power_law(-13.3)
CASES = {
    "two processes that trade off": (
        {"red_noise": power_law(uniform(-14, -12.4)), "noise": {"flat": power_law(uniform(-14, -12.4), idx=0.3)}},
        {"log10_A": -12.9},
    ),
    "a free spectrum": (
        {"dm_gp": {"frequencies": 2, "spectrum": "free", "log10_rho": uniform(-8, -5.5)}, "red_noise": RED},
        {"dm_gp_log10_rho_0": -6.5, "dm_gp_log10_rho_1": -7.2},
    ),
    "a turnover": (
        {"dm_gp": power_law(uniform(-14, -12), spectrum="turnover", lf0=uniform(-8.5, -7.5))},
        {"log10_A": -12.8, "lf0": -8.0},
    ),
    "an index": ({"dm_gp": power_law(uniform(-14, -12.4), idx=uniform(0, 5))}, {"log10_A": -13.0, "idx": 2.0}),
    "efac and t2equad": (
        {"white": {"efac": uniform(0.2, 2), "log10_t2equad": uniform(-7.5, -6), "log10_ecorr": -6.7}, "red_noise": RED},
        {"efac": 1.1, "log10_t2equad": -6.9},
    ),
    "efac and tnequad": (
        {"white": {"efac": uniform(0.2, 2), "log10_tnequad": uniform(-7.5, -6.3)}, "dm_gp": RED},
        {"efac": 1.1, "log10_tnequad": -6.9},
    ),
    "an equad, and an ecorr beside another": (
        {
            "white": {"efac": 0.8, "log10_tnequad": uniform(-7.5, -6.3), "log10_ecorr": uniform(-7.5, -6)},
            "ecorr": {"high": {"select": {"freq_mhz": [1000, 2000]}, "log10_ecorr": -6.8}},
            "events": {"dip": DIP},
        },
        {"log10_tnequad": -6.8, "log10_ecorr": -6.7},
    ),
    "the sizes of delays": (
        {
            "solar_wind": {"n_earth": uniform(0, 9)},
            "events": {"dip": DIP | {"log10_Amp": uniform(-7.5, -5.7)}},
            "dm_gp": RED,
        },
        {"n_earth": 2.0, "log10_Amp": -6.3},
    ),
    "an event's shape and size": (
        {"events": {"dip": DIP | {"log10_Amp": uniform(-6.8, -5.5), "log10_tau": uniform(1.5, 3)}}, "red_noise": RED},
        {"log10_tau": 2.3, "log10_Amp": -6.1},
    ),
    "an event and an efac": (
        {"events": {"dip": DIP | {"log10_tau": uniform(1, 3)}}, "white": {"efac": uniform(0.6, 1.6)}, "dm_gp": RED},
        {"log10_tau": 2.3, "efac": 1.0},
    ),
}
