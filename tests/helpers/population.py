"""A small run whose pulsars' noise has a hierarchical prior."""

from hpcpta.model.population import KEYS

POPULATION = dict(zip(KEYS, (-18.5, 2.0, 1.2, 2.5, -0.7), strict=True))
FAINT = {"frequencies": 3, "log10_A": {"uniform": [-20, -17]}}  # so that the posterior is the prior


def tables(hierarchical=True, process="red_noise", **sampler):
    """Return the tables of a run on three mock pulsars, in which `process` is too faint for the data to constrain."""
    truth = {f"{process}_{key}": value for key, value in (POPULATION | {"log10_A": -19, "gamma": 3}).items()}
    return {
        "mock": {"pulsars": 3, "toas": 16, "freq_mhz": [800, 1400], "error_ns": 1000, "truth": truth},
        "model": {
            "gw": {"frequencies": 2, "log10_A": -15, "gamma": 3},
            process: FAINT | {"hierarchical": hierarchical},
        },
        "sampler": {"chains": 2, "burn_in": 40, "draws": 30} | sampler,
    }
