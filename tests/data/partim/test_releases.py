"""The outside cases: files with tempo2's own answers, cuts from public releases, and PPTA DR3 as published."""

import json
import tomllib

import numpy as np
import pytest
from scipy.spatial import KDTree

import hpcpta
from hpcpta.data.sources import read_pulsars
from hpcpta.model.timing import TimingSettings, timing_basis
from tests.helpers.field import assert_close, refusal
from tests.helpers.partim.real_tempo2 import PACKAGES, errors_with_noise, needs_pint, needs_tempo2, read, unfitted
from tests.helpers.support import SHARED, load_array, needs_shared

pytestmark = [needs_shared, needs_pint, needs_tempo2]

CASES, RELEASES = SHARED / "cases/tempo2", SHARED / "cases/releases"
PPTA, CLOCK = SHARED / "data/partim/ppta_dr3", SHARED / "data/partim/clock"
QUICK_PULSARS = ["J0614-3329", "J1902-5105"]


def release(name, package="auto", **data):
    tables = tomllib.loads((RELEASES / name / "run.toml").read_text())
    paths = {"files": RELEASES / name / "*.par", "clock": CLOCK}
    paths |= {"noise": RELEASES / name / "noise.json"} if "noise" in tables["data"] else {}
    tables["data"] |= paths | {"timing_package": package} | data
    return tables


@pytest.mark.parametrize("package", ["pint", pytest.param("auto", marks=pytest.mark.long)])
@pytest.mark.parametrize("case", sorted(path.name for path in CASES.glob("*")))
def test_each_case_is_read_as_tempo2_read_it(case, package):
    pulsar, wanted = read(CASES / case / "psr.par", package), json.loads((CASES / case / "tempo2.json").read_text())
    assert pulsar.design.any(axis=0).sum() == wanted["columns"]
    np.testing.assert_allclose(errors_with_noise(pulsar), wanted["errors_s"], rtol=1e-4)
    assert abs(unfitted(pulsar, pulsar.residuals_s - wanted["residuals_s"])).max() < 10e-9


@pytest.mark.parametrize("name", ["ne-sw-twice", "dmx-no-0001", "ell1h-stig", "frozen-dmx-f1"])
def test_the_two_packages_agree_on_a_release(name):
    [real], [followed] = (load_array(release(name, each, ephemeris="DE440"))[1] for each in ("auto", "pint"))
    assert (real.reading.package.split()[0], followed.reading.package.split()[0]) == ("tempo2", "PINT")
    assert real.design.shape == followed.design.shape and real.noise == followed.noise
    assert abs(unfitted(real, real.residuals_s - followed.residuals_s)).max() < 10e-9


@pytest.mark.parametrize("package", PACKAGES)
def test_spin_and_dmx_that_are_held_at_fitted_values_are_marginalised_unless_hold_names_them(package):
    default = release("frozen-dmx-f1", package)
    held = default | {"model": default["model"] | {"timing": {"hold": ["DMX_*", "F1"]}}}
    marginalised = release("frozen-dmx-f1", package, files=RELEASES / "frozen-dmx-f1/marginalised/*.par")
    points = json.loads((RELEASES / "frozen-dmx-f1/points.json").read_text())["points"]
    gains = [np.diff(hpcpta.loglike(tables, points))[0] for tables in (held, default, marginalised)]
    assert_close(gains[1], gains[2])
    assert gains[0] > 0 > gains[1]  # held fixed, they make red noise seem the likelier


@pytest.mark.parametrize("name", ["dmx-no-0001", "ell1h-stig"])
def test_dmx_stays_held_where_it_would_absorb_every_toa(name):
    assert "marginalising it would absorb every TOA" in " ".join(hpcpta.check(release(name, "pint")).warnings)


def test_a_nested_dictionary():
    model = load_array(release("nested-noise"))[0]
    fixed = {each.name: each.value for each in model.parameters.all}
    assert_close([fixed["J0030+0451_efac"], fixed["J0030+0451_log10_tnequad"]], [1.1327055, -6.7342531])
    assert not hpcpta.check(release("nested-noise")).warnings


def test_the_tim_file_whose_name_agrees_longest_unless_another_is_named():
    other = RELEASES / "tim-not-found/J1832-0836_NANOGrav_12yv3.wb.tim"
    [near], [named] = (load_array(release("tim-not-found", **data))[1] for data in ({}, {"tim": other}))
    assert near.reading.tim.endswith("9yv1.tim") and named.reading.tim == str(other)


def test_the_tim_file_of_another_release_draws_a_warning():
    [warning] = [each for each in hpcpta.check(release("tim-of-another-release")).warnings if "NTOA" in each]
    assert "J1832-0836_NANOGrav_9yv1.tim" in warning and "NTOA is 120, FINISH is 57922" in warning


def test_two_par_files_of_one_pulsar_are_refused_before_either_is_timed(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    message = refusal(hpcpta.check, release("two-pars-one-pulsar"))
    assert "gls.par" in message and "gls.t2.par" in message and not list(tmp_path.iterdir())


@pytest.mark.parametrize("package", PACKAGES)
def test_the_bipms_own_forecast_draws_no_warning(package):
    assert hpcpta.check(release("bipm-warning", package)).warnings == []


def ppta_pulsars():
    names = sorted(path.stem for path in PPTA.glob("*.par"))
    return [pytest.param(name, marks=[] if name in QUICK_PULSARS else pytest.mark.long) for name in names]


@pytest.mark.parametrize("package", PACKAGES)
@pytest.mark.parametrize("name", ppta_pulsars())
def test_ppta_as_published(name, package):
    ours = read(PPTA / f"{name}.par", package, ephemeris="DE440")
    assert not ours.outline().findings
    [theirs] = read_pulsars(SHARED / f"data/ppta_dr3/{name}.feather")
    places = [np.column_stack([each.toas_s, each.radio_mhz, 1e9 * each.errors_s]) for each in (theirs, ours)]
    distances, order = KDTree(places[0]).query(places[1])
    assert distances.max() < 1e-3 and sorted(order) == list(range(len(theirs.toas_s)))
    theirs = theirs.select(order)
    bases = [timing_basis(each, TimingSettings(), exact_quadratic=False) for each in (ours, theirs)]
    assert bases[0].rank == bases[1].rank and np.array_equal(ours.backends, theirs.backends)
    assert abs(bases[0].remove_from((ours.residuals_s - theirs.residuals_s)[:, None])).max() < 20e-9


@pytest.mark.long
def test_ppta_from_par_and_tim_has_the_posterior_of_its_feather_files(tmp_path):
    """With other seeds, every mean is within 4.5 Monte Carlo errors: one false alarm in a thousand, over 118."""
    model = {"gw": {"frequencies": 14}, "red_noise": {"frequencies": 30}, "dm_gp": {"frequencies": 30}}
    sources = (
        {"files": PPTA / "*.par", "noise": PPTA / "noise/*.json", "ephemeris": "DE440"},
        {"files": SHARED / "data/ppta_dr3/*.feather"},
    )
    ours, theirs = (
        hpcpta.run({"data": data, "model": model, "sampler": {"seed": seed}}, tmp_path / str(seed))
        for seed, data in enumerate(sources, 1)
    )
    assert ours.converged and theirs.converged and len(ours.parameters) == 118
    gaps = {}
    for name in ours.parameters:
        errors = [each.draws(name).std() / np.sqrt(each.parameters[name]["ess"]) for each in (ours, theirs)]
        gaps[name] = abs(ours.draws(name).mean() - theirs.draws(name).mean()) / np.hypot(*errors)
    print({name: [each.parameters[name] for each in (ours, theirs)] for name in ("gw_log10_A", "gw_gamma")})
    print(max(gaps.items(), key=lambda each: each[1]))
    assert max(gaps.values()) < 4.5
