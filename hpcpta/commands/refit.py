"""Fits a spectrum to a finished free-spectrum run, without the TOAs."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.analysis.capacity import require_room_for_draws
from hpcpta.analysis.data_settings import DataSettings
from hpcpta.analysis.run_file import SamplerSettings, Source, read_tables, validated
from hpcpta.errors import InputError
from hpcpta.findings import announce, enforce
from hpcpta.inference.ln_evidence import unless_a_mode_is_missed
from hpcpta.inference.refit_checks import Fit
from hpcpta.inference.verdict import judged
from hpcpta.likelihood.protocol import Likelihood
from hpcpta.model.basis import Basis
from hpcpta.model.parameters import Parameter, Parameters
from hpcpta.model.settings import ModelSettings
from hpcpta.model.signals.gaussian_process import Process
from hpcpta.model.signals.process_settings import CommonSettings
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import YEAR_S, Array, Matrix, Vector
from hpcpta.runner.chain_set import TEAM
from hpcpta.runner.convergence_monitor import ConvergenceMonitor
from hpcpta.runner.inherited_findings import inherited_findings
from hpcpta.runner.job import working
from hpcpta.runner.refit_evidence import refit_evidence
from hpcpta.runner.report_recorder import illustrate, spectrum_bands
from hpcpta.sampling.chain import Chain, Density, chain_rng
from hpcpta.sampling.method import Method
from hpcpta.sampling.modes.search import search_for_modes
from hpcpta.sampling.sampler import Sampler, advance
from hpcpta.sampling.samplers import metropolis
from hpcpta.schema import Section
from hpcpta.store.atomic import make_folder, refuse_to_overwrite, write_document, writing
from hpcpta.store.backend_residuals import read_backend_residuals, write_backend_residuals
from hpcpta.store.chain_file import read_chains, write_chains
from hpcpta.store.data_record import read_data_record, write_data_record
from hpcpta.store.draw_log import DrawLog
from hpcpta.store.free_spectrum import FreeBins, require_free_bins
from hpcpta.store.lock import Lock
from hpcpta.store.report_folder import ReportFiles, read_metadata, write_metadata
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import Result, load

STEPS_PER_PARAMETER = 4  # Metropolis steps for each draw that is kept
# The chains' length is doubled from the first of these until they converge, or reach the second.
FIRST_DRAWS = 1000
MOST_DRAWS = 64_000
JUDGED_DRAWS = 2000  # of each chain, at most. The checks of the fit and the bands of its spectrum rest on these


class RefitSettings(Section):
    """The tables of a run file that a refit uses."""

    model: ModelSettings
    """Only `[model.gw]` counts. Any `[model.ephemeris]` must be that of the free spectrum."""
    sampler: SamplerSettings = SamplerSettings()
    """As in a run file."""


def refit(folder: str | os.PathLike[str], run_file: Source, out: str | os.PathLike[str], *, comm: Any = None) -> Result:
    """Sample the spectrum of a run file's [model.gw], taking a free spectrum's bins as independent.

    Args:
        folder: That of a finished run with `spectrum = "free"`.
        run_file: The path of a run file, or its tables as a dictionary. Of [data], only `accept` counts.
        out: A new output folder, which `load` and `report` then read. With `evidence = true` it may hold this very
            refit, which then gets its evidence.
        comm: An mpi4py communicator, whose ranks all make the call.
    Returns:
        The result.
    Raises:
        InputError: The input is bad, the folder has no finished free spectrum that can carry this fit, or `out` holds
            results.
        OutputError: The folder cannot be written.
    """
    with working(comm) as ranks:
        return ranks.on_root(lambda: _refit(load(folder), run_file, Path(out)))


def _refit(source: Result, run_file: Source, out: Path) -> Result:
    """Sample a spectrum's parameters against the free spectrum in `source`, judge the fit, and write it to `out`."""
    tables, origin, _ = read_tables(run_file)
    without_data = {key: value for key, value in tables.items() if key not in ("data", "arrays", "mock")}
    settings = validated(RefitSettings, without_data, origin)
    accept = _accepted_words(tables, origin)
    if not source.finished:
        raise InputError(f"{source.folder}: the run has not finished. Let it go on, and try again.")
    metadata = read_metadata(ReportFiles(source.folder).metadata)
    files = RunFiles(out)
    report_files = ReportFiles(out)
    ephemeris = settings.model.ephemeris
    if ephemeris and ephemeris.model_dump() != metadata.ephemeris:
        problem = f"a refit sees no TOAs, and the free spectrum in {source.folder} did not marginalise these errors"
        raise InputError(f"{origin}: model.ephemeris: {problem}. Sample it with the same table, or remove this one.")
    if settings.model.cw and not any(name.startswith("cw_") or "_cw_p_" in name for name in source.parameters):
        problem = f"a refit sees no TOAs, and the free spectrum in {source.folder} was sampled without a single source"
        raise InputError(f"{origin}: model.cw: {problem}. Sample it with the same table, or remove this one.")
    bins = require_free_bins(source, metadata)
    began = time.monotonic()
    table, process, parameters = _spectrum_to_fit(settings.model.gw, bins, origin)
    scratch = out / "refit.unfinished"  # while it is there, the results beside it are those of a refit that was cut off

    def log10_rho(point: Vector) -> Vector:
        """Return log10 of the fitted spectrum's rms in seconds in each frequency bin, at these free parameters."""
        return np.log10(process.sampled_variances(parameters.expand(point)) + 1e-100) / 2

    def likelihood(point: Vector) -> float:
        """Return the refit's ln L at these free parameters, from the free spectrum's density in each bin."""
        return float(bins.densities.log_likelihood(log10_rho(point)))

    def with_evidence(summary: dict[str, Any]) -> dict[str, Any]:
        """Return the refit's summary with its evidence, from the draws in its chains.h5."""
        draws = _stored_draws(files, parameters)
        with np.errstate(all="ignore"):
            evidence = refit_evidence(bins, source.ln_evidence, parameters, log10_rho, draws, settings.sampler)
        return summary | {"ln_evidence": unless_a_mode_is_missed(evidence, summary)}

    if settings.sampler.evidence and not scratch.exists() and _holds_same_refit(files, parameters, likelihood):
        with Lock(files.lock):
            write_document(files.summary, with_evidence(load(out).summary))
            illustrate(None, out, out)
        return load(out)
    results = [] if scratch.exists() else [files.summary, files.chains, report_files.metadata]
    refuse_to_overwrite([files.checkpoint, *results])
    place = f"{origin}, fitted to {source.folder}"
    findings = enforce(bins.refusals(len(process.grid)), accept, place)
    with np.errstate(all="ignore"):
        if not any(np.isfinite(likelihood(point)) for point in parameters.prior.bulks(chain_rng(0, 0), 200)):
            problem = "nearly all of its priors lie above the free spectrum's priors, or give no number"
            raise InputError(f"{origin}: model.gw: {problem}. Narrow or lower them.")
    require_room_for_draws(settings.sampler, len(parameters.names), origin)
    with _holding_output_folder(scratch):
        with np.errstate(all="ignore"):
            sampler = metropolis(likelihood, parameters.prior, settings.sampler.burn_in)
            draw_log = DrawLog(scratch / "draws.bin", settings.sampler.chains, len(parameters.names) + 1)
            summary, points = _sample(sampler, likelihood, parameters, settings.sampler, draw_log)
            fit = Fit(parameters.names, points, np.array([log10_rho(point) for point in points]), np.ones(len(points)))
        findings += enforce(bins.refusals_of(fit), accept, place)
        findings = inherited_findings([source]) + findings
        make_folder(report_files.parts)
        write_data_record(out, read_data_record(source.folder))
        if series := read_backend_residuals(ReportFiles(source.folder).residuals):
            write_backend_residuals(report_files.residuals, series)
        files.contours.unlink(missing_ok=True)  # one that is there would not be drawn again
        write_chains(files.chains, parameters.names, draw_log, Density.REFIT)
        gw_table = table.model_dump(exclude_none=True) | {"correlation": metadata.commons["gw"]["correlation"]}
        priors = dict(zip(parameters.names, parameters.prior.priors, strict=True))
        pulsars = [replace(pulsar, parameters=[]) for pulsar in metadata.pulsars]
        write_metadata(
            report_files.metadata, replace(metadata, commons={"gw": gw_table}, priors=priors, pulsars=pulsars)
        )
        bands = spectrum_bands(process, [parameters.expand(point) for point in points])
        write_document(report_files.spectra, {"draws": summary["draws"], "spectra": {"gw": bands}})
        summary |= {"refit_of": os.path.relpath(source.folder.resolve(), out.resolve())}
        summary["seconds"] = {"sampling": time.monotonic() - began, "checkpoints": 0.0}
        if settings.sampler.evidence:
            summary = with_evidence(summary)
        not_inherited = ("doubts", "ln_evidence", "noise_models")
        of_source = {key: value for key, value in source.summary.items() if key not in not_inherited}
        summary = of_source | summary
        summary = judged(summary, findings, draw_log.reader(parameters.names), priors, {"gw": gw_table})
        write_document(files.summary, summary)
        announce(findings)
        illustrate(None, out, out)
    return load(out)


def _stored_draws(files: RunFiles, parameters: Parameters) -> Array:
    """Return the draws in a refit's chains.h5, as (chain, draw, parameter)."""
    return np.stack(list(read_chains(files.chains, parameters.names).values()), axis=2)


def _holds_same_refit(files: RunFiles, parameters: Parameters, likelihood: Likelihood) -> bool:
    """Return whether a folder holds a finished refit with this very likelihood and prior, by its stored densities."""
    summary = load(files.folder).summary if files.summary.exists() else {}
    if "refit_of" not in summary or list(summary["parameters"]) != parameters.names:
        return False
    priors = read_metadata(ReportFiles(files.folder).metadata).priors
    draws = _stored_draws(files, parameters)
    [stored] = read_chains(files.chains, [Density.REFIT], "sample_stats").values()
    log_densities = [likelihood(point) + parameters.prior.log_density(point) for point in draws[0, :JUDGED_DRAWS]]
    is_same = np.allclose(log_densities, stored[0, :JUDGED_DRAWS], rtol=0, atol=1e-6)
    return is_same and list(priors.values()) == parameters.prior.priors


@contextmanager
def _holding_output_folder(scratch: Path) -> Iterator[None]:
    """Lock a refit's output folder, and keep a scratch folder in it that marks the work as unfinished.

    The scratch folder is removed last, and stays after a failure other than a refusal.
    """
    files = RunFiles(scratch.parent)
    with Lock(files.lock), writing(files.folder):
        make_folder(scratch)
        try:
            yield
        except InputError:
            if not files.chains.exists():  # else it still marks the results of a refit that was cut off
                shutil.rmtree(scratch)
            raise
        shutil.rmtree(scratch)


def _accepted_words(tables: dict[str, Any], origin: str) -> list[str]:
    """Return `accept` of the run file's [data], which need not name any files here."""
    data = tables.get("data", {})
    words = data.get("accept", []) if isinstance(data, dict) else []
    return validated(DataSettings, {"files": ["unused"], "accept": words}, f"{origin}: data").accept


def _spectrum_to_fit(
    table: CommonSettings | None, bins: FreeBins, origin: str
) -> tuple[CommonSettings, Process, Parameters]:
    """Return the [model.gw] table of a refit, its process on the free spectrum's frequencies, and its parameters.

    Raises InputError if it is missing or free itself, has too many frequencies, or has nothing to sample.
    """
    if table is None or table.shape().per_frequency:
        raise InputError(f"{origin}: model.gw: there is no spectrum to fit. Name one that is not free.")
    if not isinstance(table.frequencies, int) or table.frequencies > len(bins.priors):
        problem = f"the free spectrum has {len(bins.priors)} frequencies"
        raise InputError(f"{origin}: model.gw.frequencies: {problem}. Give that count, or fewer.")
    if table.span_years and not np.isclose(table.span_years, bins.years, rtol=1e-9):
        problem = f"the free spectrum's frequencies are those of T = {bins.years:.10g} years"
        raise InputError(f"{origin}: model.gw.span_years: {problem}. Give that, or remove this key.")
    parameters = Parameters(
        [Parameter(f"gw_{key}", value, None, "gw", key) for key, value in table.parameters().items()]
    )
    if not parameters.names:
        raise InputError(f"{origin}: model.gw: every parameter is fixed. Give at least one a prior.")
    basis = Basis(0.0, bins.years * YEAR_S, False)
    indices = np.arange(len(parameters.all))
    return table, Process("gw", table.shape(), indices, basis, bins.grid(table.frequencies)), parameters


def _start_with_modes(
    sampler: Sampler, likelihood: Likelihood, parameters: Parameters, settings: SamplerSettings
) -> list[Chain]:
    """Return a refit's chains, no further than the end of their burn-in, with the modes that they are to jump between.

    If burn-in is too short for the search, other chains are taken as far as it needs.
    """
    chains = [sampler.start(chain_rng(settings.seed, index)) for index in range(settings.chains)]
    scouts = chains[:TEAM]
    if sampler.search_step > sampler.burn_in:
        sampler = metropolis(likelihood, parameters.prior)
        scouts = [sampler.start(chain_rng(settings.seed, settings.chains))]
    for scout in scouts:
        advance(sampler, scout, sampler.search_step)
    recent = np.array([scout.recent for scout in scouts])
    modes = search_for_modes(parameters, likelihood, recent, settings.seed, Ranks().share_out)
    for chain in chains:
        chain.take_modes(modes)
    return chains


def _sample(
    sampler: Sampler, likelihood: Likelihood, parameters: Parameters, settings: SamplerSettings, draw_log: DrawLog
) -> tuple[dict[str, Any], Matrix]:
    """Run a refit's Metropolis chains to convergence, or for `draws`, and append their draws to the log.

    Returns the entries for summary.json, and some of the last draws as (draw, parameter).
    """
    names = parameters.names
    chains = _start_with_modes(sampler, likelihood, parameters, settings)
    thin = settings.thin * STEPS_PER_PARAMETER * len(names)
    monitor = ConvergenceMonitor(draw_log, names, settings.target_ess)
    monitor.sought_modes = chains[0].modes
    while not draw_log.draws or not (settings.draws or monitor.converged() or draw_log.draws >= MOST_DRAWS):
        end = sampler.burn_in + thin * (settings.draws or 2 * draw_log.draws or FIRST_DRAWS)
        draws = np.stack([advance(sampler, chain, end - chain.steps, thin) for chain in chains], axis=1)
        draw_log.append(draws)
    counts = {
        key: sum(chain.counts[key] for chain in chains)
        for key in ("metropolis_accepted", "metropolis_tried", "likelihoods", "failed")
    }
    summary = {
        "converged": monitor.converged(),
        "chains": draw_log.chains,
        "draws": draw_log.draws,
        "burn_in": sampler.burn_in,
        "target_ess": settings.target_ess,
        "engine": "refit",
        "method": Method.METROPOLIS.value,
        "acceptance": {"metropolis": counts["metropolis_accepted"] / counts["metropolis_tried"]},
        "likelihood_calls": counts["likelihoods"],
        "failed_likelihoods": counts["failed"],
        "common_parameters": names,
        "parameters": monitor.parameters(),
        **monitor.modes(),
    }
    return summary, np.concatenate(draws[:: 1 + len(draws) // JUDGED_DRAWS])[:, :-1]
