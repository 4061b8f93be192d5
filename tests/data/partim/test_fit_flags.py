"""The spin and DMX are marginalised whatever a par file's fit flags say, unless `hold` names them."""

import numpy as np
import pytest

import hpcpta
from hpcpta.data.readers.partim.fit_flags import held_dm_derivatives, with_fit_flags
from hpcpta.data.readers.partim.par import Par
from tests.helpers.field import GW, assert_close, refusal
from tests.helpers.partim.barycentre import EQUATORIAL, save
from tests.helpers.partim.pint_session import pint_objects
from tests.helpers.partim.real_tempo2 import needs_pint, needs_tempo2, read, unfitted
from tests.helpers.support import load_array

MJDS = np.arange(55000.0, 55800.0, 70.0)
YEARS = (MJDS - 55000) / 365.25
SPIN = "F0 200 1\nF1 -1e-15 1\n"


def dmx(number, first, last, flag):
    return f"DMX_{number:04} 0 {flag}\nDMXR1_{number:04} {first}\nDMXR2_{number:04} {last}\n"


TWO_RANGES = dmx(1, 54990, 55400, 0) + dmx(2, 55400, 55900, 1)


def with_spin(folder, spin, more):
    """The barycentre's TOAs, under a par file with these lines for the spin."""
    path = save(folder)
    path.write_text(f"PSR B1855+09\n{EQUATORIAL}\n{spin}\nPEPOCH 55000\nCLK TT(TAI)\nEPHEM DE440\nUNITS TDB\n{more}\n")
    return path


def absorbed_powers(pulsar):
    """The powers of time that the timing model absorbs."""
    return [power for power in range(5) if abs(unfitted(pulsar, YEARS**power)).max() < 1e-7]


@pytest.mark.parametrize(
    ("text", "free", "hold", "fitted"),
    [
        ("F0 200\nF1 -1e-15 1e-20\nPX 1\nDM1 1e-4 0 1e-5", [], [], "F0 F1"),
        ("F0 200 1", [], [], "F0 F1"),
        (SPIN + "F2 1e-26 0\nF3 0 0\nF10 1e-90", [], [], "F0 F1 F2 F10"),
        ("P0 0.005\nP1 1e-20", ["F1"], [], "P0 P1"),
        ("P0 0.005\nP1 1e-20", [], ["F1"], "P0"),
        ("P 0.005", [], [], "P F1"),
        (SPIN + "DM 5\n" + TWO_RANGES + dmx(3, 57000, 57100, 0), [], [], "F0 F1 DMX_0001 DMX_0002"),
        # A fitted DM stands for the one held range, unless some TOAs lie in no range.
        (SPIN + "DM 5 1\n" + TWO_RANGES, [], [], "F0 F1 DM DMX_0002"),
        (SPIN + "DM 5 1\n" + TWO_RANGES.replace("55900", "55600"), [], [], "F0 F1 DM DMX_0001 DMX_0002"),
        (SPIN + TWO_RANGES, ["PX"], ["dmx_*", "F1"], "F0 PX"),
        (SPIN + TWO_RANGES, ["DMX_1"], ["DMX_*"], "F0 F1 DMX_0001"),
        (SPIN + TWO_RANGES, ["DMX_*"], ["DMX_0002"], "F0 F1 DMX_0001"),
    ],
)
def test_which_parameters_get_a_column(text, free, hold, fitted):
    par = with_fit_flags(Par.parse(text, "a.par"), free, hold, MJDS)
    assert [line.key for line in par.lines if line.fitted] == fitted.split()


@pytest.mark.parametrize(
    ("package", "spin", "more", "powers"),
    [
        pytest.param("pint", "F0 200", "", 3, marks=needs_pint),
        pytest.param("pint", "F0 200\nF1 0\nF2 1e-30", "EPHVER 5", 4, marks=needs_pint),
        pytest.param("tempo2", "F0 200\nF2 1e-30", "EPHVER 5", 4, marks=needs_tempo2),
        pytest.param("tempo2", "P0 0.005\nP1 0", "EPHVER 5", 3, marks=needs_tempo2),
    ],
)
def test_a_held_or_missing_spin_is_marginalised(tmp_path, package, spin, more, powers):
    pulsar = read(with_spin(tmp_path, spin, more), package)
    assert absorbed_powers(pulsar) == list(range(powers))
    assert not pulsar.findings


@needs_pint
def test_pints_objects_are_marginalised_like_their_files_and_left_as_they_were(tmp_path):
    path = with_spin(tmp_path, "F0 200", "DM 0\n" + dmx(1, 54990, 55400, 0))
    with pint_objects(path) as (model, toas):
        for hold, rank in (([], 6), (["DMX_*"], 5), (["DMX_*", "F1"], 4)):
            tables = {"model": GW | {"timing": {"hold": hold}}}
            [from_objects] = load_array(tables | {"data": {"files": [(model, toas)]}})[1]
            [from_file] = load_array(tables | {"data": {"files": path}})[1]
            assert from_objects.design.shape[1] == from_file.design.shape[1] == rank
            assert absorbed_powers(from_objects) == ([0, 1] if "F1" in hold else [0, 1, 2])
            assert_close(unfitted(from_objects, YEARS**4), unfitted(from_file, YEARS**4), 1e-6)
        assert model.F0.frozen and model.DMX_0001.frozen


def test_a_name_that_cannot_be_held_is_refused(tmp_path):
    def message(**timing):
        return refusal(hpcpta.check, {"data": {"files": save(tmp_path)}, "model": GW | {"timing": timing}})

    assert "model.timing.hold: no par file has a parameter 'DMX_*'" in message(hold=["DMX_*"])
    assert "'F1' is in both free and hold" in message(hold=["F1"], free=["F1"])


@pytest.mark.parametrize(
    ("text", "radio_mhz", "is_named"),
    [("DM1 1e-4 0 1e-5", [820, 1400], True), ("DM1 1e-4 0 1e-5", [1400, 1401], False), ("DM1 0 0", [820, 1400], False)],
)
def test_a_measured_derivative_of_dm_that_stays_held_is_named(text, radio_mhz, is_named):
    assert bool(held_dm_derivatives(Par.parse(text, "a.par"), np.array(radio_mhz))) == is_named


@needs_pint
@pytest.mark.long
def test_a_folder_whose_design_matrix_has_changed_says_why_it_may_have(tmp_path):
    path = with_spin(tmp_path, "F0 200 1\nF1 0 1", "PX 1 1")
    tables = {"data": {"files": path}, "model": GW, "sampler": {"chains": 1, "draws": 10, "burn_in": 10}}
    hpcpta.run(tables, tmp_path / "out")
    path.write_text(path.read_text().replace("PX 1 1", "PX 1 1\nF2 0 1"))
    assert "an earlier release read them otherwise" in refusal(hpcpta.run, tables, tmp_path / "out")
