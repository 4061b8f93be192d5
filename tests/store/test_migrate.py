"""Folders of each checkpoint format go on. tests/format_1 and tests/format_2 are never regenerated."""

import shutil
import tomllib

import numpy as np
import pytest

import hpcpta as api
from hpcpta.runner import chain_set
from hpcpta.runner.chains import Chains
from hpcpta.sampling.sampler import Sampler
from hpcpta.store import migrate
from hpcpta.store.checkpoint import Checkpoint, read_checkpoint
from hpcpta.store.fingerprint import differences
from tests.helpers.field import refusal
from tests.helpers.support import (
    ROOT,
    assert_same_draws,
    hpcpta,
    load_array,
    needs_mpi,
    small_run,
    stored_draws,
    write_toml,
)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A copy of the stored folders of both formats."""
    monkeypatch.setattr("hpcpta.runner.posterior_run.illustrate", lambda *given: None)
    for name in ("format_1", "format_2"):
        shutil.copytree(ROOT / "tests" / name, tmp_path / name)
    return tmp_path


def changed(run_file, **sampler):
    """Return a run file beside this one, with these keys of [sampler]."""
    tables = tomllib.loads(run_file.read_text())
    return write_toml(run_file.with_name("changed.toml"), tables | {"sampler": tables["sampler"] | sampler})


def test_a_finished_run_of_format_1_is_left_as_it_is(stored, monkeypatch):
    folder = stored / "format_1/metropolis"
    before = {name: (folder / name).read_bytes() for name in ("checkpoint.h5", "draws.bin", "chains.h5")}
    monkeypatch.setattr(Sampler, "step", None)
    assert api.run(folder.with_suffix(".toml"), folder).summary["finished"]
    assert before == {name: (folder / name).read_bytes() for name in before}


def test_chains_of_format_1_adapt_afresh_from_their_last_points_and_keep_none_of_those_steps(stored, monkeypatch):
    folder = stored / "format_1/blocked"
    before, old = stored_draws(folder), read_checkpoint(folder / "checkpoint.h5")
    starts = []

    def advance(sampler, chain, steps, thin, real=chain_set.advance):
        if chain.steps == 0:
            starts.append(chain.point)
        return real(sampler, chain, steps, thin)

    monkeypatch.setattr(chain_set, "advance", advance)
    result = api.run(changed(folder.with_suffix(".toml"), draws=25), folder)
    new = read_checkpoint(folder / "checkpoint.h5")
    np.testing.assert_array_equal(starts, [chain.point for chain in old.chains])
    assert (old.format_version, new.format_version) == (1, 2)
    assert (new.earlier_draws, new.draws, new.chains[0].steps) == (20, 25, 60 + 5)
    for name, draws in stored_draws(folder).items():
        np.testing.assert_array_equal(draws[:, :20], before[name])
    ends = [[result.draws(name)[index, -1] for name in result.parameters] for index in range(2)]
    np.testing.assert_array_equal(ends, [chain.point for chain in new.chains])


@needs_mpi
def test_a_run_of_format_1_that_is_stopped_while_it_adapts_equals_one_that_is_not(stored):
    whole, run_file = stored / "format_1/blocked", stored / "format_1/blocked.toml"
    parts = shutil.copytree(whole, stored / "parts")
    api.run(changed(run_file, draws=30), whole)
    for _ in range(2):
        assert not api.run(changed(run_file, draws=30, max_minutes=1e-9), parts).finished
    stopped = read_checkpoint(parts / "checkpoint.h5")
    assert 0 < stopped.chains[0].steps < 60 and stopped.draws == api.load(parts).summary["draws"] == 20
    hpcpta("run", changed(run_file, draws=30), "-o", parts, ranks=2)
    assert_same_draws(parts, whole)


@pytest.mark.parametrize("name", ["counted/run", "metropolis", "surrogate"])
def test_a_run_of_0_1_0_is_refused_if_its_log_density_is_no_longer_that_of_its_points(stored, monkeypatch, name):
    folder, real = stored / "format_1" / name, Chains._log_density
    assert api.run(folder.with_suffix(".toml"), shutil.copytree(folder, stored / "unchanged")).finished
    monkeypatch.setattr(Chains, "_log_density", lambda *given: real(*given) + 0.01)
    assert "its model has changed" in refusal(api.run, folder.with_suffix(".toml"), folder)


@pytest.mark.parametrize(
    ("version", "old", "new", "is_refused"),
    [
        (1, {"sampler.method": "blocked"}, {"sampler.method": "nested"}, False),
        (1, {"sampler.method": "sweep"}, {"sampler.method": "nested"}, False),
        (1, {}, {"sampler.burn_in": 100}, False),
        (1, {"sampler.burn_in": 100}, {}, False),
        (1, {"sampler.method": "metropolis"}, {"sampler.method": "nested"}, True),  # it stored another density
        (1, {"sampler.seed": 1}, {"sampler.seed": 2}, True),
        (1, {"the data of P00": "a"}, {"the data of P00": "b"}, True),
        (2, {"sampler.method": "blocked"}, {"sampler.method": "nested"}, True),
        (2, {}, {"sampler.burn_in": 100}, True),
    ],
)
def test_only_an_earlier_releases_run_may_change_its_sampler_and_burn_in(version, old, new, is_refused):
    old, new = ({"sampler.method": "blocked"} | entries for entries in (old, new))
    checkpoint = Checkpoint(old, [], 0, 0, format_version=version)
    upgraded = migrate.upgraded_run_fingerprint(checkpoint, new, load_array(small_run())[0])
    assert bool(differences(upgraded, new)) == is_refused


@pytest.mark.parametrize("name", ["gibbs", "collapsed", "surrogate", "metropolis", "sweep"])
def test_a_run_of_format_2_goes_on_with_all_its_adaptation_state(stored, monkeypatch, name):
    """A move or a field of its tuning that is renamed would silently start from its initial tuning."""
    folder = stored / "format_2" / name
    [old] = read_checkpoint(folder / "checkpoint.h5").chains
    journal, resumed = (folder / "draws.bin").read_bytes(), []

    def resume(self, saved, same_processor, real=Sampler.resume):
        np.testing.assert_equal(self.save(real(self, saved, True)).arrays, old.arrays)
        resumed.append(saved.steps)
        return real(self, saved, same_processor)

    monkeypatch.setattr(Sampler, "resume", resume)
    assert api.run(changed(folder.with_suffix(".toml"), draws=8), folder).summary["draws"] == 8
    assert resumed == [old.steps] == [read_checkpoint(folder / "checkpoint.h5").chains[0].steps - 3]
    assert (folder / "draws.bin").read_bytes().startswith(journal)


@pytest.mark.parametrize("earlier", ["blocks", "matrices"])
def test_collapsed_chains_whose_state_is_not_todays_keep_their_draws_and_adapt_afresh(tmp_path, monkeypatch, earlier):
    monkeypatch.setattr("hpcpta.runner.posterior_run.illustrate", lambda *given: None)
    truth = {"gw_log10_A": -14.5, "dm_gp_log10_A": -14.5}
    tables = {
        "mock": {"pulsars": 3, "toas": 20, "freq_mhz": [800, 1400], "truth": truth},
        "model": {"gw": {"frequencies": 2, "gamma": 4.0}, "dm_gp": {"frequencies": 3, "gamma": 2.0}},
        "sampler": {"method": "nested", "chains": 1, "burn_in": 20, "draws": 5},
    }
    with monkeypatch.context() as patch:
        if earlier == "matrices":
            patch.setattr("hpcpta.likelihood.reduced.red_noise_alone.MAX_OTHER_FREQUENCIES", 0)
        else:
            save = Sampler.save

            def with_an_earlier_field(self, chain):
                saved = save(self, chain)
                saved.arrays["pulsar_sweep.blocks.held_counts"] = np.zeros(3, int)
                return saved

            patch.setattr(Sampler, "save", with_an_earlier_field)
        api.run(tables, tmp_path)
    before = stored_draws(tmp_path)
    api.run(tables | {"sampler": tables["sampler"] | {"draws": 8}}, tmp_path)
    new = read_checkpoint(tmp_path / "checkpoint.h5")
    assert (new.earlier_draws, new.draws, new.chains[0].steps) == (5, 8, 20 + 3)
    for name, draws in stored_draws(tmp_path).items():
        np.testing.assert_array_equal(draws[:, :5], before[name])
