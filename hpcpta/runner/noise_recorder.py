"""Stores, for the report, what the noise model did in each pulsar."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.analysis.problem import Problem
from hpcpta.data.pulsar import Pulsar
from hpcpta.inference.reconstruction import normality, reconstruct
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import DAY_S, Matrix
from hpcpta.runner.report_recorder import harmless, rounded
from hpcpta.store.atomic import make_folder, read_document, write_document
from hpcpta.store.chain_file import read_chains
from hpcpta.store.report_folder import ReportFiles
from hpcpta.store.run_folder import RunFiles

POINTS = 16  # of the posterior
SHOWN_TOAS, SHOWN_EXTREMES = 250, 10


def record_noise(problem: Problem, folder: Path, ranks: Ranks) -> None:
    """Collective, once the chains in the folder have finished. It reads each pulsar once more."""
    path = ReportFiles(folder).noise
    if (wanted := ranks.on_root(lambda: _points(folder))) is None:
        return

    def describe(index: int, pulsar: Pulsar) -> dict[str, Any]:
        with harmless(f"the noise model of {pulsar.name} in the report"), np.errstate(all="ignore"):
            if problem.model.pulsars[index].has_white_noise:
                return {pulsar.name: _described(problem, index, pulsar, wanted[1])}
        return {}

    pulsars = {name: each for found in problem.each_pulsar(describe, ranks) for name, each in found.items()}
    with harmless(path):
        if ranks.is_root:
            make_folder(path.parent)
            write_document(path, {"draws": wanted[0], "pulsars": pulsars})


def _points(folder: Path) -> tuple[int, Matrix] | None:
    """The chains' length, and points spread evenly over them. None if there is nothing to do."""
    files, path = RunFiles(folder), ReportFiles(folder).noise
    with harmless(path):
        count = read_document(files.summary)["draws"] if files.summary.exists() else 0
        if count and not (path.exists() and read_document(path)["draws"] == count):
            draws = np.array([each.ravel() for each in read_chains(files.chains).values()]).T
            return count, draws[np.linspace(len(draws) - 1, 0, POINTS).astype(int)]
    return None


def _described(problem: Problem, index: int, pulsar: Pulsar, points: Matrix) -> dict[str, Any]:
    model, rng = problem.model, np.random.default_rng([problem.run_file.settings.sampler.seed, index])
    found = reconstruct(model, index, pulsar, model.timing_basis(index, pulsar), points, rng)
    curves = {}
    for name, curve in found.curves.items():
        bands = map(rounded, np.quantile(1e6 * curve.delays_s, [0.05, 0.5, 0.95], axis=0))
        curves[name] = {"mjd": curve.mjd.round(1).tolist()} | dict(zip(("q05", "median", "q95"), bands, strict=True))
    whitened, ends = found.whitened, [pulsar.toas_s.argmin(), pulsar.toas_s.argmax()]
    shown = np.unique(
        np.r_[rng.permutation(len(whitened))[:SHOWN_TOAS], np.argsort(-abs(whitened))[:SHOWN_EXTREMES], ends]
    )
    radio = pulsar.radio_mhz if pulsar.radio_mhz is not None else np.zeros(len(whitened))
    residuals = {
        "mjd": (pulsar.toas_s[shown] / DAY_S).round(1).tolist(),
        "mhz": rounded(radio[shown]) if 0 < radio.min() < radio.max() < np.inf else [],
        "values": whitened[shown].round(2).tolist(),
    }
    tests = {"rms": float(np.sqrt(np.mean(whitened**2))), "normality_p": normality(whitened)}
    return tests | {"curves": curves, "whitened": residuals}
