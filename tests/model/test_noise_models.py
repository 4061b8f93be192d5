"""Noise models that have broken other tools, against a likelihood written out plainly."""

import json
from dataclasses import replace

import numpy as np
import pytest

import hpcpta
from hpcpta.commands.noise import noise as analyse_noise
from hpcpta.data.sky import unit_vector
from hpcpta.data.sources import read_pulsars
from hpcpta.sampling.convergence import diagnose
from hpcpta.sampling.sampler import advance
from hpcpta.sampling.samplers import sweep
from tests.helpers import support
from tests.helpers.field import (
    GW,
    POINTS,
    assert_close,
    lnl,
    plain_lnl,
    plain_white,
    refusal,
    save_feather,
    save_json,
    small_array,
    with_design,
)
from tests.helpers.support import SHARED, load_array, model_of, needs_shared, random_pulsar, write_toml

both_engines = pytest.mark.parametrize("engine", ["dense", "reduced"])
PRIORS = {"efac": {"uniform": [0.1, 5]}} | {
    f"log10_{term}": {"uniform": [-9, -4]} for term in ("t2equad", "tnequad", "ecorr")
}


def dictionary(pulsars, *terms, seed=0):
    rng = np.random.default_rng(seed)
    return {
        "_".join(filter(None, (p.name, backend, term))): rng.uniform(*((0.7, 2) if term == "efac" else (-7, -6.2)))
        for p in pulsars
        for backend in np.unique(p.backends).tolist()
        for term in ("efac", *terms)
    }


@both_engines
@pytest.mark.parametrize(
    "options",
    [{"channels": 1}, {"backends": ("A",)}, {"backends": ("new/rx 7.b", "A_efac")}, {"backends": ("",)}],
    ids=["ecorr without simultaneous TOAs", "one backend", "names never seen", "no flags"],
)
def test_every_backend_gets_its_noise(engine, options):
    pulsars = small_array(**options)
    noise = dictionary(pulsars, "log10_t2equad", "log10_ecorr")
    assert_close(lnl(pulsars, noise=noise, engine=engine), plain_lnl(pulsars, noise))


def test_a_dictionary_that_lacks_a_backend_lists_the_keys(tmp_path):
    pulsars = small_array(backends=("A", "B", "C"))
    tables = {"data": {"files": pulsars, "noise": {"P1_A_efac": 1.1}}, "model": GW}
    assert "P1_B_efac, P1_C_efac" in refusal(hpcpta.run, tables, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_three_kinds_of_equad():
    pulsars, found = small_array(), {}
    bare = dictionary(pulsars, "log10_equad")
    assert 'equad = "t2equad"' in refusal(lnl, pulsars, noise=bare)
    for kind in ("t2equad", "tnequad"):
        noise = dictionary(pulsars, f"log10_{kind}")
        found[kind] = plain_lnl(pulsars, noise)
        assert_close([lnl(pulsars, noise=noise), lnl(pulsars, noise=bare, equad=kind)], [found[kind]] * 2)
    assert abs(found["t2equad"] - found["tnequad"]).min() > 0.1


@needs_shared
def test_tempos_negative_slopes_are_never_taken_as_ours():
    path = SHARED / "data/ng15/15yr_wn_dict.json"
    assert json.loads(path.read_text())["J0437-4715_red_noise_gamma"] < 0
    data = {"files": SHARED / "data/ng15/J0437-4715.hdf5", "noise": path}
    for settings, free in ((GW, 2), ({"red_noise": {"frequencies": 5}}, 2)):
        model = load_array({"data": data, "model": settings})[0]
        assert len(model.parameters.free) == free and len(model.processes()) == 1
        assert model.parameters.prior.low[1] == 0


@needs_shared
def test_eptas_dictionaries_give_counts_and_white_noise_alone():
    own = {name: {"frequencies": "from-noise"} for name in ("red_noise", "dm_gp", "chrom_gp")}
    data = {"files": SHARED / "data/epta_dr2/J0[06]*.feather"}
    model, pulsars = load_array({"data": data, "model": own})
    counts = [{process.name: len(process.grid) for process in pulsar.processes} for pulsar in model.pulsars]
    assert counts == [{"red_noise": 10}, {"dm_gp": 90, "chrom_gp": 57}]
    assert "J0613-0200_dm_gp_log10_A" in pulsars[1].noise.keys() & set(model.parameters.names)
    assert all(each.backend is not None for each in model.parameters.all if isinstance(each.value, float))
    assert not any(pulsar.metadata.findings for pulsar in model.pulsars)


@pytest.mark.parametrize("terms", [("log10_t2equad", "log10_ecorr"), ("log10_tnequad", "log10_ecorr"), ()])
def test_sampled_white_noise_along_a_walk(terms):
    """One parameter changes at a time, and some changes are taken back, as in a chain."""
    rng, bins = np.random.default_rng(1), np.arange(42) // 5  # their edges cut through epochs
    pulsars = [with_design(p, *((bins == b) / p.radio_mhz**2 * 1e6 for b in range(7))) for p in small_array(count=2)]
    points, wanted, current = [], [], dictionary(pulsars, *terms)
    for step in range(25):
        key = rng.choice(list(current))
        trial = current | {key: dictionary(pulsars, *terms, seed=step + 1)[key]}
        points.append(POINTS[0] | trial)
        wanted += list(plain_lnl(pulsars, trial, POINTS[:1]))
        current = trial if rng.random() < 0.5 else current
    white = {term: PRIORS[term] for term in ("efac", *terms)}
    assert_close(lnl(pulsars, GW | {"white": white}, points, "reduced"), wanted)


def dip_s(pulsar, size_s, mjd, days, index):
    ages = pulsar.toas_s / 86400 - mjd
    return size_s * (ages > 0) * np.exp(-abs(ages) / days) * (1400 / pulsar.radio_mhz) ** index


@both_engines
def test_a_dip_of_any_size_drops_out(engine):
    pulsars = small_array(count=1, epochs=40)
    dipped = [replace(p, residuals_s=p.residuals_s + dip_s(p, -3e-5, 56000, 100, 1)) for p in pulsars]
    typed = GW | {"timing": {"dips": [{"mjd": 56000, "days": 100, "index": 1}]}}
    near = GW | {"timing": {"dips": [{"mjd": 56000, "days": 105, "index": 1}]}}
    noise = {"P0_expd-1.0_55900_56100_t0": 56000.0, "P0_expd-1.0_55900_56100_log10_tau": 2.0}
    options = {"engine": engine, "accept": ["scatter", "outliers"]}
    wanted = lnl(pulsars, typed, **options)
    assert_close(lnl(dipped, typed, **options), wanted)
    assert_close(lnl(dipped, GW | {"timing": {"dips": "from-noise"}}, noise=noise, **options), wanted)
    assert_close(lnl(dipped, near, **options), wanted, 0.5)
    assert np.all(lnl(dipped, **options) < wanted - 1000)


@needs_shared
def test_eptas_dip_takes_the_outlier_out_of_j1713():
    tables = {"data": {"files": SHARED / "data/epta_dr2/J1713+0747.feather"}, "model": GW}
    without = hpcpta.check(tables)
    with_dip = hpcpta.check(tables | {"model": GW | {"timing": {"dips": "from-noise"}}})
    assert "a dip that the model lacks" in " ".join(without.warnings) and not with_dip.warnings
    assert with_dip._checks[0].outliers < without._checks[0].outliers


def noisy_pulsar(seed, name, truth, **options):
    rng = np.random.default_rng(seed)
    pulsar = random_pulsar(rng, name, **options)
    white = plain_white(pulsar, {f"{name}_{key}": value for key, value in truth.items()})
    return replace(pulsar, residuals_s=np.linalg.cholesky(white) @ rng.standard_normal(len(white)))


def test_a_noise_analysis_recovers_the_truth_and_feeds_a_run(tmp_path):
    truth = {"A_efac": 1.8, "A_log10_ecorr": -6.1, "B_efac": 0.7, "B_log10_t2equad": -6.2}
    errors_s = np.tile(np.geomspace(5e-8, 3e-6, 5), 120)  # a wide range tells EFAC from EQUAD
    pulsars = [
        noisy_pulsar(0, "P0", truth, epochs=120, channels=5, errors_s=errors_s),
        noisy_pulsar(1, "P1", {}, epochs=30, channels=1),
    ]
    tables = {
        "data": {"files": pulsars, "accept": "unconverged"},
        "model": GW,
        "sampler": {"chains": 1, "burn_in": 150, "draws": 300},
    }
    found = analyse_noise(tables, tmp_path)
    for key, value in truth.items():
        draws = hpcpta.load(tmp_path / "P0").draws(f"P0_{key}")
        assert abs(found[f"P0_{key}"] - value) < 3 * draws.std() < 0.5
    assert "P1_A_log10_t2equad" in found and "P1_A_log10_ecorr" not in found
    for key, value in found.items():
        assert value == np.median(hpcpta.load(tmp_path / key[:2]).draws(key)), key
    assert len(found) == (2 * 3 + 2) + (2 * 2 + 2)
    assert json.loads((tmp_path / "noise.json").read_text()) == found
    assert_close(lnl(pulsars, noise=tmp_path / "noise.json"), plain_lnl(pulsars, found), 1e-5)


def test_the_sweep_returns_the_prior_under_a_flat_likelihood():
    """The moves that change a partner need their Jacobians for this."""
    pulsar = small_array(count=1)[0]
    pulsar = replace(pulsar, radio_mhz=np.where(pulsar.backends == "A", 800.0, 1400.0))
    white = {"efac": {"uniform": [0.5, 4]}, "log10_t2equad": {"uniform": [-7.5, -6]}}
    model = model_of([pulsar], {"white": white | {"log10_ecorr": {"normal": [-7, 0.4]}}, "red_noise": GW["gw"]})
    sampler = sweep(lambda point: 0.0, model, pulsar)
    draws = advance(sampler, sampler.start(np.random.default_rng(0)), 8000)[:, :-1]
    ess = np.array([diagnose(each[None]).ess for each in draws.T])
    assert ess.min() > 300
    for level in (0.1, 0.5, 0.9):
        shares = (draws < model.parameters.prior.quantile(level)).mean(axis=0)
        assert_close((shares - level) * np.sqrt(ess / (level * (1 - level))), 0, 4)


def test_a_noise_analysis_stops_resumes_and_overwrites_nothing(tmp_path):
    tables = {
        "data": {"files": small_array(count=2), "accept": "unconverged"},
        "model": {"white": {"efac": PRIORS["efac"]}},
    }
    sampler = {"chains": 1, "burn_in": 20, "draws": 20}
    assert analyse_noise(tables | {"sampler": sampler | {"max_minutes": 1e-9}}, tmp_path / "a") is None
    first = analyse_noise(tables | {"sampler": sampler}, tmp_path / "a")
    assert sorted(first) == ["P0_A_efac", "P0_B_efac", "P1_A_efac", "P1_B_efac"]
    assert analyse_noise(tables | {"sampler": sampler}, tmp_path / "a") == first
    assert analyse_noise(tables | {"sampler": sampler | {"draws": 41}}, tmp_path / "a") != first
    assert [json.loads(path.read_text()) for path in tmp_path.glob("a/noise.*.json")] == [first]
    (tmp_path / "noise.json").write_text("{}")
    assert "never overwritten" in refusal(analyse_noise, tables, tmp_path)


@support.needs_mpi
@pytest.mark.long
def test_a_noise_analysis_is_the_same_on_two_ranks(tmp_path):
    paths = [save_feather(tmp_path / f"{pulsar.name}.feather", pulsar) for pulsar in small_array()]
    tables = {
        "data": {"files": "*.feather", "accept": "unconverged"},
        "model": GW,
        "sampler": {"chains": 1, "burn_in": 20, "draws": 20},
    }
    run_file = write_toml(tmp_path / "run.toml", tables)
    support.hpcpta("noise", run_file, "-o", tmp_path / "two", ranks=2)
    found = json.loads((tmp_path / "two" / "noise.json").read_text())
    assert found == analyse_noise(run_file, tmp_path / "one")
    assert {key.partition("_")[0] for key in found} == {read_pulsars(path)[0].name for path in paths}


@pytest.mark.parametrize(
    "written",
    [
        {"J0030+0451": {"A": {"efac": 2, "log10_t2equad": -6.5}, "B": {"efac": 3}}},
        {"J0030+0451": {"efac": {"A": 2, "B": 3}, "log10_t2equad": {"A": -6.5}}},
        {"J0030+0451": {"J0030+0451_A_efac": 2, "A_log10_t2equad": -6.5, "B_efac": 3}},
        {"j0030+0451_a_efac": 2, "j0030+0451_a_log10_t2equad": -6.5, "j0030+0451_b_efac": 3},
        {"J0030+0451_A_EFAC": 2, "J0030+0451_A_LOG10_T2EQUAD": -6.5, " J0030+0451_B_EFAC ": 3},
    ],
)
def test_a_dictionary_however_it_is_nested_or_typed(tmp_path, caplog, written):
    pulsars = [replace(small_array(count=1)[0], name="J0030+0451")]
    plain = {"J0030+0451_A_efac": 2, "J0030+0451_A_log10_t2equad": -6.5, "J0030+0451_B_efac": 3}
    assert_close(lnl(pulsars, noise=save_json(tmp_path / "noise.json", written)), plain_lnl(pulsars, plain))
    assert not caplog.records


def test_dictionaries_may_differ_only_in_what_is_not_used(tmp_path):
    pulsars = small_array(count=2, backends=("A",))
    for name, density in (("P0", 4), ("P1", 5)):
        save_json(tmp_path / f"{name}.json", {f"{name}_A_efac": 2, "n_earth": density})
    assert_close(lnl(pulsars, noise=tmp_path / "*.json"), plain_lnl(pulsars, {"P0_A_efac": 2, "P1_A_efac": 2}))
    save_json(tmp_path / "P2.json", {"P0_A_efac": 3})
    assert "gives another value" in refusal(lnl, pulsars, noise=tmp_path / "*.json")


@pytest.mark.parametrize(
    ("names", "place", "message"),
    [
        (("B1855+09", "J1857+0943"), (284.4016, 9.7214), "J1857+0943 is repeated: it is B1855+09"),
        (("B1855+09", "J1857+0943"), (283.8070, 9.6536), "is repeated"),  # its place of 1950, where enterprise puts it
        (("B1855+09", "J1857+0943"), (284.9, 9.7), "one pulsar under two names"),
        (("B1855+09A", "J1857+0943B"), (284.4036, 9.7214), None),  # two pulsars of a cluster
    ],
)
def test_one_pulsar_under_its_b_name_and_its_j_name(caplog, names, place, message):
    places = unit_vector(*place), unit_vector(284.4016, 9.7214)
    pulsars = [
        replace(each, name=n, position=p) for each, n, p in zip(small_array(count=2), names, places, strict=True)
    ]
    if message:
        assert message in refusal(lnl, pulsars)
    else:
        assert np.isfinite(lnl(pulsars)).all() and not caplog.records
