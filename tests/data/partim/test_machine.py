"""What reading par and tim files needs of the machine: a private cache, a wide long double, and any folder's name."""

import os
import stat
import tempfile

import numpy as np
import pytest

from hpcpta.data.readers.partim import tempo2
from tests.helpers.field import refusal
from tests.helpers.partim.barycentre import assert_delays, save, toa_lines
from tests.helpers.partim.real_tempo2 import PACKAGES, RUNTIME, needs_pint, needs_tempo2, read
from tests.helpers.support import ROOT

ODD_NAME = "a [1] {b,c} *?%s é" + "x" * 200


def modes_in(folder):
    return {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()}


@pytest.fixture
def open_umask():
    before = os.umask(0)
    yield
    os.umask(before)


@needs_pint
def test_only_its_owner_can_read_the_cache(tmp_path, monkeypatch, open_umask):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    folder = tmp_path / "cache" / "hpcpta"
    read(path := save(tmp_path))
    assert (modes_in(folder.parent), modes_in(folder)) == ({0o700}, {0o600})
    # As 0.2.0 left it. A call that only reads closes it too.
    folder.chmod(0o755)
    (folder / "earlier.feather").touch(0o644)
    read(path)
    assert (modes_in(folder.parent), modes_in(folder)) == ({0o700}, {0o600})


@needs_pint
def test_a_narrow_long_double_is_refused_even_where_the_pulsar_is_cached(tmp_path, monkeypatch):
    read(path := save(tmp_path))
    monkeypatch.setattr(np, "longdouble", np.float64)
    assert refusal(read, path).startswith(f"{path}: this machine's long double is no wider than a double")


@pytest.mark.parametrize("package", PACKAGES)
def test_odd_names_of_folders(tmp_path, monkeypatch, runtime, package):
    odd = tmp_path / ODD_NAME / ODD_NAME / ODD_NAME
    path = save(odd, "EPHVER 5\nEPHEM DE421", f0=1 / 86400, tim=toa_lines("pks"))
    monkeypatch.setenv("TEMPO2", str(runtime))
    wanted_s = read(path, package).residuals_s
    (odd / "runtime").symlink_to(runtime)
    for name, folder in (("TMPDIR", odd), ("XDG_CACHE_HOME", odd), ("TEMPO2", odd / "runtime")):
        monkeypatch.setenv(name, str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    assert np.array_equal(read(path, package).residuals_s, wanted_s)


@needs_tempo2
@pytest.mark.long
def test_a_file_that_the_par_file_names_is_found_beside_it(tmp_path):
    path = save(tmp_path / ODD_NAME, "EPHVER 5\nEPHEM_FILE mine.eph")
    assert "mine.eph does not exist" in refusal(read, path)
    (path.parent / "mine.eph").symlink_to(RUNTIME / "ephemeris" / "DE421.1950.2050")
    assert_delays(read(path))


@needs_tempo2
def test_a_version_of_tempo2_that_was_not_tested_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(tempo2, "TESTED_VERSION", "2000.01.1")
    assert [finding.kind for finding in read(save(tmp_path, "EPHVER 5")).findings] == ["tempo2_version"]


@pytest.mark.parametrize("name", ["scripts/install.sh", "environment.yml", "docs/install.md"])
def test_the_installation_asks_for_the_tested_tempo2(name):
    assert f"={tempo2.TESTED_VERSION}" in (ROOT / name).read_text()
