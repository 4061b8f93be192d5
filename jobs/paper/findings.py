"""The numbers behind each of the paper's conclusions, from the results of the files beside it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from drawing import GAMMA, HERE, SIGMA_SHARES, TRUTH, UNIT, A, fisher_of, index_likelihood, results

import hpcpta
from hpcpta.report.study_figures import averages, rows_at
from hpcpta.store.study_table import Table

COMPARED_DRAWS = 20


def findings(out: Path) -> str:
    rows = [("Quantity", "Value"), ("---", "---"), *posteriors(out), *ensemble(results(out, "05_maxima")), *trends(out)]
    return "".join(f"| {quantity} | {value} |\n" for quantity, value in rows)


def posteriors(out: Path) -> Iterator[tuple[str, str]]:
    yield "01_prior: L at an index of 15, over its peak", f"{index_likelihood()[1][-1]:.1e}"
    for name in ("02_white", "03_lorentzian", "04_power_law"):
        run = hpcpta.load(out / name)
        for key, unit in zip((GAMMA, A), UNIT, strict=True):
            quantiles = ", ".join(f"{run.parameters[key][level] / unit:.2f}" for level in ("q05", "median", "q95"))
            yield f"{name}: {key} / {unit:g} at 5%, 50%, 95%", f"{quantiles} (ESS {run.parameters[key]['ess']:.0f})"
        draws = {key: run.draws(key).ravel() for key in run.parameters}
        picks = np.linspace(0, len(draws[A]) - 1, COMPARED_DRAWS).astype(int)
        points = [{key: each[pick] for key, each in draws.items()} for pick in picks]
        dense, reduced = (hpcpta.loglike(HERE / f"{name}.toml", points, engine=e) for e in ("dense", "reduced"))
        yield f"{name}: s.d. of ln L, reduced less dense", f"{np.std(np.subtract(reduced, dense)):.2f}"


def ensemble(table: Table) -> Iterator[tuple[str, str]]:
    """Squared distances from each maximum to the truth, by its own Fisher matrix."""
    offsets = np.column_stack([table[GAMMA], table[A]]) - TRUTH * UNIT
    squares = np.array([offset @ fisher_of(table, row) @ offset for row, offset in enumerate(offsets)])
    for key, unit in zip((GAMMA, A), UNIT, strict=True):
        quantiles = ", ".join(f"{value:.2f}" for value in np.quantile(table[key] / unit, [0.16, 0.5, 0.84]))
        yield f"05_maxima: {key} / {unit:g} at 16%, 50%, 84%", quantiles
    for share in SIGMA_SHARES[::-1]:
        inside = np.mean(squares < -2 * np.log(1 - share))
        yield f"05_maxima: Fisher ellipses of {share:.1%} that hold the truth", f"{inside:.0%}"


def trends(out: Path) -> Iterator[tuple[str, str]]:
    for name, place in {
        "09_years": {},
        "10_noise": {},
        "11_pulsars": {},
        "08_toas_years": {"years": 5},
        "12_amplitude": {"error_ns": 100},
        "redness": {},
    }.items():
        table = rows_at(results(out, name), place)
        axis = next(key for key in table if key not in place)
        pairs = zip(np.unique(table[axis]), averages(table, [axis], "expected_snr")[0], strict=True)
        yield f"{name}: expected S/N of the power by {axis}", ", ".join(f"{level:g}: {snr:.1f}" for level, snr in pairs)
