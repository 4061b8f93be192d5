"""A par file's ephemeris is applied or refused, and never replaced in silence."""

import numpy as np
import pytest

import hpcpta
from hpcpta.data.readers.objects import pulsar_from
from hpcpta.data.readers.partim.ephemerides import tempo2s_ephemerides, write_spice_kernel
from tests.helpers.field import GW, refusal
from tests.helpers.partim.barycentre import save, toa_lines
from tests.helpers.partim.pint_session import pint_objects
from tests.helpers.partim.real_tempo2 import PACKAGES, RUNTIME, needs_pint, needs_tempo2, read, said

pytestmark = needs_pint
NEVER_FITTED = ["scatter", "outliers"]


def at_geocentre(folder, more):
    return save(folder, f"UNITS TDB\n{more}", f0=1 / 86400, tim=toa_lines("coe"))


@needs_tempo2
def test_a_kernel_made_from_tempo2s_de421_is_jpls_own(tmp_path):
    from jplephem.spk import SPK
    from skyfield_data import __file__ as package

    write_spice_kernel(tempo2s_ephemerides(RUNTIME)["DE421"], tmp_path / "made.bsp")
    dates_jd = np.linspace(2444000, 2462000, 101)
    with SPK.open(tmp_path / "made.bsp") as made, SPK.open(package.replace("__init__.py", "data/de421.bsp")) as jpls:
        assert len(made.pairs) == 14
        for pair, segment in made.pairs.items():
            # 10 cm, or 0.3 ns
            np.testing.assert_allclose(segment.compute(dates_jd), jpls[pair].compute(dates_jd), rtol=1e-13, atol=1e-4)


@needs_tempo2
def test_pint_applies_an_ephemeris_that_only_tempo2_has(tmp_path, runtime, monkeypatch):
    monkeypatch.setenv("TEMPO2", str(runtime))
    path = at_geocentre(tmp_path, "EPHVER 5\nEPHEM DE430")
    wanted_s = read(path, "tempo2").residuals_s
    pulsar = read(path, "pint")
    assert pulsar.reading.ephemeris == "DE430" and not pulsar.findings
    assert np.ptp(pulsar.residuals_s - wanted_s) < 20e-9
    assert np.ptp(read(path, "pint", ephemeris="DE421").residuals_s - wanted_s) > 200e-9


@pytest.mark.parametrize("package", PACKAGES)
def test_an_ephemeris_that_is_not_at_hand_is_refused_by_convert_too(tmp_path, package):
    data = {"files": save(tmp_path, "EPHVER 5\nEPHEM DE441"), "timing_package": package}
    message = refusal(hpcpta.convert, {"data": data}, tmp_path / "out")
    assert all(part in message for part in ("de441.bsp", 'ephemeris = "DE440" under [data]', 'accept = ["ephemeris"]'))
    [path] = hpcpta.convert({"data": data | {"accept": ["ephemeris"]}}, tmp_path / "out")
    assert "DE440 would stand in" in refusal(hpcpta.check, {"data": {"files": path}, "model": GW})
    hpcpta.check({"data": {"files": path, "ephemeris": "DE440"}, "model": GW})
    asked = {"data": data | {"ephemeris": "DE441", "accept": ["ephemeris"]}, "model": GW}
    assert "DE441 is not among those at hand" in refusal(hpcpta.check, asked)


def test_an_array_whose_par_files_name_different_ephemerides_is_told_so_once(tmp_path):
    first = save(tmp_path / "first", "UNITS TDB\nEPHEM DE421")
    place = "RAJ 04:37:15 1\nDECJ -47:15:09 1"
    second = save(tmp_path / "second", "UNITS TDB\nEPHEM DE440", place=place, tim=toa_lines()[:10])
    second.write_text(second.read_text().replace("B1855+09", "J0437-4715"))
    data = {"files": [first, second], "accept": ["twins"]}
    [warning] = [text for text in hpcpta.check({"data": data, "model": GW}).warnings if "ephemer" in text]
    assert "DE421 for B1855+09; DE440 for J0437-4715" in warning
    assert "ephemer" not in " ".join(hpcpta.check({"data": data | {"ephemeris": "DE440"}, "model": GW}).warnings)


def test_pints_toas_that_were_loaded_otherwise_than_their_model_says_are_refused(tmp_path, runtime):
    with pint_objects(at_geocentre(tmp_path, "EPHEM DE440"), runtime / "clock") as (model, toas):
        assert not said(pulsar_from((model, toas)))
        model.EPHEM.value = "DE436"
        model.CLOCK.value = "TT(BIPM2019)"
        pulsar = pulsar_from((model, toas))
    assert [finding.kind for finding in pulsar.findings] == ["ephemeris", "time_standard"]
    data = {"files": [pulsar], "ephemeris": "DE440", "accept": NEVER_FITTED}
    message = refusal(hpcpta.check, {"data": data, "model": GW})
    assert '"time_standard"' in message and '"ephemeris"' not in message
