"""Every command refuses data that would give a wrong result, and `accept` overrules a refusal by its word."""

from dataclasses import replace

import numpy as np
import pytest

import hpcpta
from hpcpta.analysis.problem import load_problem
from hpcpta.analysis.run_file import read_run_file
from hpcpta.data.sky import unit_vector
from hpcpta.parallel.ranks import Ranks
from tests.helpers.field import GW, refusal
from tests.helpers.outliers import honest, spiked
from tests.helpers.support import REFERENCES, load_array, needs_shared


def findings_for(*pulsars, model=GW, **data):
    return load_problem(read_run_file({"data": {"files": list(pulsars)} | data, "model": model}), Ranks()).findings


def refused_words(*pulsars, **options):
    return refusal(lambda: findings_for(*pulsars, **options)).rpartition("accept = ")[2].partition(" under")[0]


def twice(pulsar, toas=slice(None)):
    every = np.arange(len(pulsar.toas_s))
    return replace(pulsar.select(np.r_[every, every[toas]]), numbers=None)


def scaled(pulsar, factor):
    return replace(pulsar, errors_s=pulsar.errors_s / factor)


FAULTS = {
    "repeats": twice,
    "scatter": lambda pulsar: scaled(pulsar, 1000),
    "outliers": lambda pulsar: spiked(pulsar, {40: 100}),
}
COMMANDS = {
    "run": hpcpta.run,
    "fit": hpcpta.fit,
    "noise": hpcpta.noise,
    "detect": hpcpta.detect,
    "convert": hpcpta.convert,
    "check": lambda tables, out: hpcpta.check(tables),
    "loglike": lambda tables, out: hpcpta.loglike(tables, []),
    "Posterior": lambda tables, out: hpcpta.Posterior(tables),
}


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("word", FAULTS)
def test_every_command_refuses_and_writes_nothing(command, word, tmp_path):
    tables = {"data": {"files": [FAULTS[word](honest(1)), honest(2, "P1")]}, "model": GW}
    message = refusal(COMMANDS[command], tables, tmp_path / "out")
    assert "P0" in message and "P1" not in message and f'"{word}"' in message
    assert not (tmp_path / "out").exists()


def test_accept_overrules_only_the_refusal_that_it_names():
    pulsars = spiked(honest(1), {40: 100}), twice(honest(2, "P1"))
    assert refused_words(*pulsars, accept=["outliers"]) == '["outliers", "repeats"]'
    findings = findings_for(*pulsars, accept=["outliers", "repeats", "scatter"])
    assert {(each.kind, each.severity, each.pulsars) for each in findings} >= {
        ("outliers", "accepted", ("P0",)),
        ("repeats", "accepted", ("P1",)),
    }
    assert "Did you mean 'outliers'?" in refusal(lambda: findings_for(*pulsars, accept=["outlier"]))


@pytest.mark.parametrize("epochs", [60, 1500], ids=["screened", "large enough for the quick look"])
@pytest.mark.parametrize("factor", [1e-3, 0.1, 4, 10, 1e3])
def test_residuals_far_off_their_error_bars(factor, epochs):
    message = refusal(findings_for, scaled(honest(11, epochs=epochs, red_s=1e-7), factor))
    assert float(message.split("residuals scatter ")[1].split()[0]) == pytest.approx(factor, rel=0.3)


def test_a_scatter_that_no_single_pulsar_shows_is_seen_in_the_array():
    pulsars = [scaled(honest(seed, f"P{seed}", red_s=0, epochs=50), 2.1) for seed in range(20)]
    assert findings_for(pulsars[0]) == ()
    assert refused_words(*pulsars) == '["scatter"]'


def test_residuals_without_noise_can_be_converted_but_not_analysed(tmp_path):
    pulsar = scaled(honest(1), 1e-4)
    [path] = hpcpta.convert({"data": {"files": [pulsar]}}, tmp_path)
    assert refused_words(path) == '["scatter"]'


def test_a_mild_excess_is_refused_only_if_most_pulsars_have_it():
    pulsars = [honest(seed, f"P{seed}", red_s=0, epochs=900) for seed in range(3)]
    [finding] = findings_for(scaled(pulsars[0], 1.85), *pulsars[1:])
    assert (finding.kind, finding.severity, finding.pulsars) == ("scatter", "warning", ("P0",))
    assert refused_words(*(scaled(pulsar, 1.85) for pulsar in pulsars)) == '["scatter"]'


def test_scatter_that_the_model_samples_is_no_fault():
    pulsar = scaled(honest(11), 6)
    assert findings_for(pulsar, model=GW | {"white": {"efac": {"uniform": [0.1, 10]}}}) == ()
    assert findings_for(pulsar, model=GW | {"white": {"log10_t2equad": {"uniform": [-9, -4]}}}) == ()
    assert refused_words(pulsar, model=GW | {"white": {"efac": {"uniform": [0.5, 2]}}}) == '["scatter"]'


@pytest.mark.parametrize(("log10_a", "gamma", "toas"), [(-13, 2.5, 300), (-12, 2.2, 100), (-11.5, 4.33, 40)])
def test_a_loud_background_is_not_taken_for_wrong_error_bars(log10_a, gamma, toas):
    truth = {"gw_log10_A": log10_a, "gw_gamma": gamma}
    mock = {"pulsars": 6, "toas": toas, "error_ns": 100, "jitter_days": 5.0, "truth": truth}
    assert findings_for(*load_array({"mock": mock, "model": {"gw": {}}})[1]) == ()


@pytest.mark.parametrize(
    ("epochs", "channels", "sigmas"),
    [(130, 1, {40: 11}), (400, 4, {400: 60}), (400, 4, dict.fromkeys(range(400, 404), 60)), (400, 4, {0: 60})],
    ids=["few TOAs", "one sub-band", "a whole observation", "the first TOA"],
)
def test_gross_outliers(epochs, channels, sigmas):
    pulsar = spiked(honest(3, red_s=0, epochs=epochs, channels=channels), sigmas)
    assert refused_words(pulsar) == '["outliers"]'
    assert [each.kind for each in findings_for(pulsar, clip_sigma=5)] == ["clipped"]


def test_an_outlier_that_cannot_matter_is_passed():
    assert findings_for(spiked(honest(3, epochs=900), {400: 10})) == ()


def test_repeats_are_found_however_the_copies_differ():
    pulsar = honest(12, epochs=40, channels=3)
    copied = twice(pulsar)
    assert "TOA 121, MJD" in refusal(findings_for, copied) and "duplicate of TOA 1." in refusal(findings_for, copied)
    other_release = replace(
        copied,
        backends=np.r_[pulsar.backends, np.char.lower(pulsar.backends)],
        toas_s=np.r_[pulsar.toas_s, (pulsar.toas_s / 86400).round(5) * 86400],
        residuals_s=copied.residuals_s + 0.05 * copied.errors_s * np.random.default_rng(0).standard_normal(240),
    )
    for repeated in (other_release, replace(copied, radio_mhz=None), twice(pulsar, [7, 8, 9, 10])):
        assert '"repeats"' in refused_words(repeated)


def test_sub_bands_are_no_repeats():
    pulsar = honest(12, epochs=40, channels=16)
    pulsar = replace(pulsar, toas_s=pulsar.toas_s[::16].repeat(16), residuals_s=pulsar.residuals_s.round(9))
    for radio_mhz in (pulsar.radio_mhz, np.full(640, 1400.0), None):
        assert findings_for(replace(pulsar, radio_mhz=radio_mhz)) == ()


def test_one_repeat_in_many_is_only_named():
    [finding] = findings_for(twice(honest(12, epochs=600), [7]))
    assert (finding.kind, finding.severity) == ("repeats", "warning") and "duplicate of TOA 8" in finding.message


@pytest.mark.parametrize(
    ("first", "second", "apart_deg", "are_twins"),
    [
        ("J1857+0943", "J1857+0943ao", 0, True),
        ("J1857+0943", "PSR_X", 0, True),
        ("J1857+0943", "1857+0943", 0.02, True),
        ("J1857+09", "J1857+0943", 0.1, True),
        ("J1857+0943", "J1857+0943_gbt", 0.02, True),
        ("J1857+0943", "B1855+09", 0.8, True),
        ("J1857+0943", "B1858+09", 0.8, False),
        ("J1857+0943", "J1857+0950", 0.1, False),
        ("J1857+0943A", "J1857+0943B", 0, False),
        ("J1857+0943ad", "J1857+0943ae", 0.003, False),
        ("P0", "P1", 0.003, False),
    ],
)
def test_one_pulsar_under_two_names(first, second, apart_deg, are_twins):
    pulsars = [
        replace(honest(seed, name, epochs=20), position=unit_vector(284.40, 9.72 + seed * apart_deg))
        for seed, name in enumerate((first, second))
    ]
    assert [each.kind for each in findings_for(*pulsars, accept="twins")] == ["twins"] * are_twins


def test_a_b_name_at_a_j_names_place_cannot_be_accepted():
    old = honest(14, "B1855+09")
    new = replace(honest(15, "J1857+0943"), position=old.position)
    assert "under its other name" in refusal(lambda: findings_for(old, new, accept="twins"))


@needs_shared
def test_the_worst_published_pulsar_is_not_refused():
    data = REFERENCES.parent / "data/ng15"
    assert findings_for(data / "J0437-4715.hdf5", noise=data / "15yr_wn_dict.json") == ()
