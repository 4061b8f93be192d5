"""Prints a digest of a short seeded run of every sampler and engine: python scripts/draw_digests.py [CASE ...]

A change that should alter no draw leaves every line as it is. The digests depend on the processor, so compare two
checkouts on one machine.
"""

import hashlib
import json
import logging
import sys
import tempfile
from pathlib import Path

import hpcpta

TRUTH = {"gw_log10_A": -14.0, "gw_gamma": 4.0}
RED_TRUTH = TRUTH | {"red_noise_log10_A": -14.2, "red_noise_gamma": 3.0}
MOCK = {"pulsars": 4, "years": 8, "toas": 30, "jitter_days": 9.0, "truth": RED_TRUTH}
BANDS = MOCK | {"pulsars": 2, "freq_mhz": [700, 1400, 3000]}
RED = {"gw": {"frequencies": 4}, "red_noise": {"frequencies": 6}}
WHITE = {"efac": {"uniform": [0.5, 2]}, "log10_t2equad": {"uniform": [-8, -6]}, "log10_ecorr": {"uniform": [-8, -6]}}
WHITE_TRUTH = {"efac": 1.0, "log10_t2equad": -7.0, "log10_ecorr": -7.0}
DIP = {"shape": "exponential", "t0": {"uniform": [54000, 55000]}}
RICH = RED | {"dm_gp": {"frequencies": 8, "idx": {"uniform": [1, 4]}}, "events": {"dip": DIP}, "white": WHITE}
RICH_TRUTH = {"dm_gp_log10_A": -14.0, "dm_gp_gamma": 2.0, "dm_gp_idx": 2.0}
RICH_TRUTH |= {"dip_t0": 54500.0, "dip_log10_Amp": -6.0, "dip_log10_tau": 2.0}
LEGENDRE_TRUTH = {f"gw_orf_legendre_{order}": 0.1 for order in range(6)}
POPULATION = {"log10_A_mean": -14.2, "gamma_mean": 3.0, "log10_A_sd": 0.5, "gamma_sd": 1.0, "correlation": 0.0}
POPULATION_TRUTH = {f"red_noise_{key}": value for key, value in POPULATION.items()}
HIERARCHICAL = RED | {"red_noise": {"frequencies": 6, "hierarchical": True}}

# The mock, the model, and what [sampler] has beyond a short length.
CASES = {
    "blocked": (MOCK, RED, {}),
    "blocked_free": (
        MOCK | {"truth": {f"gw_log10_rho_{index}": -6.5 for index in range(3)}},
        {"gw": {"spectrum": "free", "frequencies": 3}},
        {},
    ),
    "blocked_orf": (
        MOCK | {"truth": RED_TRUTH | LEGENDRE_TRUTH},
        RED | {"gw": {"frequencies": 4, "correlation": "legendre"}},
        {},
    ),
    "blocked_population": (MOCK | {"truth": RED_TRUTH | POPULATION_TRUTH}, HIERARCHICAL, {}),
    "nested": (BANDS | {"truth": RED_TRUTH | RICH_TRUTH | WHITE_TRUTH}, RICH, {"method": "nested"}),
    "metropolis_reduced": (MOCK, RED, {"method": "metropolis"}),
    "metropolis_dense": (MOCK, RED, {"method": "metropolis", "engine": "dense"}),
    "surrogate": (MOCK | {"truth": TRUTH}, {"gw": {}}, {"engine": "dense"}),
    "sweep": (BANDS | {"pulsars": 1, "truth": {"red_noise_log10_A": -14.0, "red_noise_gamma": 3.0} | WHITE_TRUTH},
              {"red_noise": {}, "white": WHITE}, {"engine": "reduced"}),
}  # fmt: skip
SHORT = {"chains": 2, "burn_in": 60, "draws": 30}


def digest_of_run(case: str, folder: Path) -> str:
    """Return the sampler that ran, and a digest of all its draws."""
    mock, model, sampler = CASES[case]
    result = hpcpta.run({"mock": mock, "model": model, "sampler": SHORT | sampler}, folder)
    if not result.finished:
        sys.exit(f"{case} was stopped.")
    content = b"".join(result.draws(name).tobytes() for name in result.parameters)
    return f"{hashlib.sha256(content).hexdigest()[:16]} {result.summary['engine']} {result.summary['method']}"


def digest_of_command(command: str, folder: Path) -> str:
    """Return a digest of the numbers that `fit` or `detect` gives."""
    tables = {"mock": MOCK | {"truth": TRUTH}, "model": {"gw": {"frequencies": 3}}, "sampler": SHORT}
    if command == "fit":
        numbers = hpcpta.fit(tables, folder, starts=1)["parameters"]
    else:
        result = hpcpta.detect(tables, folder, trials=20, dropout=True)
        numbers = [result[key] for key in ("optimal_statistic", "ln_bayes_factor", "other_ln_bayes_factors", "dropout")]
    return hashlib.sha256(json.dumps(numbers).encode()).hexdigest()[:16]


def main(cases: list[str]) -> None:
    logging.getLogger("hpcpta").setLevel(logging.ERROR)
    for case in cases or [*CASES, "fit", "detect"]:
        with tempfile.TemporaryDirectory() as folder:
            digest = digest_of_run if case in CASES else digest_of_command
            print(f"{case:20} {digest(case, Path(folder))}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
