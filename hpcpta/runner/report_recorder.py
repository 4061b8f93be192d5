"""Stores what the report needs while the data and the model are at hand, and writes it at the end of a job."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hpcpta.analysis.problem import Problem
from hpcpta.data.pulsar import Pulsar, distinct
from hpcpta.errors import InputError, OutputError
from hpcpta.findings import announce
from hpcpta.importing import import_quickly
from hpcpta.inference.sky_summary import sky_summary
from hpcpta.inference.verdict import CHAIN_KINDS, PROGRESS_KINDS
from hpcpta.model.array import Model
from hpcpta.model.correlations import Family, SampledCorrelation
from hpcpta.model.data_digest import DataDigest, data_digest
from hpcpta.model.sampled_sky import SampledSky
from hpcpta.model.signals.gaussian_process import CommonProcess, Process
from hpcpta.model.timing import TimingBasis, quadratic
from hpcpta.parallel.helping import MakeCalls, with_help
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import DAY_S, QUANTILES, YEAR_S, Matrix, Vector
from hpcpta.report.inputs import page_stamp, stamp
from hpcpta.runner.model_recorder import model_record
from hpcpta.store.atomic import make_folder, read_document, replacing, write_document
from hpcpta.store.backend_residuals import BackendResiduals, read_backend_residuals, write_backend_residuals
from hpcpta.store.chain_file import read_chains
from hpcpta.store.data_record import DataRecord, read_data_record, write_data_record
from hpcpta.store.model_record import read_model_record, write_model_record
from hpcpta.store.report_folder import ArrayMetadata, ReportFiles, ResidualSummary, read_metadata, write_metadata
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load

log = logging.getLogger(__name__)

TIME_BINS = 120  # over a pulsar's span, in which its residuals are averaged for the report
KEPT_TIMING_BYTES = 100e6  # on each rank. That holds the timing models of all NANOGrav's pulsars
SPECTRUM_DRAWS = 2000  # about how many posterior draws a spectrum's quantiles are taken from
DRAWING_RANKS = 6  # as many as the report has sets of figures


class ReportRecorder:
    """Collects what the report shows of the data. Use its `problem`, which summarises each pulsar as it is read.

    That spares reading the data a second time.

    Attributes:
        timing_bases: By index, those of the pulsars that this rank has read, as far as there is room. With them the
            noise is reconstructed without the design matrices, which take the longest to read.
    """

    def __init__(self, problem: Problem) -> None:
        self._original = problem
        self.problem = replace(problem, load=self._load_and_summarise)
        self._summaries: dict[int, ResidualSummary] = {}
        self._by_backend: dict[int, list[BackendResiduals]] = {}
        self._quadratic: set[str] = set()  # the pulsars that have no design matrix
        self._digests: dict[str, DataDigest] = {}
        self.timing_bases: dict[int, TimingBasis] = {}
        self._room_bytes = KEPT_TIMING_BYTES if problem.load_toas else 0

    def store(self, folder: Path, ranks: Ranks, anew: bool = False, model: Model | None = None) -> None:
        """Gather the pulsars' summaries, and write them with the priors for the report. Collective.

        Existing files are kept unless `anew`. `model` is that of the folder's chains, where it is not the problem's.
        """
        summaries = {index: summary for of_rank in ranks.gather(self._summaries) for index, summary in of_rank.items()}
        files = ReportFiles(folder)
        model = model or self._original.model
        settings = self._original.run_file.settings.model
        if ranks.is_root and (anew or not files.metadata.exists()):
            with harmless(files.metadata):
                commons = {name: table.model_dump(exclude_none=True) for name, table in settings.commons().items()}
                priors = dict(zip(model.parameters.names, model.parameters.prior.priors, strict=True))
                pulsars = [summaries[index] for index in sorted(summaries)]
                ephemeris = settings.ephemeris and settings.ephemeris.model_dump()
                metadata = ArrayMetadata(model.span_s / YEAR_S, commons, priors, pulsars, ephemeris)
                make_folder(files.parts)
                write_metadata(files.metadata, metadata)
        self._store_for_print(files, ranks, anew, model)
        digests = {name: digest for of_rank in ranks.gather(self._digests) for name, digest in of_rank.items()}
        if ranks.is_root and (anew or not read_data_record(folder)):
            with harmless("the record of the data"):
                in_order = {name: digests[name] for name in sorted(digests)}
                reference_mjd = model.source.reference_s / DAY_S if model.source else None
                is_whole = len(digests) == len(model.pulsars)
                write_data_record(folder, DataRecord(in_order, reference_mjd) if is_whole else None)
        if ranks.is_root and model.readings and (anew or not files.readings.exists()):
            with harmless(files.readings):
                make_folder(files.parts)
                readings = {name: vars(reading) for name, reading in model.readings.items()}
                write_document(files.readings, {"pulsars": readings})

    def _store_for_print(self, files: ReportFiles, ranks: Ranks, anew: bool, model: Model) -> None:
        """Gather and write the residuals by backend, and the record of the model. Collective."""
        by_backend = {index: series for of_rank in ranks.gather(self._by_backend) for index, series in of_rank.items()}
        quadratic = {name for of_rank in ranks.gather(self._quadratic) for name in of_rank}
        if not (ranks.is_root and len(by_backend) == len(model.pulsars) and files.parts.is_dir()):
            return
        with harmless(files.residuals):
            if anew or not read_backend_residuals(files.residuals):
                write_backend_residuals(
                    files.residuals, [one for index in sorted(by_backend) for one in by_backend[index]]
                )
        with harmless(files.model):
            if anew or not read_model_record(files.model):
                write_model_record(files.model, model_record(model, self._original.run_file, quadratic))

    def _load_and_summarise(self, index: int) -> Pulsar:
        """Load the pulsar of this index, and keep a digest of its data and a summary of its residuals."""
        pulsar = self._original.load(index)
        if pulsar.name not in self._digests:
            timing = self._original.model.timing_basis(index, pulsar)
            self._digests[pulsar.name] = data_digest(pulsar, timing)
            if timing.broad.nbytes < self._room_bytes:
                self._room_bytes -= timing.broad.nbytes
                self.timing_bases[index] = timing
        with harmless(f"the residual summary of {pulsar.name}"):
            names = [parameter.name for parameter in self._original.model.parameters.free if parameter.pulsar == index]
            residuals_us = _less_quadratic_us(pulsar)
            self._summaries[index] = _residual_summary(pulsar, residuals_us, names)
            self._by_backend[index] = _backend_residuals(pulsar, residuals_us)
        if pulsar.design is None:
            self._quadratic.add(pulsar.name)
        return pulsar


def illustrate(model: Model | None, run: Path, out: Path, ranks: Ranks | None = None) -> None:
    """Announce the findings about the finished chains in `run`, and update their figures and the report in `out`.

    With `ranks` it is collective, and they share the drawing.
    """
    with_help(partial(_illustrate, model, run, out), ranks or Ranks())


def _illustrate(model: Model | None, run: Path, out: Path, make_calls: MakeCalls) -> None:
    """Do the root's part of `illustrate`."""
    spectra = ReportFiles(run).spectra
    contours = RunFiles(run).contours
    drawn = {}
    if RunFiles(run).summary.exists():  # a detection with every parameter fixed has no chains
        result = load(run)
        outdated = True
        # The others were announced as they were found, and the terminal's verdict shows the chains' progress.
        announce(
            finding for finding in result.findings if finding.kind in CHAIN_KINDS and finding.kind not in PROGRESS_KINDS
        )
        with harmless(spectra):
            outdated = not spectra.exists() or read_document(spectra)["draws"] != result.summary["draws"]
        with harmless(contours):
            if outdated:  # all at once, since the import takes longer than any figure
                make_calls([import_figures] * DRAWING_RANKS)
            if run == out and (outdated or not contours.exists()):
                drawn = _write_contours(result, contours)
        if outdated and model:
            record_spectra(model, run)
    with harmless(ReportFiles(out).page):
        if page_stamp(out) != stamp(out):
            from hpcpta.report.page import write_report

            write_report(out, drawn, make_calls)


def import_figures() -> None:
    """Import the modules that draw the report, and matplotlib with them."""
    import_quickly("hpcpta.report.page")


def record_spectra(model: Model, run: Path) -> None:
    """Store the posterior quantiles of each common process's spectrum and sampled ORF, for the report of a run."""
    with harmless(path := ReportFiles(run).spectra):
        result = load(run)
        write_document(path, {"draws": result.summary["draws"], "spectra": _spectra(model, result)})


def _write_contours(result: Result, path: Path) -> dict[str, bytes]:
    """Write a run's contour plot as a PNG, and return {"contours": its bytes}, or {} if there is nothing to plot."""
    from hpcpta.report import canvas, contours, limits

    metadata = ReportFiles(result.folder).metadata
    priors = read_metadata(metadata).priors if metadata.exists() else {}
    if not (plot := contours.contours(result, limits.limited_parameter(result.summary.get("upper_limit")), priors)):
        return {}
    png = canvas.png(plot.figure)
    with replacing(path) as file:
        file.write(png)
    return {"contours": png}


@contextmanager
def harmless(what: object) -> Iterator[None]:
    """Turn any exception in the block into a logged warning about `what`, so that a failed figure never costs a run."""
    try:
        yield
    except Exception as error:
        cause = error if isinstance(error, InputError | OutputError) else f"{what}: not written ({error!r})."
        log.warning(f"{cause} The results themselves are not affected.")


def _less_quadratic_us(pulsar: Pulsar) -> Vector:
    """Return a pulsar's residuals less a fitted quadratic, in microseconds."""
    errors_us = 1e6 * pulsar.errors_s
    # Each of several arrays has its own timing solution.
    terms = np.hstack(
        [quadratic(pulsar.toas_s) * toas[:, None] for toas in pulsar.array_toas.values()] or [quadratic(pulsar.toas_s)]
    )
    residuals_us = 1e6 * pulsar.residuals_s
    return residuals_us - terms @ np.linalg.lstsq(terms / errors_us[:, None], residuals_us / errors_us)[0]


def _backend_residuals(pulsar: Pulsar, residuals_us: Vector) -> list[BackendResiduals]:
    """Return the weighted means of these residuals of a pulsar on each day, for each of its backends."""
    backends, backend_of_toa = distinct(pulsar.backends)
    mjd = pulsar.toas_s / DAY_S
    days = (np.floor(mjd) - np.floor(mjd.min())).astype(int)
    day_count = days.max() + 1
    cells, cell_of_toa = np.unique(backend_of_toa * day_count + days, return_inverse=True)
    weights = (1e6 * pulsar.errors_s) ** -2
    totals = np.bincount(cell_of_toa, weights)
    means = [np.bincount(cell_of_toa, weights * values) / totals for values in (mjd, residuals_us)]
    columns = np.array([*means, totals**-0.5])
    return [
        BackendResiduals(pulsar.name, backend, *columns[:, cells // day_count == number])
        for number, backend in enumerate(backends.tolist())
    ]


def _residual_summary(pulsar: Pulsar, residuals_us: Vector, parameters: list[str]) -> ResidualSummary:
    """Return these residuals of a pulsar for the report's page, as weighted means in bins of time."""
    errors_us = 1e6 * pulsar.errors_s
    weights = errors_us**-2
    bins = TIME_BINS * (pulsar.toas_s - pulsar.toas_s.min()) // np.ptp(pulsar.toas_s)
    bin_of_toa = np.unique(bins, return_inverse=True)[1]  # which numbers only the bins that have TOAs
    bin_weights = np.bincount(bin_of_toa, weights)
    mjd = np.bincount(bin_of_toa, weights * (pulsar.toas_s / DAY_S)) / bin_weights
    means_us = np.bincount(bin_of_toa, weights * residuals_us) / bin_weights
    rms_us = float(np.sqrt(np.average(residuals_us**2, weights=weights)))
    series = mjd.round(1).tolist(), rounded(means_us), rounded(np.power(bin_weights, -0.5))
    arrays = {array: int(toas.sum()) for array, toas in pulsar.array_toas.items()}
    return ResidualSummary(pulsar.name, len(weights), float(np.median(errors_us)), rms_us, *series, parameters, arrays)


def rounded(values: Vector) -> list[float]:
    """Return the values as a list, rounded to four significant digits to keep the stored JSON small."""
    return [float(f"{value:.4g}") for value in values.tolist()]


def _spectra(model: Model, result: Result) -> dict[str, dict[str, list[float]]]:
    """Return the posterior quantiles of each common process's spectrum and sampled ORF, by the process's name."""
    names = result.summary["common_parameters"]
    draws = [column.ravel() for column in read_chains(RunFiles(result.folder).chains, names).values()]
    rows = np.transpose(draws)[:: max(1, len(draws[0]) // SPECTRUM_DRAWS)] if draws else np.zeros((1, 0))
    points = np.zeros((len(rows), len(model.parameters.names)))
    points[:, [model.parameters.names.index(name) for name in names]] = rows
    full_vectors = [model.parameters.expand(point) for point in points]
    return {
        common.process.name: spectrum_bands(common.process, full_vectors) | _correlation_bands(common, full_vectors)
        for common in model.commons
        if common is not model.ephemeris  # which has no spectrum
    }


def spectrum_bands(process: Process, full_vectors: Sequence[Vector]) -> dict[str, list[float]]:
    """Return a process's frequencies under "hz", and the quantiles of log10 rho there over these parameter values.

    rho is the rms in seconds within a band of width 1/T. Frequencies well below 1/T are left out.
    """
    grid = process.grid
    step = process.basis.harmonic_per_yr
    variances = np.array([process.variances(values)[::2] for values in full_vectors])
    shown = grid.frequencies > 0.8 * step
    log10_rho = np.log10((variances * step / grid.widths)[:, shown].clip(1e-100)) / 2
    return {"hz": (grid.frequencies[shown] / YEAR_S).tolist()} | _quantiles(log10_rho)


def _correlation_bands(common: CommonProcess, full_vectors: Sequence[Vector]) -> dict[str, list[float]]:
    """Return the quantiles of a sampled ORF against the angle between pulsars, or {} for a fixed ORF.

    A user's function may depend on more than the angle, so it is taken at the array's own pairs. An anisotropic sky
    gets its own summary.
    """
    if not isinstance(sampled := common.correlation, SampledCorrelation):
        return {}
    if isinstance(sampled, SampledSky):
        return sky_summary(sampled, np.array(full_vectors)[:, sampled.indices])
    if isinstance(sampled.form, Family):
        angles = np.linspace(0, 180, 181)
        curves = np.array(full_vectors)[:, sampled.indices] @ sampled.form.terms(np.cos(np.radians(angles))).T
    else:
        pairs = np.triu_indices(len(sampled.positions), 1)
        angles = np.degrees(np.arccos((sampled.positions @ sampled.positions.T)[pairs].clip(-1, 1)))
        shown = np.argsort(angles)[:: 1 + len(angles) // 200]
        thinned = full_vectors[:: 1 + len(full_vectors) // 300]
        angles = angles[shown]
        curves = np.array([sampled.at(values)[pairs][shown] for values in thinned])
    return {"angles_deg": angles.tolist()} | _quantiles(curves, "correlation_")


def _quantiles(rows: Matrix, prefix: str = "") -> dict[str, list[float]]:
    """Return each standard quantile of every column of `rows`, under the quantile's name with this prefix."""
    return {prefix + key: np.quantile(rows, level, axis=0).tolist() for key, level in QUANTILES.items()}
