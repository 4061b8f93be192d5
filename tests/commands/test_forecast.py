"""The study measures "optimal_statistic" and "best_hours", and the commands that take a study's cell."""

import csv
import itertools
import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest

import hpcpta
from hpcpta import InputError
from hpcpta.analysis.study_cells import plan_cells
from hpcpta.cli.comparison_text import study_text
from hpcpta.cli.folder_commands import report
from hpcpta.cli.forecast_text import repeated_years_text
from hpcpta.commands.check import check_cells
from hpcpta.data.readers.feather import read_feather
from hpcpta.model.timing import quadratic
from hpcpta.parallel.ranks import Ranks
from hpcpta.store.study_table import read_results
from tests.helpers import support
from tests.helpers.forecast import (
    MODEL,
    RED_TRUTH,
    TRUTH,
    cell_problem,
    dense_pair_snrs,
    forecast_tables,
    timed_pulsars,
)
from tests.helpers.joined import array_of, three_arrays

RED = {"red_noise": {"frequencies": 5, "log10_A": -14.0, "gamma": 3.0}}
SOUTH = {"south": {"count": 2, "error_ns": 300, "dec_deg": [-90, -40], "noise": RED}}
OPTIONAL = MODEL | {"red_noise": {"frequencies": 5, "optional": True}}


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than these studies do."""
    monkeypatch.setattr("hpcpta.commands.study.command.write_forecast", lambda *_: None)


def results_of(tables, folder):
    tally = hpcpta.study(tables, folder)
    assert tally.finished, tally.failures
    return read_results(folder / "results.csv")


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (MODEL, RED_TRUTH),
        ({"gw": {}}, {}),
        (OPTIONAL, RED_TRUTH | {"red_noise_on": 0, "J0_red_noise_on": 1, "red_noise_log10_A": -13}),
        (MODEL, RED_TRUTH | {"J0_A.old_efac": 4.0}),
    ],
    ids=["harmonics", "continuous", "optional", "fixed"],
)
def test_the_expected_snr_and_the_shares_are_those_of_dense_algebra(model, truth, tmp_path, no_figures):
    tables = forecast_tables(model=model, extra_years=3, new_pulsars=SOUTH, truth=TRUTH | truth)
    table = results_of(tables, tmp_path)
    pairs = dense_pair_snrs(cell_problem(tables))
    assert table["expected_snr"][0] == pytest.approx(np.sqrt(pairs.sum() / 2), rel=0.01 if not truth else 1e-5)
    shares = [table[f"{name}_share"][0] for name in ("J0", "J1", "J2", "J3", "south00", "south01")]
    assert shares == pytest.approx(pairs.sum(axis=1) / pairs.sum(), abs=0.005)


@pytest.mark.parametrize(
    "further", [{}, pytest.param({"ephemeris": {}}, marks=pytest.mark.long)], ids=["plain", "ephemeris"]
)
def test_a_cell_gives_what_detect_does_on_the_real_data_and_on_the_written_cell(further, tmp_path, no_figures):
    tables = forecast_tables(model=MODEL | further, study={"grid": {"extra_years": [0, 4]}, "realisations": 2})
    table = results_of(tables, tmp_path / "study")
    hpcpta.simulate(tables, tmp_path / "cell", cell={"extra_years": "4.0", "realisation": 1})
    point = json.loads((tmp_path / "cell/truth.json").read_text())["truth"]
    for row, files in ((0, tables["data"]["files"]), (3, [str(tmp_path / "cell/*.feather")])):
        run_file = {"data": {"files": files}, "model": tables["model"]}
        optimal = hpcpta.detect(run_file, tmp_path / str(row), at=point)["optimal_statistic"]
        assert table["expected_snr"][row] == pytest.approx(100 ** TRUTH["gw_log10_A"] / optimal["sigma"], rel=1e-4)
    assert table["snr"][3] == pytest.approx(optimal["snr"], rel=1e-4)


@pytest.mark.long
def test_joined_arrays_keep_their_timing_models_and_are_written_as_one(tmp_path, no_figures):
    truth = {"gw_log10_A": -13.5, "gw_gamma": 4.33}
    arrays = {
        name: array_of([replace(p, design=np.column_stack([quadratic(p.toas_s), p.radio_mhz**-2])) for p in pulsars])
        for name, pulsars in three_arrays().items()
    }
    run_file = {"arrays": arrays, "model": {"gw": {"frequencies": 5}}}
    tables = run_file | {"mock": {"truth": truth, "cadence_factor": {"J1857+0943": 2}}}
    tables["study"] = {"measure": "optimal_statistic", "grid": {"extra_years": [0, 5]}}
    table = results_of(tables, tmp_path / "study")
    hpcpta.simulate(tables, tmp_path / "cell", cell={"extra_years": 5})
    written = {"data": {"files": [str(tmp_path / "cell/*.feather")]}, "model": run_file["model"]}
    for row, source in enumerate([run_file, written]):
        optimal = hpcpta.detect(source, tmp_path / str(row), at=truth)["optimal_statistic"]
        assert table["expected_snr"][row] == pytest.approx(1e-27 / optimal["sigma"], rel=1e-4)


@pytest.mark.long
def test_the_expected_snr_is_the_mean_of_400_mocks(tmp_path, no_figures):
    table = results_of(forecast_tables(timed_pulsars(8), study={"realisations": 400}, seed=28), tmp_path)
    snr, expected = table["snr"], table["expected_snr"][0]
    error = snr.std(ddof=1) / 20
    print(f"expected {expected:.3f}, mean {snr.mean():.3f} +- {error:.3f}")
    assert abs(snr.mean() - expected) < 3 * error


@pytest.mark.long
def test_more_pulsars_years_or_toas_never_lower_the_expected_snr(tmp_path, no_figures):
    grid = {"extra_pulsars": [0, 1, 2], "cadence_factor": [0.5, 1, 1.5], "extra_years": [0, 2, 5]}
    table = results_of(forecast_tables(study={"grid": grid}, error_ns=3000), tmp_path)
    snr = table["expected_snr"].reshape(3, 3, 3)
    assert np.ptp(snr[:, :, 0]) == 0
    assert (np.diff(snr, axis=2) > 0).all()
    assert all((np.diff(snr[:, :, 1:], axis=axis) > 0).all() for axis in (0, 1))


def test_a_plain_mock_keeps_its_sky_over_the_grid(tmp_path, no_figures):
    study = {"measure": "optimal_statistic", "grid": {"pulsars": [5, 6, 7]}}
    tables = {"mock": {"toas": 30, "truth": TRUTH}, "model": {"gw": {}}, "study": study}
    table = results_of(tables, tmp_path)
    assert (np.diff(table["expected_snr"]) > 0).all()
    assert len(set(table["mock_seed"])) == 1
    assert table["expected_snr"][0] == pytest.approx(np.sqrt(dense_pair_snrs(cell_problem(tables)).sum() / 2), rel=0.01)


def test_a_scenario_reaches_its_snr_in_the_year_that_is_stated(tmp_path, capsys):
    after_six_years = float(np.sqrt(dense_pair_snrs(cell_problem(forecast_tables(extra_years=6))).sum() / 2))
    scenarios = {"=as_now & $x^": {}, "better": {"error_factor": {"J*": 0.3, "J0": 1}}}
    study = {"scenarios": scenarios, "grid": {"extra_years": [0, 4, 8, 12]}, "target_snr": [0.01, after_six_years, 99]}
    text = study_text(hpcpta.study(forecast_tables(study=study), tmp_path))
    already, reached, never, _, sooner, _ = rows_of(tmp_path / "forecast.csv")
    assert (float(already["extra_years"]), never["year"]) == (0, "")
    years = float(reached["extra_years"])
    assert 0 < float(sooner["extra_years"]) < years
    assert float(reached["year"]) == pytest.approx(2016.46 + years, abs=0.1)
    assert years == pytest.approx(6, abs=0.3)
    assert f"{float(reached['year']):.1f}" in text
    assert reached["scenario"] == "'=as_now & $x^"
    assert r"=as\_now \& \$x" in (tmp_path / "forecast.tex").read_text()
    assert sum(float(row["share"]) for row in rows_of(tmp_path / "shares.csv")) == pytest.approx(2)
    assert (tmp_path / "results.pdf").read_bytes().startswith(b"%PDF")
    assert {row["mean_snr"] for row in rows_of(tmp_path / "curves.csv")} == {""}

    latex, page = ((tmp_path / name).read_text() for name in ("forecast.tex", "report.html"))
    assert "gw_log10_A = -14.2 at 1/yr and gw_gamma = 4.333." in text
    assert r"$\log_{10} A$ = $-$14.2 at 1/yr and $\gamma$ = 4.333." in latex and "Year of S/N 99" in latex
    assert "14.2 at 1/yr" in page
    assert all(f"Here 0 yr is {float(already['year']):.1f}" in words for words in (text, latex, page))
    report(tmp_path)
    assert f"in {tmp_path} (forecast.tex, results.pdf, shares.pdf) and in" in capsys.readouterr().out


@pytest.mark.long
def test_the_true_values_come_from_a_finished_run(tmp_path):
    model = {"gw": {"frequencies": 3}, "red_noise": {"frequencies": 3, "gamma": 3}}
    run_file = {
        "data": {"files": timed_pulsars(2)},
        "model": model,
        "sampler": {"chains": 2, "burn_in": 20, "draws": 21},
    }
    result = hpcpta.run(run_file, tmp_path)
    truth = {"gw_log10_A": -14.0, "red_noise_log10_A": -15.0}
    mock = {"truth_from": str(tmp_path), "truth": truth, "extra_years": 1, "extra_pulsars": 1, "error_ns": 100}
    tables = forecast_tables(timed_pulsars(2), model, **mock)
    with pytest.raises(InputError, match="has not converged"):
        cell_problem(tables)
    tables["data"]["accept"] = ["unconverged"]
    true = cell_problem(tables).truth
    assert (true["gw_log10_A"], true["P00_red_noise_log10_A"]) == (-14, -15)
    for name in ("gw_gamma", "J1_red_noise_log10_A"):
        assert true[name] == np.sort(result.draws(name), axis=None)[21]
    tables["model"] = model | {"red_noise": {"frequencies": 3, "gamma": 5}}
    with pytest.raises(InputError, match="J0_red_noise_gamma = 3 there, but the mock has 5"):
        cell_problem(tables)


@pytest.mark.parametrize(("gw", "truth"), [({"gamma": 4.33333}, {}), ({}, {"gw_gamma": 4.33333})])
def test_an_amplitude_is_not_taken_without_the_spectral_index_that_goes_with_it(gw, truth, tmp_path):
    """EPTA's free-slope amplitude at 13/3 would bring its detection forward by twelve years."""
    (tmp_path / "point.json").write_text(json.dumps({"gw_log10_A": -14.04, "gw_gamma": 2.9}))
    tables = forecast_tables(
        model={"gw": {"frequencies": 3} | gw}, truth=truth, truth_from=str(tmp_path / "point.json")
    )
    with pytest.raises(InputError, match=r"goes with gw_gamma = 2\.9 there, but the mock has 4\.333"):
        cell_problem(tables)
    tables["mock"]["truth"]["gw_log10_A"] = -14.04
    assert cell_problem(tables).truth["gw_log10_A"] == -14.04


def test_other_true_values_in_the_same_file_give_new_cells(tmp_path, no_figures):
    tables = forecast_tables(model={"gw": {"frequencies": 3}}, truth={}, truth_from=str(tmp_path / "point.json"))
    snrs = []
    for log10_amplitude in (-15, -14):
        (tmp_path / "point.json").write_text(json.dumps(TRUTH | {"gw_log10_A": log10_amplitude, "other": 1}))
        snrs.append(results_of(tables, tmp_path / "out")["expected_snr"][0])
    assert snrs[1] > 2 * snrs[0]


def test_a_true_value_that_is_no_number_is_not_passed_over(tmp_path):
    """The value for all pulsars would stand in for it."""
    tables = forecast_tables(timed_pulsars(2), truth_from=str(tmp_path / "point.json"))
    (tmp_path / "point.json").write_text(json.dumps(TRUTH | {"J0_red_noise_gamma": "5", "J0_dm_gp_components": None}))
    with pytest.raises(InputError, match="J0_red_noise_gamma there is not a finite number"):
        cell_problem(tables)
    tables["mock"]["truth"]["J0_red_noise_gamma"] = 5
    assert cell_problem(tables).truth["J0_red_noise_gamma"] == 5


def hours_tables(log10_amplitude=-14.2, **hours):
    truth = TRUTH | RED_TRUTH | {"gw_log10_A": log10_amplitude}
    return forecast_tables(study={"measure": "best_hours"}, extra_years=4, hours=hours, truth=truth)


@pytest.mark.long
@pytest.mark.parametrize("log10_amplitude", [-15.5, -14.2])
def test_the_best_hours_match_a_search_through_real_schedules(log10_amplitude, tmp_path, no_figures):
    """Every way to share 6 times a pulsar's last year among four, each drawn as a schedule and measured."""
    scheduled = results_of(hours_tables(log10_amplitude), tmp_path / "first")
    lengths = {f"J{index}": 4 / scheduled[f"J{index}_scheduled_hours"][0] for index in range(4)}
    tables = hours_tables(log10_amplitude, total=24.0, per_observation=lengths)
    best = results_of(tables, tmp_path / "best")
    ways = [way for way in itertools.product(range(7), repeat=4) if sum(way) == 6]
    scenarios = {str(way): {"cadence_factor": dict(zip(lengths, way, strict=True))} for way in ways}
    search = forecast_tables(study={"scenarios": scenarios}, extra_years=4, truth=tables["mock"]["truth"])
    table = results_of(search, tmp_path / "search")
    winner = np.argmax(table["expected_snr"])
    factors = [best[f"{name}_hours"][0] / 4 for name in lengths]
    print(f"search {table['scenario'][winner]} {table['expected_snr'][winner]:.4g}, best {np.round(factors, 2)}")
    print(f"best {best['expected_snr'][0]:.4g}, even {best['expected_snr_even'][0]:.4g}")
    assert best["expected_snr"][0] == pytest.approx(table["expected_snr"][winner], rel=0.03)
    assert factors == pytest.approx(json.loads(f"[{table['scenario'][winner][1:-1]}]"), abs=1)


@pytest.mark.long
def test_the_best_hours_beat_even_ones_and_every_share_on_a_grid(tmp_path):
    table = results_of(hours_tables(total=40.0, least={"J3": 4.0}), tmp_path)
    rows = {row["pulsar"]: row for row in rows_of(tmp_path / "hours.csv")}
    assert sum(float(row["hours"]) for row in rows.values()) == pytest.approx(40)
    assert float(rows["J3"]["hours"]) >= 4
    assert table["expected_snr"][0] > 1.005 * table["expected_snr_even"][0]

    def dense_snr(hours):
        """With c times the hours, the future's white noise has 1/c of its variance."""
        errors = {name: (float(rows[name]["scheduled_hours"]) / spent) ** 0.5 for name, spent in hours.items()}
        tables = forecast_tables(model=MODEL | {"white": {"log10_ecorr": -12}}, extra_years=4, error_factor=errors)
        return np.sqrt(dense_pair_snrs(cell_problem(tables)).sum() / 2)

    best = {name: max(float(row["hours"]), 1e-3) for name, row in rows.items()}
    assert dense_snr(best) == pytest.approx(table["expected_snr"][0], rel=0.02)
    assert dense_snr(best) > dense_snr(dict.fromkeys(best, 10))


def test_a_future_without_a_study_is_one_cell_with_its_own_seed(tmp_path):
    tables = forecast_tables(timed_pulsars(2), extra_years=2)
    cell = cell_problem(tables)
    tables["mock"]["seed"] = next(iter(plan_cells(tables, Ranks()).points.values())).realised(0, True).mock.seed
    paths = hpcpta.simulate({key: table for key, table in tables.items() if key != "study"}, tmp_path)
    np.testing.assert_array_equal(read_feather(paths[1])[0].residuals_s, cell.load(1).residuals_s)


def test_check_says_which_observations_are_repeated():
    pulsars = timed_pulsars(2)
    pulsars[1] = pulsars[1].select((pulsars[1].backends == "A.old") & (pulsars[1].toas_s < 57000 * 86400))
    count, years = check_cells(forecast_tables(pulsars, extra_years=2))
    assert (count, years[0].observations, years[0].toas) == (1, 7, 14)
    assert years[0].telescopes == pytest.approx({"A": 4 / 7, "B": 3 / 7})
    text = repeated_years_text(years)
    assert "from one telescope: J1." in text and "taken up again: J1." in text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cadence_factor": {"J9": 2}}, "mock.cadence_factor: the data hold no pulsar 'J9'"),
        ({"repeat_until_mjd": 2020}, "mock.repeat_until_mjd: J0 has no TOA by MJD 2020"),
        ({"repeat_until_mjd": {"J9": 57000}}, "mock.repeat_until_mjd: the data hold no pulsar 'J9'"),
        ({"cadence_factor": -1}, "mock.cadence_factor"),
        ({"error_ns": 100, "error_factor": 0.5}, "would replace the real pulsars' future"),
        ({"new_pulsars": {"J0": {"error_ns": 9, "ra_deg": 1, "dec_deg": 2}}}, "two pulsars would be named J0"),
        ({"new_pulsars": {"a": {"error_ns": 9, "ra_deg": 1}}}, "both ra_deg and dec_deg"),
        ({"new_pulsars": {"../a": {"error_ns": 9}}}, "cannot name pulsars"),
        ({"new_pulsars": {"a": {"error_ns": 9, "after_years": 5}}, "extra_years": 2}, "would be in no cell"),
        ({"truth_from": "nowhere"}, "mock.truth_from: there is no nowhere"),
        ({"hours": {"total": 5}}, 'it is for measure = "best_hours"'),
        ({"study": {"measure": "best_hours"}}, "extra_years above 0"),
        ({"study": {"measure": "snr", "target_snr": [4]}}, "study.target_snr"),
        ({"study": {"scenarios": {"a": {"extra_years": 1}}, "grid": {"extra_years": [2]}}}, "and so does the grid"),
        ({"study": {"scenarios": {"a": {"eror_factor": 1}}}}, "scenario = a: mock: unknown key .* 'error_factor'"),
        ({"study": {"scenarios": {"a": {}, "b": {"model": {"timing": {"hold": ["F0"]}}}}}}, "cannot vary"),
        ({"study": {"measure": "best_hours"}, "extra_years": 1, "model": MODEL | {"ephemeris": {}}}, "tie all pulsars"),
        ({"model": {"red_noise": {"frequencies": 2}}, "truth": RED_TRUTH}, r"Add \[model.gw\]"),
    ],
)
def test_a_forecast_that_cannot_be_made_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        cell_problem(forecast_tables(**changes))


def test_hours_beyond_the_limits_fail_with_the_reason(tmp_path):
    [error] = hpcpta.study(hours_tables(total=10.0, least=5.0), tmp_path).failures.values()
    assert "the pulsars' limits allow 20 to" in error


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ({}, "say which extra_years is meant. .* one of: 0, 4"),
        ({"extra_years": 3}, "extra_years is never 3"),
        ({"extra_year": 4}, "Did you mean 'extra_years'"),
        ({"extra_years": 4, "realisation": 1}, "no realisation 1"),
    ],
)
def test_simulate_needs_one_cell(cell, message, tmp_path):
    with pytest.raises(InputError, match=message):
        hpcpta.simulate(forecast_tables(study={"grid": {"extra_years": [0, 4]}}), tmp_path, cell=cell)


@pytest.mark.long
@support.needs_mpi
def test_two_ranks_give_the_same_forecast_and_sensitivity(tmp_path):
    hpcpta.convert({"data": {"files": timed_pulsars()}}, tmp_path / "data")
    tables = forecast_tables(["data/*.feather"], study={"grid": {"extra_years": [0, 3]}}, new_pulsars=SOUTH)
    study_file = support.write_toml(tmp_path / "study.toml", tables)
    for ranks in (1, 2):
        support.hpcpta("study", study_file, "-o", tmp_path / str(ranks), ranks=ranks)
        support.hpcpta("sensitivity", study_file, "-o", tmp_path / str(ranks), "--cell", "extra_years=3", ranks=ranks)
    for name in ("results.csv", "forecast.csv", "sensitivity.csv"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()


def handed_over(old="NRT.NUPPI.1484", new="GM_GWB_500_200_b1", new_error_s=1e-6):
    """Two pulsars, the second of which has only another backend after MJD 57000."""
    first, second = timed_pulsars(2)
    is_late = second.toas_s > 57000 * 86400
    errors_s = np.where(is_late, new_error_s, second.errors_s)
    backends = np.where(is_late, new, old)
    return [first, replace(second, backends=backends, errors_s=errors_s, residuals_s=0 * errors_s, noise={})]


def lacking(tables):
    return [str(finding) for finding in plan_cells(tables, Ranks()).findings if finding.kind == "lacking_telescope"]


def test_a_year_that_lacks_its_telescope_is_warned_of_with_a_remedy_that_works():
    pulsars = handed_over()
    [message] = lacking(forecast_tables(pulsars, extra_years=2))
    assert "J1 lacks NRT (99%)" in message and "J0" not in message
    remedy = tomllib.loads(message.partition("[mock]: ")[2])
    tables = forecast_tables(pulsars, extra_years=2, **remedy)
    assert not lacking(tables)
    real, mock = pulsars[1], cell_problem(tables).load(1)
    of_nrt = real.toas_s[real.backends == "NRT.NUPPI.1484"]
    year = (real.toas_s <= of_nrt.max()) & (real.toas_s > of_nrt.max() - 365.25 * 86400)
    np.testing.assert_array_equal(mock.errors_s, np.r_[real.errors_s, np.tile(real.errors_s[year], 2)])
    assert mock.toas_s[96:].min() > real.toas_s.max()
    assert check_cells(tables)[1][1].telescopes == {"NRT": 1}


@pytest.mark.parametrize(
    ("pulsars", "mock", "warns"),
    [
        ({}, {"extra_years": 0}, False),
        ({}, {"cadence_factor": {"J1": 0}}, False),
        ({"new": "NRT.other", "new_error_s": 2e-7}, {}, False),
        ({"new": "NRT.poor"}, {}, True),
        ({"old": "Nancay", "new": "Ooty"}, {}, True),
        ({"old": "GASP", "new": "GUPPI", "new_error_s": 5e-8}, {}, False),
    ],
)
def test_only_a_loss_that_the_future_repeats_is_warned_of(pulsars, mock, warns):
    assert bool(lacking(forecast_tables(handed_over(**pulsars), **({"extra_years": 2} | mock)))) == warns


@pytest.mark.parametrize(("backend", "shown"), [("GM_GWB_500_200_b1", "GMRT 93%"), ("other", "other 93%")])
def test_check_accounts_for_all_toas_of_a_year(backend, shown):
    pulsars = handed_over(new=backend)
    pulsars[1] = replace(pulsars[1], backends=np.append(pulsars[1].backends[:-1], "EFF.S110"))
    text = repeated_years_text(check_cells(forecast_tables(pulsars, extra_years=2))[1])
    assert f"{shown}, EFF 7%" in text
    assert ("from one telescope: J1." in text) == (backend != "other")
