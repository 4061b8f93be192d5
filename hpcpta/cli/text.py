"""Results and progress as text."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from hpcpta.findings import Severity

if TYPE_CHECKING:
    from hpcpta.quantities import Vector
    from hpcpta.runner.progress import Progress
    from hpcpta.store.run_result import Result
    from hpcpta.store.study_tally import Tally

MOST_ROWS = 12


def table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Plain columns, of which the first `left` are set to the left. No cell is ever cut short."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(
        "  ".join(cell.ljust(widths[i]) if i < left else cell.rjust(widths[i]) for i, cell in enumerate(line)).rstrip()
        for line in lines
    )


def number(value: float | None, form: str = ".3f") -> str:
    if value is None or math.isnan(value):
        return "-"
    return format(value, ".3e" if form == ".3f" and 0 < abs(value) < 0.01 else form)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}" if seconds >= 10 * size else f"{seconds / size:.1f} {unit}"
    return f"{math.ceil(seconds)} s"


def progress_line(progress: "Progress") -> str:
    if progress.burn_in is None:
        count = f"{progress.steps:,}" + (f" of {progress.expected_steps:,}" if progress.expected_steps else "")
    elif progress.steps < progress.burn_in:
        count = f"burn-in {progress.steps:,}/{progress.burn_in:,}"
    else:
        count = f"{progress.draws:,} draws per chain"
    parts = [f"{progress.stage}: {count}" if progress.stage else count]
    if progress.slowest:
        ess = f"ESS {number(progress.ess, '.0f')}/{progress.target_ess:g}"
        parts.append(f"{ess}, R-hat {number(progress.r_hat)} ({progress.slowest})")
    if progress.seconds_left is not None:
        parts.append(f"{'about' if progress.expected_steps else 'over'} {duration(progress.seconds_left)} left")
    return ", ".join(parts)


def result_text(result: "Result") -> str:
    summary, parameters = result.summary, result.parameters
    if not parameters:
        return "There are no draws yet."
    slowest = min(parameters, key=lambda name: parameters[name]["ess"] or 0)
    shown = parameters if len(parameters) <= MOST_ROWS else dict.fromkeys([*summary["common_parameters"], slowest])
    keys = {"truth": "truth"} if "truth" in parameters[slowest] else {}
    keys |= {"5%": "q05", "median": "median", "95%": "q95"}
    rows = [_row(name, parameters[name], list(keys.values())) for name in shown]
    lines = [*_verdict(result, slowest), "", table(["parameter", *keys, "ESS", "R-hat"], rows)]
    if len(shown) < len(parameters):
        lines.append(f"The other {len(parameters) - len(shown)} are in {result.folder / 'summary.json'}.")
    if (limit := summary.get("upper_limit")) and limit["value"] is not None:
        from hpcpta.inference.verdict import limit_text

        lines.append(f"For {limit['process']}, {limit_text(limit)}")
    return "\n".join(lines)


def _row(name: str, values: dict[str, Any], keys: list[str]) -> list[str]:
    return [name, *(number(values[key]) for key in keys), number(values["ess"], ",.0f"), number(values["r_hat"])]


def _verdict(result: "Result", slowest: str) -> list[str]:
    """Whether the result can be quoted, from its findings."""
    size = f"{result.summary['chains']} chains of {result.summary['draws']:,} draws"
    ess = number(result.parameters[slowest]["ess"], ",.0f")
    if result.converged:
        lines = [f"Converged: {size}, at least {ess} effective samples of every parameter."]
    else:
        cure = " Raise draws, or remove it to run until converged." if result.finished else ""
        lines = [f"NOT converged: {size}, with {ess} effective samples of {slowest}.{cure}"]
    for finding in result.findings:
        if finding.severity is Severity.UNRELIABLE and finding.kind != "unconverged_chains":
            lines.append(f"Do not trust this result yet. {finding}")
    if accepted := sorted({finding.kind for finding in result.findings if finding.severity is Severity.ACCEPTED}):
        lines.append(f"It may be wrong, since the run file overrules these refusals: {', '.join(accepted)}.")
    return lines


def tally_text(tally: "Tally") -> str:
    spent = f", in {duration(tally._seconds)} of work" if tally.done else ""
    lines = [f"{tally.done:,} of {tally.cells:,} cells are done{spent}."]
    if tally.finished:
        lines.append(f"Results are in {tally.folder / 'results.csv'}, with a figure in results.png.")
    else:
        rows = [[point or "all", f"{count:,}"] for point, count in tally._left.items()]
        lines += ["", table(["grid point", "realisations left"], rows[:MOST_ROWS]), *_the_rest(len(rows))]
    if ranks := tally._ranks():
        lines += _calibration_verdict(ranks)
    return "\n".join(lines)


def _calibration_verdict(ranks: dict[str, "Vector"]) -> list[str]:
    from hpcpta.inference.calibration import FALSE_ALARM, POWER, are_uniform, least_bias, uniformity

    tests, arrays = {name: uniformity(each) for name, each in ranks.items()}, min(map(len, ranks.values()))
    worst, verdict = min(tests, key=tests.__getitem__), "uniform" if are_uniform(tests) else "NOT uniform"
    least = f"the least of {len(tests)} p-values is {tests[worst]:.2g}, for {worst}"
    lines = [f"The ranks are {verdict}: {least}. An alarm is one below {FALSE_ALARM / len(tests):.2g}."]
    if bias := least_bias(arrays, len(tests)):
        caught = f"shifted by {bias.shift:.2f} sd, {1 - bias.narrow:.0%} too narrow or {bias.wide - 1:.0%} too wide"
        lines.append(f"With {arrays:,} arrays, a posterior that is {caught} is caught in {POWER:.0%} of studies.")
    else:
        lines.append(f"With {arrays:,} array(s), even a gross bias may be missed.")
    if not are_uniform(tests):
        lines.append("Run a fresh study, with another [mock] seed and a size fixed beforehand. Do not extend this one.")
    return lines


def failures_text(tally: "Tally") -> str:
    if not (count := len(tally.failures)):
        return ""
    lines = [f"  {cell}: {error}" for cell, error in list(tally.failures.items())[:MOST_ROWS]]
    return "\n".join([f"\n\n{count:,} cell(s) failed, and the next call tries them again:", *lines, *_the_rest(count)])


def _the_rest(count: int) -> list[str]:
    return [f"and {count - MOST_ROWS:,} more"] if count > MOST_ROWS else []
