"""Changes to the data that must leave the likelihood as it is."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from tests.helpers.field import POINTS, assert_close, lnl, small_array, with_design

NOISE = {
    f"P{index}_{backend}_{term}": value
    for index in range(3)
    for backend in "AB"
    for term, value in (("efac", 1.1 + index / 5), ("log10_t2equad", -6.8), ("log10_ecorr", -6.6))
}
OWN = {"log10_A": -13.6, "gamma": 2.5}
MODELS = {
    "harmonic": {"gw": {"frequencies": 3}, "red_noise": {"frequencies": 5} | OWN, "dm_gp": {"frequencies": 4} | OWN},
    "continuous": {"gw": {}, "red_noise": OWN},
}


def toa_order(pulsars, rng):
    return [pulsar.select(rng.permutation(len(pulsar.toas_s))) for pulsar in pulsars]


def pulsar_order(pulsars, rng):
    """Pulsars are sorted by name, so the names are what has to change. Their noise goes with them."""
    return [
        replace(p, name=name, noise={key.replace(p.name, name): value for key, value in p.noise.items()})
        for p, name in zip(pulsars, rng.permutation(["Z", "Y", "X"]).tolist(), strict=True)
    ][::-1]


def shift_in_time(pulsars, rng):
    shift_s = rng.uniform(-5e4, 2e4) * 86400
    return [replace(pulsar, toas_s=pulsar.toas_s + shift_s) for pulsar in pulsars]


def rotation_of_the_sky(pulsars, rng):
    rotation = Rotation.from_quat(rng.standard_normal(4)).as_matrix()
    return [replace(pulsar, position=rotation @ pulsar.position) for pulsar in pulsars]


def change_of_design_basis(pulsars, rng):
    size = pulsars[0].design.shape[1]
    change = np.linalg.qr(rng.standard_normal((size, size)))[0] * 10 ** rng.uniform(-10, 10, size)
    return [replace(pulsar, design=pulsar.design @ change) for pulsar in pulsars]


def zero_and_duplicate_columns(pulsars, rng):
    """An empty DMX bin, a bin given twice, and a jump on every TOA."""
    return [
        replace(p, design=rng.permutation(np.column_stack([p.design, 0 * p.toas_s, -3 * p.design[:, 4], *jumps]), 1))
        for p in pulsars
        for jumps in [(p.backends == "A", p.backends == "B")]
    ]


def added_timing_signal(pulsars, rng):
    return [replace(p, residuals_s=p.residuals_s + p.design @ rng.normal(0, 1e-3, p.design.shape[1])) for p in pulsars]


def array(seed):
    bins = np.arange(42) // 6
    return [
        replace(with_design(p, p.backends == "A", *((bins == b) * 1e6 / p.radio_mhz**2 for b in range(5))), noise=own)
        for p in small_array(seed)
        for own in [{key: value for key, value in NOISE.items() if key.startswith(p.name)}]
    ]


CHANGES = [
    toa_order,
    pulsar_order,
    shift_in_time,
    rotation_of_the_sky,
    change_of_design_basis,
    zero_and_duplicate_columns,
    added_timing_signal,
]
seeded = settings(max_examples=4, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize("engine", ["dense", "reduced"])
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("change", CHANGES)
@seeded
@given(seed=st.integers(0, 10**6))
def test_the_likelihood_stays(change, kind, engine, seed):
    pulsars = array(seed)
    changed = change(pulsars, np.random.default_rng(seed))
    assert_close(lnl(changed, MODELS[kind], engine=engine), lnl(pulsars, MODELS[kind], engine=engine))


@pytest.mark.parametrize("engine", ["dense", "reduced"])
@pytest.mark.parametrize("frequencies", [{}, {"frequencies": 3}])
@seeded
@given(seed=st.integers(0, 10**6), decades=st.integers(-3, 3))
def test_a_change_of_units_adds_only_its_jacobian(frequencies, engine, seed, decades):
    pulsars, model, factor = small_array(seed), {"gw": frequencies}, 10.0**decades
    scaled = [replace(p, residuals_s=factor * p.residuals_s, errors_s=factor * p.errors_s) for p in pulsars]
    points = [point | {"gw_log10_A": point["gw_log10_A"] + decades} for point in POINTS]
    jacobian = 3 * (42 - 3) * np.log(factor)
    assert_close(lnl(scaled, model, points, engine) + jacobian, lnl(pulsars, model, engine=engine))
