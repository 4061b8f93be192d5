"""Numbers that nobody can mean are refused by name, with the cure, before they can overflow."""

from dataclasses import replace

import numpy as np
import pytest

from hpcpta.analysis.run_file import read_run_file
from tests.helpers.field import refusal, small_array

EVENT = {"shape": "exponential", "t0": 55100}


def uniform(low, high):
    return {"uniform": [low, high]}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"gw": {"log10_A": uniform(1e-18, 1e-11)}}, "Write log10_A = { uniform = [-18, -11] }, or { linear_exp"),
        ({"gw": {"log10_A": 1e-15}}, "model.gw: log10_A is 1e-15, but it is a logarithm. Write log10_A = -15."),
        ({"red_noise": {"log10_A": {"normal": [1e-15, 1e-16]}}}, "Give its centre as -15"),
        ({"gw": {"log10_A": uniform(11, 18)}}, "Is a minus sign missing?"),
        ({"gw": {"spectrum": "free", "frequencies": 2, "log10_rho": uniform(1e-9, 1e-4)}}, "uniform = [-9, -4]"),
        ({"white": {"log10_t2equad": uniform(1e-9, 1e-5)}}, "log10_t2equad = { uniform = [-9, -5] }"),
        ({"ecorr": {"band": {"log10_ecorr": uniform(1e-9, 1e-5)}}}, "log10_ecorr = { uniform = [-9, -5] }"),
        ({"events": {"dip": EVENT | {"log10_Amp": 1e-6}}}, "Write log10_Amp = -6."),
        ({"events": {"dip": EVENT | {"log10_tau": 400}}}, "log10_tau is 400"),
        ({"white": {"efac": 1e-300}}, "efac is 1e-300"),
        ({"gw": {"gamma": {"normal": [4, 1e-300]}}}, "model.gw.gamma: normal = [4, 1e-300] is too narrow"),
        ({"gw": {"log10_A": uniform(-1e308, 1e308)}}, "model.gw.log10_A: a number beyond 1e+100"),
        ({"gw": {"cutoff_per_yr": 1e-300}}, "model.gw.cutoff_per_yr: 1e-300 is not allowed"),
    ],
)
def test_in_the_model(model, message):
    assert message in refusal(read_run_file, {"mock": {}, "model": model})


@pytest.mark.parametrize("log10_a", [uniform(-10, 1), 0.5])
def test_the_solar_winds_amplitude_may_be_above_one(log10_a):
    process = {"frequencies": 3, "solar_wind": True, "log10_A": log10_a}
    assert read_run_file({"mock": {}, "model": {"noise": {"wind": process}}}).settings.model.noise["wind"]


@pytest.mark.parametrize(
    ("mock", "message"),
    [
        ({"error_ns": 1e-300}, "mock.error_ns: 1e-300 is not allowed"),
        ({"error_ns": 1e300}, "mock.error_ns: over 10^18 is more than the limit"),
        ({"freq_mhz": [1e-300]}, "mock.freq_mhz: 1e-300 is not allowed"),
        ({"jitter_days": 1e300}, "jitter_days is 1e+300"),
        ({"truth": {"gw_log10_A": 1e-14}}, "Write gw_log10_A = -14."),
        ({"truth": {"gw_log10_rho_12": 1e-7}}, "Write gw_log10_rho_12 = -7."),
    ],
)
def test_in_a_mock(mock, message):
    assert message in refusal(read_run_file, {"mock": mock, "model": {}})


@pytest.mark.parametrize(
    ("column", "value", "name"),
    [
        ("errors_s", 1e-300, "error bar"),
        ("errors_s", 1e300, "error bar"),
        ("residuals_s", -1e300, "residual"),
        ("radio_mhz", 1e-300, "radio frequency"),
    ],
)
def test_in_the_data(column, value, name):
    [pulsar] = small_array(count=1)
    values = np.array(getattr(pulsar, column))
    values[2] = value
    assert f"TOA 3: the {name} is {value:g}" in refusal(replace, pulsar, **{column: values})
