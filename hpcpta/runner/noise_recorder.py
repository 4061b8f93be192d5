"""Stores, for the report, what the noise model did in each pulsar."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.analysis.array_agreement import compare_arrays
from hpcpta.analysis.problem import Problem
from hpcpta.data.pulsar import Pulsar
from hpcpta.findings import announce
from hpcpta.inference.array_agreement import disagreements, stored_log_p_values
from hpcpta.inference.reconstruction import Reconstruction, normality, reconstruct
from hpcpta.likelihood.reduced.pulsar_likelihood import PulsarLikelihood
from hpcpta.model.timing import TimingBasis
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import DAY_S, Matrix
from hpcpta.runner.report_recorder import DRAWING_RANKS, harmless, import_figures, rounded
from hpcpta.store.atomic import make_folder, read_document, write_document
from hpcpta.store.chain_file import read_chains
from hpcpta.store.report_folder import ReportFiles
from hpcpta.store.run_folder import RunFiles

POINTS = 16  # posterior draws at which the noise is reconstructed
# The report plots this many whitened residuals chosen at random, and this many of the largest.
SHOWN_TOAS = 250
SHOWN_EXTREMES = 10


def record_noise(
    problem: Problem,
    folder: Path,
    ranks: Ranks,
    timing_bases: Mapping[int, TimingBasis],
    compressed: Sequence[PulsarLikelihood] = (),
) -> None:
    """Store each pulsar's reconstructed noise and whitened residuals for the report. Collective.

    It is called once the chains in the folder have finished, and reads each pulsar once more: without its design
    matrix, if its index is among this rank's `timing_bases`. `compressed` are the pulsars of any reduced engine
    that the caller has for the problem's model.
    """
    path = ReportFiles(folder).noise
    wanted = ranks.on_root(lambda: _points_to_record(folder))
    if wanted is None:
        return
    draw_count, points = wanted
    if ranks.rank < DRAWING_RANKS:  # They are the last to be given pulsars, so in a large job this takes no time.
        with harmless("the report's figures"):
            import_figures()

    def load(index: int) -> Pulsar:
        """Read as much of one pulsar as is needed."""
        return problem.load_toas(index) if problem.load_toas and index in timing_bases else problem.load(index)

    def describe(index: int, pulsar: Pulsar) -> dict[str, Any]:
        """Return {name: summary of the noise} for one pulsar, or {} if it has no white noise or the work fails."""
        with harmless(f"the noise model of {pulsar.name} in the report"), np.errstate(all="ignore"):
            if problem.model.pulsars[index].has_white_noise:
                timing = timing_bases.get(index) or problem.model.timing_basis(index, pulsar)
                rng = np.random.default_rng([problem.run_file.settings.sampler.seed, index])
                form = compressed[index] if compressed else None
                reconstruction = reconstruct(problem.model, index, pulsar, timing, points, rng, form)
                summary = _noise_summary(pulsar, reconstruction, rng)
                return {pulsar.name: summary | _agreement(problem, index, pulsar)}
        return {}

    summaries: dict[str, Any] = {}
    for summary in replace(problem, load=load).each_pulsar(describe, ranks):
        summaries |= summary
    with harmless(path):
        if ranks.is_root:
            make_folder(path.parent)
            write_document(path, {"draws": draw_count, "pulsars": summaries})
            announce(disagreements(stored_log_p_values(summaries)))


def _points_to_record(folder: Path) -> tuple[int, Matrix] | None:
    """Return the length of a folder's chains, and POINTS draws spread evenly over them, as (draw, parameter).

    Returns None if there are no draws, or the stored reconstruction of the noise is up to date.
    """
    files = RunFiles(folder)
    path = ReportFiles(folder).noise
    with harmless(path):
        count = read_document(files.summary)["draws"] if files.summary.exists() else 0
        if count and not (path.exists() and read_document(path)["draws"] == count):
            columns = [column.ravel() for column in read_chains(files.chains).values()]
            draws = np.array(columns).T if columns else np.zeros((1, 0))  # A model may have no free parameter.
            return count, draws[np.linspace(len(draws) - 1, 0, POINTS).astype(int)]
    return None


def _noise_summary(pulsar: Pulsar, reconstruction: Reconstruction, rng: np.random.Generator) -> dict[str, Any]:
    """Return what the report shows of one pulsar's reconstructed noise.

    That is each signal's 5%, 50% and 95% curves in microseconds, a sample of the whitened residuals, and their rms and
    test of normality.
    """
    curves = {}
    for name, curve in reconstruction.curves.items():
        bands = map(rounded, np.quantile(1e6 * curve.delays_s, [0.05, 0.5, 0.95], axis=0))
        curves[name] = {"mjd": curve.mjd.round(1).tolist()} | dict(zip(("q05", "median", "q95"), bands, strict=True))
    whitened = reconstruction.whitened
    ends = [pulsar.toas_s.argmin(), pulsar.toas_s.argmax()]
    shown = np.unique(
        np.r_[rng.permutation(len(whitened))[:SHOWN_TOAS], np.argsort(-abs(whitened))[:SHOWN_EXTREMES], ends]
    )
    radio_mhz = pulsar.radio_mhz if pulsar.radio_mhz is not None else np.zeros(len(whitened))
    residuals = {
        "mjd": (pulsar.toas_s[shown] / DAY_S).round(1).tolist(),
        "mhz": rounded(radio_mhz[shown]) if 0 < radio_mhz.min() < radio_mhz.max() < np.inf else [],
        "values": whitened[shown].round(2).tolist(),
    }
    tests = {"rms": float(np.sqrt(np.mean(whitened**2))), "normality_p": normality(whitened)}
    return tests | {"curves": curves, "whitened": residuals}


def _agreement(problem: Problem, index: int, pulsar: Pulsar) -> dict[str, Any]:
    """Return {"agreement": what each array sees of a shared pulsar's red noise}, or {} for any other pulsar."""
    agreement = compare_arrays(problem.model, index, pulsar)
    if not agreement:
        return {}
    views = {
        array: {
            "mjd": view.mjd.round(1).tolist(),
            "residuals_us": rounded(1e6 * view.residuals_s),
            "errors_us": rounded(1e6 * view.errors_s),
            "log_p_value": view.log_p_value,
        }
        for array, view in agreement.arrays.items()
    }
    curve = {"mjd": agreement.mjd.round(1).tolist(), "delays_us": rounded(1e6 * agreement.delays_s)}
    return {"agreement": curve | {"arrays": views}}
