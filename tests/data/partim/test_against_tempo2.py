"""Both timing packages against the tempo2 program, on generated files."""

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from hpcpta.data.readers.partim.tim import read_tim
from hpcpta.model.timing import TimingSettings, timing_basis
from tests.helpers.field import refusal
from tests.helpers.partim.generated import COMMANDS, FLAGS, ORBITS, PAR_FEATURES, SITES, Case
from tests.helpers.partim.real_tempo2 import errors_with_noise, needs_pint, needs_tempo2, read, real_tempo2, unfitted

pytestmark = [needs_tempo2, needs_pint]

TOLERANCE_S = {"tempo2": 1e-9, "pint": 10e-9}
COLUMN_TOLERANCE = 0.05  # tempo2's derivatives of an orbit are only of the lowest order


def some(choices, most):
    return st.lists(st.sampled_from(list(choices)), max_size=most, unique=True)


cases = st.builds(
    Case,
    seed=st.integers(0, 2**32),
    orbit=st.sampled_from(list(ORBITS)),
    sites=some(SITES, 3).filter(bool),
    features=some(PAR_FEATURES, 8),
    commands=some(COMMANDS, 5),
    flags=some(FLAGS, 4),
    ecliptic=st.booleans(),
)


def assert_read_as_tempo2_does(case, folder, runtime):
    par, packages = case.write(folder, runtime), ["tempo2", "pint"]
    names, residuals_s, errors_s = real_tempo2(par, runtime)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPO2", str(runtime))
        if read_tim(par.with_suffix(".tim"), True).toas[-1].jumps and "FDJUMP" in par.read_text():
            assert "within a JUMP" in refusal(read, par, "tempo2")
            return
        if case.ecliptic and any(each.startswith(("EPHVER 2", "T2CMETHOD")) for each in case.features):
            assert "as tempo2 does" in refusal(read, par, "pint")
            packages = ["tempo2"]
        pulsars = {package: read(par, package) for package in packages}
    for package, pulsar in pulsars.items():
        assert pulsar.flags["name"].tolist() == names, package
        np.testing.assert_allclose(errors_with_noise(pulsar), errors_s, rtol=1e-9, err_msg=package)
        assert abs(unfitted(pulsar, pulsar.residuals_s - residuals_s)).max() < TOLERANCE_S[package], package
    if len(pulsars) == 2:
        real, followed = pulsars.values()
        assert len({timing_basis(each, TimingSettings(), False).rank for each in (real, followed)}) == 1
        assert abs(unfitted(followed, real.design)).max() < COLUMN_TOLERANCE
        np.testing.assert_allclose(followed.toas_s, real.toas_s, rtol=0, atol=3e-6)
        # By tempo's method, tempo2's Doppler shift drifts from the usual one by about 1e-10 a year.
        tempos = any(each.startswith(("EPHVER 2", "T2CMETHOD")) for each in case.features)
        np.testing.assert_allclose(followed.radio_mhz, real.radio_mhz, rtol=3e-9 if tempos else 1e-9)
        np.testing.assert_allclose(followed.position, real.position, atol=1e-8)


def mixtures(count):
    quiet = {"deadline": None, "suppress_health_check": list(HealthCheck), "phases": [Phase.generate]}
    return settings(max_examples=count, derandomize=True, database=None, **quiet)


@mixtures(4)
@given(cases)
def test_mixtures_of_features(tmp_path_factory, runtime, case):
    assert_read_as_tempo2_does(case, tmp_path_factory.mktemp("case"), runtime)


@pytest.mark.long
@mixtures(400)
@given(cases)
def test_many_mixtures_of_features(tmp_path_factory, runtime, case):
    assert_read_as_tempo2_does(case, tmp_path_factory.mktemp("case"), runtime)


@pytest.mark.parametrize("index", range(len(ORBITS)), ids=list(ORBITS))
def test_every_orbit_and_every_feature_once(tmp_path, runtime, index):
    shares = (list(each)[index :: len(ORBITS)] for each in (SITES, PAR_FEATURES, COMMANDS, FLAGS))
    sites, *rest = shares
    case = Case(index, list(ORBITS)[index], sites or ["AXIS"], *rest, ecliptic=index % 2 == 0)
    assert_read_as_tempo2_does(case, tmp_path, runtime)


def test_a_jump_in_the_tim_file_beside_an_fdjump_is_refused(tmp_path, runtime, monkeypatch):
    par = Case(0, features=["FDJUMPDM -f B {1e-3} ?"], commands=["JUMP"]).write(tmp_path, runtime)
    monkeypatch.setenv("TEMPO2", str(runtime))
    assert all("within a JUMP" in refusal(read, par, package) for package in ("tempo2", "pint"))


def test_edot_leaves_the_shape_of_a_t2_orbit_alone(tmp_path, runtime):
    """Most of that is a drift, which a fit would hide."""
    par = Case(1, "T2, eccentric").write(tmp_path, runtime)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPO2", str(runtime))
        assert np.ptp(read(par, "pint").residuals_s - real_tempo2(par, runtime)[1]) < 20e-9
