"""A run's result in a sentence, and the findings that the report's verdict follows from."""

import math
import re
from collections.abc import Mapping

from hpcpta.findings import Finding, Severity, merged, unreliable
from hpcpta.inference.array_agreement import disagreements, stored_log_p_values
from hpcpta.inference.noise_models import probability_text
from hpcpta.inference.prior_edges import share_near
from hpcpta.inference.verdict import background_limit, background_parameters, limit_text
from hpcpta.quantities import Matrix
from hpcpta.report.inputs import Run, Sources
from hpcpta.report.limits import MOST_AT_FLOOR
from hpcpta.report.symbols import LABELS
from hpcpta.store.run_result import stored_findings

CORRELATED = {
    "hd": "Hellings-Downs",
    "none": "uncorrelated",
    "monopole": "monopolar",
    "dipole": "dipolar",
    "st": "scalar-transverse",
    "harmonics": "anisotropic",
}


def interval(values: Mapping[str, float]) -> str:
    """Format a parameter's summary as "median (5% to 95%)", with as many digits as the interval's width deserves."""
    numbers = [values[key] for key in ("median", "q05", "q95")]
    width = values["q95"] - values["q05"]
    places = 1 - math.floor(math.log10(width)) if width > 0 else 2
    form = ".2e" if places > 6 else f".{max(places, 0)}f"
    return "{} ({} to {})".format(*(format(number, form).replace("-", "\N{MINUS SIGN}") for number in numbers))


def interval_or_limit(values: Mapping[str, float]) -> str:
    """Format a compared run's parameter: its "limit_95" if it has one, or else its interval."""
    if values.get("limit_95") is not None:
        return f"< {values['limit_95']:.4g}".replace(" -", " \N{MINUS SIGN}")
    return f"{interval(values)}, with no lower bound" if "limit_95" in values else interval(values)


def estimate(run: Run, pulsar: str, name: str) -> str:
    """Format one of a pulsar's parameters: a switch as its probability, and its process's others while that is on."""
    for process in run.result.summary.get("noise_models", {}).get(pulsar, {}).get("processes", {}).values():
        if name == process["switch"]:
            return f"probability {probability_text(process)}"
        if name in process["while_on"]:
            values = process["while_on"][name]
            if values and name == process["count"]:
                return f"{values['median']:.0f} ({values['q05']:.0f} to {values['q95']:.0f})"
            return interval(values) if values else "hardly ever on"
    return interval(run.result.parameters[name])


def headline(run: Run, draws: Mapping[str, Matrix]) -> str:
    """Say in a sentence what the run found of its first common process: a measurement, or an upper limit."""
    summary = run.result.summary
    commons = run.metadata.commons
    priors = run.metadata.priors
    data = f"{summary['pulsars']} pulsar{'s' if summary['pulsars'] > 1 else ''} over {run.metadata.years:.1f} years"
    if not summary["parameters"]:
        return f"The model of {data} has no free parameter."
    process = next(iter(commons), "")
    if process and commons[process]["spectrum"] == "free":
        bins = [name for name in draws if re.fullmatch(rf"{process}_log10_rho_\d+", name)]
        bounded = [name for name in bins if not share_near(draws[name].ravel(), priors[name].low) > MOST_AT_FLOOR]
        return f"In {data}, the common spectrum is bounded from below at {len(bounded)} of {len(bins)} frequencies."
    names = background_parameters(summary, commons)
    if not names and any(name.startswith("cw_") for name in summary["parameters"]):
        return f"A single source was sought in {data}."
    if not names:
        return f"The noise of {data} was measured. No parameter of a background was free."
    adjective = CORRELATED.get(commons[process]["correlation"], "correlated")
    signal = f"{adjective} {'background' if process == 'gw' else process}"
    if limit := background_limit(summary, draws.__getitem__, priors, commons):
        if limit["value"] is None:
            return f"In {data}, the {signal} has no lower limit, and the chains are too short to give an upper one."
        return f"In {data}, the {signal} has {limit_text(limit)}"
    values = " and ".join(f"{LABELS.get(name, name)} = {interval(run.result.parameters[name])}" for name in names[:2])
    return f"In {data}, the {signal} has {values}, as medians with 90% intervals."


def by_severity(sources: Sources) -> dict[str, list[Finding]]:
    """Return the stored findings of the folder's run, detection and sensitivity, under each severity's word."""
    findings = sources.run.result.findings if sources.run else []
    if sources.detection:
        findings += stored_findings(sources.detection)
    if sources.sensitivity and (sources.sensitivity["draws"] == 1 or not sources.run):  # Else they are the run's.
        findings += stored_findings(sources.sensitivity)
    if sources.run:
        findings += disagreements(stored_log_p_values(sources.run.noise))
    if sources.mismatched:
        message = "The run and the detection in this folder were made from different data or priors."
        findings.append(unreliable("mismatched", message))
    findings = merged(findings)
    return {level.value: [finding for finding in findings if finding.severity is level] for level in Severity}
