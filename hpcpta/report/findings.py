"""A run's result in a sentence, and the findings that the report's verdict follows from."""

import math
import re
from collections.abc import Mapping

from hpcpta.findings import Finding, Severity, merged, unreliable
from hpcpta.inference.prior_edges import share_near
from hpcpta.inference.verdict import background_limit, background_parameters, limit_text
from hpcpta.quantities import Matrix
from hpcpta.report.contours import LABELS
from hpcpta.report.inputs import Run, Sources
from hpcpta.store.run_result import stored_findings

CORRELATED = {"hd": "Hellings-Downs", "none": "uncorrelated", "monopole": "monopolar", "dipole": "dipolar"}


def interval(values: Mapping[str, float]) -> str:
    """Return the median and the central 90%, with as many digits as the width deserves."""
    numbers, width = [values[key] for key in ("median", "q05", "q95")], values["q95"] - values["q05"]
    places = 1 - math.floor(math.log10(width)) if width > 0 else 2
    form = ".2e" if places > 6 else f".{max(places, 0)}f"
    return "{} ({} to {})".format(*(format(number, form).replace("-", "\N{MINUS SIGN}") for number in numbers))


def headline(run: Run, draws: Mapping[str, Matrix]) -> str:
    """Say what the run found of its first common process: a measurement, or an upper limit."""
    summary, commons = run.result.summary, run.metadata.commons
    data = f"{summary['pulsars']} pulsar{'s' * (summary['pulsars'] > 1)} over {run.metadata.years:.1f} years"
    name = next(iter(commons), "")
    names = background_parameters(summary, commons)
    if name and commons[name]["spectrum"] == "free":
        bins = [each for each in draws if re.fullmatch(rf"{name}_log10_rho_\d+", each)]
        seen = [each for each in bins if not share_near(draws[each].ravel(), run.metadata.priors[each].low) > 0.02]
        return f"In {data}, the common spectrum is bounded from below at {len(seen)} of {len(bins)} frequencies."
    if not names:
        return f"The noise of {data} was measured. No parameter of a background was free."
    kind = f"{CORRELATED.get(commons[name]['correlation'], 'correlated')} {'background' if name == 'gw' else name}"
    if limit := background_limit(summary, draws.__getitem__, run.metadata.priors, commons):
        if limit["value"] is None:
            return f"In {data}, the {kind} has no lower limit, and the chains are too short to give an upper one."
        return f"In {data}, the {kind} has {limit_text(limit)}"
    values = " and ".join(f"{LABELS.get(each, each)} = {interval(run.result.parameters[each])}" for each in names[:2])
    return f"In {data}, the {kind} has {values}, as medians with 90% intervals."


def by_severity(sources: Sources) -> dict[str, list[Finding]]:
    """Return the stored findings of the folder's run and of its detection, under each severity's word."""
    findings = sources.run.result.findings if sources.run else []
    if sources.detection:
        findings += stored_findings(sources.detection)
    if sources.mismatched:
        message = "The run and the detection in this folder were made from different data or priors."
        findings.append(unreliable("mismatched", message))
    findings = merged(findings)
    return {severity.value: [each for each in findings if each.severity is severity] for severity in Severity}
