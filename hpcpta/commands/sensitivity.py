"""An array's sensitivity to a background and to single sources, and its background as strain and Omega_GW."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.analysis.chosen_cell import Cell, has_cells, load_cell
from hpcpta.analysis.given_point import Point, read_point
from hpcpta.analysis.problem import Problem, load_problem
from hpcpta.analysis.run_file import Source, read_run_file
from hpcpta.data.pulsar import Pulsar
from hpcpta.data.stand_ins import stand_in_refusals
from hpcpta.errors import InputError
from hpcpta.findings import Finding, Severity, announce, to_json
from hpcpta.inference.hypotheses import without_sampled_correlation
from hpcpta.inference.pulsar_weights import PulsarNoise, SinusoidWeights, pulsar_weight_obstacle
from hpcpta.inference.sensitivity import (
    HUBBLE,
    background_strain,
    curve_frequencies,
    omega_gw,
    require_nanohertz,
    source_amplitude,
    source_strain,
)
from hpcpta.inference.strain_spectrum import spectrum_frequencies, strain_limits, strains
from hpcpta.model.array import Model
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import YEAR_S, Matrix, Vector
from hpcpta.report.numbers import csv_bytes
from hpcpta.runner.job import Job, long_job
from hpcpta.runner.posterior_run import sample_posterior
from hpcpta.runner.report_recorder import harmless
from hpcpta.store.atomic import json_bytes, make_folder, read_document, write_keeping_old
from hpcpta.store.chain_file import read_chains
from hpcpta.store.comparison_folder import ComparisonFiles
from hpcpta.store.job_folders import SensitivityFiles
from hpcpta.store.report_folder import ReportFiles
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import load
from hpcpta.store.study_folder import StudyFiles

CURVE_DRAWS = 100  # of the posterior, over which the curves are summarised
REFERENCE_HZ = (1 / YEAR_S, 0.1 / YEAR_S)  # at which the amplitude is always given

Columns = dict[str, Vector]


def sensitivity(
    run_file: Source,
    out: str | os.PathLike[str],
    *,
    at: Point | None = None,
    cell: Cell | None = None,
    reference_nhz: Sequence[float] = (),
    comm: Any = None,
) -> dict[str, Any] | None:
    """Write the array's sensitivity curves, and its background's spectrum as strain and Omega_GW.

    Without `at`, they are over the posterior, which is sampled into `out` unless that holds the finished run. A study's
    cell, or a real array's future, is taken at its true values.

    Args:
        run_file: The path of a run file or a study file, or its tables as a dictionary.
        out: The output folder.
        at: A {name: value}, or a JSON file of one, at which the noise is taken.
        cell: For a study, the value of each key of its grid, as in `{"extra_years": 10}`.
        reference_nhz: Frequencies at which to give the background's amplitude, beside 1/yr and 1/(10 yr).
        comm: An mpi4py communicator, whose ranks all make the call.
    Returns:
        The content of sensitivity.json, or None after a signal or `max_minutes`.
    Raises:
        InputError: The input is bad, or the folder holds another run.
        OutputError: The folder cannot be written.
    """
    folder = Path(out)
    require_nanohertz(reference_nhz)
    with long_job(comm) as job:
        ranks = job.ranks
        is_cell = ranks.on_root(lambda: has_cells(run_file))
        if is_cell:
            problem = load_cell(run_file, cell, ranks, with_residuals=False)
        elif cell:
            raise InputError("--cell: the run file has no [study], and so no cells. Leave it out.")
        else:
            problem = load_problem(ranks.on_root(lambda: read_run_file(run_file)), ranks)
        ranks.agree(lambda: _refuse_unfit(problem, reference_nhz))
        metadata = [pulsar.metadata for pulsar in problem.model.pulsars]
        problem = problem.with_findings(stand_in_refusals(metadata, "sensitivity curves"), ranks)
        findings = list(problem.findings)
        if at is not None:
            model = without_sampled_correlation(problem.model) if _has_background(problem.model) else problem.model
            points = ranks.on_root(lambda: read_point(at, problem.model, model))[None]
        elif is_cell or not problem.model.parameters.names:
            model = problem.model.fixed_at(problem.true_values()) if is_cell else problem.model
            points = np.array([[problem.truth[name] for name in model.parameters.names]])
        else:
            model = problem.model
            points, unreliable = _posterior_draws(job, problem, folder)
            findings += unreliable
        picked = points[np.unique(np.linspace(0, len(points) - 1, CURVE_DRAWS).round().astype(int))]
        curves = _curves(problem, [model.parameters.expand(point) for point in picked], ranks)
        reference_hz = np.array([*REFERENCE_HZ, *(1e-9 * nhz for nhz in reference_nhz)])
        return ranks.on_root(lambda: _publish(folder, model, points, curves, reference_hz, findings))
    return None


def _has_background(model: Model) -> bool:
    """Return whether the model has [model.gw]."""
    return any(common.name == "gw" for common in model.commons)


def _refuse_unfit(problem: Problem, reference_nhz: Sequence[float]) -> None:
    """Raise InputError unless the array has sensitivity curves, and an amplitude at any frequency that is asked for."""
    origin = problem.run_file.origin
    model = problem.model
    if len(model.pulsars) < 2:
        raise InputError(f"{origin}: there is one pulsar, and a correlation needs a pair. Give more pulsars.")
    if hindrance := pulsar_weight_obstacle(model):
        raise InputError(f"{origin}: model: a sensitivity curve weighs each pulsar alone, but {hindrance}")
    if reference_nhz and (not _has_background(model) or model.background.process.spectrum.per_frequency):
        problem_text = "only a background whose spectrum is a formula has an amplitude at any frequency"
        raise InputError(f"{origin}: model.gw: {problem_text}. Give it a power law, or leave out --reference-nhz.")


def _posterior_draws(job: Job, problem: Problem, folder: Path) -> tuple[Matrix, list[Finding]]:
    """Return all the draws of the run in the folder, sampling it first if need be, and why not to trust them."""
    sample_posterior(job, problem.run_file, folder)

    def read() -> tuple[Matrix, list[Finding]]:
        """Read the draws as (draws, parameters), and announce what makes them unreliable."""
        chains = read_chains(RunFiles(folder).chains)
        unreliable = [finding for finding in load(folder).findings if finding.severity is Severity.UNRELIABLE]
        announce(unreliable)
        return np.column_stack([chains[name].ravel() for name in problem.model.parameters.names]), unreliable

    return job.ranks.on_root(read)


def _curves(problem: Problem, all_values: Sequence[Vector], ranks: Ranks) -> Columns:
    """Return the columns of sensitivity.csv, over these full vectors of parameters. Collective."""
    model = problem.model
    hz = curve_frequencies(model.span_s)

    def weigh(index: int, pulsar: Pulsar) -> Matrix:
        """Return one pulsar's 1/N(f) at each vector."""
        weights = SinusoidWeights(PulsarNoise.of(model, index, pulsar), hz)
        with np.errstate(all="ignore"):
            return np.array([weights.at(values) for values in all_values])

    by_point = np.stack(problem.each_pulsar(weigh, ranks), axis=1)
    origin = problem.run_file.origin
    if not np.isfinite(by_point).all():
        raise InputError(f"{origin}: at this point the covariance is not positive. Give values within the priors.")
    ends_s = np.array([(pulsar.metadata.first_s, pulsar.metadata.last_s) for pulsar in model.pulsars])
    background = np.array([background_strain(hz, weights, ends_s, model.positions) for weights in by_point])
    if not np.isfinite(background).any():
        raise InputError(f"{origin}: no two pulsars were timed at the same time, as a correlation needs. Give more.")
    source = np.array([source_strain(hz, weights, ends_s) for weights in by_point])
    columns = _strain_columns(hz, background)
    return (
        columns
        | _summarised("source_h_c", source)
        | _summarised("source_h", source_amplitude(hz, source, model.span_s))
    )


def _summarised(name: str, draws: Matrix) -> Columns:
    """Return the column `name`, with the median of (draws, frequencies), and its 5% and 95% points if they are many."""
    levels = {name: 0.5} | ({f"{name}_q05": 0.05, f"{name}_q95": 0.95} if len(draws) > 1 else {})
    return {column: np.quantile(draws, level, axis=0, method="nearest") for column, level in levels.items()}


def _strain_columns(hz: Vector, strain: Matrix, limits: Vector | None = None) -> Columns:
    """Return draws of a characteristic strain and any limits as columns: of h_c, of Omega_GW, and of h^2 Omega_GW."""
    of_strain = _summarised("h_c", strain) | ({} if limits is None else {"h_c_limit": limits})
    columns = {"freq_hz": hz}
    for name, values in of_strain.items():
        columns |= {name: values, name.replace("h_c", "omega_gw"): omega_gw(hz, values)}
        columns[name.replace("h_c", "omega_gw_h2")] = omega_gw(hz, values, hubble=100.0)
    return columns


def _spectrum_columns(model: Model, points: Matrix, hz: Vector) -> Columns:
    """Return the background's strain and Omega_GW at these frequencies, with limits if the points are a posterior's."""
    strain = strains(model, points, hz)
    if len(points) == 1:
        return _strain_columns(hz, strain)
    limits, reaches_floor = strain_limits(model, points, strain)
    return _strain_columns(hz, strain, limits) | {"reaches_floor": reaches_floor.astype(int)}


def _publish(
    folder: Path, model: Model, points: Matrix, curves: Columns, reference_hz: Vector, findings: list[Finding]
) -> dict[str, Any]:
    """Write the tables and figures, then sensitivity.json, whose content is returned, and then the report."""
    from hpcpta.report.page import write_report
    from hpcpta.report.sensitivity_figures import save_sensitivity

    files = SensitivityFiles(folder)
    make_folder(folder)
    write_keeping_old(files.curves, csv_bytes(curves))
    content: dict[str, Any] = {"format_version": 1, "hubble_km_s_mpc": HUBBLE, "draws": len(points)}
    for key, column in (("background", "h_c"), ("source", "source_h")):
        best = int(np.argmin(curves[column]))
        content[key] = {"freq_hz": float(curves["freq_hz"][best]), column.removeprefix("source_"): curves[column][best]}
    spectrum = None
    is_free = False
    if _has_background(model):
        spectrum = _spectrum_columns(model, points, spectrum_frequencies(model))
        write_keeping_old(files.spectrum, csv_bytes(spectrum))
        is_free = model.background.process.spectrum.per_frequency
        if not is_free:
            columns = _spectrum_columns(model, points, reference_hz)
            rows = [dict(zip(columns, row.tolist(), strict=True)) for row in np.column_stack(list(columns.values()))]
            content["amplitudes"] = [row | {"log10_A": math.log10(row["h_c"]) if row["h_c"] else None} for row in rows]
    save_sensitivity(folder, curves, spectrum, is_free)
    write_keeping_old(files.result, json_bytes(content | {"findings": to_json(findings)}))
    if not (StudyFiles(folder).grid.exists() or ComparisonFiles(folder).result.exists()):  # They have their own pages.
        with harmless(ReportFiles(folder).page):
            write_report(folder, {})
    return read_document(files.result)
