"""Named processes, ECORRs by selection, the solar wind and events: their likelihood, and their bad input."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest

import hpcpta
from hpcpta.analysis.run_file import read_run_file
from hpcpta.data.epochs import epochs_of
from hpcpta.data.geometry import sun_seen, with_geometry
from hpcpta.data.sources import ReadOptions, read_pulsars
from hpcpta.model.selection import Conditions
from tests.helpers.field import assert_close, lnl, save_feather
from tests.helpers.rich import MODEL, moderate_point, plain_rich_lnl, rich_array
from tests.helpers.support import SHARED, dense_engine, load_array, model_of, needs_shared, reduced_engine, write_toml
from tests.helpers.support import hpcpta as command

PULSARS = rich_array()
# For models without a table for the dictionary's ECORR of high frequencies.
PLAIN = [replace(p, noise={key: value for key, value in p.noise.items() if "high" not in key}) for p in PULSARS]
SPECTRA = ("power_law", "power_law_2009", "lorentzian", "free", "flat", "broken_power_law", "turnover")
NOISE = {"A_efac": 1.0, "B_efac": 1.0, "basis_ecorr_A_log10_ecorr": -6.3}
DIP = {"shape": "exponential", "t0": {"uniform": [55500, 56500]}}


def points_of(model, count=4):
    rng, names = np.random.default_rng(1), model_of(PULSARS, model).parameters.names
    return [moderate_point(names, rng) for _ in range(count)]


def assert_engines_agree(settings, levels=(0.55, 0.7)):
    model = model_of(PULSARS, settings)
    dense, reduced = dense_engine(model, PULSARS), reduced_engine(model, PULSARS)
    for level in levels:
        point = model.parameters.prior.quantile(level)
        assert np.isfinite(reduced(point))
        assert_close(reduced(point), dense(point))


@pytest.mark.parametrize("engine", ["dense", "reduced"])
def test_every_kind_of_part_equals_its_definition(tmp_path, engine):
    """Points come back with some of their values unchanged, so that nothing stale may be recalled."""
    points = points_of(MODEL)
    points += [points[0] | {name: value} for name, value in points[1].items()] + points[:2]
    files = [save_feather(tmp_path / f"{pulsar.name}.feather", pulsar) for pulsar in PULSARS]
    expected = [plain_rich_lnl(PULSARS, point) for point in points]
    assert len(set(np.round(expected, 4))) == len(points) - 2  # every parameter matters
    found = lnl(files, MODEL, points, engine)
    print(f"{engine}: off by {abs(found - expected).max():.1e}")
    assert_close(found, expected)


@pytest.mark.parametrize(
    "change",
    [
        {"white": {"efac": {"uniform": [0.5, 2]}}},
        {"white": {"efac": {"uniform": [0.5, 2]}, "by": "pulsar"}, "ecorr": {}},
        {"lorentzian": {"log10_rms": -6.5}},
        {"gw": {"correlation": "monopole", "frequencies": 3}, "common": {"clock": {"frequencies": 5}}},
    ],
    ids=["sampled white", "one efac", "time domain", "two common"],
)
def test_the_engines_agree_beside_the_other_features(change):
    settings = MODEL | change
    model = model_of(PULSARS, settings)
    names = model.parameters.names
    point = moderate_point([name for name in names if "f0" not in name], np.random.default_rng(2))
    point = np.array([point.get(name, 0.0) for name in names])
    assert_close(reduced_engine(model, PULSARS)(point), dense_engine(model, PULSARS)(point))


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_every_spectrum_works_in_every_process(spectrum):
    shaped = {"spectrum": spectrum, "frequencies": 3}
    shaped |= {"N_2009": {"uniform": [0, 1e-6]}} if "2009" in spectrum else {}
    noise = {"a": shaped | {"idx": {"uniform": [1, 3]}, "select": {"backend": "A"}}, "b": shaped | {"spacing": "log"}}
    assert_engines_agree({"gw": {"frequencies": 3}, "dm_gp": shaped, "noise": noise}, (0.3, 0.45))


def late(mjd, flags):
    return (mjd > 56000) & (flags["group"] != "y") & (flags["absent"] == "")


def waves(mjd, freq_mhz, f):
    phases = 2 * np.pi * np.outer(86400 * mjd, f)
    return np.stack([np.sin(phases), np.cos(phases)], axis=2).reshape(len(mjd), -1) * (1400 / freq_mhz[:, None]) ** 2


def steps(mjd, count=3):
    return np.column_stack([mjd > 55500 + 500 * step for step in range(count)])


def bump(mjd, freq_mhz, size, width=100.0):
    return size * np.exp(-(((mjd - 56000) / width) ** 2) / 2) * (1400 / freq_mhz) ** 2


@pytest.mark.parametrize("engine", ["dense", "reduced"])
def test_a_users_selection_basis_and_delay_equal_the_built_in_ones(engine):
    table = {"mjd": [56000, 99999], "except": {"flags": {"group": "y"}}}
    fixed = {"frequencies": 4, "log10_A": -13.3, "gamma": 2}
    gaussian = {"shape": "gaussian", "epoch": 56000, "log10_sigma": 2, "log10_Amp": -6}
    own = {"noise": {"a": fixed | {"basis": waves, "select": late}}, "events": {"b": {"shape": bump, "size": 1e-6}}}
    built_in = {"noise": {"a": fixed | {"idx": 2, "select": table}}, "events": {"b": gaussian}}
    found, expected, plain = (
        lnl(PLAIN, {"gw": {"frequencies": 3}} | each, engine=engine) for each in (own, built_in, {})
    )
    assert_close(found, expected)
    assert abs(found - plain).min() > 1


def test_a_basis_without_frequencies_has_one_variance():
    """With a huge one, its columns are as good as part of the timing model."""
    gw = {"gw": {"frequencies": 3}}
    found = lnl(PLAIN, gw | {"noise": {"steps": {"basis": steps, "log10_rms": -2}}}, engine="reduced")
    expected = lnl(PLAIN, gw | {"timing": {"jumps_mjd": [55500, 56000, 56500]}})
    assert_close(np.diff(found), np.diff(expected), 1e-5)
    assert_engines_agree(
        gw | {"noise": {"steps": {"basis": steps}}, "events": {"b": {"shape": bump, "size": {"uniform": [0, 1e-6]}}}}
    )


def test_a_users_spectrum_keeps_a_parameter_named_like_a_new_key():
    def spectrum(f, idx, span=1e-8):
        return 1e-6 * (f / span) ** -idx

    model = model_of(PULSARS[:1], {"red_noise": {"spectrum": spectrum, "frequencies": 3, "idx": {"uniform": [0, 3]}}})
    assert model.parameters.names == ["P0_red_noise_idx"]
    assert model.pulsars[0].processes[0].basis.idx_parameter is None


def test_a_named_ecorr_takes_its_key_from_a_backend_of_that_name():
    pulsars = [replace(p, noise={f"{p.name}_{key}": value for key, value in NOISE.items()}) for p in PULSARS]
    named = {"gw": {"frequencies": 3}, "ecorr": {"basis_ecorr_A": {"select": {"backend": "A"}}}}
    assert_close(lnl(pulsars, named), lnl(pulsars))


def test_the_resolved_run_file_means_the_same(tmp_path):
    files = [str(save_feather(tmp_path / f"{pulsar.name}.feather", pulsar)) for pulsar in PULSARS]
    path = write_toml(tmp_path / "resolved.toml", read_run_file({"data": {"files": files}, "model": MODEL}).resolved())
    points = points_of(MODEL, 1)
    assert_close(hpcpta.loglike(path, points), lnl(files, MODEL, points))
    assert tomllib.loads(path.read_text())["model"]["pulsars"]["P1"]["noise"]["wind"] is False


def test_check_lists_each_part_with_its_toas(tmp_path):
    files = [str(save_feather(tmp_path / f"{pulsar.name}.feather", pulsar)) for pulsar in PULSARS]
    shown = command("check", write_toml(tmp_path / "run.toml", {"data": {"files": files}, "model": MODEL})).stdout
    counts = {tuple(words[:2]): words[-1] for words in map(str.split, shown.splitlines()) if words}
    assert counts["P0", "group"] == str(np.isin(PULSARS[0].flags["group"], ["x1", "x2"]).sum())
    assert counts["P1", "low"] == str((PULSARS[1].radio_mhz <= 1300).sum())
    assert counts["P1", "yearly"] == counts["P2", "all"] == "120" and ("P1", "wind") not in counts
    kinds = {tuple(words[:2]): " ".join(words[2:-1]) for words in map(str.split, shown.splitlines()) if words}
    years = np.ptp(PULSARS[1].toas_s[PULSARS[1].radio_mhz <= 1300]) / (365.25 * 86400)
    assert kinds["P1", "low"] == f"process of 3 frequencies over {years:.1f} years, idx 3"
    assert "log-spaced" in kinds["P0", "wind"]
    assert [kinds["P0", "dip"], kinds["P1", "bump"], kinds["P1", "yearly"]] == [
        "delay, idx free",
        "delay, idx 2",
        "delay",
    ]


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"noise": {"a": {"frequencies": 2, "select": {"backend": "a"}}}}, "P0: model.noise.a: .* Did you mean 'A'"),
        (
            {"noise": {"a": {"frequencies": 2, "select": {"flags": {"grup": "x1"}}}}},
            "P0: .*flag 'grup'. Did you mean 'group'",
        ),
        ({"noise": {"a": {"frequencies": 2, "select": {"flags": {"group": "x9"}}}}}, "P0: .*matches 'x9'"),
        ({"ecorr": {"a": {"log10_ecorr": -7, "select": {"freq_mhz": [1, 2]}}}}, "P0: .*freq_mhz runs from 7"),
        (
            {"events": {"a": DIP | {"t0": {"uniform": [60000, 61000]}}}},
            "P0: model.events.a: t0 .* outside its TOAs, MJD 55",
        ),
        ({"events": {"a": {"shape": "gaussian", "epoch": 50000}}}, "epoch .* outside"),
        ({"events": {"a": {"shape": "exponential"}}}, "t0 has no default"),
        ({"events": {"a": {"shape": "exponentail"}}}, "Did you mean 'exponential'"),
        ({"events": {"a": DIP | {"log10_amp": -6}}}, "Did you mean 'log10_Amp'"),
        ({"events": {"a": DIP | {"sign": 0}}}, "Give 1 or -1"),
        ({"events": {"a": {"shape": lambda mjd: 1.0}}}, "a number of seconds for each TOA"),
        ({"noise": {"a": {"select": {"backend": "A"}}}}, "Give frequencies"),
        ({"noise": {"a": {"frequencies": {"every": 3}}}}, "every_days = 30"),
        ({"noise": {"a": {"frequencies": {"every_days": 0.01}}}}, "more than the limit"),
        ({"noise": {"a": {"frequencies": 2, "span": "selection"}}}, "needs a selection"),
        ({"noise": {"a": {"frequencies": 2, "solar_wind": True, "idx": 2}}}, "Remove idx"),
        ({"noise": {"a": {"frequencies": 2, "select": {"mjd": [3, 1]}}}}, r"noise.a.select.mjd: .*\[low, high\]"),
        ({"noise": {"a": {"frequencies": 2, "select": {"freq": [1, 3]}}}}, "Did you mean 'freq_mhz'"),
        ({"noise": {"a": {"frequencies": 2, "select": lambda mjd: mjd}}}, "True or False"),
        ({"noise": {"a": {"frequencies": 2, "select": lambda mjds: mjds > 0}}}, "Did you mean 'mjd'"),
        ({"noise": {"a": {"basis": lambda mjd: mjd}}}, "a row for each TOA"),
        ({"noise": {"bnad": False}}, r"turns off noise.bnad, which \[model.noise\] lacks"),
        ({"dm_gpp": False}, "Did you mean 'dm_gp'"),
        ({"ecorr": {"log10_ecorr": -6}}, r"\[model.ecorr.NAME\]"),
        ({"events": {"a": {"shape": lambda mjd, t0: (mjd - t0) ** 0.5, "t0": DIP["t0"]}}}, "not finite at"),
        ({"noise": {"dm_gp": {"frequencies": 2}}}, r"Write \[model.dm_gp\]"),
        ({"noise": {"a": {"frequencies": 2, "idx": {"uniform": [0, 1]}}}, "events": {"a": DIP}}, "parameter P0_a_idx"),
    ],
)
def test_a_part_that_cannot_be_meant_is_refused(own, message):
    with pytest.raises(hpcpta.InputError, match=message):
        hpcpta.Posterior({"data": {"files": PULSARS}, "model": {"pulsars": {"P0": own}}})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"noise": {"a": {"frequencies": 2, "select": {"flags": {"group": "y"}}}}}, "P2: .*flag 'group'"),
        ({"ecorr": {"a": {"log10_ecorr": -7, "select": lambda mjd: mjd == mjd.min()}}}, "no two of its TOAs"),
        ({"pulsars": {"P1": {"events": {"a": DIP | {"t0": 54900}}}}}, "P1: .*outside its TOAs"),
        (
            {"chrom_gp": {"frequencies": 2, "idx": {"uniform": [2, 6]}}},
            "P2: model.chrom_gp: .*one radio frequency.*Fix idx",
        ),
        ({"noise": {"wind": {"solar_wind": True, "frequencies": 2}}}, "model.noise.wind: .*too low to have any effect"),
    ],
)
def test_a_part_that_may_be_a_mistake_gets_a_warning(caplog, model, message):
    pulsars = [*PLAIN[:2], replace(PLAIN[2].at_radio_frequency(1400), flags={})]
    hpcpta.Posterior({"data": {"files": pulsars}, "model": {"gw": {"frequencies": 2}} | model})
    assert any(re.search(message, each) for each in caplog.messages), caplog.messages


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"noise": {"a": {"frequencies": 2, "select": {"backend": "C"}}}}, "matches no TOA of any pulsar. For P0"),
        ({"noise": {"a": {"frequencies": {"every_days": 9000}}}}, "holds no frequency"),
        ({"pulsars": {"P1": {"ecorr": {"typo": {}}}}}, "P1: .*no key 'P1_typo_log10_ecorr'"),
        ({"noise": {"a": {"frequencies": 2, "select": {"except": {"backend": "a"}}}}}, "its except matches no TOA"),
        ({"ecorr": {"typo": {}}}, "model.ecorr.typo: no dictionary has a key <pulsar>_typo_log10_ecorr"),
    ],
)
def test_a_part_that_the_model_would_lack_is_refused_unless_accepted(model, message):
    model = {"gw": {"frequencies": 2}} | model
    with pytest.raises(hpcpta.InputError, match=f'{message}.*"unused_setting"'):
        hpcpta.Posterior({"data": {"files": PLAIN}, "model": model})
    hpcpta.Posterior({"data": {"files": PLAIN, "accept": "unused_setting"}, "model": model})


def test_a_table_gives_its_flags_and_its_geometry(tmp_path):
    rows = ["pulsar,mjd,residual_s,error_s,ra_deg,dec_deg,freq_mhz,backend,group"]
    for p in PULSARS:
        sky = np.degrees([np.arctan2(p.position[1], p.position[0]) % (2 * np.pi), np.arcsin(p.position[2])])
        numbers = np.column_stack([p.toas_s / 86400, p.residuals_s, p.errors_s, np.tile(sky, (120, 1)), p.radio_mhz])
        for row, backend, group in zip(numbers.tolist(), p.backends, p.flags["group"], strict=True):
            rows.append(",".join([p.name, *map(repr, row), backend, group]))
    (tmp_path / "toas.csv").write_text("\n".join(rows))
    points, noise = points_of(MODEL, 2), {key: value for p in PULSARS for key, value in p.noise.items()}
    assert_close(lnl(tmp_path / "toas.csv", MODEL, points, noise=noise), lnl(PULSARS, MODEL, points), 1e-4)


@needs_shared
@pytest.mark.parametrize("pattern", ["ppta_dr3/J1022*", "epta_dr2/J1713*", "ng15/J0030*.hdf5"])
def test_the_analytic_geometry_is_that_of_the_files(pattern):
    [pulsar] = read_pulsars(min(SHARED.glob(f"data/{pattern}")), False, ReadOptions(with_details=True))
    bare = replace(pulsar, sun_ls=None, planets_ls=None, directions=None)
    (angles, distances), (worked_out, worked_out_ls) = sun_seen(pulsar), sun_seen(bare)
    assert 0 < abs(angles - worked_out).max() < 1e-5 and abs(distances / worked_out_ls - 1).max() < 1e-6
    known = np.isfinite(pulsar.planets_ls[..., :3]) & np.isfinite(theory := with_geometry(bare).planets_ls[..., :3])
    assert abs(theory - pulsar.planets_ls[..., :3])[known].max() < 10  # light seconds, of Neptune's 15,000
    turned = replace(pulsar, directions=pulsar.directions[:, [0, 2, 1]])  # as if in another frame
    assert_close(sun_seen(turned)[0], worked_out)


def test_a_range_has_its_upper_end_and_no_glob_matches_a_missing_flag():
    pulsar = PULSARS[0]
    low, high = np.sort(pulsar.radio_mhz)[[9, 19]].tolist()
    assert Conditions(freq_mhz=[low, high])(pulsar).sum() == 10
    assert (Conditions(flags={"group": "*"})(pulsar) == (pulsar.flags["group"] != "")).all()


def test_an_epoch_lasts_a_second_from_its_first_toa():
    epochs = epochs_of(np.array([0, 0.6, 1.2, 1.8, 5, 9, 9.99]) + 5e9, np.arange(7))
    assert [each.tolist() for each in epochs] == [[0, 1], [2, 3], [5, 6]]


def test_an_event_that_the_model_has_is_not_clipped():
    pulsar, rng = rich_array(epochs=120)[0], np.random.default_rng(5)
    age = pulsar.toas_s / 86400 - 56000
    residuals_s = (
        rng.normal(0, pulsar.errors_s) - 3e-5 * (age > 0) * np.exp(-abs(age) / 30) * (1400 / pulsar.radio_mhz) ** 2
    )
    residuals_s[7] += 2e-5
    data = {"files": [replace(pulsar, residuals_s=residuals_s, noise={})], "clip_sigma": 5}
    events = {"events": {"dip": DIP | {"t0": {"uniform": [55900, 56100]}}}}
    kept = [
        load_array({"data": data, "model": {"dm_gp": {"frequencies": 2}} | each})[0].toa_count for each in (events, {})
    ]
    assert kept[0] == 599 > kept[1]


def test_a_study_judges_each_cells_parts_on_that_cells_dates(tmp_path, caplog):
    late = {"frequencies": 2, "log10_A": -12.5, "gamma": 3, "select": {"mjd": [57600, 70000]}}
    model = {"gw": {"frequencies": 3, "log10_A": -14, "gamma": 4}, "noise": {"late": late}}
    tables = {"data": {"files": [replace(each, noise={}) for each in PULSARS]}, "mock": {}, "model": model}
    assert hpcpta.study(tables | {"study": {"grid": {"extra_years": [0, 4]}}}, tmp_path).finished
    assert caplog.messages and all("cell extra_years = 0: " in each and "= 4" not in each for each in caplog.messages)


def test_draws_of_overlapping_ecorrs_have_their_covariance():
    """Each of 400 entries is within 5.5 errors."""
    model, rng = model_of(PULSARS[:1], {"ecorr": MODEL["ecorr"]}), np.random.default_rng(7)
    white = model.pulsars[0].white_noise(PULSARS[0]).covariance(model.parameters.expand(np.zeros(0)))
    wanted, found = (
        white.block(np.arange(20), np.arange(20)),
        np.cov([white.draw(rng)[:20] for _ in range(3000)], rowvar=False),
    )
    scales = np.sqrt(np.outer(wanted.diagonal(), wanted.diagonal()))
    assert (wanted / scales)[0, 1] > 0.3 and abs((found - wanted) / scales).max() < 5.5 * np.sqrt(2 / 3000)
