"""A refit to NANOGrav's free spectrum, beside the full run and ceffyl: python benchmarks/refit.py PEERS_PYTHON"""

import common  # isort: skip

import json
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

FREQUENCIES = 14
NAMES = ("gw_log10_A", "gw_gamma")


def in_ceffyl(folder):
    """Its likelihood of a power law, summed over a grid."""
    from ceffyl import Ceffyl, models
    from enterprise.signals.parameter import Uniform

    fit, priors = Ceffyl.ceffyl(folder), [Uniform(-18, -11)("log10_A"), Uniform(0, 7)("gamma")]
    fit.add_signals([Ceffyl.signal(N_freqs=FREQUENCIES, psd=models.powerlaw, params=priors, name="gw")])
    points = np.stack(np.meshgrid(np.linspace(-15.5, -13, 120), np.linspace(0, 7, 120))).reshape(2, -1).T
    logs = np.array([fit.ln_likelihood(point) for point in points])
    weights = np.exp(logs - logs.max())
    print(json.dumps([np.average(points, 0, weights).tolist(), np.cov(points.T, aweights=weights).diagonal().tolist()]))


def compare(python):
    from converge import tables_of

    import hpcpta
    from hpcpta.commands.export import export

    def row(label, means, sds, seconds=""):
        common.row(label, *(f"{mean:.2f} ± {sd:.2f}" for mean, sd in zip(means, sds, strict=True)), seconds)

    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        hpcpta.run(tables_of("ng15_free"), out / "free")
        common.header("ng15_hd", *NAMES, "CPU-s")
        for label, command in (("full run", hpcpta.run), ("refit", partial(hpcpta.refit, out / "free"))):
            began, found = time.process_time(), command(tables_of("ng15_hd"), out / label).parameters
            row(label, *([found[name][key] for name in NAMES] for key in ("mean", "sd")), time.process_time() - began)
        export(out / "free", "ceffyl", out / "export")
        means, variances = common.measure(__file__, "--ceffyl", out / "export", python=python)
        row("ceffyl on the export", means, np.sqrt(variances))


if __name__ == "__main__":
    in_ceffyl(sys.argv[2]) if sys.argv[1] == "--ceffyl" else compare(sys.argv[1])
