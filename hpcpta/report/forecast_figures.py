"""A forecast's figures: the S/N over time, each pulsar's share of it, and the best share of hours."""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcpta.inference.forecast import Curve
from hpcpta.report.canvas import INK, SHADES, literal
from hpcpta.report.journal import journal_figure, journal_style, save_figure
from hpcpta.report.numbers import stacked

# Okabe and Ito's colours, which the colour-blind can tell apart. The dashes and marks do that in grey.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
DASHES = ("-", "--", "-.", ":")
MARKS = "osD^v"
MOST_CURVES = 12
MOST_PULSARS = 50  # in a figure. Its table has all
MOST_PANELS = 3
ROW_IN = 0.13  # the height of a pulsar's row


def save_curves(curves: Mapping[str, Curve], time_axis: str, targets: Sequence[float], stem: Path) -> None:
    """Write the figure of each scenario's expected S/N over time, with the mocks' mean and scatter if they are many."""
    shown = dict(itertools.islice(curves.items(), MOST_CURVES))
    with journal_style():
        figure = journal_figure(2.6 + 0.16 * len(shown))
        axes = figure.subplots()
        lines = []
        for index, curve in enumerate(shown.values()):
            colour = COLOURS[index % len(COLOURS)]
            years = np.linspace(curve.years[0], curve.years[-1], 200)
            lines += axes.plot(years, curve.interpolated(years), color=colour, linestyle=DASHES[index % len(DASHES)])
            axes.plot(curve.years, curve.expected, ".", color=colour, markersize=3)
            if np.isfinite(curve.scatter).all():
                aside = 0.008 * np.ptp(years) * (index - (len(shown) - 1) / 2)
                style: dict[str, Any] = {"color": colour, "markersize": 2.5, "linewidth": 0.6, "fillstyle": "none"}
                axes.errorbar(curve.years + aside, curve.measured, curve.scatter, fmt="o", **style)
        for target in targets:
            if target < 1.5 * max(curve.expected.max() for curve in shown.values()):
                axes.axhline(target, color="0.6", linewidth=0.5, zorder=0)
        axes.set_xlabel("Further years" if time_axis == "extra_years" else "Duration (yr)")
        axes.set_ylabel("Expected S/N of the correlations")
        axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        _add_calendar(axes, next(iter(shown.values())))
        if np.isfinite(next(iter(shown.values())).scatter).all():
            axes.set_ylabel("S/N of the correlations")
            figure.supxlabel("Lines are expected. Circles are the mocks' mean and s.d.", size=8)
        if len(curves) > 1:
            _name_scenarios(figure, lines, list(shown), len(curves))
        save_figure(figure, stem, None)


def _name_scenarios(figure: Figure, handles: Sequence[Artist], names: Sequence[str], count: int) -> None:
    """Put a legend of these scenarios above a figure. Its title says so if they are not all `count` of them."""
    title = f"{len(names)} of {count} scenarios" if len(names) < count else None
    labels = [_wrapped(name, 50) for name in names]
    figure.legend(handles, labels, loc="outside upper center", frameon=False, title=title)


def _add_calendar(axes: Axes, curve: Curve) -> None:
    """Mark calendar years along the top of the axes, if the curve is of a real array."""
    start = curve.calendar[0] - curve.years[0]
    if np.isfinite(start):
        axes.tick_params(top=False)
        top = axes.secondary_xaxis("top", functions=(lambda years: years + start, lambda year: year - start))
        top.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        top.ticklabel_format(useOffset=False)
        top.set_xlabel("Year")


def save_shares(curves: Mapping[str, Curve], stem: Path) -> None:
    """Write the figure and the table of each pulsar's share of the squared S/N, in each scenario's last year."""
    shown = dict(itertools.islice(curves.items(), len(MARKS)))
    largest: dict[str, float] = {}
    for curve in shown.values():
        largest |= {name: max(share, largest.get(name, 0.0)) for name, share in curve.shares.items()}
    names = sorted(largest, key=lambda name: -largest[name])[:MOST_PULSARS]
    with journal_style():
        figure = journal_figure(0.7 + ROW_IN * len(names) + 0.16 * len(shown))
        axes = figure.subplots()
        marks = []
        for curve, mark, colour in zip(shown.values(), MARKS, COLOURS, strict=False):
            percent = [100 * curve.shares.get(name, np.nan) for name in names]
            marks += axes.plot(percent, range(len(names)), mark, color=colour, markersize=4, fillstyle="none")
        _name_rows(axes, names)
        axes.grid(axis="y", color="0.9", linewidth=0.5)
        axes.set(xlabel="Share of the squared S/N (%)", xlim=(0, 105 * max(largest.values())))
        if len(names) < len(largest):
            axes.set_title(f"The first {len(names)} of {len(largest)} pulsars", size=8)
        if len(curves) > 1:
            _name_scenarios(figure, marks, list(shown), len(curves))
        numbers = {
            name: {"pulsar": [*curve.shares], "share": [*curve.shares.values()]} for name, curve in curves.items()
        }
        save_figure(figure, stem, stacked(numbers, "scenario"))


def save_hours(by_point: Mapping[str, Mapping[str, Any]], stem: Path) -> None:
    """Write the figure of each pulsar's best hours beside its scheduled ones, with a panel for each of a few points."""
    shown = dict(itertools.islice(by_point.items(), MOST_PANELS))
    most_rows = min(MOST_PULSARS, max(len(numbers["pulsar"]) for numbers in shown.values()))
    with journal_style():
        figure = journal_figure(1.2 + ROW_IN * most_rows, wide=len(shown) > 1)
        for axes, (point, numbers) in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown.items(), strict=True):
            names = numbers["pulsar"][:MOST_PULSARS]
            rows = np.arange(len(names))
            bars = axes.barh(rows, numbers["hours"][: len(rows)], 0.7, color=SHADES[1])
            [marks] = axes.plot(numbers["scheduled_hours"][: len(rows)], rows, "|", color=INK, markersize=6)
            _name_rows(axes, names)
            axes.set_xlabel("Hours a year")
            axes.grid(axis="y", color="0.9", linewidth=0.5)
            axes.set_axisbelow(True)
            gain = f"S/N {numbers['expected_snr']:.2f} at best, {numbers['expected_snr_as_scheduled']:.2f} as scheduled"
            if len(names) < len(numbers["pulsar"]):
                gain += f"\nThe first {len(names)} of {len(numbers['pulsar'])} pulsars"
            axes.set_title(f"{_wrapped(point, 32)}\n{gain}" if len(by_point) > 1 else gain, size=8)
        title = f"{len(shown)} of {len(by_point)} points" if len(shown) < len(by_point) else None
        figure.legend(
            [bars, marks], ["best", "scheduled"], loc="outside upper center", ncols=2, frameon=False, title=title
        )
        save_figure(figure, stem, None)


def _name_rows(axes: Axes, names: Sequence[str]) -> None:
    """Give the axes a row for each pulsar, from the top down."""
    axes.set_yticks(range(len(names)), [literal(name) for name in names], fontsize=7)
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(len(names) - 0.4, -0.6)


def _wrapped(name: str, width: int) -> str:
    """Return a user's name for a label, on at most two lines. A legend would drop one that begins with _."""
    return literal(textwrap.fill(name.replace("_", " ", 1) if name[0] == "_" else name, width, max_lines=2))
