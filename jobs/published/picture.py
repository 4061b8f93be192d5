"""The README's picture of NANOGrav's 15-year data: python jobs/published/picture.py DATA OUT PICTURE.png"""

import sys
from pathlib import Path

import numpy as np
from comparison import finished
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from nanograv import BEST_POINT, PUBLISHED, run_tables

import hpcpta
from hpcpta.report.canvas import ACCENT, INK, SHADES
from hpcpta.report.contours import draw_contours
from hpcpta.report.evidence_figures import against_hellings_downs
from hpcpta.report.symbols import LABELS


def posterior(axes: Axes, result: hpcpta.Result) -> None:
    across, up = "gw_gamma", "gw_log10_A"
    draw_contours(axes, result.draws(across).ravel(), result.draws(up).ravel())
    (x, *x_errors), (y, *y_errors) = (
        (mid, [mid - low], [high - mid]) for low, mid, high in map(PUBLISHED.get, (across, up))
    )
    published = axes.errorbar(x, y, y_errors, x_errors, "o", color=ACCENT, capsize=3, label="NANOGrav: medians, 90%")
    ours = Patch(facecolor=SHADES[1], edgecolor=INK, label="hpcpta: 68% and 95%")
    axes.set(xlabel=f"slope {LABELS[across]}", ylabel=f"amplitude {LABELS[up]}", xlim=(2, 4.5), ylim=(-14.7, -13.7))
    axes.legend(handles=[ours, published], frameon=False, loc="lower left")


def correlations(axes: Axes, bins: dict) -> None:
    against_hellings_downs(axes)
    errors = np.sqrt(np.diagonal(bins["covariance"]))
    axes.errorbar(bins["angles_deg"], bins["correlations"], errors, fmt="o", markersize=4, color=INK, label="hpcpta")
    axes.legend(frameon=False, loc="upper center")


def main(data: Path, out: Path, picture: Path) -> None:
    result = finished(run_tables(data), out / "posterior")
    found = hpcpta.detect(run_tables(data), out / "best_point", at=min(data.rglob(BEST_POINT)))
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    posterior(left, result)
    correlations(right, found["correlations"])
    figure.savefig(picture, dpi=130)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:])) if len(sys.argv) == 4 else sys.exit(__doc__)
