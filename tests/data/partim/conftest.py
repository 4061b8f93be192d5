import pytest

from tests.helpers.partim.real_tempo2 import small_runtime


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
    for name in ("TEMPO2", "PINT_CLOCK_OVERRIDE"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def runtime(tmp_path_factory):
    return small_runtime(tmp_path_factory.mktemp("runtime"))
