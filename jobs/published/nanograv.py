"""NANOGrav's evidence paper: Agazie et al. 2023 (ApJL 951, L8), and its data release."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from comparison import BINARIES, Row, StoppedError, data_in, finished, quantiles, with_error

import hpcpta

TRIALS = 30_000  # and ten times as many of the cheap kinds, which resolves a probability of 5e-5
BEST_POINT = "optstat_ml_gamma4p33.json"  # in the data release
PUBLISHED = {"gw_log10_A": (-14.432, -14.195, -13.976), "gw_gamma": (2.660, 3.248, 3.840)}  # 5%, 50% and 95%
FALSE_ALARMS = {"phase_shifts": "4.75e-05", "simulations": "1.84e-04", "analytic": "1.93e-04"}
NOT_GIVEN = "not reliable"
DROPOUT = {
    "J1744-1134": (17.4, 1.20),
    "J1909-3744": (4.26, 6.37),
    "J1713+0747": (0.92, 0.51),
    "J2145-0750": (0.52, 1.11),
}


def run_tables(data: Path, **gw: Any) -> dict[str, Any]:
    return {"data": data_in(data, "ng15"), "model": {"gw": {"frequencies": 14} | gw, "red_noise": {"frequencies": 30}}}


def figures(data: Path, out: Path) -> Iterator[Row]:
    tables = partial(run_tables, data)
    free = finished(tables(spectrum="free"), out / "free_spectrum")
    finished(tables(correlation="spline"), out / "spline")
    binaries = finished(tables(gamma=BINARIES), out / "binaries")
    plain = hpcpta.detect(tables(gamma=BINARIES), out / "binaries", trials=100)
    found = plain and hpcpta.detect(tables(), out, trials=TRIALS, dropout=True)
    if not (plain and found):
        raise StoppedError
    hd = hpcpta.load(out / "detection/hd")
    yield "Pulsars", str(found["pulsars"]), "67"
    for label, name in (("log10 A: 5%, 50%, 95%", "gw_log10_A"), ("gamma", "gw_gamma")):
        yield label, quantiles(hd, name), ", ".join(f"{value:.2f}" for value in PUBLISHED[name])
    yield "log10 A at gamma = 13/3", quantiles(binaries, "gw_log10_A", digits=3), "-14.741, -14.619, -14.513"
    yield from evidence(found)
    for label, each, published in (("gamma free", found, "4.98"), ("gamma = 13/3", plain, "4.49")):
        snr = each["noise_marginalised"]["snr"]
        yield (
            f"Mean S/N, {label}",
            f"{snr['mean']:.2f} ± {snr['sd'] / math.sqrt(hd.summary['target_ess']):.2f}",
            published,
        )
    for name, published in FALSE_ALARMS.items():
        null = found["false_alarm_of_mean"][name]
        count = f" ({null['exceeded']} of {null['trials']:,})" if "trials" in null else ""
        yield f"Its false alarm, {name.replace('_', ' ')}", f"{null['probability']:.2e}{count}", published
    for point in sorted(data.rglob(BEST_POINT))[:1]:
        yield from at_best_point(hpcpta.detect(tables(), out / "best_point", at=point) or {})
    for index, published in enumerate(("-6.57", "-6.81", "-7.15")):
        yield (
            f"Free spectrum, median log10 rho {index + 1}",
            quantiles(free, f"gw_log10_rho_{index}", (0.5,)),
            published,
        )
    for name in (name for name in DROPOUT if name in found["dropout"]):
        factors = found["dropout"][name]
        own = (
            NOT_GIVEN if factors[key] is None else with_error(factors[key], factors[f"{key}_error"])
            for key in ("uncorrelated", "hd")
        )
        yield f"Dropout, {name}: uncorrelated, HD", ", ".join(own), "{:.2f}, {:.2f}".format(*DROPOUT[name])


def evidence(found: dict[str, Any]) -> Iterator[Row]:
    hd, common = found["ln_bayes_factor"], found["other_ln_bayes_factors"]["uncorrelated_over_none"]
    factor = decades = NOT_GIVEN
    if hd["reliable"]:
        factor = with_error(math.exp(hd["value"]), math.exp(hd["value"]) * hd["error"], digits=0)
    if common["reliable"]:
        decades = with_error(common["value"] / math.log(10), common["error"] / math.log(10))
    yield "Bayes factor, HD over uncorrelated", factor, "226; 202 ± 3; 198 ± 45"
    yield "log10 of that of uncorrelated over none", decades, "12.11 ± 0.09"


def at_best_point(found: dict[str, Any]) -> Iterator[Row]:
    if not found:
        raise StoppedError
    best = found["optimal_statistic"]
    yield "At the best point: A^2, S/N", f"{best['a2']:.5e}, {best['snr']:.5f}", "6.70365e-30, 5.43937"
    yield (
        "A^2 with the covariance between pairs",
        "{a2:.3e} ± {sigma:.3e}".format(**best["with_pair_covariance"]),
        "3.486e-30 ± 2.441e-30",
    )
    yield "chi^2 of 15 bins against HD", f"{found['correlations']['chi_squared']:.1f}", "8.1"
