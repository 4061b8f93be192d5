"""Judges a detection before it is published, and withholds the factors that cannot be trusted."""

from dataclasses import replace
from typing import Any

from hpcpta.analysis.problem import Problem
from hpcpta.commands.detect.statistic import Detection
from hpcpta.findings import Finding, Severity, to_json, unreliable, warning
from hpcpta.inference.verdict import CHAIN_KINDS, progress_findings
from hpcpta.parallel.ranks import Ranks
from hpcpta.report.detection_text import bayes_factors, better_alternative
from hpcpta.store.atomic import read_document
from hpcpta.store.job_folders import DetectionFiles
from hpcpta.store.run_folder import RunFiles
from hpcpta.store.run_result import stored_findings

CAUSE_AND_HINT = "the chains disagree, or do not overlap. Raise draws or target_ess, or leave draws and burn_in out"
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


def chain_findings(files: DetectionFiles) -> list[Finding]:
    """Return the reasons to doubt the two posteriors that a detection rests on: priors' bounds, and short chains."""
    findings = []
    if (summary := RunFiles(files.chains("hd")).summary).exists():
        stored = stored_findings(read_document(summary))
        findings += [item for item in stored if item.kind in CHAIN_KINDS and item.severity is not Severity.NOTE]
    if (summary := RunFiles(files.chains("uncorrelated")).summary).exists():
        for finding in progress_findings(read_document(summary)):
            findings.append(replace(finding, message=f"For the uncorrelated model: {finding.message}"))
    return findings


def _withheld(factor: dict[str, Any]) -> dict[str, Any]:
    """Return a Bayes factor as it is published: with no value and no error unless it is reliable."""
    return factor if factor["reliable"] else factor | {"value": None, "error": None}


def _of_bayes_factors(detection: Detection) -> list[Finding]:
    """Return findings on Bayes factors that are not reliable, and on an alternative ORF that fits best."""
    findings = []
    missing = [f"{a} over {b}" for (a, b), factor in bayes_factors(detection).items() if not factor["reliable"]]
    if missing:
        others = "".join(f", nor that of {models}" for models in missing[1:])
        message = f"The Bayes factor of {missing[0]} is not reliable{others}. No value is given: {CAUSE_AND_HINT}."
        findings.append(unreliable("bayes_factor", message))
    if alternative := better_alternative(detection):
        findings.append(warning("rival_correlation", alternative))
    return findings


def _of_dropout_factors(detection: Detection) -> list[Finding]:
    """Return a finding for each pulsar's dropout factor that is withheld as not reliable."""
    return [
        unreliable("dropout_factor", f"no {label} dropout factor is given: {CAUSE_AND_HINT}.").about(pulsar)
        for key, label in DROPOUT_MODELS.items()
        for pulsar, factors in detection.get("dropout", {}).items()
        if factors[f"ln_{key}"] is None
    ]
