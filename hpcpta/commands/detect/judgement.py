"""Judges a detection before it is published, and withholds the factors that cannot be trusted."""

from typing import Any

from hpcpta.analysis.problem import Problem
from hpcpta.commands.detect.statistic import Detection
from hpcpta.findings import Finding, to_json, unreliable, warning
from hpcpta.parallel.ranks import Ranks
from hpcpta.report.detection_text import bayes_factors, better_rival

CAUSE_AND_CURE = "the chains disagree, or do not overlap. Raise draws or target_ess, or leave draws and burn_in out"
DROPOUT_MODELS = {"uncorrelated": "uncorrelated", "hd": "Hellings-Downs"}


def judged(detection: Detection, problem: Problem, ranks: Ranks) -> Detection:
    """Return the detection with its "findings", and with null for each factor that is not reliable. Collective.

    The findings are those of the validation, which have been logged already, and those of the result, which are
    logged here.
    """
    if "ln_bayes_factor" in detection:
        others = {name: _withheld(factor) for name, factor in detection["other_ln_bayes_factors"].items()}
        detection = detection | {
            "ln_bayes_factor": _withheld(detection["ln_bayes_factor"]),
            "other_ln_bayes_factors": others,
        }
    findings = [*_of_bayes_factors(detection), *_of_dropout_factors(detection)]
    return detection | {"findings": to_json(problem.with_findings(findings, ranks).findings)}


def _withheld(factor: dict[str, Any]) -> dict[str, Any]:
    return factor if factor["reliable"] else factor | {"value": None, "error": None}


def _of_bayes_factors(detection: Detection) -> list[Finding]:
    findings = []
    missing = [f"{a} over {b}" for (a, b), factor in bayes_factors(detection).items() if not factor["reliable"]]
    if missing:
        message = f"No Bayes factor is given for {'; '.join(missing)}: {CAUSE_AND_CURE}."
        findings.append(unreliable("bayes_factor", message))
    if rival := better_rival(detection):
        findings.append(warning("rival_correlation", rival))
    return findings


def _of_dropout_factors(detection: Detection) -> list[Finding]:
    return [
        unreliable("dropout_factor", f"no {label} dropout factor is given: {CAUSE_AND_CURE}.").about(pulsar)
        for key, label in DROPOUT_MODELS.items()
        for pulsar, factors in detection.get("dropout", {}).items()
        if factors[f"ln_{key}"] is None
    ]
