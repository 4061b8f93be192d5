"""A run on the reduced engine measures its continuous spectrum against the dense engine's."""

import tomllib

import numpy as np
import pytest

import hpcpta as api
from hpcpta.analysis import approximation
from hpcpta.report.page import write_report
from tests.support import ROOT, TRUTH, small_run, stored_draws


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("hpcpta.commands.run.illustrate", lambda *given: None)


def continuous(gamma=4.0, jitter_days=0.0, **model):
    tables = small_run(red_noise=False, engine="reduced", draws=24)
    tables["mock"] |= {"truth": TRUTH | {"gw_gamma": gamma}, "jitter_days": jitter_days}
    return tables | {"model": {"gw": {}} | model}


def test_a_spectrum_that_is_cut_short_is_measured_and_warned_of(tmp_path, caplog):
    tables = continuous(gamma=2.0, jitter_days=9.0, max_harmonic=4)
    tables["mock"]["truth"]["gw_log10_A"] = -13.0  # so that what is cut off outweighs the white noise
    found = api.run(tables, tmp_path).summary["approximation"]
    draws = {name: each.ravel().tolist() for name, each in stored_draws(tmp_path).items() if name != "lp"}
    points = [dict(zip(draws, point, strict=True)) for point in zip(*draws.values(), strict=True)]
    gaps = np.subtract(*(api.loglike(tables, points, engine=engine) for engine in ("dense", "reduced")))
    expected = {"measured": True, "points": 48, "mean": gaps.mean(), "scatter": gaps.std(ddof=1), "acceptable": False}
    assert found == pytest.approx(expected)
    api.run(tables, tmp_path)
    assert caplog.text.count("follows the continuous spectrum badly") == 2
    write_report(tmp_path, {})
    assert "follows the continuous spectrum badly" in (tmp_path / "report.html").read_text()


def test_a_good_one_is_recorded_in_silence_and_an_exact_one_not_at_all(tmp_path, caplog):
    assert api.run(continuous(), tmp_path / "good").summary["approximation"]["acceptable"]
    assert "approximation" not in api.run(small_run(red_noise=False), tmp_path / "exact").summary
    assert "dense" not in caplog.text


def test_where_it_cannot_be_afforded_the_run_says_so(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(approximation, "MOST_ROWS", 89)
    assert api.run(continuous(), tmp_path).summary["approximation"]["measured"] is False
    assert "was not measured: it takes a matrix of" in caplog.text


@pytest.mark.long
def test_the_papers_lorentzian_case_with_uneven_dates_is_warned_of(tmp_path, caplog):
    tables = tomllib.loads((ROOT / "jobs/paper_lorentzian.toml").read_text())
    tables["mock"]["jitter_days"] = 3
    tables["sampler"] = {"engine": "reduced", "chains": 4, "burn_in": 100, "draws": 60}
    print(found := api.run(tables, tmp_path).summary["approximation"])
    assert found["measured"] and not found["acceptable"] and "badly" in caplog.text
