"""What par and tim files mean: each line is applied, or else the files are refused."""

from decimal import Decimal

import numpy as np
import pytest

import hpcpta
from tests.helpers.field import GW, assert_close, refusal
from tests.helpers.partim.barycentre import DELAYS_S, assert_delays, save, toa_lines
from tests.helpers.partim.generated import Case
from tests.helpers.partim.generated_pint import offline_pint
from tests.helpers.partim.real_tempo2 import (
    errors_with_noise,
    needs_pint,
    needs_tempo2,
    read,
    real_tempo2,
    said,
    unfitted,
)
from tests.helpers.support import SHARED, load_array, needs_shared, write_toml

TEMPO2S = "EPHVER 5\nEPHEM DE421"
PINTS = "UNITS TDB\nEPHEM DE421"
# The three ways in which files are timed.
READINGS = [
    pytest.param(TEMPO2S, "tempo2", marks=needs_tempo2, id="tempo2"),
    pytest.param(TEMPO2S, "pint", marks=[needs_pint, pytest.mark.long], id="PINT as tempo2"),
    pytest.param(PINTS, "pint", marks=needs_pint, id="PINT"),
]
# For what is found before either package runs, the quicker tests spare tempo2's process.
READINGS_WITHOUT_A_PROCESS = [
    pytest.param(TEMPO2S, "tempo2", marks=[needs_tempo2, pytest.mark.long], id="tempo2"),
    pytest.param(TEMPO2S, "pint", marks=needs_pint, id="PINT as tempo2"),
    pytest.param(PINTS, "pint", marks=needs_pint, id="PINT"),
]


def refusals(pulsar):
    return {finding.kind: finding.message for finding in pulsar.findings if finding.severity == "refused"}


def is_marginalised(pulsar, values):
    return abs(unfitted(pulsar, values.astype(float))).max() < 1e-6 * abs(values).max()


@pytest.mark.parametrize(("dialect", "package"), READINGS)
def test_a_pair_of_jumps_in_the_tim_file_is_fitted_unless_the_par_file_holds_it(tmp_path, dialect, package):
    rows = toa_lines()
    tim = [*rows[:2], "JUMP", *rows[2:5], "JUMP", *rows[5:8], "JUMP", *rows[8:10], "JUMP", *rows[10:]]
    pulsar = read(save(tmp_path, f"{dialect}\nJUMP -tim_jump 2 3e-6 0", tim=tim), package)
    first, second = (np.isin(np.arange(12), jumped) for jumped in ([2, 3, 4], [8, 9]))
    assert_delays(pulsar, DELAYS_S + 3e-6 * second)
    assert is_marginalised(pulsar, first) and not is_marginalised(pulsar, second)
    assert not refusals(pulsar)


@pytest.mark.parametrize(("dialect", "package"), READINGS)
def test_white_noise_selects_a_site_by_any_of_its_names(tmp_path, dialect, package):
    tim = [*toa_lines("ssb")[:6], *toa_lines("@")[6:]]
    pulsar = read(save(tmp_path, f"{dialect}\nEFAC TEL bat 2\nEFAC TEL pks 3", tim=tim), package)
    assert_close(errors_with_noise(pulsar), np.full(12, 3e-6))


@needs_tempo2
@pytest.mark.parametrize("package", ["tempo2", pytest.param("pint", marks=[needs_pint, pytest.mark.long])])
def test_jumps_by_telescope_are_tempo2s_under_any_names(tmp_path, runtime, monkeypatch, package):
    monkeypatch.setenv("TEMPO2", str(runtime))
    par = Case(3, sites=["pks", "eff", "jb"], features=["JUMP TEL pks 1e-5 1; FDJUMP1 TEL eff 1e-5 0"]).write(
        tmp_path, runtime
    )
    wanted_s = real_tempo2(par, runtime)[1]
    par.write_text(par.read_text().replace("TEL pks", "TEL Parkes").replace("TEL eff", "TEL g"))
    pulsar = read(par, package)
    assert np.ptp(pulsar.residuals_s - wanted_s) < 20e-9
    assert is_marginalised(pulsar, pulsar.extras["telescope"] == "pks")


@pytest.mark.parametrize(("dialect", "package"), READINGS)
def test_a_selection_by_an_unknown_site_is_an_error(tmp_path, dialect, package):
    message = refusal(read, save(tmp_path, f"{dialect}\nEFAC TEL arecibbo 2"), package)
    assert "a.par: line 10: " in message and "'arecibbo'" in message


@needs_tempo2
@pytest.mark.parametrize(
    ("fitted", "changed"),
    [
        ("EXPEP_1 54400; EXPPH_1 1e-5 1; EXPTAU_1 300; EXPINDEX_1 -2", ("EXPPH_1 1e-5", "EXPPH_1 3e-5")),
        pytest.param("GLEP_1 54400; GLF0D_1 1e-9 1; GLTD_1 300", ("D_1 1e-9", "D_1 1.5e-9"), marks=pytest.mark.long),
        pytest.param(
            "TNShapeletEvent 3 55600 150 0 0 0 0 1", (" 0 0 0 1\n", " 1e-5 2e-5 3e-5 1\n"), marks=pytest.mark.long
        ),
        ("TNShapeletEvent 2 55600 150 2 1e-4 0 1", ("1e-4 0 1", "1e-3 1e-3 1")),
    ],
    ids=["early dip", "early glitch", "shapelet", "shapelet in DM"],
)
def test_the_design_matrix_absorbs_a_change_of_a_fitted_event(tmp_path, runtime, monkeypatch, fitted, changed):
    monkeypatch.setenv("TEMPO2", str(runtime))
    par = Case(4, features=[fitted]).write(tmp_path, runtime)
    pulsar = read(par)
    par.write_text(par.read_text().replace(*changed))
    change_s = real_tempo2(par, runtime)[1] - pulsar.residuals_s
    assert np.ptp(change_s) > 1e-5
    assert abs(unfitted(pulsar, change_s)).max() < 2e-9


@needs_tempo2
def test_a_shapelet_event_without_coefficients_is_marginalised(tmp_path):
    pulsar = read(save(tmp_path, f"{TEMPO2S}\nTNShapeletEvent 1 55300 100 0"))
    assert is_marginalised(pulsar, np.exp(-(((pulsar.toas_s / 86400 - 55300) / 100) ** 2) / 2))
    assert not said(pulsar)


@needs_pint
@pytest.mark.parametrize(("offset", "is_free"), [("PHOFF 0.25 1", True), ("PHOFF 0.25", False)])
def test_the_offset_is_marginalised_unless_phoff_is_held(tmp_path, offset, is_free):
    """The pulses come a quarter of a turn after the reference TOA's."""
    late = Decimal("0.25") / 200 / 86400
    tim = [
        " ".join((*words[:2], f"{Decimal(words[2]) + late:.18f}", *words[3:])) for words in map(str.split, toa_lines())
    ]
    pulsar = read(save(tmp_path, f"{PINTS}\nTZRMJD 55000\nTZRSITE @\nTZRFRQ 1400\n{offset}", tim=tim))
    assert is_marginalised(pulsar, np.ones(12)) == is_free
    if is_free:
        assert_delays(pulsar)
    else:
        np.testing.assert_allclose(pulsar.residuals_s, DELAYS_S, rtol=0, atol=2e-9)


@pytest.mark.parametrize(("dialect", "package"), READINGS_WITHOUT_A_PROCESS)
@pytest.mark.parametrize(
    ("lines", "kind", "named"),
    [
        ("WAVE_OM 0.01\nWAVE1 0 1e-6", "whitened", "line 11: the fixed terms WAVE1"),
        ("SIFUNC 2 0\nIFUNC1 54000 0 0\nIFUNC2 55300 1e-6 0\nIFUNC3 57000 0 0", "whitened", "IFUNC2"),
        ("PMRAA 3 1", "ignored_lines", "line 10: "),
        ("TNEFF -f A 2", "ignored_lines", "does not know TNEFF"),
        ("JUMP -f a 1e-6 1", "ignored_lines", "no TOA is selected by 'JUMP -f a'. The TOAs have '-f A'"),
    ],
)
def test_lines_that_are_refused_in_both_dialects(tmp_path, dialect, package, lines, kind, named):
    found = refusals(read(save(tmp_path, f"{dialect}\n{lines}"), package))
    assert list(found) == [kind] and named in found[kind]


@pytest.mark.parametrize(
    "package", [pytest.param("tempo2", marks=[needs_tempo2, pytest.mark.long]), pytest.param("pint", marks=needs_pint)]
)
@pytest.mark.parametrize(
    ("lines", "last", "named"),
    [
        ("CLOCK TT(BIPM2019)", "", "passes over PINT's CLOCK"),
        ("PWF0_1 1e-12 1", "", "EPHVER marks the file as tempo2's"),
        ("GLEP_1 55300 1\nGLF0_1 0 1", "", "GLEP_1 is marked as fitted"),
        ("", " -padd 0.1", "a.tim line 14: neither a TOA nor a command"),
        ("", "SKIPP", "a.tim line 14: neither a TOA nor a command"),
        ("", "late 1400 55900.0 1 @ -PADD 0.1", "-PADD has no effect"),
        ("", "late 1400 55900.0 1 @ -bare -to 1e-6", "-bare has no value"),
    ],
)
def test_what_tempo2_would_pass_over_is_refused(tmp_path, package, lines, last, named):
    pulsar = read(save(tmp_path, f"{TEMPO2S}\n{lines}", tim=[*toa_lines(), last]), package)
    assert named in refusals(pulsar)["ignored_lines"]


@needs_tempo2
@pytest.mark.parametrize(
    ("lines", "kind"),
    [
        ("TNDMEvent 55200 100 -12 3 0 0 0", "ignored_lines"),
        ("GLEP_1 55300 1\nGLF0_1 0 1", "ignored_lines"),
        ("DMMODEL DM 0\nDMOFF 54000 0 0\nDMOFF 55300 1e-4 0\nDMOFF 57000 0 0", "whitened"),
    ],
)
def test_what_tempo2_itself_cannot_apply_rightly_is_refused(tmp_path, lines, kind):
    assert list(refusals(read(save(tmp_path, f"{TEMPO2S}\nDM 1\n{lines}")))) == [kind]


@needs_pint
@pytest.mark.parametrize("prefix", ["WX", "DMWX", "CMWX"])
def test_pints_sinusoids_are_refused_only_if_they_are_fixed(tmp_path, prefix):
    def timed(flag):
        lines = f"{prefix}EPOCH 55000\n{prefix}FREQ_0001 0.01\n{prefix}SIN_0001 1e-6 {flag}\n{prefix}COS_0001 0 1"
        return read(save(tmp_path, f"{PINTS}\nDM 0\nCM 0\nTNCHROMIDX 4\n{lines}"))

    assert f"{prefix}SIN_0001" in refusals(timed(0))["whitened"]
    assert not refusals(timed(1))


@pytest.mark.parametrize(("dialect", "package"), READINGS_WITHOUT_A_PROCESS)
def test_lines_that_change_nothing_draw_no_finding(tmp_path, dialect, package):
    lines = "WAVE_OM 0.01\nWAVE1 0 0\nRM 12 1\nS1400 4.3\nCHI2 11\nPHOFF 0.1 1\nRNAMP 0.1\nRNIDX -3\nTNSWAMP -6"
    pulsar = read(save(tmp_path, f"{dialect}\n{lines}"), package)
    assert_delays(pulsar)
    assert not said(pulsar)


@needs_tempo2
@pytest.mark.parametrize("is_sorted", [True, False])
def test_a_phase_command_needs_toas_in_order_of_date(tmp_path, is_sorted):
    rows = toa_lines() if is_sorted else toa_lines()[::-1]
    pulsar = read(save(tmp_path, TEMPO2S, tim=[*rows[:11], "PHASE 1", rows[11]]))
    assert ("not in order of date" in said(pulsar, "refused")) != is_sorted


@needs_pint
def test_rates_that_are_fitted_from_zero_count_from_pepoch(tmp_path):
    pulsar = read(save(tmp_path, f"{PINTS}\nPMRA 0 1\nPMDEC 0 1\nDM 0\nDM1 0 1"))
    from_pepoch = pulsar.design[:, abs(pulsar.design[0]) < 1e-9 * abs(pulsar.design[-1])]
    assert pulsar.design.shape[1] == 8
    assert from_pepoch.shape[1] == 3  # F0, F1 and DM1 have no effect at PEPOCH, the date of the first TOA.


@needs_shared
@needs_tempo2
@needs_pint
@pytest.mark.long
def test_pint_follows_tempo2s_air_down_to_the_horizon():
    par = SHARED / "data/partim/mdc2_g1d3/J0030+0451.par"
    real, followed = (read(par, package) for package in ("tempo2", "pint"))
    assert abs(unfitted(real, real.residuals_s - followed.residuals_s)).max() < 10e-9
    assert not said(followed)


@needs_pint
def test_a_key_with_two_values_is_refused_in_pints_dialect(tmp_path):
    assert "gives DM twice" in refusals(read(save(tmp_path, f"{PINTS}\nDM 1\nDM 2")))["ignored_lines"]


@needs_pint
def test_a_dropped_line_is_blamed_for_residuals_that_fill_a_turn(tmp_path):
    message = refusal(read, save(tmp_path, f"{TEMPO2S}\nPWF0_1 1e-4 1", f0=200.000123), "pint")
    assert "spread over a whole turn" in message and "EPHVER" in message and "PWF0_1" in message


@needs_pint
def test_a_refusal_stops_convert_too_unless_it_is_accepted(tmp_path):
    data = {"files": str(save(tmp_path, f"{PINTS}\nPMRAA 3 1"))}
    run_file = write_toml(tmp_path / "run.toml", {"data": data, "model": GW})
    assert 'accept = ["ignored_lines"]' in refusal(hpcpta.convert, run_file, tmp_path / "out")
    assert_delays(load_array({"data": data | {"accept": ["ignored_lines"]}, "model": GW})[1][0])


@pytest.mark.parametrize("dialect", [TEMPO2S, PINTS], ids=["tempo2", "PINT"])
@pytest.mark.parametrize(
    "joined",
    [
        "a 1400 55900.0 1 @ b 1400 55901.0 1 @",
        "a 1400 55900.0 1 @b 1400 55901.0 1 @",
        "a 1400 55900.0 1 @ -f Ab 1400 55901 1 @ -f B",
        "a 1400 55900.0 1 @ -f AFORMAT 1",
        "MODE 1b 1400 55901.0 1 @",
        "FORMAT 1 b 1400 55901.0 1 @",
        "SKIP b 1400 55901.0 1 @",
    ],
)
def test_lines_that_were_run_together_are_an_error(tmp_path, dialect, joined):
    message = refusal(read, save(tmp_path, dialect, tim=[*toa_lines(), joined]))
    assert "a.tim: line 14: " in message and "Break it in two" in message


@pytest.mark.parametrize(("dialect", "package"), READINGS_WITHOUT_A_PROCESS)
def test_a_toa_may_be_named_c(tmp_path, dialect, package):
    rows = toa_lines()
    rows[3] = rows[3].replace("obs3", "c")
    comments = ["c obs 1400 55900.0 1 @", "c 17 1400 55900.0 1 @", "c is the speed of light"]
    assert_delays(read(save(tmp_path, dialect, tim=[*rows, *comments]), package))


@needs_pint
def test_pints_objects_mean_what_their_files_do(tmp_path):
    from pint.models import get_model_and_toas

    from hpcpta.data.readers.partim.pint_native import pulsar_of

    rows = toa_lines()
    lines = "TZRMJD 55000\nTZRSITE @\nTZRFRQ 1400\nPHOFF 0.5 1\nWAVE_OM 0.01\nWAVE1 1e-12 0"
    par = save(tmp_path, f"{PINTS}\n{lines}", tim=[*rows[:2], "JUMP", *rows[2:5], "JUMP", *rows[5:]])
    with offline_pint([]):
        model, toas = get_model_and_toas(par, par.with_suffix(".tim"))
        pulsar = pulsar_of(model, toas)
    assert_delays(pulsar)
    assert is_marginalised(pulsar, np.isin(np.arange(12), [2, 3, 4]))
    assert list(refusals(pulsar)) == ["whitened"]
    assert model.PHOFF.value == 0.5
