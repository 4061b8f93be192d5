"""Small arrays in files, and a likelihood written out plainly, for the tests of readers and noise models."""

import json
from dataclasses import replace

import numpy as np
from scipy import linalg

import hpcpta
from hpcpta.data.readers.feather import write_feather
from tests.helpers.support import random_pulsar

YEAR_S = 365.25 * 86400
POINTS = [{"gw_log10_A": -14.0, "gw_gamma": 4.0}, {"gw_log10_A": -13.3, "gw_gamma": 2.5}]
GW = {"gw": {"frequencies": 3}}


def small_array(seed=0, count=3, **options):
    """Return `count` random pulsars, named P0, P1 and so on."""
    rng = np.random.default_rng(seed)
    return [random_pulsar(rng, f"P{index}", **options) for index in range(count)]


def lnl(files, model=GW, points=POINTS, engine="dense", **data):
    """Return ln L at each point, by `hpcpta.loglike`, for these files or pulsars and further keys of `[data]`."""
    return np.array(hpcpta.loglike({"data": {"files": files} | data, "model": model}, points, engine=engine))


def with_design(pulsar, *columns):
    """A quadratic, and then these columns."""
    return replace(pulsar, design=np.column_stack([design_of(replace(pulsar, design=None)), *columns]))


def design_of(pulsar):
    """Return the pulsar's design matrix, or a quadratic in time if it has none."""
    years = (pulsar.toas_s - pulsar.toas_s[0]) / YEAR_S
    return np.column_stack([years**0, years, years**2]) if pulsar.design is None else pulsar.design


def save_feather(path, pulsar):
    """Write the pulsar as a feather file, with a design matrix, and return its path."""
    with path.open("wb") as file:
        write_feather(replace(pulsar, design=design_of(pulsar)), file)
    return path


def save_json(path, content):
    """Write `content` as a JSON file, and return its path."""
    path.write_text(json.dumps(content))
    return path


def plain_white(pulsar, noise):
    """Entry by entry, from a dictionary."""
    count = len(pulsar.toas_s)
    white = np.zeros((count, count))
    for i, backend in enumerate(pulsar.backends):
        prefix = f"{pulsar.name}_{backend}_" if backend else f"{pulsar.name}_"
        t2, tn, ecorr = (100 ** noise.get(f"{prefix}log10_{term}", -99.0) for term in ("t2equad", "tnequad", "ecorr"))
        white[i, i] = noise.get(f"{prefix}efac", 1) ** 2 * (pulsar.errors_s[i] ** 2 + t2) + tn
        mates = (pulsar.backends == backend) & (abs(pulsar.toas_s - pulsar.toas_s[i]) < 1)
        white[i, mates] += ecorr * (mates.sum() > 1)
    return white


def plain_lnl(pulsars, noise=None, points=POINTS, frequencies=3):
    """The density of the residuals in the null space of the timing model, for a Hellings-Downs power law."""
    times = np.concatenate([pulsar.toas_s for pulsar in pulsars]) / YEAR_S
    owner = np.repeat(np.arange(len(pulsars)), [len(pulsar.toas_s) for pulsar in pulsars])
    positions = np.array([pulsar.position for pulsar in pulsars])
    x = np.clip((1 - positions @ positions.T) / 2, 1e-300, None)
    correlation = (1.5 * x * np.log(x) - x / 4 + 0.5 + np.eye(len(x)) / 2)[np.ix_(owner, owner)]
    white = linalg.block_diag(*(plain_white(pulsar, noise or {}) for pulsar in pulsars))
    null = linalg.block_diag(*(linalg.null_space(design_of(pulsar).T) for pulsar in pulsars))
    residuals, span, values = null.T @ np.concatenate([p.residuals_s for p in pulsars]), np.ptp(times), []
    for point in points:
        kernel = sum(
            100 ** point["gw_log10_A"] * f ** -point["gw_gamma"] * np.cos(2 * np.pi * f * (times[:, None] - times))
            for f in np.arange(1, frequencies + 1) / span
        )
        covariance = null.T @ (white + correlation * kernel * YEAR_S**2 / (12 * np.pi**2 * span)) @ null
        fit = residuals @ np.linalg.solve(covariance, residuals)
        values.append(-0.5 * (fit + np.linalg.slogdet(2 * np.pi * covariance)[1]))
    return np.array(values)


def assert_close(got, wanted, tolerance=1e-6):
    """Assert that two arrays agree within an absolute tolerance."""
    np.testing.assert_allclose(got, wanted, rtol=0, atol=tolerance)


def refusal(call, *arguments, **options):
    """The message with which the call refuses its input."""
    try:
        call(*arguments, **options)
    except hpcpta.InputError as error:
        return str(error)
    raise AssertionError("the input was accepted")
