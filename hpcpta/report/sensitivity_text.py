"""What a report says of the sensitivity curves in its folder, and of the background as strain and Omega_GW."""

from collections.abc import Mapping
from typing import Any

from hpcpta.report.inputs import Sources

BANDS = "Lines are medians over the posterior, and bands hold 90% of it."
# By the stems of the figures' files.
CAPTIONS = {
    "sensitivity": "The sensitivity to a background, which can be seen below the curve: the S/N sums over frequency.",
    "sensitivity_omega": "The same as a share of the critical density.",
    "sensitivity_source": "The strain at which a circular binary has an S/N of 1, as an rms over sky and orientation.",
}


def headline(sensitivity: Mapping[str, Any]) -> str:
    """Say in a sentence where the array is most sensitive to a background."""
    best = sensitivity["background"]
    where = f"at {1e9 * best['freq_hz']:.3g} nHz, with a characteristic strain of {best['h_c']:.2g}"
    return f"To a background, the array is most sensitive {where}."


def origin(sources: Sources) -> str:
    """Say at which values of the noise a report's sensitivity curves were found, and whether those are out of date."""
    assert sources.sensitivity
    draws = sources.sensitivity["draws"]
    if draws == 1:
        return "The curves are for one given set of values of the parameters."
    text = "The curves are over the posterior."
    if sources.run and draws != sources.run.result.summary["chains"] * sources.run.result.summary["draws"]:
        return f"{text} The chains have changed since: give hpcpta sensitivity again."
    return text


def estimate(row: Mapping[str, Any], column: str) -> str:
    """Format "h_c" or "omega_gw" of one of sensitivity.json's amplitudes: as a limit, or with any 90% interval."""
    if row.get(f"{column}_limit") is not None:
        return f"< {row[f'{column}_limit']:.3g}"
    if f"{column}_q05" not in row:
        return f"{row[column]:.3g}"
    interval = f"{row[column]:.3g} ({row[f'{column}_q05']:.3g} to {row[f'{column}_q95']:.3g})"
    return f"{interval}, with no lower bound" if row.get("reaches_floor") else interval
