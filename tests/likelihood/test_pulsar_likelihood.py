"""Every way of holding a pulsar follows the parameters that it depends on, those that all pulsars share included."""

import numpy as np
import pytest

from hpcpta.likelihood.reduced.compression import FixedWhite, LinearDelay, SampledWhite, TimeDomain, compress
from hpcpta.likelihood.reduced.kept_toas import KeptToas
from hpcpta.likelihood.reduced.unbatched import UnbatchedPulsar
from hpcpta.linalg import batched
from hpcpta.model.builder import ModelBuilder, metadata_of
from tests.helpers.shared_delay import ModelWithRamp
from tests.helpers.support import dense_engine, load_array, random_pulsar, reduced_engine, small_run

HARMONIC = {"gw": {"frequencies": 2}, "red_noise": {"frequencies": 5}}
EFAC = {"efac": {"uniform": [0.5, 2]}}
WHITE = EFAC | {"log10_t2equad": {"uniform": [-8, -6]}, "log10_ecorr": {"uniform": [-8, -6]}}
RAMP = {"ramp": {"gain": {"uniform": [0, 2]}}}
SOLAR_WIND = {"solar_wind": {"n_earth": {"uniform": [0, 20]}}}
CASES = {
    "fixed": (FixedWhite, HARMONIC),
    "one EFAC": (FixedWhite, HARMONIC | {"white": EFAC}),
    "white noise": (SampledWhite, HARMONIC | {"white": WHITE}),
    "chromatic index": (KeptToas, HARMONIC | {"dm_gp": {"frequencies": 3, "idx": {"uniform": [1, 4]}}}),
    "shared delay": (KeptToas, HARMONIC | RAMP | {"white": WHITE}),
    "solar wind": (LinearDelay, HARMONIC | SOLAR_WIND),
    "solar wind and shared delay": (LinearDelay, HARMONIC | SOLAR_WIND | RAMP),
    "time domain": (TimeDomain, {"gw": {"frequencies": 2}, "red_noise": {}, "white": EFAC} | RAMP),
}
START = {"log10_A": -13.5, "gamma": 3.5, "log10_h": -14.0, "t0": 56000.0, "idx": 2.0, "n_earth": 4.0}
START |= {"efac": 1.1, "log10_t2equad": -7.0, "log10_ecorr": -7.0, "gain": 1.0}


def array_of(tables):
    rng = np.random.default_rng(1)
    pulsars = [random_pulsar(rng, f"P{index}", backends=("A",)) for index in range(3)]
    settings = ModelWithRamp.model_validate(tables)
    model = ModelBuilder(settings, [metadata_of(pulsar, settings) for pulsar in pulsars]).build()
    return model, pulsars, np.array([START[parameter.key] for parameter in model.parameters.free])


def flattened(parts):
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("case", CASES)
def test_a_pulsar_changes_with_just_the_parameters_that_it_depends_on(case):
    kind, tables = CASES[case]
    model, pulsars, point = array_of(tables)
    form = compress(model, 1, pulsars[1])
    assert type(form) is kind
    pulsar = UnbatchedPulsar(model, 1, form)

    def results(values):
        equations = form.products(values)
        return flattened([equations.whole(), equations.constant]), flattened(pulsar.at(values))

    values = model.parameters.expand(point)
    before = results(values)
    for index in model.parameters.free_indices:
        moved = values.copy()
        moved[index] += 0.1
        for holder, old, new in zip((form, pulsar), before, results(moved), strict=True):
            assert np.array_equal(old, new) == (index not in holder.depends_on), model.parameters.all[index].name


@pytest.mark.parametrize("case", [case for case in CASES if "ramp" in CASES[case][1]])
def test_no_cache_hides_a_change_of_one_parameter_beside_a_shared_delay(case):
    model, pulsars, point = array_of(CASES[case][1])
    reduced = reduced_engine(model, pulsars)
    dense = dense_engine(model, pulsars)
    for position in range(len(point)):
        point[position] += 0.1
        assert reduced(point) == pytest.approx(dense(point), rel=0, abs=1e-6), model.parameters.names[position]


@pytest.mark.parametrize("has_efac", [False, True])
@pytest.mark.parametrize("chosen", [[0], [9], [19], [9, 17]])
def test_a_batch_gives_the_wanted_pulsars_alone_what_it_gives_them_among_all(chosen, has_efac):
    tables = small_run()
    tables["mock"]["pulsars"] = 20
    if has_efac:
        tables["model"]["white"] = EFAC
        tables["mock"]["truth"] |= {"efac": 1.0}
    model, pulsars = load_array(tables)
    noise = reduced_engine(model, pulsars).own_noise
    values = model.parameters.expand(model.parameters.prior.draw(np.random.default_rng(1)))
    whole, some = noise.empty_gaussians(), noise.empty_gaussians()
    is_wanted = np.isin(np.arange(noise.lanes), noise.lane_of[chosen])
    noise.marginalise(values, whole)
    noise.marginalise(values, some, is_wanted)
    for name in ("constant", "linear", "variances"):
        np.testing.assert_array_equal(getattr(some, name)[..., is_wanted], getattr(whole, name)[..., is_wanted])
    for lane in noise.lane_of[chosen]:
        np.testing.assert_array_equal(batched.matrix_in(some.precision, lane), batched.matrix_in(whole.precision, lane))
    assert np.count_nonzero(some.constant) < np.count_nonzero(whole.constant)


@pytest.mark.parametrize("absorbed", [0, 10, 1e5])
def test_a_delay_keeps_its_products_however_much_of_it_the_timing_model_absorbs(absorbed):
    model, pulsars, point = array_of(CASES["shared delay"][1])
    form = compress(model, 1, pulsars[1])
    stage = form.stage(model.parameters.expand(point))
    dip = np.where(np.arange(len(pulsars[1].toas_s)) < 5, 1e-6, 0)[:, None]
    timing = model.timing_basis(1, pulsars[1])
    expected = form.delay_products(stage, timing.remove_from(dip))
    found = form.delay_products(stage, dip + absorbed * 1e-6 * timing.broad[:, :1])
    np.testing.assert_allclose(found[0], expected[0], atol=1e-9 * abs(expected[0]).max())
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-9)
