"""A comparison as text for the terminal."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcpta.cli.forecast_text import measure_lines
from hpcpta.cli.text import MOST_ROWS, number, table, tally_text
from hpcpta.findings import Severity, from_json

if TYPE_CHECKING:
    from hpcpta.store.study_tally import Tally

MOST_PAIRS = 45  # that the terminal lists, which are those of ten runs
MOST_PARAMETERS = 3  # in the table of runs


def comparison_text(comparison: Mapping[str, Any], folder: Path) -> str:
    """Return the table of runs and that of pairs, with what a reader must know of them."""
    from hpcpta.report.comparison_text import PAIR_HEADER, explanations, pair_row

    runs = comparison["runs"]
    pairs = comparison["pairs"][:MOST_PAIRS]
    names = list(dict.fromkeys(name for run in runs for name in run["parameters"]))[:MOST_PARAMETERS]
    rows = [
        [
            run["name"],
            str(run["pulsars"]),
            f"{run['toas']:,}",
            *(_interval(run["parameters"].get(name)) for name in names),
        ]
        for run in runs
    ]
    lines = [table(["run", "pulsars", "TOAs", *(f"{name} (90%)" for name in names)], rows), ""]
    if pairs:
        lines += [table(PAIR_HEADER, [pair_row(pair) for pair in pairs], left=2), "", *explanations(pairs)]
    if unlisted := len(comparison["pairs"]) - len(pairs):
        lines.append(f"The other {unlisted:,} pairs are in the files.")
    findings = from_json(comparison["findings"])
    for severity, preface in ((Severity.UNRELIABLE, "Do not trust this yet."), (Severity.ACCEPTED, "Overruled in")):
        lines += [f"{preface} {finding}" for finding in findings if finding.severity is severity][:MOST_ROWS]
    if warnings := sum(finding.severity is Severity.WARNING for finding in findings):
        lines.append(f"The runs have {warnings} warning(s), which the report lists.")
    return "\n".join([*lines, f"In {folder}: comparison.json, report.html."])


def study_text(tally: "Tally") -> str:
    """Return the progress of any study. That of variants ends with their comparison, once they are all done."""
    from hpcpta.store.study_folder import VARIANTS

    if tally.measure != VARIANTS:
        return "\n".join([tally_text(tally), *(measure_lines(tally.measure, tally.folder) if tally.finished else [])])
    from hpcpta.commands.status import stored_comparison

    count = f"{tally.done} of {tally.cells} variants are done."
    if not tally.finished:
        return count
    if comparison := stored_comparison(tally.folder):
        return f"{count}\n\n{comparison_text(comparison, tally.folder)}"
    return f"{count} They are not yet compared: unless a job is at it, give the study's command again."


def _interval(quantiles: Mapping[str, float] | None) -> str:
    """Format a parameter's median and its 90% interval, or its upper limit, or a dash if the run lacks it."""
    if not quantiles:
        return "-"
    if quantiles.get("limit_95") is not None:
        return f"< {number(quantiles['limit_95'])} (95% limit)"
    interval = f"{number(quantiles['median'])} ({number(quantiles['q05'])} to {number(quantiles['q95'])})"
    return f"{interval}, no lower bound" if "limit_95" in quantiles else interval
