"""How the prior's floor moves NANOGrav's free spectrum: python benchmarks/free_spectrum.py OUT. It resumes.

It samples 30 frequencies, as the published run did, with a floor far below the default one. The draws above the default
floor in one frequency are that frequency's posterior under the default floor.
"""

import sys

from common import files, header, row  # isort: skip

import numpy as np
from arviz_stats.base import array_stats

import hpcpta

FLOOR = -15.5
DEFAULT_FLOOR = -9.0


def main(out):
    data = {
        "files": files("ng15/*.hdf5") + files("ng15_standins/*.feather"),
        "noise": files("ng15_standins/noise.json")[0],
    }
    gw = {"frequencies": 30, "spectrum": "free", "log10_rho": {"uniform": [FLOOR, -4]}}
    result = hpcpta.run({"data": data, "model": {"gw": gw, "red_noise": {"frequencies": 30}}}, out)
    header("frequency", "ESS", "R-hat", "share below -9", "median", "its error", "median above -9")
    for index in range(3):
        name = f"gw_log10_rho_{index}"
        draws = result.draws(name)
        error = float(array_stats.mcse(draws, method="quantile", prob=0.5))
        numbers = np.mean(draws < DEFAULT_FLOOR), np.median(draws), error, np.median(draws[draws > DEFAULT_FLOOR])
        summary = result.parameters[name]
        row(index + 1, round(summary["ess"]), *(f"{number:.3f}" for number in (summary["r_hat"], *numbers)))


if __name__ == "__main__":
    main(sys.argv[1])
