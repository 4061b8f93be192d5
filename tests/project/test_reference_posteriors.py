"""Whole runs on real data, against posteriors that were computed outside the project."""

import json
import tomllib
from itertools import product

import numpy as np
import pytest
from arviz_stats.base import array_stats

import hpcpta as api
from tests.helpers.support import REFERENCES, SHARED, hpcpta, needs_mpi, needs_petsc, needs_shared, write_toml

pytestmark = needs_shared

# The 5%, 50% and 95% points, from 2,000 effective draws of a separate sampler.
NG15_UNCORRELATED = {"gw_log10_A": (-14.13, -13.91, -13.73), "gw_gamma": (2.38, 2.96, 3.50)}


def assert_quantiles(result, expected, reference_ess, rounding):
    """Within four Monte Carlo errors, ours and the reference's together."""
    for name, quantiles in expected.items():
        draws = result.draws(name)
        for level, value in zip((0.05, 0.5, 0.95), quantiles, strict=True):
            ours = float(array_stats.mcse(draws, method="quantile", prob=level))
            error = ours * np.sqrt(1 + result.parameters[name]["ess"] / reference_ess)
            assert np.quantile(draws, level) == pytest.approx(value, abs=4 * error + rounding), (name, level)
        print(name, np.quantile(draws, [0.05, 0.5, 0.95]).round(3), "ESS", round(result.parameters[name]["ess"]))


def reference_tables(case):
    """Return the tables of a reference's run file, with the paths of its data made absolute."""
    tables = tomllib.loads((REFERENCES / f"{case}.toml").read_text())
    data = {"files": [str(REFERENCES / tables["data"]["files"][0])], "noise": str(REFERENCES / tables["data"]["noise"])}
    return tables | {"data": data}


@pytest.mark.long
def test_a_short_run_on_nanograv_finds_the_common_process(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcpta.runner.posterior_run.illustrate", lambda *arguments: None)  # the figures only cost time
    sampler = {"chains": 2, "burn_in": 100, "draws": 300}
    result = api.run(reference_tables("ng15_uncorrelated") | {"sampler": sampler}, tmp_path)
    assert min(result.parameters[name]["ess"] for name in NG15_UNCORRELATED) > 50
    assert_quantiles(result, NG15_UNCORRELATED, reference_ess=2000, rounding=0.005)


@pytest.mark.long
def test_one_run_gives_the_probabilities_of_eptas_processes(tmp_path):
    result = api.run(REFERENCES / "epta_inclusion.toml", tmp_path)
    expected = json.loads((REFERENCES / "epta_inclusion.json").read_text())
    switches = list(product(expected, ("red_noise_on", "dm_gp_on")))
    misses = [abs(result.draws(f"{pulsar}_{key}").mean() - expected[pulsar][key]) for pulsar, key in switches]
    print(f"The largest of {len(misses)} misses is {max(misses):.3f}.")
    assert result.converged and max(misses) < 0.07


@needs_mpi
@pytest.mark.parametrize(
    ("case", "expected", "reference_ess"),
    [
        ("ng15_hd", {"gw_log10_A": (-14.15, -13.88, -13.67), "gw_gamma": (2.02, 2.76, 3.45)}, 3000),
        ("ng15_uncorrelated", NG15_UNCORRELATED, 2000),
    ],
)
@pytest.mark.long
def test_nanograv(tmp_path, case, expected, reference_ess):
    hpcpta("run", REFERENCES / f"{case}.toml", "-o", tmp_path, ranks=2)
    result = api.load(tmp_path)
    assert result.converged and len(result.parameters) == 122
    assert min(each["ess"] for each in result.parameters.values()) >= 400
    assert_quantiles(result, expected, reference_ess, rounding=0.005)


@pytest.mark.long
@needs_petsc
def test_two_chains_of_two_ranks_recover_tempo2s_injection(tmp_path):
    tables = {
        "data": {"files": [str(SHARED / "data/mdc1/open1.csv")]},
        "model": {"gw": {"correlation": "hd"}},
        "sampler": {"chains": 2, "ranks_per_chain": 2, "draws": 120},
    }
    hpcpta("run", write_toml(tmp_path / "run.toml", tables), "-o", tmp_path / "out", ranks=4, timeout=3600)
    result = api.load(tmp_path / "out")
    expected = {"gw_log10_A": (-13.337, -13.315, -13.292), "gw_gamma": (4.285, 4.414, 4.548)}
    assert_quantiles(result, expected, np.inf, rounding=0.001)
    per_sample = result.summary["likelihood_calls"] / min(each["ess"] for each in result.parameters.values())
    print(f"{per_sample:.2f} factorisations per effective sample; acceptance {result.summary['acceptance']}")
    assert result.summary["engine"] == "dense" and per_sample <= 3


@pytest.mark.long
def test_the_continuous_spectrum_runs_on_nanograv(tmp_path):
    """No reference has it. On the same data it cannot be far from the 14 harmonics, though it has more of the top."""
    data = reference_tables("ng15_hd")["data"]
    model = {"gw": {"correlation": "hd"}, "red_noise": {}}
    result = api.run({"data": data, "model": model, "sampler": {"chains": 2, "draws": 800}}, tmp_path)
    print({name: result.parameters[name] for name in ("gw_log10_A", "gw_gamma")}, result.summary["seconds"])
    assert result.summary["engine"] == "reduced" and result.parameters["gw_gamma"]["ess"] > 50
    assert -14.15 < result.parameters["gw_log10_A"]["median"] < -13.5


@pytest.mark.long
def test_nanograv_with_errors_of_the_ephemeris(tmp_path):
    """The reference reweighted ng15_hd's draws, and had 56 effective ones. Its ln B over ng15_hd is 0.2 +- 0.2."""
    results = [
        api.run(reference_tables(case) | {"sampler": {"evidence": True}}, tmp_path / case)
        for case in ("ng15_ephemeris", "ng15_hd")
    ]
    expected = {"gw_log10_A": (-14.13, -13.91, -13.64), "gw_gamma": (2.00, 2.81, 3.41)}
    assert_quantiles(results[0], expected, reference_ess=56, rounding=0.005)
    ln_factor = results[0].ln_evidence["value"] - results[1].ln_evidence["value"]
    error = np.hypot(*(result.ln_evidence["error"] for result in results))
    print(f"ln B = {ln_factor:.2f} +- {error:.2f}")
    assert ln_factor == pytest.approx(0.2, abs=3 * np.hypot(error, 0.2))
