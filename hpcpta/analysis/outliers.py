"""Screens a model's pulsars, and says which TOAs are outliers."""

from dataclasses import replace

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.errors import InputError
from hpcpta.inference.screening import Screening, screen
from hpcpta.model.array import Model
from hpcpta.model.delays import Delays
from hpcpta.model.priors import Prior
from hpcpta.model.timing import TimingSettings, design_matrix, timing_basis
from hpcpta.quantities import DAY_S

NEGLIGIBLE_LOG10_S = -15.0
DELAY_DRAWS, DELAY_TOLERANCE = 300, 0.01


def screen_pulsar(model: Model, index: int, pulsar: Pulsar, threshold: float) -> Screening | None:
    """White noise that the run samples is taken from the dictionary, or else from the error bars alone.

    None for a pulsar that has no TOAs to spare for a quadratic.
    """
    own, every = model.pulsars[index], model.parameters.every
    values = model.parameters.expand(np.zeros(len(model.parameters.free)))
    for slot in own.white_slots:
        plain = 1.0 if every[slot].key == "efac" else NEGLIGIBLE_LOG10_S
        if model.parameters.is_free(slot) or not own.has_white_noise:
            stated = pulsar.noise.get(every[slot].name)
            values[slot] = stated if isinstance(stated, float) and stated * plain > 0 else plain
    try:
        timing = timing_basis(_with_delays(model, index, pulsar), own.timing, exact_quadratic=True)
    except InputError:  # the engines refuse it too, if the fault is more than the added quadratic
        return None
    return screen(pulsar, timing, own.white_noise(pulsar).covariance(values), threshold)


def _with_delays(model: Model, index: int, pulsar: Pulsar) -> Pulsar:
    """An event that the model has is no outlier. So the forms that its prior allows join the timing model."""
    if not (delays := model.pulsars[index].delays):
        return pulsar
    rng, forms = np.random.default_rng(0), []
    for delay in delays:
        at, given = Delays([delay], pulsar).at, [model.parameters.every[slot].value for slot in delay.slots]
        values = np.zeros(len(model.parameters.every))
        for _ in range(1 if delay.is_linear else DELAY_DRAWS):
            values[delay.slots] = [each.quantile(rng.random()) if isinstance(each, Prior) else each for each in given]
            forms.append((form := np.nan_to_num(at(values))) / (np.linalg.norm(form) + 1e-30))
    directions, sizes, _ = np.linalg.svd(np.transpose(forms), full_matrices=False)
    kept = directions[:, sizes > DELAY_TOLERANCE][:, : len(pulsar.toas_s) // 3]
    return replace(pulsar, design=np.hstack([design_matrix(pulsar, TimingSettings()), kept]))


def described(pulsar: Pulsar, screening: Screening) -> list[str]:
    """Each outlier, the farthest first."""
    order = np.argsort(-abs(screening.sigmas), kind="stable")
    return [
        f"{pulsar.place(toa)}, MJD {pulsar.toas_s[toa] / DAY_S:.3f}, {sigmas:+.1f} sigma"
        for toa, sigmas in zip(screening.outliers[order], screening.sigmas[order], strict=True)
    ]
