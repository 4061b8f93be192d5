"""Missing clock corrections are refused where they would matter beside the TOAs' errors, and are silent elsewhere."""

import shutil

import numpy as np
import pytest

import hpcpta
from hpcpta.data.clock_errors import clock_findings, outside_record
from hpcpta.data.readers.objects import pulsar_from
from hpcpta.data.readers.partim.clocks import read_table
from tests.helpers.field import GW, assert_close, refusal
from tests.helpers.partim.barycentre import save
from tests.helpers.partim.pint_session import pint_objects
from tests.helpers.partim.real_tempo2 import RUNTIME, needs_pint, needs_tempo2, read, said

DAYS = np.arange(50000.0, 60001.0, 5)
TOA_MJDS = 55000.3 + 70 * np.arange(12)
SITE = "UTC(PKS) UTC(GPS)"
GPS = "UTC(GPS) UTC"
# A package, and the lines that put a par file in a dialect.
READINGS = [
    pytest.param("tempo2", "EPHVER 5", marks=needs_tempo2, id="tempo2"),
    pytest.param("pint", "EPHVER 5", marks=needs_pint, id="pint as tempo2"),
    pytest.param("pint", "NE_SW 0", marks=needs_pint, id="pint"),
]
# tempo2 shares its search for clocks with PINT in tempo2's dialect, and is slower to start.
MOSTLY_PINT = [pytest.param("tempo2", "EPHVER 5", marks=[needs_tempo2, pytest.mark.long], id="tempo2"), *READINGS[1:]]


def walk(step_s, seed=0, offset_s=0.0):
    """A clock's record, which takes a random step of this size every five days."""
    return np.column_stack([DAYS, offset_s + np.random.default_rng(seed).normal(0, step_s, len(DAYS)).cumsum()])


def write_clock(folder, name, header, table):
    np.savetxt(folder / f"{name}.clk", table, fmt="%.12f", header=header)


def slow_pulsar(folder, more, site="pks", error_us=1.0, mjds=TOA_MJDS):
    """It turns once a day, so that its residuals hold every delay without a wrap."""
    rows = [f"obs 1400 {mjd} {error_us} {site}" for mjd in mjds]
    return save(folder, f"EPHEM DE440\nUNITS TDB\nCORRECT_TROPOSPHERE N\n{more}", f0=1 / 86400, tim=rows)


def words(pulsar):
    return [finding.kind for finding in pulsar.outline().findings]


@pytest.fixture
def clocks(tmp_path, runtime, monkeypatch):
    """The only folder of clock files, with a noisy clock at Parkes and a quiet GPS."""
    folder = tmp_path / "runtime" / "clock"
    shutil.copytree(runtime, folder.parent, symlinks=True)
    monkeypatch.setenv("TEMPO2", str(folder.parent))
    write_clock(folder, "pks2gps", SITE, walk(3e-7, offset_s=2e-5))
    write_clock(folder, "gps2utc", GPS, walk(1e-10))
    (folder / "gmrt2gps.clk").unlink()
    return folder


@pytest.mark.parametrize("lacks", ["end", "start", "middle", "end, behind a placeholder"])
def test_the_estimated_error_is_of_the_size_of_the_true_one(lacks):
    """Over 100 random walks, the median of a normal error's size is 0.67 of its sd, on both sides."""
    kept = {"start": DAYS >= 55400, "middle": abs(DAYS - 55000) >= 400}.get(lacks, DAYS <= 54600)
    date = np.array([55000.0])
    true_s = []
    estimated_s = []
    for seed in range(100):
        whole = walk(1e-7, seed)
        table = whole[kept]
        if "placeholder" in lacks:
            table = np.vstack([table, [99999, 0]])
        [error] = outside_record("a.clk", table, date, np.array([True]))
        estimated_s.append(error.errors_s[0])
        true_s.append(abs(np.interp(date, *table.T) - np.interp(date, *whole.T))[0])
    assert 2 / 3 < np.median(estimated_s) / np.median(true_s) < 3 / 2


@needs_tempo2
@pytest.mark.parametrize("name", ["leap2effix.clk", "jbroach2jb.clk", "jbdfb2jb.clk"])
def test_the_eptas_lists_of_settings_hold_between_their_rows_and_up_to_their_placeholders(name):
    mjds = np.linspace(55000, 61000, 1000)
    clock_errors = outside_record(name, read_table(RUNTIME / "clock" / name), mjds, mjds > 0)
    assert not clock_findings(clock_errors, np.full(1000, 1e-7), mjds)


@pytest.mark.parametrize(("package", "dialect"), MOSTLY_PINT)
def test_toas_after_a_sites_record_are_refused_unless_their_errors_are_large(tmp_path, clocks, package, dialect):
    write_clock(clocks, "pks2gps", SITE, walk(3e-7)[DAYS <= 55400])
    pulsar = read(slow_pulsar(tmp_path, dialect), package)
    assert words(pulsar) == ["clock"]
    assert "pks2gps.clk ends at MJD 55400. So 6 TOA(s), from MJD 55420 to 55770" in said(pulsar, "refused")
    assert words(pulsar.select(TOA_MJDS < 55400)) == []
    assert words(read(slow_pulsar(tmp_path, dialect, error_us=100), package)) == []


@pytest.mark.parametrize(("package", "dialect"), READINGS)
def test_the_end_of_a_quiet_clock_is_silent_and_the_rest_of_the_chain_still_applies(tmp_path, clocks, package, dialect):
    whole = read(path := slow_pulsar(tmp_path, dialect), package)
    write_clock(clocks, "gps2utc", GPS, walk(1e-10)[DAYS <= 55400])
    short = read(path, package)
    assert words(short) == []
    assert_close(short.residuals_s, whole.residuals_s, 1e-8)


@pytest.mark.long
@pytest.mark.parametrize(("package", "dialect"), READINGS)
@pytest.mark.parametrize(
    ("kept", "cause"),
    [(DAYS >= 55400, "starts at MJD 55400"), (abs(DAYS - 55400) >= 400, "has a gap from MJD 55000 to 55800")],
    ids=["start", "gap"],
)
def test_toas_before_a_record_or_in_a_gap_are_refused(tmp_path, clocks, kept, cause, package, dialect):
    write_clock(clocks, "pks2gps", SITE, walk(3e-7)[kept])
    pulsar = read(slow_pulsar(tmp_path, dialect, error_us=0.3), package)
    assert words(pulsar) == ["clock"] and f"pks2gps.clk {cause}. So" in said(pulsar, "refused")


@pytest.mark.parametrize(("package", "dialect"), MOSTLY_PINT)
def test_a_site_without_its_clock_file_is_refused_but_the_gmrt_needs_none(tmp_path, clocks, package, dialect):
    (clocks / "pks2gps.clk").unlink()
    pulsar = read(slow_pulsar(tmp_path, dialect), package)
    assert words(pulsar) == ["clock"] and "pks2gps.clk" in said(pulsar, "refused")
    (clocks / "gps2utc.clk").unlink()
    assert words(read(slow_pulsar(tmp_path, dialect, site="gmrt"), package)) == []


@pytest.mark.long
@pytest.mark.parametrize(("package", "dialect"), READINGS)
def test_without_the_file_of_gps_only_precise_toas_are_refused(tmp_path, clocks, package, dialect):
    whole = read(path := slow_pulsar(tmp_path, dialect), package)
    (clocks / "gps2utc.clk").unlink()
    pulsar = read(path, package)
    assert words(pulsar) == []
    assert_close(pulsar.residuals_s, whole.residuals_s, 1e-8)
    assert "gps2utc.clk is n" in said(read(slow_pulsar(tmp_path, dialect, error_us=0.01), package), "refused")
    assert words(read(slow_pulsar(tmp_path, dialect, site="coe", error_us=0.1), package)) == []


@pytest.mark.long
@pytest.mark.parametrize(("package", "dialect"), READINGS)
def test_toas_beyond_the_earths_known_rotation(tmp_path, clocks, package, dialect):
    for error_us, wanted in ((0.1, ["clock"]), (100, [])):
        pulsar = read(slow_pulsar(tmp_path, dialect, "gmrt", error_us, TOA_MJDS + 10000), package)
        assert words(pulsar) == wanted
        assert ("the table of the Earth's rotation ends" in said(pulsar)) == bool(wanted)


@needs_pint
def test_convert_refuses_too_and_its_file_keeps_the_refusal_until_mjd_range_lifts_it(tmp_path, clocks):
    write_clock(clocks, "pks2gps", SITE, walk(3e-7)[DAYS <= 55600])
    others = ["scatter", "outliers"]  # of a pulsar whose par file was never fitted
    data = {"files": slow_pulsar(tmp_path, "NE_SW 0"), "accept": others}
    assert '"clock"' in refusal(hpcpta.convert, {"data": data}, tmp_path / "out")
    [path] = hpcpta.convert({"data": data | {"accept": [*others, "clock"]}}, tmp_path / "out")
    assert "pks2gps.clk ends at" in refusal(hpcpta.check, {"data": data | {"files": path}, "model": GW})
    hpcpta.check({"data": data | {"files": path, "mjd_range": [50000, 55600]}, "model": GW})


@needs_pint
def test_pints_objects_are_judged_by_the_files_that_pint_has_loaded(tmp_path, clocks):
    write_clock(clocks, "pks2gps", SITE, walk(3e-7)[DAYS <= 55400])
    with pint_objects(slow_pulsar(tmp_path, "NE_SW 0"), clocks) as objects:
        assert "pks2gps.clk ends at MJD 55400" in said(pulsar_from(objects), "refused")


@pytest.mark.parametrize(("package", "dialect"), MOSTLY_PINT)
def test_a_time_standard_is_applied_or_refused(tmp_path, clocks, package, dialect):
    def with_standard(name):
        path = slow_pulsar(tmp_path, dialect)
        path.write_text(path.read_text().replace("TT(TAI)", name))
        return read(path, package)

    write_clock(clocks, "tai2tt_bipm2023", "TAI TT(BIPM2023)", walk(1e-7, offset_s=32.184))
    latest = with_standard("TT(BIPM)")
    assert words(latest) == [] and latest.reading.clock.startswith("TT(BIPM2023)")
    absent = with_standard("TT(BIPM2019)")
    assert words(absent) == ["time_standard"] and "tai2tt_bipm2019.clk" in said(absent, "refused")
    applied_s = np.interp(TOA_MJDS, *walk(1e-7).T)
    difference_s = latest.residuals_s - absent.residuals_s
    assert_close(difference_s - difference_s.mean(), applied_s - applied_s.mean(), 2e-9)


@pytest.mark.long
@pytest.mark.parametrize(("package", "dialect"), READINGS)
def test_a_time_standard_that_is_not_known_is_refused(tmp_path, clocks, package, dialect):
    path = slow_pulsar(tmp_path, dialect)
    path.write_text(path.read_text().replace("TT(TAI)", "BIPM2020"))
    assert words(read(path, package)) == ["time_standard"]
