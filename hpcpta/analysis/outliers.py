"""Screens a model's pulsars, and says which TOAs are outliers."""

import numpy as np

from hpcpta.data.pulsar import Pulsar
from hpcpta.errors import InputError
from hpcpta.inference.screening import Screening, screen
from hpcpta.model.array import Model
from hpcpta.model.timing import timing_basis
from hpcpta.quantities import DAY_S

NEGLIGIBLE_LOG10_S = -15.0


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
        timing = timing_basis(pulsar, own.timing, exact_quadratic=True)
    except InputError:  # the engines refuse it too, if the fault is more than the added quadratic
        return None
    return screen(pulsar, timing, own.white_noise(pulsar).covariance(values), threshold)


def described(pulsar: Pulsar, screening: Screening) -> list[str]:
    """Each outlier, the farthest first."""
    order = np.argsort(-abs(screening.sigmas), kind="stable")
    return [
        f"{pulsar.place(toa)}, MJD {pulsar.toas_s[toa] / DAY_S:.3f}, {sigmas:+.1f} sigma"
        for toa, sigmas in zip(screening.outliers[order], screening.sigmas[order], strict=True)
    ]
