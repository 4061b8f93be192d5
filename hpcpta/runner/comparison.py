"""Sets finished runs side by side, for `compare` and for the end of a study of variants."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

from hpcpta.findings import Finding, Severity, to_json
from hpcpta.inference.ln_evidence import LnEvidence
from hpcpta.inference.tension.estimate import Measurement, UnmeasurableError, tension
from hpcpta.model.data_digest import data_difference
from hpcpta.parallel.ranks import Ranks
from hpcpta.parallel.stopping import heeding
from hpcpta.report.inputs import page_stamp
from hpcpta.report.limits import amplitude_limits, is_amplitude
from hpcpta.store.atomic import json_bytes, make_folder, write_keeping_old
from hpcpta.store.compared_run import ComparedRun, stamp_of
from hpcpta.store.comparison_folder import ComparisonFiles

# Two free spectra are of the same frequencies if their spans T agree to this share. The first ten bins then lie within
# a tenth of their width of each other.
SAME_SPAN = 0.01
SOURCE_PHASE = "cw_phase0"
SAME_DATE_DAYS = 0.1  # in which the phase of a wave of 100 nHz changes by 0.005
MOST_SHIFTS = 8  # of the pulsars' own parameters, that are kept for each pair

Comparison = dict[str, Any]  # the content of comparison.json


def compare_runs(runs: Sequence[ComparedRun], out: Path, ranks: Ranks) -> Comparison:
    """Return the comparison of these runs, as `out` is to store it. The ranks share the pairs. Collective."""
    measurements = ranks.on_root(lambda: [_measurement(run) for run in runs])

    def compare_pair(indices: tuple[int, int]) -> dict[str, Any]:
        """Return the entry of comparison.json for the runs of these two indices."""
        a, b = (runs[index] for index in indices)
        pair = {"a": a.name, "b": b.name} | _bayes_factor(a, b)
        pair |= _tension(a, b, *(measurements[index] for index in indices))
        return pair | {"pulsar_shifts": _pulsar_shifts(a, b)} | _bayes_factors_by_pulsar(a, b)

    return {
        "format_version": 1,
        "pairs": ranks.share_out(heeding(compare_pair), list(combinations(range(len(runs)), 2))),
        "runs": [_entry_of(run, out) for run in runs],
        "findings": to_json(finding for run in runs for finding in _findings_of(run)),
        "stamp": stamp_of(runs),
    }


def write_comparison(comparison: Comparison, runs: Sequence[ComparedRun], out: Path) -> None:
    """Write comparison.json, the figures and the page. An earlier comparison.json is kept under a number."""
    from hpcpta.report.comparison_page import write_comparison_report

    page_stamp(out)  # refuses somebody else's page
    make_folder(out)
    write_keeping_old(ComparisonFiles(out).result, json_bytes(comparison))
    write_comparison_report(out, runs)


def is_written(runs: Sequence[ComparedRun], out: Path) -> bool:
    """Return whether a folder has the comparison of just these results. Its page is the last file to be written."""
    return ComparisonFiles(out).result.exists() and page_stamp(out) == stamp_of(runs)


def _measurement(run: ComparedRun) -> Measurement:
    """Read a run's draws of its common parameters."""
    parameters = run.parameters
    effective_draws = {name: parameters[name]["ess"] or 1.0 for name in run.common_parameters}
    return Measurement(run.draws(run.common_parameters), effective_draws, run.priors)


def _entry_of(run: ComparedRun, out: Path) -> dict[str, Any]:
    """Return what comparison.json says of one run."""
    parameters = run.parameters
    names = run.common_parameters
    limits = amplitude_limits(run.draws(list(filter(is_amplitude, names))), run.priors, next(iter(names), ""))
    return {
        "name": run.name,
        "folder": os.path.relpath(run.folder.resolve(), out.resolve()),
        "converged": run.converged,
        "pulsars": run.count("pulsars"),
        "toas": run.count("toas"),
        "ln_evidence": run.ln_evidence,
        "parameters": {
            name: {key: parameters[name][key] for key in ("q05", "median", "q95")}
            | ({"limit_95": limits[name]} if name in limits else {})
            for name in names
        },
    }


def _findings_of(run: ComparedRun) -> list[Finding]:
    """Return a run's findings, other than mere notes, with its name before each."""
    return [
        replace(finding, message=f"{run.name}: {finding}", pulsars=())
        for finding in run.findings
        if finding.severity is not Severity.NOTE
    ]


def _bayes_factor(a: ComparedRun, b: ComparedRun) -> dict[str, Any]:
    """Return a pair's entries for the Bayes factor of a over b, or for why there is none."""
    is_known = bool(a.digests and b.digests)
    difference = data_difference(a.digests, b.digests) if a.digests and b.digests else None
    why = f"the data differ: {difference}" if difference else _why_not_comparable(a, b)
    return {
        "ln_bayes_factor": None if why else _ratio(a.ln_evidence, b.ln_evidence),
        "why_no_bayes_factor": why,
        "same_data": not difference if is_known else None,
    }


def _why_not_comparable(a: ComparedRun, b: ComparedRun) -> str | None:
    """Say why two runs' evidences have no ratio, though their data are not known to differ. None if they have one."""
    references = []  # what each evidence is relative to, which is None unless it is a refit's
    for run in (a, b):
        if not run.ln_evidence:
            return f"{run.name} has no evidence. Set evidence = true under [sampler], and give its command again"
        if run.ln_evidence["value"] is None:
            return f"{run.name} has no evidence, since {run.ln_evidence['why']}"
        references.append(run.ln_evidence.get("relative_to"))
    if references[0] != references[1]:
        return "a refit's evidence is relative to its free spectrum. Give that run evidence = true, and refit it"
    for run in (a, b):
        if not (run.digests or references[0]):
            return f"{run.name} has no record of its data. Give its command again to have that written"
    return None


def _ratio(a: LnEvidence | None, b: LnEvidence | None) -> dict[str, float] | None:
    """Return ln of the ratio of two independent evidences with its error, or None unless both have values."""
    if not a or not b or a["value"] is None or b["value"] is None:
        return None
    return {"value": a["value"] - b["value"], "error": math.hypot(a["error"], b["error"])}


def _bayes_factors_by_pulsar(a: ComparedRun, b: ComparedRun) -> dict[str, Any]:
    """Return a pair's entry for the Bayes factor of each pulsar that two noise analyses have the same data of."""
    if "" in a.results or "" in b.results or not (a.digests and b.digests):
        return {}
    factors = {
        name: _ratio(a.results[name].ln_evidence, b.results[name].ln_evidence)
        for name in a.results
        if name in b.results and not data_difference({name: a.digests[name]}, {name: b.digests[name]})
    }
    return {"ln_bayes_factor_by_pulsar": {name: factor for name, factor in factors.items() if factor}}


def _tension(a: ComparedRun, b: ComparedRun, of_a: Measurement, of_b: Measurement) -> dict[str, Any]:
    """Return a pair's entries for the tension in the common parameters that both have, or for why there is none."""
    shared = [name for name in a.common_parameters if name in b.common_parameters]
    names = [name for name in shared if _has_one_meaning(name, a, b)]
    entries: dict[str, Any] = {
        "tension_sigma": None,
        "why_no_tension": None,
        "tension_parameters": names,
        "tension_is_extrapolated": False,
        "unlike_parameters": [name for name in shared if name not in names],
    }
    if not names:
        return entries | {"why_no_tension": "they have no common parameter that is free in both, and means the same"}
    try:
        estimate = tension(of_a, of_b, names)
    except UnmeasurableError as error:
        return entries | {"why_no_tension": f"{error}. Extend the runs"}
    return entries | {"tension_sigma": round(estimate.sigma, 3), "tension_is_extrapolated": estimate.is_extrapolated}


def _has_one_meaning(name: str, a: ComparedRun, b: ComparedRun) -> bool:
    """Return whether a parameter is the same quantity in two runs.

    A free spectrum's is not if their spans differ, and a source's phase is not if it is stated at different dates.
    """
    if name == SOURCE_PHASE:
        return math.isclose(a.reference_mjd or 0, b.reference_mjd or 0, rel_tol=0, abs_tol=SAME_DATE_DAYS)
    return math.isclose(a.free_spectrum_years.get(name, 0), b.free_spectrum_years.get(name, 0), rel_tol=SAME_SPAN)


def _pulsar_shifts(a: ComparedRun, b: ComparedRun) -> dict[str, float]:
    """Return the pulsars' own parameters whose means differ most, each with a - b in combined standard deviations."""
    of_b = b.parameters
    commons = set(a.common_parameters)
    shifts = {
        name: round((of_a["mean"] - of_b[name]["mean"]) / spread, 3)
        for name, of_a in a.parameters.items()
        if name in of_b and name not in commons and (spread := math.hypot(of_a["sd"], of_b[name]["sd"]))
    }
    return dict(sorted(shifts.items(), key=lambda item: -abs(item[1]))[:MOST_SHIFTS])
