"""Stores what the report needs while the data and the model are at hand, and writes it at the end of a job."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcpta.analysis.problem import Problem
from hpcpta.data.pulsar import Pulsar
from hpcpta.errors import InputError, OutputError
from hpcpta.findings import announce
from hpcpta.inference.verdict import CHAIN_KINDS, PROGRESS_KINDS
from hpcpta.model.array import Model
from hpcpta.model.correlations import Family, SampledCorrelation
from hpcpta.model.process import CommonProcess, Process
from hpcpta.model.timing import quadratic
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import DAY_S, QUANTILES, YEAR_S, Matrix, Vector
from hpcpta.report.inputs import page_stamp, stamp
from hpcpta.store.atomic import make_folder, read_document, replacing, write_document
from hpcpta.store.chain_file import read_chains
from hpcpta.store.report_folder import ArrayMetadata, ReportFiles, ResidualSummary, write_metadata
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load

log = logging.getLogger(__name__)

STRETCHES = 120  # of a pulsar's span
SPECTRUM_DRAWS = 2000


class ReportRecorder:
    """Its `problem` summarises each pulsar as it is read, which spares reading the data again."""

    def __init__(self, problem: Problem) -> None:
        self._given, self.problem = problem, replace(problem, load=self._load)
        self._summaries: dict[int, ResidualSummary] = {}

    def store(self, folder: Path, ranks: Ranks, anew: bool = False, model: Model | None = None) -> None:
        """`model` is that of the folder's chains, where it is not the problem's."""
        summaries = {index: each for part in ranks.gather(self._summaries) for index, each in part.items()}
        files, model, settings = ReportFiles(folder), model or self._given.model, self._given.run_file.settings.model
        if ranks.is_root and (anew or not files.metadata.exists()):
            with harmless(files.metadata):
                commons = {name: each.model_dump(exclude_none=True) for name, each in settings.commons().items()}
                priors = dict(zip(model.parameters.names, model.parameters.prior.priors, strict=True))
                pulsars = [summaries[index] for index in sorted(summaries)]
                make_folder(files.parts)
                write_metadata(files.metadata, ArrayMetadata(model.span_s / YEAR_S, commons, priors, pulsars))
        if ranks.is_root and model.readings and (anew or not files.readings.exists()):
            with harmless(files.readings):
                make_folder(files.parts)
                readings = {name: vars(reading) for name, reading in model.readings.items()}
                write_document(files.readings, {"pulsars": readings})

    def _load(self, index: int) -> Pulsar:
        pulsar = self._given.load(index)
        with harmless(f"the residual summary of {pulsar.name}"):
            own = [each.name for each in self._given.model.parameters.free if each.pulsar == index]
            self._summaries[index] = _residual_summary(pulsar, own)
        return pulsar


def illustrate(model: Model | None, run: Path, out: Path) -> None:
    """Once the chains in `run` have finished: announce their findings, and update the report in `out`."""
    spectra, contours, drawn = ReportFiles(run).spectra, RunFiles(run).contours, {}
    if RunFiles(run).summary.exists():  # a detection with every parameter fixed has no chains
        result, outdated = load(run), True
        # The others were announced as they were found, and the terminal's verdict shows the chains' progress.
        announce(each for each in result.findings if each.kind in CHAIN_KINDS and each.kind not in PROGRESS_KINDS)
        with harmless(spectra):
            outdated = not spectra.exists() or read_document(spectra)["draws"] != result.summary["draws"]
        with harmless(contours):
            if run == out and (outdated or not contours.exists()):
                drawn = _write_contours(result, contours)
        if outdated and model:
            record_spectra(model, run)
    with harmless(ReportFiles(out).page):
        if page_stamp(out) != stamp(out):
            from hpcpta.report.page import write_report

            write_report(out, drawn)


def record_spectra(model: Model, run: Path) -> None:
    with harmless(path := ReportFiles(run).spectra):
        result = load(run)
        write_document(path, {"draws": result.summary["draws"], "spectra": _spectra(model, result)})


def _write_contours(result: Result, path: Path) -> dict[str, bytes]:
    from hpcpta.report.contours import contours_png

    if not (png := contours_png(result)):
        return {}
    with replacing(path) as file:
        file.write(png)
    return {"contours": png}


@contextmanager
def harmless(what: object) -> Iterator[None]:
    """No fault in a picture may cost a run."""
    try:
        yield
    except Exception as error:
        cause = error if isinstance(error, InputError | OutputError) else f"{what}: not written ({error!r})."
        log.warning(f"{cause} The results themselves are not affected.")


def _residual_summary(pulsar: Pulsar, parameters: list[str]) -> ResidualSummary:
    errors_us, terms = 1e6 * pulsar.errors_s, quadratic(pulsar.toas_s)
    weights, residuals_us = errors_us**-2, 1e6 * pulsar.residuals_s
    residuals_us -= terms @ np.linalg.lstsq(terms / errors_us[:, None], residuals_us / errors_us)[0]
    places = STRETCHES * (pulsar.toas_s - pulsar.toas_s.min()) // np.ptp(pulsar.toas_s)
    stretch = np.unique(places, return_inverse=True)[1]
    totals = np.bincount(stretch, weights)
    mjd, means = (np.bincount(stretch, weights * each) / totals for each in (pulsar.toas_s / DAY_S, residuals_us))
    rms = float(np.sqrt(np.average(residuals_us**2, weights=weights)))
    series = mjd.round(1).tolist(), rounded(means), rounded(np.power(totals, -0.5))
    return ResidualSummary(pulsar.name, len(weights), float(np.median(errors_us)), rms, *series, parameters)


def rounded(values: Vector) -> list[float]:
    return [float(f"{value:.4g}") for value in values.tolist()]


def _spectra(model: Model, result: Result) -> dict[str, dict[str, list[float]]]:
    names = result.summary["common_parameters"]
    draws = [each.ravel() for each in read_chains(RunFiles(result.folder).chains, names).values()]
    rows = np.transpose(draws)[:: max(1, len(draws[0]) // SPECTRUM_DRAWS)] if draws else np.zeros((1, 0))
    points = np.zeros((len(rows), len(model.parameters.names)))
    points[:, [model.parameters.names.index(name) for name in names]] = rows
    every = [model.parameters.expand(point) for point in points]
    return {
        each.process.name: spectrum_bands(each.process, every) | _correlation_bands(each, every)
        for each in model.commons
    }


def spectrum_bands(process: Process, every: Sequence[Vector]) -> dict[str, list[float]]:
    """Over these values, quantiles of log10 rho: the rms in seconds within 1/T of each frequency."""
    grid, step = process.grid, process.basis.harmonic_per_yr
    variances, seen = np.array([process.variances(values)[::2] for values in every]), grid.frequencies > 0.8 * step
    return {"hz": (grid.frequencies[seen] / YEAR_S).tolist()} | _quantiles(
        np.log10((variances * step / grid.widths)[:, seen].clip(1e-100)) / 2
    )


def _correlation_bands(common: CommonProcess, every: Sequence[Vector]) -> dict[str, list[float]]:
    """Against the angle. A user's function may depend on more than that, so it is taken at the pulsars' own pairs."""
    if not isinstance(sampled := common.correlation, SampledCorrelation):
        return {}
    if isinstance(sampled.form, Family):
        angles = np.linspace(0, 180, 181)
        curves = np.array(every)[:, sampled.indices] @ sampled.form.terms(np.cos(np.radians(angles))).T
    else:
        pairs = np.triu_indices(len(sampled.positions), 1)
        angles = np.degrees(np.arccos((sampled.positions @ sampled.positions.T)[pairs].clip(-1, 1)))
        some = np.argsort(angles)[:: 1 + len(angles) // 200]
        angles, curves = (
            angles[some],
            np.array([sampled.at(values)[pairs][some] for values in every[:: 1 + len(every) // 300]]),
        )
    return {"angles_deg": angles.tolist()} | _quantiles(curves, "correlation_")


def _quantiles(rows: Matrix, prefix: str = "") -> dict[str, list[float]]:
    return {prefix + key: np.quantile(rows, level, axis=0).tolist() for key, level in QUANTILES.items()}
