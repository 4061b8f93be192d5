"""Screens a pulsar under a run's timing model, and names its outliers."""

from dataclasses import replace

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.errors import InputError
from hpcpta.inference.screening import Screening
from hpcpta.inference.white_fit import screen_with_fitted_white_noise
from hpcpta.model.array import Model
from hpcpta.model.priors import Prior
from hpcpta.model.signals.deterministic import Delays
from hpcpta.model.timing import TimingBasis, TimingSettings, design_matrix, quadratic, timing_basis
from hpcpta.quantities import DAY_S

DELAY_DRAWS = 300  # from the prior of a nonlinear delay, to find the waveforms that it can take
DELAY_TOLERANCE = 0.01  # the least singular value of those unit waveforms whose direction is kept


def screening_basis(model: Model, index: int, pulsar: Pulsar) -> TimingBasis | None:
    """Return the timing model with an exact quadratic and the model's delays, or None if that leaves no TOA free."""
    try:
        widened = _with_ephemeris(model, _with_delays(model, index, pulsar))
        return timing_basis(widened, model.pulsars[index].timing, exact_quadratic=True)
    except InputError:  # the engines refuse it too, if the fault is more than the added quadratic
        return None


def find_outliers(model: Model, index: int, pulsar: Pulsar, threshold: float) -> Screening | None:
    """Screen a pulsar without the run's white noise, so that `noise` and `run` find the same outliers.

    Returns None for a pulsar that has no TOAs to spare.
    """
    timing = screening_basis(model, index, pulsar)
    return screen_with_fitted_white_noise(pulsar, timing, threshold) if timing else None


def describe_outliers(pulsar: Pulsar, screening: Screening) -> list[str]:
    """Return each outlier's place and distance in words, the farthest first."""
    order = np.argsort(-abs(screening.sigmas), kind="stable")
    return [
        f"{describe_toa(pulsar, toa)}, {sigmas:+.1f} sigma"
        for toa, sigmas in zip(screening.outliers[order], screening.sigmas[order], strict=True)
    ]


def describe_toa(pulsar: Pulsar, toa: int) -> str:
    """Return a TOA's place in its file and its date, with its radio frequency and name where they are known."""
    words = [pulsar.place(toa), f"MJD {pulsar.toas_s[toa] / DAY_S:.3f}"]
    if pulsar.radio_mhz is not None:
        words.append(f"{pulsar.radio_mhz[toa]:.1f} MHz")
    if "name" in pulsar.flags and pulsar.flags["name"][toa]:
        words.append(str(pulsar.flags["name"][toa]))
    return ", ".join(words)


def _with_delays(model: Model, index: int, pulsar: Pulsar) -> Pulsar:
    """Return the pulsar with design columns added that span the deterministic delays which the model allows.

    An event that the model has is then not taken for outliers. The columns are the leading singular vectors of
    waveforms drawn from the priors, and number at most a third of the TOAs.
    """
    delays = model.pulsars[index].delays
    if not delays:
        return pulsar
    rng = np.random.default_rng(0)
    waveforms = []
    for delay in delays:
        delay_at = Delays([delay], pulsar).at
        priors_or_values = [model.parameters.all[parameter_index].value for parameter_index in delay.indices]
        values = np.zeros(len(model.parameters.all))
        for _ in range(1 if delay.is_linear else DELAY_DRAWS):
            values[delay.indices] = [
                value.quantile(rng.random()) if isinstance(value, Prior) else value for value in priors_or_values
            ]
            waveform = np.nan_to_num(delay_at(values))
            waveforms.append(waveform / (np.linalg.norm(waveform) + 1e-30))
    # Only large singular values are kept, so their squares are accurate enough, and those are far cheaper.
    rows = np.array(waveforms)
    squares, combinations = np.linalg.eigh(rows @ rows.T)
    leading = np.flatnonzero(squares > DELAY_TOLERANCE**2)[::-1][: len(pulsar.toas_s) // 3]
    kept = rows.T @ (combinations[:, leading] / np.sqrt(squares[leading]))
    return replace(pulsar, design=np.hstack([design_matrix(pulsar, TimingSettings()), kept]))


def _with_ephemeris(model: Model, pulsar: Pulsar) -> Pulsar:
    """Return the pulsar with design columns added for the errors of the ephemeris, if the model has them.

    The frame's drift has a period of a year, so without a proper motion to absorb it, it would be taken for scatter.
    The columns are the combinations that the prior lets rise above the error bars, up to a third of the TOAs.
    """
    if not model.ephemeris:
        return pulsar
    delays_s = model.ephemeris.basis_matrix(pulsar, np.zeros(0))
    spin = quadratic(pulsar.toas_s)
    delays_s -= spin @ np.linalg.lstsq(spin, delays_s)[0]
    _, sigmas, combinations = np.linalg.svd(delays_s / pulsar.errors_s[:, None], full_matrices=False)
    kept = delays_s @ combinations[sigmas > 1][: len(pulsar.toas_s) // 3].T
    return replace(pulsar, design=np.hstack([design_matrix(pulsar, TimingSettings()), kept]))
