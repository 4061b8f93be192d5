"""Wherever the reduced engine approximates a continuous spectrum, its error is measured, or that is said."""

import json
import tomllib

import numpy as np
import pytest

import hpcpta as api
from hpcpta.analysis import approximation
from hpcpta.analysis.study_cells import count_cells
from hpcpta.report.page import write_report
from tests.support import ROOT, TRUTH, small_run, stored_draws


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    for command in ("run", "noise", "merge", "detect.command"):
        monkeypatch.setattr(f"hpcpta.commands.{command}.illustrate", lambda *given: None)


def continuous(gamma=4.0, jitter_days=0.0, **model):
    tables = small_run(red_noise=False, engine="reduced", draws=24)
    tables["mock"] |= {"truth": TRUTH | {"gw_gamma": gamma}, "jitter_days": jitter_days}
    return tables | {"model": {"gw": {}} | model}


def cut_short():
    tables = continuous(gamma=2.0, jitter_days=9.0, max_harmonic=4)
    tables["mock"]["truth"]["gw_log10_A"] = -13.0  # so that what is cut off outweighs the white noise
    return tables


def test_a_spectrum_that_is_cut_short_is_measured_and_warned_of(tmp_path, caplog):
    tables = cut_short()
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


def test_a_finished_run_that_was_never_checked_is_checked_and_a_merge_keeps_its_doubt(tmp_path, caplog):
    tables, path = cut_short(), tmp_path / "second/summary.json"
    checked = api.run(tables, path.parent).summary
    unchecked = json.dumps({key: each for key, each in checked.items() if key not in ("approximation", "doubts")})
    path.write_text(unchecked)
    assert api.run(tables, path.parent).summary == checked

    api.run(tables | {"sampler": tables["sampler"] | {"seed": 2}}, tmp_path / "first")
    (tmp_path / "first/summary.json").write_text(unchecked)
    caplog.clear()
    assert api.merge([tmp_path / "first", path.parent], tmp_path / "both").summary["doubts"] == checked["doubts"]
    assert "badly" in caplog.text


def test_a_fit_measures_it(tmp_path, caplog):
    found = api.fit(cut_short(), tmp_path / "bad", starts=1)
    assert not found["approximation"]["acceptable"] and found["doubts"][0] in caplog.text
    assert "doubts" not in api.fit(continuous(), tmp_path / "good", starts=1)


def test_a_detection_measures_it(tmp_path, caplog):
    tables = cut_short()
    api.detect(tables | {"sampler": tables["sampler"] | {"target_ess": 10}}, tmp_path, trials=5)
    [doubt] = api.load(tmp_path / "detection/hd").summary["doubts"]
    assert "badly" in doubt and "dense" not in doubt and doubt in caplog.text


def test_a_noise_analysis_measures_it_and_names_the_pulsar(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("hpcpta.likelihood.reduced.compression.MAX_TIME_DOMAIN_TOAS", 10)
    files = api.simulate(cut_short(), tmp_path / "mock")
    model = {"red_noise": {}, "white": {"efac": {"uniform": [0.9, 1.1]}}, "max_harmonic": 4}
    data = {"files": [str(files[1])]}
    api.noise({"data": data, "model": model, "sampler": {"chains": 1, "burn_in": 20, "draws": 24}}, tmp_path / "out")
    assert "P01: The reduced engine follows the continuous spectrum badly" in caplog.text


@pytest.mark.parametrize("engine", ["reduced", "auto"])
def test_what_cannot_measure_it_says_so(caplog, engine):
    tables = cut_short()
    tables["sampler"]["engine"] = engine
    api.Posterior(tables)
    api.loglike(tables, [{"gw_log10_A": -14, "gw_gamma": 4}])
    count_cells(tables | {"study": {"measure": "posterior"}})
    count_cells(continuous() | {"study": {"measure": "posterior"}})  # even dates, where nothing is left out
    assert caplog.text.count("its error is not measured here") == (3 if engine == "reduced" else 0)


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
