"""The pulsars' own parameters side by side."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hpcpta.inference.noise_models import draws_while_on, switch_names
from hpcpta.quantities import Matrix, Vector
from hpcpta.report.canvas import (
    INK,
    MOST_NAMES_ACROSS,
    UNBOUNDED,
    Captioned,
    Plot,
    canvas,
    draw_limits,
    file_names,
    in_even_parts,
    literal,
    page_name,
    set_margins,
)
from hpcpta.report.inputs import Run, Sources
from hpcpta.report.journal import legend_above
from hpcpta.report.limits import limits_or_none
from hpcpta.report.numbers import from_rows
from hpcpta.report.symbols import LABELS

MOST_PROCESSES = 4  # that get a figure. Those that most pulsars have come first
LEAST_DECADES = 1.0  # of the amplitude's axis, lest the limits' noise look like differences


def all_of(sources: Sources, draws: Mapping[str, Matrix]) -> Iterator[Captioned]:
    """Yield a figure of the amplitudes and indices of each power law that several pulsars of a report's run have."""
    if not (run := sources.run):
        return
    holders = defaultdict(list)
    for pulsar in run.metadata.pulsars:
        for name in pulsar.parameters:
            if name.endswith("_log10_A"):
                holders[name.removeprefix(f"{pulsar.name}_").removesuffix("_log10_A")].append(pulsar.name)
    shared = sorted((name for name in holders if len(holders[name]) > 1), key=lambda name: -len(holders[name]))
    for process, stem in file_names(shared[:MOST_PROCESSES]).items():
        caption = f"Each pulsar's {process}, as medians with 90% intervals. An arrow is a 95% upper limit for a prior"
        caption += " flat in A, and a dotted line has no lower bound but too few draws for a limit. Those get no index."
        for page, pulsars in enumerate(in_even_parts(holders[process], MOST_NAMES_ACROSS), 1):
            yield page_name(f"noise_{stem}", page), by_pulsar(run, draws, process, pulsars), caption


def by_pulsar(run: Run, draws: Mapping[str, Matrix], process: str, pulsars: Sequence[str]) -> Plot:
    """Plot each of these pulsars' amplitude and index of a process. Those of an optional one hold while it is on."""
    table = from_rows(_rows(run, draws, process, pulsars))
    keys = ["log10_A", "gamma"] if "gamma" in table else ["log10_A"]
    figure = canvas(10, 2.2 + 1.6 * len(keys))
    set_margins(figure, bottom=1.05 / figure.get_figheight(), hspace=0.06)
    panels = figure.subplots(len(keys), sharex=True, height_ratios=(3, 2)[: len(keys)], squeeze=False)[:, 0]
    places = np.arange(len(pulsars))

    def column(heading: str) -> Vector:
        """Return a column of the figure's numbers, with NaN for each pulsar that has no such value."""
        return np.array(table.get(heading, [None] * len(pulsars)), dtype=float)

    for axes, key in zip(panels, keys, strict=True):
        median, low, high = (column(key + suffix) for suffix in ("", "_q05", "_q95"))
        if (is_measured := np.isfinite(median)).any():
            errors = [median - low, high - median]
            axes.errorbar(places, median, errors, fmt="o", ms=3.5, color=INK, linewidth=1, label="median (90%)")
        if (is_unbounded := np.isfinite(low) & ~is_measured).any():
            axes.vlines(places[is_unbounded], low[is_unbounded], high[is_unbounded], linestyle=":", **UNBOUNDED)
    limits = column("log10_A_limit_95")
    draw_limits(panels[0], places[np.isfinite(limits)], limits[np.isfinite(limits)], label="95% limit")
    bottom, top = panels[0].get_ylim()
    panels[0].set(ylim=(min(bottom, top - LEAST_DECADES), top + 0.1), ylabel=f"log₁₀ A of {literal(process)}")
    if "gamma" in keys:
        panels[1].set_ylabel(LABELS["gw_gamma"])
    panels[-1].set_xticks(places, map(literal, pulsars), rotation=90, fontsize=8)
    panels[-1].set_xlim(-0.7, len(pulsars) - 0.3)
    legend_above(panels[0])
    return Plot(figure, table)


def _rows(run: Run, draws: Mapping[str, Matrix], process: str, pulsars: Sequence[str]) -> Iterator[dict[str, object]]:
    """Yield each pulsar's numbers. An amplitude with no lower bound has no median, and its index is left out."""
    switches = switch_names(run.result.summary.get("noise_models", {}))
    limits = limits_or_none(run, draws, [f"{pulsar}_{process}_log10_A" for pulsar in pulsars])
    for pulsar in pulsars:
        amplitude = f"{pulsar}_{process}_log10_A"
        row: dict[str, object] = {"pulsar": pulsar, "log10_A_limit_95": limits.get(amplitude)}
        for key in ("log10_A", "gamma"):
            name = f"{pulsar}_{process}_{key}"
            if name not in draws or not len(values := draws_while_on(name, draws.__getitem__, switches)):
                continue
            low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
            if amplitude not in limits:
                row |= {key: median, f"{key}_q05": low, f"{key}_q95": high}
            elif name == amplitude and limits[amplitude] is None:
                row |= {f"{key}_q05": low, f"{key}_q95": high}
        yield row
