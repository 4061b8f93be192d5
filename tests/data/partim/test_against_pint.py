"""Files in PINT's dialect against PINT's own reading of them, on generated files."""

import numpy as np
import pytest

from tests.helpers.partim.generated_pint import COMMANDS, FLAGS, ORBITS, PAR_FEATURES, PHASE_ZEROS, PintCase, real_pint
from tests.helpers.partim.real_tempo2 import errors_with_noise, needs_pint, read, said

pytestmark = needs_pint


def unit_columns(design):
    design = design[:, design.any(axis=0)]
    return design / abs(design).max(axis=0)


def assert_read_as_pint_does(case, folder, clock_folder):
    par = case.write(folder, clock_folder)
    pints = real_pint(par, clock_folder)
    pulsar = read(par, clock=clock_folder)
    assert not said(pulsar, "refused")
    assert pulsar.flags["name"].tolist() == pints.names
    np.testing.assert_allclose(errors_with_noise(pulsar), pints.errors_s, rtol=1e-9)
    # Nothing is fitted out, but for the offset where PINT has a column for it.
    difference_s = pulsar.residuals_s - pints.residuals_s
    has_offset = "PHOFF" not in case.phase_zero or case.phase_zero.endswith(" 1")
    assert (np.ptp(difference_s) if has_offset else abs(difference_s).max()) < 1e-9
    ours = unit_columns(pulsar.design)
    theirs = unit_columns(pints.design)
    assert ours.shape == theirs.shape
    for column in theirs.T:
        assert min(abs(ours.T - sign * column).max(axis=1).min() for sign in (1, -1)) < 1e-6


def shared_out(index, count):
    """One of `count` cases, which between them have every feature."""
    features, commands, flags = (choices[index::count] for choices in (PAR_FEATURES, COMMANDS, FLAGS))
    orbit = list(ORBITS)[index % len(ORBITS)]
    return PintCase(
        index, orbit, PHASE_ZEROS[(index + 2) % len(PHASE_ZEROS)], features, commands, flags, index % 2 == 1
    )


@pytest.mark.parametrize("index", [0, pytest.param(1, marks=pytest.mark.long)])
def test_every_feature_in_one_of_two_files(tmp_path, runtime, index):
    assert_read_as_pint_does(shared_out(index, 2), tmp_path, runtime / "clock")


@pytest.mark.long
@pytest.mark.parametrize("index", range(len(ORBITS)), ids=list(ORBITS))
def test_every_orbit_and_every_feature_once(tmp_path, runtime, index):
    assert_read_as_pint_does(shared_out(index, len(ORBITS)), tmp_path, runtime / "clock")


@pytest.mark.long
@pytest.mark.parametrize("seed", range(100, 160))
def test_mixtures_of_features(tmp_path, runtime, seed):
    rng = np.random.default_rng(seed)

    def some(choices, most):
        return rng.choice(choices, rng.integers(most + 1), replace=False).tolist()

    case = PintCase(
        seed,
        orbit=str(rng.choice(list(ORBITS))),
        phase_zero=str(rng.choice(PHASE_ZEROS)),
        features=some(PAR_FEATURES, 10),
        commands=some(COMMANDS, 6),
        flags=some(FLAGS, 4),
        ecliptic=bool(rng.integers(2)),
        units=str(rng.choice(["TDB", "TDB", "TDB", "TCB"])),
    )
    assert_read_as_pint_does(case, tmp_path, runtime / "clock")
