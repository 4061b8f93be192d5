"""Finding outliers, and clip_sigma."""

import re
from dataclasses import replace

import numpy as np
import pytest

import hpcpta
from hpcpta.analysis.problem import load_problem
from hpcpta.analysis.run_file import read_run_file
from hpcpta.data.sky import unit_vector
from hpcpta.inference.screening import screen
from hpcpta.model.timing import TimingSettings, timing_basis
from hpcpta.model.white import WhiteNoise
from hpcpta.parallel.ranks import Ranks
from tests.helpers import support
from tests.helpers.field import GW, plain_white, refusal, save_feather, with_design
from tests.helpers.outliers import honest, spiked
from tests.helpers.support import load_array, model_of, write_toml


def dropped(pulsar):
    [kept] = load_array({"data": {"files": [pulsar], "clip_sigma": 5, "accept": "scatter"}, "model": GW})[1]
    return np.flatnonzero(~np.isin(pulsar.toas_s, kept.toas_s)).tolist()


def warnings_for(*pulsars, **data):
    return hpcpta.check({"data": {"files": list(pulsars)} | data, "model": GW}).warnings


@pytest.mark.parametrize("seed", range(6))
def test_honest_data_lose_nothing_and_draw_no_warning(seed):
    pulsars = [honest(seed, f"P{epochs}", epochs=epochs) for epochs in (8, 20, 45, 130)]
    pulsars = [replace(pulsar, position=unit_vector(40 * index, 0)) for index, pulsar in enumerate(pulsars)]
    assert warnings_for(*pulsars) == [] and not any(map(dropped, pulsars))


@pytest.mark.parametrize(
    "sigmas",
    [{40: 10}, {40: 1e4, 41: -12, 90: 15}, dict.fromkeys(range(5, 125, 8), 40), {50: 30, 51: 30}],
    ids=["smaller than the red noise", "one hides another", "many alike", "neighbours"],
)
def test_outliers_go_and_their_neighbours_stay(sigmas):
    assert dropped(spiked(honest(7), sigmas)) == sorted(sigmas)


def test_error_bars_that_are_too_small_make_no_outliers():
    pulsar = honest(8, epochs=300)
    for wrong in (np.full(300, True), pulsar.backends == "A"):
        assert dropped(replace(pulsar, errors_s=pulsar.errors_s / np.where(wrong, 4, 1))) == []


def test_the_distance_is_that_from_a_fit_to_the_others():
    """With no red noise to speak of, the prediction is a generalised least-squares fit, ECORR included."""
    noise = {"P0_efac": 1.0, "P0_log10_ecorr": -6.5}
    pulsar = honest(9, red_s=0, noise=noise, epochs=60, channels=4, backends=("",))
    pulsar = with_design(
        spiked(pulsar, {101: 20}), *((np.arange(240) // 10 == b) / pulsar.radio_mhz for b in range(20))
    )
    model = model_of([pulsar], GW)
    white = WhiteNoise(model.pulsars[0].white, pulsar).covariance(model.parameters.expand(np.zeros(2)))
    found = screen(pulsar, timing_basis(pulsar, TimingSettings(), True), white, 5)
    root = np.linalg.cholesky(plain_white(pulsar, noise))
    design = np.linalg.solve(root, np.column_stack([pulsar.design, np.arange(240) == 101]))
    fit = np.linalg.pinv(design)[-1]
    wanted = fit @ np.linalg.solve(root, pulsar.residuals_s) / np.linalg.norm(fit)
    assert found.outliers.tolist() == [101]
    assert found.sigmas[0] * max(found.white_factor, 1) == pytest.approx(wanted, rel=0.02)


def test_too_many_outliers_are_not_dropped():
    rng, pulsar = np.random.default_rng(0), honest(10)
    wild = spiked(pulsar, {toa: rng.choice([-1, 1]) * 10 ** rng.uniform(1.5, 6) for toa in range(0, 130, 3)})
    assert "too many to be outliers" in refusal(dropped, wild)


def test_dictionary_keys_that_match_nothing():
    noise = {"P0_A_efac": 1.0, "P0_B_efac": 1.0, "P0_red_noise_gamma": -3.0, "P0_red_components": 3, "P0": 3}
    assert warnings_for(honest(13), noise=noise) == []
    assert warnings_for(honest(13), noise=noise | {"Q_A_efac": 1.0}) == []
    message = refusal(lambda: warnings_for(honest(13, channels=2), noise=noise | {"P0_A_log10_ecor": -7.0}))
    assert "P0_A_log10_ecor. Did you mean 'P0_A_log10_ecorr'?" in message


def test_every_ecorr_of_a_dictionary_can_be_learnt_from_check():
    names = [f"basis_ecorr_band{number}" for number in range(9)]
    noise = {"P0_A_efac": 1.0, "P0_B_efac": 1.0} | {
        f"P0_{name}_log10_ecorr": -8.0 for name in [*names, "basis_ecorr_B"]
    }
    pulsar = honest(13, channels=2)
    found = hpcpta.check({"data": {"files": [pulsar], "noise": noise}, "model": GW})
    assert any(", ".join(names) in warning for warning in found.warnings)
    assert found._parts == [["P0", "white", "ECORR by backend: B", str(np.sum(pulsar.backends == "B"))]]


@pytest.mark.parametrize("placed", [lambda tables: tables, lambda tables: {"pulsars": {"P0": tables}}])
def test_a_misnamed_ecorr_is_offered_the_dictionarys_name(placed):
    noise = {"P0_A_efac": 1.0, "P0_B_efac": 1.0, "P0_all_old_log10_ecorr": -8.0, "P0_all_new_log10_ecorr": -8.0}
    model = GW | placed({"ecorr": {"all": {}, "all_new": {}}})
    message = refusal(hpcpta.check, {"data": {"files": [honest(13, channels=2)], "noise": noise}, "model": model})
    assert "model.ecorr.all: " in message and "Did you mean 'all_old'?" in message


def test_an_ecorr_whose_selection_fails_is_not_blamed_on_its_name():
    noise = {"P0_A_efac": 1.0, "P0_B_efac": 1.0, "P0_all_log10_ecorr": -8.0}
    model = GW | {"ecorr": {"all": {"select": {"backend": "C"}}}}
    message = refusal(hpcpta.check, {"data": {"files": [honest(13)], "noise": noise}, "model": model})
    assert "its selection matches no TOA" in message and "name" not in message


def test_the_command_shows_a_table_and_lists_what_is_dropped(tmp_path):
    pulsar = spiked(honest(7), {40: 50})
    save_feather(tmp_path / "a.feather", pulsar)
    tables = {"data": {"files": "a.feather", "clip_sigma": 5}, "model": GW}
    done = support.hpcpta("check", write_toml(tmp_path / "run.toml", tables))
    assert "P0: clip_sigma = 5 drops 1 of 130 TOAs" in done.stdout and not done.stderr
    assert f"TOA 41, MJD {pulsar.toas_s[40] / 86400:.3f}, {pulsar.radio_mhz[40]:.1f} MHz" in done.stdout
    assert any(line.split()[:2] == ["P0", "129"] for line in done.stdout.splitlines())


def test_clipping_drops_the_same_toas_whatever_white_noise_the_run_has():
    """The TOAs have an EQUAD and an ECORR, which `noise` does not know yet and a later run does."""
    noise = {"P0_efac": 1.3, "P0_log10_t2equad": -6.2} | {f"P0_{name}_log10_ecorr": -6.0 for name in "AB"}
    pulsar = honest(16, noise=noise, epochs=100, channels=4)
    pulsar = replace(spiked(pulsar, {17: 80, 200: -60, 301: 18}), noise={}, flags={"name": np.arange(400).astype(str)})
    listings = []
    for data, white in (({}, {"efac": {"uniform": [0.1, 10]}}), ({"noise": noise}, {})):
        tables = {"data": {"files": [pulsar], "clip_sigma": 5} | data, "model": GW | {"white": white}}
        listings += [each.message for each in load_problem(read_run_file(tables), Ranks()).findings]
    assert listings[0] == listings[1] and len(listings) == 2
    assert {"17", "200"} <= set(re.findall(r"MHz, (\d+),", listings[0])) <= {"17", "200", "301"}
