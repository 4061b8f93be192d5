"""Whole runs on posteriors with several modes: their weights, their verdicts, and draws that miss one."""

import json
from dataclasses import replace

import numpy as np
import pytest

import hpcpta as api
from hpcpta.cli.text import result_text
from hpcpta.runner import chains, mode_finder
from hpcpta.sampling.modes.search import search_for_modes
from hpcpta.sampling.moves import mode_jump
from hpcpta.sampling.sampler import Sampler
from hpcpta.store.chain_file import read_chains
from tests.helpers.mode_cases import CASES
from tests.helpers.support import assert_same_draws, hpcpta, needs_mpi, small_run, write_toml

SEED = 24
ERRORS = 4.5  # of a share, which are those of the weights that the summary gives
# A random walk never leaves one of these two modes, and a step takes a tenth of a millisecond.
STUCK = replace(CASES["dates by Metropolis"], sampler={"method": "metropolis", "chains": 1, "target_ess": 100})


def assert_has_right_weights(case, result):
    assert result.converged
    modes = [mode for mode in result.summary["modes"][0]["modes"] if mode["weight"] > case.least_weight]
    right = case.right_shares()
    assert len(modes) == len(right)
    errors = np.array([mode["error"] for mode in modes])[np.argsort(np.argsort(-right))]
    assert (abs(case.drawn_shares(result) - right) < ERRORS * errors).all()
    assert (abs([mode["weight"] for mode in modes] - np.sort(right)[::-1]) < ERRORS * errors.max()).all()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name == "dips" else pytest.mark.long)
        for name, case in CASES.items()
        if case.has_valley
    ],
)
def test_a_run_finds_the_modes_and_names_them_with_their_weights(name, tmp_path):
    result = api.run(CASES[name].tables(tmp_path, seed=SEED), tmp_path / "out")
    assert_has_right_weights(CASES[name], result)
    first = result.summary["modes"][0]["parameters"][0]
    assert f"modes in {first}" in result_text(result)
    assert f"<tr><th>weight<th>{first}" in (tmp_path / "out/report.html").read_text()


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case.has_valley])
def test_modes_without_a_valley_between_them_get_their_weights_too(name, tmp_path):
    result = api.run(CASES[name].tables(tmp_path, seed=SEED), tmp_path / "out")
    assert result.converged and result.summary["mode_search"]["blocks"]
    error = 0.5 / result.summary["target_ess"] ** 0.5
    np.testing.assert_allclose(CASES[name].drawn_shares(result), CASES[name].right_shares(), atol=ERRORS * error)


@pytest.mark.long
def test_a_posterior_with_one_mode_gets_no_jumps(tmp_path):
    tables = small_run(red_noise=False, burn_in=300, draws=50)
    tables["mock"]["truth"] = {"gw_log10_A": -13.0, "gw_gamma": 4.0}
    summary = api.run(tables, tmp_path).summary
    assert summary["modes"] == summary["mode_search"]["blocks"] == [] and "mode_jump" not in summary["acceptance"]


@pytest.fixture
def no_report(monkeypatch):
    for name in ("illustrate", "record_noise"):
        monkeypatch.setattr(f"hpcpta.runner.posterior_run.{name}", lambda *_: None)


@pytest.mark.long
def test_a_mode_that_is_found_but_not_visited_prevents_convergence_even_in_a_merge(tmp_path, monkeypatch):
    monkeypatch.setattr(mode_jump, "_jumps", lambda *_: ())
    runs = [api.run(STUCK.tables(tmp_path, seed=seed, draws=12000), tmp_path / str(seed)) for seed in (SEED, SEED + 1)]
    assert all(values["ess"] > 100 for values in runs[0].parameters.values())
    for result in (runs[0], api.merge([run.folder for run in runs], tmp_path / "both")):
        assert not result.converged
        assert {finding.kind for finding in result.findings} & {"unvisited_mode", "unsettled_modes"}


def run_without_a_search(tables, folder, monkeypatch):
    """Leave a folder as a release that sought no modes would have."""

    def save(self, chain, real=Sampler.save):
        return real(self, replace(chain, modes=None))

    with monkeypatch.context() as patch:
        patch.setattr(chains, "find_modes", lambda *_: [])
        patch.setattr(Sampler, "save", save)
        summary = api.run(tables, folder).summary
    assert summary["converged"]
    (folder / "summary.json").write_text(json.dumps({k: v for k, v in summary.items() if not k.startswith("mode")}))


@pytest.mark.usefixtures("no_report")
def test_an_earlier_run_that_misses_a_mode_is_sampled_again_and_its_draws_are_kept(tmp_path, monkeypatch):
    tables = STUCK.tables(tmp_path, seed=SEED, burn_in=1500)
    run_without_a_search(tables, tmp_path / "out", monkeypatch)
    old = read_chains(tmp_path / "out/chains.h5")
    assert np.ptp(old[STUCK.parameter]) < 100
    assert_has_right_weights(STUCK, api.run(tables, tmp_path / "out"))
    np.testing.assert_equal(read_chains(tmp_path / "out/chains.missing-a-mode.h5"), old)


@pytest.mark.usefixtures("no_report")
def test_an_earlier_run_that_misses_no_mode_stays_done(tmp_path, monkeypatch):
    tables = small_run("none", red_noise=False) | {"sampler": {"chains": 2, "burn_in": 100, "target_ess": 50}}
    run_without_a_search(tables, tmp_path, monkeypatch)
    stored = (tmp_path / "chains.h5").read_bytes()
    result = api.run(tables, tmp_path)
    assert result.converged and "mode_search" in result.summary and (tmp_path / "chains.h5").read_bytes() == stored


@pytest.mark.long
@needs_mpi
@pytest.mark.parametrize(
    ("name", "lengths", "burn_in"),
    [("two processes in each pulsar", (5, 60), 320), ("dates in an array", (10, 45), 20)],
)
def test_the_draws_depend_neither_on_the_ranks_nor_on_a_resume(name, lengths, burn_in, tmp_path):
    """The second case stops before its search, which then comes after burn-in."""
    first, last = (CASES[name].tables(tmp_path, chains=2, burn_in=burn_in, draws=draws) for draws in lengths)
    assert "mode_jump" in api.run(last, tmp_path / "whole").summary["acceptance"]
    api.run(first, tmp_path / "resumed")
    hpcpta("run", write_toml(tmp_path / "run.toml", last), "-o", tmp_path / "resumed", ranks=2)
    assert_same_draws(tmp_path / "resumed", tmp_path / "whole")


@pytest.mark.long
def test_a_noise_dictionary_has_the_values_of_one_mode(tmp_path):
    case = CASES["two processes"]
    tables = case.tables(tmp_path, seed=SEED)
    tables["model"] = case.model | {"white": {"efac": {"uniform": [0.5, 2]}}}
    entries = api.noise(tables, tmp_path / "out")
    assert abs(entries["P0_red_noise_gamma"] - entries["P0_other_gamma"]) > 4


@pytest.mark.long
def test_every_chain_of_a_detection_seeks_the_modes(tmp_path, monkeypatch):
    lengths = []  # of the chains' draws that each search starts from

    def search(parameters, likelihood, draws, *others):
        lengths.append(draws.shape[1])
        return search_for_modes(parameters, likelihood, draws, *others)

    monkeypatch.setattr(mode_finder, "search_for_modes", search)
    case = CASES["two processes in each pulsar"]
    tables = case.tables(tmp_path, seed=SEED, target_ess=40, chains=2)
    tables["model"] = {"gw": {"frequencies": 2, "gamma": 4.33, "log10_A": {"uniform": [-18, -15]}}} | case.model
    detection = api.detect(tables, tmp_path / "out", trials=10)
    assert abs(detection["ln_bayes_factor"]["value"]) < 0.1  # The background is too faint to matter.
    for name in ("hd", "uncorrelated", "monopole"):
        assert "mode_jump" in api.load(tmp_path / "out/detection" / name).summary["acceptance"]
    assert len(lengths) > 3 and min(lengths) > 20
