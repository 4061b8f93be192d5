"""Runs continuous spectra with default settings, and gives their error and their cost in CPU time.

`python benchmarks/approximation.py 20x305 20x520` takes mocks of so many pulsars and TOAs each, with A = 1e-13 and
gamma = 2.5 in 100 ns, and sets them beside an independent dense calculation. `ng15` takes NANOGrav's 60 pulsars.
"""

import common  # isort: skip

import logging
import sys
import tempfile
import time

import hpcpta

sys.path.insert(0, str(common.ROOT))
from tests.helpers.exact_spectrum import NAMES, ExactLikelihood, flat_and_strong, misses

SEED = 1
NG15 = {
    "data": {"files": [str(common.DATA / "ng15/*.hdf5")], "noise": str(common.DATA / "ng15/15yr_wn_dict.json")},
    "model": {"gw": {"correlation": "hd"}, "red_noise": {"frequencies": 30}},
}


def report(case):
    """Run one case, and print its row."""
    tables = NG15 if case == "ng15" else flat_and_strong(*map(int, case.split("x")), seed=SEED)
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        result = hpcpta.run(tables, folder)
        seconds = time.process_time() - began
        draws = {name: result.draws(name) for name in NAMES}
    posterior = [f"{name} = {values.mean():.4f} +- {values.std():.4f}" for name, values in draws.items()]
    print(f"{case}: {seconds:.0f} CPU-seconds, converged {result.converged}, {', '.join(posterior)}", flush=True)
    print(f"  {result.summary['approximation']}", flush=True)
    if case != "ng15":
        means, deviations = ExactLikelihood(tables).moments_by_stencil(draws)
        shifts, widths = misses(draws, means, deviations)
        print(f"  exact: {means.round(4)} +- {deviations.round(4)}")
        print(f"  means off by {shifts.round(3)} sd, widths in the ratio {widths.round(3)}", flush=True)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    for name in sys.argv[1:] or ("20x305", "20x520", "ng15"):
        report(name)
