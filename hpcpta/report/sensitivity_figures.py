"""The figures of an array's sensitivity: to a background, as strain and as Omega_GW, and to a single source."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from hpcpta.quantities import Vector
from hpcpta.report.canvas import ACCENT, INK, UNBOUNDED, draw_limits
from hpcpta.report.journal import journal_figure, journal_style, legend_above, save_figure

# Each figure's file, the column that it shows, and the label of that.
FIGURES = (
    ("sensitivity", "h_c", "Characteristic strain $h_c$"),
    ("sensitivity_omega", "omega_gw", r"$\Omega_\mathrm{GW}$"),
    ("sensitivity_source", "source_h", "Strain $h$ of a binary at an S/N of 1"),
)
BANDS = "Medians, and intervals that hold 90% of the posterior"
MOST_ARROWS = 6  # along the limit on a spectrum

Columns = Mapping[str, Vector]


def save_sensitivity(folder: Path, curves: Columns, spectrum: Columns | None, is_free: bool) -> None:
    """Write the figures of sensitivity.csv's columns, with the background's `spectrum` beside them if there is one.

    A spectrum that `is_free` is drawn as points, and any other as a line.
    """
    with journal_style():
        for stem, column, label in FIGURES:
            figure = journal_figure(2.7)
            axes = figure.subplots()
            _draw_band(axes, curves, column, INK, "sensitivity")
            has_bands = f"{column}_q05" in curves
            if spectrum and column in spectrum:
                _draw_spectrum(axes, spectrum, column, is_free)
            if has_bands or (spectrum and column in spectrum):
                legend_above(axes, columns=2)
            if has_bands and (legend := axes.get_legend()):
                legend.set_title(BANDS)
                legend.get_title().set_fontsize(8)
            axes.set(xscale="log", yscale="log", xlabel="Frequency (Hz)", ylabel=label)
            axes.set_xlim(curves["freq_hz"][0], curves["freq_hz"][-1])
            save_figure(figure, folder / stem, None)


def _draw_band(axes: Axes, columns: Columns, column: str, colour: str, label: str) -> None:
    """Draw a column against frequency, within its 90% band if it has one."""
    axes.plot(columns["freq_hz"], columns[column], color=colour, label=label)
    if f"{column}_q05" in columns:
        low, high = (columns[f"{column}_{end}"] for end in ("q05", "q95"))
        axes.fill_between(columns["freq_hz"], low, high, color=colour, alpha=0.2, linewidth=0)


def _draw_spectrum(axes: Axes, spectrum: Columns, column: str, is_free: bool) -> None:
    """Draw the background's spectrum, with its upper limits in place of its values where it has those."""
    hz = spectrum["freq_hz"]
    limits = spectrum.get(f"{column}_limit", np.full(len(hz), np.nan))
    is_limit = np.isfinite(limits)
    is_unbounded = (spectrum.get("reaches_floor", np.zeros(len(hz))) > 0) & ~is_limit
    is_measured = ~(is_limit | is_unbounded)
    middle = spectrum[column]
    low, high = (spectrum.get(f"{column}_{end}", middle) for end in ("q05", "q95"))
    if is_free or len(hz) == 1:
        draw_limits(axes, hz[is_limit], limits[is_limit], ACCENT, "95% limit")
        if is_unbounded.any():
            axes.vlines(hz[is_unbounded], low[is_unbounded], high[is_unbounded], linestyle=":", **UNBOUNDED)
        if is_measured.any():
            errors = np.array([middle - low, high - middle])[:, is_measured]
            axes.errorbar(hz[is_measured], middle[is_measured], errors, fmt="o", color=ACCENT, ms=3, label="background")
    elif is_limit.any():
        spaced = np.unique(np.searchsorted(hz, np.geomspace(hz[0], hz[-1], MOST_ARROWS)).clip(max=len(hz) - 1))
        axes.plot(hz, limits, color=ACCENT)
        draw_limits(axes, hz[spaced], limits[spaced], ACCENT, "95% limit")
    elif is_unbounded.any():
        axes.fill_between(hz, low, high, alpha=0.3, linewidth=0, **UNBOUNDED)
    else:
        _draw_band(axes, spectrum, column, ACCENT, "background")
