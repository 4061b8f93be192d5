"""Stores what the report needs while the data and the model are at hand, and writes it at the end of a job."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcpta.analysis.problem import Problem
from hpcpta.data.pulsar import Pulsar
from hpcpta.errors import InputError, OutputError, some_of
from hpcpta.inference.prior_edges import pressed_sides, pressure_text
from hpcpta.model.array import Model
from hpcpta.model.timing import quadratic
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import DAY_S, YEAR_S, Vector
from hpcpta.report.inputs import page_stamp, stamp
from hpcpta.runner.convergence_monitor import QUANTILES
from hpcpta.store.atomic import make_folder, read_document, replacing, write_document
from hpcpta.store.chain_file import read_chains
from hpcpta.store.report_folder import PulsarSketch, ReportFiles, Sketch, read_sketch, write_sketch
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load

log = logging.getLogger(__name__)

STRETCHES = 120  # of a pulsar's span
SPECTRUM_DRAWS = 2000


class ReportRecorder:
    """Its `problem` sketches each pulsar as it is read, which spares reading the data again."""

    def __init__(self, problem: Problem) -> None:
        self._given, self.problem = problem, replace(problem, load=self._load)
        self._sketches: dict[int, PulsarSketch] = {}

    def store(self, folder: Path, ranks: Ranks, anew: bool = False) -> None:
        sketches = {index: each for part in ranks.gather(self._sketches) for index, each in part.items()}
        files, model, settings = ReportFiles(folder), self._given.model, self._given.run_file.settings.model
        if ranks.is_root and (anew or not files.sketch.exists()):
            with harmless(files.sketch):
                commons = {name: each.model_dump(exclude_none=True) for name, each in settings.commons().items()}
                priors = dict(zip(model.parameters.names, model.parameters.prior.priors, strict=True))
                pulsars = [sketches[index] for index in sorted(sketches)]
                make_folder(files.parts)
                write_sketch(files.sketch, Sketch(model.span_s / YEAR_S, commons, priors, pulsars))
        if ranks.is_root and model.readings and (anew or not files.readings.exists()):
            with harmless(files.readings):
                make_folder(files.parts)
                warnings = self._given.dataset.warnings if self._given.dataset else []
                readings = {name: vars(reading) for name, reading in model.readings.items()}
                write_document(files.readings, {"pulsars": readings, "warnings": warnings})

    def _load(self, index: int) -> Pulsar:
        pulsar = self._given.load(index)
        with harmless(f"the sketch of {pulsar.name}"):
            own = [each.name for each in self._given.model.parameters.free if each.pulsar == index]
            self._sketches[index] = _sketch(pulsar, own)
        return pulsar


def illustrate(model: Model | None, run: Path, out: Path) -> None:
    """Once the chains in `run` have finished: warn of bounds, and bring the report in `out` up to date."""
    spectra, contours, drawn = ReportFiles(run).spectra, RunFiles(run).contours, {}
    if RunFiles(run).summary.exists():  # a detection with every parameter fixed has no chains
        result, outdated = load(run), True
        with harmless(ReportFiles(run).sketch):
            _warn_of_bounds(run)
        with harmless(spectra):
            outdated = not spectra.exists() or read_document(spectra)["draws"] != result.summary["draws"]
        with harmless(contours):
            if run == out and (outdated or not contours.exists()):
                drawn = _write_contours(result, contours)
        with harmless(spectra):
            if outdated and model:
                write_document(spectra, {"draws": result.summary["draws"], "spectra": _spectra(model, result)})
    with harmless(ReportFiles(out).page):
        if page_stamp(out) != stamp(out):
            from hpcpta.report.page import write_report

            write_report(out, drawn)


def _warn_of_bounds(run: Path) -> None:
    priors, draws = read_sketch(ReportFiles(run).sketch).priors, read_chains(RunFiles(run).chains)
    sides = {name: pressed_sides(name, values.ravel(), priors[name]) for name, values in draws.items()}
    for side in ("lower", "upper"):
        if names := [name for name in sides if side in sides[name]]:
            log.warning(pressure_text(side, some_of(names, 8)))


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


def _sketch(pulsar: Pulsar, parameters: list[str]) -> PulsarSketch:
    errors_us, terms = 1e6 * pulsar.errors_s, quadratic(pulsar.toas_s)
    weights, residuals_us = errors_us**-2, 1e6 * pulsar.residuals_s
    residuals_us -= terms @ np.linalg.lstsq(terms / errors_us[:, None], residuals_us / errors_us)[0]
    places = STRETCHES * (pulsar.toas_s - pulsar.toas_s.min()) // np.ptp(pulsar.toas_s)
    stretch = np.unique(places, return_inverse=True)[1]
    totals = np.bincount(stretch, weights)
    mjd, means = (np.bincount(stretch, weights * each) / totals for each in (pulsar.toas_s / DAY_S, residuals_us))
    rms = float(np.sqrt(np.average(residuals_us**2, weights=weights)))
    series = mjd.round(1).tolist(), rounded(means), rounded(np.power(totals, -0.5))
    return PulsarSketch(pulsar.name, len(weights), float(np.median(errors_us)), rms, *series, parameters)


def rounded(values: Vector) -> list[float]:
    return [float(f"{value:.4g}") for value in values.tolist()]


def _spectra(model: Model, result: Result) -> dict[str, dict[str, list[float]]]:
    """Of each common process, quantiles of log10 rho: the rms in seconds within 1/T of each frequency."""
    names, spectra = result.summary["common_parameters"], {}
    draws = [each.ravel() for each in read_chains(RunFiles(result.folder).chains, names).values()]
    rows = np.transpose(draws)[:: max(1, len(draws[0]) // SPECTRUM_DRAWS)] if draws else np.zeros((1, 0))
    points = np.zeros((len(rows), len(model.parameters.names)))
    points[:, [model.parameters.names.index(name) for name in names]] = rows
    for process in (common.process for common in model.commons):
        grid, step = process.grid, process.basis.harmonic_per_yr
        variances = np.array([process.variances(model.parameters.expand(point))[::2] for point in points])
        seen = grid.frequencies > 0.8 * step
        log10_rho = np.log10((variances * step / grid.widths)[:, seen].clip(1e-100)) / 2
        quantiles = np.quantile(log10_rho, list(QUANTILES.values()), axis=0).tolist()
        spectra[process.name] = {"hz": (grid.frequencies[seen] / YEAR_S).tolist()}
        spectra[process.name] |= dict(zip(QUANTILES, quantiles, strict=True))
    return spectra
