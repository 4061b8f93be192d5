"""The findings that a result takes over from the runs that it is made from."""

from collections.abc import Iterable
from dataclasses import replace

from hpcpta.findings import Finding, merged
from hpcpta.inference.verdict import CHAIN_KINDS
from hpcpta.store.run_result import Result


def inherited_findings(runs: Iterable[Result]) -> list[Finding]:
    """Return what was found of the runs' data and models, each thing once, but nothing about their chains."""
    findings = []
    for run in runs:
        for finding in run.findings:
            if "findings" not in run.summary:  # It speaks of "this result", which is then another.
                finding = replace(finding, message=f"{run.folder}: {finding.message}")
            if finding.kind not in CHAIN_KINDS:
                findings.append(finding)
    return merged(findings)
